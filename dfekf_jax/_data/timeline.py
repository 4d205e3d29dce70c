"""The timeline of a call, and its rows as the loop meets them."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._runtime.tracing import HostOrTraced
from .status import Codes, Status, first_failure

T = TypeVar("T")

# In place of a count of substeps: the interval needs more than `max_substeps`.
TOO_MANY = -1


class Timeline(NamedTuple):
    """Times and inputs. The runs come first on the host, and last in compiled code."""

    start: HostOrTraced
    times: HostOrTraced
    lengths: HostOrTraced
    substeps: HostOrTraced
    inputs: HostOrTraced | None
    carried: HostOrTraced | None  # the input of the state that the run resumes


class Moment(NamedTuple):
    """A time, and the input at that time if there are inputs."""

    t: Array
    u: Array | None


class Interval(NamedTuple):
    """The way from one time to the next. Every array has the runs on its last axis."""

    start: Moment
    slope: Array | None  # of the input, if it is interpolated
    length: Array
    substeps: Array  # under step control the fewest, or zero if the user gave none
    stop: Array | None = None  # the time at its end, which the start and the length may round

    def at(self, elapsed: Array) -> Moment:
        # Inputs follow `elapsed`, not the time itself, which a large offset may have rounded.
        t, u = self.start
        return Moment(
            t + elapsed, u if self.slope is None or u is None else self.slope * elapsed + u
        )

    def inside(self, elapsed: Array) -> Moment:
        """`at`, but short of the ends by the least that a time can show. A start at zero stays."""
        t, u = self.at(elapsed)
        stop = self.start.t + self.length if self.stop is None else self.stop
        first, last, now = lax.stop_gradient(
            (self.start.t.astype(t.dtype), stop.astype(t.dtype), t)
        )
        tiny = jnp.finfo(t.dtype).tiny  # a subnormal number would count as zero
        low = jnp.where(first == 0, 0, jnp.nextafter(first, last))
        high = jnp.minimum(jnp.nextafter(last, first), last - tiny)
        return Moment(t + jnp.where(low <= high, jnp.clip(now, low, high) - now, 0), u)


class Row(NamedTuple):
    """An interval, the moment at which it ends, and the status of what is wrong with it."""

    interval: Interval
    end: Moment
    fault: Codes


def as_rows(line: Timeline, dtype: np.dtype, interpolate: bool, exhausted: Status) -> Row:
    """Every row, stacked along a leading axis."""

    def delayed(first: Array, values: Array) -> Array:
        shape = jnp.broadcast_shapes(first.shape, values.shape[1:])
        rest = jnp.broadcast_to(values[:-1], (len(values) - 1, *shape))
        return jnp.concatenate([jnp.broadcast_to(first, (1, *shape)), rest])

    start, times, lengths, substeps, inputs, carried = jax.tree.map(jnp.asarray, line)
    lengths = lengths.astype(dtype)
    if inputs is None and carried is not None:
        inputs = jnp.broadcast_to(carried, (len(lengths), *carried.shape))
    earlier = slope = None
    usable = jnp.array(True)
    if inputs is not None:
        inputs = inputs.astype(dtype)
        earlier = delayed(inputs[0] if carried is None else carried.astype(dtype), inputs)
        entries = tuple(range(1, inputs.ndim - 1))
        usable = (jnp.isfinite(inputs) & jnp.isfinite(earlier)).all(axis=entries)
        if interpolate:
            durations = jnp.expand_dims(jnp.where(lengths > 0, lengths, 1), entries)
            slope = (inputs - earlier) / durations
    fault = first_failure(
        0,
        (~(jnp.isfinite(lengths) & (lengths >= 0)), Status.INVALID_TIMES),
        (substeps == TOO_MANY, exhausted),
        (~usable, Status.INVALID_INPUT),
    )
    beginning = Moment(delayed(start, times), earlier)
    interval = Interval(beginning, slope, lengths, jnp.maximum(substeps, 0), times)
    return Row(interval, Moment(times, inputs), fault)


def pick(tree: T, index: HostOrTraced | int | slice) -> T:
    return jax.tree.map(lambda array: array[index], tree)
