"""Lower triangular factors with a non-negative diagonal, their inverses and their derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from .arrays import (
    Matrix,
    above_diagonal,
    diagonal,
    epsilon,
    identity,
    negligible,
    product,
    transpose,
)
from .kernels import each_run, is_small, one_kernel, settle, total


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def triangularise(a: Matrix, definite: int = 0) -> Matrix:
    """The factor `L` with `L Lᵀ = A Aᵀ`, found without forming that product.

    The first `definite` rows are taken to be independent, however little they differ.

    At a row that depends on those above it, `L` may have no derivative. The tangent then leaves the
    triangle, so that the derivative of `L Lᵀ` is still right.
    """
    if is_small(a):
        return _gram_schmidt(a, definite=definite, whole=False)[0]
    return _by_lapack(a, definite=definite, whole=False)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def factorise(a: Matrix, definite: int = 0) -> tuple[Matrix, Matrix, Matrix]:
    """`(L, Q, M)`: `A = L Q` with orthonormal rows in `Q`; `M` inverts `L`'s independent part."""
    if is_small(a):
        return _gram_schmidt(a, definite=definite, whole=True)
    return _by_lapack(a, definite=definite, whole=True)


def _tangents(factors: tuple[Matrix, ...], da: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """`(dL, B, Ω)` in `dL = B + L Ω`, with `B = dA Qᵀ`.

    Any skew `Ω` gives the right derivative of `L Lᵀ`. This one keeps `dL` triangular as well.
    """
    lower, basis, inverse = factors
    inside = product(da, transpose(basis))
    excess = above_diagonal(product(inverse, inside))
    turn = transpose(excess) - excess
    return inside + product(lower, turn), inside, turn


@triangularise.defjvp
def _triangularise_jvp(definite: int, primals: tuple, tangents: tuple) -> tuple:
    factors = factorise(primals[0], definite)
    return factors[0], _tangents(factors, tangents[0])[0]


@factorise.defjvp
def _factorise_jvp(definite: int, primals: tuple, tangents: tuple) -> tuple:
    factors = _, basis, inverse = factorise(primals[0], definite)
    d_lower, inside, turn = _tangents(factors, tangents[0])
    outside = tangents[0] - product(inside, basis)
    d_basis = product(inverse, outside) - product(turn, basis)
    return factors, (d_lower, d_basis, -product(product(inverse, d_lower), inverse))


def _from_columns(pieces: list[jax.Array], size: int) -> Matrix:
    return transpose(jnp.concatenate(pieces).reshape(size, size, -1))


@one_kernel
def _gram_schmidt(a: Matrix, *, definite: int, whole: bool) -> tuple[Matrix, ...]:
    """Modified Gram-Schmidt on the rows. Its `L` is as accurate as Householder's."""
    size, _, runs = a.shape
    lengths = total(a * a, 1) * (np.arange(size) >= definite)[:, None]
    unit = jnp.broadcast_to(identity(size, a.dtype), (size, size, runs))
    pieces, basis, inverse = [], [], []
    for i in range(size):
        dots = total(a * a[:1], 1)
        pivot, norm = dots[:1], jnp.sqrt(dots[:1])
        # What rounding leaves of a dependent row points nowhere, so nothing is projected on it.
        live = pivot > (8 * epsilon(a.dtype)) ** 2 * lengths[i]
        ratios = dots[1:] / jnp.where(live, pivot, jnp.inf)
        column = ratios * norm
        pieces += [jnp.zeros((i, runs), a.dtype), norm, column]
        if whole:
            firm = pivot > negligible(a.dtype) ** 2 * lengths[i]
            # A doubtful direction is not quite orthogonal, so it stays only if a later row uses it.
            used = firm | (column**2 > negligible(a.dtype) ** 2 * lengths[i + 1 :]).any(axis=0)
            basis.append(a[:1] * (1 / jnp.where(used, norm, jnp.inf)))
            inverse.append(unit[:1] * (1 / jnp.where(firm, norm, jnp.inf)))
            unit = settle(unit[1:] - column[:, None] * inverse[-1])
        a = settle(a[1:] - ratios[:, None] * a[:1])
    lower = _from_columns(pieces, size)
    return (lower, jnp.concatenate(basis), jnp.concatenate(inverse)) if whole else (lower,)


@each_run
def _by_lapack(a: jax.Array, *, definite: int, whole: bool) -> tuple[jax.Array, ...]:
    """Householder's QR, or the much quicker Cholesky factor of `A Aᵀ` where that is proved safe.

    The product loses as many digits as the smallest eigenvalue of its correlations has zeros.
    A second factorisation, of a shifted matrix, succeeds only if that is under a quarter of them.
    """
    cov = jnp.matmul(a, a.T, precision="highest")
    shifted = cov * (1 - epsilon(a.dtype) ** (1 / 4) * jnp.eye(len(a), dtype=a.dtype))

    def through_product() -> tuple[jax.Array, ...]:
        lower = _potrf(cov)
        if not whole:
            return (lower,)
        inverse = _trtri(lower)
        return lower, jnp.matmul(inverse, a, precision="highest"), inverse

    safe = _potrf(shifted)[-1, -1] > 0
    return lax.cond(safe, through_product, lambda: _householder(a, definite)[: 3 if whole else 1])


def _potrf(cov: jax.Array) -> jax.Array:
    # LAPACK reads by columns, so the transpose spares it a copy.
    return lax.linalg.cholesky(cov.T, symmetrize_input=False)


def _trtri(lower: jax.Array) -> jax.Array:
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


_cholesky_each, _invert_each = each_run(_potrf), each_run(_trtri)


def _householder(a: jax.Array, definite: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    size, width = a.shape
    q, r = jnp.linalg.qr(jnp.pad(a, ((0, 0), (0, max(size - width, 0)))).T)
    signs = jnp.where(jnp.diag(r) < 0, -1, 1).astype(a.dtype)
    lower = r.T * signs
    lengths = jnp.linalg.norm(a, axis=1) * (np.arange(size) >= definite)
    firm = jnp.diag(lower) > negligible(a.dtype) * lengths
    kept, unit = firm[:, None] & firm, jnp.eye(size, dtype=a.dtype)
    inverse = solve_triangular(jnp.where(kept, lower, unit), unit, lower=True) * kept
    return lower, (q[:width] * signs).T, inverse


@jax.custom_jvp
def invert_lower(lower: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix."""
    return _substitute(lower) if is_small(lower) else _invert_each(lower)


invert_lower.defjvps(lambda d_lower, inverse, _: -product(product(inverse, d_lower), inverse))


@one_kernel
def _substitute(lower: Matrix) -> Matrix:
    unit = jnp.broadcast_to(identity(len(lower), lower.dtype), lower.shape)
    scales = 1 / diagonal(lower)
    rows = []
    for i in range(len(lower)):
        rows.append(unit[:1] * scales[i])
        unit = settle(unit[1:] - lower[i + 1 :, i, None] * rows[-1])
    return jnp.concatenate(rows)


@jax.custom_jvp
def cholesky(cov: Matrix) -> Matrix:
    """The Cholesky factor. Its diagonal has a NaN or a zero unless `cov` is positive definite."""
    return _eliminate(cov) if is_small(cov) else _cholesky_each(cov)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple, tangents: tuple) -> tuple:
    lower = cholesky(primals[0])
    inverse = invert_lower(lower)
    whitened = product(product(inverse, tangents[0]), transpose(inverse))
    half = (np.tri(len(lower)) - np.eye(len(lower)) / 2).astype(lower.dtype)[..., None]
    return lower, product(lower, half * (whitened + transpose(whitened)) / 2)


@one_kernel
def _eliminate(cov: Matrix) -> Matrix:
    size, _, runs = cov.shape
    pieces = []
    for i in range(size):
        norm = jnp.sqrt(cov[0, :1])
        column = cov[0, 1:] / norm
        pieces += [jnp.zeros((i, runs), cov.dtype), norm, column]
        cov = settle(cov[1:, 1:] - column[:, None] * column)
    return _from_columns(pieces, size)
