"""The forward pass over a series, and the report of how it went."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg.arrays import epsilon
from .._model.staging import is_traced
from .job import Data, Job, Setup, unpack
from .status import raise_on_failure
from .steps import Belief, Surprise, blank
from .sweep import Leg, sweep


class Verdict(NamedTuple):
    """A whole run in a few numbers."""

    log_likelihood: Array
    status: Array
    failed_at: Array
    blurred: Array  # the share of its readings at which rounding shows


class Track(NamedTuple):
    """Everything about a run, with times on the first axis and runs on the last."""

    predicted: Belief
    filtered: Belief
    surprises: Surprise
    final: Belief
    last_input: Array | None
    verdict: Verdict


def forward(setup: Setup, data: Data) -> Track:
    """Predict and update at every time. Compiled code drops whatever its caller does not use."""
    steps, legs, start = unpack(setup, data)
    noise, ys = steps.system.reading_noise(), data.ys
    if ys is None:
        ys = jnp.full((len(legs.fault), steps.system.m, 1), jnp.nan, setup.dtype)

    def visit(belief: Belief, leg: Leg, y: Array) -> tuple[Belief, tuple]:
        predicted = steps.arrive(belief, leg.fault)
        filtered, surprise = steps.condition(
            predicted, leg.end, y, noise(leg.end, predicted.mean), setup.gate
        )
        failed = filtered.status != 0
        predicted = Belief(
            blank(failed, predicted.mean), blank(failed, predicted.held), filtered.status
        )
        return filtered, (predicted, filtered, surprise)

    final, (predicted, filtered, surprises) = sweep(
        steps.advance, visit, start, legs, ys, steps.scheme, setup.mesh
    )
    first_failed = jnp.argmax(filtered.status != 0, axis=0).astype(jnp.int32)
    used = jnp.sum(~jnp.isnan(surprises.distance), axis=0)
    verdict = Verdict(
        log_likelihood=surprises.log_likelihood.sum(axis=0),
        status=final.status,
        failed_at=jnp.where(final.status != 0, first_failed, -1),
        blurred=surprises.blurred.sum(axis=0) / jnp.maximum(used, 1),
    )
    last_input = None if legs.end.u is None else legs.end.u[-1]
    return Track(predicted, filtered, surprises, final, last_input, verdict)


def report(job: Job, value: Any, verdict: Verdict, throw: bool) -> Any:
    """Warn of lost precision and raise for a failure, as far as is asked and can be known."""
    warn_of_rounding(job.setup, verdict.blurred)
    return raise_on_failure(value, verdict.status, verdict.failed_at) if throw else value


def warn_of_rounding(setup: Setup, blurred: Any = 0.0) -> None:
    """Warn if the transform magnifies rounding too much in general, or for these readings."""
    n, transform = len(setup.model.initial_mean), setup.method.transform
    scale = 0.0 if is_traced(transform) else transform.magnification(n, setup.dtype)
    too_large = epsilon(setup.dtype) * scale * n**0.5 > 3e-5
    if too_large or (not is_traced(blurred) and np.asarray(blurred).mean() > 0.1):
        warnings.warn(
            f"Rounding in {setup.dtype} spoils the differences between points at this alpha. "
            "Move the points apart (a lower alpha in DerivativeFree: 30 suits float32), measure "
            "the state from a nearer origin, use Jacobian(), or work in float64 with "
            'jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
            stacklevel=4,
        )
