"""A simulated path and its readings, from the same substeps that the filter takes."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._data.status import Codes
from ..._data.timeline import Kind, TimeAndInput
from ..._linalg.arrays import (
    Compact,
    Flags,
    Vector,
    accumulate,
    all_finite,
    combine,
    no_remainder,
    remainder_after,
    safe_sqrt,
)
from ..._method.path_error import path_error
from ..._method.schemes import Scheme
from ..._method.substep import Error, Substep
from ..._model.bounds import Bounds
from ..._model.maps import Maps
from ..._model.system import System
from ..._runtime.masking import select, where
from ..gaussian.likelihood import draw
from ..protocol import CAUTIOUS_STEPS, Controlled, Gaussian

# What a key is folded with. Substeps count up from the last of these.
_NEXT, _READING, _START, _STAGES = range(4)


class Sample(NamedTuple):
    x: Vector
    remainder: Vector | None
    keys: PRNGKeyArray  # one for each run, renewed at every reading
    draws: Array  # since then
    owed: Array  # the stretch of time whose noise is still to be drawn


def _normals(keys: PRNGKeyArray, numbers: Array, columns: Compact) -> Vector:
    def one(key: PRNGKeyArray, number: Array) -> Array:
        shape = columns.shape[-2:-1]
        return jax.random.normal(jax.random.fold_in(key, number), shape, columns.dtype)

    return jax.vmap(one, out_axes=-1)(keys, numbers)


class RandomStream(NamedTuple):
    """Where the paths' randomness comes from, and how it enters the error of their steps."""

    keys: PRNGKeyArray
    # Given the keys and the number of a draw, a weight for each of the columns.
    normals: Callable[[PRNGKeyArray, Array, Compact], Vector] = _normals
    error: Callable[[System, Substep, Vector, float], Error] = path_error


class Path(Controlled[Sample, None, tuple[Vector, Vector]]):
    """Records a state and a reading at each time. A run's randomness comes from its key alone.

    A step's error is judged before its noise is drawn, so that rejections bias no path.
    """

    def __init__(
        self, system: System, scheme: Scheme, stream: RandomStream, draw_start: bool
    ) -> None:
        self.system, self.scheme, self.noise = system, scheme, system.reading_noise(compact=True)
        self.stream, self.draw_start = stream, draw_start

    def start(self, prior: Gaussian) -> Sample:
        return first_sample(self.system.maps, self.stream, prior, self.draw_start)

    def fewest_steps(self, asked: Array) -> Array:
        """A path meets a bound only at the end of a step, however exact that is."""
        if self.system.maps.bounds is None:
            return super().fewest_steps(asked)
        return where(asked > 0, asked, CAUTIOUS_STEPS)

    def shifted(self, sample: Sample, shift: Vector) -> Sample:
        x, remainder = accumulate(sample.x, sample.remainder, shift)
        return sample._replace(x=self.system.maps.clip(x), remainder=remainder)

    def with_process_noise(self, sample: Sample, columns: Compact) -> Sample:
        shock = combine(columns, self.stream.normals(sample.keys, _STAGES + sample.draws, columns))
        return self.shifted(sample, shock)._replace(draws=sample.draws + 1)

    def jump(self, sample: Sample, t: Array, value: PyTree) -> Sample:
        return jumped(self.system.maps, sample, t, value)

    def project(self, sample: Sample, now: TimeAndInput) -> Sample:
        maps = self.system.maps
        if not maps.projects:
            return sample
        return moved_to(maps, sample, maps.project(now, sample.x[:, None])[0][:, 0])

    def pause(self, sample: Sample, kinds: Array) -> Sample:
        """Steps that did nothing have counted draws too, so those must not decide the next ones."""
        sample = select((kinds == Kind.INPUT) | (kinds == Kind.EVENT), _renewed(sample), sample)
        return sample._replace(draws=jnp.zeros_like(sample.draws))

    def take_substep(self, sample: Sample, substep: Substep) -> tuple[Sample, Error | None]:
        change, error = self.scheme.sample_step(self.system, substep, sample.x)
        return self.with_process_noise(self.shifted(sample, change.shift), change.noise), error

    def failed(self, sample: Sample) -> Flags:
        return ~all_finite(sample.x)

    def arrive(self, sample: Sample, now: TimeAndInput, fault: Codes) -> Sample:
        return sample._replace(x=where((fault == 0) & self.system.valid, sample.x, jnp.nan))

    def measurement_update(
        self, sample: Sample, now: TimeAndInput, reading: None
    ) -> tuple[Sample, tuple[Vector, Vector]]:
        x, noise, none = sample.x, self.noise(now, sample.x), jnp.zeros_like(sample.draws)
        exact = self.system.observe(now, x[:, None])[:, 0]
        if self.system.model.observation_dist is None:
            y = exact + combine(noise.root, _normals(sample.keys, none + _READING, noise.root))
        else:
            y = draw(
                self.system, now, exact, jax.vmap(jax.random.fold_in)(sample.keys, none + _READING)
            )
        return _renewed(sample), (x, where(noise.valid, self.system.wrap(y), jnp.nan))


class PanelPath(Path):
    """A path whose steps are panels of Simpson's rule: noise, a flow, noise, a flow, and noise.

    Neighbouring panels share a draw. Where no panel needs shortening, the path is therefore the one
    that the fixed mesh gives for the same key.
    """

    def fewest_steps(self, asked: Array) -> Array:
        return (where(asked > 0, asked, CAUTIOUS_STEPS) + 1) // 2

    def take_substep(self, sample: Sample, substep: Substep) -> tuple[Sample, Error | None]:
        half, tol = substep.step / 2, cast(float, self.scheme.tol)
        error = (
            self.stream.error(self.system, substep._replace(step=half), sample.x, tol)
            if substep.across_jump is None
            else None
        )

        def shake_and_flow(sample: Sample, entry: tuple[Array, Array]) -> tuple[Sample, None]:
            part = substep._replace(elapsed=entry[0], step=half)
            sample = self._noise_for(sample, part.inside(0), entry[1])
            return self.shifted(
                sample, self.scheme.sample_step(self.system, part, sample.x)[0].shift
            ), None

        starts = jnp.stack([substep.elapsed, substep.elapsed + half])
        stretches = jnp.stack([sample.owed + half / 3, 4 * half / 3])
        sample, _ = jax.lax.scan(shake_and_flow, sample, (starts, stretches))
        # Only at the end of the interval is it known that no panel will share the last draw.
        return sample._replace(owed=half / 3), error

    def _noise_for(self, sample: Sample, now: TimeAndInput, stretch: Array) -> Sample:
        return self.with_process_noise(
            sample, safe_sqrt(stretch) * self.system.diffusion(now, sample.x)
        )

    def arrive(self, sample: Sample, now: TimeAndInput, fault: Codes) -> Sample:
        sample = self._noise_for(sample, now, sample.owed)
        return super().arrive(sample._replace(owed=jnp.zeros_like(sample.owed)), now, fault)


def path_for(system: System, scheme: Scheme, stream: RandomStream, draw_start: bool) -> Path:
    kind = PanelPath if scheme.tol is not None and scheme.splits_noise else Path
    return kind(system, scheme, stream, draw_start)


def _renewed(sample: Sample) -> Sample:
    none = jnp.zeros_like(sample.draws)
    return sample._replace(keys=jax.vmap(jax.random.fold_in)(sample.keys, none + _NEXT), draws=none)


def first_sample(maps: Maps, stream: RandomStream, prior: Gaussian, draw: bool) -> Sample:
    x, draws = prior.mean, jnp.zeros_like(prior.status)
    if draw:
        normals = stream.normals(stream.keys, draws + _START, prior.covariance)
        normals = normals if maps.bounds is None else _within(maps.bounds, prior, normals)
        x = x + combine(prior.covariance, normals)
    return Sample(maps.clip(x), no_remainder(x), stream.keys, draws, jnp.zeros_like(prior.mean[0]))


def moved_to(maps: Maps, sample: Sample, x: Vector) -> Sample:
    x = maps.clip(x)
    return sample._replace(x=x, remainder=remainder_after(sample.x, sample.remainder, x))


def jumped(maps: Maps, sample: Sample, t: Array, value: PyTree) -> Sample:
    return moved_to(maps, sample, maps.jump(t, value, sample.x[:, None])[0][:, 0])


def uniform(sample: Sample) -> tuple[Sample, Array]:
    """One more draw, for each key."""
    keys = jax.vmap(jax.random.fold_in)(sample.keys, _STAGES + sample.draws)
    drawn = jax.vmap(lambda key: jax.random.uniform(key, (), sample.x.dtype))(keys)
    return sample._replace(draws=sample.draws + 1), drawn


def _within(bounds: Bounds, prior: Gaussian, normals: Vector) -> Vector:
    """Move each draw in turn to the same quantile of what the bounds leave its state."""
    limits = bounds.like(prior.mean)
    if prior.covariance.ndim == 2:
        return _cut(limits, prior.mean, prior.covariance, normals)

    def place(done: Vector, i: Array) -> tuple[Vector, None]:
        row, own = prior.covariance[i], Bounds(limits.lower[i], limits.upper[i])
        centre = prior.mean[i] + jnp.sum(row * done, axis=0)
        return done.at[i].set(_cut(own, centre, row[i], normals[i])), None

    return jax.lax.scan(place, jnp.zeros_like(normals), jnp.arange(len(normals)))[0]


def _cut(bounds: Bounds, centre: Array, deviation: Array, normals: Array) -> Array:
    def edge(bound: Array) -> Array:
        finite, unit = jnp.isfinite(bound), where(deviation > 0, deviation, 1)
        return where(finite, (where(finite, bound, 0) - centre) / unit, 9 * jnp.sign(bound))

    low, high = jnp.clip(edge(bounds.lower), -9, 8), jnp.clip(edge(bounds.upper), -8, 9)
    side = where(low + high > 0, -1, 1)  # probabilities are precise only near zero
    first = ndtr(jnp.minimum(side * low, side * high))
    last = ndtr(jnp.maximum(side * low, side * high))
    level = first + ndtr(side * normals) * (last - first)
    cut = side * ndtri(jnp.minimum(level, 1 - jnp.finfo(level.dtype).eps))
    return where(high - low < 18, cut, normals)
