"""Differences of the observation where a corner, such as a table's end, lies among the points."""

import jax
import jax.numpy as jnp

from ..._linalg.arrays import (
    Matrix,
    Vector,
    beside,
    epsilon,
    largest,
    matvec,
    probes,
    squared_lengths,
)
from ..._method.transforms import Map, Transform
from ..._runtime.masking import only_where, where

# A second difference that is this many times its neighbour's shows a corner.
_CONTRAST = 50


def one_sided_differences(
    transform: Transform, fn: Map, mean: Vector, root: Matrix
) -> tuple[Vector, Matrix]:
    """`transform.differences`, but with all points on one side of any corner of `fn`.

    That is the mean's own side or, for a mean exactly on the corner, the side along which `fn`
    varies more. Otherwise the result would depend on the signs and the order of the states.

    Corners are found by three second differences along one line through the mean.
    """
    n = len(mean)
    across = _across(root)
    line = across[:, None] * jnp.array([[2], [4], [-2], [-4]], mean.dtype)
    centre, found = transform.differences(fn, mean, beside(root, line))
    ahead, further, behind, further_behind = jnp.unstack(found[:, n:], axis=1)
    on, before, after = (
        jnp.abs(bend) for bend in (ahead + behind, further_behind - 2 * behind, further - 2 * ahead)
    )
    floor = 64 * epsilon(mean.dtype) * jnp.abs(centre) + (jnp.abs(ahead) + jnp.abs(behind)) / 1000
    sharpest = jnp.maximum(on, jnp.maximum(before, after))
    cornered = sharpest > _CONTRAST * jnp.minimum(before, after) + floor

    # Points whose own places are rounded may show a corner where there is none.
    blur = 1e3 * epsilon(mean.dtype) * transform.magnification(n, mean.dtype) * jnp.abs(mean)
    cornered &= ((across == 0) | (jnp.abs(across) > blur)).all(axis=0)

    def one_side() -> Matrix:
        nudge = across * (2 * transform.magnification(n, mean.dtype) ** -0.5)
        around = jax.vmap(lambda point: transform.differences(fn, point, root)[1])
        first, second = around(jnp.stack([mean + nudge, mean - nudge]))
        beside_mean = jnp.abs(after - before) > sharpest / _CONTRAST
        backwards = where(
            beside_mean, after > before, squared_lengths(first) < squared_lengths(second)
        )
        chosen = where(backwards[:, None], second, first)
        return where(cornered[:, None], chosen, found[:, :n])

    return centre, only_where(largest(cornered), one_side, found[:, :n])


def _across(root: Matrix) -> Vector:
    """A direction of about one standard deviation, along which every uncertain state varies.

    A sum of the columns may cancel in some state, so it is the better of two such sums.
    """
    variances, weights = squared_lengths(root), probes(len(root), root.dtype) / len(root) ** 0.5
    sums = [matvec(root, weights[:, k]) for k in (1, 2)]
    first, second = (where(variances > 0, a * a / variances, 1).min(axis=0) for a in sums)
    return where(first >= second, sums[0], sums[1])
