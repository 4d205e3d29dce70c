"""The bootstrap particle filter.

Resampling keeps the derivative of each weight while it resets its value, as in Ścibior and Wood,
*Differentiable particle filtering without modifying the forward pass*. That makes the gradient of
the log-likelihood a consistent score.
"""

import functools
import math
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._compile.unread import guard
from ..._data.status import Check, Status
from ..._data.timeline import Row, TimeAndInput
from ..._linalg.arrays import Flags, Vector, diagonal, identity, matvec, safe_sqrt
from ..._linalg.sample_covariance import SampleCovariance
from ..._linalg.triangular import cholesky, invert_lower
from ..._model.noise import Unread
from ..._model.points import at_means
from ..._runtime.masking import only_where, where
from ..gaussian.likelihood import log_probs, moment
from ..gaussian.time_update import blank
from .member_filter import Analysis, MemberFilter, compare, masked
from .members import Members, Weights, moments, weights_of
from .path import moved_to, uniform

if TYPE_CHECKING:
    from .methods import Particles  # noqa: F401

# Each particle's log-density, the mean reading, its covariance, and what may be wrong.
_Densities = tuple[Weights, Vector, SampleCovariance, tuple[Check, ...]]


class ParticleFilter(MemberFilter["Particles"]):
    """It resamples as it leaves a time, so that every estimate comes from the weights."""

    def depart(self, members: Members, row: Row) -> Members:
        weights = lax.stop_gradient(weights_of(members.log_weights, members.sample.x))
        share = 1 / (self.count * jnp.sum(weights**2))
        due = (row.interval.length > 0) & (share < self.sampler.resample_below) & (share < 1 - 1e-6)
        return only_where(due, functools.partial(self._resampled, members, weights), members)

    def _resampled(self, members: Members, weights: Weights) -> Members:
        (sample, offset), logs = uniform(members.sample), members.log_weights
        parents, before = systematic(weights, offset), sample.x
        x, remainder, logs, parents = jax.tree.map(
            lambda a: a.at[..., parents].get(mode="promise_in_bounds", indices_are_sorted=True),
            (before, sample.remainder, logs, members.parents),
        )
        sample = sample._replace(x=x, remainder=remainder)
        if not isinstance(self.sampler.regularise, int):
            bandwidth = self.sampler.regularise * self.count ** (-1 / (len(x) + 4))
            root = moments(before, members.log_weights)[1].root()
            sample = self.path.with_process_noise(sample, jnp.asarray(bandwidth, x.dtype) * root)
        alive = logs > -jnp.inf  # only rounding can choose another
        logs = where(alive, logs - lax.stop_gradient(where(alive, logs, 0)), -jnp.inf)
        had, has = self._count_distinct(before), self._count_distinct(sample.x)
        distinct = jnp.minimum(members.distinct, where(has < had, has, self.count).min())
        return Members(sample, logs - math.log(self.count), members.status, distinct, parents)

    def _count_distinct(self, x: Vector) -> Int[Array, " n"]:
        """Copies are neighbours. Those on a bound may have come there by themselves."""
        differs, bounds = x[:, 1:] != x[:, :-1], self.system.maps.bounds
        if bounds is not None:
            lower, upper = bounds.like(x)
            differs |= (x[:, 1:] == lower) | (x[:, 1:] == upper)
        return 1 + jnp.sum(differs, axis=1, dtype=jnp.int32)

    def read(self, members: Members, now: TimeAndInput, y: Vector) -> Analysis:
        system, x, seen = self.system, members.sample.x, ~jnp.isnan(y)
        z, undefined = self.observe(x, now, y)
        densities = self._gaussian if system.model.observation_dist is None else self._other
        logs, expected, cov, checks = densities(members, now, y, z, undefined)

        before = cast(Weights, members.log_weights)
        logs += before
        top = lax.stop_gradient(logs.max())
        total, used = top + jnp.log(jnp.exp(logs - top).sum()), seen.any(axis=0)
        members = members._replace(log_weights=where(used, logs - total, before))
        if system.model.observation_dist is not None:
            # A particle without weight may be where the model's functions fail.
            x = where(logs > -jnp.inf, x, x[:, logs.argmax(), None])
            members = members._replace(sample=moved_to(system.maps, members.sample, x))

        value = system.wrap(where(seen, y - expected, 0))
        known = where(seen & seen[:, None], cov.cov(), identity(len(y), y.dtype))
        distance = jnp.sum(matvec(invert_lower(cholesky(known)), value) ** 2, axis=0)
        innovation = compare(y, blank(undefined, expected), cov, value, total, distance)
        if system.model.angles:
            innovation = innovation._replace(
                astray=used & self._are_turns_apart(members, z, now, seen)
            )
        return Analysis(members, innovation, (*checks, (top == -jnp.inf, Status.NO_WEIGHT)))

    def _are_turns_apart(
        self, members: Members, z: Vector, now: TimeAndInput, seen: Array
    ) -> Flags:
        """Whether a hundredth of the weight is a turn from the best in an angle that was read."""
        x, weights = lax.stop_gradient((members.sample.x, weights_of(members.log_weights, z)))
        best, z = weights.argmax(), lax.stop_gradient(z)
        gaps = self.unwrapped(z, x, x[:, best, None], now)
        apart = (
            self.system.is_angle(z) & seen & (jnp.abs(gaps - gaps[:, best, None]) > 1.5 * jnp.pi)
        )
        return jnp.sum(weights * apart.any(axis=0), keepdims=True) > 0.01

    def _gaussian(
        self, members: Members, now: TimeAndInput, y: Vector, z: Vector, undefined: Unread
    ) -> _Densities:
        x, seen = members.sample.x, ~jnp.isnan(y)
        noise, weights = self.path.noise(now, x, ~seen), weights_of(members.log_weights, x)
        root = masked(noise, seen)
        pivots = root if root.ndim == 2 else diagonal(root)
        exact = (pivots == 0).any(axis=0)
        pivots, misses = where(exact, 1, pivots), where(seen, where(seen, y, 0) - z, 0)
        misses = self.system.wrap(misses)
        whitened = misses * (1 / pivots) if root.ndim == 2 else matvec(invert_lower(root), misses)
        constant = jnp.log(pivots).sum(axis=0) + seen.sum(dtype=y.dtype) * math.log(2 * math.pi) / 2
        logs = where(exact, -jnp.inf, -jnp.sum(whitened**2, axis=0) / 2 - constant)

        expected, deviations = self.about_mean(z, weights)
        cov = SampleCovariance.of(deviations, weights).with_noise(noise.root, weights)
        unknown = undefined | noise.undefined.any(axis=1, keepdims=True)
        invalid = ~noise.valid.all() & seen.any(axis=0), Status.INVALID_COVARIANCE
        return logs, expected, cov.without(unknown), (invalid,)

    def _other(
        self, members: Members, now: TimeAndInput, y: Vector, z: Vector, undefined: Unread
    ) -> _Densities:
        system = self.system

        def one(context: tuple[TimeAndInput, Array], z: Array) -> tuple[Array, Array, Array]:
            now, y = context
            seen, dist = ~jnp.isnan(y), system.distribution(now, z)
            y = where(seen, y, 0)
            y = z + system.wrap(y - z) if system.model.angles else y
            density = functools.partial(log_probs, system, now)
            possible = lax.stop_gradient(density(z, y)) > -jnp.inf
            logs = where(possible, guard(density, ~(seen & possible), z, y), -jnp.inf)
            logs = where(seen, where(jnp.isnan(z), z, logs), 0)
            return logs.sum(), moment(dist, "mean", z), moment(dist, "variance", z)

        logs, means, variances = at_means(one, (now, y), z)
        valid = jnp.isfinite(means) & (variances >= 0)
        # A component whose distribution states no moments has none here, and harms no other.
        unknown = ~valid.any(axis=1, keepdims=True)
        weights = weights_of(members.log_weights, z) * (valid | unknown).all(axis=0)
        weights /= weights.sum()
        expected, deviations = self.about_mean(where(valid, means, 0), weights)
        noise = safe_sqrt(where(valid & (weights > 0), variances, 0))
        cov = SampleCovariance.of(deviations, weights).with_noise(noise, weights)
        return logs, blank(unknown, expected), cov.without(undefined | unknown), ()


def systematic(weights: Weights, offset: Array) -> Int[Array, " members"]:
    """The parent of each new particle, in order and in time proportional to their count."""
    count, sums = len(weights), jnp.cumsum(weights)
    # A parent's children end where the next one's begin.
    ends = jnp.ceil(sums[:-1] * (count / sums[-1]) - offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
