"""A simulated path and its readings, from the same stages that the filter takes."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._data.status import Codes
from .._data.timeline import Kind, Moment
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    accumulate,
    all_finite,
    matvec,
    remainder_after,
    safe_sqrt,
)
from .._method.path_error import path_error
from .._method.schemes import Scheme
from .._method.stage import Error, Stage
from .._model.bounds import Bounds
from .._model.system import System
from .likelihood import draw
from .protocol import CAUTIOUS_STEPS, Controlled, Gaussian, select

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
            normals = _normals(self.keys, draws + _START, prior.dispersion)
            if self.system.maps.bounds is not None:
                normals = _within(self.system.maps.bounds, prior, normals)
            x = x + matvec(prior.dispersion, normals)
        x = self.system.maps.clip(x)
        return Sample(x, prior.remainder, self.keys, draws, jnp.zeros_like(x[0]))

    def fewest_steps(self, asked: Array) -> Array:
        """A path meets a bound only at the end of a step, however exact that is."""
        if self.system.maps.bounds is None:
            return super().fewest_steps(asked)
        return jnp.where(asked > 0, asked, CAUTIOUS_STEPS)

    def _shifted(self, sample: Sample, shift: Vector) -> Sample:
        x, remainder = accumulate(sample.x, sample.remainder, shift)
        return sample._replace(x=self.system.maps.clip(x), remainder=remainder)

    def _shaken(self, sample: Sample, columns: Matrix) -> Sample:
        shock = matvec(columns, _normals(sample.keys, _STAGES + sample.draws, columns))
        return self._shifted(sample, shock)._replace(draws=sample.draws + 1)

    def _moved(self, sample: Sample, x: Matrix) -> Sample:
        x = self.system.maps.clip(x[:, 0])
        return sample._replace(x=x, remainder=remainder_after(sample.x, sample.remainder, x))

    def jump(self, sample: Sample, t: Array, value: PyTree) -> Sample:
        return self._moved(sample, self.system.maps.jump(t, value, sample.x[:, None])[0])

    def project(self, sample: Sample, now: Moment) -> Sample:
        if not self.system.maps.projects:
            return sample
        return self._moved(sample, self.system.maps.project(now, sample.x[:, None])[0])

    def pause(self, sample: Sample, kinds: Array) -> Sample:
        """Steps that did nothing have counted draws too, so those must not decide the next ones."""
        sample = select((kinds == Kind.INPUT) | (kinds == Kind.EVENT), _renewed(sample), sample)
        return sample._replace(draws=jnp.zeros_like(sample.draws))

    def move(self, sample: Sample, stage: Stage) -> tuple[Sample, Error | None]:
        change, error = self.scheme.sample_step(self.system, stage, sample.x)
        return self._shaken(self._shifted(sample, change.shift), change.noise), error

    def failed(self, sample: Sample) -> Flags:
        return ~all_finite(sample.x)

    def arrive(self, sample: Sample, now: Moment, fault: Codes) -> Sample:
        return sample._replace(x=jnp.where((fault == 0) & self.system.valid, sample.x, jnp.nan))

    def condition(
        self, sample: Sample, now: Moment, reading: None
    ) -> tuple[Sample, tuple[Vector, Vector]]:
        x, noise, none = sample.x, self.noise(now, sample.x), jnp.zeros_like(sample.draws)
        exact = self.system.observe(now, x[:, None])[:, 0]
        if self.system.model.observation_dist is None:
            y = exact + matvec(noise.root, _normals(sample.keys, none + _READING, noise.root))
        else:
            y = draw(
                self.system, now, exact, jax.vmap(jax.random.fold_in)(sample.keys, none + _READING)
            )
        return _renewed(sample), (x, jnp.where(noise.valid, self.system.wrap(y), jnp.nan))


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
            return self._shifted(
                sample, self.scheme.sample_step(self.system, part, sample.x)[0].shift
            ), None

        starts = jnp.stack([stage.elapsed, stage.elapsed + half])
        stretches = jnp.stack([sample.owed + half / 3, 4 * half / 3])
        sample, _ = jax.lax.scan(shake_and_flow, sample, (starts, stretches))
        # Only at the end of the interval is it known that no panel will share the last draw.
        return sample._replace(owed=half / 3), error

    def _noise_for(self, sample: Sample, now: Moment, stretch: Array) -> Sample:
        return self._shaken(sample, safe_sqrt(stretch) * self.system.diffusion(now, sample.x))

    def arrive(self, sample: Sample, now: Moment, fault: Codes) -> Sample:
        sample = self._noise_for(sample, now, sample.owed)
        return super().arrive(sample._replace(owed=jnp.zeros_like(sample.owed)), now, fault)


def path_for(system: System, scheme: Scheme, keys: PRNGKeyArray, draw_start: bool) -> Path:
    kind = PanelPath if scheme.tol is not None and scheme.splits_noise else Path
    return kind(system, scheme, keys, draw_start)


def _renewed(sample: Sample) -> Sample:
    none = jnp.zeros_like(sample.draws)
    return sample._replace(keys=jax.vmap(jax.random.fold_in)(sample.keys, none + _NEXT), draws=none)


def _normals(keys: PRNGKeyArray, numbers: Array, columns: Matrix) -> Vector:
    def one(key: PRNGKeyArray, number: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, number), columns.shape[1:2], columns.dtype)

    return jax.vmap(one, out_axes=-1)(keys, numbers)


def _within(bounds: Bounds, prior: Gaussian, normals: Vector) -> Vector:
    """Move each draw in turn to the same quantile of what the bounds leave its state."""
    lower, upper = bounds.like(prior.mean)

    def place(done: Vector, i: Array) -> tuple[Vector, None]:
        row = prior.dispersion[i]
        centre, unit = prior.mean[i] + jnp.sum(row * done, axis=0), jnp.where(row[i] > 0, row[i], 1)

        def edge(bound: Array) -> Array:
            finite = jnp.isfinite(bound)
            return jnp.where(
                finite, (jnp.where(finite, bound, 0) - centre) / unit, 9 * jnp.sign(bound)
            )

        low, high = jnp.clip(edge(lower[i]), -9, 8), jnp.clip(edge(upper[i]), -8, 9)
        side = jnp.where(low + high > 0, -1, 1)  # probabilities are precise only near zero
        first, last = (
            ndtr(jnp.minimum(side * low, side * high)),
            ndtr(jnp.maximum(side * low, side * high)),
        )
        level = first + ndtr(side * normals[i]) * (last - first)
        cut = side * ndtri(jnp.minimum(level, 1 - jnp.finfo(level.dtype).eps))
        return done.at[i].set(jnp.where(high - low < 18, cut, normals[i])), None

    return jax.lax.scan(place, jnp.zeros_like(normals), jnp.arange(len(normals)))[0]
