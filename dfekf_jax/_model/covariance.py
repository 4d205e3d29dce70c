"""The ways to state a covariance, their checks and their roots."""

from typing import TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._data.arrays import Numbers, as_finite, as_floats, first_index, working_dtype
from .._linalg.arrays import Compact, Flags, all_finite, epsilon, identity, safe_sqrt
from .._linalg.semidefinite import semidefinite_root
from .._linalg.triangular import triangularise
from .._runtime.devices import place_like
from .._runtime.masking import where

T = TypeVar("T")


class Factor(eqx.Module):
    """The covariance `S Sᵀ`, given by its factor, so that no precision is lost in squaring.

    Attributes:
        factor: `S`, of shape `[size, any]`. A scalar or a vector holds standard deviations.
    """

    factor: Numbers


Covariance = Array | Factor


def entries(cov: T | Factor) -> T:
    return cast(T, cov.factor) if isinstance(cov, Factor) else cov


def as_covariance(name: str, value: Numbers | Factor, dtype: DTypeLike) -> Covariance:
    """Check what can be checked at once, and return a JAX array or a `Factor` of one."""
    array = as_finite(name, entries(value), dtype)
    factored = isinstance(value, Factor)
    if array.ndim > 2 or not array.size or (not factored and len(set(array.shape)) > 1):
        raise ValueError(
            f"`{name}` must be a scalar, a vector of variances, a square matrix or a Factor, "
            f"but its shape is {array.shape}."
        )
    if isinstance(array, np.ndarray):
        exact = np.asarray(as_floats(name, entries(value), np.float64))
        lost = (exact != 0) & (np.abs(exact) < np.finfo(array.dtype).tiny)
        if (lost if array.ndim < 2 else np.diag(lost)).any():
            raise ValueError(f"`{name}` is too small for {array.dtype}. Change its units.")
        if not factored:
            eps = max(epsilon(dtype), epsilon(working_dtype(value)))
            _check_semidefinite(name, exact, eps)
            array = array / 2 + array.T / 2
    placed = place_like(array, entries(value))
    return Factor(placed) if factored else placed


def _check_semidefinite(name: str, cov: np.ndarray, eps: float) -> None:
    variances = np.diag(cov) if cov.ndim == 2 else cov
    if (variances < 0).any():
        raise ValueError(
            f"`{name}` must be positive semidefinite, but variance{first_index(variances < 0)} "
            f"is negative: {variances.min():g}."
        )
    if cov.ndim < 2:
        return
    scales = np.outer(np.sqrt(variances), np.sqrt(variances))
    lopsided = np.abs(cov - cov.T) > eps**0.5 * scales
    if lopsided.any():
        raise ValueError(
            f"`{name}` must be symmetric, but it is not at entry {first_index(lopsided)}."
        )
    correlations = (cov + cov.T) / 2 / np.where(scales > 0, scales, 1)
    if cov[scales == 0].any() or np.linalg.eigvalsh(correlations)[0] < -64 * len(cov) * eps:
        raise ValueError(
            f"`{name}` must be positive semidefinite, but it has a negative eigenvalue. "
            "If it comes from a product S Sᵀ, pass Factor(S)."
        )


def check_size(name: str, cov: Covariance, size: int, reason: str) -> None:
    shape = jnp.shape(entries(cov))
    sides = shape[:1] if isinstance(cov, Factor) else shape
    if len(shape) > 2 or any(side != size for side in sides):
        raise ValueError(
            f"`{name}` must be a scalar or have shape ({size},) or ({size}, {size}), because "
            f"{reason}, but its shape is {shape}."
        )


def is_diagonal(cov: Covariance) -> bool:
    """Whether a covariance, with the runs on its last axis, was stated as a scalar or a vector."""
    return entries(cov).ndim < 3


def root(cov: Covariance, size: int, compact: bool = False) -> tuple[Compact, Flags]:
    """A lower triangular root and whether it is valid. `cov` has the runs on its last axis."""
    array = entries(cov)
    finite = all_finite(array)
    if is_diagonal(cov):
        deviations = jnp.abs(array) if isinstance(cov, Factor) else safe_sqrt(array)
        unit = jnp.ones((size, 1), array.dtype) if compact else identity(size, array.dtype)
        return unit * deviations, finite & all_finite(deviations)
    if isinstance(cov, Factor):
        return triangularise(array, 0), finite
    lower, valid = semidefinite_root(array)
    return lower, finite & valid


def unused_entries(cov: Covariance, unread: Array) -> Array:
    """The entries of one covariance that concern only the components that are `unread`."""
    shape = entries(cov).shape
    if len(shape) < 2:
        return unread if shape else unread.all()
    rows = jnp.broadcast_to(unread[:, None], shape)
    return rows if isinstance(cov, Factor) else rows | unread


def without_undefined(cov: Covariance, unread: Array) -> tuple[Covariance, Array]:
    """One covariance with zeros for the `unread` components that have no variance, and those."""
    array, factored = entries(cov), isinstance(cov, Factor)
    if factored:
        defined = jnp.isfinite(array).all(axis=tuple(range(1, array.ndim)))
    else:
        variances = jnp.diag(array) if array.ndim == 2 else array
        defined = jnp.isfinite(variances) & (variances >= 0)
    undefined = unread & ~defined
    cleared = where(unused_entries(cov, undefined), 0, array)
    return Factor(cleared) if factored else cleared, undefined
