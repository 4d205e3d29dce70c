"""The forward pass over a series, and the report of how it went."""

import warnings
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from .._compile.tracing import is_traced
from .._data.timeline import Row, count_readings, pick
from .._estimators.base import BaseMethod
from .._estimators.protocol import Gaussian
from .._estimators.records import Innovation, Update
from .._estimators.replayed import Replayed
from .._model.bounds import Bounds
from .._model.system import System
from .._runtime.masking import where
from .gating import warn_of_lockout
from .job import Data, Job, Setup, unpack
from .status import raise_on_failure
from .sweep import sweep

T = TypeVar("T")


class Summary(NamedTuple):
    """A whole run in a few numbers."""

    log_likelihood: Array
    status: Array
    failed_at: Array
    imprecise: Array  # the share of its readings at which rounding shows
    trailing: Array | None  # with a gate, the readings that it has skipped since one was used
    astray_at: Array  # the first reading at which the approximation has plainly failed, or −1
    diagnostics: PyTree = None  # the method's own


class History(NamedTuple):
    """Everything about a run, with times on the first axis and runs on the last."""

    predicted: Gaussian
    filtered: Gaussian
    unprojected: Gaussian
    innovations: Innovation
    final: Gaussian
    last_input: Array | None
    substeps: Array
    summary: Summary
    bounds: Bounds | None
    ess: Array | None
    mode_probabilities: Array | None
    belief: PyTree  # see `Update`


def readings_of(data: Data, rows: Row, system: System) -> Array:
    shape = count_readings(rows), system.m, 1
    return jnp.full(shape, jnp.nan, system.dtype) if data.ys is None else jnp.asarray(data.ys)


def forward(setup: Setup, data: Data) -> History:
    """Predict and update at every time. Compiled code drops whatever its caller does not use."""
    system, prior, rows = unpack(setup, data)
    estimator: PyTree = setup.estimator(system, data.indices)
    readings: PyTree = readings_of(data, rows, system)
    if data.known is not None:
        estimator, readings = Replayed(estimator), (data.known, data.unread)
    final, records, substeps = sweep(estimator, prior, rows, readings, setup.mesh)
    return as_history(setup, rows, estimator.kept(final, pick(rows.end, -1)), records, substeps)


def as_history(
    setup: Setup, rows: Row, final: Gaussian, records: Update, substeps: Array
) -> History:
    predicted, filtered, unprojected, innovations, health, logs, belief = records
    first_failed = jnp.argmax(filtered.status != 0, axis=0).astype(jnp.int32)
    used = jnp.sum(~jnp.isnan(innovations.value).all(axis=1), axis=0)
    trailing = None
    if setup.gate is not None:
        gated = innovations.gated.any(axis=tuple(range(1, innovations.gated.ndim - 1)))
        later = jnp.cumsum(~jnp.isnan(innovations.distance)[::-1], axis=0)[::-1]
        trailing = jnp.sum(gated & (later == 0), axis=0)
    summary = Summary(
        log_likelihood=innovations.log_likelihood.sum(axis=0),
        status=final.status,
        failed_at=where(final.status != 0, first_failed, -1),
        imprecise=innovations.imprecise.sum(axis=0) / jnp.maximum(used, 1),
        trailing=trailing,
        astray_at=where(innovations.astray.any(axis=0), innovations.astray.argmax(axis=0), -1),
        diagnostics=setup.method.diagnostics(records),
    )
    last_input = None if rows.end.u is None else rows.end.u[-1]
    bounds = setup.model.bounds and setup.model.bounds.like(final.mean)
    return History(
        predicted,
        filtered,
        unprojected,
        innovations,
        final,
        last_input,
        substeps,
        summary,
        bounds,
        health and health.ess,
        None if logs is None else jnp.exp(logs),
        belief,
    )


def summary_of(setup: Setup, data: Data) -> Summary:
    return forward(setup, data).summary


def report(job: Job, value: T, summary: Summary, throw: bool) -> T:
    """Warn, and raise for a failure, as far as is asked and can be known."""
    warn_of_rounding(job.setup, summary.imprecise)
    warn_if_astray(job.setup, summary.astray_at)
    warn_of_doubts(job.setup.method, summary.diagnostics)
    if summary.trailing is not None:
        warn_of_lockout(summary.trailing)
    return (
        raise_on_failure(value, summary.status, summary.failed_at, job.setup.method)
        if throw
        else value
    )


def warn_if_astray(setup: Setup, astray_at: ArrayLike) -> None:
    if is_traced(astray_at) or not np.count_nonzero((places := np.asarray(astray_at)) >= 0):
        return
    runs = f"In {(places >= 0).sum()} of {places.size} runs: " if places.ndim else ""
    message = setup.method.astray.format(places[places >= 0][0])
    warnings.warn(runs + message, RuntimeWarning, stacklevel=4)


def warn_of_doubts(method: BaseMethod, diagnostics: PyTree, depth: int = 4) -> bool:
    """Returns whether it has warned."""
    doubts = [] if diagnostics is None or is_traced(diagnostics) else method.doubts(diagnostics)
    for message in doubts:
        warnings.warn(message, RuntimeWarning, stacklevel=depth)
    return bool(doubts)


def warn_of_rounding(setup: Setup, imprecise: ArrayLike = 0.0) -> None:
    """Warn if the transform magnifies rounding too much in general, or for these readings."""
    n, transform = setup.model.initial_mean.shape[0], setup.method.transform
    scale = 0.0 if is_traced(*vars(transform).values()) else transform.magnification(n, setup.dtype)
    shares = np.asarray(0.0 if is_traced(imprecise) else imprecise)
    is_often = np.count_nonzero(shares) and shares.mean() > 0.1
    if np.finfo(setup.dtype).eps.item() * scale * n**0.5 > 3e-5 or is_often:
        warnings.warn(
            f"Rounding in {setup.dtype} spoils the differences between points at this alpha. "
            "Move the points apart (a lower alpha in DerivativeFree: 30 suits float32), measure "
            "the state from a nearer origin, use Jacobian(), or work in float64 with "
            'jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
            stacklevel=4,
        )
