"""The prior and the noise of a reading, as roots with an axis of runs."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._data.timeline import TimeAndInput
from .._linalg.arrays import Compact, Flags, Vector
from .covariance import (
    Factor,
    check_size,
    entries,
    root,
)
from .model import Model

Unread = Bool[Array, "m ..."]


class Noise(NamedTuple):
    """The noise of a reading."""

    root: Compact
    valid: Flags
    diagonal: bool
    undefined: Unread  # components that were not read and have no variance; their rows are zero


class ReadingNoise(Protocol):
    def __call__(self, now: TimeAndInput, mean: Vector, unread: Unread | None = None) -> Noise: ...


def prior_of(model: Model, dtype: np.dtype, compact: bool = False) -> tuple[Vector, Compact, Flags]:
    """The prior's mean, a lower triangular root of its covariance, and whether that is valid."""
    n = len(model.initial_mean)
    check_size("initial_cov", model.initial_cov, n, f"`initial_mean` has {n} entries")
    return for_all_runs(model.initial_mean, dtype), *root(
        for_all_runs(model.initial_cov, dtype), n, compact
    )


def in_dtype(value: PyTree, dtype: np.dtype) -> PyTree:
    array = jnp.asarray(entries(value), dtype)
    return Factor(array) if isinstance(value, Factor) else array


def for_all_runs(value: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda array: array[..., None], in_dtype(value, dtype))
