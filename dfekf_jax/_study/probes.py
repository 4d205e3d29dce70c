"""Telling whether a model's functions are still those that a study began with."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.timeline import TimeAndInput, at_readings, count_readings, pick
from .._estimators.sampling.fingerprint import Fingerprint
from .._inference.job import Data, Job, Setup, unpack
from .._inference.sweep import sweep
from .._linalg.arrays import epsilon

_PROBES = 32
# By how many times the spacing of floats another compiler or machine may change a value.
_ROUNDING = 16


class Probes:
    """What the models' functions return along one true path. Code has no stable hash.

    Its `arrays` go into the study's file.
    """

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = arrays

    @staticmethod
    def take(jobs: Mapping[str, Job], path: np.ndarray, substeps: np.ndarray) -> "Probes":
        """`path` is `[K + 1, n]`, from the start. `substeps` is the finest mesh in the study."""
        states = path[1:][_spread(len(path) - 1)]
        arrays = {"states": states, "path": path, "substeps": substeps}
        for name, job in jobs.items():
            arrays[name] = _at_readings(job, states)
            arrays[f"{name}_between"] = _between_readings(job, path, substeps)[0]
        return Probes(arrays)

    @property
    def complete(self) -> bool:
        """The oldest files have none between readings."""
        return "path" in self.arrays

    def match(self, name: str, job: Job) -> bool:
        states = self.arrays["states"]
        new, twin = _at_readings(job, states), _at_readings(job, nudge(states, states))
        if not _agree(self.arrays[name], new, _tolerance(new, twin, sizes=new)):
            return False
        if not self.complete:
            return True
        new, tolerance = _between_readings(job, self.arrays["path"], self.arrays["substeps"])
        return _agree(self.arrays[f"{name}_between"], new, tolerance)

    def match_path(self, path: np.ndarray, nudged: np.ndarray) -> bool:
        """Whether the first run is the same, for as long as a `nudged` twin stays beside it."""
        path, nudged = (states[_spread(len(states))] for states in (path, nudged))
        divergence = np.maximum.accumulate(np.abs(nudged - path))
        tolerance = 100 * divergence + epsilon(path.dtype) ** 0.5 * _largest(path)
        return _agree(self.arrays["states"], path, tolerance)


def _spread(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _PROBES).astype(int))


def _largest(values: np.ndarray) -> np.ndarray:
    return np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0)


def _agree(old: np.ndarray, new: np.ndarray, tolerance: np.ndarray) -> bool:
    if old.shape != new.shape:
        return False
    return bool(np.isclose(old, new, 0, np.nan_to_num(tolerance), equal_nan=True).all())


def _at_readings(job: Job, states: np.ndarray) -> np.ndarray:
    each = [own.run(_evaluate, states[None], any_length=False) for own in job.each_mode()]
    return np.concatenate(each, axis=1)


def _evaluate(setup: Setup, data: Data, states: Array) -> Array:
    system, _, rows = unpack(setup, data)
    noise = system.reading_noise()

    def values(entry: tuple[TimeAndInput, Array]) -> Array:
        now, x = entry
        all_values = (
            system.slopes(now, x[:, None]),
            system.observe(now, x[:, None]),
            system.diffusion(now, x),
            noise(now, x).root,
        )
        return jnp.concatenate([value.reshape(-1, 1) for value in all_values])

    return jax.lax.map(
        values, (pick(at_readings(rows, rows.end), _spread(count_readings(rows))), states)
    )


def nudge(states: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Move states by a little more than their rounding."""
    shares = np.linspace(1, 2, path.shape[-1], dtype=path.dtype)
    return states + _ROUNDING * epsilon(path.dtype) * shares * _largest(path)


def _between_readings(
    job: Job, path: np.ndarray, substeps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of two paths with opposite noise, and how far rounding could move them."""
    line = job.data.timeline
    if line.stops is not None:
        rows = np.arange(line.times.shape[1])
        substeps = substeps[:, np.searchsorted(np.asarray(line.stops.places)[0], rows)]
    line = line._replace(substeps=substeps)
    paths = np.stack([path, path, nudge(path, path), nudge(path, path)])
    signs = np.array([1, -1, 1, -1], path.dtype)
    job = job._replace(data=job.data._replace(timeline=line))
    each = [own.run(_walk, paths, signs, any_length=False) for own in job.each_mode()]
    found = np.concatenate(each, axis=2)
    values, sizes, twins = found[:, 0, :, :2], found[:, 1, :, :2], found[:, 0, :, 2:]
    return values, _tolerance(values, twins, sizes)


def _tolerance(values: np.ndarray, nudged: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """What the rounding of a function's argument, and that of its result, could explain."""
    with np.errstate(invalid="ignore"):
        return 4 * np.abs(nudged - values) + _ROUNDING * epsilon(values.dtype) * _largest(sizes)


def _walk(setup: Setup, data: Data, paths: Array, signs: Array) -> Array:
    system, prior, rows = unpack(setup, data)
    probe = Fingerprint(system, setup.method.scheme, paths[0], signs)
    return sweep(probe, prior, rows, paths[1:], setup.mesh)[1][..., None]
