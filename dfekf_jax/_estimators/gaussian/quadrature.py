"""A standard normal variable, reweighed: by a likelihood, or by cutting off its tails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._compile.tracing import vary_like
from ..._linalg.arrays import epsilon, safe_sqrt
from ..._runtime.masking import where

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# The first panels, in standard deviations. A reading may be explained only far out in a tail.
_EDGES = np.array([-1e9, -1e3, -30, -7, -4, -2, 0, 2, 4, 7, 30, 1e3, 1e9])
_RIM = 40.0  # beyond this, the normal density underflows
_PANELS, _PIECES, _MAX_ROUNDS = 40, 4, 100
# The error to aim for, of the coarser of a panel's two rules, and the most that is put up with.
_TOLERANCE, _TOLERABLE = 1e-6, 1e-2


def _clenshaw_curtis(order: int) -> tuple[np.ndarray, np.ndarray]:
    """On [0, 1]. The ends are nodes, so a peak that shows beside a panel shows in it too."""
    nodes = -np.cos(np.linspace(0, np.pi, order + 1))
    integrals = [0 if k % 2 else 1 / (1 - k**2) for k in range(order + 1)]
    values = np.polynomial.chebyshev.chebvander(nodes, order)
    return (nodes + 1) / 2, np.linalg.solve(values.T, integrals)


class Reweighed(NamedTuple):
    log_mass: Array
    mean: Array
    deviation: Array


class Nodes(NamedTuple):
    """Where the weight of a likelihood times the normal density is."""

    places: Array
    weights: Array  # zero at those that count for nothing, which repeat the best place
    found: Array  # whether there is any weight
    resolved: Array
    # Whether the likelihood is narrow or has an edge, so that the nodes should stay with it when
    # the Gaussian moves.
    sharp: Array


class _Panels(NamedTuple):
    low: Array
    width: Array
    logs: Array  # of the integrand at each panel's nodes
    rounds: Array
    dropped: Array  # the logarithm of the weight of panels that had to make room


def _peak(log_likelihood: Callable[[Array], Array], wanted: Array, dtype: np.dtype) -> Array:
    """Where the likelihood by itself is greatest, as far out as the normal density can matter.

    A narrow peak with heavy tails shows in no panel's error until it is next to a node.
    """
    offsets = np.linspace(-1, 1, 17, dtype=dtype)

    def closer(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centre, reach, _ = carry
        logs = log_likelihood(centre + reach * offsets)
        logs = where(jnp.isfinite(logs), logs, -jnp.inf)
        best = jnp.argmax(logs)
        centre += reach * jnp.asarray(offsets)[best]
        sides = logs[jnp.clip(best + np.array([-1, 1]), 0, len(offsets) - 1)]
        # A search that has reached the rim, or an edge of what is possible, need not go on.
        steep = (
            (logs[best] - sides > 1).any() & jnp.isfinite(sides).all() & (jnp.abs(centre) < _RIM)
        )
        return centre, reach / 8, steep & (reach > epsilon(dtype) * _RIM)

    start = closer((jnp.zeros((), dtype), jnp.asarray(_RIM, dtype), wanted))
    start = vary_like(start, start, wanted)
    return lax.while_loop(lambda carry: wanted & carry[2], closer, start)[0]


def find_nodes(log_likelihood: Callable[[Array], Array], wanted: Array, dtype: np.dtype) -> Nodes:
    """Cut the panel with the largest error in four, again and again. This has no derivative."""
    fractions, fine = (a.astype(dtype) for a in _clenshaw_curtis(12))
    excess = fine.copy()
    excess[::2] -= _clenshaw_curtis(6)[1].astype(dtype)

    def places_in(low: Array, width: Array) -> Array:
        return low[:, None] + width[:, None] * fractions

    def integrand(low: Array, width: Array) -> Array:
        places = places_in(low, width)
        logs = log_likelihood(places.ravel()).reshape(places.shape) - places**2 / 2
        return where(jnp.isfinite(logs), logs, -jnp.inf)

    def assess(panels: _Panels) -> tuple[Array, Array, Array]:
        """Each panel's share of the weight and of the error, and the logarithm of the weight."""
        peak = jnp.maximum(panels.logs.max(), jnp.finfo(dtype).min)
        values = jnp.exp(panels.logs - peak) * panels.width[:, None]
        masses, errors = jnp.sum(values * fine, axis=1), jnp.abs(jnp.sum(values * excess, axis=1))
        # The two rules may agree by chance across an edge.
        edge = jnp.isinf(panels.logs).any(axis=1)
        errors = where(edge, jnp.maximum(errors, masses / 50), errors)
        total = jnp.maximum(masses.sum(), jnp.finfo(dtype).tiny)
        return masses / total, errors / total, peak + jnp.log(total)

    def allowed(log_mass: Array) -> Array:
        return jnp.maximum(_TOLERANCE, epsilon(dtype) * (64 + 4 * jnp.abs(log_mass)))

    def unfinished(carry: tuple[_Panels, tuple]) -> Array:
        panels, (_, errors, log_mass) = carry
        large = errors.max() > jnp.minimum(allowed(log_mass), _TOLERABLE)
        return wanted & large & (panels.rounds < _MAX_ROUNDS)

    def refine(carry: tuple[_Panels, tuple]) -> tuple[_Panels, tuple]:
        panels, (masses, errors, log_mass) = carry
        worst = jnp.argmax(errors)
        worth = where(panels.width > 0, masses, -1).at[worst].set(2)
        spare = lax.top_k(-worth, _PIECES - 1)[1]
        slots = jnp.append(spare, worst.astype(spare.dtype))
        width = jnp.full(_PIECES, panels.width[worst] / _PIECES)
        low = panels.low[worst] + width * np.arange(_PIECES, dtype=dtype)
        panels = _Panels(
            panels.low.at[slots].set(low),
            panels.width.at[slots].set(width),
            panels.logs.at[slots].set(integrand(low, width)),
            panels.rounds + 1,
            jnp.logaddexp(panels.dropped, log_mass + jnp.log(masses[spare].sum())),
        )
        return panels, assess(panels)

    edges, peak = jnp.asarray(_EDGES, dtype), _peak(log_likelihood, wanted, dtype)
    edges = jnp.clip(peak, jnp.append(-jnp.inf, edges), jnp.append(edges, jnp.inf))  # in order
    low, width = edges[:-1], jnp.diff(edges)
    room = 0, _PANELS - len(low)
    logs = jnp.pad(integrand(low, width), (room, (0, 0)), constant_values=-np.inf)
    nothing = jnp.array(-np.inf, dtype)
    panels = _Panels(jnp.pad(low, room), jnp.pad(width, room), logs, jnp.int32(0), nothing)
    start = vary_like((panels, assess(panels)), logs, wanted)
    panels, (masses, errors, log_mass) = lax.while_loop(unfinished, refine, start)

    places, logs = places_in(panels.low, panels.width).ravel(), panels.logs.ravel()
    counts = logs > logs.max() - 60
    weights = where(counts, (panels.width[:, None] * fine).ravel(), 0)
    places = where(counts, places, places[jnp.argmax(logs)])
    edge = (jnp.isinf(panels.logs).any(axis=1) & (masses > 0) & (jnp.abs(panels.low) < 30)).any()
    sharp = edge | (integrate(places, weights, where(counts, logs, 0)).deviation < 0.5)
    error = errors.sum() + jnp.exp(panels.dropped - log_mass)
    return Nodes(places, weights, jnp.isfinite(logs.max()), error < 3 * _TOLERABLE, sharp)


def integrate(places: Array, weights: Array, logs: Array) -> Reweighed:
    """The moments of the density `exp(logs) / √(2π)`, by a rule along the first axis."""
    logs = where(weights > 0, logs, -jnp.inf)
    peak = lax.stop_gradient(logs.max(axis=0))
    values = weights * jnp.exp(logs - peak)
    total = values.sum(axis=0)
    mean = jnp.sum(values * places, axis=0) / total
    variance = jnp.sum(values * (places - mean) ** 2, axis=0) / total
    return Reweighed(peak + jnp.log(total) - _LOG_ROOT_TWO_PI, mean, safe_sqrt(variance))


def truncated(near: Array, width: Array) -> tuple[Array, Array]:
    """Between `near ≥ −1` and an edge `width` further: how far in the mean is, and the SD."""
    nodes, weights = (jnp.asarray(a, near.dtype)[:, None] for a in _clenshaw_curtis(24))
    reach = jax.lax.stop_gradient(40 / (jnp.hypot(near, 40**0.5) + near))  # where no weight is left
    length = jnp.minimum(width, reach)
    _, mean, deviation = integrate(nodes, weights, -nodes * length * (near + nodes * length / 2))
    return mean * length, deviation * length
