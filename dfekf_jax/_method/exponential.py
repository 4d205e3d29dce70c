"""The exponential scheme, for stiff and linear models."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._data.status import Status
from .._data.timeline import TimeAndInput
from .._linalg.arrays import Matrix, Vector, epsilon, identity, matmul, matvec, squared_lengths
from .._linalg.exponentials import Exponentials, exponentials
from .._model.system import System
from .._runtime.masking import where
from .blind_spots import with_swings
from .errors import Estimate, Variances, error_norm
from .schemes import DEFAULT_TOL, Scheme
from .substep import Change, Error, SigmaPoints, Substep
from .transforms import DerivativeFree, Map

# What is left of the noise's error after its first-order correction, as a share of that.
_UNCORRECTED = 0.03
# The fraction of a step at which its error is probed. It is irrational, so hides no period.
_EARLY = 5**0.5 - 2


class Exponential(Scheme):
    """For stiff and linear models. It takes no derivative of the drift.

    The drift's linear part, found by differences, is integrated exactly, and the rest by Krogstad's
    fourth-order formula. One step is exact for a linear model with held or interpolated inputs,
    however long. On a nonlinear model the covariance is of second order.

    Args:
        substeps: Steps in each interval; beside `tol`, the fewest.
        max_step: Instead of `substeps`: the longest step.
        max_substeps: The most steps in one interval.
        tol: As in `RungeKutta`. It is 1e-3 if neither `substeps` nor `max_step` is given.
    """

    tol: float | None = None

    order: ClassVar[int] = 2
    exhausted: ClassVar[Status] = Status.UNRESOLVED

    def __init__(
        self,
        substeps: int | None = None,
        *,
        max_step: float | None = None,
        max_substeps: int | None = None,
        tol: float | None = None,
    ) -> None:
        if substeps is None and max_step is None and tol is None:
            tol = DEFAULT_TOL
        self._set_mesh(substeps, max_step, max_substeps, tol)

    def sample_step(
        self, system: System, substep: Substep, x: Vector
    ) -> tuple[Change, Error | None]:
        # Points a whole standard deviation out see the curvature that the noise will meet.
        sigma = SigmaPoints(
            DerivativeFree(len(x) ** 0.5), x, jnp.zeros((len(x), *x.shape), x.dtype)
        )
        return self.step(system, substep._replace(discontinuities=0), sigma)

    def step(
        self, system: System, substep: Substep, sigma: SigmaPoints
    ) -> tuple[Change, Error | None]:
        transform, mean, root, _ = sigma
        n, g = len(mean), system.diffusion(substep.inside(0), mean)
        spread = sigma.variances(root) + substep.step * squared_lengths(g)
        linear = _linearise(system, substep, mean, jnp.sqrt(lax.stop_gradient(spread)))
        scaled = substep.step * linear.jacobian
        judged = self.tol is not None and substep.across_jump is None
        probed = [_EARLY] if judged else []
        half, whole, *others = exponentials(scaled, substep.noise_scale * g, linear.units, *probed)
        early = others[0] if judged else None

        def outcome(place: Map) -> Matrix:
            return jnp.concatenate(_krogstad(linear, substep, half, whole, early, place(root)))

        stacked = transform.moments(*transform.sample(outcome, n, mean.dtype), n)
        shifts, columns = (jnp.split(part, 1 + 2 * judged) for part in stacked)
        end, noise, missing = mean + shifts[0], whole.noise, jnp.zeros_like(mean)
        if system.constant_g_star is None:
            middle = system.diffusion(substep.inside(0.5), mean + shifts[0] / 2)
            noise = exponentials(scaled, substep.noise_scale * middle, linear.units)[1].noise
            last = system.diffusion(substep.inside(1), end)
            missing = _UNCORRECTED * squared_lengths(noise) * _relative_change(g, middle, last)

        # The noise was carried by the Jacobian at the start. This is the response to its change.
        def remainder(place: Map) -> Matrix:
            return linear.remainder(substep.inside(1), shifts[0][:, None] + place(noise))

        bend = transform.slopes(transform.sample(remainder, n, mean.dtype)[1], n)
        correction = matmul(whole.phi3, bend) * (2 * substep.step)
        change = Change(shifts[0], columns[0], noise + correction)
        if self.tol is None or not judged:
            return change, None
        rounding = linear.rounding(jnp.abs(shifts[0])[:, None])[:, 0]
        estimate = Estimate(
            shift=jnp.maximum(jnp.abs(shifts[1]), jnp.abs(shifts[2])),
            columns=jnp.sqrt(
                jnp.maximum(*map(sigma.variances, columns[1:]))
                + squared_lengths(_UNCORRECTED * correction)
            ),
            missing=missing,
            motion=jnp.abs(shifts[0]) + substep.step * jnp.abs(matvec(whole.phi1, linear.slope)),
            rounding=substep.step * matvec(jnp.abs(whole.phi1), rounding),
            order=3,
        )
        error = error_norm(substep, sigma, Variances.of(sigma, change), estimate, self.tol)
        return change, with_swings(error, system, substep, mean, jnp.sqrt(spread))


def _relative_change(first: Matrix, middle: Matrix, last: Matrix) -> Array:
    """The most by which any row of the diffusion differs from its value at mid-step."""
    change = jnp.maximum(squared_lengths(first - middle), squared_lengths(last - middle))
    size = squared_lengths(first) + squared_lengths(middle) + squared_lengths(last)
    return 4 * jnp.sqrt(where(size > 0, change / size, 0)).max(axis=0)


class _Linearisation(NamedTuple):
    """`f(mean + y) = slope + jacobian y + remainder(y)`."""

    system: System
    mean: Vector
    slope: Vector
    jacobian: Matrix
    units: Vector  # a typical size for each state

    def rounding(self, y: Matrix) -> Matrix:
        """That of the drift's value at `mean + y`."""
        terms = matmul(jnp.abs(self.jacobian), jnp.abs(self.mean[:, None]) + jnp.abs(y))
        return epsilon(y.dtype) * (jnp.abs(self.slope[:, None]) + terms)

    def remainder(self, now: TimeAndInput, y: Matrix) -> Matrix:
        """It is zero where it is only rounding, which a fast rate would make visible."""
        values = self.system.slopes(now, self.mean[:, None] + y)
        rest = values - self.slope[:, None] - matmul(self.jacobian, y)
        return rest - lax.stop_gradient(where(jnp.abs(rest) <= 4 * self.rounding(y), rest, 0))


def _linearise(
    system: System, substep: Substep, mean: Vector, deviations: Vector
) -> _Linearisation:
    """By differences within the bounds: wide ones where the drift is linear, else narrow."""
    now, eps, unit = substep.inside(0), epsilon(mean.dtype), identity(len(mean), mean.dtype)
    slope = system.slopes(now, mean[:, None])[:, 0]
    x, f, h = lax.stop_gradient((mean, slope, substep.step))
    units = jnp.abs(x) + deviations + jnp.abs(h * f)
    units = where(units > 0, units, 1)

    def jacobian(spans: Vector) -> Matrix:
        spans = (x + system.maps.inwards(x, spans)) - x
        return (system.alone.slopes(now, mean[:, None] + unit * spans) - slope[:, None]) / spans

    spans = eps**0.5 * units
    if not system.opaque:  # a black box may refuse a point so far away
        narrow, wide = (lax.stop_gradient(jacobian(s)) for s in (spans, units / 8))
        rounding = 8 * eps * (jnp.abs(f) + matvec(jnp.abs(narrow), jnp.abs(x) + spans))
        straight = (jnp.abs(wide - narrow) * spans <= rounding[:, None]).all(axis=0)
        spans = where(straight, units / 8, spans)
    return _Linearisation(system, mean, slope, jacobian(spans), units)


def _krogstad(
    linear: _Linearisation,
    substep: Substep,
    half: Exponentials,
    whole: Exponentials,
    early: Exponentials | None,
    y: Matrix,
) -> tuple[Matrix, ...]:
    """The increment of the points `mean + y`, and with `early` two estimates of its error."""
    h = substep.step

    def remainder(fraction: float, increment: Matrix) -> Matrix:
        return linear.remainder(substep.inside(fraction), y + increment) - first

    def drifting(part: Exponentials, fraction: float) -> Matrix:
        return matmul(part.expm1, y) + matmul(part.phi1, linear.slope[:, None] + first) * (
            fraction * h
        )

    first = linear.remainder(substep.inside(0), y)
    to_middle, to_end = drifting(half, 1 / 2), drifting(whole, 1)
    second = remainder(1 / 2, to_middle)
    third = remainder(1 / 2, to_middle + matmul(half.phi2, second) * h)
    fourth = remainder(1, to_end + matmul(whole.phi2, third) * (2 * h))
    # The remainder as a parabola in the fraction of the step, and the response to that.
    middle = (second + third) / 2
    tilt, curve = 4 * middle - fourth, 2 * fourth - 4 * middle

    def response(part: Exponentials, fraction: float) -> Matrix:
        terms = matmul(part.phi2, tilt) + matmul(part.phi3, curve) * (2 * fraction)
        return terms * (fraction**2 * h)

    bent = response(whole, 1)
    if early is None:
        return (to_end + bent,)
    # The parabola's defects at the end and early on, each with its node's weight.
    late = remainder(1, to_end + bent) - fourth
    defect = remainder(_EARLY, drifting(early, _EARLY) + response(early, _EARLY))
    defect -= (tilt + curve * _EARLY) * _EARLY
    error = matmul(4 * whole.phi3 - whole.phi2, late) + matmul(whole.phi2 - 2 * whole.phi3, defect)
    # Those weights cancel over many turns of an oscillation, but a defect in resonance does not.
    return to_end + bent, error * h, (defect + matmul(half.expm1, defect)) * (h / 6)
