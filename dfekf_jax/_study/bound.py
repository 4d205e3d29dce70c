"""A study's Cramér-Rao bound, and the reasons for which there may be none."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.clock import HostFloat
from .._data.timeline import TimeAndInput, at_readings
from .._estimators.gaussian.cramer_rao import CramerRaoBound
from .._inference.job import Data, Job, Setup, unpack
from .._inference.sweep import sweep
from .._linalg.arrays import Vector, epsilon
from .._method.transforms import Map, directional_derivatives
from .._model.black_box import NoDerivativeError
from .._model.model import Model
from .._model.switching import Switching

# The share of a function's change that its derivative may leave unexplained.
_MAX_UNEXPLAINED = 0.05
_NODES = 8


def ruled_out(model: Model | Switching) -> str | None:
    if isinstance(model, Switching):
        return "its recursion does not cover a Switching"
    for name in "bounds", "project", "observation_dist":
        if getattr(model, name) is not None:
            return f"its recursion does not cover `{name}`"
    return None


def find_bound(
    job: Job, starts: np.ndarray, states: np.ndarray, known_start: bool
) -> np.ndarray | str:
    """`[K, n, n]` from some true paths, or why that would not be a bound."""
    if job.ask(_noise_reads_state):
        return "a noise level depends on the state, which reveals more than its recursion counts"
    try:
        covs, unexplained = job.run(
            _bound, starts, states, any_length=False, known_start=known_start
        )
    except NoDerivativeError:
        return "a black box has no derivative"
    except TypeError:  # the paths have been simulated, so only the derivative can be at fault
        return "a function with a custom_vjp has no forward derivative"
    if not np.isfinite(covs).all():
        return "a derivative of the model is not finite along the true paths, or a sensor is exact"
    for name, share in zip(("drift", "observation"), np.asarray(unexplained), strict=True):
        if share > _MAX_UNEXPLAINED:
            return f"`{name}` has steps, which its derivative does not show"
    return np.asarray(covs, np.float64)


def _noise_reads_state(setup: Setup, data: Data) -> HostFloat:
    return HostFloat(unpack(setup, data)[0].noise_reads_state)


def _bound(
    setup: Setup, data: Data, starts: Array, states: Array, known_start: bool
) -> tuple[Array, Array]:
    system, prior, rows = unpack(setup, data, starts.shape[-1])
    if known_start:
        prior = prior._replace(covariance=jnp.zeros_like(prior.covariance))
    covs = sweep(CramerRaoBound(system, setup.gaussian, starts), prior, rows, states, setup.mesh)[1]

    def compare(entry: tuple[TimeAndInput, Vector, Array]) -> list[Array]:
        now, x, cov = entry
        # A short way in a direction that differs between runs, and favours no state.
        turns = np.cos(2.39996 * np.arange(x.size)).reshape(x.shape).astype(x.dtype)
        way = turns * jnp.sqrt(jnp.diag(cov[..., 0]))[:, None] / 4
        observe, drift = (functools.partial(fn, now) for fn in (system.observe, system.slopes))
        return [_changes(drift, lambda d: d, x, way), _changes(observe, system.wrap, x, way)]

    sums = (
        a.sum(axis=0) for a in jax.lax.map(compare, (at_readings(rows, rows.end), states, covs))
    )
    shares = [
        jnp.max(jnp.where(missed > rounding, missed / change, 0))
        for missed, change, rounding in sums
    ]
    return covs, jnp.stack(shares)[:, None]


def _changes(fn: Map, wrap: Map, x: Vector, way: Vector) -> Array:
    """Summed over runs: what the derivative misses of the change on the way, that, and rounding."""
    ends = fn(jnp.stack([x, x + way], axis=1))

    def slope(fraction: Array) -> Vector:
        return directional_derivatives(fn, x + fraction * way, way[:, None])[1][:, 0]

    explained = jax.vmap(slope)((jnp.arange(_NODES, dtype=x.dtype) + 0.5) / _NODES).mean(axis=0)
    change = wrap(ends[:, 1] - ends[:, 0])
    parts = jnp.stack([change - explained, change, 100 * epsilon(x.dtype) * ends[:, 0]])
    return jnp.nansum(jnp.abs(parts), axis=-1)
