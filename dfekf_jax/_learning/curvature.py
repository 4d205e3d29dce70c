"""The Hessian of a loss, and what it says about a minimum."""

from typing import NamedTuple

import numpy as np

from .objective import Objective, Point


class Curvature(NamedTuple):
    errors: np.ndarray  # standard errors; infinite where the data say nothing
    direction: np.ndarray  # Newton's, turned downhill where the loss is concave
    gain: float  # what that step is expected to take off the loss
    concave: bool


def _hessian(objective: Objective, point: Point) -> np.ndarray:
    """Central differences of the gradient, over a small part of each standard error.

    That takes no second compilation, and serves a black box too.
    """
    fraction, reach = objective.eps**0.125, objective.eps**0.2 * np.maximum(np.abs(point.z), 1)

    def change(shift: np.ndarray) -> np.ndarray:
        trial = objective(point.z + shift)
        return trial.gradient - point.gradient if np.isfinite(trial.loss) else np.nan * shift

    rough = np.array([change(shift)[i] for i, shift in enumerate(np.diag(reach))]) / reach
    steps = np.fmin(reach, fraction / np.sqrt(np.abs(rough) + 1e-300))
    rises = np.array([change(shift) - change(-shift) for shift in np.diag(steps)])
    rows = rises / (2 * steps[:, None])
    return (rows + rows.T) / 2


def curvature(objective: Objective, point: Point) -> Curvature:
    hessian = _hessian(objective, point)
    if not np.isfinite(hessian).all():  # the filter fails right beside this point
        return Curvature(np.full(len(hessian), np.inf), np.zeros(len(hessian)), np.inf, False)
    scales = np.sqrt(np.abs(np.diag(hessian)))
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(hessian / np.outer(scales, scales))
    resolution = objective.eps ** (1 / 3)
    sharp, convex = np.abs(values) > resolution, values > resolution
    slopes = vectors[:, sharp].T @ (point.gradient / scales)
    direction = -vectors[:, sharp] @ (slopes / np.abs(values[sharp])) / scales
    errors = np.sqrt((vectors[:, convex] ** 2 / values[convex]).sum(axis=1)) / scales
    errors[(vectors[:, ~convex] ** 2).sum(axis=1) > 1e-4] = np.inf
    return Curvature(errors, direction, -point.gradient @ direction / 2, (sharp & ~convex).any())
