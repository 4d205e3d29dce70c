"""What the filter, the smoother and the simulation of a `Switching` share."""

import abc
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._data.status import Codes, Status, first_failure
from ..._data.timeline import Row, TimeAndInput
from ..._linalg.arrays import Flags, Matrix, Vector
from ..._method.substep import Substep
from ..._model.modes import Modes, own_event
from ..._model.system import System
from ..._runtime.masking import only_where
from ..protocol import Across, Estimator, Reading, Record


class Mixture(NamedTuple):
    """A belief for each mode, and the logarithms of the modes' probabilities."""

    parts: tuple
    logs: Vector
    more: PyTree = None


def stacked(parts: Sequence[PyTree]) -> PyTree:
    """With the modes on a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves)), *parts)


class PerMode(Estimator[Mixture, Reading, Record], Generic[Reading, Record]):
    """Each mode's own estimator crosses an interval by itself, with its own steps."""

    def __init__(self, modes: Modes, each: Sequence[Estimator]) -> None:
        self.modes, self.system, self.each = modes, cast(System, modes), each
        self.scheme = each[0].scheme

    def _map(self, mixture: Mixture, fn: Callable[[Estimator, PyTree], PyTree]) -> Mixture:
        return mixture._replace(parts=tuple(map(fn, self.each, mixture.parts)))

    @abc.abstractmethod
    def switch(self, mixture: Mixture, transition: Matrix) -> Mixture:
        """Let the mode move, where `transition[i, j]` is the probability of j after i."""

    def depart(self, mixture: Mixture, row: Row) -> Mixture:
        holding = jnp.asarray(row.holding)
        return only_where(
            holding > 0, lambda: self.switch(mixture, self.modes.chain.transition(holding)), mixture
        )

    def row_for(self, mixture: Mixture, mode: int, row: Row) -> Row:
        return row

    def cross(self, mixture: Mixture, row: Row, across: Across) -> tuple[Mixture, Array, Codes]:
        crossed = [
            across(estimator, part, self.row_for(mixture, mode, row))
            for mode, (estimator, part) in enumerate(zip(self.each, mixture.parts, strict=True))
        ]
        steps, faults = stacked([found[1:] for found in crossed])
        parts = tuple(found[0] for found in crossed)
        fault = first_failure(faults.max(axis=0), (~self.modes.chain.valid, Status.INVALID_RATES))
        return mixture._replace(parts=parts), steps.max(axis=0), fault

    def time_update(self, mixture: Mixture, substep: Substep) -> Mixture:
        return self._map(mixture, lambda e, part: e.time_update(part, substep))

    def pause(self, mixture: Mixture, kinds: Array) -> Mixture:
        return self._map(mixture, lambda e, part: e.pause(part, kinds))

    def arrive(self, mixture: Mixture, now: TimeAndInput, fault: Codes) -> Mixture:
        return self._map(mixture, lambda e, part: e.arrive(part, now, fault))

    def jump(self, mixture: Mixture, t: Array, value: PyTree) -> Mixture:
        def one(mode: int, estimator: Estimator, part: PyTree) -> PyTree:
            if (event := own_event(estimator.system.maps, mode, value)) is None:
                return part
            return only_where(event[0], lambda: estimator.jump(part, t, event[1]), part)

        parts = map(one, range(len(self.each)), self.each, mixture.parts)
        return mixture._replace(parts=tuple(parts))

    def project(self, mixture: Mixture, now: TimeAndInput) -> Mixture:
        return self._map(mixture, lambda e, part: e.project(part, now))

    def confine(self, mixture: Mixture, moved: Flags) -> Mixture:
        return self._map(mixture, lambda e, part: e.confine(part, moved))
