"""Triangular factors of small matrices, as array operations on all runs at once."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._runtime.devices import on_cpu
from .._runtime.masking import where
from .arrays import (
    Matrix,
    Vector,
    diagonal,
    epsilon,
    identity,
    negligible,
    squared_lengths,
    transpose,
)


def _from_columns(pieces: list[Array], size: int) -> Matrix:
    return transpose(lax.concatenate(pieces, 0).reshape(size, size, -1))


def _first(a: Array) -> Array:
    return lax.slice_in_dim(a, 0, 1)


def _rest(a: Array) -> Array:
    return lax.slice_in_dim(a, 1, None)


def factorise(a: Matrix, *, definite: int, whole: bool) -> tuple[Matrix, ...]:
    """Modified Gram-Schmidt on the rows. Its `L` is as accurate as Householder's.

    Each turn has new shapes, for which `lax` traces five times as fast as `jnp`.
    """
    size, _, runs = a.shape
    lengths = squared_lengths(a) * (np.arange(size) >= definite)[:, None]
    # What rounding leaves of a dependent row points nowhere, so nothing is projected on it.
    floors = lax.split((8 * epsilon(a.dtype)) ** 2 * lengths, [1] * size)
    row, rows, pieces, never = a[:1], [], [], jnp.full_like(floors[0], jnp.inf)
    for i, floor in enumerate(floors):
        dots = lax.reduce_sum(lax.mul(a, row), (1,))
        pivot, dots = _first(dots), _rest(dots)
        ratios, norm = lax.div(dots, lax.select(pivot > floor, pivot, never)), lax.sqrt(pivot)
        rows.append(row)
        pieces += [lax.full((i, runs), 0, a.dtype), norm, lax.mul(ratios, norm)]
        if i + 1 == size:
            break
        below, ratios = _rest(a), lax.expand_dims(ratios, (1,))
        a = lax.sub(below, lax.mul(ratios, row))
        # With the next row made apart, a CPU updates the others and takes their products in one
        # pass. A GPU would launch another kernel for it.
        row = _first(below) - _first(ratios) * row if on_cpu() else _first(a)
    lower = _from_columns(pieces, size)
    if not whole:
        return (lower,)
    least, norms = negligible(a.dtype) ** 2 * lengths, diagonal(lower)
    # A doubtful direction is not quite orthogonal, so it stays only if a later row uses it.
    firm, used = norms**2 > least, (lower**2 > least[:, None]).any(axis=0)
    basis = jnp.concatenate(rows) * (1 / where(used, norms, jnp.inf))[:, None]
    return lower, basis, _substitute(lower, 1 / where(firm, norms, jnp.inf))


def invert_lower(lower: Matrix) -> Matrix:
    return _substitute(lower, 1 / diagonal(lower))


def _substitute(lower: Matrix, scales: Vector) -> Matrix:
    """The inverse by forward substitution, given those of the pivots. A zero leaves a row out."""
    unit = jnp.broadcast_to(identity(len(lower), lower.dtype), lower.shape)
    rows = []
    for i, scale in enumerate(lax.split(scales[:, None], [1] * len(lower))):
        rows.append(lax.mul(_first(unit), scale))
        if i + 1 < len(lower):
            unit = lax.sub(_rest(unit), lax.mul(lower[i + 1 :, i : i + 1], rows[-1]))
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
