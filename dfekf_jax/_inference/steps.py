"""The compiled steps of `predict` and `update`, kept for the next reading.

For a small state, making a job and flattening it would take ten times as long as the step itself.
A kept step takes a belief and a few values, and returns a belief first. So the bytes that one
kernel leaves are the next one's first arguments, and no array need be made of them.
"""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np
from jax.tree_util import Partial, tree_leaves
from jaxtyping import PyTree

from .._compile.arrays import Slot
from .._compile.watch import Watch
from .._data.arrays import Number
from .._data.clock import Origin, Time, read_times
from .._data.series import Schedule
from .._estimators.protocol import Gaussian
from .._method.schemes import Scheme
from .._runtime.compiling import Bound
from .._runtime.devices import on_cpu, placed_arrays
from .._runtime.direct import Direct
from .._runtime.lanes import Size, bound_run, direct_run
from .._runtime.module import Packed, packed_in
from .mesh import count_substeps
from .state import State, belief_of

_MAX_STEPS = 16


class Step(Protocol):
    watch: Watch

    def __call__(self, state: State, values: Sequence) -> tuple[PyTree, Packed | None]:
        """The result, whose leaves may be slots. A number may stand for a leaf of one entry."""


class Steps:
    """The compiled steps of one Model and Method, for eager calls on uncommitted arrays."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Step] = {}

    def find(self, name: Hashable, state: State) -> Step | None:
        """The step for a State like this one. The name must tell the types of its values."""
        packed = packed_in(state)
        if packed is None and placed_arrays(state):
            return None
        step = self._kept.get((name, packed[1] if packed else _kind_of(belief_of(state))))
        return step if step is not None and step.watch.is_current() else None

    def keep(self, name: Hashable, program: Partial, belief: Gaussian, *data: PyTree) -> Step:
        """`program(belief, *data)`, which holds a Setup. The values are the leaves of `data`."""
        if len(self._kept) >= _MAX_STEPS:
            self._kept.clear()
        arguments = program, (belief, *data), Size(program.args[0].large)
        direct = direct_run(*arguments)
        step = _Native(direct) if direct else _OnXLA(bound_run(*arguments), data)
        self._kept[name, _kind_of(belief)] = step
        return step


def type_of(value: Number | Slot | None) -> Hashable:
    """A shape and a type, for a step's name."""
    if value is None or isinstance(value, float):
        return value is None
    return np.shape(value), getattr(value, "dtype", None)


def _kind_of(belief: Gaussian) -> Hashable:
    return _token(tuple(map(type_of, tree_leaves(belief))))


@functools.cache
def _token(types: tuple) -> object:
    """Which is quicker to hash than the types."""
    return object()


class _Native:
    def __init__(self, direct: Direct) -> None:
        self._direct, self.watch = direct, direct.watch
        self._result = direct.structure.unflatten(direct.slots)
        self._kind = _kind_of(self._result[0])

    def __call__(self, state: State, values: Sequence) -> tuple[PyTree, Packed]:
        if packed := packed_in(state):
            memory = self._direct(values, packed[0])
        else:
            memory = self._direct([*tree_leaves(belief_of(state)), *values])
        return self._result, (memory, self._kind)


class _OnXLA:
    def __init__(self, bound: Bound, data: tuple) -> None:
        self._bound, self.watch = bound, bound.watch
        self._types = [(np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in tree_leaves(data)]

    def __call__(self, state: State, values: Sequence) -> tuple[PyTree, None]:
        pairs = zip(values, self._types, strict=True)
        arrays = [np.full(shape, a, dtype) if np.isscalar(a) else a for a, (shape, dtype) in pairs]
        return self._bound([*tree_leaves(belief_of(state)), *arrays]), None


def next_interval(
    start: Number, t: Time, unit: str | None, origin: Origin | None, scheme: Scheme
) -> tuple[float, float, float, int] | None:
    """What `prepare` makes of one more time, unless anything about that needs its attention.

    Those are the first leaves of a `Timeline`: the start, the time, the length and the substeps.
    """
    if not isinstance(start, float) or math.isnan(start):
        return None
    if not isinstance(t, float):
        if placed_arrays(t):
            return None
        t = float(read_times("t", t, unit, origin, numeric=True)[0])
    if not start <= t < math.inf:
        return None
    if scheme.max_step is None:
        return start, t, t - start, scheme.substeps or 0
    if scheme.tol or not on_cpu():  # whose mesh depends on the interval
        return None
    line = Schedule(np.array([start]), np.array([[t]]), np.array([[t - start]]), origin)
    return start, t, t - start, count_substeps(scheme, line).item()
