"""How a factorisation meets many runs and JAX's transformations. Nothing here changes a value."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compile.operation import Arrays, Axes, Operation, Tangents
from .._runtime.devices import on_each_shard

T = TypeVar("T")  # an array, or a tuple of them

# Up to these sizes, unrolled array operations beat one LAPACK call for each run.
# `python -m benchmarks.kernels` measures the crossing.
MAX_ROWS = 16
_MAX_COLUMNS = 48


def is_small(matrix: Array) -> bool:
    """Whether `matrix` goes to the unrolled kernels and not to LAPACK."""
    return matrix.shape[0] <= MAX_ROWS and matrix.shape[1] <= _MAX_COLUMNS


def with_derivative(jvp: Callable[..., tuple]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Make `fn(matrix, *integers, *matrices)` one operation, to which `vmap` only gives more runs.

    Only the first matrix has a derivative. `jvp(matrix, tangent, *others)` returns the result and
    its tangent.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def specialise(*static: int) -> Operation:
            def flat_jvp(arrays: Arrays, tangents: Tangents) -> tuple[Arrays, Tangents]:
                result, tangent = jvp(arrays[0], tangents[0], *static, *arrays[1:])
                return jax.tree.leaves(result), jax.tree.leaves(tangent)

            def as_more_runs(matrices: Arrays) -> Arrays:
                results = specialise(*static)([lax.collapse(m, 2) for m in matrices])
                return [r.reshape(*r.shape[:2], *matrices[0].shape[2:]) for r in results]

            def vmap(arrays: Arrays, axes: Axes) -> Arrays:
                results = on_each_shard(as_more_runs, jax.vmap(list, (axes,), 2)(arrays))
                return [jnp.moveaxis(result, 2, 0) for result in results]

            traced_once = jax.jit(lambda a: jax.tree.leaves(fn(a[0], *static, *a[1:])))
            return Operation(traced_once, flat_jvp, vmap)

        @functools.wraps(fn)
        def call(matrix: Array, *others: Array | int) -> T:
            fixed = [lax.stop_gradient(a) for a in others if not isinstance(a, int)]
            static = (number for number in others if isinstance(number, int))
            first, *rest = specialise(*static)([jnp.asarray(matrix), *fixed])
            return cast(T, (first, *rest) if rest else first)

        return call

    return decorate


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
