"""Factors `W Σ^½` from the singular value decomposition, which never hang and have derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compile.tracing import vary_like
from .._runtime.masking import where
from .arrays import (
    Matrix,
    beside,
    epsilon,
    identity,
    matmul,
    negligible,
    product,
    squared_lengths,
    stack_rows,
    transpose,
)
from .kernels import (
    each_run,
    is_small,
    with_derivative,
)
from .lapack import inverse_of_one
from .triangular import factorise

_MAX_SWEEPS = 30


def _keep_orthogonal(axes: Matrix, tangent: Matrix, size: int) -> Matrix:
    """`dS + S Ω`, with the skew `Ω` under which the columns of `S` stay orthogonal."""
    overlap = product(transpose(axes[:size]), tangent[:size])
    lengths = jnp.sum(axes[:size] ** 2, axis=0)
    gaps = lengths - lengths[:, None]
    distinct = jnp.abs(gaps) > epsilon(axes.dtype) ** (1 / 3) * (lengths + lengths[:, None])
    inverse_gaps = where(distinct, 1 / where(distinct, gaps, 1), 0)
    return tangent + product(axes, (overlap + transpose(overlap)) * inverse_gaps)


def _principal_axes_jvp(a: Matrix, da: Matrix, size: int) -> tuple[Matrix, Matrix]:
    both = principal_axes(stack_rows(a, identity(size, a.dtype)), size)
    axes, rotation = both[:-size], both[-size:]
    return axes, _keep_orthogonal(axes, product(da, rotation), size)


@with_derivative(_principal_axes_jvp)
def principal_axes(a: Matrix, size: int) -> Matrix:
    """`A V`, for the orthogonal `V` that makes the columns of the top `size` rows orthogonal.

    Those columns come longest first, each with its largest entry positive. Lower rows ride along.
    Between columns of equal length, whose directions are arbitrary, the derivative of `V` is zero.
    """
    turned = _jacobi(a, size=size) if is_small(a[:size]) else matmul(a, _axes(a[:size]))
    top = turned[:size]
    lengths = jnp.sum(top * top, 0)
    index = np.arange(size)
    earlier = (index[:, None] < index)[..., None]
    ahead = where(earlier, lengths[:, None] >= lengths, lengths[:, None] > lengths)
    place = ahead.sum(0, dtype=jnp.int32)
    signs = where(functools.reduce(jnp.maximum, top) < -functools.reduce(jnp.minimum, top), -1, 1)
    return matmul(turned, ((place[:, None] == index[:, None]) * signs[:, None]).astype(a.dtype))


def _svd_root_jvp(cov: Matrix, d_cov: Matrix) -> tuple[Matrix, Matrix]:
    root = svd_root(cov)
    _, basis, inverse = factorise(root, len(root))
    tangent = product((d_cov + transpose(d_cov)) / 2, product(transpose(inverse), basis)) / 2
    return root, _keep_orthogonal(root, tangent, len(root))


@with_derivative(_svd_root_jvp)
def svd_root(cov: Matrix) -> Matrix:
    """`W Σ^½` from the decomposition `W Σ Vᵀ` of a symmetric matrix."""
    scale = jnp.abs(cov).max(axis=(0, 1))  # the squares of variances overflow long before they do
    axes = principal_axes(cov / scale, len(cov))
    return axes * jnp.sqrt(scale / jnp.sqrt(jnp.sum(axes * axes, axis=0)))


def _screen(a: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`(matrix, poison)`. LAPACK's SVD never returns from an infinite entry, so it gets zeros."""
    finite = jnp.isfinite(a).all()
    return where(finite, a, 0), where(finite, 0, jnp.nan).astype(a.dtype)


@each_run
def _axes(a: jax.Array) -> jax.Array:
    screened, poison = _screen(a)
    return jnp.linalg.svd(screened)[2].T + poison


def _moore_penrose_jvp(a: Matrix, da: Matrix) -> tuple[Matrix, Matrix]:
    """Golub and Pereyra's formula, for a square matrix whose rank does not change."""
    inverse, unit = _moore_penrose(a), identity(len(a), a.dtype)
    left = product(product(inverse, transpose(inverse)), transpose(da))
    right = product(transpose(da), product(transpose(inverse), inverse))
    return inverse, (
        product(left, unit - product(a, inverse))
        + product(unit - product(inverse, a), right)
        - product(product(inverse, da), inverse)
    )


@with_derivative(_moore_penrose_jvp)
@each_run
def _moore_penrose(a: jax.Array) -> jax.Array:
    """By the SVD, or as `A⁻¹` if `A` is lower triangular and no singular value would be cut.

    That is so if `‖A‖ ‖A⁻¹‖ < 1 / tolerance` in the Frobenius norm, which bounds the condition.
    """
    (screened, poison), tolerance = _screen(a), negligible(a.dtype)
    inverse = inverse_of_one(screened)
    is_regular = jnp.sum(a**2) * jnp.sum(inverse**2) < tolerance**-2
    is_regular &= (jnp.triu(a, 1) == 0).all()
    return lax.cond(
        is_regular, lambda: inverse, lambda: jnp.linalg.pinv(screened, tolerance) + poison
    )


def pseudo_inverse(a: Matrix) -> Matrix:
    """A generalised inverse whose notion of rank does not depend on the units of the rows."""
    lengths = jnp.sqrt(squared_lengths(lax.stop_gradient(a)))
    scales = 1 / where(lengths > 0, lengths, jnp.inf)
    return _moore_penrose(a * scales[:, None]) * scales


def _jacobi(a: Matrix, *, size: int) -> Matrix:
    """One-sided Jacobi: turn pairs of columns, half of them at once, until all are orthogonal."""
    if size == 1:
        return a
    half = (size + 1) // 2
    a = beside(a, jnp.zeros((len(a), 2 * half - size, 1), a.dtype))
    eps = epsilon(a.dtype)

    def turn(_: int, carry: tuple) -> tuple:
        left, right, unsettled = carry
        p, q, overlap = (
            jnp.sum(x[:size] * y[:size], 0)
            for x, y in ((left, left), (right, right), (left, right))
        )
        cosine_squared = (overlap / p) * (overlap / q)
        gap = (q - p) / (2 * overlap)
        tangent = where(gap < 0, -1, 1) / (jnp.abs(gap) + jnp.sqrt(1 + gap * gap))
        tangent = where(cosine_squared > eps**2, tangent, 0)
        cosine = 1 / jnp.sqrt(1 + tangent * tangent)
        left, right = cosine * (left - tangent * right), cosine * (right + tangent * left)
        if half > 1:  # the next round of a tournament: the first column stays, the others move on
            left, right = (
                beside(left[:, :1], right[:, :1], left[:, 1:-1]),
                beside(right[:, 1:], left[:, -1:]),
            )
        return left, right, unsettled | (cosine_squared > eps)

    def sweep(carry: tuple) -> tuple:
        count, left, right, unsettled = carry
        start = left, right, jnp.zeros_like(unsettled)
        return count + 1, *lax.fori_loop(0, 2 * half - 1, turn, start)

    # Convergence is quadratic, so a sweep that met no cosine above √eps leaves them all near eps.
    start = vary_like((0, a[:, :half], a[:, half:], jnp.ones((half, a.shape[-1]), bool)), a)
    _, left, right, _ = lax.while_loop(lambda c: c[3].any() & (c[0] < _MAX_SWEEPS), sweep, start)
    return beside(left, right)[:, :size]
