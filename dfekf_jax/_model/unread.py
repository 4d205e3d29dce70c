"""Derivatives of a function of which some components were not read, and may be NaN.

Reverse mode multiplies an unused component's derivative by zero, and adds it to the others. If that
derivative is not finite, the sum is NaN. Forward mode keeps the components apart, so the rule here
takes the Jacobian forwards, and clears it before reverse mode sees it.
"""

import functools
from collections.abc import Callable, Iterator

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, subjaxprs
from jaxtyping import Array, PyTree

from .._runtime.operation import Arrays, Function, Operation, Tangents
from .._runtime.tracing import hoist

# Up to this many entries that vary, the Jacobian costs less than finding out whether it is needed.
_MAX_AT_ONCE = 32


def guard(fn: Callable[..., PyTree], unread: PyTree, *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, whose derivative is zero where it is both `unread` and not finite."""
    flat, inputs, jaxpr, structure = hoist(fn, *arguments)
    reverse_only = any(name.startswith("custom_vjp") for name in _primitives(jaxpr))
    return structure.unflatten(_guarded(flat, inputs, jax.tree.leaves(unread), reverse_only))


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in subjaxprs(jaxpr):
        yield from _primitives(inner)


def _guarded(fn: Function, inputs: Arrays, unread: Arrays, reverse_only: bool) -> Arrays:
    count = len(inputs)

    def jvp(arrays: Arrays, tangents: Tangents) -> tuple[Arrays, Tangents]:
        moving = {i: tangent for i, tangent in enumerate(tangents[:count]) if tangent is not None}
        return _jvp(fn, arrays[:count], arrays[count:], reverse_only, moving)

    return Operation(lambda arrays: fn(arrays[:count]), jvp)([*inputs, *unread])


def _jvp(
    fn: Function, inputs: Arrays, unread: Arrays, reverse_only: bool, moving: dict[int, Array]
) -> tuple[Arrays, Arrays]:
    values = _guarded(fn, inputs, unread, reverse_only)
    start = {i: inputs[i] for i in moving}

    def moved(changes: dict[int, Array]) -> Arrays:
        return fn([changes.get(i, value) for i, value in enumerate(inputs)])

    def ordinary(moving: dict[int, Array]) -> Arrays:
        return jax.jvp(moved, (start,), (moving,))[1]

    def by_entries(moving: dict[int, Array]) -> Arrays:
        terms = [_through_jacobian(fn, inputs, unread, i, t) for i, t in moving.items()]
        return [sum(parts, jnp.zeros_like(v)) for v, *parts in zip(values, *terms, strict=True)]

    if reverse_only:  # there is no forward mode, so only a reading that is missing whole is safe
        nothing = jax.vjp(moved, start)[1]([jnp.zeros_like(value) for value in values])
        skip = ~_all(jax.tree.map(jnp.isfinite, nothing)) & _all(unread)
        return values, ordinary({i: jnp.where(skip, 0, t) for i, t in moving.items()})
    if sum(tangent.size for tangent in moving.values()) <= _MAX_AT_ONCE:
        return values, by_entries(moving)
    slopes = ordinary(jax.tree.map(jnp.ones_like, start))
    harmless = _all([jnp.isfinite(s) | ~flag for s, flag in zip(slopes, unread, strict=True)])
    return values, lax.cond(eqxi.unvmap_all(harmless), ordinary, by_entries, moving)


def _all(flags: PyTree) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.all, jax.tree.leaves(flags)))


def _through_jacobian(
    fn: Function, inputs: Arrays, unread: Arrays, index: int, tangent: Array
) -> Arrays:
    """What the tangent of one input contributes, an entry at a time."""

    def slopes(arrays: Arrays) -> Arrays:
        *point, direction = arrays

        def of_one(value: Array) -> Arrays:
            return fn([*point[:index], value, *point[index + 1 :]])

        return jax.jvp(of_one, (point[index],), (direction,))[1]

    def term(entry: Array, weight: Array) -> Arrays:
        direction = jnp.zeros_like(inputs[index]) + (entries == entry)
        column = _guarded(slopes, [*inputs, direction], unread, False)
        return [
            jnp.where(flag & ~jnp.isfinite(slope), 0, slope) * weight.astype(slope.dtype)
            for slope, flag in zip(column, unread, strict=True)
        ]

    numbers = jnp.arange(tangent.size)
    entries, weights = numbers.reshape(tangent.shape), tangent.reshape(-1)
    if not tangent.ndim:
        return term(entries, tangent)
    if tangent.size <= _MAX_AT_ONCE:
        terms = jax.vmap(term)(numbers, weights)
    else:  # reverse mode takes each column again, in place of storing them all
        terms = lax.map(jax.checkpoint(lambda pair: term(*pair)), (numbers, weights))
    return [part.sum(axis=0) for part in terms]
