"""JAX's random numbers: Threefry in its partitionable form, which the library always asks for.

The counter of an element is its position in row-major order. See `jax._src.prng`.
"""

import jax
import numpy as np
from jax._src.random import core as samplers

from .. import views
from ..builder import Builder
from ..graph import Shape, Tensor, UnsupportedError
from .table import KEY, Context, Tensors, rule

_WORD = np.dtype(np.uint32)


def _joined(b: Builder, high: Tensor, low: Tensor) -> Tensor:
    return b.map("or", b.map("shift_left", b.convert(high, KEY), 32), b.convert(low, KEY))


def _words(b: Builder, x: Tensor) -> Tensors:
    return [b.convert(b.map("shift_right_logical", x, 32), _WORD), b.convert(x, _WORD)]


def _hashed(b: Builder, keys: Tensor, shape: Shape) -> Tensor:
    """Each key applied to the counters along the axes that follow its own."""
    own = len(keys.shape)
    counters = b.position(shape, views.row_major(shape, range(own, len(shape))))
    return b.map("threefry", views.broadcast(keys, shape, range(own)), b.convert(counters, KEY))


@rule("random_wrap")
def _wrap(c: Context, words: Tensor, **_: object) -> Tensor:
    axis = len(words.shape) - 1
    return _joined(c.b, *(c.b.from_source(views.pick(words, axis, k)) for k in (0, 1)))


@rule("random_unwrap")
def _unwrap(c: Context, keys: Tensor) -> Tensor:
    axis = len(keys.shape)
    return c.b.concatenate([views.with_axis(word, axis) for word in _words(c.b, keys)], axis)


@rule("random_seed")
def _seed(c: Context, seeds: Tensor, **_: object) -> Tensor:
    return c.b.convert(seeds if seeds.dtype.itemsize == 8 else c.b.convert(seeds, _WORD), KEY)


@rule("random_clone")
def _clone(c: Context, keys: Tensor) -> Tensor:
    return keys


@rule("random_split")
def _split(c: Context, keys: Tensor, **_: object) -> Tensor:
    return _hashed(c.b, keys, c.shape)


@rule("random_fold_in")
def _fold_in(c: Context, keys: Tensor, data: Tensor) -> Tensor:
    return c.b.map("threefry", keys, c.b.convert(data, KEY))


@rule("random_bits")
def _bits(c: Context, keys: Tensor, *, bit_width: int, **_: object) -> Tensor:
    if c.equation.params.get("num_streams") not in (None, 1):
        raise UnsupportedError("several streams")
    bits = _hashed(c.b, keys, c.shape)
    return bits if bit_width == 64 else c.b.convert(c.b.map("xor", *_words(c.b, bits)), c.dtype)


@rule("random_gamma", "random_poisson")
def _variates(c: Context, *operands: Tensor, **_: object) -> Tensors:
    """JAX's own samplers. From version 0.12 they are wrapped in a choice of sharding."""
    name = f"_{c.name.removeprefix('random_')}_impl"
    sampler = getattr(samplers, f"{name}_local", None) or getattr(samplers, name, None)
    if sampler is None:
        raise UnsupportedError("this version of JAX")

    def sample(*arrays: jax.Array, out_sharding: object = None, **options: object) -> jax.Array:
        return sampler(*arrays, **options)

    return c.expand(sample, operands)


@rule("threefry2x32")
def _threefry(c: Context, k0: Tensor, k1: Tensor, x0: Tensor, x1: Tensor) -> Tensors:
    return _words(c.b, c.b.map("threefry", _joined(c.b, k0, k1), _joined(c.b, x0, x1)))
