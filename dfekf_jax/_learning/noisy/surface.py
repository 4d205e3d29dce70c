"""The maximum of a noisy log-likelihood, by quadratic response surfaces in a trust region.

A replicate is one random key, common to all points of the design: a centre `c`, `c ± A eᵢ` and
`c ± A (eᵢ + eⱼ) / √2`. The columns of `A` are its axes, and the loss is the negative
log-likelihood. Each gives one gradient and one Hessian, and their scatter over the replicates gives
their Monte Carlo errors. The centre takes the Newton step, and `A` is resized until each of its
columns is so many standard errors long that the loss stands clear of its noise. A parameter that
reaches its bound is held there while the loss rises inwards. No derivative of the filter is needed.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..coordinates import Box
from ..curvature import Curvature
from .objective import NoisyObjective

# The design grows with the square of the number of parameters.
MAX_PARAMETERS = 30
_FEWEST, _MOST = 4, 64  # replicates
# The relative error to aim for in the Hessian, which is twice that of a standard error.
_HESSIAN_ERROR = 0.06
_MAX_ROUNDS = 60
# Across the longest design, this much bias moves the top by 0.4 standard errors.
_MOST_BIAS = 2.0
# The longest column of `A`: in a logarithm, and in a value's first size. Flatter than that is flat.
_LONGEST_LOG, _LONGEST = 2.0, 100.0


class Surface(NamedTuple):
    """The loss at `centre + axes u` as `gradient · u + uᵀ hessian u / 2`, for each replicate."""

    centre: np.ndarray
    axes: np.ndarray
    gradients: np.ndarray
    # The mean Hessian's eigenvalues, their standard errors, and its eigenvectors.
    curvatures: tuple[np.ndarray, np.ndarray, np.ndarray]
    noise: float  # the standard deviation of one loss about its replicate's level
    # The logarithm of an unbiased likelihood is low by half its variance. This is how much that
    # differs across the design.
    bias: float


class Top(NamedTuple):
    z: np.ndarray
    gradient: np.ndarray  # at `z`
    shape: Curvature  # its axes allow for the Monte Carlo error of `z`
    is_clear: bool  # whether the design had settled, and its curvature was resolved


def _design(count: int) -> np.ndarray:
    unit = np.eye(count)
    pairs = [(unit[i] + unit[j]) / 2**0.5 for i, j in itertools.combinations(range(count), 2)]
    half = np.vstack([unit, *pairs])
    return np.vstack([np.zeros(count), half, -half])


def _inside(centre: np.ndarray, axes: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """A design that lies in the box, as near to this one as can be."""
    reach = np.abs(_design(len(centre)) @ axes.T).max(axis=0)
    shrunk = np.minimum((box.upper - box.lower) / (2 * reach), 1)
    reach *= shrunk
    inner = np.minimum(np.maximum(centre, box.lower + reach), box.upper - reach)
    return inner, shrunk[:, None] * axes


def _measure(objective: NoisyObjective, zs: np.ndarray, count: int) -> np.ndarray:
    """`[replicates, points]`."""
    return np.array([objective.losses(zs, objective.fresh().repeat(len(zs))) for _ in range(count)])


def _fitted(centre: np.ndarray, axes: np.ndarray, losses: np.ndarray) -> Surface:
    count, design = len(centre), _design(len(centre))
    rows, columns = np.triu_indices(count)
    squares = design[:, rows] * design[:, columns] / np.where(rows == columns, 2, 1)
    terms = np.linalg.lstsq(np.c_[np.ones(len(design)), design, squares], losses.T)[0].T
    hessians = np.zeros((len(losses), count, count))
    hessians[:, rows, columns] = hessians[:, columns, rows] = terms[:, 1 + count :]
    levelled = losses - losses.mean(axis=1, keepdims=True)
    noise = float(levelled.var(axis=0, ddof=1).mean() ** 0.5)
    bias = float(np.ptp(losses.var(axis=0, ddof=1)) / 2)
    values, vectors = np.linalg.eigh(hessians.mean(axis=0))
    each = np.einsum("ia,rij,ja->ra", vectors, hessians, vectors)
    curvatures = values, each.std(axis=0, ddof=1) / len(each) ** 0.5, vectors
    return Surface(centre, axes, terms[:, 1 : 1 + count], curvatures, noise, bias)


def _newton(surface: Surface, flat: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """The lowest point in the box and the trust region, and the gradient there."""
    from scipy.optimize import lsq_linear

    if not surface.centre.size:
        return surface.centre, surface.centre
    values, errors, vectors = surface.curvatures
    each = surface.gradients @ vectors
    # Along a flat direction, a slope within the noise would only make the centre wander.
    is_level = np.abs(each.mean(axis=0)) < np.maximum(3 * each.std(axis=0) / len(each) ** 0.5, 0.02)
    slopes = np.where(flat & is_level, 0, each.mean(axis=0))
    # Where the loss is not clearly convex, the step is two axes long at most.
    roots = np.sqrt(np.maximum.reduce([values, errors, np.abs(slopes) / 2, 1e-12 + 0 * values]))
    units = np.abs(surface.axes).max(axis=1)
    whiten = roots[:, None] * vectors.T @ np.linalg.inv(surface.axes / units[:, None])
    limits = ((side - surface.centre) / units for side in box[:2])
    step = lsq_linear(whiten, -slopes / roots, tuple(limits), method="bvls")
    z = np.select(
        [step.active_mask < 0, step.active_mask > 0], box[:2], surface.centre + units * step.x
    )
    return z.clip(box.lower, box.upper), whiten.T @ (whiten @ step.x + slopes / roots) / units


def _resized(surface: Surface, longest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next axes; and for each, whether it was right already, and whether it is flat."""
    values, errors, vectors = surface.curvatures
    wanted = np.clip(8 * surface.noise, 0.25, 6)  # the squared length, in standard errors
    factors = np.sqrt(wanted / np.maximum(np.maximum(np.abs(values), errors), 1e-300))
    axes = surface.axes @ vectors
    room = 1 / np.abs(axes / longest[:, None]).max(axis=0, initial=0)
    factors = np.minimum(factors.clip(0.2, 3), room)
    flat = (room < 1.5) & (values < np.maximum(3 * errors, 0.1))
    return axes * factors, (factors > 0.6) & (factors < 1.6), flat


def _shape(
    surface: Surface, step: np.ndarray, flat: np.ndarray, held: np.ndarray, lengths: np.ndarray
) -> Curvature:
    """With `H⁻¹ + H⁻¹ V H⁻¹` as the covariance, where `V` is that of the mean gradient."""
    values, _, vectors = surface.curvatures
    axes, curved = np.eye(len(step))[:, ~held] @ surface.axes @ vectors, ~flat & (values > 0)
    roots = np.sqrt(values[curved])
    slopes = surface.gradients @ vectors[:, curved] / roots
    scatter = (slopes - slopes.mean(axis=0)) / np.sqrt(len(slopes) * (len(slopes) - 1))
    own = axes[:, curved] / roots @ np.linalg.cholesky(np.eye(len(roots)) + scatter.T @ scatter)
    frame = np.hstack([own, axes[:, ~curved], np.diag(lengths)[:, held]])
    gain = float(np.sum((np.linalg.solve(axes[~held], step[~held])[curved] * roots) ** 2) / 2)
    return Curvature(own, axes[:, ~curved], frame, held, gain, resolution=1.0)


def climb(
    objective: NoisyObjective,
    z: np.ndarray,
    lengths: np.ndarray,
    rounds: int,
    report: Callable[[float], None],
) -> Top | None:
    """From `z`, with axes of these lengths. None if the filter fails however short they are."""
    box, count, top = objective.space.box, _FEWEST, None
    sizes = _LONGEST * np.maximum(np.abs(z), box.scales)
    longest = np.minimum(np.where(box.logs, _LONGEST_LOG, sizes), (box.upper - box.lower) / 2)
    lengths, held = np.minimum(lengths, longest), np.zeros(len(z), bool)
    axes, safe = np.diag(lengths), z  # `safe`: the last centre around which the filter held
    for _ in range(min(rounds, _MAX_ROUNDS)):
        free, part = np.eye(len(z))[~held], Box(*(field[~held] for field in box))
        inner, axes = _inside(z[~held], axes, part)
        centre = held * z + inner @ free
        inwards = np.diag(np.where(z - box.lower < box.upper - z, lengths, -lengths) / 4)[held]
        steps = np.vstack([_design(len(inner)) @ axes.T @ free, inwards])
        losses = _measure(objective, centre + steps, count)
        report(float(np.median(losses[:, 0])))
        if not np.isfinite(losses).all():
            z, axes, lengths = np.where(held, z, (z + safe) / 2), axes / 2, lengths / 2
            continue
        around, inside = np.split(losses, [len(steps) - len(inwards)], axis=1)
        safe, surface = centre, _fitted(inner, axes, around)
        axes, right, flat = _resized(surface, longest[~held])
        last, z, gradient = z, centre.copy(), np.zeros(len(z))
        z[~held], gradient[~held] = _newton(surface, flat, part)
        rises = inside - around[:, :1]  # a bound lets go only for a fall that is clear of the noise
        gradient[held] = (rises.mean(axis=0) + rises.std(axis=0) / count**0.5) / inwards.sum(axis=1)
        lengths[~held] = np.abs(axes).max(axis=1, initial=0)
        if (held != (blocked := box.blocks(z, -gradient))).any():
            held, axes = blocked, np.diag(lengths[~blocked])
            continue
        shape = _shape(surface, z - last, flat, held, lengths)
        is_near = right.all() and shape.gain < max(0.5, surface.noise)
        is_precise, is_resolved = _precision(surface, flat)
        top = Top(z, gradient, shape, bool(is_near and is_precise and is_resolved))
        if is_near and is_precise and shape.gain < max(surface.noise / 8, 1e-3):
            break
        count = min(max(2 * count, 4 * _FEWEST), _MOST) if is_near and not is_precise else count
    return top


def _precision(surface: Surface, flat: np.ndarray) -> tuple[bool, bool]:
    """Whether no more replicates should be taken, and whether the curvature can be trusted."""
    (values, errors, _), count = surface.curvatures, len(surface.gradients)
    relative = (errors / np.maximum(values, 1e-300))[~flat].max(initial=0)
    is_enough = count >= 4 * _FEWEST and (relative < _HESSIAN_ERROR or count == _MOST)
    return is_enough, relative < 0.3 and surface.bias < _MOST_BIAS
