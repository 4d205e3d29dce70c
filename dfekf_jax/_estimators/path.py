"""A simulated path and its readings, from the same stages that the filter takes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._data.status import Codes
from .._data.timeline import Moment
from .._linalg.arrays import Matrix, Vector, matvec
from .._method.schemes import Scheme, Stage
from .._model.points import Points
from .._model.system import System
from .protocol import Estimator, Gaussian

# What a key is folded with. Stages count up from the last of these.
_NEXT, _READING, _START, _STAGES = range(4)


class Sample(NamedTuple):
    x: Vector
    keys: PRNGKeyArray  # one for each run, renewed at every reading


class Path(Estimator[Sample, None, tuple[Vector, Vector]]):
    """Records a state and a reading at each time. A run's randomness comes from its key alone."""

    def __init__(
        self, system: System, scheme: Scheme, keys: PRNGKeyArray, draw_start: bool
    ) -> None:
        self.system, self.scheme, self.noise = system, scheme, system.reading_noise()
        self.keys, self.draw_start = keys, draw_start

    def start(self, prior: Gaussian) -> Sample:
        if not self.draw_start:
            return Sample(prior.mean, self.keys)
        return Sample(prior.mean + _shock(_fold(self.keys, _START), prior.dispersion), self.keys)

    def advance(self, sample: Sample, stage: Stage) -> Sample:
        keys = _fold(sample.keys, _STAGES + stage.number)
        x = step(self.system, self.scheme, stage, sample.x, lambda columns: _shock(keys, columns))
        return Sample(x, sample.keys)

    def arrive(self, sample: Sample, fault: Codes) -> Sample:
        return Sample(jnp.where((fault == 0) & self.system.valid, sample.x, jnp.nan), sample.keys)

    def condition(
        self, sample: Sample, now: Moment, reading: None
    ) -> tuple[Sample, tuple[Vector, Vector]]:
        x, noise = sample.x, self.noise(now, sample.x)
        exact = self.system.observe(now, x[:, None])[:, 0]
        y = self.system.wrap(exact + _shock(_fold(sample.keys, _READING), noise.root))
        return Sample(x, _fold(sample.keys, _NEXT)), (x, jnp.where(noise.valid, y, jnp.nan))


def step(
    system: System, scheme: Scheme, stage: Stage, x: Vector, shock: Callable[[Matrix], Vector]
) -> Vector:
    """One stage of a path. `shock` multiplies the noise columns by standard normal numbers."""
    moved = x + scheme.increment(system, stage, Points.of(x[:, None])).array[:, 0]
    return moved + shock(scheme.noise(system, stage, x, moved))


def _fold(keys: PRNGKeyArray, number: Array | int) -> PRNGKeyArray:
    return jax.vmap(jax.random.fold_in, (0, None))(keys, number)


def _shock(keys: PRNGKeyArray, columns: Matrix) -> Vector:
    draw = jax.vmap(
        lambda key: jax.random.normal(key, columns.shape[1:2], columns.dtype), out_axes=-1
    )
    return matvec(columns, draw(keys))
