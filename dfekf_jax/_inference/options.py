"""The keywords that the calls share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypedDict

from jaxtyping import PyTree

from .._compile.tracing import is_traced
from .._data.arrays import Number, Numbers, as_finite, default_float
from .._data.clock import Times
from .._model.model import Model
from .._model.switching import Switching
from .state import State

# One probability for the whole reading, or one for each component.
Gate: TypeAlias = Number | Sequence[float]
AnyModel: TypeAlias = Model | Switching
# One model for all series, or one for each.
Models: TypeAlias = AnyModel | Sequence[Model]


class Options(NamedTuple):
    """The keywords of `filter` that the other calls take too."""

    inputs: Numbers | None = None
    interpolation: str = "hold"
    gate: Gate | None = None
    state: State | None = None
    input_times: Times | None = None


class SeriesKeywords(TypedDict, total=False):
    """`Options` but for the state, as the type of `**options`."""

    inputs: Numbers | None
    interpolation: str
    gate: Gate | None
    input_times: Times | None


class Keywords(SeriesKeywords, total=False):
    state: State | None


def as_options(keywords: Mapping[str, object]) -> Options:
    if unknown := keywords.keys() - Options._fields:
        raise TypeError(
            f"This call has no keyword `{min(unknown)}`. Besides its own, it takes those of "
            f"`filter`: {', '.join(Options._fields)} and throw."
        )
    return Options._make((Options._field_defaults | dict(keywords)).values())


def read_gate(gate: Gate | None, model: AnyModel) -> PyTree:
    if gate is None:
        return None
    if model.observation_dist is not None:
        raise ValueError(
            "`gate` is a test for Gaussian readings, so it cannot go with `observation_dist`. "
            "StudentT discounts outliers without one."
        )
    level = as_finite("gate", gate, default_float())
    if level.ndim > 1 or not (is_traced(level) or ((level > 0) & (level <= 1)).all()):
        raise ValueError(
            f"`gate` must be a probability such as 0.999, or one for each component, "
            f"but it is {level}."
        )
    return level
