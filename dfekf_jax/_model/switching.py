"""`Switching`: several Models, between which a Markov chain moves."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._compile.tracing import is_traced, namespace, replaced, unchecked
from .._data.arrays import Numbers, as_finite, first_index
from .._data.clock import Dates
from .bounds import Bounds
from .events import Events, jumps
from .model import Model, check_model

# By how much of their sizes a generator's rows may miss zero, and probabilities one.
TOLERANCE = 1e-5


class Switching(eqx.Module):
    """Several Models of one state, of which one holds at a time. Give it where a Model goes.

    The mode moves by `expm(rates Δt)` as each interval between readings begins, and holds across
    it. A `Method` runs it as interacting multiple models (IMM).

    Args:
        models: They share the sizes of the state and of a reading, `t0`, `time_unit` and `angles`,
            and may differ in everything else.
        rates: `[M, M]`, the generator of the Markov chain. Entry `[i, j]` is the rate of going from
            mode `i` to mode `j`, and each row adds up to zero.
        initial: `[M]`, the modes' probabilities at the prior's time. The default is the stationary
            distribution: the one that the chain settles in from equal probabilities.
    """

    models: tuple[Model, ...]
    rates: Float[Array, "M M"]
    initial: Float[Array, " M"] | None

    def __init__(
        self, models: Sequence[Model], rates: Numbers, initial: Numbers | None = None
    ) -> None:
        if not isinstance(models, list | tuple) or not models:
            raise TypeError(f"`models` must be a list of Models, not {type(models).__name__}.")
        for k, model in enumerate(models):
            check_model(f"models[{k}]", model)
            _check_shared(models[0], model, k)
        self.models, dtype = tuple(models), models[0].initial_mean.dtype
        self.rates = jnp.asarray(_as_generator(rates, len(models), dtype))
        self.initial = None if initial is None else _as_probabilities(initial, len(models), dtype)

    def with_each(self, **fields: PyTree) -> "Switching":
        """With these fields of every Model replaced, unchecked."""
        return replaced(self, models=tuple(replaced(model, **fields) for model in self.models))

    # What the calls ask of a Model, for all modes together.

    initial_mean = property(lambda self: self.models[0].initial_mean)
    t0 = property(lambda self: self.models[0].t0)
    time_unit = property(lambda self: self.models[0].time_unit)
    angles = property(lambda self: self.models[0].angles)

    @property
    def observation_dist(self) -> object:
        """That of some mode, if any has one."""
        return next((m.observation_dist for m in self.models if m.observation_dist), None)

    @property
    def bounds(self) -> Bounds | None:
        """The box that holds those of all modes."""
        if any(model.bounds is None for model in self.models):
            return None
        lower, upper = zip(*(model.bounds or () for model in self.models), strict=True)
        return Bounds(functools.reduce(jnp.minimum, lower), functools.reduce(jnp.maximum, upper))

    @property
    def events(self) -> Events | None:
        """Those of all modes. Each value has the index of its `mode`, and each mode's `own`."""
        listed = {
            k: model.events
            for k, model in enumerate(self.models)
            if model.events is not None and model.events.times is not None
        }
        if not (counts := {k: len(e.times) for k, e in listed.items() if len(e.times)}):
            return None
        modes = np.repeat(list(counts), list(counts.values()))
        rows = np.concatenate([np.arange(count) for count in counts.values()])
        own = {
            k: jax.tree.map(lambda a, k=k: a[rows % counts[k]], listed[k].values) for k in counts
        }
        flags = [listed[k].after_readings for k in counts]
        late = [
            np.zeros(n, bool) if a is None else a
            for a, n in zip(flags, counts.values(), strict=True)
        ]
        jump = next((listed[k].jump for k in counts if jumps(listed[k])), None)
        times = _joined([listed[k].times for k in counts])
        values = {"mode": modes.astype(float), "own": own}
        return unchecked(Events, times, jump, values, np.concatenate(late))


def modes_of(model: Model | Switching) -> tuple[Model, ...]:
    return model.models if isinstance(model, Switching) else (model,)


def _joined(times: list) -> PyTree:
    if not any(isinstance(own, Dates) for own in times):
        return namespace(times).concatenate(times)
    if len({getattr(own, "zoned", "number") for own in times}) > 1:
        raise ValueError("The `events` of the modes must all have numbers, or dates of one kind.")
    return Dates(tuple(value for own in times for value in own.values), times[0].zoned)


def _check_shared(first: Model, model: Model, k: int) -> None:
    if len(model.initial_mean) != len(first.initial_mean):
        raise ValueError(
            f"The modes must share a state, but models[{k}] has {len(model.initial_mean)} states "
            f"and models[0] has {len(first.initial_mean)}. Give the smaller one the others too."
        )
    for name in "t0", "time_unit", "angles":
        ours, theirs = getattr(model, name), getattr(first, name)
        if not (is_traced(ours) and is_traced(theirs)) and (
            is_traced(ours, theirs) or ours != theirs
        ):
            raise ValueError(
                f"The modes must share `{name}`, but models[{k}] has {ours} and models[0] {theirs}."
            )


def _as_generator(given: Numbers, count: int, dtype: np.dtype) -> Numbers:
    rates = as_finite("rates", given, dtype)
    if rates.shape != (count, count):
        raise ValueError(
            f"`rates` must have shape {count, count}, a row and a column for each of `models`, but "
            f"its shape is {rates.shape}."
        )
    if not isinstance(rates, np.ndarray):
        return rates
    if (negative := (rates < 0) & ~np.eye(count, dtype=bool)).any():
        raise ValueError(
            f"`rates` is no generator: rates{first_index(negative)} is {rates[negative][0]:g}, but "
            "a rate between two modes cannot be negative."
        )
    if (wrong := np.abs(rates.sum(axis=1)) > TOLERANCE * np.abs(rates).sum(axis=1)).any():
        raise ValueError(
            f"`rates` is no generator: row {np.argmax(wrong)} adds up to "
            f"{rates.sum(axis=1)[wrong][0]:g}, not to zero. For a matrix P of probabilities over a "
            "time Δt, take scipy.linalg.logm(P) / Δt."
        )
    return rates


def _as_probabilities(given: Numbers, count: int, dtype: np.dtype) -> Array:
    initial = as_finite("initial", given, dtype)
    valid = is_traced(initial) or ((initial >= 0).all() and abs(initial.sum() - 1) <= TOLERANCE)
    if initial.shape != (count,) or not valid:
        raise ValueError(
            f"`initial` must be {count} probabilities that add up to one, but it is {initial}."
        )
    return jnp.asarray(initial)
