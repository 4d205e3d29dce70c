"""`OnlineFilter`: live readings from several sensors, which may come late."""

import bisect
import datetime
import math
import operator
import threading
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compile.tracing import is_eager, replaced, unchecked
from .._data.arrays import Number, Numbers, as_finite, as_floats
from .._data.clock import Origin, Time, read_start, read_times
from .._data.labels import Columns, by_name
from .._data.status import Status
from .._data.timeline import TimeAndInput
from .._estimators.base import BaseMethod
from .._estimators.method import DEFAULT_METHOD
from .._estimators.sampling.diagnostics import Collapse
from .._runtime.blocks import Single
from .initial import init
from .live_steps import Sensor, Step
from .online import UpdateInfo, as_info, predict
from .options import AnyModel, Gate, Options
from .prepare import open_state, prepare
from .report import warn_of_doubts
from .smoother import smoothed_state
from .state import State, as_state, belief_of
from .status import FilterError, advice_for

_MAX_SENSORS = 64
_TIME = operator.itemgetter(0)


class _Reading(NamedTuple):
    t: float
    given: Time  # as it came, for when dates come to count from another
    y: np.ndarray
    u: np.ndarray | None
    sensor: Sensor


class _Entry(NamedTuple):
    """The estimate after a reading."""

    t: float
    reading: _Reading | None
    belief: list[np.ndarray]  # the leaves of a Gaussian
    structure: PyTree
    u: np.ndarray | None  # the input from here on


class OnlineFilter:
    """A filter for live data. A late reading gives what it would have given in its right place.

    A call that raises, as for a breakdown, leaves the filter as it was. Each Model is read when it
    is first used, so later changes to its `args` are not noticed: give a new one as `model`.

    Args:
        model: The equations, the prior, and the sensor of readings that name no other.
        method: A `Method`, an `Ensemble` or `Particles`.
        state: Go on from this state in place of the prior.
        history: How much older than the newest a reading may be: a number or a duration. Only
            the readings within it are kept.
        gate: As in `filter`.
    """

    def __init__(
        self,
        model: AnyModel,
        method: BaseMethod = DEFAULT_METHOD,
        *,
        state: State | None = None,
        history: Number | datetime.timedelta | np.timedelta64 = 0,
        gate: Gate | None = None,
    ) -> None:
        if not is_eager():
            raise TypeError("An OnlineFilter cannot run inside jit. Use `predict` and `update`.")
        self._start = init(model, method) if state is None else state
        self._model, self._method, self._gate = model, method, gate
        self._own = Sensor(model, model, method, self._start, gate)
        open_state(self._start, None)  # which refuses a batch's
        span, origin = read_times("history", history, model.time_unit, None)
        if origin is not None or span.ndim or not span >= 0:
            raise ValueError(f"`history` must be one duration, zero or more, not {history!r}.")
        self._history, self._origin = float(span), self._start._origin
        self._columns, self._dtype = self._start._columns or Columns(), self._own.setup.dtype
        self._own.names, self._sensors = self._columns.ys, dict[int, Sensor]()
        # With no events and no `max_step`, one interval's timeline differs from another's only in
        # time.
        self._is_plain = model.events is None and method.scheme.max_step is None
        self._substeps: PyTree = None
        self._entries, self._lock = [self._entry_of(self._start)], threading.RLock()

    @property
    def state(self) -> State:
        """The newest State, given all readings so far."""
        with self._lock:
            return self._state_of(self._entries[-1], self._origin)

    def add(
        self,
        t: Time,
        y: Numbers | None,
        *,
        u: Numbers | None = None,
        model: AnyModel | None = None,
    ) -> UpdateInfo:
        """Take in a reading, and tell how it compared with its prediction from those before it.

        Args:
            t: Its time, a number or a date. At one time, readings count in the order that they
                come.
            y: `[m]`, or a scalar. NaN or None means not measured.
            u: The input that it sees, which holds until the next one is given.
            model: Another sensor's Model of the same state. Its dynamics and prior are not used.
        """
        with self._lock:
            entries, sensor = self._entries, self._own if model is None else self._sensor(model)
            time, origin = (t, self._origin) if isinstance(t, float) else self._time_of(t)
            place = len(entries) if time >= entries[-1].t else self._place_of(time)
            columns, names = self._columns, sensor.names
            if u is not None:
                u, inputs = by_name("u", u, columns.inputs, row=True)
                u, columns = as_finite("u", u, self._dtype), Columns(columns.ys, inputs)
            if not (isinstance(y, float | np.ndarray) and type(y) is not np.ma.MaskedArray):
                y, names = by_name("y", y, names, row=True)
            readings = [self._reading(time, t, y, cast(PyTree, u), sensor, entries[place - 1])]
            readings += [entry.reading for entry in entries[place:] if entry.reading]
            if time < 0 and place == 1 and math.isnan(entries[0].t) and origin is not None:
                readings, origin = self._from_first_date(readings)
            entry, (shown, program) = self._step(entries[place - 1], readings[0], origin)
            later = [entry]
            for reading in readings[1:]:
                later.append(self._step(later[-1], reading, origin)[0])
            info = self._info(shown, program)

            entries[place:] = later
            self._origin, self._columns, sensor.names = origin, columns, names
            oldest = entries[-1].t - self._history
            del entries[: bisect.bisect_right(entries, oldest, 1, key=_TIME) - 1]
            return info

    def at(self, t: Time) -> State:
        """The State at `t` given all readings so far: smoothed within the history, or forecast."""
        with self._lock:
            entries, (time, origin) = self._entries, self._time_of(t)
            if not time < entries[-1].t:
                return predict(self._model, self.state, t, self._method)
            place = self._place_of(time)
            before, later = entries[place - 1], entries[place:]
            if math.isnan(before.t):
                raise ValueError(f"`t` is {t}, which is before the first reading and the prior.")
            if self._method.members:  # a stop at `t` changes the draws of those that follow
                later = [
                    self._step(
                        before, self._reading(time, t, None, None, self._own, before), origin
                    )[0]
                ]
                for entry in entries[place:]:
                    later.append(self._step(later[-1], cast(_Reading, entry.reading), origin)[0])
                later = later[1:]
            states = [self._state_of(entry, origin, place=False) for entry in (before, *later)]
            return smoothed_state(self._model, self._method, states, time)

    def _sensor(self, model: AnyModel) -> Sensor:
        if model is self._model:
            return self._own
        if (sensor := self._sensors.pop(id(model), None)) is None:
            sensor = Sensor(self._model, model, self._method, self._start, self._gate)
        self._sensors[id(model)] = sensor  # the most recent comes last
        if len(self._sensors) > _MAX_SENSORS:
            del self._sensors[next(iter(self._sensors))]
        return sensor

    def _time_of(self, t: Time) -> tuple[float, Origin | None]:
        unit, is_timed = self._model.time_unit, not math.isnan(self._entries[-1].t)
        read_start("t", t, unit)  # which refuses all but one finite time
        time, origin = read_times("t", t, unit, self._origin, numeric=is_timed)
        return float(time), origin

    def _place_of(self, time: float) -> int:
        """How many of the entries come before this time."""
        entries, unit = self._entries, self._model.time_unit
        if not math.isfinite(time):
            raise ValueError(f"`t` must be one finite number or one date, but it is {time}.")
        age = entries[-1].t - time
        if time < entries[-1].t - self._history:
            raise ValueError(
                f"`t` is {age:g}{f' {unit}' if unit else ''} older than the newest reading, and "
                f"`history` is {self._history:g}. Give the filter a longer one."
            )
        if time < entries[0].t:
            raise ValueError(
                f"`t` is {entries[0].t - time:g} before the start (`t0` or the state's time)."
            )
        return bisect.bisect_right(entries, time, 1, key=_TIME)

    def _reading(
        self,
        time: float,
        given: Time,
        y: PyTree,
        u: np.ndarray | None,
        sensor: Sensor,
        before: _Entry,
    ) -> _Reading:
        if time == math.inf:
            raise ValueError("`t` must be one finite number or one date, but it is inf.")
        if u is not None and before.u is not None and u.shape != before.u.shape:
            raise ValueError(f"`u` has shape {u.shape}, but earlier inputs had {before.u.shape}.")
        seen = before.u if u is None else u
        if y is None:
            y = sensor.nothing(seen)
        y = np.array(y, self._dtype) if isinstance(y, float) else as_floats("y", y, self._dtype)
        if y.ndim > 1:
            raise ValueError(f"`y` must have shape (m,), but its shape is {y.shape}.")
        y = y if y.ndim else y.reshape(1)
        if sensor.has_distribution or not math.isfinite(sum(y.tolist())):
            sensor.check(y, seen)
        return _Reading(time, given, y, u, sensor)

    def _from_first_date(self, readings: list[_Reading]) -> tuple[list[_Reading], Origin | None]:
        """With no `t0`, dates count from the first reading's, which has just changed."""
        unit = self._model.time_unit
        origin = read_times("t", readings[0].given, unit, None)[1]
        times = (float(read_times("t", r.given, unit, origin)[0]) for r in readings)
        return [r._replace(t=t) for r, t in zip(readings, times, strict=True)], origin

    def _step(
        self, before: _Entry, reading: _Reading, origin: Origin | None
    ) -> tuple[_Entry, tuple[list, Step]]:
        t, _, y, u, sensor = reading
        start = t if math.isnan(before.t) else before.t
        carried = u if before.u is None else before.u
        inputs = [] if carried is None else [carried]
        is_first = before.reading is None
        key: tuple = (is_first, len(y), len(inputs), u is None)
        if self._is_plain and (known := sensor.program(key)):
            timeline = [start, t, t - start, self._substeps, *inputs]
        else:
            state = replaced(self._state_of(before, origin, place=False), u=carried)
            job = prepare(
                self._model, [t], None, self._method, Options(state=state), times_name="t"
            )
            timeline, self._substeps = (
                jax.tree.leaves(job.data.timeline),
                job.data.timeline.substeps,
            )
            key += () if self._is_plain else tuple(map(np.shape, timeline))
            now = TimeAndInput._make([Single(np.float64(t)), None if u is None else Single(u)])
            known = sensor.program(key) or sensor.compile(
                key, job.setup._replace(devices=None), job.data._replace(indices=None), now, y
            )
        run, structure, count, status_at = known
        found = run([*timeline, *before.belief, t, *(() if u is None else (u,)), y])
        if status := int(found[status_at]):
            raise FilterError(
                f"The reading of time {reading.given} failed ({Status(status).name}), so the "
                f"filter stays as it was. {advice_for(Status(status), self._method)}"
            )
        entry = _Entry(t, reading, found[count:], structure, carried if u is None else u)
        return entry, (found[:count], known)

    def _info(self, shown: list, program: Step) -> UpdateInfo:
        if len(shown) == 4 and not self._method.members:
            return unchecked(UpdateInfo, *shown, None)
        first, second, _ = program.structure.children()
        health = second.unflatten(shown[first.num_leaves :])
        warn_of_doubts(self._method, health and Collapse(health, None), depth=4)
        return as_info(first.unflatten(shown[: first.num_leaves]), health)

    def _entry_of(self, state: State) -> _Entry:
        belief = belief_of(state)
        leaves, structure = jax.tree.flatten(((), (), jax.device_get(belief)))
        u = None if state.u is None else np.array(state.u, self._dtype)
        return _Entry(float(state.t), None, leaves, structure, u)

    def _state_of(self, entry: _Entry, origin: Origin | None, place: bool = True) -> State:
        both = entry.structure.children()[2].unflatten(entry.belief), entry.u
        belief, u = jax.tree.map(jnp.asarray if place else np.asarray, both)
        form = self._start._form if entry.reading is None else self._method.form
        columns = Columns(self._own.names, self._columns.inputs)
        named = columns if columns.ys or columns.inputs else None
        return as_state(belief, np.float64(entry.t), u, form, origin, named)
