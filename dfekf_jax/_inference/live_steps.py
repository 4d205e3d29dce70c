"""One reading of live data as one program: a time update, and a sensor's measurement update."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import Array, PyTree

from .._compile.tracing import replaced
from .._data.labels import Names
from .._data.series import refuse_infinite
from .._data.timeline import TimeAndInput
from .._estimators.base import BaseMethod
from .._estimators.protocol import Gaussian
from .._estimators.records import Health
from .._model.distributions import is_count
from .._model.switching import Switching
from .._runtime.blocks import Program, Single
from .._runtime.lanes import Size, bound_run, direct_run, one_run
from .checked import check
from .job import Data, Setup, data_lengths
from .online import counts_read, no_reading, time_update, update_belief
from .options import AnyModel, Gate
from .prepare import refuse_uncountable
from .state import State


def _step(
    setup: Setup, sensor: Setup, data: Data, now: TimeAndInput, y: Array
) -> tuple[tuple, Health | None, Gaussian]:
    belief, carried = time_update(setup, data)
    now = now._replace(u=carried) if now.u is None else now
    belief, shown, health, _ = update_belief(sensor._replace(resumed_form=None), belief, now, y)
    return shown, health, belief


def _lengths(arguments: tuple) -> tuple:
    return data_lengths(arguments), jax.tree.map(lambda _: "", arguments[1:])


def _on_numpy(
    program: Program, data: tuple, size: Size
) -> tuple[Callable[[list], list[np.ndarray]], PyTreeDef]:
    """From leaves like those of this data to NumPy arrays, and the structure of the result.

    A number may stand for a leaf of one entry.
    """
    if direct := direct_run(program, data, size, _lengths):
        return direct.on_numpy, direct.structure
    bound, examples = bound_run(program, data, size), jax.device_get(jax.tree.leaves(data))

    def run(leaves: list) -> list[np.ndarray]:
        return jax.device_get(jax.tree.leaves(bound(list(map(np.full_like, examples, leaves)))))

    return run, jax.tree.structure(bound(examples))


class Step(NamedTuple):
    run: Callable[[list], list[np.ndarray]]
    structure: PyTreeDef  # of its results
    shown: int  # how many of its results come before the belief's
    status_at: int


class Sensor:
    """A Model's readings of the state that `dynamics` moves. It keeps the programs for them."""

    def __init__(
        self,
        dynamics: AnyModel,
        model: AnyModel,
        method: BaseMethod,
        state: State,
        gate: Gate | None,
    ) -> None:
        self.model = model  # which is kept alive, as its address is a key
        self.names: Names = None  # of the components of its readings
        if isinstance(dynamics, Switching) and not isinstance(model, Switching):
            check(model, method, None, gate)
            model = replaced(dynamics, models=(model,) * len(dynamics.models))
        self.setup = check(model, method, state, gate).setup
        self.has_distribution = self.setup.model.observation_dist is not None
        self._programs: dict[Hashable, Step] = {}
        self._facts: dict[Hashable, PyTree] = {}

    def _fact(self, program: PyTree, u: np.ndarray | None) -> PyTree:
        if program not in self._facts:
            now = TimeAndInput._make([Single(np.float64(0)), None if u is None else Single(u)])
            self._facts[program] = jax.device_get(one_run(Partial(program, self.setup), now))
        return self._facts[program]

    def nothing(self, u: np.ndarray | None) -> np.ndarray:
        """A reading in which every component is missing."""
        return self._fact(no_reading, u)

    def check(self, y: np.ndarray, u: np.ndarray | None) -> None:
        """Raise for a reading that the sensor cannot give."""
        refuse_infinite("y", y)
        if self.has_distribution:
            wrong = np.isfinite(y) & ~is_count(y)
            if wrong.any() and self._fact(counts_read, u):
                refuse_uncountable("y", y, wrong)

    def program(self, key: Hashable) -> Step | None:
        return self._programs.get(key)

    def compile(
        self, key: Hashable, setup: Setup, data: Data, now: TimeAndInput, y: np.ndarray
    ) -> Step:
        run, structure = _on_numpy(
            Partial(_step, setup, self.setup), (data, now, Single(y)), Size(setup.large)
        )
        *shown, belief = structure.children()
        count = sum(part.num_leaves for part in shown)
        status_at = count + belief.unflatten(range(belief.num_leaves)).status
        self._programs[key] = Step(run, structure, count, status_at)
        return self._programs[key]
