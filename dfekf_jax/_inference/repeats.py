"""Online steps that come again with the same Model and Method, which need no second check.

Checking and flattening those two takes many times as long as a small step itself.
"""

import operator
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

import jax
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._method.method import AnyMethod, Method
from .._model.model import Model
from .._runtime.compiling import Bound
from .._runtime.devices import Place, is_unplaced
from .._runtime.lanes import bound_run, one_run
from .job import Setup
from .options import Gate
from .state import State

T = TypeVar("T")

_MAX_KNOWN = 16


class _Known(NamedTuple):
    owners: tuple  # kept alive, as the key holds their addresses
    contents: tuple[list, Hashable]  # of the model, whose `args` may change in place
    setup: Setup
    program: Bound


_known: dict[Hashable, _Known] = {}


class Step(Generic[T]):
    """One call of `program`. If one just like it has been checked, this has its `setup`."""

    def __init__(
        self,
        program: Callable[..., T],
        model: Model,
        method: AnyMethod,
        state: State,
        gate: Gate | None = None,
        *given: object,
    ) -> None:
        self.setup: Setup | None = None
        self._program, self._key, self._bound = program, None, None
        if not (
            isinstance(state, State)
            and isinstance(method, Method)
            and isinstance(model, Model)
            and model.events is None
            and isinstance(gate, float | None)
            and is_unplaced(state.mean, state.u, *given)
        ):
            return
        self._owners = model, method, state._form
        kinds = map(_kind, (state.mean, state._held, state._remainder, state.u, *given))
        self._key = program, gate, jax.enable_x64.value, *map(id, self._owners), *kinds
        self._contents = leaves, structure = jax.tree.flatten(model)
        known = _known.get(self._key)
        if (
            known is not None
            and known.contents[1] == structure
            and all(map(operator.is_, known.contents[0], leaves))
            and known.program.is_current()
        ):
            self.setup, self._bound = known.setup, known.program

    def run(self, setup: Setup, *data: PyTree, place: Place = None) -> T:
        if self._bound is not None:
            return self._bound(data)
        program = Partial(self._program, setup)
        if self._key is None or place is not None:
            return one_run(program, *data, place=place)
        bound = bound_run(program, data)
        result = bound(data)
        if len(_known) >= _MAX_KNOWN:
            _known.clear()
        _known[self._key] = _Known(self._owners, self._contents, setup, bound)
        return result


def _kind(value: object) -> object:
    if isinstance(value, jax.Array):
        return value.aval
    return type(value), getattr(value, "dtype", None), getattr(value, "shape", None)
