"""How much error a step may make. Every scale comes from the estimate, so none is absolute."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg.arrays import Flags, Vector, largest, squared_lengths
from .._runtime.masking import only_where, where
from .substep import Change, Error, SigmaPoints, Substep

# An error in the columns counts this many times, as it acts on the variance at every later step.
_COLUMN_WEIGHT = 4
# An error lasts until noise has renewed the variance. `tol` holds for this many steps' worth.
_STEPS_REMEMBERED = 16
_STRICTEST = 0.01
# Without a variance, and with one that is next to nothing, these shares of a step's own motion
# stand in for the standard deviation.
_MOTION_SHARES = 1e-3, 1e-6
# A smooth step's error is below this share of what it changes, and a discontinuity's is above.
_DISCONTINUOUS = 5e-4
# The most, in standard deviations, that a step across a discontinuity may be wrong by.
_MODEST = 0.03
# How many times the rounding that is expected in an error may be taken for no more than rounding.
_BLUR = 64
# The rise in a substep's `discontinuities` at which its tolerance for them doubles.
DISCONTINUITIES_TO_DOUBLE = 4


class Estimate(NamedTuple):
    """What a scheme knows of its step's error, for each state."""

    shift: Vector  # the error of the mean
    columns: Vector  # the length of the error of the columns
    missing: Vector  # the error of the variance that the noise adds
    motion: Vector  # how far the mean moves, with no cancelling
    rounding: Vector  # the error that rounding alone would show in the mean
    order: int  # the power of the step that the error goes with


class Variances(NamedTuple):
    """Those of each state, with `S` the factor and `D` what a step adds to its columns."""

    before: Vector  # diag(S Sᵀ)
    of_change: Vector  # diag(D Dᵀ)
    carried: Vector  # diag((S + D) (S + D)ᵀ)
    added: Vector  # by the process noise

    @staticmethod
    def of(sigma: SigmaPoints, change: Change) -> "Variances":
        moved = sigma.transform.before(sigma.root) + change.columns
        before, of_change, carried = map(sigma.variances, (sigma.root, change.columns, moved))
        return Variances(before, of_change, carried, squared_lengths(change.noise))


def widening_for(substep: Substep, dtype: np.dtype) -> Array:
    """The tolerance's factor for steps that slide along a discontinuity, and stay rough."""
    doublings = lax.div(jnp.int32(substep.discontinuities), np.int32(DISCONTINUITIES_TO_DOUBLE))
    return jnp.left_shift(1, doublings).astype(dtype)


def is_across_jump(
    substep: Substep,
    sigma: SigmaPoints,
    errors: Vector,
    rounding: Vector,
    deviations: Vector,
    changes: Callable[[], Vector],
) -> Flags:
    """Whether the `errors` of the columns show a point across a jump in the drift from the mean.

    The transform would take that jump for a slope, and magnify it. `deviations` are those that
    the step would give without a drift, and `changes` the squared lengths of what the drift adds.
    """
    magnification = sigma.transform.magnification(len(sigma.mean), sigma.mean.dtype)

    def is_large() -> Flags:
        # No slope that a step could follow gives so much error, or so much in so short a time.
        limit = jnp.minimum(2 * _MODEST, 4 * substep.step / substep.interval.length) * deviations
        # Nor may it be rounding, which passes from any state to the others.
        blur = largest(where(deviations > 0, rounding / deviations, 0))
        limit += _BLUR * magnification * blur * deviations
        return largest(errors > jnp.maximum(limit, 2 * _DISCONTINUOUS * jnp.sqrt(changes())))

    suspected = jnp.asarray((substep.discontinuities > 0) & (magnification > 10))
    return only_where(suspected, is_large, jnp.zeros(errors.shape[1:], bool))


def error_norm(
    substep: Substep, sigma: SigmaPoints, variances: Variances, estimate: Estimate, tol: float
) -> Error:
    """Set a step's error against `tol` standard deviations."""
    in_mean, in_columns, missing, motion, rounding, order = estimate
    n, dtype = len(sigma.mean), sigma.mean.dtype
    magnification = jnp.asarray(sigma.transform.magnification(n, dtype), dtype)
    after = variances.carried + variances.added
    known, deviations = after == 0, jnp.sqrt(after)
    fraction = substep.step / substep.interval.length
    renewed = where(known, 0, variances.added / after)
    # Errors pile up over the steps of a long interval, and over a whole run that has no noise.
    memory = jnp.minimum(jnp.maximum(fraction / 4, renewed), 2 * largest(renewed))
    memory = jnp.clip(_STEPS_REMEMBERED * memory, _STRICTEST, 1)
    allowed = tol * (memory * deviations + where(known, *_MOTION_SHARES) * motion)
    # Where the deviation is below the mean's last digit, so may the error be.
    digit = jnp.finfo(dtype).eps * jnp.abs(sigma.mean)
    allowed += where(deviations < digit, digit, 0)
    # From a known start, no step is short enough to be accurate relative to itself.
    lenient = substep.discontinuities > 0
    fresh = (variances.before == 0) & ((substep.elapsed == 0) | (known & lenient))
    allowed *= where(fresh, 1 / fraction, 1)

    rough_mean = in_mean > _DISCONTINUOUS * motion
    rough_columns = in_columns**2 > _DISCONTINUOUS**2 * variances.of_change
    relief = jnp.maximum(1 / widening_for(substep, dtype), memory * jnp.minimum(tol / _MODEST, 1))
    of_mean = where(rough_mean, relief, 1) * in_mean - rounding
    of_columns = where(rough_columns, relief, 1) * in_columns
    of_columns += where(known, 0, missing / (2 * deviations)) - n**0.5 * magnification * rounding
    size = jnp.maximum(of_mean, _COLUMN_WEIGHT * jnp.maximum(of_columns, 0))

    astray = in_columns * (1 / jnp.maximum(magnification, 1))
    reach = _MODEST * where(known, _MODEST / fraction * motion, deviations)
    visible = in_mean + astray > allowed / _STEPS_REMEMBERED
    discontinuous = largest((rough_mean | rough_columns) & visible)
    modest = ~largest(~(jnp.maximum(in_mean, astray) <= reach))
    return Error(size, allowed, discontinuous, modest, jnp.zeros_like(modest), order)
