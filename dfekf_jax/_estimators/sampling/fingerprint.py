"""A summary of what a model's functions return along paths, by which two models are compared."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Matrix,
    Vector,
    matvec,
)
from ..._method.schemes import Scheme
from ..._method.substep import Substep
from ..._model.points import Points, at_means
from ..._model.system import System
from ..gaussian.likelihood import log_probs
from ..protocol import Estimator, Gaussian

_GOLDEN = (math.sqrt(5) - 1) / 2


class Trace(NamedTuple):
    """A path, and a weighted sum of its moves since the last time with the sum of their sizes."""

    x: Vector
    moves: Vector
    sizes: Vector


class Fingerprint(Estimator[Trace, Vector, Float[Array, "2 values runs"]]):
    """Records values and their sizes at each time, and goes on from the states that it is given.

    Chaos therefore has only one interval in which to amplify rounding. All runs meet the same
    noise, each with its own of the `signs`.
    """

    def __init__(self, system: System, scheme: Scheme, starts: Vector, signs: Array) -> None:
        self.system, self.scheme, self.noise = system, scheme, system.reading_noise()
        self.starts, self.signs = starts, signs

    def start(self, prior: Gaussian) -> Trace:
        return self._at(self.starts)

    def _at(self, x: Vector) -> Trace:
        nothing = jnp.zeros((2 * len(x), x.shape[1]), x.dtype)
        return Trace(x, nothing, nothing)

    def time_update(self, trace: Trace, substep: Substep) -> Trace:
        flow = self.scheme.increment(self.system, substep, Points.of(trace.x[:, None])).array[:, 0]
        columns = self.scheme.noise(self.system, substep, trace.x, trace.x + flow)
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), substep.number)
        shock = matvec(columns, jax.random.normal(key, (columns.shape[1], 1), flow.dtype))
        moves = jnp.concatenate([flow, jnp.broadcast_to(shock, flow.shape)])
        # Uneven weights, so that a change does not cancel over its own period.
        weight = 0.5 + (substep.number.astype(flow.dtype) * _GOLDEN) % 1
        x = trace.x + flow + self.signs * shock
        return Trace(x, trace.moves + weight * moves, trace.sizes + weight * jnp.abs(moves))

    def _mapped(self, trace: Trace, x: Matrix, moves: Matrix) -> Trace:
        both = jnp.concatenate([moves[:, 0], jnp.zeros_like(trace.x)])
        sizes = trace.sizes + jnp.abs(jnp.concatenate([x[:, 0], trace.x]))
        return Trace(x[:, 0], trace.moves + both, sizes)

    def jump(self, trace: Trace, t: Array, value: PyTree) -> Trace:
        return self._mapped(trace, *self.system.maps.jump(t, value, trace.x[:, None]))

    def project(self, trace: Trace, now: TimeAndInput) -> Trace:
        if not self.system.maps.projects:
            return trace
        return self._mapped(trace, *self.system.maps.project(now, trace.x[:, None]))

    def measurement_update(self, trace: Trace, now: TimeAndInput, x: Vector) -> tuple[Trace, Array]:
        root = self.noise(now, x).root
        root = matvec(root, jnp.sqrt(jnp.arange(1, len(root) + 1, dtype=x.dtype))[:, None])
        expected = self.system.observe(now, x[:, None])[:, 0]
        reading = jnp.concatenate([expected, jnp.broadcast_to(root, expected.shape)])
        if self.system.model.observation_dist is not None:
            tried = [*(jnp.full_like(expected, y) for y in (0, 0.5, 1, 7)), expected]
            logs = [
                at_means(lambda c, z: log_probs(self.system, c[0], z, c[1]), (now, y), expected)
                for y in tried
            ]
            reading = jnp.concatenate([reading, *logs])
        values = jnp.concatenate([trace.moves, reading])
        return self._at(x), jnp.stack([values, jnp.concatenate([trace.sizes, jnp.abs(reading)])])
