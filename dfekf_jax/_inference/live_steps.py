"""One reading of live data as one program: a time update, and a sensor's measurement update."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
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
from .._runtime.blocks import Single
from .._runtime.direct import Direct
from .._runtime.lanes import Size, one_run
from .job import Data, Setup, data_lengths
from .online import counts_read, no_reading, time_update, update_belief
from .options import AnyModel, Gate
from .prepare import refuse_uncountable, shared_setup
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


class _Step(NamedTuple):
    program: Direct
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
            shared_setup(model, method, None, gate, None)
            model = replaced(dynamics, models=(model,) * len(dynamics.models))
        self.setup = shared_setup(model, method, state, gate, None)
        self.has_distribution = self.setup.model.observation_dist is not None
        self._programs: dict[Hashable, _Step] = {}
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

    def program(self, key: Hashable) -> _Step | None:
        return self._programs.get(key)

    def compile(
        self, key: Hashable, setup: Setup, data: Data, now: TimeAndInput, y: np.ndarray
    ) -> _Step:
        program = Direct(
            Partial(_step, setup, self.setup), (data, now, Single(y)), Size(setup.large), _lengths
        )
        *shown, belief = program.structure.children()
        count = sum(part.num_leaves for part in shown)
        status_at = count + belief.unflatten(range(belief.num_leaves)).status
        self._programs[key] = _Step(program, count, status_at)
        return self._programs[key]
