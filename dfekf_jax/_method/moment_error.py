"""The error of a Runge-Kutta step in the mean and the covariance."""

import jax.numpy as jnp

from .._linalg.arrays import Matrix, Vector, epsilon, probes, squared_lengths
from .._model.system import System
from .._runtime.masking import select, where
from .blind_spots import unresolved_directions, with_rate_limit, with_swings
from .errors import Estimate, Variances, error_norm, is_across_jump
from .substep import Change, Error, SigmaPoints, Substep
from .tableaus import EmbeddedPair


def moment_error(
    system: System,
    pair: EmbeddedPair,
    substep: Substep,
    sigma: SigmaPoints,
    change: Change,
    third: Matrix,
    plain: Matrix,
    local: Change,
    tol: float,
) -> Error:
    """Each state's local error, and what `tol` standard deviations allow it. See `error_norm`.

    Args:
        change: What the step adds to the mean and to the factor's columns, and the noise columns
            of the Legendre polynomials of degree 0 and 1.
        third: Those of degree 2. The variance that they add is taken as the error of the noise.
        plain: `√h G Q^½`, the noise columns if there were no drift.
        local: The embedded formula's estimate of the error in `change`.
    """
    mean, found, missing = sigma.mean, Variances.of(sigma, change), squared_lengths(third)
    found = found._replace(added=found.added + missing)
    still = Variances(found.before, jnp.zeros_like(mean), found.before, squared_lengths(plain))
    deviations = jnp.sqrt(still.before + still.added)
    in_columns = jnp.sqrt(sigma.variances(local.columns) + squared_lengths(local.noise))
    slope, rounding = slope_and_rounding(system, pair, substep, mean)

    def changes() -> Vector:
        level, tilt = jnp.split(change.noise, 2, axis=1)
        return found.of_change + squared_lengths(level - plain) + squared_lengths(tilt)

    across_jump = is_across_jump(substep, sigma, in_columns, rounding, deviations, changes)
    estimate = Estimate(
        shift=jnp.abs(local.shift),
        columns=where(across_jump, 0, in_columns),
        missing=where(across_jump, 0, missing),
        motion=jnp.abs(change.shift) + slope,
        rounding=rounding,
        order=pair.error_order,
    )
    variances = select(across_jump, still[1:], found[1:])
    norm = error_norm(substep, sigma, Variances(found.before, *variances), estimate, tol)
    blind = unresolved_directions(sigma, found.before)
    norm = with_rate_limit(norm, blind, system, substep, pair, mean, deviations + slope, tol)
    norm = with_swings(norm, system, substep, mean, deviations)
    return norm._replace(discontinuous=norm.discontinuous | across_jump, across_jump=across_jump)


def slope_and_rounding(
    system: System, pair: EmbeddedPair, substep: Substep, mean: Vector
) -> tuple[Vector, Vector]:
    """The length of a step along the first slope, and how much of that is rounding."""
    eps = epsilon(mean.dtype)
    factors = 1 + eps**0.5 * probes(len(mean), mean.dtype)
    here, *there = jnp.unstack(
        system.slopes(substep.seen_by(system, 0), mean[:, None] * factors), axis=1
    )
    change = jnp.maximum(*(jnp.abs(slope - here) for slope in there))
    rounding = substep.step * (eps * jnp.abs(here) + eps**0.5 * change)
    rounding = where(jnp.isfinite(rounding), rounding, 0)
    return substep.step * jnp.abs(here), pair.rounding * rounding
