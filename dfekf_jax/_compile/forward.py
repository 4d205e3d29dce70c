"""Derivatives that are known to be taken in forward mode only.

To leave reverse mode open, a loop of unknown length and a kernel each compute their tangents apart
from their results. Under `forward_only` they compute both in one pass, which is half the code.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

T = TypeVar("T")

# JAX makes it part of every `jit`'s key.
forward_only = jax.make_user_context(False)


def without_reverse_mode(fn: Callable[..., T], /, *arguments: PyTree, **keywords: PyTree) -> T:
    """`fn` under `forward_only`, for a call outside `grad` and `jit`. It is quicker to trace."""
    with forward_only(True):
        return fn(*arguments, **keywords)


def value_and_jacobian(fn: Callable[[Array], tuple[T, PyTree]], x: Array) -> tuple[T, T, PyTree]:
    """For `fn(x) = (value, rest)`: the value, its derivatives on a new last axis, and the rest."""

    def along(direction: Array) -> tuple[T, T, PyTree]:
        return jax.jvp(fn, (x,), (direction,), has_aux=True)

    with forward_only(True):
        value, slopes, rest = jax.vmap(along, out_axes=(0, -1, 0))(jnp.eye(len(x), dtype=x.dtype))
    value, rest = jax.tree.map(lambda copies: copies[0], (value, rest))
    return value, slopes, rest
