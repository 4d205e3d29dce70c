"""Functions of one state, applied to all sample points of all runs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from .._compile.components import Parts, join, split
from .._compile.sums import weighted_sum

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Points:
    """Vectors at every sample point of every run. They add and scale like arrays."""

    parts: Parts

    @staticmethod
    def of(array: Float[Array, "size points runs"]) -> "Points":
        return Points(split(array))

    @property
    def array(self) -> Float[Array, "size points runs"]:
        return join(self.parts, 3)

    def __add__(self, other: "Points") -> "Points":
        return Points.sum([other], [1], start=self)

    def __mul__(self, factor: Float[Array, " runs"] | float) -> "Points":
        return Points.sum([self], [1], self.spread(factor))

    def spread(self, factor: ArrayLike) -> Array:
        """A factor for each run, or each point and run, in the shape of a part."""
        return jnp.broadcast_to(jnp.asarray(factor, self.parts[0].dtype), self.parts[0].shape)

    @staticmethod
    def sum(
        terms: Sequence["Points"],
        weights: Sequence[float],
        scale: Array | None = None,
        start: "Points | None" = None,
    ) -> "Points":
        """`start + scale Σ wᵢ termsᵢ`, with a scale that has been `spread`."""
        first = None if start is None else start.parts
        return Points(weighted_sum([x.parts for x in terms], weights, scale, first))


def _per_run(fn: Callable[..., T], context: PyTree) -> tuple[Callable[..., T], list, list]:
    """Prepare `fn(context, …)` for `vmap`: `(function of leaves, leaves, their run axes)`."""
    leaves, structure = jax.tree.flatten(context)
    axes = [None if leaf.shape[-1] == 1 else -1 for leaf in leaves]
    leaves = [leaf[..., 0] if leaf.shape[-1] == 1 else leaf for leaf in leaves]
    return lambda leaves, *rest: fn(jax.tree.unflatten(structure, leaves), *rest), leaves, axes


def at_points(fn: Callable[[PyTree, Parts], Parts], context: PyTree, points: Points) -> Points:
    """`fn(context, x)` everywhere. The leaves of `context` have the runs on their last axis."""
    one, leaves, axes = _per_run(fn, context)
    everywhere = jax.vmap(jax.vmap(one, (axes, -1), -1), (None, -2), -2)
    return Points(everywhere(leaves, points.parts))


def at_means(fn: Callable[[PyTree, Array], T], context: PyTree, means: Float[Array, "n runs"]) -> T:
    """`fn(context, x)` at one state of each run, with the runs on the last axis of the result."""
    one, leaves, axes = _per_run(fn, context)
    return jax.vmap(one, (axes, -1), -1)(leaves, means)
