"""From the parameters and every series' effects to the jobs that filter those series.

`build` is recorded once for each group of subjects, and that record is mapped over the group. The
times of all series, with those of their events, make one timeline.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from ..._compile.recipes import dependence, record
from ..._compile.tracing import namespace, replaced
from ..._data.clock import Dates, HostFloat, Origin
from ..._data.series import Schedule
from ..._data.timeline import pick
from ..._inference.job import Job
from ..._inference.models import Timing, timeless
from ..._model.closures import is_plain, opened
from ..._model.events import Events
from ..._model.model import Model
from ..._runtime.blocks import some_runs
from ..coordinates import filled
from .subjects import Group

BuildOne = Callable[[PyTree, dict[str, Array], PyTree], Model]
# What a Model depends on: the searched values, one series' effects, and its subject.
Arguments = tuple


def model_at(build: BuildOne, template: PyTree, names: tuple[str, ...], at: Arguments) -> Model:
    values, effects, subject = at
    model = build(filled(template, values), dict(zip(names, effects, strict=True)), subject)
    if not isinstance(model, Model):
        raise TypeError(f"`build` must return one series' Model, not a {type(model).__name__}.")
    return model


def _rebuilt(make: Callable[[Arguments], Model], at: Arguments) -> Model:
    return timeless(make(at))


class _Parts(NamedTuple):
    model: Model | None  # None if it holds objects that may hide traced values
    t0: PyTree
    event_times: PyTree
    event_values: PyTree
    after_readings: np.ndarray | None


class Recorded:
    """What `build` does for one group."""

    def __init__(
        self, make: Callable[[Arguments], Model], group: Group, values: np.ndarray, count: int
    ) -> None:
        self.make, self.group = make, group
        at = values, np.zeros(count, values.dtype), group.subject(0)

        def parts(at: Arguments) -> _Parts:
            model = make(at)
            bare, events = opened([timeless(model)])[0], model.events or Events([])
            return _Parts(
                bare if is_plain(bare) else None,
                model.t0,
                events.times,
                events.values,
                events.after_readings,
            )

        self._recipe = record(parts, at)
        self.example = make(at)  # which checks the starting values, as they are concrete
        self._depends = _Parts._make(
            dependence(lambda at, k=k: self._recipe(at)[k], at)  # type: ignore[misc]
            for k in range(len(_Parts._fields))
        )
        # Times that no parameter moves stay on the host, where they are checked and kept exact.
        zeros = np.zeros((len(group.series), count), values.dtype)
        self._fixed = {
            name: jax.device_get(jax.jit(functools.partial(self._each, name))(values, zeros))
            for name in ("t0", "event_times")
            if any(any(flags) for flags in getattr(self._depends, name))
            and not any(any(flags[:2]) for flags in getattr(self._depends, name))
        }

    def _each(self, name: str, values: Array, effects: Array) -> PyTree:
        """One of the parts for every series."""
        return jax.vmap(lambda *own: getattr(self._recipe((values, *own)), name))(
            effects, self.group.subjects
        )

    def _timing(self, name: str, given: PyTree, values: Array, effects: Array) -> PyTree:
        if name in self._fixed:
            return jax.tree.map(lambda a: a.astype(np.float64), self._fixed[name])
        if any(map(any, getattr(self._depends, name))):
            return self._each(name, values, effects)
        return jax.tree.map(lambda a: np.broadcast_to(a, (len(effects), *np.shape(a))), given)

    def timing(self, values: Array, effects: Array) -> Timing:
        """The start and the events of each series of the group. Dates are None."""
        t0, events = self.example.t0, self.example.events or Events([])
        start = np.nan if t0 is None else float(t0) if isinstance(t0, HostFloat) else None
        times = None if isinstance(events.times, Dates) else events.times
        late = events.after_readings
        late = np.zeros(len(events.times), bool) if late is None else late
        return Timing(
            self._timing("t0", start, values, effects),
            self._timing("event_times", times, values, effects),
            self._timing("event_values", events.values, values, effects),
            np.broadcast_to(late, (len(effects), len(late))),
        )

    def job(self, whole: Job, values: Array, effects: Array) -> Job:
        """The part of the job for all series that is this group's, with its own models."""
        series, subjects = self.group
        data = (
            whole.data if len(series) == whole.runs else some_runs(whole.data, jnp.asarray(series))
        )
        model = self._recipe((values, effects[0], self.group.subject(0))).model
        if model is None:  # so `build` runs inside the program
            numbers: PyTree = (
                jnp.broadcast_to(values, (len(series), len(values))),
                effects,
                subjects,
            )
        else:
            own = [any(flags[1:]) for flags in self._depends.model]  # type: ignore[union-attr]

            def leaves(*at: PyTree) -> list:
                found = jax.tree.leaves(self._recipe((values, *at)).model)
                return [leaf if flag else None for leaf, flag in zip(found, own, strict=True)]

            numbers = jax.vmap(leaves)(effects, subjects) if any(own) else None
        return whole._replace(
            setup=whole.setup._replace(model=model, sources=None),
            data=data._replace(numbers=numbers),
            runs=len(series),
            schedule=cast(Schedule, None),
            columns=None,
        )

    def stand_in(self) -> tuple[Model, Callable[[Arguments], Model]] | None:
        """If the record has no model: one of the right sizes, and the way to the real ones."""
        return (
            None if self._depends.model else (timeless(self.example), Partial(_rebuilt, self.make))
        )


def joined(groups: Sequence[Recorded], values: Array, effects: Array) -> tuple[Model, Timing]:
    """The timing of all series in their order, and a Model that has the dates which they share."""
    examples = [group.example for group in groups]
    longest = max(examples, key=lambda model: len(model.events.times) if model.events else 0)
    dates = {
        (m.t0 if isinstance(m.t0, Origin) else None, t if isinstance(t, Dates) else None)
        for m in examples
        for t in [m.events and m.events.times]
    }
    if len(dates) > 1 or len({(len(m.initial_mean), m.time_unit) for m in examples}) > 1:
        raise ValueError(
            "The Models that `build` returns must share the size of the state, `time_unit`, and "
            "any dates in `t0` or `events`. Give times that differ as numbers, in `subjects`."
        )
    timings = [group.timing(values, effects[group.group.series]) for group in groups]
    widest = timings[[model is longest for model in examples].index(True)]
    order = np.argsort(np.concatenate([group.group.series for group in groups]))
    count = widest.after_readings.shape[1]

    def padded(timing: Timing) -> Timing:
        """Events at infinity never happen."""
        runs, own = timing.after_readings.shape
        if own == count:
            return timing
        spare = (0, 0), (0, count - own)
        times, rows = timing.event_times, np.arange(count) % max(own, 1)
        table = timing.event_values if own else pick(widest.event_values, np.zeros(runs, int))
        return timing._replace(
            event_times=namespace(times).pad(times, spare, constant_values=np.inf),
            event_values=jax.tree.map(lambda a: a[:, rows], table),
            after_readings=np.pad(timing.after_readings, spare),
        )

    whole = jax.tree.map(lambda *a: namespace(a).concatenate(a)[order], *map(padded, timings))
    return replaced(longest, events=longest.events if count else None), whole
