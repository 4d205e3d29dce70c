"""The measurement update, and with the time update that it inherits, the Gaussian filter.

With `S` a factor of the predicted covariance, the paper's equations (39) to (47) are

    ẑ = h(x̂),   Z̄ = (α / √n) [h(x̂ 1ᵀ + (√n / α) S) − ẑ 1ᵀ]      `Filter.about`
    Re = Z̄ Z̄ᵀ + R,   K = S Z̄ᵀ Re⁻¹                              the innovation and Kalman gain
    x̂ ← x̂ + K (y − ẑ),   P ← P − K Re Kᵀ                        `Form.measurement_update`

The square-root forms take the last two lines by equations (48) to (50), (56) and (57). The rest of
this file is for missing components, angles, gates, other distributions and the status of a failure.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array

from ..._data.status import Check, Status
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    accumulate,
    all_finite,
    beside,
    diagonal,
    identity,
    largest,
    matvec,
)
from ..._linalg.triangular import cholesky, invert_lower
from ..._method.forms import Deviations
from ..._model.noise import Unread
from ..._model.system import System
from ..protocol import Gaussian
from ..records import Innovation, Update
from .corners import one_sided_differences
from .likelihood import expect, weigh
from .rounding import Differences, Errors, Rounding, is_exact, vanishes
from .time_update import TimeUpdate, blank, conclude, with_status

if TYPE_CHECKING:
    from ..method import Method


class Linearisation(NamedTuple):
    """The observation as a linear function of the state, fitted about some `point`."""

    point: Vector
    centre: Vector  # the reading's mean there
    after: Matrix  # its columns, which pair with those of the prior
    undefined: Unread
    errors: Errors  # from rounding, in `after`
    rise: Vector | None = None  # of the line from the prior's mean to `point`, if that is another
    damping: Vector | None = None  # to be added to the update's shift

    @property
    def expected(self) -> Vector:
        return self.centre if self.rise is None else self.centre - self.rise


class _Correction(NamedTuple):
    """What a reading would do, and what may be wrong with that."""

    shift: Vector
    covariance: Matrix
    used: Flags
    checks: tuple[Check, ...]
    gated: Array
    # It takes the runs that fail, to blank each field once. Twice, XLA would recompute the field.
    report: Callable[[Flags], Innovation]
    # Were `h` linear, the most that the update could move it; and the innovation's deviation.
    reach: tuple[Vector, Vector]


class Filter(TimeUpdate[Vector, Update]):
    """Predicts, and updates by each reading."""

    reads_gaps = True

    def __init__(self, system: System, method: "Method", gate: Array | None) -> None:
        super().__init__(system, method)
        self.gate, self.noise = gate, system.reading_noise()
        self.rounding = Rounding(system, self.transform)
        if gate is not None and gate.shape not in ((), (system.m,)):
            raise ValueError(
                f"`gate` has {len(gate)} probabilities, but a reading has {system.m} components."
            )

    def about(
        self,
        now: TimeAndInput,
        mean: Vector,
        root: Matrix,
        unread: Unread,
        difference_scale: Vector | None = None,
    ) -> Linearisation:
        """The line through a Gaussian's sample points. It is zero where it is `undefined`.

        With `difference_scale`, a local transform looks along only that share of each column.
        """
        root = root if difference_scale is None else root * difference_scale
        observe = functools.partial(self.system.observe, now, unread=unread)
        if self.transform.counts_rounding and not self.system.reading_opaque:
            centre, differences = one_sided_differences(self.transform, observe, mean, root)
        else:
            centre, differences = self.transform.differences(observe, mean, root)
        undefined = unread & ~(jnp.isfinite(centre) & jnp.isfinite(differences).all(axis=1))
        centre = jnp.where(undefined, 0, centre)
        differences = jnp.where(undefined[:, None], 0, differences)
        if not self.transform.linear:
            differences = self.system.wrap(differences)
        if self.system.model.angles and not self.transform.local:
            differences += 2 * math.pi * self._whole_turns(now, mean, root, differences)
        centre, after = self.transform.moments(centre, differences, len(mean))
        least = (
            jnp.ones((), mean.dtype) if difference_scale is None else difference_scale.min(axis=0)
        )
        taken = Differences(mean, root, after, centre, least)
        after, errors = self.rounding.sharpen(now, taken, self.noise(now, mean, unread), unread)
        return Linearisation(
            mean,
            centre,
            after if difference_scale is None else after / difference_scale,
            undefined,
            errors,
        )

    def _whole_turns(
        self, now: TimeAndInput, mean: Vector, root: Matrix, wrapped: Matrix
    ) -> Matrix:
        """What wrapping took from the angles of points that lie more than half a turn away."""
        mean, root = jax.lax.stop_gradient((mean, root))
        observe = functools.partial(self.system.observe, now)
        return self.system.whole_turns(
            lambda share: self.transform.differences(observe, mean, share * root)[1], wrapped
        )

    def linearise(
        self, belief: Gaussian, now: TimeAndInput, y: Vector, root: Matrix
    ) -> Linearisation:
        return self.about(now, belief.mean, root, jnp.isnan(y))

    def measurement_update(
        self, belief: Gaussian, now: TimeAndInput, y: Vector
    ) -> tuple[Gaussian, Update]:
        return self.update(belief, now, y, self.linearise)

    def read(
        self, covariance: Matrix, now: TimeAndInput, y: Vector, root: Matrix, linear: Linearisation
    ) -> _Correction:
        paired = Deviations(
            self.transform.before(root), linear.after, linear.after[:, :0], self.signs
        )
        plain = self.system.model.observation_dist is None
        return (self._read_gaussian if plain else self._read_other)(
            covariance, now, y, linear, paired
        )

    def update(
        self,
        belief: Gaussian,
        now: TimeAndInput,
        y: Vector,
        linearise: Callable[[Gaussian, TimeAndInput, Vector, Matrix], Linearisation],
    ) -> tuple[Gaussian, Update]:
        """Components of `y` that are NaN take no part."""
        root, broken = self.form.columns(belief.covariance)
        linear = linearise(belief, now, y, root)
        shift, covariance, used, checks, _, report, reach = self.read(
            belief.covariance, now, y, root, linear
        )
        shift = shift if linear.damping is None else shift + linear.damping

        mean, remainder = accumulate(belief.mean, belief.remainder, jnp.where(used, shift, 0))
        covariance, gate = jnp.where(used, covariance, belief.covariance), self.gate
        updated = conclude(
            self.confine(Gaussian(mean, covariance, belief.status, remainder), used),
            (jnp.isinf(y).any(axis=0), Status.INFINITE_READING),
            (False if gate is None else ~((gate > 0) & (gate <= 1)).all(), Status.INVALID_GATE),
            (broken, Status.NOT_POSITIVE_DEFINITE),
            *checks,
            (self.form.indefinite(covariance), Status.NOT_POSITIVE_DEFINITE),
        )
        filtered = self.project(updated, now)
        comparison = report(filtered.status != 0)
        astray = used & (filtered.status == 0) & self._is_astray(now, y, linear, mean, *reach)
        comparison = comparison._replace(astray=astray)
        return filtered, Update(with_status(belief, filtered.status), filtered, updated, comparison)

    def _is_astray(
        self,
        now: TimeAndInput,
        y: Vector,
        linear: Linearisation,
        mean: Vector,
        reach: Vector,
        deviation: Vector,
    ) -> Flags:
        """Whether `h` at the updated mean is far beyond anything that its line allows."""
        if not self.transform.local or linear.rise is not None or self.system.reading_opaque:
            return jnp.zeros(1, bool)
        there = self.system.observe(*jax.lax.stop_gradient((now, mean[:, None])))[:, 0]
        moved = jnp.abs(self.system.wrap(there - linear.centre))
        return largest(~jnp.isnan(y) & (moved > 3 * reach + 5 * deviation))

    def _read_gaussian(
        self, covariance: Matrix, now: TimeAndInput, y: Vector, linear: Linearisation, d: Deviations
    ) -> _Correction:
        system, form, gate, seen = self.system, self.form, self.gate, ~jnp.isnan(y)
        noise = self.noise(now, linear.point, ~seen)
        d = d._replace(noise=self.rounding.counted(noise, linear.centre))
        miss = system.wrap(jnp.where(seen, y, 0) - linear.centre)
        innovation = jnp.where(seen, miss if linear.rise is None else miss + linear.rise, 0)
        cov, apart = form.spread(covariance, d), gate is not None and gate.ndim == 1
        if gate is not None and apart:
            wild = seen & _beyond(
                gate[:, None], innovation**2 / diagonal(cov), jnp.ones((), y.dtype)
            )
            seen, innovation = seen & ~wild, jnp.where(wild, 0, innovation)
        update = form.measurement_update(covariance, _hide(d, seen, noise.diagonal), innovation)

        distance, count = jnp.sum(update.whitened**2, axis=0), seen.sum(axis=0, dtype=y.dtype)
        log_det = 2 * jnp.log(diagonal(update.innovation_root)).sum(axis=0)
        gated = _beyond(None if apart else gate, distance, count)
        used = (count > 0) & ~gated
        term = jnp.where(used, -(distance + log_det + count * math.log(2 * math.pi)) / 2, 0)
        computable = all_finite(jnp.where(seen, diagonal(cov), 0))
        singular = _singular(update.innovation_root, noise.root, form.resolution(y.dtype))
        checks = (
            (~noise.valid & (count > 0), Status.INVALID_COVARIANCE),
            (singular & computable, Status.SINGULAR_INNOVATION),
            (~jnp.isfinite(term), Status.NOT_FINITE),
        )
        unknown = linear.undefined | noise.undefined
        skipped = wild if apart else gated

        def report(failed: Flags) -> Innovation:
            shown = blank(failed | unknown | unknown[:, None], cov)
            return Innovation(
                blank(failed | linear.undefined, linear.expected),
                shown,
                blank(failed | gated | ~seen, innovation),
                shown,
                jnp.where(failed, -jnp.inf, term),
                blank(failed | ~used, distance),
                skipped & ~failed,
                self.rounding.shows(linear.errors, seen, diagonal(cov), update.innovation_root)
                & ~failed,
                failed,
            )

        variances = jax.lax.stop_gradient(diagonal(cov))
        reach = jnp.sqrt(variances * jax.lax.stop_gradient(distance)), jnp.sqrt(variances)
        return _Correction(update.shift, update.covariance, used, checks, skipped, report, reach)

    def _read_other(
        self, covariance: Matrix, now: TimeAndInput, y: Vector, linear: Linearisation, d: Deviations
    ) -> _Correction:
        system, form, seen = self.system, self.form, ~jnp.isnan(y)
        z, undefined = linear.expected, linear.undefined
        nearest = linear.centre + system.wrap(y - linear.centre) if system.model.angles else y
        update = weigh(system, form, now, covariance, z, d, nearest)
        spread = form.spread(covariance, d)
        moments = expect(system, now, z, spread, jnp.where(seen, y, 0))
        innovation = blank(~seen, moments.innovation)
        unknown = undefined | undefined[:, None]
        cov = blank(unknown, moments.innovation_cov)
        known = jnp.where(seen & seen[:, None], cov, identity(len(y), y.dtype))
        whitened = matvec(invert_lower(cholesky(known)), jnp.where(seen, innovation, 0))
        used, never = seen.any(axis=0), jnp.zeros_like(update.rough)
        checks = (
            (update.impossible, Status.IMPOSSIBLE_READING),
            (update.rough, Status.ROUGH_DISTRIBUTION),
            (~jnp.isfinite(update.log_likelihood), Status.NOT_FINITE),
        )

        def report(failed: Flags) -> Innovation:
            return Innovation(
                blank(failed | undefined, moments.mean),
                blank(failed | unknown, moments.cov),
                blank(failed, innovation),
                blank(failed, cov),
                jnp.where(failed, -jnp.inf, update.log_likelihood),
                blank(failed | ~used, jnp.sum(whitened**2, axis=0)),
                never & ~failed,
                self.rounding.shows(linear.errors, seen, moments.resolution) & ~failed,
                failed,
            )

        spread = jax.lax.stop_gradient(diagonal(spread))
        resolution = jax.lax.stop_gradient(jnp.nan_to_num(moments.resolution, nan=0, posinf=0))
        reach = jnp.abs(update.z_shift), jnp.sqrt(jnp.maximum(spread, resolution))
        return _Correction(update.shift, update.covariance, used, checks, never, report, reach)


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
    doubtful = vanishes(root, resolution) & is_exact(noise_root)
    return (doubtful | ~(diagonal(root) > 0)).any(axis=0)
