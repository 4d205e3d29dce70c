"""A buffer for a loop to fill, which a kernel need not write beforehand."""

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .native import views
from .native.graph import Tensor
from .native.rules.table import Context, rule
from .operation import Arrays


def buffer_from(first: Array, length: int) -> Array:
    """`length` entries, of which the first is given. The rest are arbitrary until they are set."""
    return _primitive.bind(first, length=length)


def _repeated(first: Array, *, length: int) -> Array:
    return jnp.broadcast_to(first, (length, *first.shape))


def _type(first: ShapedArray, *, length: int) -> ShapedArray:
    sharding = first.sharding.update(spec=jax.P(None, *first.sharding.spec))
    return first.update(shape=(length, *first.shape), sharding=sharding)


def _vmap(arrays: Arrays, axes: list[int], *, length: int) -> tuple[Array, int]:
    return buffer_from(arrays[0], length), axes[0] + 1


@rule("dfekf_buffer")
def _translate(c: Context, first: Tensor, *, length: int) -> Tensor:
    buffer = c.b.empty(c.shape, c.dtype)
    return c.b.after(buffer, [c.b.write(views.pick(buffer, 0, 0), first)])


_primitive = Primitive("dfekf_buffer")
_primitive.def_impl(_repeated)
_primitive.def_abstract_eval(_type)
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(_primitive, mlir.lower_fun(_repeated, multiple_results=False))
