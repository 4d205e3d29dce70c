"""Lower triangular factors with a non-negative diagonal, their inverses and their derivatives."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime.masking import where
from . import lapack, unrolled
from .arrays import Matrix, Vector, above_diagonal, diagonal, product, squared_lengths, transpose
from .kernels import is_small, with_derivative

Factors = tuple[Matrix, Matrix, Matrix]

# The ratio of a pivot to the longest row below which `Ω` may be too large to be of use.
_LEAST_PIVOT = 0.01


def _kernels(a: Matrix) -> ModuleType:
    return unrolled if is_small(a) else lapack


def _is_well_conditioned(lower: Matrix, units: Vector, definite: int) -> Matrix:
    """Whether all pivots after the `definite` are large, both as they are and in these units.

    The last one does not count, since `Ω` has no entry that is divided by it.
    """
    pivots, lengths = diagonal(lower)[definite:] ** 2, squared_lengths(lower)[definite:]
    large = (
        (pivots / scale)[:-1] >= _LEAST_PIVOT**2 * (lengths / scale).max(axis=0)
        for scale in (1, units**2)
    )
    return jnp.logical_and(*large).all(axis=0)


def _tangents(factors: Factors, da: Matrix, definite: int, units: Matrix | None = None) -> Factors:
    """`(dL, B, Ω)` in `dL = B + L Ω`, with `B = dA Qᵀ`.

    Any skew `Ω` gives the right derivative of `L Lᵀ`. This one keeps `dL` triangular as well, or
    as `triangularise` says for `units`.
    """
    lower, basis, inverse = factors
    inside = product(da, transpose(basis))
    excess = above_diagonal(product(inverse, inside))
    if units is not None:
        kept = _is_well_conditioned(lax.stop_gradient(lower), units[:, 0], definite)
        excess = where(kept | (np.arange(len(lower)) < definite)[:, None, None], excess, 0)
    turn = transpose(excess) - excess
    return inside + product(lower, turn), inside, turn


def triangularise(a: Matrix, definite: int, units: Vector | None = None) -> Matrix:
    """The factor `L` with `L Lᵀ = A Aᵀ`, accurate even where that product would not be.

    The first `definite` rows are taken to be independent, however little they differ.

    At a row that depends on those above it, `L` may have no derivative. The tangent then leaves the
    triangle, so that the derivative of `L Lᵀ` is still right.

    Near such a row, the columns of `L` rotate at a rate of one over its pivot. A caller that needs
    only some root gives `units`, a typical size for each row after the `definite`. The tangent then
    leaves that rotation out wherever a pivot is small, so that it stays as small as `dA`.
    """
    if units is None:
        return _lower(a, definite)
    return _lower(a, definite, jnp.broadcast_to(units[:, None], (len(units), 1, a.shape[-1])))


def with_triangular_tangent(lower: Matrix) -> Matrix:
    """The same factor, with any rotation that `triangularise` left out of its tangent put back."""
    again = triangularise(lower, 0)
    return lax.stop_gradient(lower) + (again - lax.stop_gradient(again))


def _lower_jvp(a: Matrix, da: Matrix, definite: int, *units: Matrix) -> tuple[Matrix, Matrix]:
    factors = factorise(a, definite, *units)
    return factors[0], _tangents(factors, da, definite, *units)[0]


@with_derivative(_lower_jvp)
def _lower(a: Matrix, definite: int, *units: Matrix) -> Matrix:
    return _kernels(a).factorise(a, definite=definite, whole=False)[0]


def _factorise_jvp(a: Matrix, da: Matrix, definite: int, *units: Matrix) -> tuple[Factors, Factors]:
    factors = _, basis, inverse = factorise(a, definite, *units)
    d_lower, inside, turn = _tangents(factors, da, definite, *units)
    outside = da - product(inside, basis)
    d_basis = product(inverse, outside) - product(turn, basis)
    return factors, (d_lower, d_basis, -product(product(inverse, d_lower), inverse))


@with_derivative(_factorise_jvp)
def factorise(a: Matrix, definite: int, *units: Matrix) -> Factors:
    """`(L, Q, M)`: `A = L Q` with orthonormal rows in `Q`; `M` inverts `L`'s independent part.

    The other arguments are as for `triangularise`.
    """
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
