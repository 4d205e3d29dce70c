"""One Model or a list of them, as compiled code takes it: its numbers, events and start apart."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from .._compile.tracing import HostOrTraced, namespace, replaced
from .._data.arrays import Number
from .._data.clock import Dates, Origin, read_times
from .._model.events import jumps
from .._model.model import Model, check_model
from .._model.several import stack_models
from .._model.switching import Switching
from .options import AnyModel, Models


class Timing(NamedTuple):
    """Each run's own start and events, `[runs, …]`. None stands for the dates of the one Model."""

    start: HostOrTraced | None  # NaN for the first time
    event_times: HostOrTraced | None  # padded with infinity
    event_values: PyTree
    after_readings: np.ndarray


def shared_model(model: Models) -> tuple[Model, PyTree]:
    """The model that compiled code gets, and the numbers in which those of a list differ."""
    if isinstance(model, Switching):
        return timeless(model), None
    models = list(model) if isinstance(model, Sequence) else [model]
    for run, one in enumerate(models):
        check_model(f"model[{run}]" if one is not model else "model", one)
    if len(models) == 1:
        return timeless(models[0]), None
    plain = [run for run, one in enumerate(models) if one.events and not jumps(one.events)]
    if plain and any(jumps(one.events) for one in models):
        raise ValueError(
            f"The Models in a list must share their `jump`, but the events of model[{plain[0]}] "
            "have none. Give them the same one, with `values` that change nothing."
        )
    first, numbers = stack_models([timeless(one) for one in models])
    return first, numbers if jax.tree.leaves(numbers) else None


def timeless(model: AnyModel) -> Model:
    """Times reach compiled code in the timeline. Left in here, new ones would recompile."""
    if isinstance(model, Switching):  # which answers what the calls ask of a Model
        return cast(Model, replaced(model, models=tuple(map(timeless, model.models))))
    events = model.events
    events = (
        None
        if events is None or events.jump is None
        else replaced(events, times=None, values=None, after_readings=None)
    )
    # JAX may adopt a host array's memory, and read it after the call has returned.
    args = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, model.args)
    return replaced(model, t0=None, events=events, args=args)


def event_table(
    models: Sequence, origin: Origin | None
) -> tuple[HostOrTraced | None, PyTree, HostOrTraced | None]:
    """`times` as `[runs, E]`, infinite where a run has fewer, `values` and `after_readings`."""
    listed = [
        model.events if model.events and len(model.events.times) else None for model in models
    ]
    longest = max(listed, key=lambda events: len(events.times) if events else 0)
    if longest is None:
        return None, None, None
    count, rows, values, late = len(longest.times), [], [], []
    for run, (model, events) in enumerate(zip(models, listed, strict=True)):
        times = np.empty(0) if events is None else events.times
        if isinstance(times, Dates):
            own = origin
            if origin and len(models) > 1:
                own = Origin((origin.dates[run % len(origin.dates)],), origin.zoned)
            times = read_times("events.times", times, model.time_unit, own, numeric=True)[0]
        times, index = times.reshape(max(len(times) * (times.ndim - 1), 1), -1), np.arange(count)
        spare = ((0, 0), (0, count - times.shape[1]))
        rows.append(namespace(times).pad(times, spare, constant_values=np.inf))
        table, flags = (events or longest).values, (events or longest).after_readings
        late.append((np.zeros(count, bool) if flags is None else flags[index % len(flags)])[None])
        values.append(jax.tree.map(lambda a, index=index: a[index % len(a)][None], table))
        if jax.tree.map(np.shape, values[-1]) != jax.tree.map(np.shape, values[0]):
            raise ValueError(
                f"The `values` of the events of model[{run}] differ from the first's in shape."
            )
    return _join(*rows), jax.tree.map(_join, *values), _join(*late)


def _join(*arrays: HostOrTraced) -> HostOrTraced:
    return namespace(arrays).concatenate(arrays)


def start_of(model: AnyModel) -> tuple[Number, Origin | None]:
    """The prior's time, NaN if it has none, and the date that it stands for."""
    if isinstance(model.t0, Origin):
        return 0.0, model.t0
    return np.nan if model.t0 is None else model.t0, None


def start_of_all(models: list) -> tuple[Number, Origin | None]:
    if len(models) == 1:
        return start_of(models[0])
    starts, origins = zip(*map(start_of, models), strict=True)
    if len({origin and origin.zoned for origin in origins}) > 1:
        raise ValueError(
            "If `t0` is a date in one of the Models, it must be one of the same kind in all."
        )
    origin = origins[0] and Origin(tuple(o.dates[0] for o in origins), origins[0].zoned)
    return namespace(starts).array(starts), origin
