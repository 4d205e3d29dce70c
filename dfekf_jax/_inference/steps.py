"""The compiled steps of `predict` and `update`, kept for the next reading.

For a small state, making a job and flattening it would take ten times as long as the step itself.
A kept step is given the leaves of its data, in order.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial, tree_leaves
from jaxtyping import PyTree

from .._compile.arrays import OnHost
from .._compile.tracing import HostOrTraced
from .._data.arrays import Number
from .._data.clock import Origin, Time, read_times
from .._data.series import Schedule, is_coarse
from .._method.schemes import Scheme
from .._runtime.compiling import Bound
from .._runtime.devices import on_cpu, placed_arrays
from .._runtime.direct import Direct
from .._runtime.lanes import Size, bound_run, direct_run
from .job import Setup
from .mesh import count_substeps

Arrays: TypeAlias = Sequence[HostOrTraced | np.floating | None]

_MAX_STEPS = 16
_ON_HOST = frozenset({type(None), OnHost, np.ndarray, np.float64})


class Steps:
    """The compiled steps of one Model and Method, for eager calls on uncommitted arrays."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Bound | Direct] = {}

    def find(self, name: Hashable, arrays: Arrays) -> Bound | Direct | None:
        """The step that was kept under this name for arrays like these."""
        step = self._kept.get(_key(name, arrays))
        if step is None or not step.watch.is_current():
            return None
        return step if _ON_HOST.issuperset(map(type, arrays)) or not placed_arrays(arrays) else None

    def keep(self, name: Hashable, arrays: Arrays, program: Partial, *data: PyTree) -> PyTree:
        """`program(*data)`, whose one argument is a Setup. Of the data, the `arrays` may vary."""
        if len(self._kept) >= _MAX_STEPS:
            self._kept.clear()
        setup: Setup = program.args[0]
        arguments = program, data, Size(setup.large)
        step = direct_run(*arguments) or bound_run(*arguments)
        self._kept[_key(name, arrays)] = step
        return step(tree_leaves(data))


def _key(name: Hashable, arrays: Arrays) -> Hashable:
    return name, *[(getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in arrays]


class NextInterval(NamedTuple):
    """The leaves of a `Timeline` of one interval, and whether float32 rounds its end visibly."""

    start: HostOrTraced
    times: HostOrTraced
    lengths: HostOrTraced
    substeps: HostOrTraced
    is_rounded: bool


def next_interval(
    start: Number, t: Time, unit: str | None, origin: Origin | None, scheme: Scheme
) -> NextInterval | None:
    """What `prepare` makes of one more time, unless anything about that needs its attention."""
    if not isinstance(start, float) or math.isnan(start):
        return None
    if scheme.max_step and (scheme.tol or not on_cpu()):  # whose mesh depends on the interval
        return None
    if not isinstance(t, float):
        if placed_arrays(t):
            return None
        t = float(read_times("t", t, unit, origin, numeric=True)[0])
    if not start <= t < math.inf:
        return None
    numbers = np.array((start, t, t - start)).reshape(3, 1, 1)
    line = Schedule(numbers[0, 0], numbers[1], numbers[2], origin)
    is_rounded = not jax.enable_x64.value and is_coarse(abs(t), t - start)
    return NextInterval(
        line.start, line.times, line.lengths, count_substeps(scheme, line), is_rounded
    )
