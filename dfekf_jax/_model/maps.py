"""What a model does to the state at an instant: its jumps, its projection and its bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compile.components import by_components
from .._data.timeline import TimeAndInput
from .._linalg.arrays import Matrix
from .._runtime.masking import where
from .bounds import Bounds, inside
from .events import jumps
from .functions import call
from .model import Model
from .points import Points, at_points


class Maps:
    """The methods take the columns of a matrix, and return the results and how far each moved."""

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        self.model, self.dtype, self.bounds = model, dtype, model.bounds
        self.jumps, self.projects = jumps(model.events), model.project is not None

    def clip(self, x: Array) -> Array:
        return x if self.bounds is None else self.bounds.clip(x)

    def seen(self, x: Array) -> Array:
        """The state as the model's functions get it."""
        return x if self.bounds is None else inside(self.bounds, x)

    def inwards(self, x: Array, lengths: Array) -> Array:
        """Steps of these lengths from x: away from zero, unless that crosses the nearer bound."""
        away = where(x < 0, -lengths, lengths)
        if self.bounds is None:
            return away
        lower, upper = self.bounds.like(x)
        inner = where(x - lower <= upper - x, lengths, -lengths)
        return where(self.clip(x + away) == x + away, away, inner)

    def about_centre(self, fn: Callable[[Matrix], Matrix], x: Matrix) -> Matrix:
        """`fn` at points whose differences from the first stand for its slopes.

        A bound would flatten the slopes on one side. So the differences are taken about the nearest
        point from which none reaches past a bound, and added to the value at the first.
        """
        if self.bounds is None:
            return fn(x)
        (lower, upper), centre = self.bounds.like(x), x[:, :1]
        reach = jnp.abs(x - centre).max(axis=1, keepdims=True)
        reach = jax.lax.stop_gradient(jnp.minimum(reach, (upper - lower) / 2))
        moved = x + (Bounds(lower + reach, upper - reach).clip(centre) - centre)
        values = fn(jnp.concatenate([self.clip(centre), self.clip_rounding(moved)], axis=1))
        return values[:, 1:] + (values[:, :1] - values[:, 1:2])

    def clip_rounding(self, x: Array) -> Array:
        """`clip` for what only rounding has left outside, which keeps its derivative."""
        return jax.lax.stop_gradient(self.clip(x)) + (x - jax.lax.stop_gradient(x))

    def jump(self, t: Array, value: PyTree, x: Matrix) -> tuple[Matrix, Matrix]:
        value = jax.tree.map(lambda array: array.astype(self.dtype), value)
        return self._apply("jump", getattr(self.model.events, "jump", None), (t, value), x)

    def project(self, now: TimeAndInput, x: Matrix) -> tuple[Matrix, Matrix]:
        return self._apply("project", self.model.project, now[: 1 + (now.u is not None)], x)

    def _apply(
        self, name: str, fn: Callable | None, context: tuple, x: Matrix
    ) -> tuple[Matrix, Matrix]:
        assert fn is not None

        def one(context: tuple, x: Array) -> Array:
            value = call(name, fn, context[0], x, self.model.args, *context[1:])
            return as_state(name, value, len(x), self.dtype)

        x = self.seen(x)
        moved = at_points(by_components(name, one), context, Points.of(x)).array
        return moved, moved - x


def as_state(name: str, value: PyTree, n: int, dtype: np.dtype) -> Array:
    value = jnp.asarray(value, dtype)
    if (value.shape or (1,)) != (n,):
        raise ValueError(
            f"`{name}` must return shape ({n},), like `initial_mean`, but it returned "
            f"shape {value.shape}."
        )
    return value.reshape(n)  # `atleast_1d` is jitted, and would hide the components
