"""Differences of the observation where the mean lies exactly on a corner, such as a table's end."""

import jax.numpy as jnp

from .._linalg.arrays import (
    Matrix,
    Vector,
    beside,
    epsilon,
    largest,
    matvec,
    probe,
    squared_lengths,
)
from .._method.transforms import Map, Transform
from .._runtime.masking import only_where


def steeper_side(
    transform: Transform, fn: Map, mean: Vector, root: Matrix
) -> tuple[Vector, Matrix]:
    """`transform.differences`, but on a corner those of the side along which `fn` varies more.

    Points on one side might all lie where it is flat, while those of the mirrored model do not.
    """
    n = len(mean)
    across = matvec(root, probe(n, mean.dtype)[:, 1] / n**0.5)
    line = across[:, None] * jnp.array([[1], [2], [-1], [-2]], mean.dtype)
    centre, found = transform.differences(fn, mean, beside(root, line))
    ahead, further, behind, further_behind = jnp.unstack(found[:, n:], axis=1)
    turn, bend = (
        jnp.abs(ahead + behind),
        jnp.abs(further - 2 * ahead) + jnp.abs(further_behind - 2 * behind),
    )
    rounding = 64 * epsilon(mean.dtype) * jnp.abs(centre)
    cornered = turn > 50 * bend + rounding + (jnp.abs(ahead) + jnp.abs(behind)) / 100

    # Points whose own places are rounded may show a corner where there is none.
    blur = 1e3 * epsilon(mean.dtype) * transform.magnification(n, mean.dtype) * jnp.abs(mean)
    cornered &= ((across == 0) | (jnp.abs(across) > blur)).all(axis=0)

    def one_side() -> Matrix:
        nudge = across * (2 * transform.magnification(n, mean.dtype) ** -0.5)
        first, second = (
            transform.differences(fn, mean + step, root)[1] for step in (nudge, -nudge)
        )
        steeper = jnp.where(
            (squared_lengths(first) < squared_lengths(second))[:, None], second, first
        )
        return jnp.where(cornered[:, None], steeper, found[:, :n])

    return centre, only_where(largest(cornered), one_side, found[:, :n])
