"""The profile likelihood of one parameter."""

import dataclasses
import itertools
import statistics

import numpy as np

from .curvature import Curvature
from .descent import lbfgs
from .objective import Objective, Point

# The spacing of the points, in the root of twice the fall of the log-likelihood.
_SPACING = 0.35
_MAX_POINTS = 40


@dataclasses.dataclass(frozen=True)
class Profile:
    """The greatest log-likelihood at each value of one parameter.

    Attributes:
        name: The parameter's.
        values: In increasing order, from beyond one end of `interval` to beyond the other.
        log_likelihoods: At those values, with the log-prior if there is one.
        interval: `(low, high)`, the values that a likelihood ratio test accepts. Where the data set
            no limit, an end is the parameter's bound, zero or infinite.
        level: The interval's probability.
    """

    name: str
    values: np.ndarray = dataclasses.field(repr=False)
    log_likelihoods: np.ndarray = dataclasses.field(repr=False)
    interval: tuple[float, float]
    level: float


def deviations_for(level: float) -> float:
    """How far a central interval of a standard normal variable reaches."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must be a probability such as 0.95, but it is {level!r}.")
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


class _Walk:
    """Points along the profile of coordinate `i`, each found from its neighbour."""

    def __init__(self, objective: Objective, top: Point, shape: Curvature, i: int) -> None:
        self.objective, self.top, self.frame, self.i = objective, top, shape.frame, i
        self.box, self.own = objective.space.box, np.arange(len(top.z)) == i
        self.points, self.unit = [top], float(np.linalg.norm(shape.frame[i])) or 1.0

    def root(self, point: Point) -> float:
        return (2 * max(point.loss - self.top.loss, 0)) ** 0.5

    def _at(self, value: float, near: Point, tangent: np.ndarray) -> Point:
        box, objective = self.box, self.objective
        box = box._replace(
            lower=np.where(self.own, value, box.lower), upper=np.where(self.own, value, box.upper)
        )
        guesses = near.z + tangent * (value - near.z[self.i]), near.z
        point = min(
            (objective(z.clip(box.lower, box.upper)) for z in guesses), key=lambda p: p.loss
        )
        if np.isfinite(point.loss):
            *_, point = (
                point,
                *itertools.islice(lbfgs(objective, point, self.frame, box, 1e-7), 200),
            )
            self.points.append(point)
        return point

    def end(self, side: int, reach: float) -> float:
        """Where the root of twice the fall is `reach`, or else how far the coordinate may go."""
        i, inner, step, still = self.i, self.top, _SPACING * self.unit, 0
        wall = float((self.box.lower if side < 0 else self.box.upper)[i])
        tangent = self.frame @ self.frame[i] / self.unit**2
        for _ in range(_MAX_POINTS):
            if inner.z[i] == wall or still == 12:
                return wall
            step = min(step, 3) if self.box.logs[i] else step
            value = np.clip(inner.z[i] + side * step, self.box.lower[i], self.box.upper[i])
            outer = self._at(float(value), inner, tangent)
            rise = self.root(outer) - self.root(inner)
            if not np.isfinite(outer.loss) or outer.z[i] == inner.z[i]:
                step /= 3
                continue
            tangent = (outer.z - inner.z) / (outer.z[i] - inner.z[i])
            if self.root(outer) > reach:
                return self._crossing(inner, outer, tangent, reach)
            inner, still = outer, (still + 1) * (abs(rise) < 1e-3)
            step *= np.clip(_SPACING / max(rise, 1e-9), 0.5, 3)
        # Either the filter fails from here on, or the profile has levelled off.
        return float(inner.z[i]) if step < _SPACING * self.unit / 100 else wall

    def _crossing(self, inner: Point, outer: Point, tangent: np.ndarray, reach: float) -> float:
        for turn in range(30):
            low, high = self.root(inner), self.root(outer)
            share = (reach - low) / (high - low) if turn % 3 < 2 and np.isfinite(high) else 0.5
            value = float(inner.z[self.i] + share * (outer.z[self.i] - inner.z[self.i]))
            point = self._at(value, inner, tangent)
            if abs(self.root(point) - reach) < 5e-4:
                break
            inner, outer = (inner, point) if self.root(point) > reach else (point, outer)
        return value


def profile(
    objective: Objective, top: Point, shape: Curvature, i: int, name: str, level: float
) -> Profile:
    walk, reach, space = _Walk(objective, top, shape, i), deviations_for(level), objective.space
    low, high = (
        float(space.values(np.where(walk.own, walk.end(side, reach), top.z))[i]) for side in (-1, 1)
    )
    values, order = np.unique(
        [space.values(point.z)[i] for point in walk.points], return_index=True
    )
    return Profile(
        name, values, -np.array([point.loss for point in walk.points])[order], (low, high), level
    )
