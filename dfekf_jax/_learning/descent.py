"""Ways downhill that keep to a box, and step back from points at which the filter fails.

SciPy's minimisers stop at an infinite loss, and keep to a box only in its own axes, whereas these
are preconditioned by the Hessian.
"""

import collections
from collections.abc import Callable, Iterator
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._data.arrays import default_float
from .._runtime.compiling import compiled
from .coordinates import Box
from .objective import Objective, Point
from .problem import Loss, Share

# Step control and float32 leave the loss rough by this much, though its gradient is smooth.
_ROUGHNESS = 1e-3
_MEMORY = 30


class Optimiser(Protocol):
    """One of Optax's, such as `optax.adam(0.1)`. That library is imported only when one is used."""

    @property
    def init(self) -> Callable[[Array], PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


def line_search(
    objective: Objective, start: Point, direction: np.ndarray, box: Box
) -> Point | None:
    """A lower point that meets the weak Wolfe conditions if one is in reach, by bisection."""
    slope = start.gradient @ direction
    if not slope < 0:
        return None
    with np.errstate(all="ignore"):
        # A long stride in a logarithm lands on the plateau where a variance has no effect.
        strides = 2 * np.maximum(np.abs(start.z) / 4, box.scales) / np.abs(direction)
        walls = np.where(direction > 0, box.upper, box.lower)
        room = np.where(direction == 0, np.inf, (walls - start.z) / direction)
    longest = min(strides[box.logs].min(initial=np.inf), room.min())
    low, high, step, best = 0.0, np.inf, min(1.0, longest, strides.min()), None
    rounding = 16 * objective.eps * abs(start.loss)
    for _ in range(30):
        trial = objective(np.where(step >= room, walls, start.z + step * direction))
        new_slope = trial.gradient @ direction if np.isfinite(trial.loss) else np.inf
        level = -slope * step < 10 * _ROUGHNESS and trial.loss < start.loss + _ROUGHNESS + rounding
        if level and abs(new_slope) < -slope / 2:
            return trial
        if not trial.loss <= start.loss + 1e-4 * step * slope:
            high = step
        elif new_slope >= 0.9 * slope or step >= longest:
            return trial
        else:
            low, best = step, trial
        if -slope * (high - low) < max(rounding, 1e-7):  # nothing is left that would show
            break
        step = min(4 * step, longest) if high == np.inf else low + (high - low) / (2 if low else 3)
    return best


def _without(frame: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The part of a frame that moves none of the `held` coordinates."""
    from scipy.linalg import null_space

    if frame.ndim == 1:
        return frame * ~held
    rows = frame[held & frame.any(axis=1)]
    if len(rows):
        frame = frame @ null_space(rows / np.abs(rows).max(axis=1, keepdims=True))
    return frame * ~held[:, None]


def lbfgs(
    objective: Objective, point: Point, frame: np.ndarray, box: Box, least: float
) -> Iterator[Point]:
    """Ever lower points, until a step promises less than `least`.

    The columns of `frame` are a standard error long. A vector in its place only guesses at units.
    """
    from scipy.optimize import LbfgsInvHessProduct

    pairs: collections.deque[tuple[np.ndarray, np.ndarray]] = collections.deque(maxlen=_MEMORY)
    measured, held, axes = frame.ndim == 2, None, frame

    def into_frame(gradient: np.ndarray) -> np.ndarray:
        return gradient @ axes if measured else gradient * axes

    def newton() -> np.ndarray:
        slopes = into_frame(point.gradient)
        if not pairs:
            return -slopes if measured else -slopes / max(np.linalg.norm(slopes), 1.0)
        moves, changes = map(np.array, zip(*pairs, strict=True))
        size = 1 if measured else (moves[-1] @ changes[-1] / (changes[-1] @ changes[-1])) ** 0.5
        return -LbfgsInvHessProduct(moves / size, changes * size).matvec(slopes) * size**2

    while True:
        blocked = box.blocks(point.z, -point.gradient)
        while True:
            if held is None or (blocked != held).any():
                held, axes = blocked, _without(frame, blocked)
                pairs.clear()
            move = newton()
            direction = axes @ move if measured else axes * move
            blocked = held | (box.blocks(point.z, direction) & (direction != 0))
            if (blocked == held).all():
                break
        if not -point.gradient @ direction > least:
            return
        lower = line_search(objective, point, direction, box)
        if lower is None or (lower.z == point.z).all():
            if not pairs:
                return
            pairs.clear()  # the memory misleads, so start again from the gradient
            continue
        longest = np.argmax(np.abs(direction) / box.scales)
        move = move * (lower.z - point.z)[longest] / direction[longest]
        change, point = into_frame(lower.gradient - point.gradient), lower
        if move @ change > 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
            pairs.append((move, change))
        yield point


@compiled
def _update(
    optimiser: Optimiser,
    state: PyTree,
    point: tuple[Array, Array, Array],
    problem: Loss,
    memory: PyTree,
    logs: Array,
) -> tuple:
    import optax

    def value(z: Array) -> Array:
        values = jnp.where(logs, jnp.exp(jnp.where(logs, z, 0)), z)
        whole = Share(np.int32(0), np.False_, None, True)
        return problem.loss(values, whole, memory)[0].astype(z.dtype)

    z, total, gradient = point
    update = optax.with_extra_args_support(optimiser).update
    return update(gradient, state, z, value=total, grad=gradient, value_fn=value)


def follow(optimiser: Optimiser, objective: Objective, point: Point) -> Iterator[Point]:
    """The points that any Optax optimiser visits, moved into the box."""
    box, state = objective.space.box, optimiser.init(jnp.asarray(point.z))
    state = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)
    while True:
        here = tuple(np.asarray(part, default_float()) for part in point[:3])
        move, state = _update(optimiser, state, here, objective.problem, objective.memory, box.logs)
        ends = ((point.z + np.asarray(move) / 2**k).clip(box.lower, box.upper) for k in range(40))
        reached = next((trial for trial in map(objective, ends) if np.isfinite(trial.loss)), None)
        if reached is None:
            return
        point = reached
        yield point
