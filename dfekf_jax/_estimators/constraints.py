"""What jumps, projections and bounds do to a Gaussian."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._data.status import Status, first_failure
from .._data.timeline import Moment
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    beside,
    matvec,
    remainder_after,
    safe_sqrt,
    squared_lengths,
)
from .._linalg.triangular import triangularise
from .._method.forms import Deviations, Form
from .._method.transforms import Transform
from .._model.bounds import Bounds
from .._model.maps import Maps
from .protocol import Gaussian, only_where
from .quadrature import truncated

# A bound counts in full up to the first of these standard deviations from the mean, and from the
# second on not at all. One pass leaves the mean beyond, or all but, so a second changes little.
_FULL, _NONE = 0.5, 1.0
# How far apart, in standard deviations, the points of a projection lie.
_SPACING = 1 / 8
_FAR = 1e6  # standard deviations, in place of an infinite bound


def jumped(
    maps: Maps, transform: Transform, t: Array, value: PyTree, mean: Vector, root: Matrix
) -> tuple[Vector, Deviations]:
    """The mean after an event, and the columns that pair with `root`."""
    n = len(mean)
    centre, differences = transform.differences(
        lambda x: jnp.concatenate(maps.jump(t, value, x)), mean, root
    )
    shift, change = transform.moments(jnp.zeros_like(mean), differences[n:], n)
    before = transform.before(root)
    return maps.clip(centre[:n] + shift), Deviations(
        before, before + change, before[:, :0], transform.signs(n)
    )


def projected(maps: Maps, now: Moment, mean: Vector, root: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """The mean, the columns that pair with `root`, and those that the curvature adds.

    Each column is differenced on whichever side of the mean is the smoother, so that the cut in a
    wrapped angle is not taken for a slope.
    """
    offsets = beside(jnp.zeros_like(root[:, :1]), *(k * _SPACING * root for k in (1, 2, -1, -2)))
    points, moves = maps.project(now, mean[:, None] + offsets)
    near, far, near_behind, far_behind = jnp.split(moves[:, 1:] - moves[:, :1], 4, axis=1)
    ahead, behind = far - 2 * near, far_behind - 2 * near_behind
    forwards = jnp.abs(ahead) <= jnp.abs(behind)
    slopes = jnp.where(forwards, near - ahead / 2, behind / 2 - near_behind) / _SPACING
    bends = jnp.where(forwards, ahead, behind) / (2**0.5 * _SPACING**2)
    # The small side of a smooth map may change, so there both count and the result is smooth.
    smooth = jnp.abs(ahead - behind) <= _SPACING * jnp.sqrt(squared_lengths(root))[:, None] / 64
    slopes = jnp.where(
        smooth, (8 * (near - near_behind) - far + far_behind) / (12 * _SPACING), slopes
    )
    bends = jnp.where(smooth, (ahead + behind) / (2**1.5 * _SPACING**2), bends)
    return maps.clip(points[:, 0]), root + slopes, bends


def reweigh(columns: Matrix, along: Vector, direction: Vector, deviation: Array) -> Matrix:
    """Scale the spread of one standardised variable, `direction`, which `along` regresses on."""
    part = along[:, None] * direction
    return (columns - part) + deviation * part


def confined(bounds: Bounds, mean: Vector, root: Matrix) -> tuple[Vector, Matrix]:
    """Cut off the Gaussian at each bound in turn, and keep its mean and covariance."""
    lower, upper = bounds.like(mean)

    def cut(carry: tuple[Vector, Matrix], i: Array) -> tuple[tuple[Vector, Matrix], None]:
        mean, root = carry
        x, deviation = mean[i], safe_sqrt(jnp.sum(root[i] ** 2, axis=0))
        unit = jnp.where(deviation > 0, deviation, 1)
        low, high = (
            _clearance(x, bound[i], side, unit) for bound, side in ((lower, 1), (upper, -1))
        )
        share = jnp.where(deviation > 0, 1 - _fading(low) * _fading(high), 0)
        side, near = jnp.where(low < high, 1, -1), -jnp.minimum(jnp.minimum(low, high), _NONE)
        depth, narrowing = truncated(near, _span(lower[i], upper[i], unit))
        direction = root[i] / unit
        along = matvec(root, direction)
        mean = mean + along * (share * side * (near + depth))
        return (mean, reweigh(root, along, direction, 1 + share * (narrowing - 1))), None

    # Cutting one state moves those that are correlated with it, so there is a second pass.
    order = jnp.tile(jnp.arange(len(mean)), min(len(mean), 2))
    runs = max(mean.shape[-1], root.shape[-1])
    start = tuple(jnp.broadcast_to(a, (*a.shape[:-1], runs)) for a in (mean, root))
    mean, root = lax.scan(cut, (start[0], start[1]), order)[0]
    return bounds.clip(mean), root


def _clearance(x: Array, bound: Array, side: int, unit: Array) -> Array:
    finite = jnp.isfinite(bound)
    return jnp.where(finite, side * (x - jnp.where(finite, bound, x)) / unit, _FAR)


def _span(lower: Array, upper: Array, unit: Array) -> Array:
    finite = jnp.isfinite(lower) & jnp.isfinite(upper)
    return jnp.where(finite, jnp.where(finite, upper - lower, 0) / unit, _FAR)


def _fading(clearance: Array) -> Array:
    share = jnp.clip((clearance - _FULL) / (_NONE - _FULL), 0, 1)
    return share**2 * (3 - 2 * share)


def moved_to(belief: Gaussian, mean: Vector, dispersion: Matrix) -> Gaussian:
    kept = remainder_after(belief.mean, belief.remainder, mean)
    return Gaussian(mean, dispersion, belief.status, kept)


def confine(bounds: Bounds | None, form: Form, belief: Gaussian, wanted: Flags) -> Gaussian:
    """`confined`, for those of the `wanted` runs that are near a bound."""
    if bounds is None:
        return belief
    (lower, upper), root = bounds.like(belief.mean), form.factor(belief.dispersion)
    clearance = jnp.minimum(belief.mean - lower, upper - belief.mean)
    reach = _NONE * jnp.sqrt(lax.stop_gradient(squared_lengths(root)))
    near = wanted & (clearance < reach).any(axis=0)

    def cut() -> Gaussian:
        mean, columns = confined(bounds, belief.mean, root)
        return moved_to(belief, mean, form.from_root(triangularise(columns, 0)))

    return only_where(near, cut, belief)


def project(maps: Maps, form: Form, belief: Gaussian, now: Moment) -> Gaussian:
    if not maps.projects:
        return belief
    mean, *columns = projected(maps, now, belief.mean, form.factor(belief.dispersion))
    return moved_to(belief, mean, form.from_root(triangularise(beside(*columns), 0)))


def jump(
    maps: Maps, transform: Transform, form: Form, belief: Gaussian, t: Array, value: PyTree
) -> Gaussian:
    form = form.for_linear_transform() if transform.linear else form
    root, broken = form.columns(belief.dispersion)
    mean, deviations = jumped(maps, transform, t, value, belief.mean, root)
    belief = moved_to(belief, mean, form.compress(belief.dispersion, deviations))
    return belief._replace(
        status=first_failure(belief.status, (broken, Status.NOT_POSITIVE_DEFINITE))
    )
