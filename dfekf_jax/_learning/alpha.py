"""Choosing alpha from data."""

import dataclasses
import functools
import itertools
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.arrays import Number, Numbers, as_floats
from .._data.clock import Times
from .._data.series import pad_readings
from .._inference.job import Data, Job, Setup
from .._inference.options import Keywords
from .._inference.passes import Verdict, forward
from .._inference.status import raise_on_failure
from .._method.method import DEFAULT_METHOD, Method
from .._method.transforms import DerivativeFree, default_alpha
from .._model.model import Model
from .._runtime.settings import library_settings
from .descent import lbfgs
from .objective import Objective, job_for, refuse_gate

_SMALLEST = 0.01


def _means(setup: Setup, data: Data) -> tuple[Array, Verdict]:
    track = forward(setup, data)
    return track.filtered.mean, track.verdict


@library_settings()
def tune_alpha(
    model: Model,
    times: Times,
    ys: Numbers,
    method: Method = DEFAULT_METHOD,
    *,
    truth: Numbers | None = None,
    **options: Unpack[Keywords],
) -> Method:
    """Return `method` with the alpha that suits the data best.

    The objective is flat for large alpha, and rough for a model that is not smooth. So alpha is
    scanned from 0.01 up to its default, and the best value is then refined by gradient.

    Args:
        model: The equations and the prior.
        times: As in `filter`, or as in `filter_batch` for several series.
        ys: As in `filter`, or as in `filter_batch` for several series.
        method: A method whose transform is `DerivativeFree`.
        truth: The true states, shaped like the filter's `means`, with NaN where unknown. If they
            are given, the squared error is minimised; otherwise the likelihood is maximised.
        **options: `filter`'s keywords, except `gate`.
    """
    refuse_gate(options)
    job = job_for(model, times, ys, method, options)
    if not isinstance(method.transform, DerivativeFree):
        raise ValueError(f"`method` needs the DerivativeFree transform, not {method.transform!r}.")
    states = None if truth is None else _read_truth(truth, job)

    def with_alpha(alpha: Number) -> Method:
        return dataclasses.replace(method, transform=DerivativeFree(alpha))

    def loss(z: Array) -> tuple[Array, Verdict]:
        means, verdict = job_for(model, times, ys, with_alpha(jnp.exp(z[0])), options).run(_means)
        if states is None:
            return -verdict.log_likelihood.sum(), verdict
        known = ~np.isnan(states)
        squares = jnp.sum(known * (means - np.where(known, states, 0)) ** 2)
        return known.sum() / 2 * jnp.log(squares), verdict  # in the units of a log-likelihood

    objective = Objective(loss, job.setup.dtype)
    largest = default_alpha(job.setup.dtype)
    bounds = np.log([_SMALLEST, largest])

    # A black box's gradient is dear, so the scan asks only for values.
    value = functools.cache(lambda z: objective.value(np.array([z])))
    best = bounds[1]
    default = value(best)  # first, since a black box may refuse the far points of a small alpha
    for reach, count in (np.ptp(bounds), 41), (np.ptp(bounds) / 20, 9):
        grid = np.unique(np.clip(best + np.linspace(-reach, reach, count), *bounds))
        best = min(grid, key=value)
    start = objective(np.array([best]))
    if not np.isfinite(start.loss):
        verdict = objective(bounds[1:]).verdict
        raise_on_failure(None, verdict.status, verdict.failed_at)
        return with_alpha(np.exp(best))  # the filter runs, but has no gradient to refine by
    refined = itertools.takewhile(lambda p: p.z[0] <= bounds[1], lbfgs(objective, start))
    *_, point = start, *itertools.islice(refined, 10)
    worthwhile = default - point.loss > max(1e-6, 100 * objective.eps * abs(point.loss))
    return with_alpha(np.exp(point.z[0]) if worthwhile else largest)


def _read_truth(given: Numbers, job: Job) -> np.ndarray:
    runs = () if job.runs is None else (job.runs,)
    shape = *runs, job.schedule.times.shape[1], len(job.setup.model.initial_mean)
    truth = np.asarray(as_floats("truth", pad_readings("truth", given), job.setup.dtype))
    if shape not in (truth.shape, (*truth.shape, 1)):
        raise ValueError(f"`truth` must have shape {shape}, but its shape is {truth.shape}.")
    if np.isinf(truth).any() or np.isnan(truth).all():
        raise ValueError("`truth` must hold finite states, with NaN only where one is unknown.")
    return truth.reshape(shape)
