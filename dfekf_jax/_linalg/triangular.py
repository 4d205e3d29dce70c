"""Lower triangular factors with a non-negative diagonal, their inverses and their derivatives."""

from types import ModuleType

import numpy as np

from . import lapack, unrolled
from .arrays import Matrix, above_diagonal, product, transpose
from .kernels import is_small, with_derivative

Factors = tuple[Matrix, Matrix, Matrix]


def _kernels(a: Matrix) -> ModuleType:
    return unrolled if is_small(a) else lapack


def _tangents(factors: Factors, da: Matrix) -> Factors:
    """`(dL, B, Ω)` in `dL = B + L Ω`, with `B = dA Qᵀ`.

    Any skew `Ω` gives the right derivative of `L Lᵀ`. This one keeps `dL` triangular as well.
    """
    lower, basis, inverse = factors
    inside = product(da, transpose(basis))
    excess = above_diagonal(product(inverse, inside))
    turn = transpose(excess) - excess
    return inside + product(lower, turn), inside, turn


def _triangularise_jvp(a: Matrix, da: Matrix, definite: int) -> tuple[Matrix, Matrix]:
    factors = factorise(a, definite)
    return factors[0], _tangents(factors, da)[0]


@with_derivative(_triangularise_jvp)
def triangularise(a: Matrix, definite: int) -> Matrix:
    """The factor `L` with `L Lᵀ = A Aᵀ`, accurate even where that product would not be.

    The first `definite` rows are taken to be independent, however little they differ.

    At a row that depends on those above it, `L` may have no derivative. The tangent then leaves the
    triangle, so that the derivative of `L Lᵀ` is still right.
    """
    return _kernels(a).factorise(a, definite=definite, whole=False)[0]


def _factorise_jvp(a: Matrix, da: Matrix, definite: int) -> tuple[Factors, Factors]:
    factors = _, basis, inverse = factorise(a, definite)
    d_lower, inside, turn = _tangents(factors, da)
    outside = da - product(inside, basis)
    d_basis = product(inverse, outside) - product(turn, basis)
    return factors, (d_lower, d_basis, -product(product(inverse, d_lower), inverse))


@with_derivative(_factorise_jvp)
def factorise(a: Matrix, definite: int) -> Factors:
    """`(L, Q, M)`: `A = L Q` with orthonormal rows in `Q`; `M` inverts `L`'s independent part."""
    return _kernels(a).factorise(a, definite=definite, whole=True)


def _invert_lower_jvp(lower: Matrix, d_lower: Matrix) -> tuple[Matrix, Matrix]:
    inverse = invert_lower(lower)
    return inverse, -product(product(inverse, d_lower), inverse)


@with_derivative(_invert_lower_jvp)
def invert_lower(lower: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix."""
    return _kernels(lower).invert_lower(lower)


def _cholesky_jvp(cov: Matrix, d_cov: Matrix) -> tuple[Matrix, Matrix]:
    lower = cholesky(cov)
    inverse = invert_lower(lower)
    whitened = product(product(inverse, d_cov), transpose(inverse))
    half = (np.tri(len(lower)) - np.eye(len(lower)) / 2).astype(lower.dtype)[..., None]
    return lower, product(lower, half * (whitened + transpose(whitened)) / 2)


@with_derivative(_cholesky_jvp)
def cholesky(cov: Matrix) -> Matrix:
    """The Cholesky factor. Its diagonal has a NaN or a zero unless `cov` is positive definite."""
    return _kernels(cov).cholesky(cov)
