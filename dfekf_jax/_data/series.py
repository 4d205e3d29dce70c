"""Times, readings and inputs, checked and given a leading axis of runs.

That axis has length one for a single series, and for whatever all runs of a batch share.
"""

import math
from collections.abc import Sequence, Sized
from typing import NamedTuple, TypeGuard, TypeVar, cast

import jax
import numpy as np
from jax.core import Tracer
from jax.typing import DTypeLike

from .._compile.tracing import HostOrTraced, is_traced, namespace
from .._runtime.devices import on_cpu
from .arrays import Number, Numbers, as_finite, as_floats, first_index, require_finite
from .clock import Origin, Times, read_times

T = TypeVar("T")


class Schedule(NamedTuple):
    """When readings are taken. All is float64 on the host unless it is traced."""

    start: HostOrTraced  # [runs]
    times: HostOrTraced  # [runs, K]
    lengths: HostOrTraced  # [runs, K], of the interval before each time
    origin: Origin | None
    padding: HostOrTraced | None = None  # [runs, K], where a time was NaN as its run had ended

    def is_coarse_in(self, dtype: np.dtype) -> bool:
        """Whether `dtype` is float32, and rounds a time by a thousandth of the mean interval."""
        times, lengths = self.times, self.lengths
        if dtype != np.float32 or not (isinstance(lengths, np.ndarray) and lengths.any()):
            return False
        return is_coarse(np.abs(times).max(), lengths[lengths > 0].mean())

    def check_readings(self, ys: HostOrTraced) -> None:
        count = self.times.shape[1]
        if ys.shape[1] != count:
            raise ValueError(f"`times` has {count} entries, but `ys` has {ys.shape[1]} readings.")
        if isinstance(self.padding, np.ndarray) and not is_traced(ys) and self.padding.any():
            untimed = self.padding & ~np.isnan(ys).all(axis=2)
            if untimed.any():
                raise ValueError(
                    f"times{first_index(untimed)} is NaN, but `ys` has a reading there."
                )


def is_coarse(time: float, interval: float) -> bool:
    """Whether float32 rounds times of this size by a thousandth of an interval."""
    return 0 < interval / 1000 < math.ulp(time) * 2**28  # half its spacing


def _is_ragged(value: object) -> TypeGuard[Sequence[Sequence]]:
    if not (isinstance(value, list | tuple) and all(isinstance(run, Sized) for run in value)):
        return False
    return not is_traced(value) and len({len(run) for run in value}) > 1


def _repeat_last(run: Sequence, length: int) -> list:
    zoned = getattr(getattr(run, "dtype", None), "time_zone", None)  # which polars would drop
    rows = list(run.to_numpy() if hasattr(run, "to_numpy") and not zoned else run)
    return rows + rows[-1:] * (length - len(rows))


def pad_like(leader: str, runs: Times | None, name: str, value: T) -> T:
    """If `runs` is a list of series of different lengths, repeat the last rows of `value` too."""
    if not _is_ragged(runs) or value is None:
        return value
    lengths = [len(run) for run in runs]
    if not all(lengths):
        raise ValueError(f"Every run in `{leader}` needs a time, but their lengths are {lengths}.")
    if not (_is_ragged(value) and list(map(len, value)) == lengths):
        raise ValueError(
            f"The runs in `{leader}` have lengths {lengths}, so `{name}` must be a list to match."
        )
    return cast(T, [_repeat_last(run, max(lengths)) for run in value])


def pad_readings(name: str, runs: Numbers) -> Numbers:
    """Bring a list of series to one length with gaps."""
    if not _is_ragged(runs):
        return runs
    longest = max(map(len, runs))
    return [[*as_floats(name, run, np.float64), *[None] * (longest - len(run))] for run in runs]


def is_batch(times: Times, ys: Numbers) -> bool:
    """Whether the data are several series. `ys` of shape `[K, m]` is one, even if `K == m`."""
    if _is_ragged(times) or np.asarray(times).ndim == 2:
        return True
    shape = as_floats("ys", ys, np.float64).shape
    return len(shape) == 3 or (len(shape) == 2 and shape[0] != np.asarray(times).size == shape[1])


def read_schedule(
    name: str,
    given: Times,
    begin: Number,
    origin: Origin | None,
    unit: str | None,
    runs: int | None,
) -> Schedule:
    """Check the times. `start` is a number, or NaN where the first time is the start."""
    start = begin if isinstance(begin, float | Tracer) else as_floats("t0", begin, np.float64)
    is_number = isinstance(start, float)
    numeric = not math.isnan(start) if is_number else is_traced(start) or not np.isnan(start).all()
    times, origin, padding = read_clock(name, given, unit, origin, runs, numeric=numeric)

    # The later intervals are taken on the host, and so exactly, even where the start is traced.
    gaps = times[:, 1:] - times[:, :-1]
    if is_number and isinstance(times, np.ndarray):
        xp, start = np, np.array([start] * len(times)) if numeric else times[:, 0]
    else:
        xp = namespace(times, start)
        start = xp.where(xp.isnan(start), times[:, 0], start)
    first = times[:, 0] - start
    if xp is np and np.count_nonzero(first < 0):
        run = np.argmax(first < 0)
        raise ValueError(
            f"`{name}` has {np.broadcast_to(times[:, 0], first.shape)[run]}, which is before "
            f"the start (`t0` or the state's time), {start[run]}. Time only runs forward."
        )
    gaps = gaps if len(gaps) == len(first) else gaps.repeat(len(first), axis=0)
    return Schedule(start, times, xp.concatenate([first[:, None], gaps], axis=1), origin, padding)


def read_clock(
    name: str,
    given: Times,
    unit: str | None,
    origin: Origin | None,
    runs: int | None,
    *,
    numeric: bool,
) -> tuple[HostOrTraced, Origin | None, HostOrTraced | None]:
    """Times in order as `[runs, K]`, the date that they count from, and where they are padding."""
    times, origin = read_times(name, given, unit, origin, numeric=numeric)
    shown = "times" if name == "t" else name
    if not (times.ndim == 1 or (times.ndim == 2 and len(times) == runs)) or not times.size:
        expected = "(K,)" if runs is None else f"(K,) or ({runs}, K)"
        raise ValueError(f"`{shown}` must have shape {expected} with K ≥ 1, not {times.shape}.")
    padding = None
    if times.ndim == 2:  # a run may be padded with NaN, which stands for its last time
        xp, index = namespace(times), np.arange(times.shape[1])
        last = xp.where(xp.isnan(times), 0, index).max(axis=1, keepdims=True)
        times, padding = xp.take_along_axis(times, xp.minimum(index, last), axis=1), index > last
    if isinstance(times, np.ndarray):
        require_finite(name, times)
        if np.count_nonzero(times[..., 1:] < times[..., :-1]):
            backwards = np.diff(times, prepend=-np.inf) < 0
            raise ValueError(
                f"`{shown}` must be in increasing order, but {shown}{first_index(backwards)} is "
                f"{times[backwards][0]:g}, after {np.roll(times, 1, -1)[backwards][0]:g}. Sort the "
                "data by time. If a clock restarts there, split the data into series, for "
                "`filter_batch`."
            )
    return times.reshape(-1, times.shape[-1]), origin, padding


def read_readings(name: str, given: Numbers, dtype: DTypeLike, *, batch: bool) -> HostOrTraced:
    """Readings as `[runs, K, m]`. In a batch an infinite one is left to fail its own run, so
    one that is on a GPU can stay there.

    A flat series of nothing but gaps does not say how long a reading is, and gets `m = 0`.
    """
    there = batch and isinstance(given, jax.Array) and given.dtype == dtype and not on_cpu()
    ys = cast(jax.Array, given) if there else as_floats(name, given, dtype)
    if ys.ndim - batch not in (1, 2) or not ys.size:
        expected = "(runs, K, m) or (runs, K)" if batch else "(K, m) or (K,)"
        raise ValueError(f"`{name}` must have shape {expected} and not be empty, not {ys.shape}.")
    if not batch:
        refuse_infinite(name, ys)
        if isinstance(ys, np.ndarray) and ys.ndim == 1 and np.isnan(ys).all():
            return np.empty((1, len(ys), 0), dtype)
        ys = ys[None]
    return ys if ys.ndim == 3 else ys[..., None]


def refuse_infinite(name: str, ys: HostOrTraced) -> None:
    if not isinstance(ys, np.ndarray):
        return
    is_short = ys.ndim == 1 and len(ys) <= 32  # as one reading is, for which NumPy is slower
    if math.inf in map(abs, ys.tolist()) if is_short else np.count_nonzero(np.isinf(ys)):
        raise ValueError(
            f"`{name}` must be finite or NaN (not measured), but {name}{first_index(np.isinf(ys))} "
            f"is infinite in {ys.dtype}."
        )


def read_inputs(
    given: Numbers | None,
    dtype: DTypeLike,
    count: int,
    padding: HostOrTraced | None,
    runs: int | None,
) -> HostOrTraced | None:
    """Inputs as `[runs, K, …]`, or None."""
    if given is None:
        return None
    inputs = as_floats("inputs", given, dtype)
    shared, own = inputs.shape[:1] == (count,), inputs.shape[:2] == (runs, count)
    if shared and own and inputs.ndim == 2 and count > 1:
        raise ValueError(
            f"`inputs` of shape {inputs.shape} could be shared or belong to each run, since there "
            "are as many runs as times. Give it the shape (runs, K, p)."
        )
    if not (shared or own):
        expected = f"({count}, …)" + ("" if runs is None else f" or ({runs}, {count}, …)")
        raise ValueError(
            f"`inputs` must have shape {expected}, one entry for each time, but its shape "
            f"is {inputs.shape}."
        )
    if not own or (shared and inputs.ndim == 2):
        return as_finite("inputs", inputs, dtype)[None]
    if padding is not None:
        xp = namespace(inputs, padding)
        padding = padding.reshape(-1, count, *[1] * (inputs.ndim - 2))
        last = xp.take_along_axis(inputs, (~padding).sum(axis=1, keepdims=True) - 1, axis=1)
        inputs = xp.where(padding, last, inputs)
    return as_finite("inputs", inputs, dtype)
