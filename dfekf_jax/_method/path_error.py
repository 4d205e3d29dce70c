"""The error of a Runge-Kutta step on a simulated path, judged before its noise is drawn."""

import jax.numpy as jnp
import numpy as np

from .._linalg.arrays import Vector, largest, matvec, squared_lengths
from .._model.points import Points
from .._model.system import System
from .dormand_prince import flow_with_error, slope_and_rounding
from .errors import widening_for
from .stage import Error, Stage

# How many roots of a step's variance its two draws of noise can add up to.
_FARTHEST = 8
# Its multiples give one mixture of the sources that favours no direction.
_GOLDEN_ANGLE = 2.39996
_STEPS_REMEMBERED = 16


def path_error(system: System, stage: Stage, x: Vector, tol: float) -> Error:
    """That of the flow from `x`, and from as far on either side as the noise might move it."""
    g = system.diffusion(stage.inside(0), x)
    pattern = np.cos(np.arange(g.shape[1]) * _GOLDEN_ANGLE).astype(x.dtype)[:, None]
    reach = jnp.sqrt(stage.step) * matvec(g, pattern)
    # A black box may refuse points that lie very far out.
    far = 2 if system.opaque else _FARTHEST
    spread = np.array([0, 2, -2, far, -far], x.dtype)[:, None]
    points = Points.of(x[:, None] + spread * reach[:, None])
    increment, error, slopes = flow_with_error(
        lambda node, x: system.drift(stage.inside(node), x), stage.step, points
    )
    # A point outside the drift's domain says nothing of the step.
    inside = ~jnp.isnan(slopes[0].array).any(axis=0)
    increments, errors, variations = (
        jnp.where(inside, array, 0)
        for array in (increment.array, error.array, slopes[-1].array - slopes[0].array)
    )
    response = jnp.abs(increments[:, 1] - increments[:, 2]) / 2
    noise = 2 * jnp.sqrt(stage.step * squared_lengths(g)) + response
    # The far points need only be stable.
    errors = (jnp.abs(errors) * np.array([1, 1, 1, 1e-4, 1e-4], x.dtype)[:, None]).max(axis=1)
    variations = stage.step * jnp.abs(variations[:, :3]).max(axis=1)
    motion = jnp.abs(increments[:, 0]) + variations
    # Errors pile up over the steps of a long interval.
    share = jnp.minimum(_STEPS_REMEMBERED * stage.step / stage.interval.length, 1)
    slope, rounding = slope_and_rounding(system, stage, x)
    allowed = tol / 10 * (noise + jnp.maximum(share, 0.03) * motion) + rounding
    # From rest, no step is short enough to be accurate relative to itself.
    allowed = jnp.where((noise == 0) & (slope == 0), allowed / share, allowed)
    # A kink is harmless once all that it does in a step is small beside the noise.
    allowed += jnp.where(variations < noise / 4, 10 * tol * noise, 0)
    # With little noise, steps that slide along one are judged by the whole interval's motion.
    whole, kinked = motion * stage.interval.length / stage.step, errors > motion / 500
    widening = jnp.minimum(widening_for(stage, x.dtype) / 1e4, 1 / 2)
    allowed += jnp.where(kinked & (stage.kinks > 0), tol * widening * whole, 0)
    modest = ~largest(~(errors <= whole / 1000))
    return Error(errors, allowed, largest(kinked), modest, straddled=jnp.zeros_like(modest))
