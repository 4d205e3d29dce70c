"""The default scheme: explicit Runge-Kutta steps of every sample point.

    kᵢ = f(t + cᵢ h, x + h Σⱼ aᵢⱼ kⱼ)        the stages
    x ← x + h Σᵢ bᵢ kᵢ                       the step
    e = h Σᵢ (bᵢ − b̂ᵢ) kᵢ                    its error, by the embedded formula

On a fixed mesh the process noise is added between steps. Under `tol` it is carried through them.
"""

import math
from collections.abc import Callable
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.tracing import without_derivative
from .._data.arrays import as_choice
from .._data.timeline import Interval
from .._linalg.arrays import Matrix, Vector, beside, safe_sqrt
from .._model.points import Points
from .._model.system import System
from .._runtime.masking import where
from .moment_error import moment_error
from .schemes import Count, Scheme
from .substep import Change, Error, SigmaPoints, Substep
from .tableaus import CLASSICAL, EIGHTH_ORDER, FIFTH_ORDER, EmbeddedPair, Tableau
from .transforms import Map, Transform

Field = Callable[[float, Points], Points]  # the slope at a fraction of the step

_FEW_STATES, _FEW_OPERATIONS = 8, 1000


class RungeKutta(Scheme):
    """Runge-Kutta steps on the sample points. It never differentiates the drift.

    With `tol`, each run chooses its own steps. Without, the mesh is fixed, and the noise integral
    is taken by Simpson's rule, for which a single step is taken as two halves. Either way the mean
    is of fifth order at least, and the covariance of fourth.

    Args:
        substeps: Steps in each interval: 16 by default, and beside `tol` the fewest.
        max_step: Instead of `substeps`: the longest step. Each interval is cut into equal ones.
        max_substeps: The most steps in one interval. Under `tol` the default is 50,000. A fixed
            `max_step` needs it when times are traced.
        quadrature: `"end"` takes classical fourth-order steps and adds each one's noise at its end,
            as a discrete-time filter does. That is cheaper, but of first order in the noise.
        tol: The error to aim for in the mean and the covariance, in standard deviations.
    """

    tol: float | None = None
    quadrature: Literal["simpson", "end"] = eqx.field(static=True, default="simpson")

    order: ClassVar[int] = 4
    splits_noise: ClassVar[bool] = True
    scales_diffusion: ClassVar[bool] = True
    _default_substeps: ClassVar[int] = 16

    def __init__(
        self,
        substeps: int | None = None,
        *,
        max_step: float | None = None,
        max_substeps: int | None = None,
        quadrature: Literal["simpson", "end"] = "simpson",
        tol: float | None = None,
    ) -> None:
        self._set_mesh(substeps, max_step, max_substeps, tol)
        self.quadrature = as_choice("quadrature", quadrature, ("simpson", "end"))
        if tol is not None and quadrature == "end":
            raise ValueError('`quadrature="end"` is for a fixed mesh, so it cannot have `tol`.')

    def total_substeps(self, substeps: Count) -> Count:
        return substeps if self.quadrature == "end" else substeps + (substeps > 0) + (substeps == 1)

    def substep(self, interval: Interval, index: Array) -> Substep:
        """Substep `j` flows to node `j`, so the first only adds the noise at the start."""
        if self.quadrature == "end":
            return super().substep(interval, index)
        last = jnp.maximum(interval.substeps, 2)
        step = interval.length / last
        # Simpson's panels reach up to `joint`. An odd count ends with three steps of the 3/8 rule.
        joint = last - 3 * (last % 2)
        inner = (index > 0).astype(int) + (index < joint)
        simpson = where(index <= joint, 8 * inner * (1 + index % 2), 0)
        tail = where((index == joint) | (index == last), 9, 27)
        weight = simpson + where((joint < last) & (joint <= index) & (index <= last), tail, 0)
        flowing = (index > 0) & (index <= last)
        elapsed = jnp.clip(index - 1, 0, last) * step
        scale = safe_sqrt(weight * step / 24)
        return Substep(interval, index, elapsed, where(flowing, step, 0), scale)

    def step(
        self, system: System, substep: Substep, sigma: SigmaPoints
    ) -> tuple[Change, Error | None]:
        if self.tol is None:
            return super().step(system, substep, sigma)
        return _controlled_step(system, substep, sigma, self.tol)

    def increment(self, system: System, substep: Substep, x: Points) -> Points:
        tableau = CLASSICAL if self.quadrature == "end" else FIFTH_ORDER.tableau
        return flow(
            tableau, lambda node, x: system.drift(substep.seen_by(system, node), x), substep.step, x
        )[0]

    def noise(self, system: System, substep: Substep, before: Vector, after: Vector) -> Matrix:
        return substep.noise_scale * system.diffusion(substep.seen_by(system, 1), after)


def flow(tableau: Tableau, field: Field, step: Array, x: Points) -> tuple[Points, list[Points]]:
    """The increment, and the slopes that went into it."""
    slopes, step = [field(0, x)], x.spread(step)
    *rows, (_, final) = tableau
    for node, weights in rows:
        slopes.append(field(node, Points.sum(slopes, weights, step, start=x)))
    return Points.sum(slopes, final, step), slopes


def flow_with_error(
    pair: EmbeddedPair, field: Field, step: Array, x: Points
) -> tuple[Points, Points, list[Points]]:
    """The increment, its error, and the slopes from the step's start to its end."""
    increment, slopes = flow(pair.tableau, field, step, x)
    if len(pair.error) > len(slopes):
        slopes.append(field(1, x + increment))
    return increment, Points.sum(slopes, pair.error, x.spread(step)), slopes


def _controlled_step(
    system: System, substep: Substep, sigma: SigmaPoints, tol: float
) -> tuple[Change, Error | None]:
    """One step, with white noise expanded in Legendre polynomials over the step.

    The noise columns are the responses of further sample points, which start at the mean and are
    forced by one source times one polynomial. The first two terms are found so, and the third
    follows from them. Its size stands for the error of the noise.
    """
    transform, mean, *_ = sigma
    n, scale = len(mean), substep.noise_scale
    pair, start = (
        _pair_for(system, transform),
        system.active_diffusion(substep.seen_by(system, 0), mean),
    )

    def outcome(place: Map) -> Matrix:
        move = _under_varying_noise if system.constant_g_star is None else _under_constant_noise
        parts = [
            part for found in move(system, pair, substep, sigma, place) for part in found.parts
        ]
        return jnp.concatenate(parts) if parts[0].ndim == 3 else jnp.stack(parts)

    # Reverse mode is quicker to repeat the flow than to store all that it computes.
    sample = jax.checkpoint(lambda: transform.sample(outcome, n, mean.dtype), prevent_cse=False)
    centre, differences = sample()
    stacked = transform.moments_and_slopes(centre, differences, n)
    change = Change._make(a[:n] for a in stacked)

    # The last instant's noise arrives untouched. How far the two terms miss it gives the third.
    level, tilt = jnp.split(change.noise, 2, axis=1)
    last = scale * system.active_diffusion(substep.seen_by(system, 1), mean + change.shift)
    third = (last - level - math.sqrt(3) * tilt) * 5**-0.5

    across_jump, error, plain = substep.across_jump, None, scale * start
    if across_jump is None:
        local = Change._make(a[n:] for a in stacked)
        error = without_derivative(
            lambda: moment_error(system, pair, substep, sigma, change, third, plain, local, tol)
        )
        across_jump = error.across_jump

    # Points across a jump in the drift tell nothing of its slopes, so those count as zero.
    columns, tilt, third = (where(across_jump, 0, a) for a in (change.columns, tilt, third))
    noise = beside(where(across_jump, plain, level), tilt, third)
    return Change(change.shift, columns, noise), error


def _under_constant_noise(
    system: System, pair: EmbeddedPair, substep: Substep, sigma: SigmaPoints, place: Map
) -> list[Points]:
    """With a constant `G* = G Q^½` the forcing is integrated exactly, and only the drift by stages.

    Over a step `h`, the Legendre terms of degree 0 and 1 force a point by `G* / √h` and by
    `√3 (2 c − 1) G* / √h` at the fraction `c`. Their integrals are `c √h G*` and
    `c (c − 1) √(3 h) G*`. `kinds` is 0 for a point on a column of `S`, and 1 or 2 for these.
    """
    g = system.active_diffusion(substep.seen_by(system, 0), sigma.mean)
    offsets = place(beside(sigma.root, g, math.sqrt(3) * g))
    kinds = np.repeat(range(3), [sigma.root.shape[1], g.shape[1], g.shape[1]])
    # Points follow the columns in turn, after the mean's own if there is one.
    kinds = kinds[np.arange(-offsets.shape[1], 0) % len(kinds), None]
    mean, offset = map(Points.of, jnp.broadcast_arrays(sigma.mean[:, None], offsets))
    offset *= where(kinds > 0, substep.noise_scale, 1)

    def displaced(x: Points, *shares: float) -> Points:
        """`x + shares[kind] * offset` at each point."""
        return Points.sum([offset], [1], mean.spread(np.take(shares, kinds)), x)

    def field(node: float, x: Points) -> Points:
        return system.drift(substep.seen_by(system, node), displaced(x, 1, node, node * (node - 1)))

    increment, *error = _flow(pair, substep, field, substep.step, mean)
    return [displaced(increment, 0, 1, 0), *error]


def _under_varying_noise(
    system: System, pair: EmbeddedPair, substep: Substep, sigma: SigmaPoints, place: Map
) -> list[Points]:
    """Each slope is forced by the diffusion at the mean's own point."""
    _, mean, root, _ = sigma
    strength = 1 / where(substep.noise_scale > 0, substep.noise_scale, jnp.inf)
    nothing = jnp.zeros_like(system.diffusion(substep.inside(0), mean))

    def field(node: float, x: Points) -> Points:
        now = substep.inside(node)
        g = system.diffusion(now, x.array[:, 0])
        columns = beside(jnp.zeros_like(root), g, g * (math.sqrt(3) * (2 * node - 1)))
        forcing = place(columns) * strength
        return system.drift(now, x) + Points.of(forcing)

    x = mean[:, None] + place(beside(root, nothing, nothing))
    return _flow(pair, substep, field, substep.step, Points.of(x))


def _flow(
    pair: EmbeddedPair, substep: Substep, field: Field, step: Array, x: Points
) -> list[Points]:
    """The increment, and its error unless that has been judged before."""
    if substep.across_jump is None:
        return list(flow_with_error(pair, field, step, x)[:2])
    return [flow(pair.tableau, field, step, x)[0]]


def _pair_for(system: System, transform: Transform) -> EmbeddedPair:
    """Eighth order pays where there are few points, and nothing but their error limits the steps.

    Points far from the mean should be placed anew often, and float32 cannot bear its weights. For a
    large drift, such as a network, twice the stages would take twice as long to compile.
    """
    if system.dtype != np.float64 or system.constant_g_star is None or not transform.local:
        return FIFTH_ORDER
    is_small = system.n <= _FEW_STATES and system.drift_operations <= _FEW_OPERATIONS
    return EIGHTH_ORDER if is_small and system.smooth and not system.reads_time else FIFTH_ORDER
