"""Minimisation by Optax, stepping back from points at which the filter fails."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .objective import Objective, Point

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_lbfgs_direction = jax.jit(_LBFGS.update)


def line_search(objective: Objective, start: Point, direction: np.ndarray) -> Point | None:
    """A lower point that meets the weak Wolfe conditions if one is in reach, by bisection.

    Optax's own search would compile the filter and its gradient a second time, and cannot call a
    black box's differences.
    """
    slope = start.gradient @ direction
    if not slope < 0:
        return None
    # A long stride in a logarithm lands on the plateau where a variance has no effect.
    longest = 2 / np.max(np.abs(direction) / np.maximum(np.abs(start.z) / 4, 1))
    low, high, step, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(20):
        trial = objective(start.z + step * direction)
        if not trial.loss < start.loss + 1e-4 * step * slope:
            high = step
        elif trial.gradient @ direction >= 0.9 * slope or step >= longest:
            return trial
        else:
            low, best = step, trial
        if -slope * high < 16 * objective.eps * abs(start.loss):  # nothing left that rounding shows
            break
        step = min(4 * step, longest) if high == np.inf else (low + high) / 2
    return best


def lbfgs(objective: Objective, point: Point) -> Iterator[Point]:
    """Ever lower points, until there is nothing more to gain."""
    state, fresh = _LBFGS.init(jnp.asarray(point.z)), True
    while True:
        scaled, state = _lbfgs_direction(point.gradient, state, point.z)
        direction = -np.asarray(scaled, np.float64)
        if 0 <= -point.gradient @ direction < 1e-10:
            return
        lower = line_search(objective, point, direction)
        if lower is not None:
            point, fresh = lower, False
            yield point
        elif fresh:
            return
        else:  # the memory misleads, so start again from the gradient
            state, fresh = _LBFGS.init(jnp.asarray(point.z)), True


def follow(
    optimiser: optax.GradientTransformation, objective: Objective, point: Point
) -> Iterator[Point]:
    """The points that any Optax optimiser visits."""
    optimiser = optax.with_extra_args_support(optimiser)

    @jax.jit
    def update(state: optax.OptState, z: jax.Array, loss: jax.Array, gradient: jax.Array) -> tuple:
        return optimiser.update(
            gradient, state, z, value=loss, grad=gradient, value_fn=lambda z: objective.loss(z)[0]
        )

    state = optimiser.init(jnp.asarray(point.z))
    while True:
        move, state = update(state, point.z, np.float64(point.loss), point.gradient)
        trials = (objective(point.z + np.asarray(move) / 2**k) for k in range(40))
        reached = next((trial for trial in trials if np.isfinite(trial.loss)), None)
        if reached is None:
            return
        point = reached
        yield point
