"""Choosing the mesh from data."""

import functools
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.settings import library_settings
from .._compile.tracing import replaced
from .._data.arrays import Numbers, as_count, as_positive
from .._data.clock import Times
from .._estimators.method import DEFAULT_METHOD, Method, require_gaussian
from .._inference.history import Summary
from .._inference.job import Data, Setup
from .._inference.mesh import MAX_SUBSTEPS
from .._inference.options import Keywords
from .._inference.status import raise_on_failure
from .._inference.sweep import forward
from .._linalg.arrays import negligible
from .._model.model import Model
from .problem import job_for

# The fewest steps of the mesh with which a choice is checked: a prime.
_UNRELATED = 37


def _estimates(setup: Setup, data: Data) -> tuple[Array, Array, Array, Summary]:
    """Means, their standard deviations, and the size below which a change is only rounding."""
    history = forward(setup, data)

    def deviations(covariances: Array) -> Array:
        covs = jnp.vectorize(setup.method.form.cov, signature="(n,n,r)->(n,n,r)")(covariances)
        return jnp.sqrt(jnp.einsum("kiir->kir", covs))

    means = history.filtered.mean
    floor = negligible(setup.dtype) * (jnp.abs(means) + deviations(history.predicted.covariance))
    return means, deviations(history.filtered.covariance), floor, history.summary


@library_settings()
def choose_mesh(
    model: Model,
    times: Times,
    ys: Numbers,
    method: Method = DEFAULT_METHOD,
    *,
    tol: float = 0.01,
    limit: int = 4096,
    **options: Unpack[Keywords],
) -> Method:
    """Return `method` with the cheapest mesh that halving barely changes.

    The steps are doubled until the test passes, and the count is then lowered by bisection. The
    result is a fixed mesh, with `max_step` if `method` has one, and `substeps` otherwise.

    Args:
        model: The equations and the prior.
        times: As in `filter`, or as in `filter_batch` for several series.
        ys: As in `filter`, or as in `filter_batch` for several series.
        method: The transform, kind of scheme and form.
        tol: When every step is halved, no mean or standard deviation, at any time, may move by this
            many posterior standard deviations.
        limit: The most steps to try in one interval, before giving up with an error.
        **options: `filter`'s keywords.
    """
    require_gaussian("choose_mesh", method)
    tol, limit = float(as_positive("tol", tol)), as_count("limit", limit)
    lengths = job_for(model, times, ys, method, options).data.timeline.lengths
    scheme = method.scheme
    limit = min(limit, MAX_SUBSTEPS // (2 * lengths.shape[1])) if scheme.max_step is None else limit

    def with_mesh(count: int) -> Method:
        """The method whose longest interval takes `count` steps."""
        mesh: dict = {"substeps": count}
        if scheme.max_step is not None:
            bound = scheme.max_substeps and max(scheme.max_substeps, count)
            mesh = {"max_step": (lengths.max() or 1.0) / count, "max_substeps": bound}
        return replaced(method, scheme=scheme.with_mesh(**mesh))

    @functools.cache
    def movement(count: int) -> tuple[float, Summary]:
        job = job_for(model, times, ys, with_mesh(count), options)
        line, (coarse_means, coarse_sds, _, _) = job.data.timeline, job.run(_estimates)

        def against(substeps: np.ndarray) -> tuple[float, Summary]:
            finer = job.data._replace(timeline=line._replace(substeps=substeps.astype(np.int32)))
            means, sds, floor, summary = job._replace(data=finer).run(_estimates)
            change = jnp.maximum(jnp.abs(means - coarse_means), jnp.abs(sds - coarse_sds))
            moved = jnp.where(change <= floor, 0, change / sds)
            return float(jnp.where(jnp.isnan(moved), jnp.inf, moved).max()), summary

        # A scheme may take the same stages for one step as for two.
        substeps = np.asarray(line.substeps)
        same = scheme.total_substeps(2 * substeps) == scheme.total_substeps(substeps)
        moved, summary = against(np.where(same, 4, 2) * substeps)
        if moved < tol:
            # A mesh and its half may both miss what happens between their nodes. Against one that
            # shares none, an adequate mesh moves at most twice as far as on halving.
            unrelated = np.maximum(2 * substeps + 1, _UNRELATED) * (substeps > 0)
            moved = max(moved, against(unrelated)[0] / 4)
        return moved, summary

    low, high = 0, 1
    while not movement(high)[0] < tol:
        if high >= limit:
            moved, summary = movement(high)
            raise_on_failure(None, summary.status, summary.failed_at, method)
            raise ValueError(
                f"At {high} steps in an interval, halving still moves the estimates by {moved:.2g} "
                f"standard deviations, and `tol` is {tol:g}. Raise `tol` or `limit`, or use "
                "RungeKutta in float64."
            )
        low, high = high, min(2 * high, limit)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if movement(middle)[0] < tol else (middle, high)
    return with_mesh(high)
