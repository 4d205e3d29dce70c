"""The warnings and errors that tell the user how a run went."""

import warnings
from typing import TypeVar

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._compile.tracing import is_traced
from .._estimators.base import BaseMethod
from .gating import warn_of_lockout
from .history import Summary
from .job import Job, Setup
from .status import raise_on_failure

T = TypeVar("T")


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
