"""The square-root Rauch-Tung-Striebel smoother, and samples of whole paths."""

import functools
import warnings
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._compile.tracing import is_traced, replaced
from .._data.arrays import Numbers, as_count, as_key
from .._data.clock import Times
from .._data.merge import Queries
from .._data.timeline import TimeAndInput, at_readings, pick, take
from .._estimators.gaussian.constraints import drawn_inside
from .._estimators.gaussian.joint import BackwardStep
from .._estimators.gaussian.measurement_update import Filter
from .._estimators.method import DEFAULT_METHOD, Method, require_gaussian
from .._estimators.protocol import Gaussian
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    diagonal,
    gram,
    matmul,
    negligible,
)
from .._method.forms import Cholesky
from .._model.maps import Maps
from .._model.model import Model
from .backward import Pass, first_pass, later_passes
from .job import Data, Job, Setup, unpack
from .options import Keywords, Models, as_options
from .passes import Summary, report
from .prepare import prepare, reads_counts
from .state import Predictive

# How many n × n matrices the way back needs for each time.
_STORED = 5


def _before_last(stack: Array) -> Array:
    """`[K, 1]`, true at every time but the last."""
    return jnp.arange(stack.shape[0])[:, None] < stack.shape[0] - 1


def _described(setup: Setup, data: Data, means: Array, roots: Array) -> dict:
    """The moments of the state within its bounds and projection, and those of the readings."""
    system, _, rows = unpack(setup, data)
    estimator = Filter(system, replaced(setup.gaussian, form=Cholesky()), None)
    unread = jnp.full((system.m, 1), jnp.nan, setup.dtype)

    def one(entry: tuple[TimeAndInput, Vector, Matrix, Flags]) -> dict:
        now, mean, root, earlier = entry
        belief = Gaussian(mean, root, jnp.zeros(mean.shape[-1], jnp.int32))
        # The filter has counted the bounds at the last time already.
        belief = estimator.project(estimator.confine(belief, earlier), now)
        reading = estimator.measurement_update(belief, now, unread)[1].innovation
        return {
            "means": belief.mean,
            "covs": gram(belief.covariance),
            "reading_means": reading.expected,
            "reading_covs": reading.expected_cov,
        }

    return lax.map(one, (at_readings(rows, rows.end), means, roots, _before_last(means)))


def _too_diffuse(setup: Setup, data: Data, found: Pass) -> Flags:
    """Whether the way back ignored a thin direction and shrank a variance down to that scale."""
    system, _, rows = unpack(setup, data)
    noise = system.reading_noise()(pick(rows.end, -1), found.filtered[-1])
    exact = (diagonal(noise.root) == 0).any(axis=0) & (setup.model.observation_cov is not None)
    before, after = (jnp.sum(r[1:-1] ** 2, axis=2) for r in (found.filtered_roots, found.roots))
    shrunk = (after < (100 * negligible(setup.dtype)) ** 2 * before).any(axis=1)
    return (shrunk & found.backward_steps.truncated[1:]).any(axis=0) & ~exact


def _warn_of_diffuseness(diffuse: Flags, dtype: np.dtype, depth: int = 3) -> None:
    if not is_traced(diffuse) and np.any(diffuse):
        warnings.warn(
            f"The prior is too wide for smoothing in {dtype}: rounding spoils the estimates before "
            "the readings have pinned the state down. Make `initial_cov` smaller.",
            RuntimeWarning,
            stacklevel=depth,
        )


def _smooth(
    setup: Setup, data: Data, queries: Queries | None, passes: int
) -> tuple[tuple, Summary]:
    found, unsettled = first_pass(setup, data), None
    if passes > 1:
        found, unsettled = later_passes(setup, data, found, passes - 1)
    fields = _described(setup, data, found.means[1:], found.roots[1:])
    steps, summary = found.substeps, found.summary
    if queries is not None:
        places, seen = map(jnp.asarray, queries)
        fields, steps = take((fields, jnp.cumsum(steps, axis=0, dtype=steps.dtype)), places)
        steps = jnp.diff(steps, axis=0, prepend=jnp.int32(0))
        before = take(jnp.pad(seen, ((1, 0), (0, 0))), summary.failed_at[None])[0]
        summary = summary._replace(
            failed_at=jnp.where(summary.status != 0, before, -1).astype(jnp.int32)
        )
    bounds = setup.model.bounds and setup.model.bounds.like(found.means[0])
    fields |= {"substeps": steps, "_bounds": bounds}
    return (fields, _too_diffuse(setup, data, found), unsettled), summary


class SmoothResult(Predictive):
    """The estimates at K times, each given all the readings. A failure makes them all NaN.

    From `smooth_batch`, everything has a leading axis of runs.

    Attributes:
        means: `[K, n]`.
        covs: `[K, n, n]`.
        reading_means: `[K, m]`, the fitted readings.
        reading_covs: `[K, m, m]`, of a new reading, with the noise of the sensor included.
        log_likelihood: Of all the readings that were used.
        substeps: `[K]`, the steps taken to reach each time, rejected ones included.
        status: A `Status` code.
        failed_at: The index of the reading at which the filter failed, or −1.
    """

    means: Float[Array, "K n"]
    covs: Float[Array, "K n n"]
    log_likelihood: Float[Array, ""]
    failed_at: Int[Array, ""]
    reading_means: Float[Array, "K m"] = eqx.field(kw_only=True, default=None)
    reading_covs: Float[Array, "K m m"] = eqx.field(kw_only=True, default=None)


def smooth(
    model: Model,
    times: Times,
    ys: Numbers,
    method: Method = DEFAULT_METHOD,
    *,
    throw: bool = True,
    at: Times | None = None,
    passes: int = 1,
    **options: Unpack[Keywords],
) -> SmoothResult:
    """Estimate the state at each time from all the readings. The arguments are those of `filter`.

    With `at`, a list of times in order, the estimates are for those in place of the readings' own.
    They may lie between the readings, or after the last.

    With more `passes`, the model is linearised again about the last smoothed path, which then
    approaches the most probable one.
    """
    require_gaussian("smooth", method)
    job = prepare(model, times, ys, method, as_options(options), at=at)
    job.check_memory(_STORED * job.n**2, "Smooth the series in parts.")
    outputs, summary = job.run(_smooth, job.queries, passes=as_count("passes", passes))
    return _collect(job, report(job, outputs, summary, throw), summary)


def smooth_batch(
    model: Models,
    times: Times,
    ys: Numbers,
    method: Method = DEFAULT_METHOD,
    *,
    throw: bool = False,
    at: Times | None = None,
    passes: int = 1,
    **options: Unpack[Keywords],
) -> SmoothResult:
    """Smooth many runs on every core or device, with `filter_batch`'s and `smooth`'s arguments."""
    require_gaussian("smooth_batch", method)
    job = prepare(model, times, ys, method, as_options(options), batch=True, at=at)
    job.check_memory(_STORED * job.n**2, "Smooth fewer runs at a time.")
    outputs, summary = job.run(_smooth, job.queries, passes=as_count("passes", passes))
    return _collect(job, report(job, outputs, summary, throw), summary)


def _collect(job: Job, outputs: tuple, summary: Summary) -> SmoothResult:
    fields, diffuse, unsettled = outputs
    if unsettled is not None and not is_traced(unsettled) and np.any(unsettled):
        warnings.warn(
            "The smoothed path has not settled: its last step failed, or was longer than the one "
            "before. Raise `passes`, start from a better filter with Method(iterations=), or add "
            "times within long gaps by `at`.",
            RuntimeWarning,
            stacklevel=3,
        )
    _warn_of_diffuseness(diffuse, job.setup.dtype, depth=4)
    return SmoothResult(
        summary.status,
        log_likelihood=summary.log_likelihood,
        failed_at=summary.failed_at,
        _counts=reads_counts(job),
        **fields,
    )


def _sample(
    setup: Setup, data: Data, key: PRNGKeyArray, samples: int
) -> tuple[tuple[Array, Flags], Summary]:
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
        earlier = _before_last(paths)
        bend = functools.partial(drawn_inside, maps.bounds)
        paths = lax.map(lambda a: bend(*a), (paths, found.means[1:], found.roots[1:], earlier))
    if maps.projects:
        paths = lax.map(lambda entry: maps.project(*entry)[0], (at_readings(rows, rows.end), paths))
    return (jnp.moveaxis(jax.vmap(maps.clip)(paths), 2, 0), diffuse), found.summary


def sample_posterior(
    key: PRNGKeyArray,
    model: Model,
    times: Times,
    ys: Numbers,
    method: Method = DEFAULT_METHOD,
    *,
    samples: int,
    throw: bool = True,
    **options: Unpack[Keywords],
) -> Float[Array, "samples K n"]:
    """Draw whole paths, `[samples, K, n]`, from the Gaussian that `smooth` describes.

    Near a bound they are bent smoothly inside, and keep `smooth`'s mean and standard deviation.

    `key` is a JAX random key. The other arguments are those of `filter`.
    """
    require_gaussian("sample_posterior", method)
    job = prepare(model, times, ys, method, as_options(options))
    samples = as_count("samples", samples)
    numbers = _STORED * job.n**2 + 2 * samples * job.n
    job.check_memory(numbers, "Draw fewer at a time, with a new key for each lot.", samples=samples)
    (paths, diffuse), summary = job.run(_sample, key=as_key(key), samples=samples)
    _warn_of_diffuseness(diffuse, job.setup.dtype)
    return report(job, paths, summary, throw)
