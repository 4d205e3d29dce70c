"""The true paths of a study: a scheme that is fine enough, and runs by their index."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._compile.tracing import replaced
from .._data.clock import Times
from .._data.timeline import TimeAndInput, at_readings
from .._estimators.method import Method
from .._inference.job import Data, Setup, unpack
from .._inference.mesh import MAX_SUBSTEPS
from .._inference.options import AnyModel, Options
from .._inference.prepare import prepare
from .._method.runge_kutta import RungeKutta
from .._method.schemes import Scheme
from .._method.transforms import DerivativeFree, Jacobian
from .bound import find_bound, ruled_out
from .probes import nudge
from .simulate import draw_runs


class Truth:
    """Simulates any stretch of runs with one compiled program."""

    def __init__(
        self,
        key: PRNGKeyArray,
        model: AnyModel,
        times: Times,
        scheme: Scheme | None,
        start: str,
        size: int,
        options: Options,
    ) -> None:
        self.key, self.model, self.times, self.start = key, model, times, start
        self.size, self.options = size, options
        self.scheme = scheme or self._fine_scheme()

    def runs(self, first: int, wanted: int) -> tuple[Array, Array, Array]:
        """The starts, states and readings of `size` runs, of which `wanted` are real."""
        return self._opening if first == 0 else self._simulate(first, wanted, self.scheme)

    @functools.cached_property
    def _opening(self) -> tuple[Array, Array, Array]:
        """The first runs, which the bound and the file's probes need as well as the filters."""
        return self._simulate(0, self.size, self.scheme)

    def _simulate(self, first: int, wanted: int, scheme: Scheme) -> tuple[Array, Array, Array]:
        method = Method(scheme=scheme)
        job = prepare(self.model, self.times, None, method, self.options, runs=self.size)
        return draw_runs(job, self.key, self.start, first, wanted)

    def first_path(self) -> np.ndarray:
        """`[K + 1, n]`, the start and the states of run 0."""
        starts, states, _ = map(np.asarray, self._opening)
        return np.concatenate([starts[:1], states[0]])

    def nudged_path(self) -> np.ndarray:
        """`[K, n]`, the states of run 0 from a start that differs by about its rounding."""
        mean = nudge(np.asarray(self.model.initial_mean), self.first_path())
        model = replaced(self.model, initial_mean=jnp.asarray(mean, self.model.initial_mean.dtype))
        twin = Truth(self.key, model, self.times, self.scheme, self.start, self.size, self.options)
        return twin.first_path()[1:]

    def _fine_scheme(self) -> Scheme:
        """At least 32 steps to the mean interval, and 8 to the first run's fastest time scale."""
        job = prepare(self.model, self.times, None, Method(DerivativeFree(30.0)), self.options)
        lengths = job.schedule.lengths
        if not lengths.any():
            return RungeKutta(1)
        step = float(lengths[lengths > 0].mean()) / 32
        for _ in range(10):
            states = np.asarray(self._simulate(0, 1, RungeKutta(max_step=step))[1][:1])
            if np.isfinite(states).all():
                jacobians = [
                    own.run(_jacobians, states, any_length=False) for own in job.each_mode()
                ]
                rate = np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max()
                if step * rate <= 1 / 8:
                    return RungeKutta(max_step=step)
            step /= 2
            if lengths.sum() > step * MAX_SUBSTEPS / 10:
                break
        raise ValueError(
            "No mesh was found on which the simulated path stays finite and is resolved. Check the "
            "model for NaN and for paths that blow up, or give `scheme`."
        )

    def bound(self, runs: int) -> np.ndarray | str:
        """The Cramér-Rao bound from the first few runs, or why there is none."""
        if reason := ruled_out(self.model):
            return reason
        runs = min(runs, 128 if len(self.model.initial_mean) <= 16 else 8)
        stretches = [self.runs(first, runs - first)[:2] for first in range(0, runs, self.size)]
        starts, states = (np.concatenate(part)[:runs] for part in zip(*stretches, strict=True))
        job = prepare(self.model, self.times, None, Method(Jacobian(), self.scheme), self.options)
        return find_bound(job, starts, states, known_start=self.start == "mean")


def _jacobians(setup: Setup, data: Data, states: Array) -> Array:
    """The drift's Jacobian along a path, by differences, up to a change of each state's unit."""
    system, _, rows = unpack(setup, data)
    units = jnp.abs(states).max(axis=0)
    units = jnp.where(units > 0, units, 1)

    def jacobian(entry: tuple[TimeAndInput, Array]) -> Array:
        now, x = entry
        directions = jnp.eye(len(x), dtype=x.dtype)[..., None] * units / 30
        _, change = setup.method.transform.push(lambda x: system.slopes(now, x), x, directions)
        return 30 * change / units[:, None]

    return jax.lax.map(jacobian, (at_readings(rows, rows.end), states))
