"""The forward pass over a series, and the report of how it went."""

import warnings
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .._data.timeline import Row, count_readings, pick
from .._estimators.ensemble import EnsembleFilter
from .._estimators.iterated import filter_for
from .._estimators.members import Members
from .._estimators.particles import ParticleFilter
from .._estimators.protocol import Estimator, Gaussian
from .._estimators.records import Innovation, Update
from .._linalg.arrays import epsilon
from .._method.samplers import Particles
from .._model.bounds import Bounds
from .._model.system import System
from .._runtime.tracing import HostOrTraced, is_traced
from .gating import warn_of_lockout
from .job import Data, Job, Setup, unpack
from .sampling import Strain, strain_of, warn_of_strain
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
    astray_at: Array  # the first reading at which the approximation has plainly failed, or −1
    strain: Strain | None = None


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
    ess: Array | None = None


def estimator_for(setup: Setup, system: System, run: HostOrTraced | None) -> Estimator:
    if setup.sampler is None:
        return filter_for(system, setup.method, setup.gate)
    kind: type[Members] = ParticleFilter if isinstance(setup.sampler, Particles) else EnsembleFilter
    return kind(system, setup.method.scheme, setup.sampler, run, setup.devices)


def readings_of(data: Data, rows: Row, system: System) -> Array:
    shape = count_readings(rows), system.m, 1
    return jnp.full(shape, jnp.nan, system.dtype) if data.ys is None else jnp.asarray(data.ys)


def forward(setup: Setup, data: Data) -> Track:
    """Predict and update at every time. Compiled code drops whatever its caller does not use."""
    system, prior, rows = unpack(setup, data)
    estimator = estimator_for(setup, system, data.indices)
    final, records, substeps = sweep(
        estimator, prior, rows, readings_of(data, rows, system), setup.mesh
    )
    return as_track(setup, rows, estimator.kept(final, pick(rows.end, -1)), records, substeps)


def as_track(setup: Setup, rows: Row, final: Gaussian, records: Update, substeps: Array) -> Track:
    predicted, filtered, unprojected, innovations, health = records
    first_failed = jnp.argmax(filtered.status != 0, axis=0).astype(jnp.int32)
    used = jnp.sum(~jnp.isnan(innovations.value).all(axis=1), axis=0)
    trailing = None
    if setup.gate is not None:
        gated = innovations.gated.any(axis=tuple(range(1, innovations.gated.ndim - 1)))
        later = jnp.cumsum(~jnp.isnan(innovations.distance)[::-1], axis=0)[::-1]
        trailing = jnp.sum(gated & (later == 0), axis=0)
    verdict = Verdict(
        log_likelihood=innovations.log_likelihood.sum(axis=0),
        status=final.status,
        failed_at=jnp.where(final.status != 0, first_failed, -1),
        imprecise=innovations.imprecise.sum(axis=0) / jnp.maximum(used, 1),
        trailing=trailing,
        astray_at=jnp.where(innovations.astray.any(axis=0), innovations.astray.argmax(axis=0), -1),
        strain=None if setup.sampler is None else strain_of(records),
    )
    last_input = None if rows.end.u is None else rows.end.u[-1]
    bounds = setup.model.bounds and setup.model.bounds.like(final.mean)
    return Track(
        predicted,
        filtered,
        unprojected,
        innovations,
        final,
        last_input,
        substeps,
        verdict,
        bounds,
        health and health.ess,
    )


def verdict_of(setup: Setup, data: Data) -> Verdict:
    return forward(setup, data).verdict


def report(job: Job, value: T, verdict: Verdict, throw: bool) -> T:
    """Warn, and raise for a failure, as far as is asked and can be known."""
    warn_of_rounding(job.setup, verdict.imprecise)
    warn_if_astray(job.setup, verdict.astray_at)
    warn_of_strain(job.setup.sampler, verdict.strain)
    if verdict.trailing is not None:
        warn_of_lockout(verdict.trailing)
    return (
        raise_on_failure(value, verdict.status, verdict.failed_at, job.setup.method)
        if throw
        else value
    )


def warn_if_astray(setup: Setup, astray_at: ArrayLike) -> None:
    if is_traced(astray_at) or (places := np.asarray(astray_at)).max() < 0:
        return
    runs = f"In {(places >= 0).sum()} of {places.size} runs: " if places.ndim else ""
    first = places[places >= 0][0]
    message = (
        f"The linearisation of `observation` failed at reading {first}: the update went far past "
        "where it holds, so the estimate is wrong. Use Method(iterations=10) or Particles, or "
        "narrow the prior. Put a link in `observation_dist`, as in Poisson(jnp.exp(z))."
        if setup.sampler is None
        else f"After reading {first}, the particles lie whole turns of an angle apart, so their "
        "mean and variance say little. Narrow the prior to less than a turn, use an Ensemble, or "
        "take circular moments of `members`."
    )
    warnings.warn(runs + message, RuntimeWarning, stacklevel=4)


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
