"""Explicit Runge-Kutta formulas, and the step that carries its noise through one of them."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._linalg.arrays import Flags, Matrix, Vector, beside, epsilon, squared_lengths
from .._linalg.kernels import materialise, materialise_wide
from .._model.points import Points
from .._model.system import System
from .errors import Estimate, find_straddles, judge
from .stage import Change, Cloud, Error, Stage
from .transforms import Map

# For each slope after the first, its node and its weights on those before it; then the step's own.
Tableau = Sequence[tuple[float, Sequence[float]]]
DORMAND_PRINCE: Tableau = (
    (1 / 5, (1 / 5,)),
    (3 / 10, (3 / 40, 9 / 40)),
    (4 / 5, (44 / 45, -56 / 15, 32 / 9)),
    (8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)),
    (1, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)),
    (1, (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)),
)
CLASSICAL: Tableau = (
    (1 / 2, (1 / 2,)),
    (1 / 2, (0, 1 / 2)),
    (1, (0, 0, 1)),
    (1, (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
)
# Dormand and Prince's fifth-order weights less their fourth-order ones, the slope at the end last.
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# The slope at a fraction of the step.
Field = Callable[[float, Points], Points]


def _blend(slopes: list[Points], weights: Sequence[float], step: jax.Array) -> Points:
    terms = (k * (w * step) for k, w in zip(slopes, weights, strict=True) if w)
    return functools.reduce(operator.add, terms)


def flow(tableau: Tableau, field: Field, step: jax.Array, x: Points) -> tuple[Points, list[Points]]:
    """The increment, and the slopes that went into it."""
    slopes = [field(0, x)]
    *rows, (_, final) = tableau
    for node, weights in rows:
        slopes.append(field(node, x + _blend(slopes, weights, step)))
    return _blend(slopes, final, step), slopes


def flow_with_error(
    field: Field, step: jax.Array, x: Points
) -> tuple[Points, Points, list[Points]]:
    """Dormand and Prince's increment, its error, and the slopes from its start to its end."""
    increment, slopes = flow(DORMAND_PRINCE, field, step, x)
    increment = increment.materialised()
    slopes.append(field(1, x + increment))
    return increment, _blend(slopes, _ERROR, step).materialised(), slopes


def slope_and_rounding(system: System, stage: Stage, mean: Vector) -> tuple[Vector, Vector]:
    """The length of a step along the first slope, and how much of that is rounding."""
    eps, n = epsilon(mean.dtype), len(mean)
    # Uneven, so that differences between states do not cancel.
    pattern = (-1) ** np.arange(n) * np.linspace(1, 2, n)
    factors = (1 + eps**0.5 * np.outer(pattern, [0, 1])).astype(mean.dtype)[..., None]
    here, there = jnp.unstack(system.slopes(stage.inside(0), mean[:, None] * factors), axis=1)
    rounding = stage.step * (eps * jnp.abs(here) + eps**0.5 * jnp.abs(there - here))
    return stage.step * jnp.abs(here), jnp.where(jnp.isfinite(rounding), rounding, 0) / 4


def forced_step(
    system: System, stage: Stage, cloud: Cloud, tol: float
) -> tuple[Change, Error | None]:
    """One step, with white noise expanded in Legendre polynomials over the step.

    The noise columns are the responses of further sample points, which start at the mean and are
    forced by one source times one polynomial. The first two terms are found so, and the third
    follows from them. Its size stands for the error of the noise.
    """
    transform, mean, root, _ = cloud
    n, scale = len(mean), stage.noise_scale
    strength = materialise_wide(1 / jnp.where(scale > 0, scale, jnp.inf))
    start = system.active_diffusion(stage.inside(0), mean)
    still, nothing = jnp.zeros((n, n, 1), mean.dtype), jnp.zeros_like(start)

    def as_points(array: Matrix) -> Points:
        # For a single run, each kernel costs more than its arithmetic, so rows stay together.
        return Points((array,)) if mean.shape[-1] == 1 else Points.of(array)

    def outcome(place: Map) -> Matrix:
        def forcing(*blocks: Matrix) -> Points:
            return as_points(
                materialise(materialise_wide(place(beside(still, *blocks))) * strength)
            )

        constant = forcing(start, nothing), forcing(nothing, start)

        def field(node: float, x: Points) -> Points:
            now, (level, tilt) = stage.inside(node), constant
            if system.constant_g_star is None:
                g = system.diffusion(now, x.array[:, 0])
                level, tilt = forcing(g, nothing), forcing(nothing, g)
            slope = (
                system.drift(now, x) if len(x.parts) > 1 else as_points(system.slopes(now, x.array))
            )
            return (slope + level + tilt * (math.sqrt(3) * (2 * node - 1))).materialised()

        x = as_points(materialise(mean[:, None] + place(beside(root, nothing, nothing))))
        if stage.straddled is not None:
            return flow(DORMAND_PRINCE, field, stage.step, x)[0].materialised().array
        increment, error, _ = flow_with_error(field, stage.step, x)
        return jnp.concatenate([increment.array, error.array])

    # Reverse mode is quicker to repeat the flow than to store all that it computes.
    sample = jax.checkpoint(lambda: transform.sample(outcome, n, mean.dtype), prevent_cse=False)
    centre, differences = sample()
    stacked = transform.moments_and_slopes(centre, differences, n)
    change, plain = Change._make(a[:n] for a in stacked), beside(scale * start, nothing)

    # The last instant's noise arrives untouched. How far the two terms miss it gives the third.
    level, tilt = jnp.split(change.noise, 2, axis=1)
    last = scale * system.active_diffusion(stage.inside(1), mean + change.shift)
    third = (last - level - math.sqrt(3) * tilt) / math.sqrt(5)

    def unless(straddled: Flags) -> Change:
        columns = jnp.where(straddled, 0, change.columns)
        noise = jnp.where(straddled, beside(plain, nothing), beside(change.noise, third))
        return Change(change.shift, columns, noise)

    if stage.straddled is not None:
        return unless(stage.straddled), None
    error = Change._make(a[n:] for a in stacked)
    in_columns = jnp.sqrt(cloud.variances(error.columns) + squared_lengths(error.noise))
    straddled = find_straddles(stage, cloud, change, in_columns, plain)

    slope, rounding = slope_and_rounding(system, stage, mean)
    estimate = Estimate(
        shift=jnp.abs(error.shift),
        columns=jnp.where(straddled, 0, in_columns),
        missing=jnp.where(straddled, 0, squared_lengths(third)),
        motion=jnp.abs(change.shift) + slope,
        rounding=rounding,
    )
    verdict = judge(stage, cloud, unless(straddled), estimate, tol)
    return unless(straddled), verdict._replace(
        kinked=verdict.kinked | straddled, straddled=straddled
    )
