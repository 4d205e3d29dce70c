"""The error of a Runge-Kutta step on simulated paths, judged before its noise is drawn."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._linalg.arrays import Matrix, Vector, combine, largest, variances_of
from .._model.points import Points
from .._model.system import System
from .._runtime.masking import where
from .blind_spots import with_rate_limit, with_swings
from .errors import widening_for
from .moment_error import slope_and_rounding
from .runge_kutta import flow_with_error
from .substep import Error, Substep
from .tableaus import FIFTH_ORDER

# How many roots of a step's variance its two draws of noise can add up to.
_FARTHEST = 8
# Its multiples give one mixture of the sources that favours no direction.
_GOLDEN_ANGLE = 2.39996
_STEPS_REMEMBERED = 16
# Simpson's rule for the noise is as good as `tol` where the flow is this much better.
_MARGIN = 16
# The most steps that curvature or a varying diffusion may ask for in one interval.
_MOST_FOR_NOISE = 256
_MAX_SCOUTS = 16


class _Trial(NamedTuple):
    """The flow from a state, and from two and more standard deviations of noise on either side."""

    points: Matrix
    deviations: Vector  # of the noise of one step
    increments: Matrix
    errors: Matrix
    variations: Matrix  # of the slope over the step


def _try(system: System, substep: Substep, x: Vector) -> _Trial:
    g = system.diffusion(substep.inside(0), x)
    pattern = jnp.asarray(np.cos(np.arange(g.shape[-2]) * _GOLDEN_ANGLE), x.dtype)[:, None]
    reach = jnp.sqrt(substep.step) * combine(g, pattern)
    # A black box may refuse points that lie very far out.
    far = 2 if system.opaque else _FARTHEST
    points = x[:, None] + np.array([0, 2, -2, far, -far], x.dtype)[:, None] * reach[:, None]
    increment, error, slopes = flow_with_error(
        FIFTH_ORDER,
        lambda node, x: system.drift(substep.inside(node), x),
        substep.step,
        Points.of(points),
    )
    # A point outside the drift's domain says nothing of the step.
    inside = ~jnp.isnan(slopes[0].array).any(axis=0)
    found = increment.array, error.array, slopes[-1].array - slopes[0].array
    deviations = jnp.sqrt(substep.step * variances_of(g))
    return _Trial(points, deviations, *(where(inside, array, 0) for array in found))


def path_error(system: System, substep: Substep, x: Vector, tol: float) -> Error:
    """That of the flow from `x`, and from as far on either side as the noise might move it."""
    return _judge(system, substep, x, _try(system, substep, x), tol)


def _judge(system: System, substep: Substep, x: Vector, trial: _Trial, tol: float) -> Error:
    _, deviations, increments, errors, variations = trial
    noise = 2 * deviations + jnp.abs(increments[:, 1] - increments[:, 2]) / 2
    # The far points need only be stable.
    errors = (jnp.abs(errors) * np.array([1, 1, 1, 1e-4, 1e-4], x.dtype)[:, None]).max(axis=1)
    variations = substep.step * jnp.abs(variations[:, :3]).max(axis=1)
    motion = jnp.abs(increments[:, 0]) + variations
    # Errors pile up over the steps of a long interval.
    share = jnp.minimum(_STEPS_REMEMBERED * substep.step / substep.interval.length, 1)
    slope, rounding = slope_and_rounding(system, FIFTH_ORDER, substep, x)
    allowed = tol / 10 * (noise + jnp.maximum(share, 0.03) * motion) + rounding
    # From rest, no step is short enough to be accurate relative to itself.
    allowed = where((noise == 0) & (slope == 0), allowed / share, allowed)
    # A discontinuity is harmless once all that it does in a step is small beside the noise.
    allowed += where(variations < noise / 4, 10 * tol * noise, 0)
    # With little noise, steps that slide along one are judged by the whole interval's motion.
    whole, discontinuous = motion * substep.interval.length / substep.step, errors > motion / 500
    widening = jnp.minimum(widening_for(substep, x.dtype) / 1e4, 1 / 2)
    allowed += where(discontinuous & (substep.discontinuities > 0), tol * widening * whole, 0)
    modest = ~largest(~(errors <= whole / 1000))
    error = Error(
        errors,
        allowed,
        largest(discontinuous),
        modest,
        jnp.zeros_like(modest),
        FIFTH_ORDER.error_order,
    )
    error = with_swings(error, system, substep, x, noise)
    blind = largest(noise == 0)
    return with_rate_limit(error, blind, system, substep, FIFTH_ORDER, x, noise + slope, tol)


def members_error(system: System, substep: Substep, x: Vector, tol: float) -> Error:
    """That of a step which all members share, judged on a few of them.

    A path need only be plausible, but members must have the right moments. So the step is also kept
    short enough for the drift to be nearly straight across its noise, and the diffusion level.
    """
    now, spread = substep.inside(0), x.std(axis=1, keepdims=True)
    scouts = _scouts(x, system.slopes(now, x[:, None])[:, 0])
    trial = _try(system, substep, scouts)
    error = _judge(system, substep, scouts, trial, tol / _MARGIN)
    error = worst(error._replace(allowed=error.allowed + tol / _MARGIN * spread))

    def typical(values: Vector) -> Vector:
        return jnp.sqrt(jnp.mean(jnp.nan_to_num(values, nan=0) ** 2, axis=1, keepdims=True))

    def ratio(size: Vector, allowed: Vector) -> Vector:
        return where(size > 0, size / allowed, 0)

    here, ahead, behind = jnp.unstack(trial.increments[:, :3], axis=1)
    noise, bend = typical(trial.deviations), typical(ahead + behind - 2 * here) / 8
    # By what factor the step is too long.
    excess = jnp.sqrt(ratio(bend, tol**0.5 / 4 * (noise + spread) + tol * typical(here)))
    if system.constant_g_star is None:
        sides = (system.diffusion(now, trial.points[:, i]) for i in (1, 2))
        change = substep.step * variances_of(next(sides) - next(sides)) / 16
        excess = jnp.maximum(excess, ratio(typical(jnp.sqrt(change)) ** 2, 4 * tol * noise**2))
    excess = jnp.minimum(excess, _MOST_FOR_NOISE * substep.step / substep.interval.length)
    return error._replace(size=jnp.maximum(error.size, excess**error.order))


def _scouts(x: Vector, slopes: Vector) -> Vector:
    """A few members as they come, and of each of as many groups the most unusual one."""
    count = x.shape[1]
    groups = min(max(count // 16, 2), _MAX_SCOUTS)
    if count <= 2 * groups:
        return x

    def distances(values: Vector) -> Vector:
        squares = (values - values.mean(axis=1, keepdims=True)) ** 2
        scales = squares.mean(axis=1, keepdims=True)
        return jnp.sum(squares / where(scales > 0, scales, 1), axis=0)

    size = -(-count // groups)
    scores = jnp.pad(distances(x) + distances(slopes), (0, groups * size - count))
    firsts = np.arange(groups) * size
    chosen = jnp.concatenate([firsts, firsts + scores.reshape(groups, size).argmax(axis=1)])
    return x.at[:, chosen].get(mode="clip")


def worst(error: Error) -> Error:
    """The errors of many members as that of their one run."""
    ratios = where(error.size == 0, 0, error.size / error.allowed)
    size = where(jnp.isnan(ratios), jnp.inf, ratios).max(axis=1, keepdims=True)
    discontinuous, modest = error.discontinuous.any(keepdims=True), error.modest.all(keepdims=True)
    return Error(
        size, jnp.ones_like(size), discontinuous, modest, jnp.zeros_like(discontinuous), error.order
    )
