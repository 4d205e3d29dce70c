"""Sorting, written in JAX as a network of comparisons, so that all lanes take the same steps."""

import jax.numpy as jnp
from jax import Array, lax

from ..graph import Tensor, UnsupportedError, is_static
from .table import Context, Tensors, rule


def _as_integers(x: Array) -> Array:
    """Integers in the order of these values. For floats that is IEEE 754's totalOrder."""
    if x.dtype.kind != "f":
        return x.astype(jnp.int8) if x.dtype == bool else x
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _stable_order(keys: list[Array], axis: int) -> Array:
    """The positions that sort by integer keys, by Batcher's bitonic network (1968).

    In this form every comparison puts the lesser first, so any length will do: an element whose
    partner would lie past the end stays where it is.
    """
    size = keys[0].shape[axis]
    if not is_static(size):
        raise UnsupportedError("a symbolic length")
    rounds = max(size - 1, 0).bit_length()
    flips = [(2 << k) - 1 if j == k else 1 << j for k in range(rounds) for j in range(k, -1, -1)]
    own = lax.broadcasted_iota(jnp.int32, keys[0].shape, axis)

    def exchange(columns: list[Array], flip: Array) -> tuple[list[Array], None]:
        positions = jnp.arange(size, dtype=jnp.int32)
        partners = jnp.where(positions ^ flip < size, positions ^ flip, positions)
        others = [jnp.take(column, partners, axis, mode="clip") for column in columns]
        is_less = others[-1] < columns[-1]
        for other, column in zip(others[-2::-1], columns[-2::-1], strict=True):
            is_less = (other < column) | ((other == column) & is_less)
        takes = is_less == (own < own ^ flip)
        return [jnp.where(takes, *pair) for pair in zip(others, columns, strict=True)], None

    return lax.scan(exchange, [*keys, own], jnp.array(flips, jnp.int32))[0][-1] if flips else own


@rule("sort")
def _sort(c: Context, *operands: Tensor, dimension: int, num_keys: int, **_: object) -> Tensors:
    def sort(*arrays: Array) -> list[Array]:
        keys = list(arrays[:num_keys])
        for k, x in enumerate(keys):
            if x.dtype.kind == "f":  # zeros are equal, and NaNs come last
                keys[k] = jnp.where(x != x, jnp.nan, jnp.where(x == 0, 0, x))
        order = _stable_order([_as_integers(key) for key in keys], dimension)
        return [jnp.take_along_axis(x, order, dimension, mode="clip") for x in arrays]

    return list(operands) if 0 in c.shape else c.inline(sort, *operands)


@rule("top_k")
def _top_k(c: Context, x: Tensor, *, k: int, axis: int, **_: object) -> Tensors:
    def top_k(x: Array) -> tuple[Array, Array]:
        order = lax.slice_in_dim(_stable_order([~_as_integers(x)], axis), 0, k, axis=axis)
        return jnp.take_along_axis(x, order, axis, mode="clip"), order

    return c.inline(top_k, x)
