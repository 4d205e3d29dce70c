"""Times, readings and inputs, checked and given a leading axis of runs.

That axis has length one for a single series, and for whatever all runs of a batch share.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from .arrays import as_finite, as_floats, first_index, namespace
from .clock import Origin, read_times
from .staging import is_traced


class Schedule(NamedTuple):
    """When readings are taken. All is float64 on the host unless it is traced."""

    start: Any  # [runs]
    times: Any  # [runs, K]
    lengths: Any  # [runs, K], of the interval before each time
    origin: Origin | None
    padding: Any = None  # [runs, K], true where a run's time was NaN because it had ended

    def refuse_readings_in_padding(self, ys: np.ndarray) -> None:
        if isinstance(self.padding, np.ndarray):
            untimed = self.padding & ~np.isnan(ys).all(axis=2)
            if untimed.any():
                raise ValueError(
                    f"times{first_index(untimed)} is NaN, but `ys` has a reading there."
                )


def _is_ragged(value: Any) -> bool:
    is_series = isinstance(value, list | tuple) and all(hasattr(v, "__len__") for v in value)
    return is_series and not is_traced(value) and len({len(run) for run in value}) > 1


def _repeat_last(run: Any, length: int) -> list:
    rows = list(run.to_numpy() if hasattr(run, "to_numpy") else run)
    return rows + rows[-1:] * (length - len(rows))


def pad_runs(times: Any, ys: Any, inputs: Any) -> tuple[Any, Any, Any]:
    """Bring lists of series to one length: no more time passes, and nothing more is read."""
    if not _is_ragged(ys):
        return times, ys, inputs
    lengths = [len(run) for run in ys]
    for name, value in ("times", times), ("inputs", inputs):
        if value is not None and not (_is_ragged(value) and list(map(len, value)) == lengths):
            raise ValueError(
                f"The runs in `ys` have lengths {lengths}, so `{name}` must be a list to match."
            )
    if not all(lengths):
        raise ValueError(f"Every run in `ys` needs a time, but their lengths are {lengths}.")
    times = [_repeat_last(run, max(lengths)) for run in times]
    return (
        times,
        pad_readings("ys", ys),
        inputs and [_repeat_last(run, max(lengths)) for run in inputs],
    )


def pad_readings(name: str, runs: Any) -> Any:
    """Bring a list of series to one length with gaps."""
    if not _is_ragged(runs):
        return runs
    longest = max(map(len, runs))
    return [[*as_floats(name, run, np.float64), *[None] * (longest - len(run))] for run in runs]


def is_batch(times: Any, ys: Any) -> bool:
    """Whether the data are several series. `ys` of shape `[K, m]` is one, even if `K == m`."""
    if _is_ragged(times) or np.ndim(times) == 2:
        return True
    shape = as_floats("ys", ys, np.float64).shape
    return len(shape) == 3 or (len(shape) == 2 and shape[0] != np.size(times) == shape[1])


def read_schedule(
    name: str, times: Any, start: Any, origin: Origin | None, unit: str | None, runs: int | None
) -> Schedule:
    """Check the times. `start` is a number, or NaN where the first time is the start."""
    start = start if is_traced(start) else np.asarray(start, np.float64)
    numeric = is_traced(start) or not np.isnan(start).all()
    times, origin = read_times(name, times, unit, origin, numeric=numeric)
    if not (times.ndim == 1 or (times.ndim == 2 and len(times) == runs)) or not times.size:
        expected = "(K,)" if runs is None else f"(K,) or ({runs}, K)"
        raise ValueError(f"`times` must have shape {expected} with K ≥ 1, not {times.shape}.")
    padding = None
    if times.ndim == 2:  # a run may be padded with NaN, which stands for its last time
        xp, index = namespace(times), np.arange(times.shape[1])
        last = xp.where(xp.isnan(times), 0, index).max(axis=1, keepdims=True)
        times, padding = xp.take_along_axis(times, xp.minimum(index, last), axis=1), index > last
    if isinstance(times, np.ndarray):
        _check_order(as_finite(name, times, np.float64))
    times = times.reshape(-1, times.shape[-1])

    # The later intervals are taken on the host, and so exactly, even where the start is traced.
    gaps = namespace(times).diff(times)
    xp = namespace(times, start)
    start = xp.where(xp.isnan(start), times[:, 0], start)
    first = times[:, 0] - start
    if xp is np and (first < 0).any():
        run = np.argmax(first < 0)
        raise ValueError(
            f"`{name}` has {np.broadcast_to(times[:, 0], first.shape)[run]}, which is before "
            f"the start (`t0` or the state's time), {start[run]}. Time only runs forward."
        )
    gaps = xp.broadcast_to(gaps, (len(first), gaps.shape[1]))
    return Schedule(start, times, xp.concatenate([first[:, None], gaps], axis=1), origin, padding)


def _check_order(times: np.ndarray) -> None:
    backwards = np.diff(times, prepend=-np.inf) < 0
    if backwards.any():
        raise ValueError(
            f"`times` must be in increasing order, but times{first_index(backwards)} is before the "
            "time ahead of it. Sort the data by time."
        )


def read_readings(name: str, ys: Any, dtype: DTypeLike, *, batch: bool) -> Any:
    """Readings as `[runs, K, m]`. In a batch an infinite one is left to fail its own run."""
    ys = as_floats(name, ys, dtype)
    if ys.ndim - batch not in (1, 2) or not ys.size:
        expected = "(runs, K, m) or (runs, K)" if batch else "(K, m) or (K,)"
        raise ValueError(f"`{name}` must have shape {expected} and not be empty, not {ys.shape}.")
    if not batch:
        refuse_infinite(name, ys)
        ys = ys[None]
    return ys if ys.ndim == 3 else ys[..., None]


def refuse_infinite(name: str, ys: Any) -> None:
    if isinstance(ys, np.ndarray) and np.isinf(ys).any():
        raise ValueError(
            f"`{name}` must be finite or NaN (not measured), but {name}{first_index(np.isinf(ys))} "
            f"is infinite in {ys.dtype}."
        )


def read_inputs(inputs: Any, dtype: DTypeLike, schedule: Schedule, runs: int | None) -> Any:
    """Inputs as `[runs, K, …]`, or None."""
    if inputs is None:
        return None
    inputs, count = as_floats("inputs", inputs, dtype), schedule.times.shape[1]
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
    if schedule.padding is not None:
        xp = namespace(inputs, schedule.padding)
        padding = schedule.padding.reshape(runs, count, *[1] * (inputs.ndim - 2))
        last = xp.take_along_axis(inputs, (~padding).sum(axis=1, keepdims=True) - 1, axis=1)
        inputs = xp.where(padding, last, inputs)
    return as_finite("inputs", inputs, dtype)
