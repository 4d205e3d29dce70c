"""`Events`: jumps and switches at known times."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from .._compile.tracing import HostOrTraced, namespace
from .._data.arrays import Numbers, as_finite, default_float
from .._data.clock import Dates, Time, Times, keep_times
from .._runtime.module import Module
from .functions import as_function


class Events(Module):
    """Known times at which the state jumps, or the model's functions switch. Steps end on them.

    A reading at an event's time sees the state after it, unless it is `after_readings`. An event at
    the prior's time happens, and earlier ones are past. Resuming makes each happen exactly once.

    Args:
        times: `[E]` numbers or dates, in any order. Events at one time happen in the order given.
        jump: `jump(t, x, args, value)` returns the new state. Without it the state stays.
        values: `[E, …]`, one scalar for all events, or a dictionary of such. Each event's `value`
            is its row. Times and values may be parameters.
        after_readings: True, for all events or for each: it follows the readings at its time, as a
            dose follows the trough level. Results and states at that time are from before it.
    """

    times: HostOrTraced | Dates
    jump: Callable | None
    values: PyTree
    after_readings: np.ndarray | None

    def __init__(
        self,
        times: Time | Times | Dates,
        jump: Callable | None = None,
        values: Numbers | Mapping[str, Numbers] | None = None,
        after_readings: bool | Sequence[bool] | np.ndarray = False,
    ) -> None:
        if jump is None and values is not None:
            raise ValueError("`values` are handed to `jump`, so Events needs one.")
        self.times = keep_times("events.times", times)
        self.jump = None if jump is None else as_function("jump", jump, "(t, x, args, value)")
        if isinstance(values, Mapping):
            self.values = {key: self._rows(f"values[{key!r}]", v) for key, v in values.items()}
        else:
            self.values = None if values is None else self._rows("values", values)
        flags = np.asarray(after_readings)
        if (flags.size and flags.dtype != bool) or flags.shape not in ((), (len(self.times),)):
            raise ValueError(
                f"`after_readings` must be True or False, for all or for each of the "
                f"{len(self.times)} events, but it is {after_readings!r}."
            )
        self.after_readings = np.full(len(self.times), flags) if flags.any() else None

    def _rows(self, name: str, given: Numbers) -> HostOrTraced:
        traced = namespace(given) is not np
        values, count = (
            as_finite(name, given, default_float() if traced else float),
            len(self.times),
        )
        if values.shape[:1] not in ((), (count,)):
            raise ValueError(
                f"`{name}` must have a row for each of the {count} events, but its shape is "
                f"{values.shape}."
            )
        return namespace(values).broadcast_to(values, (count, *values.shape[1:]))


def jumps(events: Events | None) -> bool:
    return events is not None and events.jump is not None
