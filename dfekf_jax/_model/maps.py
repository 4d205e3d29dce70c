"""What a model does to the state at an instant: its jumps, its projection and its bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._data.timeline import Moment
from .._linalg.arrays import Matrix
from .bounds import inside
from .components import by_components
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

    def jump(self, t: Array, value: PyTree, x: Matrix) -> tuple[Matrix, Matrix]:
        value = jax.tree.map(lambda array: array.astype(self.dtype), value)
        return self._apply("jump", getattr(self.model.events, "jump", None), (t, value), x)

    def project(self, now: Moment, x: Matrix) -> tuple[Matrix, Matrix]:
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
    if jnp.atleast_1d(value).shape != (n,):
        raise ValueError(
            f"`{name}` must return shape ({n},), like `initial_mean`, but it returned "
            f"shape {value.shape}."
        )
    return jnp.atleast_1d(value)
