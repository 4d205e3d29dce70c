"""`filter`, `filter_batch`, `log_likelihood` and `forecast`: views of one forward pass."""

from typing import ClassVar, Unpack

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._data.arrays import Numbers
from .._data.clock import Times
from .._estimators.base import BaseMethod
from .._estimators.method import DEFAULT_METHOD
from .._linalg.sample_covariance import SampleCovariance
from .checked import required
from .covariances import assemble, formed, view
from .job import Data, Job, Setup
from .options import AnyModel, Gate, Keywords, Models, Options, SeriesKeywords, as_options
from .prepare import prepare, reads_counts
from .report import report
from .state import Predictive, State, Swept
from .sweep import forward, summary_of


class FilterResult(Swept):
    """The estimates at K times. From `filter_batch`, everything has a leading axis of runs.

    A run that failed is NaN from reading `failed_at` on. Covariances are formed when asked for.

    Attributes:
        means: `[K, n]`, given the readings up to and including each time.
        predicted_means: `[K, n]`, before each reading is used.
        innovations: `[K, m]`, reading less prediction. NaN where it is missing or gated. For
            `StudentT` it is the Gaussian innovation that is equally rare.
        innovation_covs: `[K, m, m]`, of the whole reading, whether or not it came.
        gated: `[K]`, true where `gate` skipped the reading; `[K, m]` if each component has one.
        log_likelihood: Of all the readings that were used; `-inf` if the run failed.
        substeps: `[K]`, the steps taken to reach each time, rejected ones included.
        status: A `Status` code.
        failed_at: The index of the reading at which the run failed, or −1.
        final: The `State` at the last time, to resume or forecast from.
        ess: `[K]`, the effective number of `Particles` after each reading; otherwise None.
        mode_probabilities: `[K, M]`, those of the modes of a `Switching`; otherwise None.
    """

    means: Float[Array, "K n"]
    predicted_means: Float[Array, "K n"]
    innovations: Float[Array, "K m"]
    innovation_covs: Float[Array, "K m m"]
    gated: Bool[Array, " K"]
    log_likelihood: Float[Array, ""]
    failed_at: Int[Array, ""]
    final: State
    _held: Float[Array, "K n n"] = eqx.field(repr=False)
    _predicted_held: Float[Array, "K n n"] = eqx.field(repr=False)
    ess: Float[Array, " K"] | None = eqx.field(kw_only=True, default=None)
    _gate: Array | None = eqx.field(kw_only=True, default=None, repr=False)
    _gaussian: bool = eqx.field(kw_only=True, default=True, static=True, repr=False)

    @property
    def covs(self) -> Float[Array, "K n n"]:
        """`[K, n, n]`, the covariances of `means`."""
        return view(self.final._form, "cov", self._held)

    @property
    def variances(self) -> Float[Array, "K n"]:
        """`[K, n]`, the diagonals of `covs`, which an `Ensemble` gives without forming those."""
        return view(self.final._form, "variances", self._held)

    @property
    def cov_factors(self) -> Float[Array, "K n n"]:
        """`[K, n, n]`, roots of `covs`: lower triangular, or `W Σ^½` under `SVD()`."""
        return view(self.final._form, "factor", self._held)

    @property
    def predicted_covs(self) -> Float[Array, "K n n"]:
        """`[K, n, n]`, the covariances of `predicted_means`."""
        return view(self.final._form, "cov", self._predicted_held)


class SampledResult(FilterResult):
    innovation_covs: ClassVar[property] = formed("innovation_covs")  # type: ignore[misc]
    _scatters: dict[str, SampleCovariance] = eqx.field(kw_only=True, repr=False)


def _estimates(setup: Setup, data: Data) -> tuple:
    history = forward(setup, data)
    fields = {
        "means": history.filtered.mean,
        "predicted_means": history.predicted.mean,
        "innovations": history.innovations.value,
        "innovation_covs": history.innovations.cov,
        "gated": history.innovations.gated,
        "substeps": history.substeps,
        "_held": history.filtered.covariance,
        "_predicted_held": history.predicted.covariance,
        "ess": history.ess,
        "mode_probabilities": history.mode_probabilities,
        "_bounds": history.bounds,
        "_gate": None if setup.gate is None else setup.gate[..., None],
    }
    return fields, history.final, history.last_input, history.summary


def _run(job: Job) -> tuple:
    n, m = job.n, job.m
    job.check_memory(
        2 * (job.held(n) + n) + job.held(m) + m, "Filter in parts, and resume with `state=`."
    )
    return job.run(_estimates)


def _collect(job: Job, outputs: tuple) -> FilterResult:
    fields, final, last_input, summary = outputs
    return assemble(
        FilterResult,
        SampledResult,
        status=summary.status,
        failed_at=summary.failed_at,
        log_likelihood=summary.log_likelihood,
        final=job.state(final, last_input),
        _gaussian=job.setup.model.observation_dist is None
        and all(fields[name] is None for name in ("ess", "mode_probabilities")),
        **fields,
    )


def filter(
    model: AnyModel,
    times: Times,
    ys: Numbers,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    inputs: Numbers | None = None,
    interpolation: str = "hold",
    gate: Gate | None = None,
    state: State | None = None,
    throw: bool = True,
    input_times: Times | None = None,
) -> FilterResult:
    """Estimate the state at each time from the readings up to it.

    Args:
        model: The equations and the prior.
        times: `[K]` numbers or dates, in order. Equal times are allowed.
        ys: `[K, m]` readings, or `[K]` for one sensor. NaN, None or a mask means not measured.
        method: A `Method`, an `Ensemble` or `Particles`.
        inputs: `[K, …]`. `inputs[k]` is what reading `k` sees, and holds until the next time.
        interpolation: `"hold"`, or `"linear"` to join the inputs by straight lines.
        gate: A chi-square probability, such as 0.999, beyond which a reading counts as missing.
            With a list of them, each component is gated alone.
        state: Resume from this state, such as `result.final`, in place of the prior.
        throw: Whether a breakdown raises. Either way, bad concrete arguments raise at once.
        input_times: The inputs' own times, in order. `inputs` then has a row for each of these.
    """
    job = prepare(
        model, times, ys, method, Options(inputs, interpolation, gate, state, input_times)
    )
    outputs = _run(job)
    return _collect(job, report(job, outputs, outputs[-1], throw))


def filter_batch(
    model: Models,
    times: Times,
    ys: Numbers,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    throw: bool = False,
    **options: Unpack[Keywords],
) -> FilterResult:
    """Filter many runs on every core or device. A run that fails is flagged, and harms no other.

    Args:
        model: The equations and the prior. Or a list, one for each run, that differ
            only in numbers and in their events.
        times: `[K]` for all runs, or `[runs, K]`. A short run is padded with NaN or its last time.
        ys: `[runs, K, m]` or `[runs, K]`. Or a list of series of any lengths, with `times` and
            `inputs` as lists to match; they are padded to the longest.
        method: A `Method`, an `Ensemble` or `Particles`.
        throw: Whether to raise if any run fails.
        **options: `filter`'s keywords. `inputs`, `input_times` and `state` may have a leading axis
            of runs.
    """
    job = prepare(model, times, ys, method, as_options(options), batch=True)
    outputs = _run(job)
    return _collect(job, report(job, outputs, outputs[-1], throw))


def log_likelihood(
    model: AnyModel,
    times: Times,
    ys: Numbers,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    throw: bool = False,
    **options: Unpack[Keywords],
) -> Float[Array, ""]:
    """The log-density of the readings, a scalar: `-inf` where the filter fails.

    The arguments are those of `filter`, but a breakdown raises only if `throw` is true.
    """
    job = prepare(model, times, ys, method, as_options(options))
    job.check_memory(1, "Take the readings in parts.")
    summary = job.run(summary_of)
    return report(job, summary.log_likelihood, summary, throw)


class Forecast(Predictive):
    """The state and the readings at K later times.

    Attributes:
        means: `[K, n]`.
        covs: `[K, n, n]`.
        reading_means: `[K, m]`.
        reading_covs: `[K, m, m]`, with the noise of the sensor included.
        substeps: `[K]`, the steps taken to reach each time, rejected ones included.
        status: A `Status` code.
        failed_at: The index of the time at which the forecast failed, or −1.
        mode_probabilities: `[K, M]`, those of the modes of a `Switching`; otherwise None.
    """

    means: Float[Array, "K n"]
    covs: Float[Array, "K n n"]
    reading_means: Float[Array, "K m"]
    reading_covs: Float[Array, "K m m"]
    failed_at: Int[Array, ""]


class SampledForecast(Forecast):
    covs: ClassVar[property] = formed("covs")  # type: ignore[misc]
    reading_covs: ClassVar[property] = formed("reading_covs")  # type: ignore[misc]
    _scatters: dict[str, SampleCovariance] = eqx.field(kw_only=True, repr=False)


def _predictions(setup: Setup, data: Data) -> tuple:
    history = forward(setup, data)
    arrays = (
        history.predicted.mean,
        history.predicted.covariance,
        history.innovations.expected,
        history.innovations.expected_cov,
        history.substeps,
        history.bounds,
        history.mode_probabilities,
    )
    return arrays, history.summary


def forecast(
    model: AnyModel,
    state: State,
    times: Times,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    throw: bool = True,
    **options: Unpack[SeriesKeywords],
) -> Forecast:
    """Predict the state and the readings at `times`, `[K]`, from `state`, such as `result.final`.

    It takes `filter`'s keywords. The state's last input covers the way to the first time, and the
    whole way if there are no `inputs`.
    """
    job = prepare(model, times, None, method, as_options({**options, "state": required(state)}))
    job.check_memory(2 * (job.held(job.n) + job.n), "Forecast at fewer times.")
    arrays, summary = job.run(_predictions)
    means, covariances, reading_means, reading_covs, substeps, bounds, modes = report(
        job, arrays, summary, throw
    )
    plain = not isinstance(covariances, SampleCovariance)
    return assemble(
        Forecast,
        SampledForecast,
        covs=view(job.setup.method.form, "cov", covariances) if plain else covariances,
        reading_covs=reading_covs,
        status=summary.status,
        means=means,
        reading_means=reading_means,
        failed_at=summary.failed_at,
        substeps=substeps,
        mode_probabilities=modes,
        _bounds=bounds,
        _counts=reads_counts(job),
    )


def variances_in(result: Swept, name: str, index: int) -> Float[Array, " K"]:
    """One entry of the diagonals of a result's covariances, without forming those of members."""
    scatters = getattr(result, "_scatters", {})
    if name == "covs" and isinstance(result, FilterResult):
        return result.variances[:, index]
    if name in scatters:
        return view(DEFAULT_METHOD.form, "variances", scatters[name])[:, index]
    return getattr(result, name)[:, index, index]
