"""Products, joins and norms of matrices that have the runs on their last axis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._compile.settings import library_settings
from .._runtime.devices import on_cpu
from .._runtime.masking import where
from .kernels import MAX_ROWS, is_small

Vector = Float[Array, "rows runs"]
Matrix = Float[Array, "rows columns runs"]
Flags = Bool[Array, " runs"]
# Columns, or only the entries of columns that are diagonal.
Compact = Float[Array, "rows *columns runs"]


def epsilon(dtype: DTypeLike) -> float:
    """The spacing of floats at one."""
    return float(jnp.finfo(dtype).eps)


def negligible(dtype: DTypeLike) -> float:
    """The fraction of a row's length below which what is left of it counts as rounding."""
    return epsilon(dtype) ** (2 / 3)


def identity(size: int, dtype: DTypeLike) -> Matrix:
    if size <= MAX_ROWS:  # a constant, which takes no equations
        return jnp.asarray(np.eye(size, dtype=dtype)[..., None])
    return jnp.eye(size, dtype=dtype)[..., None]


def probe(size: int, dtype: DTypeLike) -> np.ndarray:
    """A column of zeros, and one so uneven that differences between its entries do not cancel."""
    pattern = (-1) ** np.arange(size) * np.linspace(1, 2, size)
    return np.outer(pattern, [0, 1]).astype(dtype)[..., None]


def probes(size: int, dtype: DTypeLike) -> np.ndarray:
    """`probe`, and its column again without signs. A sum may cancel either, but hardly both."""
    mixed = probe(size, dtype)
    return np.concatenate([mixed, np.abs(mixed[:, 1:])], axis=1)


def transpose(a: Matrix) -> Matrix:
    return a.swapaxes(0, 1)


def diagonal(a: Matrix) -> Vector:
    size = a.shape[0]
    return lax.slice_in_dim(a.reshape(size * size, -1), 0, None, size + 1)


def above_diagonal(a: Matrix) -> Matrix:
    return where(~np.tri(a.shape[0], dtype=bool)[..., None], a, 0)


def beside(*blocks: Matrix) -> Matrix:
    """`[A B …]`, where a block may be shared by all runs."""
    runs = max(block.shape[-1] for block in blocks)
    return jnp.concatenate([jnp.broadcast_to(b, (*b.shape[:2], runs)) for b in blocks], axis=1)


def stack_rows(*blocks: Matrix) -> Matrix:
    """Blocks one above another, the narrower ones filled with zeros on the right."""
    width = max(block.shape[1] for block in blocks)
    runs = max(block.shape[-1] for block in blocks)
    filled = (jnp.pad(b, ((0, 0), (0, width - b.shape[1]), (0, 0))) for b in blocks)
    return jnp.concatenate([jnp.broadcast_to(b, (len(b), width, runs)) for b in filled])


def squared_lengths(a: Matrix) -> Vector:
    """The squared length of each row: the diagonal of `A Aᵀ`."""
    return lax.reduce_sum(lax.mul(a, a), (1,))


def largest(a: Array) -> Array:
    """The greatest entry in each run, or for flags whether any holds."""
    if on_cpu() or len(a) > MAX_ROWS:
        return a.max(axis=0)
    return functools.reduce(lax.max, jnp.unstack(a))  # a GPU fuses these with their neighbours


def weighted_variances(cov: Matrix, a: Matrix) -> Vector:
    """The diagonal of `A P Aᵀ`."""
    return jnp.maximum(jnp.sum(matmul(a, cov) * a, axis=1), 0)


def accumulate(x: Vector, remainder: Vector | None, shift: Vector) -> tuple[Vector, Vector | None]:
    """`x + shift` by Kahan's summation, and what rounding left out, if a `remainder` is kept."""
    if remainder is None:
        return x + shift, None
    shift = shift + remainder
    moved = x + shift
    return moved, lax.stop_gradient(shift - (moved - x))


def remainder_after(x: Vector, remainder: Vector | None, new: Vector) -> Vector | None:
    """What is left of it when `x` is replaced."""
    return None if remainder is None else where(new == x, remainder, 0)


def no_remainder(x: Vector) -> Vector | None:
    """Only float32 keeps one. In float64, what is lost is too little to matter."""
    return jnp.zeros_like(x) if x.dtype == np.float32 else None


def all_finite(a: Array) -> Flags:
    return jnp.isfinite(a).all(axis=tuple(range(a.ndim - 1)))


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative zero at zero."""
    is_zero = x == 0
    return where(is_zero, 0, jnp.sqrt(where(is_zero, 1, x)))


@library_settings()
def product(a: Matrix, b: Matrix) -> Matrix:
    """`A B`, in full precision on every device, by operations that reverse mode can transpose."""
    if _both_small(a, b):
        return jnp.sum(a[:, :, None] * b, axis=1)
    result = jnp.matmul(jnp.moveaxis(a, -1, 0), jnp.moveaxis(b, -1, 0), precision="highest")
    return jnp.moveaxis(result, 0, -1)


@jax.custom_jvp
@library_settings()
def matmul(a: Matrix, b: Matrix) -> Matrix:
    """`product`, made fast for many runs. A derivative rule must not apply it to a tangent."""
    return jnp.sum(a[:, :, None] * b, axis=1) if _both_small(a, b) else product(a, b)


matmul.defjvps(lambda da, _, a, b: product(da, b), lambda db, _, a, b: product(a, db))


def _both_small(a: Matrix, b: Matrix) -> bool:
    return is_small(a) and b.shape[1] <= MAX_ROWS


def matvec(a: Matrix, x: Vector) -> Vector:
    return jnp.sum(a * x, axis=1)


def gram(a: Matrix) -> Matrix:
    """`A Aᵀ`, the covariance that the columns stand for."""
    return matmul(a, transpose(a))


def combine(a: Compact, weights: Vector) -> Vector:
    return a * weights if a.ndim == 2 else matvec(a, weights)


def variances_of(a: Compact) -> Vector:
    return a * a if a.ndim == 2 else squared_lengths(a)
