"""Lower triangular factors with a non-negative diagonal, their inverses and their derivatives."""

import functools
from types import ModuleType

import jax
import numpy as np

from . import lapack, unrolled
from .arrays import Matrix, above_diagonal, product, transpose
from .kernels import is_small


def _kernels(a: Matrix) -> ModuleType:
    return unrolled if is_small(a) else lapack


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def triangularise(a: Matrix, definite: int = 0) -> Matrix:
    """The factor `L` with `L Lᵀ = A Aᵀ`, accurate even where that product would not be.

    The first `definite` rows are taken to be independent, however little they differ.

    At a row that depends on those above it, `L` may have no derivative. The tangent then leaves the
    triangle, so that the derivative of `L Lᵀ` is still right.
    """
    return _kernels(a).factorise(a, definite=definite, whole=False)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def factorise(a: Matrix, definite: int = 0) -> tuple[Matrix, Matrix, Matrix]:
    """`(L, Q, M)`: `A = L Q` with orthonormal rows in `Q`; `M` inverts `L`'s independent part."""
    return _kernels(a).factorise(a, definite=definite, whole=True)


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


@jax.custom_jvp
def invert_lower(lower: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix."""
    return _kernels(lower).invert_lower(lower)


invert_lower.defjvps(lambda d_lower, inverse, _: -product(product(inverse, d_lower), inverse))


@jax.custom_jvp
def cholesky(cov: Matrix) -> Matrix:
    """The Cholesky factor. Its diagonal has a NaN or a zero unless `cov` is positive definite."""
    return _kernels(cov).cholesky(cov)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple, tangents: tuple) -> tuple:
    lower = cholesky(primals[0])
    inverse = invert_lower(lower)
    whitened = product(product(inverse, tangents[0]), transpose(inverse))
    half = (np.tri(len(lower)) - np.eye(len(lower)) / 2).astype(lower.dtype)[..., None]
    return lower, product(lower, half * (whitened + transpose(whitened)) / 2)
