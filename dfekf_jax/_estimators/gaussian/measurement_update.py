"""The measurement update, and with the time update that it inherits, the Gaussian filter.

With `S` a factor of the predicted covariance, the paper's equations (39) to (47) are

    ẑ = h(x̂),   Z̄ = (α / √n) [h(x̂ 1ᵀ + (√n / α) S) − ẑ 1ᵀ]      `Filter.about`
    Re = Z̄ Z̄ᵀ + R,   K = S Z̄ᵀ Re⁻¹                              the innovation and Kalman gain
    x̂ ← x̂ + K (y − ẑ),   P ← P − K Re Kᵀ                        `Form.measurement_update`

The square-root forms take the last two lines by equations (48) to (50), (56) and (57). The rest of
this file is for missing components, angles, gates and the status of a failure. Readings that are
not Gaussian are in `likelihood.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array

from ..._data.status import Status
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
)
from ..._method.forms import Deviations
from ..._model.noise import Unread
from ..._model.system import System
from ..._runtime.masking import where
from ..protocol import Gaussian
from ..records import Innovation, Update
from .corners import one_sided_differences
from .likelihood import correction, expect
from .linearisation import Correction, Linearisation
from .rounding import Differences, Rounding, is_exact, vanishes
from .time_update import TimeUpdate, blank, conclude, with_status

if TYPE_CHECKING:
    from ..method import Method


class Filter(TimeUpdate[Vector, Update]):
    """Predicts, and updates by each reading."""

    reads_gaps = True

    def __init__(self, system: System, method: "Method", gate: Array | None) -> None:
        super().__init__(system, method)
        self.gate, self.noise = gate, system.reading_noise()
        self.rounding = Rounding(system, self.transform)
        # Whether to probe `h` for corners and curvature. A black box may refuse the points.
        self._may_bend = not (system.reading_affine or system.reading_opaque)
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
        if self.transform.counts_rounding and self._may_bend:
            centre, differences = one_sided_differences(self.transform, observe, mean, root)
        else:
            centre, differences = self.transform.differences(observe, mean, root)
        undefined = unread & ~(jnp.isfinite(centre) & jnp.isfinite(differences).all(axis=1))
        centre = where(undefined, 0, centre)
        differences = where(undefined[:, None], 0, differences)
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
    ) -> Correction:
        paired = self._paired(root, linear)
        if self.system.model.observation_dist is None:
            return self._read_gaussian(covariance, now, y, linear, paired)
        return correction(self.rounding, self.form, covariance, now, y, linear, paired)

    def _paired(self, root: Matrix, linear: Linearisation) -> Deviations:
        no_noise = linear.after[:, :0]
        return Deviations(self.transform.before(root), linear.after, no_noise, self.signs)

    def expected_reading(self, belief: Gaussian, now: TimeAndInput) -> tuple[Vector, Matrix]:
        """The predicted measurement and its covariance: `ẑ` and `Z̄ Z̄ᵀ + R` if it is Gaussian."""
        root, unread = self.form.columns(belief.covariance)[0], jnp.ones((self.system.m, 1), bool)
        linear = self.about(now, belief.mean, root, unread)
        d, mean, unknown = self._paired(root, linear), linear.expected, linear.undefined
        if self.system.model.observation_dist is None:
            noise = self.noise(now, belief.mean, unread)
            d = d._replace(noise=self.rounding.counted(noise, mean))
            cov, unknown = self.form.spread(belief.covariance, d), unknown | noise.undefined
        else:
            spread = self.form.spread(belief.covariance, d)
            mean, cov, *_ = expect(self.system, now, mean, spread, jnp.zeros_like(mean))
        return blank(linear.undefined, mean), blank(unknown | unknown[:, None], cov)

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

        mean, remainder = accumulate(belief.mean, belief.remainder, where(used, shift, 0))
        covariance, gate = where(used, covariance, belief.covariance), self.gate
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
        if not self.transform.local or linear.rise is not None or not self._may_bend:
            return jnp.zeros(1, bool)
        there = self.system.observe(*jax.lax.stop_gradient((now, mean[:, None])))[:, 0]
        moved = jnp.abs(self.system.wrap(there - linear.centre))
        return largest(~jnp.isnan(y) & (moved > 3 * reach + 5 * deviation))

    def _read_gaussian(
        self, covariance: Matrix, now: TimeAndInput, y: Vector, linear: Linearisation, d: Deviations
    ) -> Correction:
        system, form, gate, seen = self.system, self.form, self.gate, ~jnp.isnan(y)
        noise = self.noise(now, linear.point, ~seen)
        d = d._replace(noise=self.rounding.counted(noise, linear.centre))
        miss = system.wrap(where(seen, y, 0) - linear.centre)
        innovation = where(seen, miss if linear.rise is None else miss + linear.rise, 0)
        cov, apart = form.spread(covariance, d), gate is not None and gate.ndim == 1
        if gate is not None and apart:
            wild = seen & _beyond(
                gate[:, None], innovation**2 / diagonal(cov), jnp.ones((), y.dtype)
            )
            seen, innovation = seen & ~wild, where(wild, 0, innovation)
        update = form.measurement_update(covariance, _hide(d, seen, noise.diagonal), innovation)

        distance, count = jnp.sum(update.whitened**2, axis=0), seen.sum(axis=0, dtype=y.dtype)
        log_det = 2 * jnp.log(diagonal(update.innovation_root)).sum(axis=0)
        gated = _beyond(None if apart else gate, distance, count)
        used = (count > 0) & ~gated
        term = where(used, -(distance + log_det + count * math.log(2 * math.pi)) / 2, 0)
        computable = all_finite(where(seen, diagonal(cov), 0))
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
                where(failed, -jnp.inf, term),
                blank(failed | ~used, distance),
                skipped & ~failed,
                self.rounding.shows(linear.errors, seen, diagonal(cov), update.innovation_root)
                & ~failed,
                failed,
            )

        variances = jax.lax.stop_gradient(diagonal(cov))
        reach = jnp.sqrt(variances * jax.lax.stop_gradient(distance)), jnp.sqrt(variances)
        return Correction(update.shift, update.covariance, used, checks, skipped, report, reach)


def _hide(d: Deviations, seen: Array, diagonal_noise: bool) -> Deviations:
    """Replace each unseen component by unit noise that is independent of everything."""
    after, noise = (where(seen[:, None], block, 0) for block in (d.after, d.noise))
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
