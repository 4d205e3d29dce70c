"""The square-root Rauch-Tung-Striebel smoother, and samples of whole paths."""

from typing import Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._data.arrays import Numbers, as_count, as_key
from .._data.clock import Times
from .._data.timeline import pick
from .._estimators.joint import Joint, Regression
from .._linalg.arrays import Matrix, Vector, beside, gram, matmul, matvec
from .._linalg.triangular import triangularise
from .._method.method import DEFAULT_METHOD, Method
from .._model.model import Model
from .job import Data, Keywords, Setup, as_options, prepare, unpack
from .passes import Track, Verdict, forward, report
from .state import Outcome
from .sweep import sweep

# The filter's mean at a time, and the regression of the state there on the next one.
_Backward = tuple[Vector, Regression]
# How many n × n matrices the way back needs for each time.
_STORED = 5


def _backward_steps(setup: Setup, data: Data, track: Track) -> tuple[_Backward, Vector, Matrix]:
    """The steps from each time to the one before, and the mean and root at the last time."""
    system, prior, rows = unpack(setup, data)
    _, regressions = sweep(Joint(system, setup.method), prior, rows, track.filtered, setup.mesh)
    backward = track.filtered.mean[:-1], pick(regressions, slice(1, None))
    return backward, track.final.mean, setup.method.form.factor(track.final.dispersion)


def _smooth(setup: Setup, data: Data) -> tuple[tuple, Verdict]:
    track = forward(setup, data)
    backward, mean, root = _backward_steps(setup, data, track)

    def step(later: tuple[Vector, Matrix], entry: _Backward) -> tuple[tuple, tuple]:
        filtered, (gain, predicted, noise) = entry
        mean = filtered + matvec(gain, later[0] - predicted)
        root = triangularise(beside(noise, matmul(gain, later[1])), 0)
        return (mean, root), (mean, gram(root))

    _, (means, covs) = lax.scan(step, (mean, root), backward, reverse=True)
    moments = jnp.concatenate([means, mean[None]]), jnp.concatenate([covs, gram(root)[None]])
    return moments, track.verdict


class SmoothResult(Outcome):
    """The estimates at K times, each given all the readings. A failure makes them all NaN.

    Attributes:
        means: `[K, n]`.
        covs: `[K, n, n]`.
        log_likelihood: Of all the readings that were used.
        status: A `Status` code.
        failed_at: The index of the reading at which the filter failed, or −1.
    """

    means: Float[Array, "K n"]
    covs: Float[Array, "K n n"]
    log_likelihood: Float[Array, ""]
    failed_at: Int[Array, ""]


def smooth(
    model: Model,
    times: Times,
    ys: Numbers,
    method: Method = DEFAULT_METHOD,
    *,
    throw: bool = True,
    **options: Unpack[Keywords],
) -> SmoothResult:
    """Estimate the state at each time from all the readings. The arguments are those of `filter`.

    For the state between readings, add the time with NaN as its reading.
    """
    job = prepare(model, times, ys, method, as_options(options))
    job.check_memory(_STORED * job.n**2, "Smooth the series in parts.")
    moments, verdict = job.run(_smooth)
    means, covs = report(job, moments, verdict, throw)
    return SmoothResult(verdict.status, means, covs, verdict.log_likelihood, verdict.failed_at)


def _sample(setup: Setup, data: Data, key: PRNGKeyArray, samples: int) -> tuple[Array, Verdict]:
    track = forward(setup, data)
    backward, mean, root = _backward_steps(setup, data, track)
    keys = jax.random.split(key, len(track.filtered.mean))

    def draw(key: PRNGKeyArray, columns: Matrix) -> Matrix:
        shape = columns.shape[1], samples, 1
        return matmul(columns, jax.random.normal(key, shape, columns.dtype))

    def step(later: Matrix, entry: tuple[_Backward, PRNGKeyArray]) -> tuple[Matrix, Matrix]:
        (filtered, (gain, predicted, noise)), key = entry
        x = filtered[:, None] + matmul(gain, later - predicted[:, None]) + draw(key, noise)
        return x, x

    last = mean[:, None] + draw(keys[-1], root)
    _, earlier = lax.scan(step, last, (backward, keys[:-1]), reverse=True)
    return jnp.moveaxis(jnp.concatenate([earlier, last[None]]), 2, 0), track.verdict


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

    `key` is a JAX random key. The other arguments are those of `filter`.
    """
    job = prepare(model, times, ys, method, as_options(options))
    samples = as_count("samples", samples)
    numbers = _STORED * job.n**2 + 2 * samples * job.n
    job.check_memory(numbers, "Draw fewer at a time, with a new key for each lot.", samples=samples)
    paths, verdict = job.run(_sample, key=as_key(key), samples=samples)
    return report(job, paths, verdict, throw)
