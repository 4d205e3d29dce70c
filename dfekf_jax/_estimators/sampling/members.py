"""Members at one time: how they are drawn, summed up, and kept in a State.

A program with members takes one run. They are on the last axis, where other programs have their
runs, and what belongs to the run as a whole has a last axis of one.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._compile.tracing import HostOrTraced
from ..._data.status import Codes, Status, first_failure
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import Compact, Matrix, Vector, no_remainder
from ..._linalg.sample_covariance import SampleCovariance
from ..._method.path_error import members_error
from ..._model.maps import Maps
from ..gaussian.time_update import blank
from ..protocol import Gaussian
from .path import RandomStream, Sample, first_sample

if TYPE_CHECKING:
    from .methods import Sampler

Weights = Float[Array, " members"]

# Folded into the key, so that a simulation from the same key shares no number with the members.
_OURS = 2**32 - 1


class Members(NamedTuple):
    sample: Sample
    log_weights: Weights | None  # None for an ensemble
    status: Codes
    distinct: Array  # how few values of a state the last resampling left, if it lost any
    parents: Array  # the index of each at the last reading


class Lineage(NamedTuple):
    """The members before and after a reading, for the smoother."""

    forecast: Vector
    log_weights: Weights | None  # of the forecast
    parents: Array
    analysis: Vector


class StoredMembers(NamedTuple):
    """What a State holds of members, in place of a covariance."""

    x: Matrix
    remainder: Matrix | None
    log_weights: Vector | None
    draws: Array  # how many there have been, so that the same key goes on with new ones
    distinct: Array

    @property
    def advice(self) -> str:
        kind, count = "Ensemble" if self.log_weights is None else "Particles", self.x.shape[-1]
        return f"{count} members, so `method` must be {kind}({count}, key=...)"

    def moments(self) -> SampleCovariance:
        return moments(*jax.tree.map(lambda a: a[..., 0], (self.x, self.log_weights)))[1]


def stream_for(sampler: "Sampler", run: HostOrTraced | None = None) -> RandomStream:
    run = jnp.zeros(1, jnp.uint32) if run is None else run
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(sampler.key, _OURS), run)
    return RandomStream(keys, functools.partial(_normals, sampler.count), members_error)


def _normals(count: int, keys: PRNGKeyArray, numbers: Array, columns: Compact) -> Vector:
    """In single precision, which is several times as quick and reaches past five deviations."""
    key = jax.random.fold_in(keys[0], numbers[0])
    return jax.random.normal(key, (columns.shape[-2], count), jnp.float32).astype(columns.dtype)


def begin(maps: Maps, sampler: "Sampler", stream: RandomStream, prior: Gaussian) -> Members:
    """The members that `prior` has kept, or new ones that are drawn from it."""
    held, count, dtype = prior.covariance, sampler.count, maps.dtype
    parents = jnp.arange(count, dtype=jnp.int32)
    if not isinstance(held, StoredMembers):
        even = jnp.log(jnp.full(count, 1 / count, dtype))
        logs = even if sampler.weighted else None
        sample = first_sample(maps, stream, prior, draw=True)
        return Members(sample, logs, prior.status, jnp.full(1, count, jnp.int32), parents)
    x, remainder, logs = jax.tree.map(lambda a: a[..., 0].astype(dtype), held[:3])
    remainder = remainder if held.x.dtype == dtype else no_remainder(x)
    sample = Sample(x, remainder, stream.keys, held.draws, jnp.zeros(1, dtype))
    return Members(sample, logs, prior.status, held.distinct, parents)


def moved_members(members: Members, x: Vector) -> Members:
    """The same at other states, with equal weights."""
    logs = members.log_weights
    even = None if logs is None else jnp.full_like(logs, -math.log(len(logs)))
    return members._replace(
        sample=members.sample._replace(x=x, remainder=no_remainder(x)), log_weights=even
    )


def estimate(maps: Maps, members: Members, now: TimeAndInput | None) -> Gaussian:
    """The members' moments. The mean is projected too, if there is a time to do that at."""
    mean, scatter = moments(members.sample.x, members.log_weights)
    if maps.projects and now is not None:
        mean = maps.project(now, mean[:, None])[0][:, 0]
    status = first_failure(members.status, (~jnp.isfinite(mean).all(), Status.NOT_FINITE))
    return Gaussian(maps.clip(mean), cast(Matrix, scatter), status)


def keep(maps: Maps, members: Members, now: TimeAndInput | None) -> Gaussian:
    """The estimate as a State holds it."""
    (mean, _, status, _), sample = estimate(maps, members, now), members.sample
    x, remainder, logs = jax.tree.map(
        lambda a: blank(status != 0, a[..., None]),
        (sample.x, sample.remainder, members.log_weights),
    )
    held = StoredMembers(x, remainder, logs, sample.draws, members.distinct)
    return Gaussian(blank(status != 0, mean), cast(Matrix, held), status)


def weights_of(logs: Weights | None, x: Vector) -> Weights:
    weights = jnp.ones_like(x[0]) if logs is None else jnp.exp(logs)
    return weights / weights.sum()


def mean_of(values: Vector, weights: Weights) -> Vector:
    """Taken from the first member, so that a large offset costs no digits."""
    first = values[:, :1]
    return first + jnp.sum((values - first) * weights, axis=1, keepdims=True)


def moments(x: Vector, logs: Weights | None) -> tuple[Vector, SampleCovariance]:
    """An ensemble's covariance is the unbiased one."""
    weights, count = weights_of(logs, x), x.shape[1]
    mean = mean_of(x, weights)
    return mean, SampleCovariance.of(
        x - mean, weights * (count / (count - 1) if logs is None else 1)
    )
