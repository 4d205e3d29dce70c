"""A root of a covariance matrix that may be singular."""

import jax.numpy as jnp
from jax import lax

from .._runtime.masking import where
from .arrays import Flags, Matrix, diagonal, epsilon, safe_sqrt, transpose
from .triangular import triangularise


def semidefinite_root(cov: Matrix) -> tuple[Matrix, Flags]:
    """A lower triangular root, and whether `cov` is symmetric and semidefinite up to rounding.

    This is Cholesky with pivoting, on the correlations, so that units play no part. A direction
    that would raise the rank has derivative zero.
    """
    size, eps = len(cov), epsilon(cov.dtype)
    variances = lax.stop_gradient(diagonal(cov))
    scales = where(variances > 0, safe_sqrt(variances), 1)
    correlations = cov / scales / scales[:, None]

    def eliminate(rest: Matrix, _: None) -> tuple[Matrix, Matrix]:
        pivots = diagonal(rest)
        chosen = jnp.arange(size)[:, None] == jnp.argmax(pivots, axis=0)
        pivot = jnp.sum(pivots * chosen, axis=0)
        live = pivot > 2 * size * eps
        column = jnp.sum(rest * chosen, axis=1) * live / jnp.sqrt(where(live, pivot, 1))
        return rest - column[:, None] * column, column

    symmetric = (correlations + transpose(correlations)) / 2
    rest, columns = lax.scan(eliminate, symmetric, length=size)
    defect = jnp.abs(rest) + jnp.abs(correlations - symmetric)
    # A row without variance has no scale to be judged by: it must be zero throughout.
    allowed = where((variances > 0) & (variances[:, None] > 0), 4 * eps**0.5, 0)
    return triangularise(scales[:, None] * transpose(columns), 0), (defect <= allowed).all((0, 1))
