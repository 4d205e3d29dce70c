"""The running statistics of one method, which do not grow with the length of a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._inference.job import Data, Setup
from .._inference.sweep import forward
from .._linalg.arrays import diagonal, matvec, transpose
from .._linalg.sample_covariance import SampleCovariance
from .._linalg.triangular import factorise
from .bands import SPOILT_BY_GATING


class Scores(NamedTuple):
    """How a method did in each run."""

    squares: Array  # [K, n], the squared errors
    nees: Array  # [K], and its degrees of freedom
    nees_dof: Array
    nis: Array
    nis_dof: Array
    status: Array
    imprecise: Array
    diagnostics: PyTree


def score(setup: Setup, data: Data, states: Array) -> Scores:
    """Filter, and compare with the true `states`."""
    history = forward(setup, data)
    errors, innovations = history.filtered.mean - states, history.innovations

    def normalise(entry: tuple[Array, Array]) -> tuple[Array, Array]:
        error, covariance = entry
        if isinstance(covariance, SampleCovariance) and covariance.columns is not None:
            # Few members span a subspace, and only the error within it can be judged.
            _, basis, inverse = factorise(transpose(covariance.columns), 0)
            error, inverse = matvec(basis, error), transpose(inverse)
        elif isinstance(covariance, SampleCovariance):
            inverse = factorise(covariance.root(), 0)[2]
        else:
            inverse = factorise(setup.method.form.factor(covariance), 0)[2]
        return jnp.sum(matvec(inverse, error) ** 2, axis=0), jnp.sum(diagonal(inverse) > 0, axis=0)

    nees, nees_dof = jax.lax.map(normalise, (errors, history.filtered.covariance))
    nis, nis_dof = (
        jnp.nan_to_num(innovations.distance, nan=0),
        jnp.sum(~jnp.isnan(innovations.value), axis=1),
    )
    if setup.gate is not None:
        gated = innovations.gated.reshape(len(nis), -1, nis.shape[-1]).any(axis=1)
        earlier = jnp.pad(jnp.cumsum(gated, axis=0), ((SPOILT_BY_GATING + 1, 0), (0, 0)))
        spoilt = earlier[SPOILT_BY_GATING:-1] > earlier[: len(nis)]
        nis, nis_dof = jnp.where(spoilt, 0, nis), jnp.where(spoilt, 0, nis_dof)
    return Scores(
        errors**2,
        nees,
        nees_dof,
        nis,
        nis_dof,
        history.summary.status,
        history.summary.imprecise,
        history.summary.diagnostics,
    )


class Tally(NamedTuple):
    """Two numbers for each run so far, and sums over those runs that finished."""

    run_squares: np.ndarray  # the squared error, summed over states and averaged over times
    run_status: np.ndarray
    squares: np.ndarray
    nees: np.ndarray
    nees_dof: np.ndarray
    nis: np.ndarray
    nis_dof: np.ndarray
    seconds: np.ndarray

    @staticmethod
    def empty(times: int, n: int) -> "Tally":
        by_time = (np.zeros(times) for _ in range(4))
        by_run = np.zeros(0), np.zeros(0, np.int8)
        return Tally._make([*by_run, np.zeros((times, n)), *by_time, np.zeros(())])

    @staticmethod
    def of(scores: Scores, seconds: float) -> "Tally":
        """The tally of scores that are on the host. The sums are in float64."""
        ok = scores.status == 0
        run_squares = scores.squares.sum(axis=2, dtype=np.float64).mean(axis=1)
        sums = (field[ok].sum(axis=0, dtype=np.float64) for field in scores[:5])
        return Tally._make([run_squares, scores.status.astype(np.int8), *sums, np.asarray(seconds)])

    def then(self, later: "Tally") -> "Tally":
        """Both tallies as one, which takes over the spare room of this one."""
        by_run = map(_extended, self[:2], later[:2])
        return Tally._make([*by_run, *map(np.add, self[2:], later[2:])])

    @property
    def done(self) -> int:
        return len(self.run_status)

    @property
    def finished(self) -> int:
        return int(np.sum(self.run_status == 0))

    def mean(self, sums: np.ndarray) -> np.ndarray:
        return sums / self.finished if self.finished else np.full_like(sums, np.nan)


def _extended(values: np.ndarray, more: np.ndarray) -> np.ndarray:
    """`np.append` in time proportional to `more`: the result is the start of a longer array."""
    room, size = values.base, len(values) + len(more)
    if not isinstance(room, _Room) or len(room) < size:
        room = _Room(2 * size, values.dtype)
        room[: len(values)] = values
    room[len(values) : size] = more
    return np.ndarray(size, values.dtype, room)


class _Room(np.ndarray):
    """An array that `_extended` made, and may fill further."""
