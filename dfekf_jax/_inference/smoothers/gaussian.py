"""The square-root Rauch-Tung-Striebel smoother of one Gaussian, and samples of whole paths."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._compile.tracing import replaced
from ..._data.timeline import TimeAndInput, at_readings, pick
from ..._estimators.gaussian.constraints import drawn_inside
from ..._estimators.gaussian.joint import BackwardStep
from ..._estimators.gaussian.measurement_update import Filter
from ..._estimators.method import Method
from ..._estimators.protocol import Gaussian
from ..._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    diagonal,
    gram,
    matmul,
    negligible,
    no_remainder,
)
from ..._method.forms import Cholesky
from ..._model.maps import Maps
from ..._model.system import System
from ..history import Summary
from ..job import Data, Setup, unpack
from .passes import Pass, first_pass, later_passes
from .smoothed import Smoothed


def before_last(stack: Array) -> Array:
    """`[K, 1]`, true at every time but the last."""
    return jnp.arange(stack.shape[0])[:, None] < stack.shape[0] - 1


def describer(
    system: System, method: Method
) -> Callable[..., tuple[Gaussian, tuple[Vector, Matrix]]]:
    """Gives a smoothed Gaussian within its bounds and projection, and its expected reading."""
    estimator = Filter(system, replaced(method, form=Cholesky()), None)

    def describe(
        now: TimeAndInput, mean: Vector, root: Matrix, earlier: Flags
    ) -> tuple[Gaussian, tuple[Vector, Matrix]]:
        belief = Gaussian(mean, root, jnp.zeros(mean.shape[-1], jnp.int32), no_remainder(mean))
        # The filter has counted the bounds at the last time already.
        belief = estimator.project(estimator.confine(belief, earlier), now)
        return belief, estimator.expected_reading(belief, now)

    return describe


def _too_diffuse(setup: Setup, data: Data, found: Pass) -> Flags:
    """Whether the way back ignored a thin direction and shrank a variance down to that scale."""
    system, _, rows = unpack(setup, data)
    noise = system.reading_noise()(pick(rows.end, -1), found.filtered[-1])
    exact = (diagonal(noise.root) == 0).any(axis=0) & (setup.model.observation_cov is not None)
    before, after = (jnp.sum(r[1:-1] ** 2, axis=2) for r in (found.filtered_roots, found.roots))
    shrunk = (after < (100 * negligible(setup.dtype)) ** 2 * before).any(axis=1)
    return (shrunk & found.backward_steps.truncated[1:]).any(axis=0) & ~exact


def smooth_gaussian(setup: Setup, data: Data, passes: int) -> Smoothed:
    found, doubts, (system, _, rows) = first_pass(setup, data), {}, unpack(setup, data)
    if passes > 1:
        found, doubts["unsettled"] = later_passes(setup, data, found, passes - 1)
    describe, means = describer(system, setup.gaussian), found.means[1:]
    entries = at_readings(rows, rows.end), means, found.roots[1:], before_last(means)
    beliefs, readings = lax.map(lambda entry: describe(*entry), entries)
    fields = {
        "means": beliefs.mean,
        "covs": lax.map(gram, beliefs.covariance),
        "reading_means": readings[0],
        "reading_covs": readings[1],
    }
    doubts["diffuse"] = _too_diffuse(setup, data, found)
    return Smoothed(fields, beliefs, found.substeps, found.summary, doubts)


def sample_gaussian(
    setup: Setup, data: Data, key: PRNGKeyArray, samples: int
) -> tuple[tuple[Array, dict], Summary]:
    found = first_pass(setup, data)
    backward = found.filtered[1:-1], pick(found.backward_steps, slice(1, None))
    mean, root = found.means[-1], found.roots[-1]
    keys = jax.random.split(key, found.predicted.shape[:1])

    def draw(key: PRNGKeyArray, columns: Matrix) -> Matrix:
        shape = columns.shape[1], samples, 1
        return matmul(columns, jax.random.normal(key, shape, columns.dtype))

    def step(
        later: Matrix, entry: tuple[tuple[Vector, BackwardStep], PRNGKeyArray]
    ) -> tuple[Matrix, Matrix]:
        (filtered, (gain, predicted, noise, _)), key = entry
        x = filtered[:, None] + matmul(gain, later - predicted[:, None]) + draw(key, noise)
        return x, x

    last = mean[:, None] + draw(keys[-1], root)
    _, earlier = lax.scan(step, last, (backward, keys[:-1]), reverse=True)
    diffuse = _too_diffuse(setup, data, found)
    maps, rows, paths = (
        Maps(setup.model, setup.dtype),
        unpack(setup, data)[2],
        jnp.concatenate([earlier, last[None]]),
    )
    if maps.bounds is not None:
        earlier = before_last(paths)
        bend = functools.partial(drawn_inside, maps.bounds)
        paths = lax.map(lambda a: bend(*a), (paths, found.means[1:], found.roots[1:], earlier))
    if maps.projects:
        paths = lax.map(lambda entry: maps.project(*entry)[0], (at_readings(rows, rows.end), paths))
    return (jnp.moveaxis(jax.vmap(maps.clip)(paths), 2, 0), {"diffuse": diffuse}), found.summary
