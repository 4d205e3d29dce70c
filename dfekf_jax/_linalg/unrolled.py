"""Triangular factors of small matrices, as array operations on all runs at once."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._runtime.devices import on_cpu
from .arrays import Matrix, Vector, diagonal, epsilon, identity, negligible, transpose


def _from_columns(pieces: list[Array], size: int) -> Matrix:
    return transpose(jnp.concatenate(pieces).reshape(size, size, -1))


def factorise(a: Matrix, *, definite: int, whole: bool) -> tuple[Matrix, ...]:
    """Modified Gram-Schmidt on the rows. Its `L` is as accurate as Householder's."""
    size, _, runs = a.shape
    lengths = jnp.sum(a * a, axis=1) * (np.arange(size) >= definite)[:, None]
    row, rows, pieces = a[:1], [], []
    for i in range(size):
        dots = jnp.sum(a * row, axis=1)
        pivot, norm = dots[:1], jnp.sqrt(dots[:1])
        # What rounding leaves of a dependent row points nowhere, so nothing is projected on it.
        live = pivot > (8 * epsilon(a.dtype)) ** 2 * lengths[i]
        ratios = dots[1:] / jnp.where(live, pivot, jnp.inf)
        rows.append(row)
        pieces += [jnp.zeros((i, runs), a.dtype), norm, ratios * norm]
        # With the next row made apart, a CPU updates the others and takes their products in one
        # pass. A GPU would launch another kernel for it.
        a, apart = a[1:] - ratios[:, None] * row, a[1:2] - ratios[:1, None] * row
        row = apart if on_cpu() else a[:1]
    lower = _from_columns(pieces, size)
    if not whole:
        return (lower,)
    least, norms = negligible(a.dtype) ** 2 * lengths, diagonal(lower)
    # A doubtful direction is not quite orthogonal, so it stays only if a later row uses it.
    firm, used = norms**2 > least, (lower**2 > least[:, None]).any(axis=0)
    basis = jnp.concatenate(rows) * (1 / jnp.where(used, norms, jnp.inf))[:, None]
    return lower, basis, _substitute(lower, 1 / jnp.where(firm, norms, jnp.inf))


def invert_lower(lower: Matrix) -> Matrix:
    return _substitute(lower, 1 / diagonal(lower))


def _substitute(lower: Matrix, scales: Vector) -> Matrix:
    """The inverse by forward substitution, given those of the pivots. A zero leaves a row out."""
    unit = jnp.broadcast_to(identity(len(lower), lower.dtype), lower.shape)
    rows = []
    for i in range(len(lower)):
        rows.append(unit[:1] * scales[i])
        unit = unit[1:] - lower[i + 1 :, i, None] * rows[-1]
    return jnp.concatenate(rows)


def cholesky(cov: Matrix) -> Matrix:
    size, _, runs = cov.shape
    pieces = []
    for i in range(size):
        norm = jnp.sqrt(cov[0, :1])
        column = cov[0, 1:] / norm
        pieces += [jnp.zeros((i, runs), cov.dtype), norm, column]
        cov = cov[1:, 1:] - column[:, None] * column
    return _from_columns(pieces, size)
