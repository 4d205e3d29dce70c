"""What jumps, projections and bounds do to a Gaussian."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._data.status import Status, first_failure
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    beside,
    epsilon,
    matvec,
    remainder_after,
    safe_sqrt,
    squared_lengths,
)
from ..._method.forms import Cholesky, Deviations, Form
from ..._method.transforms import Transform
from ..._model.bounds import Bounds
from ..._model.maps import Maps
from ..._runtime.masking import only_where, where
from ..protocol import Gaussian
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
    n, before = len(mean), transform.before(root)

    def both(x: Matrix) -> Matrix:
        return jnp.concatenate(maps.jump(t, value, x))

    sampled = functools.partial(maps.about_centre, both) if transform.one_sided else both
    centre, differences = transform.differences(sampled, mean, root)
    if transform.counts_rounding:  # where the jump is linear, far points have less rounding
        scale = jnp.asarray(transform.magnification(n, mean.dtype), mean.dtype)
        far = transform.differences(both, mean, scale * root)[1] / scale
        sizes = jnp.tile(jnp.abs(mean) + jnp.abs(centre[:n]) + jnp.abs(root).sum(axis=1), (2, 1))
        same = jnp.abs(far - differences) <= 8 * epsilon(mean.dtype) * sizes[:, None]
        differences = where(same, far, differences)
    shifts, columns = transform.moments(jnp.zeros_like(centre), differences, n)
    # Of a state's new values and its moves, those that vary less have the less rounding.
    shrinks = squared_lengths(columns[:n]) < squared_lengths(columns[n:])
    after = where(shrinks[:, None], columns[:n], before + columns[n:])
    return maps.clip(centre[:n] + where(shrinks, shifts[:n], shifts[n:])), Deviations(
        before, after, before[:, :0], transform.signs(n)
    )


def projected(
    maps: Maps, now: TimeAndInput, mean: Vector, root: Matrix
) -> tuple[Vector, Matrix, Matrix]:
    """The mean, the columns that pair with `root`, and those that the curvature adds.

    Each column is differenced on whichever side of the mean is the smoother, so that the cut in a
    wrapped angle is not taken for a slope.
    """
    offsets = beside(jnp.zeros_like(root[:, :1]), *(k * _SPACING * root for k in (1, 2, -1, -2)))
    points, moves = maps.project(now, mean[:, None] + offsets)
    near, far, near_behind, far_behind = jnp.split(moves[:, 1:] - moves[:, :1], 4, axis=1)
    ahead, behind = far - 2 * near, far_behind - 2 * near_behind
    forwards = jnp.abs(ahead) <= jnp.abs(behind)
    slopes = where(forwards, near - ahead / 2, behind / 2 - near_behind) / _SPACING
    bends = where(forwards, ahead, behind) / (2**0.5 * _SPACING**2)
    # The small side of a smooth map may change, so there both count and the result is smooth.
    smooth = jnp.abs(ahead - behind) <= _SPACING * jnp.sqrt(squared_lengths(root))[:, None] / 64
    slopes = where(smooth, (8 * (near - near_behind) - far + far_behind) / (12 * _SPACING), slopes)
    bends = where(smooth, (ahead + behind) / (2**1.5 * _SPACING**2), bends)
    # A state that is pinned keeps no variance at all, not even rounding.
    pinned = (points == points[:, :1]).all(axis=1) & (moves != moves[:, :1]).any(axis=1)
    columns = (c - lax.stop_gradient(where(pinned[:, None], c, 0)) for c in (root + slopes, bends))
    return maps.clip(points[:, 0]), next(columns), next(columns)


def reweigh(columns: Matrix, along: Vector, direction: Vector, deviation: Array) -> Matrix:
    """Scale the spread of one standardised variable, `direction`, which `along` regresses on."""
    part = along[:, None] * direction
    return (columns - part) + deviation * part


@jax.jit  # it is traced once for the prior, and for before and after a reading
def confined(bounds: Bounds, mean: Vector, root: Matrix) -> tuple[Vector, Matrix]:
    """Cut off the Gaussian at each bound in turn, and keep its mean and covariance."""
    lower, upper = bounds.like(mean)

    def cut(carry: tuple[Vector, Matrix], i: Array) -> tuple[tuple[Vector, Matrix], None]:
        mean, root = carry
        x, deviation = mean[i], safe_sqrt(jnp.sum(root[i] ** 2, axis=0))
        unit = where(deviation > 0, deviation, 1)
        low, high = (
            _clearance(x, bound[i], side, unit) for bound, side in ((lower, 1), (upper, -1))
        )
        share = where(deviation > 0, 1 - _fading(low) * _fading(high), 0)
        side, near = where(low < high, 1, -1), -jnp.minimum(jnp.minimum(low, high), _NONE)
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
    return where(finite, side * (x - where(finite, bound, x)) / unit, _FAR)


def _span(lower: Array, upper: Array, unit: Array) -> Array:
    finite = jnp.isfinite(lower) & jnp.isfinite(upper)
    return where(finite, where(finite, upper - lower, 0) / unit, _FAR)


def _fading(clearance: Array) -> Array:
    share = jnp.clip((clearance - _FULL) / (_NONE - _FULL), 0, 1)
    return share**2 * (3 - 2 * share)


def moved_to(belief: Gaussian, mean: Vector, covariance: Matrix) -> Gaussian:
    kept = remainder_after(belief.mean, belief.remainder, mean)
    return Gaussian(mean, covariance, belief.status, kept)


def confine(bounds: Bounds | None, form: Form, belief: Gaussian, wanted: Flags) -> Gaussian:
    """`confined`, for those of the `wanted` runs that are near a bound."""
    if bounds is None:
        return belief
    (lower, upper), root = bounds.like(belief.mean), form.factor(belief.covariance)
    clearance = jnp.minimum(belief.mean - lower, upper - belief.mean)
    reach = _NONE * jnp.sqrt(lax.stop_gradient(squared_lengths(root)))
    near = wanted & (clearance < reach).any(axis=0)

    def cut() -> Gaussian:
        mean, columns = confined(bounds, belief.mean, root)
        return moved_to(belief, mean, form.from_root(form.triangularise(columns)))

    return only_where(near, cut, belief)


def drawn_inside(
    bounds: Bounds, draws: Matrix, mean: Vector, root: Matrix, wanted: Flags
) -> Matrix:
    """Draws of a Gaussian, mapped into the bounds with the moments that `confine` gives it.

    Each state goes through a smooth clip, a difference of softplus functions. A shift and a scale
    ahead of that are iterated until quadrature finds those moments.
    """
    cut = confine(bounds, Cholesky(), Gaussian(mean, root, jnp.zeros(wanted.shape, int)), wanted)
    before, spread = (safe_sqrt(squared_lengths(r))[:, None] for r in (root, cut.covariance))
    target, (lower, upper) = cut.mean[:, None], bounds.like(draws)
    width = where(spread > 0, spread, 1) / 3

    def clipped(x: Matrix) -> Matrix:
        def easing(bound: Array) -> Matrix:
            distance = jnp.abs(x - where(jnp.isfinite(bound), bound, 0)) / width
            return where(jnp.isfinite(bound), width * jnp.log1p(jnp.exp(-distance)), 0)

        return bounds.clip(x) + easing(lower) - easing(upper)

    nodes = np.linspace(-6, 6, 49, dtype=mean.dtype)[:, None]
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()

    def improve(_: int, guess: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        gaps = clipped(guess[0] + guess[1] * nodes) - target
        miss = jnp.sum(weights * gaps, axis=1, keepdims=True)
        found = safe_sqrt(jnp.sum(weights * (gaps - miss) ** 2, axis=1, keepdims=True))
        ratio = where(found > 0, spread / where(found > 0, found, 1), 1)
        return guess[0] - miss, guess[1] * jnp.minimum(ratio, 2)

    centre, scale = lax.fori_loop(0, 30, improve, (target, spread))
    normals = (draws - mean[:, None]) / where(before > 0, before, 1)
    return where(spread > 0, clipped(centre + scale * normals), target)


def project(maps: Maps, form: Form, belief: Gaussian, now: TimeAndInput) -> Gaussian:
    if not maps.projects:
        return belief
    mean, *columns = projected(maps, now, belief.mean, form.factor(belief.covariance))
    return moved_to(belief, mean, form.from_root(form.triangularise(beside(*columns))))


def jump(
    maps: Maps, transform: Transform, form: Form, belief: Gaussian, t: Array, value: PyTree
) -> Gaussian:
    root, broken = form.columns(belief.covariance)
    mean, deviations = jumped(maps, transform, t, value, belief.mean, root)
    belief = moved_to(belief, mean, form.time_update(belief.covariance, deviations))
    return belief._replace(
        status=first_failure(belief.status, (broken, Status.NOT_POSITIVE_DEFINITE))
    )
