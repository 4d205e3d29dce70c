"""The shape of the loss around a point, whatever the parameters' units and correlations.

Each direction is probed with a step that is resized until the slope changes by a set amount. The
directions are then turned to the principal axes and probed again, until they are about independent.
A direction is flat if no step changes the slope, or if only a long one does.
"""

from typing import NamedTuple

import numpy as np

from .descent import line_search
from .objective import Objective, Point

# Directions count as independent when their correlations have no eigenvalue below this.
_ROUND = 0.05
_MAX_PASSES, _MAX_PROBES = 7, 50
# A logarithm that is more uncertain than this belongs to a parameter at zero or infinity.
_MAX_LOG_ERROR = 30


class Curvature(NamedTuple):
    """The matrices have directions as their columns."""

    axes: np.ndarray  # each a standard error long, so that the covariance is `axes axesᵀ`
    null_directions: np.ndarray  # each as long as it stays flat
    frame: np.ndarray  # for a search: the axes, and lengths that suit all the other directions
    held: np.ndarray  # the coordinates that a bound stops
    gain: float  # what Newton's step would take off the loss; infinite if the shape is unclear
    resolution: float  # the length of the probes, in standard errors

    def is_free(self, along_axes: np.ndarray, along_null: np.ndarray) -> np.ndarray:
        """Whether quantities that change so along the directions are left free by the data."""
        errors = np.linalg.norm(along_axes, axis=-1, keepdims=True)
        return (np.abs(along_null) > self.resolution * errors).any(axis=-1)


class _Secant(NamedTuple):
    step: np.ndarray
    change: np.ndarray  # of the gradient, for that step
    bends: np.ndarray  # on each side, the change of the slope along the step
    rises: np.ndarray  # twice what the loss does beyond its slope: the same for a parabola
    sides: list[Point]


def _probe(objective: Objective, point: Point, step: np.ndarray) -> tuple[_Secant | None, bool]:
    """From whichever sides can be reached; and whether the filter failed on one."""
    box = objective.space.box
    tried = [objective(z) for z in (point.z + step, point.z - step) if box.contains(z)]
    sides = [side for side in tried if np.isfinite(side.loss)]
    if not sides:
        return None, True
    moves = np.array([side.z - point.z for side in sides])
    changes = np.array([side.gradient - point.gradient for side in sides])
    rises = 2 * (np.array([side.loss for side in sides]) - point.loss - moves @ point.gradient)
    signs = np.array([1, -1])[: len(sides)] / len(sides)
    found = _Secant(signs @ moves, signs @ changes, np.sum(moves * changes, axis=1), rises, sides)
    return found, len(sides) < len(tried)


def _sized(
    objective: Objective, point: Point, step: np.ndarray, target: float, longest: float
) -> tuple[_Secant | None, bool]:
    """A probe that bends by about `target`, if one up to `longest` steps does; and whether so."""
    logs, noise = objective.space.logs, 0.02 + 200 * objective.eps * abs(point.loss)
    in_logs = np.abs(step[logs]).max(initial=1e-300)
    longest = min(longest, 60 / in_logs)
    low, high, length, last, cliff, lopsided = 0.0, np.inf, min(1.0, longest), None, False, False
    for _ in range(_MAX_PROBES):
        probe, failed = _probe(objective, point, length * step)
        bend = np.inf if probe is None else np.abs(probe.bends).max()
        # A loss may also change in jumps, of which its gradient knows nothing.
        jumps = probe is not None and bend < target / 10 and np.abs(probe.rises).max() > noise
        if (failed and low and not lopsided) or jumps or not bend <= 10 * target:
            high, cliff = length, jumps
        elif bend >= target / 10:
            return probe, True
        else:
            low, last = length, probe
        if high < 1.05 * low and not (cliff or lopsided):
            lopsided, high = (
                True,
                np.inf,
            )  # the filter fails just beyond, but the other side goes on
        elif high < 1.05 * low or low >= longest:
            break
        if low and high < np.inf:
            length = (low * high) ** 0.5
        else:
            factor = np.clip((target / bend) ** 0.5, 1e-3, 100) if bend else 1e4
            factor = (
                min(factor, 0.1) if high < np.inf else min(factor, max(4, 1 / (in_logs * length)))
            )
            length = min(length * factor, longest)
    return None if cliff else last, False


def _measure(
    objective: Objective, point: Point, step: np.ndarray, target: float, longest: float
) -> tuple[_Secant | None, bool]:
    """The probe of one direction, and whether the loss is a bowl along it."""
    probe, bent = _sized(objective, point, step, target, longest)
    if probe is None or not bent:
        return probe, False
    if probe.bends.min() < -target / 40:  # a saddle or a shoulder: see how far down it leads
        side = probe.sides[np.argmin(probe.bends)]
        line_search(objective, side, side.z - point.z, objective.space.box)
        return probe, False
    bend = probe.bends.mean()
    if max(np.ptp(probe.bends) / 2, abs(probe.rises.mean() - bend)) < bend / 5:
        return probe, True
    near = _probe(objective, point, probe.step / 8)[0]
    ratio = 1 if near is None else 64 * near.bends.mean() / bend
    if near is not None and abs(ratio) < 1 / 4:
        return probe._replace(change=8 * near.change), False
    if not 1 / 4 <= ratio <= 4:  # a kink or noise, across which only a long step means anything
        return _sized(objective, point, probe.step, 1, np.inf)
    return probe, True


def curvature(objective: Objective, point: Point, previous: Curvature | None = None) -> Curvature:
    """By differences of the gradient. Any lower point that turns up is left in the objective."""
    box, count = objective.space.box, len(point.z)
    resolution = 0.02 if objective.eps < 1e-10 else 0.2
    target, held = resolution**2, box.blocks(point.z, -point.gradient)
    units = np.where(box.logs, 1, np.maximum(np.abs(point.z), box.scales)) / 10
    if previous is not None:
        known = np.abs(previous.frame).max(axis=1, initial=0)
        units = np.where(known > 0, known, units)
    steps, longest = np.diag(resolution * units), np.full(count, 1e30)
    null_directions: list = []
    clear, first = True, True
    for _ in range(_MAX_PASSES):
        convex: list = []
        for i, step in enumerate(steps.T):
            probe, is_convex = _measure(objective, point, step, target, longest[i])
            if first and probe is not None and probe.bends.any():
                units[i] = np.abs(probe.step[i]) / (resolution if is_convex else 1)
            if not (first and held[i]):
                clear &= probe is not None
                (convex if is_convex else null_directions).append(probe)
        first, null_directions = False, [probe for probe in null_directions if probe is not None]
        moves, changes = _columns(convex, count)
        products = (moves.T @ changes + changes.T @ moves) / 2
        lengths = np.sqrt(np.abs(np.diag(products)))
        values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
        axes = moves / lengths @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))
        if values.min(initial=1) > _ROUND:
            break
        # Beyond this many of the coordinates' own errors, rounding would pass for curvature.
        steps, longest = (
            resolution * axes,
            objective.eps ** (-2 / 3) / np.abs(axes.T / units).max(axis=1),
        )
    else:
        clear = False
    moves, changes = _columns(null_directions, count)
    level = moves - axes @ (axes.T @ changes)
    reach = np.maximum(np.abs(level.T / units).max(axis=1, initial=0), 1)
    gain = np.sum((point.gradient @ axes) ** 2) / 2 + np.abs(point.gradient @ level).sum()
    frame = np.hstack([axes, level / reach, np.diag(units)[:, held]])
    return Curvature(axes, level, frame, held, float(gain) if clear else np.inf, resolution)


def _columns(probes: list, count: int) -> np.ndarray:
    """Their steps and their changes."""
    return np.array([probe[:2] for probe in probes]).reshape(-1, 2, count).transpose(1, 2, 0)


def _by_differences(objective: Objective, point: Point, axes: np.ndarray) -> np.ndarray | None:
    """The Hessian times the axes, if central differences of the gradient at two lengths agree."""
    length, tolerance = (2e-3, 1e-4) if objective.eps < 1e-10 else (0.1, 1e-2)
    estimates, units = [], np.abs(axes).max(axis=1, keepdims=True, initial=1e-300)
    for share in (length, length / 2):
        probes = [_probe(objective, point, share * axis)[0] for axis in axes.T]
        if any(probe is None or len(probe.sides) < 2 for probe in probes):
            return None
        moves, changes = _columns(probes, len(point.z))
        estimates.append(changes @ np.linalg.lstsq(moves / units, axes / units)[0])
    return (
        estimates[0] if np.abs(axes.T @ (estimates[0] - estimates[1])).max() < tolerance else None
    )


def sharpened(objective: Objective, point: Point, shape: Curvature) -> Curvature:
    """With accurate second derivatives, unless they miss what long probes saw, such as a kink."""
    if not (shape.axes.size and objective.differentiable):
        return shape
    products = _by_differences(objective, point, shape.axes)
    if products is None:  # only now is the second derivative worth compiling
        products = objective.hessian_times(point, shape.axes)
    if products is None or not np.isfinite(products).all():
        return shape
    values, vectors = np.linalg.eigh((shape.axes.T @ products + products.T @ shape.axes) / 2)
    if not ((values > 0.7) & (values < 1.4)).all():
        return shape
    return shape._replace(axes=shape.axes @ vectors / np.sqrt(values))


def unidentified(shape: Curvature, logs: np.ndarray) -> np.ndarray:
    vague = logs & (np.linalg.norm(shape.axes, axis=1) > _MAX_LOG_ERROR)
    return (shape.is_free(shape.axes, shape.null_directions) | vague) & ~shape.held
