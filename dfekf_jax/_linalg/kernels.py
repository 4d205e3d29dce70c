"""How the small-matrix loops are handed to XLA. Nothing here changes a value."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._runtime.devices import on_each_shard
from .._runtime.merging import XLA_MERGES, as_merged
from .._runtime.operation import Arrays, Axes, Operation, Tangents
from .._runtime.settings import library_settings

T = TypeVar("T")  # an array, or a tuple of them

# Up to these sizes, unrolled array operations beat one LAPACK call for each run.
# `python -m benchmarks.kernels` measures the crossing.
MAX_ROWS = 16
_MAX_COLUMNS = 48

# XLA emits invalid code for a merged loop that it then splits between threads, as it does with
# 512 kB of output, or with a thousand entries of heavy arithmetic. These limits keep below both.
_MAX_MERGED_RUNS = 64
_MAX_MERGED_BYTES = 400_000
_MAX_READS = 15


def is_small(matrix: Array) -> bool:
    """Whether `matrix` goes to the unrolled kernels and not to LAPACK."""
    return matrix.shape[0] <= MAX_ROWS and matrix.shape[1] <= _MAX_COLUMNS


def with_derivative(jvp: Callable[..., tuple]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Make `fn(matrix, *static)` one operation, to which `vmap` only gives more runs.

    `jvp(matrix, tangent, *static)` returns its result and the tangent of that.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def specialise(*static: int) -> Operation:
            def flat_jvp(arrays: Arrays, tangents: Tangents) -> tuple[Arrays, Tangents]:
                result, tangent = jvp(*arrays, *tangents, *static)
                return jax.tree.leaves(result), jax.tree.leaves(tangent)

            def as_more_runs(matrices: Array) -> Arrays:
                results = specialise(*static)([lax.collapse(matrices, 2)])
                return [r.reshape(*r.shape[:2], *matrices.shape[2:]) for r in results]

            def vmap(arrays: Arrays, axes: Axes) -> Arrays:
                results = on_each_shard(as_more_runs, jnp.moveaxis(arrays[0], axes[0] or 0, 2))
                return [jnp.moveaxis(result, 2, 0) for result in results]

            traced_once = jax.jit(lambda arrays: jax.tree.leaves(fn(*arrays, *static)))
            return Operation(traced_once, flat_jvp, vmap)

        @functools.wraps(fn)
        def call(matrix: Array, *static: int) -> T:
            first, *rest = specialise(*static)([jnp.asarray(matrix)])
            return cast(T, (first, *rest) if rest else first)

        return call

    return decorate


def one_kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """Have XLA merge the loops of the unrolled `fn(matrix, **static)` into one function.

    It must hold no `dot`, `min` or `max` over an axis, and must add with `total`, for XLA cannot
    merge calls to its libraries. Call it only from a function `with_derivative`: XLA aborts if such
    a function has an operand that it does not use, as a transformation might give it.
    """

    def kernel(matrix: Array, **options: int) -> T:
        plain = functools.partial(fn, **options)
        rows, columns, runs = matrix.shape
        size = rows * max(rows, columns) * runs * matrix.dtype.itemsize
        if XLA_MERGES or runs > _MAX_MERGED_RUNS or size > _MAX_MERGED_BYTES:
            return plain(matrix)
        call = jax.jit(plain)
        return lax.platform_dependent(matrix, cpu=lambda a: as_merged(call(a)), default=call)

    return kernel


def each_run(fn: Callable[..., T]) -> Callable[..., T]:
    """Make `fn(matrix, **static)`, which factorises one ordinary matrix, serve every run."""

    def kernel(matrix: Array, **options: int) -> T:
        one = functools.partial(fn, **options)
        if matrix.shape[-1] == 1:
            return jax.tree.map(lambda result: result[..., None], one(matrix[..., 0]))
        # On a CPU, a batched call waits for XLA's thread pool, in which two at once can deadlock.
        results = lax.platform_dependent(
            jnp.moveaxis(matrix, -1, 0), cpu=functools.partial(lax.map, one), default=jax.vmap(one)
        )
        return jax.tree.map(lambda result: jnp.moveaxis(result, 0, -1), results)

    return kernel


def materialise(x: Array) -> Array:
    """Return `x`, computed once on a CPU.

    There XLA recomputes cheap expressions wherever they are used, which costs exponential time in a
    recurrence, and it drops `optimization_barrier` before it decides. It never repeats a reduction.
    For a GPU it weighs the costs by itself, and a barrier would only add a kernel.
    """
    return _settled.bind(x, axis=None)


def materialise_wide(x: Array) -> Array:
    """`materialise` inside a kernel, where for a single run recomputing is the cheaper."""
    return x if x.shape[-1] == 1 else materialise(x)


def total(x: Array, axis: int) -> Array:
    """Sum over a short axis. On a CPU, XLA would hand that of many runs to a slower library."""
    return lax.reduce_sum(x, (axis,)) if x.shape[-1] == 1 else _settled.bind(x, axis=axis)


def row_products(a: Array, b: Array) -> Array:
    """`total(a * b, 1)`. XLA stores a product that is read too often, so it comes in pieces."""
    if a.shape[-1] == 1:
        return total(a * b, 1)
    pieces = (np.s_[:, i : i + _MAX_READS] for i in range(0, a.shape[1], _MAX_READS))
    return total(jnp.concatenate([a[piece] * b[piece] for piece in pieces], axis=1), 1)


def _plainly(x: Array, *, axis: int | None) -> Array:
    return x if axis is None else lax.reduce_sum(x, (axis,))


@library_settings()
def _for_cpu(x: Array, *, axis: int | None) -> Array:
    if axis is not None:
        terms = (lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis]))
        x = lax.squeeze(functools.reduce(lax.add, terms), (axis,))
    first = lax.broadcasted_iota(jnp.int32, (2, *x.shape), 0) == 0
    return lax.reduce_prod(jnp.where(first, x, 1), (0,))


def _type(x: ShapedArray, *, axis: int | None) -> ShapedArray:
    return x if axis is None else jax.make_jaxpr(lambda x: _plainly(x, axis=axis))(x).out_avals[0]


def _mapped(arrays: Arrays, axes: list[int], *, axis: int | None) -> tuple[Array, int]:
    if axis is None:
        return _settled.bind(*arrays, axis=None), axes[0]
    return _settled.bind(*arrays, axis=axis + (axes[0] <= axis)), axes[0] - (axis < axes[0])


_settled = Primitive("dfekf_settled")
_settled.def_impl(_plainly)
_settled.def_abstract_eval(_type)
ad.defjvp(_settled, lambda tangent, _, *, axis: _plainly(tangent, axis=axis))
batching.primitive_batchers[_settled] = _mapped
mlir.register_lowering(_settled, mlir.lower_fun(_plainly, multiple_results=False))
mlir.register_lowering(_settled, mlir.lower_fun(_for_cpu, multiple_results=False), platform="cpu")
