"""Many small minimisations side by side: BFGS with backtracking, one evaluation at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._linalg.arrays import epsilon

Points = Float[Array, "series size"]

_MAX_EVALUATIONS = 300
# The longest step, in standard deviations of the effects.
_LONGEST = 1.0
# Step control leaves a log-likelihood rough by about this much, though its gradient is smooth.
_ROUGHNESS = 1e-3


def times(matrices: Array, vectors: Array) -> Array:
    """A product for each series."""
    return jnp.sum(matrices * vectors[:, None], axis=-1)


class _Search(NamedTuple):
    u: Points  # the best so far
    value: Array
    gradient: Points
    metric: Array  # the estimate of the inverse Hessian
    step: Points  # to be tried next
    running: Array
    evaluations: Array


def _newton(metric: Array, gradient: Points) -> Points:
    step = -times(metric, gradient)
    return step / jnp.maximum(jnp.linalg.norm(step, axis=1, keepdims=True) / _LONGEST, 1)


def _updated(metric: Array, step: Points, change: Points) -> Array:
    """The BFGS formula `(I − ρ s yᵀ) M (I − ρ y sᵀ) + ρ s sᵀ`, with `ρ = 1 / sᵀy`."""
    rho, image = 1 / jnp.sum(step * change, axis=1)[:, None, None], times(metric, change)
    cross, square = step[:, :, None] * image[:, None], step[:, :, None] * step[:, None]
    stretch = 1 + rho * jnp.sum(change * image, axis=1)[:, None, None]
    new = metric - rho * (cross + cross.mT) + rho * stretch * square
    return jnp.where((rho > 0) & jnp.isfinite(new).all(axis=(1, 2), keepdims=True), new, metric)


def find_modes(
    fn: Callable[[Points], tuple[Array, Points]], start: Points, metric: Array
) -> Points:
    """For each series, a local minimum of `fn`, which returns values and gradients.

    A series for which `fn` fails at the `start` begins again from zero. The caller checks the
    results, so a series that stalls only stops.
    """
    tolerance = epsilon(start.dtype) ** 0.6

    def turn(old: _Search) -> _Search:
        value, gradient = fn(old.u + old.step)
        usable = jnp.isfinite(value) & jnp.isfinite(gradient).all(axis=1)
        slope, new_slope = (jnp.sum(g * old.step, axis=1) for g in (old.gradient, gradient))
        level = (-slope < 10 * _ROUGHNESS) & (value < old.value + _ROUGHNESS)
        lower = (value <= old.value + 1e-4 * slope) | (level & (jnp.abs(new_slope) < -0.9 * slope))
        accepted = old.running & usable & lower

        def chosen(new: Array, kept: Array) -> Array:
            return jax.vmap(jnp.where)(accepted, new, kept)

        metric = chosen(_updated(old.metric, old.step, gradient - old.gradient), old.metric)
        u, gradient = chosen(old.u + old.step, old.u), chosen(gradient, old.gradient)
        value = chosen(value, old.value)
        step = chosen(_newton(metric, gradient), old.step / 4)
        lost = ~jnp.isfinite(value)
        retry = lost & (old.u != 0).any(axis=1)
        running = old.running & (retry | (-jnp.sum(step * gradient, axis=1) > tolerance))
        u, step = jnp.where(lost[:, None], 0, u), jnp.where(running[:, None], step, 0)
        return _Search(u, value, gradient, metric, step, running, old.evaluations + 1)

    zeros, unknown = jnp.zeros_like(start), jnp.full(len(start), jnp.inf, start.dtype)
    first = _Search(start, unknown, zeros, metric, zeros, unknown > 0, jnp.int32(0))
    return lax.while_loop(
        lambda s: s.running.any() & (s.evaluations < _MAX_EVALUATIONS), turn, first
    ).u
