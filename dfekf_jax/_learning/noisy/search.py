"""The search with an Ensemble or Particles: in from afar, and then up the noisy top."""

import numpy as np

from ..descent import Optimiser
from ..search import Search
from .iterated_filtering import PASSES, iterated_filtering
from .objective import NoisyObjective
from .surface import MAX_PARAMETERS, climb


class NoisySearch(Search):
    """An ensemble comes in by L-BFGS with one key, and particles by iterated filtering."""

    objective: NoisyObjective

    def _note(self, loss: float) -> None:
        self.losses.append(loss)
        self.show(self.steps, f"log-likelihood {-loss:.2f}")

    def _iterate(self) -> tuple[np.ndarray, np.ndarray]:
        """The better of the start and the swarm's centre, and the swarm's spread."""
        swarm = self.point.z[None]
        for swarm in iterated_filtering(self.objective, min(PASSES, self.budget // 2)):  # noqa: B007
            self.losses.append(self.point.loss)
            self.show(self.steps, "iterated filtering")
        both = np.array([swarm.mean(axis=0), self.point.z]).clip(*self.box[:2])
        losses = self.objective.losses(both.repeat(4, axis=0), self.objective.fresh(8))
        return both[np.argmin(np.median(losses.reshape(2, 4), axis=1))], swarm.std(axis=0)

    def run(self, optimiser: Optimiser | None, measure: bool | None) -> None:
        objective, spread = self.objective, np.zeros(())
        if objective.is_weighted:
            z, spread = self._iterate()
            self.point = objective.point(z, self.point.gradient)
        else:
            super().run(optimiser, measure=False)
        z, top = self.point.z, None
        if len(z) <= MAX_PARAMETERS:
            units = np.where(self.box.logs, 1, np.maximum(np.abs(z), self.box.scales))
            rounds = max(self.budget - self.steps, 4)
            top = climb(objective, z, np.maximum(spread, units / 30), rounds, self._note)
        if top is not None:
            self.point, self.shape = objective.point(top.z, top.gradient), top.shape
        self.estimate = objective.log_likelihood(self.point.z)
        self.converged = bool(top and top.is_clear and top.shape.gain < max(self.estimate[1], 1e-3))

    def sharpen(self) -> None:
        """The quadratics have given the curvature already."""

    def advice(self) -> str:
        if len(self.point.z) > MAX_PARAMETERS:
            return f"With members, a maximum is confirmed for up to {MAX_PARAMETERS} parameters."
        if self.steps >= self.budget:
            return super().advice()
        return (
            "No maximum stands clear of the likelihood's noise. Raise `count`, start elsewhere, "
            "and keep parameters valid with `positive` or `bounds`."
        )
