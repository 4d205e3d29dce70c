"""The forward pass over a series, and the report of how it went."""

import warnings
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .._data.timeline import count_readings
from .._estimators.filter import Filter, Innovation
from .._estimators.protocol import Gaussian
from .._linalg.arrays import epsilon
from .._model.bounds import Bounds
from .._runtime.tracing import is_traced
from .gating import warn_of_lockout
from .job import Data, Job, Setup, unpack
from .status import raise_on_failure
from .sweep import sweep

T = TypeVar("T")


class Verdict(NamedTuple):
    """A whole run in a few numbers."""

    log_likelihood: Array
    status: Array
    failed_at: Array
    imprecise: Array  # the share of its readings at which rounding shows
    trailing: Array | None  # with a gate, the readings that it has skipped since one was used


class Track(NamedTuple):
    """Everything about a run, with times on the first axis and runs on the last."""

    predicted: Gaussian
    filtered: Gaussian
    unprojected: Gaussian
    innovations: Innovation
    final: Gaussian
    last_input: Array | None
    substeps: Array
    verdict: Verdict
    bounds: Bounds | None


def forward(setup: Setup, data: Data) -> Track:
    """Predict and update at every time. Compiled code drops whatever its caller does not use."""
    system, prior, rows = unpack(setup, data)
    shape = count_readings(rows), system.m, 1
    ys = jnp.full(shape, jnp.nan, setup.dtype) if data.ys is None else jnp.asarray(data.ys)
    estimator = Filter(system, setup.method, setup.gate)
    final, records, substeps = sweep(estimator, prior, rows, ys, setup.mesh)
    predicted, filtered, unprojected, innovations = records
    first_failed = jnp.argmax(filtered.status != 0, axis=0).astype(jnp.int32)
    used = jnp.sum(~jnp.isnan(innovations.distance), axis=0)
    trailing = None
    if setup.gate is not None:
        gated = innovations.gated.reshape(len(ys), -1, innovations.gated.shape[-1]).any(axis=1)
        later = jnp.cumsum(~jnp.isnan(innovations.distance)[::-1], axis=0)[::-1]
        trailing = jnp.sum(gated & (later == 0), axis=0)
    verdict = Verdict(
        log_likelihood=innovations.log_likelihood.sum(axis=0),
        status=final.status,
        failed_at=jnp.where(final.status != 0, first_failed, -1),
        imprecise=innovations.imprecise.sum(axis=0) / jnp.maximum(used, 1),
        trailing=trailing,
    )
    last_input = None if rows.end.u is None else rows.end.u[-1]
    bounds = setup.model.bounds and setup.model.bounds.like(final.mean)
    return Track(
        predicted, filtered, unprojected, innovations, final, last_input, substeps, verdict, bounds
    )


def verdict_of(setup: Setup, data: Data) -> Verdict:
    return forward(setup, data).verdict


def report(job: Job, value: T, verdict: Verdict, throw: bool) -> T:
    """Warn, and raise for a failure, as far as is asked and can be known."""
    warn_of_rounding(job.setup, verdict.imprecise)
    if verdict.trailing is not None:
        warn_of_lockout(verdict.trailing)
    return (
        raise_on_failure(value, verdict.status, verdict.failed_at, job.setup.method)
        if throw
        else value
    )


def warn_of_rounding(setup: Setup, imprecise: ArrayLike = 0.0) -> None:
    """Warn if the transform magnifies rounding too much in general, or for these readings."""
    n, transform = len(setup.model.initial_mean), setup.method.transform
    scale = 0.0 if is_traced(transform) else transform.magnification(n, setup.dtype)
    too_large = epsilon(setup.dtype) * scale * n**0.5 > 3e-5
    if too_large or (not is_traced(imprecise) and np.asarray(imprecise).mean() > 0.1):
        warnings.warn(
            f"Rounding in {setup.dtype} spoils the differences between points at this alpha. "
            "Move the points apart (a lower alpha in DerivativeFree: 30 suits float32), measure "
            "the state from a nearer origin, use Jacobian(), or work in float64 with "
            'jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
            stacklevel=4,
        )
