"""Online steps that come again with the same Model and Method, which need no second check.

Checking and flattening those two takes many times as long as a small step itself.
"""

import operator
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

import jax
from jax.tree_util import Partial, all_leaves
from jaxtyping import PyTree

from .._compile import backend
from .._compile.tracing import replaced
from .._estimators.base import BaseMethod
from .._model.model import Model
from .._runtime.compiling import Bound
from .._runtime.devices import Place, is_unplaced
from .._runtime.lanes import Size, bound_run, one_run
from .job import Setup
from .options import AnyModel, Gate
from .state import State

T = TypeVar("T")

_MAX_KNOWN = 16


class _Known(NamedTuple):
    owners: tuple  # kept alive, as the key holds their addresses
    trees: list  # the model's fields that may change in place, such as `args`
    contents: tuple[list, Hashable]
    setup: Setup
    program: Bound

    def is_current(self) -> bool:
        leaves, structure = jax.tree.flatten(self.trees)
        same = structure == self.contents[1] and all(map(operator.is_, leaves, self.contents[0]))
        return same and self.program.is_current()


_known: dict[Hashable, _Known] = {}


class OnlineStep(Generic[T]):
    """One call of `program`. If one just like it has been checked, this has its `setup`."""

    def __init__(
        self,
        program: Callable[..., T],
        model: AnyModel,
        method: BaseMethod,
        state: State,
        gate: Gate | None = None,
        *given: object,
    ) -> None:
        self.setup: Setup | None = None
        self._program, self._key, self._bound = program, None, None
        if not (isinstance(state, State) and isinstance(gate, float | None)):
            return
        held = vars(state)  # which is quicker than a module's attributes
        arrays = held["mean"], held["_held"], held["u"], *given
        if not is_unplaced(*arrays):
            return
        self._owners = model, method, held["_form"]
        settings = jax.enable_x64.value, backend.current()
        self._key = program, gate, settings, *map(id, self._owners), *map(_kind, arrays)
        known = _known.get(self._key)
        if known is not None and known.is_current():
            self.setup, self._bound = known.setup, known.program

    def run(self, setup: Setup, *data: PyTree, place: Place = None) -> T:
        if self._bound is not None:
            return self._bound(data)
        program = Partial(self._program, setup)
        if (
            self._key is None
            or place is not None
            or setup.method.one_run_at_a_time
            or not isinstance(self._owners[0], Model)
            or self._owners[0].events is not None
        ):
            return one_run(program, *data, place=place, size=Size(setup.large))
        # Later calls must read the caller's own `args`, which may change in place.
        live = setup._replace(model=replaced(setup.model, args=self._owners[0].args))
        bound = bound_run(Partial(self._program, live), data, Size(setup.large))
        result = bound(data)
        if len(_known) >= _MAX_KNOWN:
            _known.clear()
        trees = [v for v in vars(self._owners[0]).values() if not all_leaves([v]) and v is not None]
        _known[self._key] = _Known(self._owners, trees, jax.tree.flatten(trees), setup, bound)
        return result


def _kind(value: object) -> object:
    if isinstance(value, jax.Array):
        return value.aval
    return type(value), getattr(value, "dtype", None), getattr(value, "shape", None)
