"""Derivatives of a function of which some components were not read, and may be NaN.

Reverse mode multiplies an unused component's derivative by zero, and adds it to the others. If that
derivative is not finite, the sum is NaN. Forward mode keeps the components apart, so the rule here
takes the Jacobian forwards, and clears it before reverse mode sees it.
"""

import functools
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .operation import Arrays, Function, Operation, Tangents, linear, with_changes
from .tracing import hoist, primitives_in

# Up to this many entries that vary, the Jacobian costs less than finding out whether it is needed.
_MAX_AT_ONCE = 32


def guard(fn: Callable[..., PyTree], unread: PyTree, *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, whose derivative is zero where it is both `unread` and not finite."""
    flat, inputs, jaxpr, structure = hoist(fn, *arguments)
    reverse_only = any(name.startswith("custom_vjp") for name in primitives_in(jaxpr))
    return structure.unflatten(_guarded(flat, inputs, jax.tree.leaves(unread), reverse_only))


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
        return fn(with_changes(inputs, changes))

    def ordinary(moving: dict[int, Array]) -> Arrays:
        return jax.jvp(moved, (start,), (moving,))[1]

    def by_entries(moving: dict[int, Array]) -> Arrays:
        terms = [_through_jacobian(fn, inputs, unread, i, t) for i, t in moving.items()]
        return [sum(parts, jnp.zeros_like(v)) for v, *parts in zip(values, *terms, strict=True)]

    if reverse_only:
        return values, _reverse_only(fn, inputs, unread, values, moving)
    if sum(tangent.size for tangent in moving.values()) <= _MAX_AT_ONCE:
        return values, by_entries(moving)
    slopes = ordinary(jax.tree.map(jnp.ones_like, start))
    harmless = _all([jnp.isfinite(s) | ~flag for s, flag in zip(slopes, unread, strict=True)])
    return values, lax.cond(eqxi.unvmap_all(harmless), ordinary, by_entries, moving)


def _reverse_only(
    fn: Function, inputs: Arrays, unread: Arrays, values: Arrays, moving: dict[int, Array]
) -> Arrays:
    """With no forward mode, NaN can be kept out only where the whole reading is missing."""
    places = tuple(moving)

    def derivative(transform: Callable, inputs: Arrays) -> PyTree:
        return transform(lambda new: fn(with_changes(inputs, new)), {i: inputs[i] for i in places})[
            1
        ]

    def push(at: tuple, tangents: dict[int, Array]) -> Arrays:
        return derivative(jax.linearize, at[0])(tangents)

    def pull(at: tuple, cotangents: Arrays) -> dict[int, Array]:
        (pulled,), missing = derivative(jax.vjp, at[0])(cotangents), _all(at[1])
        return {i: jnp.where(missing & ~jnp.isfinite(ct), 0, ct) for i, ct in pulled.items()}

    return linear(push, pull, lambda at, _: at[2], (inputs, unread, values), moving)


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
