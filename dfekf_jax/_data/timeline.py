"""The timeline of a call, and its rows as the loop meets them."""

import enum
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._compile.tracing import HostOrTraced
from .._runtime.masking import where
from .status import Codes, Status, first_failure

T = TypeVar("T")

# In place of a count of substeps: the interval needs more than `max_substeps`.
TOO_MANY = -1


class Kind(enum.IntEnum):
    """Why the timeline has a row. An idle one only pads, and takes no time."""

    IDLE = 0
    INPUT = 1
    EVENT = 2
    READING = 3


class Stops(NamedTuple):
    """What the rows are, where not all of them are readings."""

    kinds: HostOrTraced
    values: PyTree  # of the events
    places: HostOrTraced | None  # the row of each reading


class Timeline(NamedTuple):
    """Times and inputs. The runs come first on the host, and last in compiled code."""

    start: HostOrTraced
    times: HostOrTraced
    lengths: HostOrTraced
    substeps: HostOrTraced
    inputs: HostOrTraced | None
    carried: HostOrTraced | None  # the input of the state that the run resumes
    stops: Stops | None = None


class TimeAndInput(NamedTuple):
    """A time, and the input at that time if there are inputs."""

    t: Array
    u: Array | None


class Interval(NamedTuple):
    """The way from one time to the next. Every array has the runs on its last axis."""

    start: TimeAndInput
    slope: Array | None  # of the input, if it is interpolated
    length: Array
    substeps: Array  # under step control the fewest, or zero if the user gave none
    stop: Array | None = None  # the time at its end, which the start and the length may round

    def at(self, elapsed: Array) -> TimeAndInput:
        # Inputs follow `elapsed`, not the time itself, which a large offset may have rounded.
        t, u = self.start
        return TimeAndInput(
            t + elapsed, u if self.slope is None or u is None else self.slope * elapsed + u
        )

    def inside(self, elapsed: Array) -> TimeAndInput:
        """`at`, but short of the ends by the least that a time can show. A start at zero stays."""
        t, u = self.at(elapsed)
        stop = self.start.t + self.length if self.stop is None else self.stop
        first, last, now = lax.stop_gradient(
            (self.start.t.astype(t.dtype), stop.astype(t.dtype), t)
        )
        tiny = jnp.finfo(t.dtype).tiny  # a subnormal number would count as zero
        low = where(first == 0, 0, jnp.nextafter(first, last))
        high = jnp.minimum(jnp.nextafter(last, first), last - tiny)
        return TimeAndInput(t + where(low <= high, jnp.clip(now, low, high) - now, 0), u)


class Row(NamedTuple):
    """An interval, the moment at which it ends, and the status of what is wrong with it."""

    interval: Interval
    end: TimeAndInput
    fault: Codes
    stops: Stops | None = None
    follows_stop: Array | None = None  # whether the row before is an event or an input
    # If time first passes in this row since the last reading, how long it is until the next.
    holding: Array | None = None


def as_rows(line: Timeline, dtype: np.dtype, interpolate: bool, exhausted: Status) -> Row:
    """Every row, stacked along a leading axis."""

    def delayed(first: Array, values: Array) -> Array:
        shape = jnp.broadcast_shapes(first.shape, values.shape[1:])
        rest = jnp.broadcast_to(values[:-1], (values.shape[0] - 1, *shape))
        return jnp.concatenate([jnp.broadcast_to(first, (1, *shape)), rest])

    start, times, lengths, substeps, inputs, carried, stops = jax.tree.map(jnp.asarray, line)
    lengths = lengths.astype(dtype)
    if inputs is None and carried is not None:
        inputs = jnp.broadcast_to(carried, (lengths.shape[0], *carried.shape))
    earlier = slope = None
    usable = jnp.array(True)
    if inputs is not None:
        inputs = inputs.astype(dtype)
        earlier = delayed(inputs[0] if carried is None else carried.astype(dtype), inputs)
        entries = tuple(range(1, inputs.ndim - 1))
        usable = (jnp.isfinite(inputs) & jnp.isfinite(earlier)).all(axis=entries)
        if interpolate:
            durations = jnp.expand_dims(where(lengths > 0, lengths, 1), entries)
            slope = (inputs - earlier) / durations
    fault = first_failure(
        0,
        (~(jnp.isfinite(lengths) & (lengths >= 0)), Status.INVALID_TIMES),
        (substeps == TOO_MANY, exhausted),
        (~usable, Status.INVALID_INPUT),
    )
    first, last, follows = delayed(start, times), times, None
    if stops is not None:
        # A function may switch at an event, so each interval keeps to its own side of one.
        event, precision = stops.kinds == Kind.EVENT, jnp.finfo(times.dtype)
        nudge = lax.stop_gradient(jnp.maximum(precision.eps * jnp.abs(first), precision.tiny**0.5))
        after, tied = delayed(jnp.zeros(1, bool), event), first == last
        first += where(after, nudge, where(event & tied, -nudge, 0))
        last = where(tied, first, last)
        follows = after | delayed(jnp.zeros(1, bool), stops.kinds == Kind.INPUT)
    interval = Interval(
        TimeAndInput(first, earlier), slope, lengths, jnp.maximum(substeps, 0), last
    )
    return Row(interval, TimeAndInput(times, inputs), fault, stops, follows)


def with_switches(rows: Row, switches: Array) -> Row:
    """Between events at one time, the model's functions switch at the first of the `switches`.

    Those events change no state, so they are there to mark that. Which side the short intervals
    between them lie on decides how the derivative is shared among their times.
    """
    interval = rows.interval
    assert rows.stops is not None
    assert interval.stop is not None
    event = rows.stops.kinds == Kind.EVENT
    index = jnp.arange(event.shape[0])[:, None]
    tied = interval.start.t == interval.stop
    since = lax.cummax(where(tied, 0, index))
    passed = lax.cummax(where(event & switches, index, -1))
    waiting = tied & event & (jnp.roll(passed, 1, axis=0) < since) & (index > 0)
    t = rows.end.t - jnp.abs(lax.stop_gradient(interval.start.t - rows.end.t))
    first, last = (where(waiting, t, a) for a in (interval.start.t, interval.stop))
    return rows._replace(
        interval=interval._replace(start=interval.start._replace(t=first), stop=last)
    )


def with_holding(rows: Row, unread: Array | None) -> Row:
    """With `holding`. The readings that are `unread` only stand for times that were asked for."""
    lengths, ends = rows.interval.length, jnp.ones_like(rows.fault, bool)
    if rows.stops is not None:
        ends = jnp.asarray(rows.stops.kinds) == Kind.READING
    if unread is not None:
        ends &= ~take(unread, jnp.cumsum(ends, axis=0) - ends)
    lengths, ends = jnp.broadcast_arrays(lengths, ends)

    def left(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = row[0] + where(row[1], 0, later)
        return total, total

    def first(waiting: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[1] | (waiting & ~(row[0] > 0)), waiting & (row[0] > 0)

    remaining = lax.scan(left, jnp.zeros_like(lengths[0]), (lengths, ends), reverse=True)[1]
    begins = lax.scan(first, jnp.ones_like(ends[0]), (lengths, ends))[1]
    return rows._replace(holding=where(begins, remaining, 0))


def count_readings(rows: Row) -> int:
    places = None if rows.stops is None else rows.stops.places
    return (rows.fault if places is None else places).shape[0]


def at_readings(rows: Row, tree: T) -> T:
    """Of arrays that have an entry for each row, those for the readings."""
    return tree if rows.stops is None else take(tree, jnp.asarray(rows.stops.places))


def take(tree: T, indices: Array) -> T:
    """`pick`, with `indices` of shape `[count, runs]`."""

    def one(array: Array) -> Array:
        if indices.shape[1] == 1:
            return array[indices[:, 0]]
        return jnp.take_along_axis(array, jnp.expand_dims(indices, range(1, array.ndim - 1)), 0)

    return jax.tree.map(one, tree)


def pick(tree: T, index: HostOrTraced | int | slice) -> T:
    return jax.tree.map(lambda array: array[index], tree)
