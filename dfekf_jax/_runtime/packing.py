"""A loop's small arrays as two larger ones. On a GPU, each costs a kernel to set up or to copy."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .devices import on_cpu

T = TypeVar("T")


def packing(like: T) -> tuple[Callable[[T], PyTree], Callable[[PyTree], T]]:
    """From such arrays, with the runs last, to one of floats and one of the rest; and back."""
    if on_cpu():
        return lambda tree: tree, lambda tree: tree
    examples, structure = jax.tree.flatten(like)
    is_float = [jnp.issubdtype(a.dtype, jnp.floating) for a in examples]

    def by_kind(items: list) -> list[list]:
        return [
            [x for x, own in zip(items, is_float, strict=True) if own == kind] for kind in (0, 1)
        ]

    def pack(tree: T) -> list[Array]:
        return list(map(jnp.vstack, by_kind(jax.tree.leaves(tree))))

    def unpack(matrices: list[Array]) -> T:
        heights = by_kind([a.size // a.shape[-1] for a in examples])
        pieces = [jnp.split(m, np.cumsum(h[:-1])) for m, h in zip(matrices, heights, strict=True)]
        pairs = zip(examples, is_float, strict=True)
        return jax.tree.unflatten(
            structure, (pieces[k].pop(0).reshape(a.shape).astype(a.dtype) for a, k in pairs)
        )

    return pack, unpack
