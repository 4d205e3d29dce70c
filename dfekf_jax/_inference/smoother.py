"""`smooth`, `smooth_batch` and `sample_posterior`: the estimates given all the readings."""

import warnings
from typing import ClassVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._compile.tracing import is_traced
from .._data.arrays import Numbers, as_count, as_key
from .._data.clock import Times
from .._data.merge import Queries
from .._data.timeline import pick, take
from .._estimators.base import BaseMethod
from .._estimators.method import DEFAULT_METHOD, Method, require_gaussian
from .._estimators.protocol import Gaussian
from .._estimators.sampling.methods import Sampler
from .._estimators.switching.imm import InteractingMethod
from .._linalg.arrays import (
    Flags,
)
from .._linalg.sample_covariance import SampleCovariance
from .._method.forms import Cholesky
from .._model.switching import modes_of
from .covariances import assemble, formed, view
from .history import Summary
from .job import Data, Job, Setup
from .options import AnyModel, Keywords, Models, Options, as_options
from .prepare import prepare, reads_counts
from .report import report
from .smoothers.gaussian import sample_gaussian, smooth_gaussian
from .smoothers.members import Neighbours, neighbours_for, sample_members, smooth_members
from .smoothers.modes import smooth_modes
from .smoothers.smoothed import WARNINGS, Smoothed
from .state import Predictive, State, as_state, belief_of

# How many covariances, or sets of members, the backward pass needs for each time.
_STORED = 5


def _smoothed(setup: Setup, data: Data, passes: int, near: Neighbours | None) -> Smoothed:
    if isinstance(setup.method, Sampler):
        return smooth_members(setup, data, near)
    if isinstance(setup.method, InteractingMethod):
        return smooth_modes(setup, data)
    return smooth_gaussian(setup, data, passes)


def _smooth(
    setup: Setup, data: Data, queries: Queries | None, passes: int, near: Neighbours | None
) -> tuple[tuple[dict, dict], Summary]:
    fields, beliefs, steps, summary, doubts = _smoothed(setup, data, passes, near)
    if queries is not None:
        places, seen = map(jnp.asarray, queries)
        fields, steps = take((fields, jnp.cumsum(steps, axis=0, dtype=steps.dtype)), places)
        steps = jnp.diff(steps, axis=0, prepend=jnp.int32(0))
        before = take(jnp.pad(seen, ((1, 0), (0, 0))), summary.failed_at[None])[0]
        summary = summary._replace(
            failed_at=jnp.where(summary.status != 0, before, -1).astype(jnp.int32)
        )
    bounds = setup.model.bounds and setup.model.bounds.like(beliefs.mean[0])
    return (fields | {"substeps": steps, "_bounds": bounds}, doubts), summary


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
        mode_probabilities: `[K, M]`, those of the modes of a `Switching`; otherwise None.
    """

    means: Float[Array, "K n"]
    covs: Float[Array, "K n n"]
    log_likelihood: Float[Array, ""]
    failed_at: Int[Array, ""]
    reading_means: Float[Array, "K m"] = eqx.field(kw_only=True, default=None)
    reading_covs: Float[Array, "K m m"] = eqx.field(kw_only=True, default=None)

    @property
    def variances(self) -> Float[Array, "K n"]:
        """`[K, n]`, the diagonals of `covs`, which an `Ensemble` gives without forming those."""
        if scatters := getattr(self, "_scatters", None):
            return view(Cholesky(), "variances", scatters["covs"])
        return jnp.diagonal(self.covs, axis1=-2, axis2=-1)


class SampledSmoothResult(SmoothResult):
    covs: ClassVar[property] = formed("covs")  # type: ignore[misc]
    reading_covs: ClassVar[property] = formed("reading_covs")  # type: ignore[misc]
    _scatters: dict[str, SampleCovariance] = eqx.field(kw_only=True, repr=False)


def _check(call: str, job: Job, passes: int = 1) -> None:
    """Raise for what has no smoother, or is too large."""
    method, count = job.setup.method, len(modes_of(job.setup.model))
    if not isinstance(method, Sampler):
        require_gaussian(call, method)
    if passes > 1 and type(method) is not Method:
        kind = "a Switching" if isinstance(method, InteractingMethod) else type(method).__name__
        raise ValueError(f"`passes` cannot go with {kind}. It is for a Method on one Model.")
    remedy = "Smooth the series in parts." if job.runs is None else "Smooth fewer runs at a time."
    job.check_memory(_STORED * count * job.n * (method.members or job.n), remedy)


def _warn(job: Job, doubts: dict[str, Flags], depth: int = 3) -> None:
    for name, runs in doubts.items():
        if not is_traced(runs) and np.any(runs):
            message = WARNINGS[name].format(dtype=job.setup.dtype)
            warnings.warn(message, RuntimeWarning, stacklevel=depth)


def _run(call: str, job: Job, passes: int) -> tuple[tuple[dict, dict], Summary]:
    _check(call, job, passes := as_count("passes", passes))
    return job.run(_smooth, job.queries, passes=passes, near=neighbours_for(job.setup.method))


def smooth(
    model: AnyModel,
    times: Times,
    ys: Numbers,
    method: BaseMethod = DEFAULT_METHOD,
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
    job = prepare(model, times, ys, method, as_options(options), at=at)
    outputs, summary = _run("smooth", job, passes)
    return _collect(job, report(job, outputs, summary, throw), summary)


def smooth_batch(
    model: Models,
    times: Times,
    ys: Numbers,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    throw: bool = False,
    at: Times | None = None,
    passes: int = 1,
    **options: Unpack[Keywords],
) -> SmoothResult:
    """Smooth many runs on every core or device, with `filter_batch`'s and `smooth`'s arguments."""
    job = prepare(model, times, ys, method, as_options(options), batch=True, at=at)
    outputs, summary = _run("smooth_batch", job, passes)
    return _collect(job, report(job, outputs, summary, throw), summary)


def _collect(job: Job, outputs: tuple[dict, dict], summary: Summary) -> SmoothResult:
    fields, doubts = outputs
    _warn(job, doubts, depth=4)
    return assemble(
        SmoothResult,
        SampledSmoothResult,
        status=summary.status,
        log_likelihood=summary.log_likelihood,
        failed_at=summary.failed_at,
        _counts=reads_counts(job),
        **fields,
    )


def _first_belief(setup: Setup, data: Data, near: Neighbours | None) -> Gaussian:
    return pick(_smoothed(setup, data, 1, near).beliefs, 0)


def smoothed_state(model: AnyModel, method: BaseMethod, states: list[State], t: float) -> State:
    """The State at `t`, which lies between the first two of the filter's States, given them all."""
    # The last is repeated up to a power of two, so that few lengths need a program.
    first, later = (
        states[0],
        states[1:] + states[-1:] * (2 ** (len(states) - 1).bit_length() - len(states)),
    )
    u = later[0].u if first.u is None else first.u
    inputs = None if u is None else np.array([u, *(state.u for state in later)])
    options = Options(inputs, state=first)
    job = prepare(model, [t, *(state.t for state in later)], None, method, options)
    _check("at", job)
    beliefs = list(map(belief_of, (later[0], *later)))
    known = jax.tree.map(lambda *leaves: np.stack(leaves)[None], *beliefs)
    job = job._replace(
        data=job.data._replace(known=known, unread=np.arange(len(beliefs))[None] == 0)
    )
    belief = job.run(_first_belief, near=neighbours_for(method))
    carried = None if u is None else jnp.asarray(u)
    return as_state(belief, np.float64(t), carried, Cholesky(), first._origin, first._columns)


def sample_posterior(
    key: PRNGKeyArray,
    model: AnyModel,
    times: Times,
    ys: Numbers,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    samples: int,
    throw: bool = True,
    **options: Unpack[Keywords],
) -> Float[Array, "samples K n"]:
    """Draw whole paths, `[samples, K, n]`, from the Gaussian that `smooth` describes.

    Near a bound they are bent smoothly inside, and keep `smooth`'s mean and standard deviation.
    With an `Ensemble` or `Particles` they are a random choice among its `count` smoothed paths.

    `key` is a JAX random key. The other arguments are those of `filter`.
    """
    job = prepare(model, times, ys, method, as_options(options))
    samples = as_count("samples", samples)
    if isinstance(job.setup.method, InteractingMethod):
        raise TypeError("`sample_posterior` cannot take a Switching. `smooth` gives its moments.")
    _check("sample_posterior", job)
    numbers = _STORED * job.n * (method.members or job.n) + 2 * samples * job.n
    job.check_memory(numbers, "Draw fewer at a time, with a new key for each lot.", samples=samples)
    program: PyTree = sample_members if method.members else sample_gaussian
    near: dict = {"near": neighbours_for(method)} if method.members else {}
    (paths, doubts), summary = job.run(program, key=as_key(key), samples=samples, **near)
    _warn(job, doubts)
    return report(job, paths, summary, throw)
