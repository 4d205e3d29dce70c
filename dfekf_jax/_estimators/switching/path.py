"""Simulated paths whose mode is drawn as each interval between readings begins."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._data.timeline import Row, TimeAndInput
from ..._linalg.arrays import Matrix, Vector
from ..._model.modes import Modes
from ..._runtime.masking import select, where
from ..protocol import Gaussian
from ..sampling.path import Path
from .base import Mixture, PerMode
from .mixing import safe_log

T = TypeVar("T")

# Folded into a path's key, beyond the numbers of its other draws.
_FIRST_MODE, _NEXT_MODE = 2**32 - 2, 2**32 - 3


def _drawn(keys: PRNGKeyArray, number: int, probabilities: Vector) -> Vector:
    """Log-probabilities that are zero for the mode that is drawn, and `−inf` for the others."""
    levels = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, number)))(keys)
    mode = jnp.sum(jnp.cumsum(probabilities, axis=0)[:-1] <= levels, axis=0)
    return safe_log((jnp.arange(len(probabilities))[:, None] == mode).astype(probabilities.dtype))


def current(logs: Vector, parts: Sequence[T]) -> T:
    """Each run's own of the modes' results."""
    found = parts[0]
    for mode, part in enumerate(parts[1:], 1):
        found = select(logs[mode] == 0, part, found)
    return found


class SwitchingPath(PerMode[None, tuple[Vector, Vector]]):
    """Only a run's present mode takes steps. The others' samples are ignored."""

    def __init__(self, modes: Modes, paths: Sequence[Path], priors: Sequence[Gaussian]) -> None:
        super().__init__(modes, paths)
        self.keys, self.priors = paths[0].stream.keys, priors

    def _shared(self, mixture: Mixture) -> Mixture:
        return mixture._replace(parts=(current(mixture.logs, mixture.parts),) * len(self.each))

    def start(self, prior: Gaussian) -> Mixture:
        parts = tuple(path.start(own) for path, own in zip(self.each, self.priors, strict=True))
        return self._shared(
            Mixture(parts, _drawn(self.keys, _FIRST_MODE, self.modes.chain.initial))
        )

    def switch(self, mixture: Mixture, transition: Matrix) -> Mixture:
        mixture = self._shared(mixture)
        chances = jnp.sum(jnp.exp(mixture.logs)[:, None] * transition, axis=0)
        return mixture._replace(logs=_drawn(mixture.parts[0].keys, _NEXT_MODE, chances))

    def row_for(self, mixture: Mixture, mode: int, row: Row) -> Row:
        length: Array = where(mixture.logs[mode] == 0, row.interval.length, 0)
        return row._replace(interval=row.interval._replace(length=length))

    def measurement_update(
        self, mixture: Mixture, now: TimeAndInput, reading: None
    ) -> tuple[Mixture, tuple[Vector, Vector]]:
        pairs = zip(self.each, mixture.parts, strict=True)
        sample, record = current(
            mixture.logs, [e.measurement_update(p, now, None) for e, p in pairs]
        )
        return mixture._replace(parts=(sample,) * len(self.each)), record
