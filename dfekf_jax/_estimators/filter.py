"""The Gaussian filter: a prediction, and an update by each reading."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array

from .._data.status import Codes, Status
from .._data.timeline import Moment
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    accumulate,
    all_finite,
    beside,
    diagonal,
    epsilon,
    identity,
    negligible,
    squared_lengths,
)
from .._method.forms import Deviations
from .._method.method import Method
from .._method.stage import Error, Stage
from .._model.system import Noise, System, Unread
from .prediction import Prediction, blank, conclude, with_status
from .protocol import Controlled, Gaussian


class Innovation(NamedTuple):
    """How a reading compares with its prediction."""

    expected: Vector
    value: Vector
    cov: Matrix
    log_likelihood: Array
    distance: Array  # the normalised innovation squared
    gated: Flags
    imprecise: Flags  # whether the transform's rounding is a visible part of it


class Update(NamedTuple):
    """The estimate before and after a reading."""

    predicted: Gaussian
    filtered: Gaussian
    innovation: Innovation


class Filter(Controlled[Gaussian, Vector, Update]):
    """Predicts, and updates by each reading."""

    def __init__(self, system: System, method: Method, gate: Array | None) -> None:
        self.prediction = Prediction(system, method)
        self.system, self.transform, self.scheme = system, method.transform, method.scheme
        self.form, self.gate, self.noise = self.prediction.form, gate, system.reading_noise()

    def start(self, prior: Gaussian) -> Gaussian:
        return prior

    def move(self, belief: Gaussian, stage: Stage) -> tuple[Gaussian, Error | None]:
        return self.prediction.move(belief, stage)

    def failed(self, belief: Gaussian) -> Flags:
        return self.prediction.failed(belief)

    def arrive(self, belief: Gaussian, fault: Codes) -> Gaussian:
        return self.prediction.arrive(belief, fault)

    def _expect(
        self, now: Moment, mean: Vector, root: Matrix, unread: Unread
    ) -> tuple[Vector, Matrix, Unread]:
        """The reading's mean and columns, which are zero where it is `undefined`, and that."""
        observe = functools.partial(self.system.observe, now, unread=unread)
        centre, differences = self.transform.differences(observe, mean, root)
        undefined = unread & ~(jnp.isfinite(centre) & jnp.isfinite(differences).all(axis=1))
        centre = jnp.where(undefined, 0, centre)
        differences = jnp.where(undefined[:, None], 0, differences)
        if not self.transform.linear:
            differences = self.system.wrap(differences)
        if self.system.model.angles and not self.transform.local:
            differences += 2 * math.pi * self._whole_turns(now, mean, root, differences)
        return *self.transform.moments(centre, differences, len(mean)), undefined

    def _whole_turns(self, now: Moment, mean: Vector, root: Matrix, wrapped: Matrix) -> Matrix:
        """What wrapping took from the angles of points that lie more than half a turn away.

        Points much nearer have not wrapped, and each doubling of the distance about doubles a gap.
        """
        mean, root, wrapped = jax.lax.stop_gradient((mean, root, wrapped))
        observe = functools.partial(self.system.observe, now)
        shares = 0.5 ** jnp.arange(5, 0, -1, dtype=mean.dtype)
        nearer = jax.vmap(lambda s: self.transform.differences(observe, mean, s * root)[1])(shares)
        gaps = jnp.zeros_like(wrapped)
        for further in (*nearer, wrapped):
            gaps = 2 * gaps + self.system.wrap(further - 2 * gaps)
        return jax.lax.stop_gradient(
            jnp.nan_to_num(jnp.round((gaps - wrapped) / (2 * math.pi)), nan=0)
        )

    def condition(self, belief: Gaussian, now: Moment, y: Vector) -> tuple[Gaussian, Update]:
        """The update. Components of `y` that are NaN take no part."""
        system, form, gate, seen = self.system, self.form, self.gate, ~jnp.isnan(y)
        root, broken = form.columns(belief.dispersion)
        noise = self.noise(now, belief.mean, ~seen)
        expected, after, undefined = self._expect(now, belief.mean, root, ~seen)
        rounding = expected * (epsilon(y.dtype) * self.transform.magnification(system.n, y.dtype))
        columns = (
            _with_rounding(noise, system.n**0.5 * rounding)
            if self.transform.counts_rounding
            else noise.root
        )
        whole = Deviations(self.transform.before(root), after, columns, self.prediction.signs)
        innovation = jnp.where(seen, system.wrap(jnp.where(seen, y, 0) - expected), 0)
        update = form.condition(belief.dispersion, _hide(whole, seen, noise.diagonal), innovation)

        distance, count = jnp.sum(update.whitened**2, axis=0), seen.sum(axis=0, dtype=y.dtype)
        log_det = 2 * jnp.log(diagonal(update.innovation_root)).sum(axis=0)
        gated = _beyond(gate, distance, count)
        used = (count > 0) & ~gated
        log_likelihood = jnp.where(
            used, -(distance + log_det + count * math.log(2 * math.pi)) / 2, 0
        )

        innovation_cov = form.spread(belief.dispersion, whole)
        computable = all_finite(jnp.where(seen, diagonal(innovation_cov), 0))
        singular = _singular(update.innovation_root, noise.root, form.resolution(y.dtype))
        mean, remainder = accumulate(
            belief.mean, belief.remainder, jnp.where(used, update.shift, 0)
        )
        dispersion = jnp.where(used, update.dispersion, belief.dispersion)
        filtered = conclude(
            Gaussian(mean, dispersion, belief.status, remainder),
            (jnp.isinf(y).any(axis=0), Status.INFINITE_READING),
            (False if gate is None else ~((gate > 0) & (gate <= 1)), Status.INVALID_GATE),
            (broken, Status.NOT_POSITIVE_DEFINITE),
            (~noise.valid & (count > 0), Status.INVALID_COVARIANCE),
            (singular & computable, Status.SINGULAR_INNOVATION),
            (~jnp.isfinite(log_likelihood), Status.NOT_FINITE),
            (form.indefinite(dispersion), Status.NOT_POSITIVE_DEFINITE),
        )
        failed = filtered.status != 0
        imprecise = (seen & (rounding**2 > 0.1**2 * diagonal(innovation_cov))).any(axis=0)
        unknown = undefined | noise.undefined
        comparison = Innovation(
            blank(failed | undefined, expected),
            blank(failed | gated | ~seen, innovation),
            blank(failed | unknown | unknown[:, None], innovation_cov),
            jnp.where(failed, -jnp.inf, log_likelihood),
            blank(failed | ~used, distance),
            gated & ~failed,
            imprecise & ~failed,
        )
        return filtered, Update(with_status(belief, filtered.status), filtered, comparison)


def _with_rounding(noise: Noise, rounding: Vector) -> Matrix:
    """The noise's columns with the rounding of differences added. An exact sensor stays exact."""
    exact = _vanishes(noise.root, negligible(rounding.dtype))
    rounding = jax.lax.stop_gradient(jnp.where(exact, 0, rounding))
    unit = identity(len(rounding), rounding.dtype)
    if noise.diagonal:
        return unit * jnp.where(
            exact, 0, jnp.hypot(jnp.where(exact, 1, diagonal(noise.root)), rounding)
        )
    return beside(noise.root, unit * rounding)


def _hide(d: Deviations, seen: Array, diagonal_noise: bool) -> Deviations:
    """Replace each unseen component by unit noise that is independent of everything."""
    after, noise = (jnp.where(seen[:, None], block, 0) for block in (d.after, d.noise))
    filler = identity(len(seen), noise.dtype) * ~seen
    return d._replace(
        after=after, noise=noise + filler if diagonal_noise else beside(noise, filler)
    )


def _beyond(gate: Array | None, distance: Array, count: Array) -> Flags:
    """Whether a chi-square variable with `count` degrees of freedom lies past the gate."""
    if gate is None:
        return jnp.zeros(distance.shape, bool)
    distance, gate = jax.lax.stop_gradient((distance, gate))
    tail = gammaincc(jnp.maximum(count, 1) / 2, jnp.minimum(distance, 1e30) / 2)
    return tail < 1 - gate


def _singular(root: Matrix, noise_root: Matrix, resolution: float) -> Flags:
    """Whether the innovation's root has a pivot that is zero, or only rounding.

    A pivot is at least that of the noise, so a small one is in doubt only where that is zero.
    """
    doubtful = _vanishes(root, resolution) & _vanishes(noise_root, negligible(root.dtype))
    return (doubtful | ~(diagonal(root) > 0)).any(axis=0)


def _vanishes(lower: Matrix, tolerance: float) -> Array:
    return diagonal(lower) ** 2 <= tolerance**2 * squared_lengths(lower)
