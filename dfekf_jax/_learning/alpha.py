"""Choosing alpha from data."""

import dataclasses
import functools
from typing import Unpack

import jax
import numpy as np
from jaxtyping import Array

from .._compile.settings import library_settings
from .._compile.tracing import replaced
from .._data.arrays import Number, Numbers, as_floats
from .._data.clock import Times
from .._data.series import pad_readings
from .._estimators.method import DEFAULT_METHOD, Method, require_gaussian
from .._inference.history import Summary
from .._inference.job import Data, Job, Setup
from .._inference.options import Keywords
from .._inference.status import raise_on_failure
from .._inference.sweep import forward
from .._linalg.arrays import epsilon
from .._method.transforms import DerivativeFree, default_alpha
from .._model.model import Model
from .._runtime.callbacks import came_from_callback, reraising
from .problem import job_for, refuse_gate

_SMALLEST = 0.01


def _means(setup: Setup, data: Data) -> tuple[Array, Summary]:
    history = forward(setup, data)
    return history.filtered.mean, history.summary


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
    scanned from 0.01 up to its default, and then ever more finely around the best value. If none
    beats the default, a `method` without an alpha is returned as it is.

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
    require_gaussian("tune_alpha", method)
    job = job_for(model, times, ys, method, options)
    if not isinstance(method.transform, DerivativeFree):
        raise ValueError(f"`method` needs the DerivativeFree transform, not {method.transform!r}.")
    states = None if truth is None else _read_truth(truth, job)

    def with_alpha(alpha: Number) -> Method:
        return dataclasses.replace(method, transform=DerivativeFree(alpha))

    largest = default_alpha(job.setup.dtype)
    smallest, default = np.log([_SMALLEST, largest])

    def run(z: float) -> tuple[np.ndarray, Summary]:
        setup = job.setup._replace(
            method=replaced(job.setup.method, transform=DerivativeFree(np.exp(z)))
        )
        return reraising(jax.device_get, job._replace(setup=setup).run(_means))

    @functools.cache
    def loss(z: float) -> float:
        """In the units of a log-likelihood."""
        try:
            means, summary = run(z)
        except Exception as error:
            if z == default or not came_from_callback(error):
                raise
            return np.inf  # a black box may refuse the far points of a small alpha
        if summary.status.any():
            return np.inf
        if states is None:
            return -float(summary.log_likelihood.sum())
        return np.sum(~np.isnan(states)) / 2 * np.log(np.nansum((means - states) ** 2) + 1e-300)

    untuned, best, reach = loss(default), default, default - smallest
    for count, narrowing in (41, 20), (9, 4), (9, 4), (9, 4):
        grid = np.unique(np.clip(best + np.linspace(-reach, reach, count), smallest, default))
        best, reach = min(grid, key=loss), reach / narrowing
    if loss(best) == np.inf:
        summary = run(default)[1]
        raise_on_failure(None, summary.status, summary.failed_at, job.setup.method)
    worthwhile = untuned - loss(best) > max(1e-6, 100 * epsilon(job.setup.dtype) * abs(loss(best)))
    if not worthwhile and method.transform.alpha is None:
        return method
    return with_alpha(np.exp(best) if worthwhile else largest)


def _read_truth(given: Numbers, job: Job) -> np.ndarray:
    runs = () if job.runs is None else (job.runs,)
    shape = *runs, job.schedule.times.shape[1], len(job.setup.model.initial_mean)
    truth = np.asarray(as_floats("truth", pad_readings("truth", given), job.setup.dtype))
    if shape not in (truth.shape, (*truth.shape, 1)):
        raise ValueError(f"`truth` must have shape {shape}, but its shape is {truth.shape}.")
    if np.isinf(truth).any() or np.isnan(truth).all():
        raise ValueError("`truth` must hold finite states, with NaN only where one is unknown.")
    return truth.reshape(shape)
