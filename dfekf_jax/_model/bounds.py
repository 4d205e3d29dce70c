"""The box in which the state lives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._compile.tracing import is_traced, namespace
from .._data.arrays import Numbers, as_floats, first_index
from .._runtime.masking import where
from .covariance import Covariance, Factor, entries

# A prior's mean that lies more standard deviations than this outside the bounds is a mistake.
_FARTHEST = 5


class Bounds(NamedTuple):
    """The least and the greatest value of each state, `[n]`."""

    lower: Array
    upper: Array

    def like(self, x: Array) -> "Bounds":
        """Shaped to meet an array that has the states on its first axis."""
        return Bounds._make(
            b.astype(x.dtype).reshape(b.shape + (1,) * (x.ndim - b.ndim)) for b in self
        )

    def clip(self, x: Array) -> Array:
        """On a bound, the derivative is that from inside. NaN stays NaN."""
        lower, upper = self.like(x)
        return where(x < lower, lower, where(x > upper, upper, x))

    def off_the_edge(self, x: Array) -> Array:
        """Move what lies on a bound inwards by next to nothing, to where a root has a slope."""
        lower, upper = jax.lax.stop_gradient(self.like(x))
        precision, fixed = jnp.finfo(x.dtype), jax.lax.stop_gradient(x)
        margin = jnp.maximum(precision.eps * jnp.abs(fixed), precision.tiny**0.5)
        return x + where(fixed == lower, margin, where(fixed == upper, -margin, 0))


@jax.custom_jvp
def inside(bounds: Bounds, x: Array) -> Array:
    """What the model's functions see of a state. Their derivatives are taken just off the edge."""
    return bounds.clip(x)


@inside.defjvp
def _inside_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(lambda bounds, x: bounds.off_the_edge(bounds.clip(x)), primals, tangents)


def as_bounds(given: tuple[Numbers | None, Numbers | None], n: int, dtype: DTypeLike) -> Bounds:
    if not (isinstance(given, list | tuple | np.ndarray | jax.Array) and len(given) == 2):
        raise ValueError(f"`bounds` must be a pair (lower, upper), but it is {given!r}.")
    sides = []
    for name, side, none in zip(("lower", "upper"), given, (-np.inf, np.inf), strict=True):
        if isinstance(side, list | tuple):
            side = [none if entry is None else entry for entry in side]
        array = as_floats("bounds", none if side is None else side, dtype)
        if array.shape not in ((), (n,)):
            raise ValueError(
                f"The {name} of `bounds` must be a scalar or have shape ({n},), like "
                f"`initial_mean`, but its shape is {array.shape}."
            )
        sides.append(namespace(array).broadcast_to(array, (n,)))
    lower, upper = sides
    if not is_traced(sides) and not (lower < upper).all():
        i = np.argmin(lower < upper)
        raise ValueError(
            f"`bounds` must have lower < upper, infinite where there is none, but state {i} has "
            f"({lower[i]}, {upper[i]})."
        )
    return Bounds(jnp.asarray(lower), jnp.asarray(upper))


def check_prior(bounds: Bounds, mean: Array, cov: Covariance, name: str = "initial_mean") -> None:
    if is_traced(bounds, mean, cov):
        return
    lower, upper, x, spread = map(np.asarray, (*bounds, mean, entries(cov)))
    if isinstance(cov, Factor):
        deviations = np.linalg.norm(spread, axis=1) if spread.ndim == 2 else np.abs(spread)
    else:
        deviations = np.sqrt(np.diag(spread) if spread.ndim == 2 else spread)
    outside = np.maximum(lower - x, x - upper) > _FARTHEST * deviations
    if outside.any():
        raise ValueError(
            f"`{name}{first_index(outside)}` is {x[outside][0]:g}, which lies outside "
            f"`bounds` by more than {_FARTHEST} of its standard deviations."
        )
