"""The loss of an Ensemble or Particles, at many points and with fresh random numbers."""

import jax
import numpy as np
from jaxtyping import Array

from ..._data.arrays import default_float
from ..._runtime.compiling import compiled
from ..coordinates import Coordinates
from ..objective import Objective, Point
from ..problem import Details, Facts, Loss, Share

_REPLICATES = 32  # for the reported likelihood


@compiled
def _losses(problem: Loss, values: Array, replicates: Array, finer: Array) -> tuple[Array, Details]:
    share = Share(np.int32(0), finer, None, False)
    return jax.vmap(lambda at, replicate: problem.loss(at, share, replicate))(values, replicates)


class NoisyObjective(Objective):
    """Called as any other, it keeps to the method's own key. Each *replicate* has other draws."""

    def __init__(self, problem: Loss, facts: Facts, space: Coordinates) -> None:
        super().__init__(problem, facts, space)
        count = len(space.start)
        self.is_weighted: bool = facts.job.setup.method.weighted  # type: ignore[attr-defined]
        self.width, self._used = 1 + count * (count + 1), 0  # one program takes this many at once

    def first_point(self) -> Point:
        """Particles need no gradient."""
        start = self.space.start
        return self.point(start, np.zeros_like(start)) if self.is_weighted else self(start)

    def fresh(self, count: int = 1) -> np.ndarray:
        """Replicates that have not been used."""
        self._used += count
        return np.arange(self._used - count, self._used) + 1

    def _run_many(
        self, zs: np.ndarray, replicates: np.ndarray, finer: bool
    ) -> tuple[np.ndarray, Details]:
        values = np.array([self.space.values(z) for z in zs], default_float())
        return jax.device_get(
            _losses(self.problem, values, replicates.astype(np.uint32), np.bool_(finer))
        )

    def losses(self, zs: np.ndarray, replicates: np.ndarray, finer: bool = False) -> np.ndarray:
        """For each row of `zs` with its replicate. They are infinite where the filter fails."""
        count = len(zs)
        rows = np.arange(count + -count % self.width).reshape(-1, self.width).clip(max=count - 1)
        found = np.concatenate([self._run_many(zs[own], replicates[own], finer)[0] for own in rows])
        return np.where(np.isfinite(found), found, np.inf)[:count].astype(np.float64)

    def point(self, z: np.ndarray, gradient: np.ndarray) -> Point:
        """With the details of the method's own key."""
        losses, details = self._run_many(np.tile(z, (self.width, 1)), np.zeros(self.width), False)
        loss = float(losses[0]) if np.isfinite(losses[0]) else np.inf
        return Point(z, loss, gradient, [jax.tree.map(lambda a: a[0], details)])

    def log_likelihood(self, z: np.ndarray, finer: bool = False) -> tuple[float, float]:
        """From fresh replicates, with its standard error and without the log-prior.

        The particles' likelihood is unbiased, so for each series the logarithm of the mean is
        taken.
        """
        from scipy.special import logsumexp

        zs, calls = np.tile(z, (self.width, 1)), -(-_REPLICATES // self.width)
        found = [self._run_many(zs, self.fresh(self.width), finer)[1] for _ in range(calls)]
        logs = np.concatenate([own.summary.log_likelihood for own in found]).astype(np.float64)
        logs = logs.reshape(len(logs), -1)
        with np.errstate(invalid="ignore"):
            if not self.is_weighted:
                return logs.sum(axis=1).mean(), logs.sum(axis=1).std(ddof=1) / len(logs) ** 0.5
            means = logsumexp(logs, axis=0) - np.log(len(logs))
            variances = np.exp(logs - means).var(axis=0, ddof=1) / len(logs)
        return float(means.sum()), float(variances.sum() ** 0.5)

    def mesh_error(self, point: Point) -> float:
        coarse, fine = (self.log_likelihood(point.z, finer) for finer in (False, True))
        return max(abs(fine[0] - coarse[0]) - 3 * np.hypot(fine[1], coarse[1]), 0)
