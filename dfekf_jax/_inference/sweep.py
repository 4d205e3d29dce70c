"""The one loop over times and stages, which the filter, smoother and simulator share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._method.schemes import Interval, Scheme, Stage
from .._model.system import Moment
from .mesh import TOO_MANY, Mesh
from .status import Status, first_failure

Carry = TypeVar("Carry")


class Timeline(NamedTuple):
    """Times and inputs. The runs come first on the host, and last in compiled code."""

    start: Any
    times: Any
    lengths: Any
    substeps: Any
    inputs: Any
    carried: Any  # the input of the state that the run resumes


class Leg(NamedTuple):
    """An interval, the moment at which it ends, and the status of what is wrong with it."""

    interval: Interval
    end: Moment
    fault: Array


def as_legs(line: Timeline, dtype: np.dtype, interpolate: bool) -> Leg:
    """Every leg, stacked along a leading axis."""

    def delayed(first: Array, values: Array) -> Array:
        shape = jnp.broadcast_shapes(first.shape, values.shape[1:])
        rest = jnp.broadcast_to(values[:-1], (len(values) - 1, *shape))
        return jnp.concatenate([jnp.broadcast_to(first, (1, *shape)), rest])

    lengths, inputs = line.lengths.astype(dtype), line.inputs
    if inputs is None and line.carried is not None:
        inputs = jnp.broadcast_to(line.carried, (len(lengths), *line.carried.shape))
    held = slope = None
    usable = jnp.array(True)
    if inputs is not None:
        inputs = inputs.astype(dtype)
        held = delayed(inputs[0] if line.carried is None else line.carried.astype(dtype), inputs)
        entries = tuple(range(1, inputs.ndim - 1))
        usable = (jnp.isfinite(inputs) & jnp.isfinite(held)).all(axis=entries)
        if interpolate:
            slope = (inputs - held) / jnp.expand_dims(jnp.where(lengths > 0, lengths, 1), entries)
    fault = first_failure(
        0,
        (~(jnp.isfinite(lengths) & (lengths >= 0)), Status.INVALID_TIMES),
        (line.substeps == TOO_MANY, Status.TOO_MANY_SUBSTEPS),
        (~usable, Status.INVALID_INPUT),
    )
    start = Moment(delayed(line.start, line.times), held)
    interval = Interval(start, slope, lengths, jnp.maximum(line.substeps, 0))
    return Leg(interval, Moment(line.times, inputs), fault)


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index], tree)


def sweep(
    advance: Callable[[Carry, Stage], Carry],
    visit: Callable[[Carry, Leg, Any], tuple[Carry, Any]],
    carry: Carry,
    legs: Leg,
    xs: Any,
    scheme: Scheme,
    mesh: Mesh,
) -> tuple[Carry, Any]:
    """For each leg: `advance` through its stages, then `visit` its end with its entry of `xs`."""

    def cross(carry: Carry, interval: Interval, first: Any) -> Carry:
        count = scheme.stages(interval.substeps).max()
        if mesh.width is None:
            return lax.fori_loop(
                jnp.int32(0), count, lambda j, c: advance(c, scheme.stage(interval, j)), carry
            )

        def take(carry: Carry, fields: tuple) -> tuple[Carry, None]:
            stage = Stage(interval, *fields)
            if mesh.full:
                return advance(carry, stage), None
            return lax.cond(stage.number < count, advance, lambda c, _: c, carry, stage), None

        numbers = first + jnp.arange(mesh.width, dtype=jnp.int32)
        return lax.scan(take, carry, jax.vmap(lambda j: scheme.stage(interval, j)[1:])(numbers))[0]

    def whole_leg(carry: Carry, entry: tuple[Leg, Any]) -> tuple[Carry, Any]:
        return visit(cross(carry, entry[0].interval, 0), *entry)

    def row(carry: Carry, entry: tuple[Leg, Any, Array, Array]) -> tuple[Carry, Any]:
        leg, x, first, closes = entry
        carry = cross(carry, leg.interval, first)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, carry, leg, x)[1])
        return lax.cond(closes, lambda c: visit(c, leg, x), lambda c: (c, nothing), carry)

    # Reverse mode keeps only the carry of each row, and runs the row again when it gets there.
    rows = mesh.rows
    if rows is None:
        return lax.scan(jax.checkpoint(whole_leg, prevent_cse=False), carry, (legs, xs))
    entries = *pick((legs, xs), rows.interval), rows.first, rows.closes
    carry, outputs = lax.scan(jax.checkpoint(row, prevent_cse=False), carry, entries)
    return carry, pick(outputs, rows.last)
