"""How the small-matrix loops are handed to XLA. Nothing here changes a value."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

T = TypeVar("T")  # an array, or a tuple of them

# Up to these sizes, unrolled array operations beat one LAPACK call for each run.
# `python -m benchmarks.kernels` measures the crossing.
MAX_ROWS = 16
_MAX_COLUMNS = 48

# Scheduling a small fused loop takes longer than running it. Later versions of XLA merge such loops
# into one function by themselves; that of JAX 0.10 has to be told.
_XLA_MERGES = jax.__version_info__ >= (0, 11)


def is_small(matrix: Array) -> bool:
    """Whether `matrix` goes to the unrolled kernels and not to LAPACK."""
    return matrix.shape[0] <= MAX_ROWS and matrix.shape[1] <= _MAX_COLUMNS


def one_kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """Make the unrolled `fn(matrix, **static)` one operation.

    It must hold no `dot`, `min` or `max` over an axis, and must add with `total`, for XLA cannot
    merge calls to its libraries into one function.
    """

    def kernel(matrix: Array, **options: int) -> T:
        plain = jax.jit(functools.partial(fn, **options))

        # XLA aborts if such a call has an operand that it does not use, so there is only one.
        def merged(matrix: Array) -> T:
            return set_xla_metadata(plain(matrix), xla_cpu_small_call="true", inlineable="false")

        if _XLA_MERGES:
            return plain(matrix)
        return lax.platform_dependent(matrix, cpu=merged, default=plain)

    return _over_runs(kernel)


def each_run(fn: Callable[..., T]) -> Callable[..., T]:
    """Make `fn(matrix, **static)`, which factorises one ordinary matrix, serve every run."""
    return _over_runs(lambda matrix, **options: map_runs(functools.partial(fn, **options), matrix))


def map_runs(fn: Callable[[Array], T], matrix: Array) -> T:
    if matrix.shape[-1] == 1:
        return jax.tree.map(lambda result: result[..., None], fn(matrix[..., 0]))
    # On a CPU, a batched call waits for XLA's thread pool, in which two at once can deadlock.
    results = lax.platform_dependent(
        jnp.moveaxis(matrix, -1, 0), cpu=functools.partial(lax.map, fn), default=jax.vmap(fn)
    )
    return jax.tree.map(lambda result: jnp.moveaxis(result, 0, -1), results)


def _over_runs(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn(matrix, **static)`, traced once for each shape. `vmap` only gives it more runs.

    It is not differentiated: call it from a function with a rule of its own.
    """

    @functools.cache
    def specialise(**options: int) -> Callable[[Array], T]:
        @jax.custom_batching.custom_vmap
        def kernel(matrix: Array) -> T:
            return fn(matrix, **options)

        @kernel.def_vmap
        def _(size: int, batched: list[bool], matrices: Array) -> tuple[T, object]:
            runs = matrices.shape[-1]
            results = kernel(
                jnp.moveaxis(matrices, 0, -2).reshape(*matrices.shape[1:-1], size * runs)
            )
            results = jax.tree.map(
                lambda r: jnp.moveaxis(r.reshape(*r.shape[:-1], size, runs), -2, 0), results
            )
            return results, jax.tree.map(lambda _: True, results)

        return jax.jit(kernel)

    return lambda matrix, **options: specialise(**options)(matrix)


@jax.custom_jvp
def materialise(x: Array) -> Array:
    """Return `x`, computed once.

    XLA recomputes cheap expressions wherever they are used, which costs exponential time in a
    recurrence, and it drops `optimization_barrier` before it decides. It never repeats a reduction.
    """
    first = lax.broadcasted_iota(jnp.int32, (2, *x.shape), 0) == 0
    return lax.reduce_prod(jnp.where(first, x, 1), (0,))


materialise.defjvps(lambda tangent, *_: tangent)


def materialise_wide(x: Array) -> Array:
    """`materialise` inside a kernel, where for a single run recomputing is the cheaper."""
    return x if x.shape[-1] == 1 else materialise(x)


def total(x: Array, axis: int) -> Array:
    """Sum over a short axis. XLA would hand that of many runs to a slower library."""
    if x.shape[-1] == 1:
        return lax.reduce_sum(x, (axis,))
    terms = (lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis]))
    return materialise_wide(lax.squeeze(functools.reduce(lax.add, terms), (axis,)))
