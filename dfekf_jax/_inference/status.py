"""How a failure reaches the user."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.settings import library_settings
from .._compile.tracing import is_traced
from .._data.status import Status
from .._estimators.base import BaseMethod
from .._method.forms import Cholesky

T = TypeVar("T")


class FilterError(RuntimeError):
    """A run broke down, and `throw` was true."""


def advice_for(cause: Status, method: BaseMethod) -> str:
    """The status's message, and the remedies that this method leaves open."""
    if cause == Status.SINGULAR_INNOVATION and method.form != Cholesky():
        return f"{cause.message} Or use form=Cholesky(), which withstands the most rounding."
    if cause == Status.NOT_FINITE and method.scheme.tol is None:
        return f"{cause.message} Or take more substeps."
    return cause.message


def raise_on_failure(value: T, status: Array, failed_at: Array, method: BaseMethod) -> T:
    """Raise now, or return `value` tied to a check that raises when the program runs."""
    if is_traced(status):
        return _checked_when_run(value, status, method)
    failures = np.asarray(status).ravel().nonzero()[0]
    if failures.size:
        run = failures[0]
        cause = Status(int(np.ravel(status)[run]))
        where = f" of run {run}" if status.ndim else ""
        raise FilterError(
            f"The filter failed at reading {np.ravel(failed_at)[run]}{where} ({cause.name}). "
            f"{advice_for(cause, method)} With throw=False the failure comes back in the result."
        )
    return value


@library_settings()
def _checked_when_run(value: T, status: Array, method: BaseMethod) -> T:
    code, messages = status.max(), [advice_for(cause, method) for cause in Status]
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return eqx.branched_error_if(value, code != 0, code, messages)
    # Equinox cannot pass on values that vary between shards, so they wait for one that does not.
    passed = eqx.branched_error_if(jnp.array(True), code != 0, code, messages)
    return jax.tree.map(lambda leaf: jnp.where(passed, leaf, jnp.zeros_like(leaf)), value)
