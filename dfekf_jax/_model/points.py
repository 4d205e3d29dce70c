"""Functions of one state, applied to all sample points of all runs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to this length a vector is held component by component.
_MAX_SEPARATE = 12


class Points(eqx.Module):
    """Vectors at every sample point of every run, which add and scale like `[size, points, runs]`.

    A short vector is held as one array for each component. XLA then cancels the indexing and the
    `jnp.array([...])` in a typical model, and is left with plain loops over the runs.
    """

    parts: tuple[Array, ...]

    @staticmethod
    def of(array: Float[Array, "size points runs"]) -> "Points":
        return Points(_split(array))

    @property
    def array(self) -> Float[Array, "size points runs"]:
        return _join(self.parts, 3)

    def __add__(self, other: "Points") -> "Points":
        return Points(tuple(map(jax.lax.add, self.parts, other.parts)))

    def __mul__(self, factor: Float[Array, " runs"]) -> "Points":
        spread = jnp.broadcast_to(factor, self.parts[0].shape)
        return Points(tuple(jax.lax.mul(part, spread) for part in self.parts))


def _split(array: Array) -> tuple[Array, ...]:
    if len(array) > _MAX_SEPARATE:
        return (array,)
    return tuple(jax.lax.index_in_dim(array, i, keepdims=False) for i in range(len(array)))


def _join(parts: tuple[Array, ...], ndim: int) -> Array:
    return parts[0] if parts[0].ndim == ndim else jnp.stack(parts)


def _per_run(fn: Callable[..., Any], context: Any) -> tuple[Callable[..., Any], list, list]:
    """Prepare `fn(context, …)` for `vmap`: `(function of leaves, leaves, their run axes)`."""
    leaves, structure = jax.tree.flatten(context)
    axes = [None if leaf.shape[-1] == 1 else -1 for leaf in leaves]
    leaves = [leaf[..., 0] if leaf.shape[-1] == 1 else leaf for leaf in leaves]
    return lambda leaves, *rest: fn(structure.unflatten(leaves), *rest), leaves, axes


def at_points(fn: Callable[[Any, Array], Any], context: Any, points: Points) -> Any:
    """`fn(context, x)` everywhere. Each vector that it returns becomes `Points`.

    The leaves of `context` have the runs on their last axis.
    """
    whole = points.parts[0].ndim - 2

    def one(context: Any, parts: tuple[Array, ...]) -> Any:
        return jax.tree.map(lambda y: Points(_split(y)), fn(context, _join(parts, 1)))

    one, leaves, axes = _per_run(one, context)
    result = jax.vmap(jax.vmap(one, (axes, whole)), (None, whole))(leaves, points.parts)
    return jax.tree.map(lambda part: jnp.moveaxis(part, 2, 0) if part.ndim == 3 else part, result)


def at_means(fn: Callable[[Any, Array], Any], context: Any, means: Float[Array, "n runs"]) -> Any:
    """`fn(context, x)` at one state of each run, with the runs on the last axis of the result."""
    one, leaves, axes = _per_run(fn, context)
    return jax.vmap(one, (axes, -1), -1)(leaves, means)
