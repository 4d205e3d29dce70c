"""The search for a maximum, which ends only where the curvature confirms one."""

import itertools
from collections.abc import Callable, Iterator

from .curvature import Curvature, curvature, sharpened
from .descent import Optimiser, follow, lbfgs
from .objective import Objective, Point

# Up to this many parameters, the curvature is cheap enough to guide the search.
_FEW = 50
_MAX_ROUNDS = 50
# Up to this many, a maximum is confirmed by default.
MAX_CONFIRMED = 1000


class Search:
    """The best point so far, within a budget of steps."""

    def __init__(
        self, objective: Objective, start: Point, budget: int, show: Callable[[int, str], None]
    ) -> None:
        self.objective, self.point, self.budget, self.show = objective, start, budget, show
        self.box, self.losses, self.converged = objective.space.box, [start.loss], False
        self.shape: Curvature | None = None
        self.estimate: tuple[float, float] | None = None  # a noisy log-likelihood, and its error

    @property
    def steps(self) -> int:
        return len(self.losses) - 1

    @property
    def tolerance(self) -> float:
        """What may be left to gain at a maximum."""
        return max(1e-3, 30 * self.objective.eps * abs(self.point.loss))

    def _take(self, points: Iterator[Point], most: int) -> float:
        """Follow them, and return how far down they led."""
        before = self.point.loss
        for point in itertools.islice(points, min(most, self.budget - self.steps)):
            self.point = point
            self.losses.append(self.point.loss)
            self.show(self.steps, f"log-likelihood {-self.point.loss:.4f}")
        return before - self.point.loss

    def _escape(self) -> bool:
        """Go to a point that is clearly lower, if one has been seen."""
        lowest = self.objective.lowest or self.point
        lower = lowest.loss < self.point.loss - 2 * self.tolerance
        self.point = lowest if lower else self.point
        return lower

    def run(self, optimiser: Optimiser | None, measure: bool | None) -> None:
        """If `measure` is None, a large problem is measured only once its search has stalled."""
        objective, count = self.objective, len(self.point.z)
        burst = 20 + 5 * count if count <= _FEW else self.budget
        if optimiser is None:
            self._take(lbfgs(objective, self.point, self.box.scales, self.box, 1e-7), burst)
        else:
            self._take(follow(optimiser, objective, self.point), self.budget)
            self.point = objective.lowest or self.point
        recent = self.losses[-10:]
        stalled = self.steps < self.budget or max(recent) - min(recent) < self.tolerance
        if not (count <= _FEW or stalled if measure is None else measure):
            return
        least, shape = 1e4 * objective.eps, None
        for _ in range(_MAX_ROUNDS):
            self.shape = shape = curvature(objective, self.point, shape)
            if optimiser is not None or self.steps >= self.budget:
                lowest = objective.lowest or self.point
                self.converged = (
                    max(shape.gain, (self.point.loss - lowest.loss) / 2) < self.tolerance
                )
                return
            escaped = self._escape()
            gained = self._take(lbfgs(objective, self.point, shape.frame, self.box, least), burst)
            if escaped or self._escape():
                continue
            # A flat ridge looks curved from beside it, so the shape must be taken at the very top.
            same = (shape.held == self.box.blocks(self.point.z, -self.point.gradient)).all()
            if same and (gained < 1e-6 or max(shape.gain, gained) < 100 * least):
                self.converged = shape.gain < self.tolerance
                return

    def sharpen(self) -> None:
        """Make the curvature at a maximum accurate enough for standard errors."""
        if self.converged and self.shape is not None:
            self.shape = sharpened(self.objective, self.point, self.shape)

    def advice(self) -> str:
        """For a search that has not converged."""
        if self.steps >= self.budget:
            return "Raise `steps`, or start again from its result."
        if self.shape is None:
            return (
                f"The search has stalled, but past {MAX_CONFIRMED:,} parameters only `stderr=True` "
                "confirms a maximum."
            )
        precision = " Work in float64." if self.objective.eps > 1e-10 else ""
        return (
            "The search has stalled where there is no maximum. Start elsewhere, keep parameters "
            "valid with `positive` or `bounds`, and check that the model is smooth in them: a "
            f"switch at a fitted time needs `events`.{precision}"
        )
