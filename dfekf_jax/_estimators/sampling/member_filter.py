"""What an ensemble and particles share: members that move as simulated paths do."""

import abc
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._compile.tracing import vary_like
from ..._data.status import Check, Codes, Status, first_failure
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import Compact, Flags, Matrix, Vector, beside, identity
from ..._linalg.sample_covariance import SampleCovariance
from ..._linalg.triangular import triangularise
from ..._method.path_error import worst
from ..._method.substep import Error, Substep
from ..._model.maps import Maps
from ..._model.noise import Noise, Unread
from ..._model.system import System
from ..._runtime.devices import spread_over
from ..._runtime.masking import where
from ..base import Context
from ..gaussian.time_update import blank
from ..protocol import Controlled, Gaussian
from ..records import Health, Innovation, Update
from .members import (
    Lineage,
    Members,
    Weights,
    begin,
    estimate,
    keep,
    mean_of,
    stream_for,
    weights_of,
)
from .path import Sample, moved_to, path_for

if TYPE_CHECKING:
    from .methods import Sampler

Settings = TypeVar("Settings", bound="Sampler")


class Analysis(NamedTuple):
    """What a reading does to the members, and what may be wrong with that."""

    members: Members
    innovation: Innovation
    checks: tuple[Check, ...]


class MemberFilter(Controlled[Members, Vector, Update], Generic[Settings]):
    """All members take the same steps. Each draw has a number, which a State carries on."""

    reads_gaps = True

    def __init__(self, system: System, sampler: Settings, context: Context) -> None:
        self.system, self.scheme, self.count = system, sampler.scheme, sampler.count
        self.sampler, self.devices = sampler, context.devices
        self.path = path_for(system, self.scheme, stream_for(sampler, context.run), draw_start=True)

    def start(self, prior: Gaussian) -> Members:
        return self._spread(begin(self.system.maps, self.sampler, self.path.stream, prior))

    def kept(self, members: Members, now: TimeAndInput) -> Gaussian:
        return keep(self.system.maps, members, now)

    def _spread(self, members: Members) -> Members:
        return members._replace(
            sample=members.sample._replace(x=spread_over(members.sample.x, self.devices))
        )

    def fewest_steps(self, asked: Array) -> Array:
        if self.system.maps.bounds is not None:
            return self.path.fewest_steps(asked)
        steps = super().fewest_steps(asked)
        return self.path.fewest_steps(steps)

    def take_substep(self, members: Members, substep: Substep) -> tuple[Members, Error | None]:
        sample, error = self.path.take_substep(members.sample, substep)
        idle = (substep.step == 0) & (substep.noise_scale == 0)
        return self._drawn(members, sample, idle), error and worst(error)

    def _drawn(self, members: Members, sample: Sample, idle: Flags) -> Members:
        """A substep that only pads the mesh must not change the draws that follow."""
        draws = where(idle, members.sample.draws, sample.draws)
        return self._spread(members._replace(sample=sample._replace(draws=draws)))

    def failed(self, members: Members) -> Flags:
        return (members.status != 0) | ~jnp.isfinite(members.sample.x).all() | ~self.system.valid

    def arrive(self, members: Members, now: TimeAndInput, fault: Codes) -> Members:
        members = self._drawn(
            members, self.path.arrive(members.sample, now, fault), members.sample.owed == 0
        )
        checks = (fault != 0, fault), (~self.system.valid, Status.INVALID_COVARIANCE)
        return members._replace(status=first_failure(members.status, *checks))

    def jump(self, members: Members, t: Array, value: PyTree) -> Members:
        return members._replace(sample=self.path.jump(members.sample, t, value))

    def project(self, members: Members, now: TimeAndInput) -> Members:
        if not self.system.maps.projects:
            return members
        x, weights = members.sample.x, weights_of(members.log_weights, members.sample.x)
        moved = _projected(self.system.maps, now, x, mean_of(x, weights))
        return members._replace(sample=moved_to(self.system.maps, members.sample, moved))

    def observe(self, x: Vector, now: TimeAndInput, y: Vector) -> tuple[Vector, Unread]:
        """Each member's exact reading, and the components that are neither read nor defined."""
        z = self.system.observe(now, x[:, None], jnp.isnan(y))[:, 0]
        undefined = jnp.isnan(y) & ~jnp.isfinite(z).all(axis=1, keepdims=True)
        return where(undefined, 0, z), undefined

    def unwrapped(self, z: Vector, x: Vector, mean: Vector, now: TimeAndInput) -> Vector:
        """The members' readings, with each angle followed from the mean state's without a jump."""
        if not self.system.model.angles:
            return z
        x, mean = jax.lax.stop_gradient((x, mean))

        def at(points: Vector) -> Vector:
            return jax.lax.stop_gradient(self.system.observe(now, points[:, None])[:, 0])

        centre = jnp.nan_to_num(at(mean), nan=0)
        gaps = self.system.wrap(z - centre)
        turns = self.system.whole_turns(lambda share: at(mean + share * (x - mean)) - centre, gaps)
        return where(self.system.is_angle(z), centre + gaps + 2 * jnp.pi * turns, z)

    def about_mean(self, z: Vector, weights: Weights) -> tuple[Vector, Vector]:
        """The mean of readings and their deviations. Angles gather around their circular mean."""
        if self.system.model.angles:
            fixed = jax.lax.stop_gradient(z - z[:, :1])
            turn = jnp.arctan2(mean_of(jnp.sin(fixed), weights), mean_of(jnp.cos(fixed), weights))
            centre = jax.lax.stop_gradient(z[:, :1] + turn)
            z = where(self.system.is_angle(z), centre + self.system.wrap(z - centre), z)
        mean = mean_of(z, weights)
        return mean, z - mean

    def forecast(self, members: Members, y: Vector) -> Vector:
        """The states as this reading meets them."""
        return members.sample.x

    @abc.abstractmethod
    def read(self, members: Members, now: TimeAndInput, y: Vector) -> Analysis:
        """Take in the components of `y` that are not NaN."""

    def measurement_update(
        self, members: Members, now: TimeAndInput, y: Vector
    ) -> tuple[Members, Update]:
        if y is None:  # a prediction alone
            return members, None
        predicted, distinct = estimate(self.system.maps, members, now), members.distinct
        forecast = self.forecast(members, y), members.log_weights, members.parents
        members, innovation, checks = self.read(members, now, y)
        status = first_failure(
            predicted.status,
            (jnp.isinf(y).any(axis=0), Status.INFINITE_READING),
            *checks,
            (~jnp.isfinite(innovation.log_likelihood), Status.NOT_FINITE),
        )
        members = members._replace(status=status, distinct=jnp.full_like(distinct, self.count))
        filtered, health = estimate(self.system.maps, members, now), None
        if members.log_weights is not None:
            weights = weights_of(members.log_weights, members.sample.x)
            health = Health(1 / jnp.sum(weights**2, keepdims=True), distinct)
        failed = filtered.status != 0
        record = Update(
            predicted._replace(status=filtered.status), filtered, filtered, innovation, health
        )
        record = jax.tree.map(lambda a: blank(failed, a) if a.dtype.kind == "f" else a, record)
        innovation = record.innovation._replace(
            log_likelihood=where(failed, -jnp.inf, innovation.log_likelihood)
        )
        record = record._replace(innovation=innovation, belief=Lineage(*forecast, members.sample.x))
        parents = vary_like(jnp.arange(self.count, dtype=jnp.int32), members.parents)
        return members._replace(status=filtered.status, parents=parents), record


def compare(
    y: Vector,
    expected: Vector,
    cov: SampleCovariance,
    value: Vector,
    log_likelihood: Array,
    distance: Array,
) -> Innovation:
    used, held = ~jnp.isnan(y).all(axis=0), cast(Matrix, cov)
    terms = where(used, log_likelihood, 0), blank(~used, distance)
    never = jnp.zeros_like(used)
    return Innovation(expected, held, blank(jnp.isnan(y), value), held, *terms, never, never, never)


def masked(noise: Noise, seen: Array) -> Compact:
    """The root of the noise, with unit noise of their own for the components that are not seen."""
    if noise.root.ndim == 2:
        return where(seen, noise.root, 1)
    filler = identity(len(seen), noise.root.dtype) * ~seen
    return triangularise(beside(where(seen[:, None], noise.root, 0), filler), 0)


def _projected(maps: Maps, now: TimeAndInput, x: Vector, mean: Vector) -> Vector:
    """Each member projected, except across a cut, such as a wrapped angle's, that parts them.

    Beyond a cut, a member's move differs from the mean's but not from its own neighbour's.
    """
    points, moves = maps.project(now, jnp.stack([x, x + (x - mean) / 16], axis=1))
    centre, shared = (array[:, 0] for array in maps.project(now, mean[:, None]))
    cut = 16 * jnp.abs(moves[:, 1] - moves[:, 0]) < 1e-3 * jnp.abs(moves[:, 0] - shared)
    nearer = jnp.abs(x + shared - centre) < jnp.abs(points[:, 0] - centre)
    return where(cut & nearer, x + shared, points[:, 0])
