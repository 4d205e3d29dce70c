"""How the small-matrix loops are handed to XLA. Nothing here changes a value."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

# Up to these sizes, unrolled array operations beat one LAPACK call for each run.
# `python -m benchmarks.kernels` measures the crossing.
_MAX_ROWS = 14
_MAX_COLUMNS = 42


def is_small(matrix: Array) -> bool:
    """Whether `matrix` goes to the unrolled kernels and not to LAPACK."""
    return matrix.shape[0] <= _MAX_ROWS and matrix.shape[1] <= _MAX_COLUMNS


def one_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `fn` to a single CPU function. Its keyword arguments are static.

    XLA otherwise schedules each fused loop on its own, which takes longer than the loop. It cannot
    compile a call to one of its libraries this way, so `fn` must hold no `dot`, `sum`, `min` or
    `max`: add with `total`.
    """

    @functools.cache
    def specialise(**options: Any) -> Callable[..., Any]:
        plain = jax.jit(functools.wraps(fn)(lambda *arrays: fn(*arrays, **options)))

        def merged(*arrays: Array) -> Any:
            return set_xla_metadata(plain(*arrays), xla_cpu_small_call="true", inlineable="false")

        return jax.jit(lambda *arrays: lax.platform_dependent(*arrays, cpu=merged, default=plain))

    return lambda *arrays, **options: specialise(**options)(*arrays)


def settle(x: Array) -> Array:
    """Return `x`, stored once.

    XLA recomputes cheap expressions wherever they are used, which costs exponential time in a
    recurrence, and it drops `optimization_barrier` before it decides. It never repeats a reduction.
    """
    first = lax.broadcasted_iota(jnp.int32, (2, *x.shape), 0) == 0
    return lax.reduce_prod(jnp.where(first, x, 1), (0,))


def total(x: Array, axis: int) -> Array:
    """Sum over a short axis, as additions that vectorise over the runs."""
    terms = (lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis]))
    return settle(lax.squeeze(functools.reduce(lax.add, terms), (axis,)))


def each_run(fn: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of ordinary matrices to every run."""
    runs = max(matrix.shape[-1] for matrix in matrices)
    spread = (jnp.broadcast_to(matrix, (*matrix.shape[:-1], runs)) for matrix in matrices)
    return jax.vmap(fn, in_axes=-1, out_axes=-1)(*spread)
