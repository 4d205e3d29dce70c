"""The Runge-Kutta step under `tol`, which carries its noise through the flow."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.sums import weighted_sum
from .._compile.tracing import without_derivative
from .._linalg.arrays import Matrix, Vector, beside, epsilon, probes, squared_lengths
from .._model.points import Points
from .._model.system import System
from .._runtime.masking import select, where
from .blind_spots import unresolved_directions, with_rate_limit, with_swings
from .errors import Estimate, Variances, error_norm, is_across_jump
from .substep import Change, Error, SigmaPoints, Substep
from .tableaus import EIGHTH_ORDER, FIFTH_ORDER, EmbeddedPair, Field, flow, flow_with_error
from .transforms import Map, Transform

_FEW_STATES, _FEW_OPERATIONS = 8, 1000


def pair_for(system: System, transform: Transform) -> EmbeddedPair:
    """Eighth order pays where there are few points, and nothing but their error limits the steps.

    Points far from the mean should be placed anew often, and float32 cannot bear its weights. For a
    large drift, such as a network, twice the stages would take twice as long to compile.
    """
    if system.dtype != np.float64 or system.constant_g_star is None or not transform.local:
        return FIFTH_ORDER
    is_small = system.n <= _FEW_STATES and system.drift_operations <= _FEW_OPERATIONS
    return EIGHTH_ORDER if is_small and system.smooth and not system.reads_time else FIFTH_ORDER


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


def _flow(
    pair: EmbeddedPair, substep: Substep, field: Field, step: Array, x: Points
) -> list[Points]:
    """The increment, and its error unless that has been judged before."""
    if substep.across_jump is None:
        return list(flow_with_error(pair, field, step, x)[:2])
    return [flow(pair.tableau, field, step, x)[0]]


def _under_constant_noise(
    system: System, pair: EmbeddedPair, substep: Substep, sigma: SigmaPoints, place: Map
) -> list[Points]:
    """The forcing is integrated exactly, so the formula has only the drift to follow."""
    g = system.active_diffusion(substep.seen_by(system, 0), sigma.mean)
    offsets = place(beside(sigma.root, g, g))
    kinds = np.repeat(range(3), [sigma.root.shape[1], g.shape[1], g.shape[1]])
    # Points follow the columns in turn, after the mean's own if there is one.
    kinds = kinds[np.arange(-offsets.shape[1], 0) % len(kinds), None]
    plain, level, tilt = (jnp.asarray(kinds == kind, g.dtype) for kind in range(3))

    level, tilt = level * substep.noise_scale, tilt * (math.sqrt(3) * substep.noise_scale)
    mean, offset = map(Points.of, jnp.broadcast_arrays(sigma.mean[:, None], offsets))

    profiles = [[mean.spread(profile)] for profile in (plain, level, tilt)]

    def field(node: float, x: Points) -> Points:
        (share,) = weighted_sum(profiles, [1, node, node * (node - 1)])
        return system.drift(substep.seen_by(system, node), Points.sum([offset], [1], share, x))

    increment, *error = _flow(pair, substep, field, substep.step, mean)
    return [Points.sum([offset], [1], mean.spread(level), increment), *error]


def _under_varying_noise(
    system: System, pair: EmbeddedPair, substep: Substep, sigma: SigmaPoints, place: Map
) -> list[Points]:
    """Each slope is forced by the diffusion at the mean's own point."""
    _, mean, root, _ = sigma
    strength = 1 / where(substep.noise_scale > 0, substep.noise_scale, jnp.inf)
    nothing = jnp.zeros_like(system.diffusion(substep.inside(0), mean))

    def field(node: float, x: Points) -> Points:
        now = substep.inside(node)
        g = system.diffusion(now, x.array[:, 0])
        columns = beside(jnp.zeros_like(root), g, g * (math.sqrt(3) * (2 * node - 1)))
        forcing = place(columns) * strength
        return system.drift(now, x) + Points.of(forcing)

    x = mean[:, None] + place(beside(root, nothing, nothing))
    return _flow(pair, substep, field, substep.step, Points.of(x))


def forced_step(
    system: System, substep: Substep, sigma: SigmaPoints, tol: float
) -> tuple[Change, Error | None]:
    """One step, with white noise expanded in Legendre polynomials over the step.

    The noise columns are the responses of further sample points, which start at the mean and are
    forced by one source times one polynomial. The first two terms are found so, and the third
    follows from them. Its size stands for the error of the noise.
    """
    transform, mean, *_ = sigma
    n, scale = len(mean), substep.noise_scale
    pair, start = (
        pair_for(system, transform),
        system.active_diffusion(substep.seen_by(system, 0), mean),
    )

    def outcome(place: Map) -> Matrix:
        move = _under_varying_noise if system.constant_g_star is None else _under_constant_noise
        parts = [
            part for found in move(system, pair, substep, sigma, place) for part in found.parts
        ]
        return jnp.concatenate(parts) if parts[0].ndim == 3 else jnp.stack(parts)

    # Reverse mode is quicker to repeat the flow than to store all that it computes.
    sample = jax.checkpoint(lambda: transform.sample(outcome, n, mean.dtype), prevent_cse=False)
    centre, differences = sample()
    stacked = transform.moments_and_slopes(centre, differences, n)
    change = Change._make(a[:n] for a in stacked)

    # The last instant's noise arrives untouched. How far the two terms miss it gives the third.
    level, tilt = jnp.split(change.noise, 2, axis=1)
    last = scale * system.active_diffusion(substep.seen_by(system, 1), mean + change.shift)
    third = (last - level - math.sqrt(3) * tilt) * 5**-0.5

    across_jump, error, plain = substep.across_jump, None, scale * start
    if across_jump is None:
        local = Change._make(a[n:] for a in stacked)
        error = without_derivative(
            lambda: _error(system, pair, substep, sigma, change, third, plain, local, tol)
        )
        across_jump = error.across_jump

    # Points across a jump in the drift tell nothing of its slopes, so those count as zero.
    columns, tilt, third = (where(across_jump, 0, a) for a in (change.columns, tilt, third))
    noise = beside(where(across_jump, plain, level), tilt, third)
    return Change(change.shift, columns, noise), error


def _error(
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
    """The step's error against `tol`, given the embedded formula's estimate of the `local` one.

    `change` has the first two terms of the noise, and `plain` is the noise were there no drift.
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
