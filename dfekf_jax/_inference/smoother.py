"""The square-root Rauch-Tung-Striebel smoother, and samples of whole paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._linalg.arrays import Flags, Matrix, Vector, beside, gram, matmul, matvec, stack_rows
from .._linalg.singular import pseudo_inverse
from .._linalg.triangular import triangularise
from .._method.forms import Deviations, refuse_negative
from .._method.method import DEFAULT_METHOD, Method
from .._model.arrays import as_count, as_key
from .._model.model import Model
from .job import Data, Setup, as_options, prepare, unpack
from .passes import Track, Verdict, forward, report
from .state import Outcome
from .steps import Belief, Steps
from .sweep import Leg, pick, sweep


class _Joint:
    """Holds `[[S, 0], [C, D]]`, a root of the joint covariance of the state now and earlier.

    Only `S` places sample points, and it is the root that the filter had, so the prediction is the
    filter's own.
    """

    def __init__(self, steps: Steps) -> None:
        self.form, self.transform, self.n = steps.form, steps.transform, steps.system.n

    def anchor(self, belief: Belief) -> Belief:
        root = self.form.orient(self.form.factor(belief.held), self.n)
        return belief._replace(
            held=beside(stack_rows(root, root), jnp.zeros((2 * self.n, self.n, 1), root.dtype))
        )

    def columns(self, held: Matrix) -> tuple[Matrix, Flags]:
        return held[: self.n, : self.n], jnp.zeros(1, bool)

    def compress(self, held: Matrix, d: Deviations) -> Matrix:
        refuse_negative(d.signs)
        n = self.n
        earlier = beside(self.transform.before(held[n:, :n]), jnp.zeros_like(d.noise), held[n:, n:])
        joint = triangularise(stack_rows(beside(d.after, d.noise), earlier), 0)
        return beside(self.form.orient(joint[:, :n], n), joint[:, n:])


class _Backward(NamedTuple):
    """Given the next state `x′`, a state is `mean + gain (x′ − predicted) + noise ξ`."""

    mean: Vector
    gain: Matrix
    predicted: Vector
    noise: Matrix


def _backward_steps(setup: Setup, data: Data, track: Track) -> tuple[_Backward, Vector, Matrix]:
    """The steps from each time to the one before, and the mean and root at the last time."""
    steps, legs, start = unpack(setup, data)
    joint, n = _Joint(steps), steps.system.n

    def visit(belief: Belief, leg: Leg, filtered: Belief) -> tuple[Belief, tuple]:
        root, cross, rest = belief.held[:n, :n], belief.held[n:, :n], belief.held[n:, n:]
        gain = matmul(cross, pseudo_inverse(root))
        return joint.anchor(filtered), (gain, belief.mean, beside(cross - matmul(gain, root), rest))

    _, crossings = sweep(
        lambda belief, stage: steps.advance(belief, stage, joint),
        visit,
        joint.anchor(start),
        legs,
        track.filtered,
        steps.scheme,
        setup.mesh,
    )
    backward = _Backward(track.filtered.mean[:-1], *pick(crossings, slice(1, None)))
    return backward, track.final.mean, steps.form.factor(track.final.held)


def _smooth(setup: Setup, data: Data) -> tuple[tuple, Verdict]:
    track = forward(setup, data)
    backward, mean, root = _backward_steps(setup, data, track)

    def step(later: tuple[Vector, Matrix], b: _Backward) -> tuple[tuple, tuple]:
        mean = b.mean + matvec(b.gain, later[0] - b.predicted)
        root = triangularise(beside(b.noise, matmul(b.gain, later[1])), 0)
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
    times: Any,
    ys: Any,
    method: Method = DEFAULT_METHOD,
    *,
    throw: bool = True,
    **options: Any,
) -> SmoothResult:
    """Estimate the state at each time from all the readings. The arguments are those of `filter`.

    For the state between readings, add the time with NaN as its reading.
    """
    job = prepare(model, times, ys, method, as_options(options))
    moments, verdict = job.run(_smooth)
    means, covs = report(job, moments, verdict, throw)
    return SmoothResult(verdict.status, means, covs, verdict.log_likelihood, verdict.failed_at)


def _sample(setup: Setup, data: Data) -> tuple[Array, Verdict]:
    key, samples = setup.extra
    track = forward(setup, data)
    backward, mean, root = _backward_steps(setup, data, track)
    keys = jax.random.split(key, len(backward.mean) + 1)

    def draw(key: PRNGKeyArray, columns: Matrix) -> Matrix:
        shape = columns.shape[1], samples, 1
        return matmul(columns, jax.random.normal(key, shape, columns.dtype))

    def step(later: Matrix, entry: tuple[_Backward, PRNGKeyArray]) -> tuple[Matrix, Matrix]:
        b, key = entry
        x = b.mean[:, None] + matmul(b.gain, later - b.predicted[:, None]) + draw(key, b.noise)
        return x, x

    last = mean[:, None] + draw(keys[-1], root)
    _, earlier = lax.scan(step, last, (backward, keys[:-1]), reverse=True)
    return jnp.moveaxis(jnp.concatenate([earlier, last[None]]), 2, 0), track.verdict


def sample_posterior(
    key: PRNGKeyArray,
    model: Model,
    times: Any,
    ys: Any,
    method: Method = DEFAULT_METHOD,
    *,
    samples: int,
    throw: bool = True,
    **options: Any,
) -> Float[Array, "samples K n"]:
    """Draw whole paths, `[samples, K, n]`, from the Gaussian that `smooth` describes.

    `key` is a JAX random key. The other arguments are those of `filter`.
    """
    job = prepare(model, times, ys, method, as_options(options))
    paths, verdict = job.given((as_key(key), as_count("samples", samples))).run(_sample)
    return report(job, paths, verdict, throw)
