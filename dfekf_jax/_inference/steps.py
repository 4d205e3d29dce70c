"""The compiled steps of `predict` and `update`, kept for the next reading.

For a small state, making a job and flattening it would take ten times as long as the step itself.
A kept step is given the leaves of its data, in order.
"""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
from jax.tree_util import Partial, tree_leaves
from jaxtyping import PyTree

from .._compile.arrays import OnHost
from .._compile.tracing import HostOrTraced
from .._runtime.compiling import Bound
from .._runtime.devices import placed_arrays
from .._runtime.direct import Direct
from .._runtime.lanes import Size, bound_run, direct_run
from .job import Setup

Arrays: TypeAlias = Sequence[HostOrTraced | np.floating | None]

_MAX_STEPS = 16
_ON_HOST = frozenset({type(None), OnHost, np.ndarray, np.float64})


class Steps:
    """Those of one Model and Method, outside any transformation, for data that has no place."""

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
    return name, *[None if a is None else (a.shape, a.dtype) for a in arrays]
