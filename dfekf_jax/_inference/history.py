"""What a forward pass leaves: the estimates at every time, and their summary."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._data.timeline import Row
from .._estimators.protocol import Gaussian
from .._estimators.records import Innovation, Update
from .._model.bounds import Bounds
from .._runtime.masking import where
from .job import Setup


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
