"""Changes to some of the runs."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._compile.tracing import vary_like
from .devices import on_cpu

T = TypeVar("T")


def select(chosen: Bool[Array, " runs"], new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), new, old)


def only_where(chosen: Bool[Array, " runs"], change: Callable[[], T], old: T) -> T:
    """A change in some runs, which a CPU skips if none is `chosen`.

    A GPU would have to wait for the host to find that out.
    """
    same = select(chosen, old, old)

    def changed() -> T:
        return vary_like(select(chosen, change(), old), same)

    # JAX cannot map a branch that holds NumPy constants over an explicitly sharded axis.
    if not on_cpu() or jax.typeof(chosen).sharding.mesh.explicit_axes:
        return changed()
    return jax.lax.cond(chosen.any(), changed, lambda: same)
