"""A simulated path and its readings, from the same stages that the filter takes."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._data.status import Codes
from .._data.timeline import Moment
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    accumulate,
    all_finite,
    matvec,
    safe_sqrt,
)
from .._method.path_error import path_error
from .._method.schemes import Scheme
from .._method.stage import Error, Stage
from .._model.system import System
from .protocol import CAUTIOUS_STEPS, Controlled, Gaussian

# What a key is folded with. Stages count up from the last of these.
_NEXT, _READING, _START, _STAGES = range(4)


class Sample(NamedTuple):
    x: Vector
    remainder: Vector | None
    keys: PRNGKeyArray  # one for each run, renewed at every reading
    draws: Array  # since then
    owed: Array  # the stretch of time whose noise is still to be drawn


class Path(Controlled[Sample, None, tuple[Vector, Vector]]):
    """Records a state and a reading at each time. A run's randomness comes from its key alone.

    A step's error is judged before its noise is drawn, so that rejections bias no path.
    """

    def __init__(
        self, system: System, scheme: Scheme, keys: PRNGKeyArray, draw_start: bool
    ) -> None:
        self.system, self.scheme, self.noise = system, scheme, system.reading_noise()
        self.keys, self.draw_start = keys, draw_start

    def start(self, prior: Gaussian) -> Sample:
        x, draws = prior.mean, jnp.zeros_like(prior.status)
        if self.draw_start:
            x = x + _shock(self.keys, draws + _START, prior.dispersion)
        return Sample(x, prior.remainder, self.keys, draws, jnp.zeros_like(x[0]))

    def move(self, sample: Sample, stage: Stage) -> tuple[Sample, Error | None]:
        change, error = self.scheme.sample_step(self.system, stage, sample.x)
        return _shaken(_shifted(sample, change.shift), change.noise), error

    def failed(self, sample: Sample) -> Flags:
        return ~all_finite(sample.x)

    def arrive(self, sample: Sample, fault: Codes) -> Sample:
        return sample._replace(x=jnp.where((fault == 0) & self.system.valid, sample.x, jnp.nan))

    def condition(
        self, sample: Sample, now: Moment, reading: None
    ) -> tuple[Sample, tuple[Vector, Vector]]:
        x, noise, none = sample.x, self.noise(now, sample.x), jnp.zeros_like(sample.draws)
        exact = self.system.observe(now, x[:, None])[:, 0]
        y = self.system.wrap(exact + _shock(sample.keys, none + _READING, noise.root))
        keys = jax.vmap(jax.random.fold_in)(sample.keys, none + _NEXT)
        return sample._replace(keys=keys, draws=none), (x, jnp.where(noise.valid, y, jnp.nan))


class PanelPath(Path):
    """A path whose steps are panels of Simpson's rule: noise, a flow, noise, a flow, and noise.

    Neighbouring panels share a draw. Where no panel needs shortening, the path is therefore the one
    that the fixed mesh gives for the same key.
    """

    def fewest_steps(self, asked: Array) -> Array:
        return (jnp.where(asked > 0, asked, CAUTIOUS_STEPS) + 1) // 2

    def move(self, sample: Sample, stage: Stage) -> tuple[Sample, Error | None]:
        half, tol = stage.step / 2, cast(float, self.scheme.tol)
        error = (
            path_error(self.system, stage._replace(step=half), sample.x, tol)
            if stage.straddled is None
            else None
        )

        def shake_and_flow(sample: Sample, entry: tuple[Array, Array]) -> tuple[Sample, None]:
            part = stage._replace(elapsed=entry[0], step=half)
            sample = self._noise_for(sample, part.inside(0), entry[1])
            return _shifted(
                sample, self.scheme.sample_step(self.system, part, sample.x)[0].shift
            ), None

        starts = jnp.stack([stage.elapsed, stage.elapsed + half])
        stretches = jnp.stack([sample.owed + half / 3, 4 * half / 3])
        sample, _ = jax.lax.scan(shake_and_flow, sample, (starts, stretches))
        # Only at the end of the interval is it known that no panel will share the last draw.
        return sample._replace(owed=half / 3), error

    def _noise_for(self, sample: Sample, now: Moment, stretch: Array) -> Sample:
        return _shaken(sample, safe_sqrt(stretch) * self.system.diffusion(now, sample.x))

    def condition(
        self, sample: Sample, now: Moment, reading: None
    ) -> tuple[Sample, tuple[Vector, Vector]]:
        sample = self._noise_for(sample, now, sample.owed)
        return super().condition(sample._replace(owed=jnp.zeros_like(sample.owed)), now, reading)


def path_for(system: System, scheme: Scheme, keys: PRNGKeyArray, draw_start: bool) -> Path:
    kind = PanelPath if scheme.tol is not None and scheme.splits_noise else Path
    return kind(system, scheme, keys, draw_start)


def _shifted(sample: Sample, shift: Vector) -> Sample:
    x, remainder = accumulate(sample.x, sample.remainder, shift)
    return sample._replace(x=x, remainder=remainder)


def _shaken(sample: Sample, columns: Matrix) -> Sample:
    shock = _shock(sample.keys, _STAGES + sample.draws, columns)
    return _shifted(sample, shock)._replace(draws=sample.draws + 1)


def _shock(keys: PRNGKeyArray, numbers: Array, columns: Matrix) -> Vector:
    def draw(key: PRNGKeyArray, number: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, number), columns.shape[1:2], columns.dtype)

    return matvec(columns, jax.vmap(draw, out_axes=-1)(keys, numbers))
