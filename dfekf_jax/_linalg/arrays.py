"""Products, joins and norms of matrices that have the runs on their last axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .kernels import is_small, total

Vector = Float[Array, "rows runs"]
Matrix = Float[Array, "rows columns runs"]
Flags = Bool[Array, " runs"]


def epsilon(dtype: DTypeLike) -> float:
    """The spacing of floats at one."""
    return float(jnp.finfo(dtype).eps)


def negligible(dtype: DTypeLike) -> float:
    """The fraction of a row's length below which what is left of it counts as rounding."""
    return epsilon(dtype) ** (2 / 3)


def identity(size: int, dtype: DTypeLike) -> Matrix:
    return jnp.eye(size, dtype=dtype)[..., None]


def transpose(a: Matrix) -> Matrix:
    return a.swapaxes(0, 1)


def diagonal(a: Matrix) -> Vector:
    size = a.shape[0]
    return lax.slice_in_dim(a.reshape(size * size, -1), 0, None, size + 1)


def above_diagonal(a: Matrix) -> Matrix:
    return jnp.where(~np.tri(a.shape[0], dtype=bool)[..., None], a, 0)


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
    return jnp.sum(a * a, axis=1)


def all_finite(a: Array) -> Flags:
    return jnp.isfinite(a).all(axis=tuple(range(a.ndim - 1)))


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def matmul(a: Matrix, b: Matrix) -> Matrix:
    """`A B`, in full precision on every device."""
    if is_small(a) and is_small(transpose(b)):
        return _small_matmul(a, b)
    product = jnp.matmul(jnp.moveaxis(a, -1, 0), jnp.moveaxis(b, -1, 0), precision="highest")
    return jnp.moveaxis(product, 0, -1)


def matvec(a: Matrix, x: Vector) -> Vector:
    return jnp.sum(a * x, axis=1)


def gram(a: Matrix) -> Matrix:
    """`A Aᵀ`, the covariance that the columns stand for."""
    return matmul(a, transpose(a))


def _terms(a: Matrix, b: Matrix) -> Array:
    return a[:, :, None] * b


@jax.custom_jvp
def _small_matmul(a: Matrix, b: Matrix) -> Matrix:
    return total(_terms(a, b), 1)


# Unrolled additions transpose into slow padding, so derivatives take the plain sum.
_small_matmul.defjvps(
    lambda da, _, a, b: _terms(da, b).sum(1), lambda db, _, a, b: _terms(a, db).sum(1)
)
