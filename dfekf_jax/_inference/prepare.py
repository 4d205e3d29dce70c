"""From the arguments of a public call to a job, with everything checked that is concrete."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compile.settings import library_settings
from .._compile.tracing import is_eager, is_traced, namespace
from .._data.arrays import Numbers, as_choice, default_float, first_index
from .._data.clock import HostFloat, Times
from .._data.labels import Columns, by_name, check_row_order
from .._data.merge import Others, insert, merge
from .._data.series import (
    pad_like,
    pad_readings,
    read_clock,
    read_inputs,
    read_readings,
    read_schedule,
)
from .._data.timeline import Timeline
from .._estimators.base import BaseMethod
from .._model.distributions import is_count
from .._model.switching import Switching
from .._runtime.blocks import Single
from .._runtime.devices import Place, all_free_devices, find_place, on_cpu
from .checked import check
from .job import Data, Job, Setup, unpack
from .mesh import bounded_by, lay_out
from .models import Timing, event_table, shared_model, start_of_all
from .options import Models, Options
from .state import State, belief_of

# Fewer members than this on each device are not worth the messages between them.
_MIN_SHARE = 4096


@library_settings(only_promotion=True)
def prepare(
    model: Models,
    times: Times,
    ys: Numbers | None,
    method: BaseMethod,
    options: Options,
    *,
    batch: bool = False,
    runs: int | None = None,
    times_name: str = "times",
    at: Times | None = None,
    timing: Timing | None = None,
) -> Job:
    """`ys` may be None where nothing is read. Only a `batch` may have a list of models."""
    state, given_inputs, input_times = options.state, options.inputs, options.input_times
    models: list = list(model) if batch and isinstance(model, list | tuple) and model else [model]
    arrays = [a for a in (times, ys, given_inputs, input_times) if isinstance(a, Array)]
    ys, given_inputs, columns = _labelled(times, ys, options)
    if batch:
        name, leader = ("ys", ys) if input_times is None else ("input_times", input_times)
        given_inputs = pad_like(name, leader, "inputs", given_inputs)
        input_times = pad_like(name, leader, "input_times", input_times)
        times, ys = pad_like("ys", ys, "times", times), ys if ys is None else pad_readings("ys", ys)
    first, numbers = shared_model(model) if len(models) > 1 else (models[0], None)
    setup, sources, placed, _ = check(first, method, state, options.gate, ys)
    place = find_place(placed, models[1:] and models, state, arrays)
    interpolate = as_choice("interpolation", options.interpolation, ("hold", "linear")) == "linear"
    readings = None if ys is None else read_readings("ys", ys, setup.dtype, batch=batch)
    if readings is not None and batch:
        runs = len(readings)
        if isinstance(model, list | tuple) and len(models) != runs:
            raise ValueError(f"`model` is a list of {len(models)}, but `ys` has {runs} series.")
    resumed, carried = (None, None) if state is None else open_state(state, runs)
    start, origin = start_of_all(models) if state is None else (state.t, state._origin)
    if timing is not None and timing.start is not None and state is None:
        start = timing.start
    unit = setup.model.time_unit
    schedule = read_schedule(times_name, times, start, origin, unit, runs)
    if readings is not None:
        schedule.check_readings(readings)
        readings = readings if readings.shape[2] or batch else None

    knots, count, padding = None, schedule.times.shape[1], schedule.padding
    if input_times is not None:
        if given_inputs is None:
            raise ValueError("`input_times` are the times of `inputs`, which are missing.")
        knots, _, padding = read_clock(
            "input_times", input_times, unit, schedule.origin, runs, numeric=True
        )
        count = knots.shape[1]
    inputs = read_inputs(given_inputs, setup.dtype, count, padding, runs)
    if inputs is not None and state is not None and state.u is not None:
        _check_carried(inputs.shape[2:], jnp.shape(state.u)[state.mean.ndim - 1 :])
    given, queries, seen = readings, None, None
    if at is not None:
        asked = read_clock(
            "at", pad_like("at", at, "at", at), unit, schedule.origin, runs, numeric=True
        )[0]
        of_readings, (schedule, readings, queries) = (
            schedule.times,
            insert(schedule, readings, asked),
        )
        if inputs is not None and knots is None:
            knots, seen = of_readings, queries.seen
    rows, stops, scheme = schedule, None, method.scheme
    events, values, late = event_table(models, schedule.origin)
    if timing is not None and events is not None:
        events = events if timing.event_times is None else timing.event_times
        values, late = timing.event_values, timing.after_readings
    if events is not None or knots is not None:
        timed = np.zeros(1, bool) if state is None else ~namespace(start).isnan(start).reshape(-1)
        if inputs is not None and isinstance(carried, Single):
            carried = namespace(carried).asarray(carried.array)[None]
        others = Others(events, values, late, knots, timed, seen)
        rows, stops, inputs, carried = merge(schedule, others, inputs, carried, interpolate)
        scheme = bounded_by(scheme, schedule)
    substeps, mesh = lay_out(scheme, rows, is_eager(), on_cpu(place))
    timeline = Timeline(rows.start, rows.times, rows.lengths, substeps, inputs, carried, stops)
    sources = sources if len(models) == 1 else None
    setup = setup._replace(mesh=mesh, sources=sources, interpolate=interpolate)
    data = Data(timeline, readings, resumed, numbers)
    if queries is not None and isinstance(first, Switching):
        xp = namespace(queries.seen)
        asked = xp.diff(queries.seen, axis=1, prepend=0) == 0
        data = data._replace(unread=asked & (queries.seen < queries.seen[:, -1:]))
    if members := setup.method.members:
        data = data._replace(indices=np.arange(runs or 1, dtype=np.uint32))
        setup = setup if batch else setup._replace(devices=_devices_for(members, place))
    job = Job(setup, data, runs, schedule, place, columns, queries)
    if schedule.is_coarse_in(default_float()) and (is_traced(events) or reads_time(job)):
        warnings.warn(
            f"The model's functions or events use `t`, but float32 rounds `{times_name}` by a "
            "visible part of their spacing. Count time from a nearer origin, or work in float64 "
            "with "
            'jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
            stacklevel=4,
        )
    if setup.model.observation_dist is not None and given is not None and not is_traced(given):
        shown = np.asarray(given if batch else given[0])
        if (wrong := np.isfinite(shown) & ~is_count(shown)).any() and reads_counts(job):
            refuse_uncountable("ys", shown, wrong)
    return job


def _devices_for(members: int, place: Place) -> jax.sharding.Mesh | None:
    """The members of a single run are shared among all devices, unless the user has placed it."""
    mesh = all_free_devices() if is_eager() else None
    is_free = mesh is not None and place in (None, mesh)
    return mesh if mesh and is_free and members >= _MIN_SHARE * mesh.size else None


def refuse_uncountable(name: str, ys: np.ndarray, wrong: np.ndarray) -> None:
    raise ValueError(
        f"`observation_dist` is for counts, but {name}{first_index(wrong)} is {ys[wrong][0]:g}. "
        "A count is a whole number, zero or more; mark a missing one with NaN."
    )


def reads_time(job: Job) -> bool:
    return job.ask(_reads_time)


def _reads_time(setup: Setup, data: Data) -> HostFloat:
    system = unpack(setup, data)[0]
    return HostFloat(system.reads_time or system.reading_reads_time)


def reads_counts(job: Job) -> bool:
    return job.setup.model.observation_dist is not None and job.ask(_reads_counts)


def _reads_counts(setup: Setup, data: Data) -> HostFloat:
    return HostFloat(unpack(setup, data)[0].reads_counts)


def _labelled(
    times: Times, ys: Numbers | None, options: Options
) -> tuple[Numbers | None, Numbers | None, Columns | None]:
    """The readings and inputs with their columns in the order that is known, and that order."""
    check_row_order("ys", ys, "times", times)
    clock = (
        ("times", times) if options.input_times is None else ("input_times", options.input_times)
    )
    check_row_order("inputs", options.inputs, *clock)
    known = getattr(options.state, "_columns", None) or Columns()
    ys, of_ys = by_name("ys", ys, known.ys)
    inputs, of_inputs = by_name("inputs", options.inputs, known.inputs)
    return ys, inputs, Columns(of_ys, of_inputs) if of_ys or of_inputs else None


def _check_carried(given: tuple[int, ...], carried: tuple[int, ...]) -> None:
    if given != carried:
        raise ValueError(
            f"Each of `inputs` has shape {given}, but the input that `state` carries has shape "
            f"{carried}."
        )


def open_state(state: State, runs: int | None) -> PyTree:
    """A state's belief and input, as a program's data."""
    contents = belief_of(state), state.u
    if contents[0].mean.ndim == 1:
        return jax.tree.map(Single, contents)
    if state.mean.shape[:-1] != (runs,):
        expected = "one run" if runs is None else f"one run or {runs}"
        raise ValueError(
            f"`state` must hold {expected}, but its mean has shape {state.mean.shape}."
        )
    return contents
