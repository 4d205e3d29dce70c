"""Changes to some of the entries, or of the runs."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from .._compile.tracing import vary_like
from .devices import on_cpu

T = TypeVar("T")


def where(condition: ArrayLike, x: ArrayLike, y: ArrayLike) -> Array:
    """`jnp.where` without its `jit`, which takes four times as long to trace for each new shape."""
    dtype, is_weak = jax.dtypes.result_type(x, y, return_weak_type_flag=True)
    if is_weak or any(map(_is_explicitly_sharded, (condition, x, y))):
        return jnp.where(condition, x, y)
    shape = lax.broadcast_shapes(*map(np.shape, (condition, x, y)))

    def spread(a: ArrayLike, dtype: np.dtype) -> ArrayLike:
        a = a if isinstance(a, jax.Array) else np.asarray(a, dtype)
        a = a if a.dtype == dtype else a.astype(dtype)
        axes = tuple(range(len(shape) - a.ndim, len(shape)))
        return a if a.shape == shape else lax.broadcast_in_dim(a, shape, axes)

    return lax.select(spread(condition, np.dtype(bool)), spread(x, dtype), spread(y, dtype))


def _is_explicitly_sharded(a: ArrayLike) -> bool:
    return isinstance(a, jax.Array) and bool(jax.typeof(a).sharding.mesh.explicit_axes)


def select(chosen: Bool[Array, " runs"], new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: where(chosen, a, b), new, old)


def only_where(chosen: Bool[Array, " runs"], change: Callable[[], T], old: T) -> T:
    """A change in some runs, which a CPU skips if none is `chosen`.

    A GPU would have to wait for the host to find that out.
    """
    same = select(chosen, old, old)

    def changed() -> T:
        return vary_like(select(chosen, change(), old), same)

    # JAX cannot map a branch that holds NumPy constants over an explicitly sharded axis.
    if not on_cpu() or _is_explicitly_sharded(chosen):
        return changed()
    return lax.cond(chosen.any(), changed, lambda: same)
