"""Events and the times of inputs, merged with those of the readings into one run of rows."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compile.tracing import HostOrTraced, is_traced, namespace
from .arrays import default_float
from .series import Schedule
from .timeline import Kind, Stops


class Others(NamedTuple):
    """What happens at other times than the readings'. Each array has a leading axis of runs."""

    events: HostOrTraced | None  # padded with infinity
    values: PyTree
    late: HostOrTraced | None  # whether each follows the readings at its time
    knots: HostOrTraced | None  # the times of the inputs, if they have their own
    resumed: HostOrTraced  # whether what happens at the start has happened already
    # Where the inputs belong to only some of the readings: how many of them each reading has seen.
    seen: HostOrTraced | None = None


class _Plan(NamedTuple):
    times: HostOrTraced
    lengths: HostOrTraced
    kinds: HostOrTraced
    events: HostOrTraced  # which event a row is, if any
    # For the start and then each row: how many inputs have come, and the way to the next.
    counts: HostOrTraced
    shares: HostOrTraced
    places: HostOrTraced


def merge(
    schedule: Schedule,
    others: Others,
    inputs: HostOrTraced | None,
    carried: HostOrTraced | None,
    interpolate: bool,
) -> tuple[Schedule, Stops, HostOrTraced | None, HostOrTraced | None]:
    """The schedule of all rows, what each row is, its input, and the input at the start."""
    events = np.empty((1, 0)) if others.events is None else others.events
    late = np.empty((1, 0), bool) if others.late is None else others.late
    clocks = (*schedule[:3], events, others.knots, others.resumed, others.seen, late)
    plan = _traced_plan(*clocks) if is_traced(clocks) else _host_plan(*clocks)
    if is_traced(events):
        plan = plan._replace(lengths=_open_ties(plan, schedule.lengths))
    if inputs is not None:
        xp = namespace(inputs, carried, plan)
        first = inputs[:, :1] if carried is None else xp.asarray(carried, inputs.dtype)[:, None]
        runs = max(len(first), len(inputs))
        table = xp.concatenate([_for_all(first, runs), _for_all(inputs, runs)], axis=1)
        inputs = _take(table, plan.counts)
        if interpolate:
            ahead = _take(table, xp.minimum(plan.counts + 1, table.shape[1] - 1))
            shares = xp.expand_dims(plan.shares, tuple(range(2, table.ndim)))
            inputs = inputs + shares.astype(table.dtype) * (ahead - inputs)
        carried, inputs = inputs[:, 0], inputs[:, 1:]
    values = jax.tree.map(lambda table: _take(table, plan.events), others.values)
    merged = schedule._replace(times=plan.times, lengths=plan.lengths, padding=None)
    return merged, Stops(plan.kinds, values, plan.places), inputs, carried


class Queries(NamedTuple):
    """Times that have been added to the readings', with no reading."""

    places: HostOrTraced  # where they are among all
    seen: HostOrTraced  # for each of all, how many of the readings have come


def insert(
    schedule: Schedule, ys: HostOrTraced | None, at: HostOrTraced
) -> tuple[Schedule, HostOrTraced | None, Queries]:
    """Add the times `at`, each after any reading at the same time."""
    xp, count = namespace(schedule[:3], at), schedule.times.shape[1]
    runs = _count_runs((*schedule[:3], at))
    start, times, lengths, at = (xp.asarray(_for_all(a, runs)) for a in (*schedule[:3], at))
    at = xp.stack([snap(*pair) for pair in zip(at, times, strict=True)]) if xp is np else at
    if xp is np and (early := at[:, 0] < start).any():
        raise ValueError(
            f"`at` has {at[early, 0][0]}, which is before the start (`t0`, the state's time or the "
            f"first of `times`), {start[early][0]}."
        )
    stamps = xp.concatenate([times, at], axis=1)
    order = xp.argsort(stamps, axis=1, stable=True)
    stamps = xp.take_along_axis(stamps, order, axis=1)
    spans = xp.diff(stamps, axis=1, prepend=start[:, None])
    if xp is not np:  # traced times that are out of order must still fail
        given = xp.concatenate([lengths, xp.diff(at, axis=1, prepend=start[:, None])], axis=1)
        spans = xp.where(xp.take_along_axis(given, order, axis=1) >= 0, spans, np.nan)
    if ys is not None:
        gaps = (0, 0), (0, 1), (0, 0)
        ys = _take(namespace(ys).pad(ys, gaps, constant_values=np.nan), xp.minimum(order, count))
    queries = Queries(xp.argsort(order, axis=1)[:, count:], xp.cumsum(order < count, axis=1))
    return Schedule(start, stamps, spans, schedule.origin), ys, queries


def _for_all(array: HostOrTraced, runs: int) -> HostOrTraced:
    return namespace(array).broadcast_to(array, (runs, *array.shape[1:]))


def _take(table: HostOrTraced, rows: HostOrTraced) -> HostOrTraced:
    xp = namespace(table, rows)
    return xp.take_along_axis(table, xp.expand_dims(rows, tuple(range(2, table.ndim))), axis=1)


def _count_runs(clocks: tuple) -> int:
    return max(len(array) for array in clocks if array is not None)


def _host_plan(*clocks: PyTree) -> _Plan:
    plans = [
        _plan(np, *jax.tree.map(lambda a, run=run: a[run % len(a)], clocks))
        for run in range(_count_runs(clocks))
    ]
    plan = _Plan._make(map(np.stack, zip(*plans, strict=True)))
    # Most idle rows go. Those that stay let calls with a similar number of events share a program.
    rows, readings = plan.kinds.shape[1], plan.places.shape[1]
    needed = int((plan.kinds != Kind.IDLE).sum(axis=1).max()) - readings
    cut = max(rows - readings - 2 ** max(needed - 1, 0).bit_length(), 0)
    return _Plan._make([*(array[:, cut:] for array in plan[:-1]), plan.places - cut])


def _traced_plan(*clocks: HostOrTraced | None) -> _Plan:
    def remainder(exact: HostOrTraced) -> HostOrTraced:
        """What float32 rounds off a time, which must still reach the lengths."""
        if not isinstance(exact, np.ndarray):
            return jnp.zeros_like(exact)
        return exact - exact.astype(default_float())

    runs, remainders = _count_runs(clocks), jax.tree.map(remainder, [*clocks[:2], clocks[4]])
    arrays = jax.tree.map(lambda a: _for_all(jnp.asarray(a), runs), (*clocks, remainders))
    return jax.vmap(functools.partial(_plan, jnp))(*arrays)


def _plan(
    xp: ModuleType,
    start: HostOrTraced,
    times: HostOrTraced,
    lengths: HostOrTraced,
    events: HostOrTraced,
    knots: HostOrTraced | None,
    resumed: HostOrTraced,
    seen: HostOrTraced | None,
    late: HostOrTraced,
    remainders: list | None = None,
) -> _Plan:
    """The rows of one run. At one time, inputs come first, then events, readings, `late` events."""
    marks = xp.concatenate([start[None], times])
    marks = np.maximum.accumulate(marks) if xp is np else _running_maximum(marks)
    own, events = knots is not None and seen is None, snap(events, marks)
    knots = times if knots is None else snap(knots, marks)
    seen = np.arange(len(times)) + 1 if seen is None else seen
    listed = knots if own else knots[:0]
    stamps = xp.concatenate([listed, events, marks[1:]])
    sizes = np.array([len(listed), len(events), len(times)])
    kinds = np.repeat(np.array([Kind.INPUT, Kind.EVENT, Kind.READING], np.int8), sizes)
    begun = (stamps > start) | ((stamps == start) & (kinds == Kind.EVENT) & ~resumed)
    active = (begun & (stamps <= marks[-1])) | (kinds == Kind.READING)
    # A late event belongs to the call that goes on from its time.
    is_late = xp.concatenate([np.zeros(len(listed), bool), late, np.zeros(len(times), bool)])
    active = xp.where(is_late, (stamps >= start) & (stamps < marks[-1]), active)
    order = xp.lexsort((is_late, xp.where(active, stamps, -np.inf)))

    side = "right" if own else "left"
    at_start = xp.searchsorted(listed, start, "right") if len(listed) else xp.zeros((), int)
    counts = [
        np.arange(len(listed)) + 1,
        xp.where(late, *(xp.searchsorted(knots, events, s) for s in ("right", side))),
        xp.searchsorted(knots, times, side) if own else seen,
    ]

    def in_order(values: HostOrTraced, idle: HostOrTraced) -> HostOrTraced:
        """With the start first."""
        return xp.concatenate([idle[None], xp.where(active, values, idle)[order]])

    ordered, passed = in_order(stamps, start), in_order(xp.concatenate(counts), at_start)
    spans = xp.diff(ordered)
    if remainders is not None:
        of_start, of_times, of_knots = remainders
        rests = [of_knots] * own + [xp.zeros_like(events), of_times]
        spans += xp.where(spans > 0, xp.diff(in_order(xp.concatenate(rests), of_start)), 0)
        wrong = [xp.diff(listed, prepend=-np.inf), xp.abs(events), lengths]
        spans = xp.where((xp.concatenate(wrong) >= 0)[order], spans, np.nan)
    nodes = xp.concatenate([start[None], knots, knots[-1:]])
    width = nodes[passed + 1] - nodes[passed]
    shares = xp.where(width > 0, (ordered - nodes[passed]) / xp.where(width > 0, width, 1), 0)
    return _Plan(
        ordered[1:],
        spans,
        xp.where(active, kinds, np.int8(Kind.IDLE))[order],
        xp.clip(order - len(listed), 0, max(len(events) - 1, 0)),
        passed,
        shares,
        xp.argsort(order)[-len(times) :],
    )


def _running_maximum(times: jax.Array) -> jax.Array:
    """Traced times may be out of order, which must stay a fault of their own row."""
    fixed = jax.lax.stop_gradient(times)
    return times + (jax.lax.cummax(jnp.nan_to_num(fixed, nan=-np.inf)) - fixed)


def snap(times: HostOrTraced, marks: HostOrTraced) -> HostOrTraced:
    """Move times onto those of the sorted `marks` from which only rounding separates them."""
    xp = namespace(times, marks)
    times, marks = xp.asarray(times), xp.asarray(marks)
    after = xp.searchsorted(marks, times)
    for index in xp.maximum(after - 1, 0), xp.minimum(after, len(marks) - 1):
        near = marks[index]
        same = xp.abs(near - times) <= 4 * np.finfo(np.float64).eps * xp.abs(near)
        if xp is not np:
            times = times + jax.lax.stop_gradient(xp.where(same, near - times, 0))
            continue
        if default_float() == np.float32:  # a whole number need not be a rounded one
            same |= (near == times.astype(np.float32)) & (near != np.round(near))
            same |= (times == near.astype(np.float32)) & (times != np.round(times))
        times = np.where(same, near, times)
    return times


def _open_ties(plan: _Plan, lengths: HostOrTraced) -> jax.Array:
    """No step crosses an interval of length zero, so an event's time would lose its derivative."""
    event = plan.kinds == Kind.EVENT
    beside = event | jnp.pad(event[:, :-1], ((0, 0), (1, 0)))
    shortest = jnp.where(lengths > 0, lengths, jnp.inf).min(axis=1, keepdims=True)
    least = jnp.finfo(shortest.dtype).eps ** (2 / 3) * jnp.nan_to_num(shortest, posinf=0)
    return jnp.asarray(plan.lengths) + jax.lax.stop_gradient(
        jnp.where(beside & (plan.lengths == 0), least, 0)
    )
