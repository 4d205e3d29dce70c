"""Choosing steps. Each run has its own, as shares of the interval that it is crossing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.timeline import Interval
from .._linalg.arrays import Flags, Vector, epsilon, largest, safe_sqrt
from .._runtime.masking import where
from .errors import DISCONTINUITIES_TO_DOUBLE
from .substep import Error, Substep

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH, _MOST_GROWTH_IF_ROUGH = 0.9, 0.1, 5.0, 1.5
# The share of a step by which one may be stretched to save another. `_SAFETY` leaves room for it.
_STRETCH = 0.08
_SHORTEST = 1e-20
_LEAST_RATIO = 1e-20  # of an error to what is allowed. A power of zero takes far longer.
# How often in an interval a step may be taken because no shorter one would advance the time.
_MAX_FORCED = 8
# What crossing a discontinuity adds to the count of them, from which each smooth step takes one.
_CROSSING, _MAX_DISCONTINUITIES = 2 * DISCONTINUITIES_TO_DOUBLE, 15 * DISCONTINUITIES_TO_DOUBLE


class Step(NamedTuple):
    """One step. Its share of the interval is a constant under differentiation."""

    done: Array
    fraction: Array  # zero for a run that stays where it is
    discontinuities: Array
    across_jump: Flags | None = None

    def substep(self, interval: Interval) -> Substep:
        step = self.fraction * interval.length
        elapsed = self.done * interval.length
        return Substep(
            interval,
            jnp.int32(0),
            elapsed,
            step,
            safe_sqrt(step),
            self.discontinuities,
            self.across_jump,
        )


class Controller(NamedTuple):
    """How far each run has come in an interval, and what its last try showed."""

    running: Flags
    done: Array
    wanted: Array  # the share to try next
    tries: Array
    forced: Array
    discontinuities: Array
    trouble: Array  # where the last rejected try would have ended
    rejected: Array  # the share of the last try if it was rejected, and otherwise zero
    rejected_error: Vector

    @staticmethod
    def start(running: Flags, n: int, dtype: np.dtype) -> "Controller":
        zero, none = jnp.zeros(running.shape, dtype), jnp.zeros(running.shape, jnp.int32)
        errors = jnp.zeros((n, *running.shape), dtype)
        return Controller(running, zero, zero + 1, none, none, none, zero, zero, errors)

    @property
    def exhausted(self) -> Flags:
        """Whether a run that tried to cross has stopped short."""
        return (self.tries > 0) & (self.done < 1)

    def propose(self, fewest: Array) -> Step:
        """A whole fraction of what is left, so that nearby models mostly take the same steps."""
        left = 1 - self.done
        count = jnp.ceil(jnp.maximum(left / self.wanted - _STRETCH, left * fewest - 1e-3))
        # What is added to `done` must be exactly what is stepped.
        fraction = where(count > 1, (self.done + left / count) - self.done, left)
        return Step(self.done, where(self.running, fraction, 0), self.discontinuities)

    def accept_or_reject(
        self, fraction: Array, error: Error, max_tries: Array
    ) -> tuple["Controller", Flags]:
        """The controller after a try, and whether that is accepted."""

        def excess(size: Vector) -> Array:
            ratios = where(size == 0, 0, size / error.allowed)
            return largest(where(jnp.isnan(ratios), jnp.inf, ratios))

        ratio = excess(error.size)
        shortest = jnp.maximum(8 * epsilon(fraction.dtype) * self.done, _SHORTEST)
        forced = self.running & (ratio > 1) & (fraction <= 2 * shortest)
        accepted = self.running & ((ratio <= 1) | forced)

        # A discontinuity shows in an error that falls far more slowly than the order promises.
        shrinkage = self.rejected / fraction
        slow = excess(self.rejected_error) < ratio * shrinkage**2 * jnp.sqrt(shrinkage)
        # Only steps across a discontinuity widen the tolerance, so a lone one is resolved.
        met = self.discontinuities + where(
            self.discontinuities > 1, DISCONTINUITIES_TO_DOUBLE, 1 - self.discontinuities
        ) * (slow & error.modest)
        passed = self.done + fraction >= self.trouble
        # What even the shortest step cannot resolve is a discontinuity too.
        known = (self.discontinuities > 0) | (forced & error.modest)
        crossed = where(
            known, self.discontinuities + where(error.discontinuous, _CROSSING, 0 - passed), 0
        )
        discontinuities = (
            where(accepted, crossed, met).clip(0, _MAX_DISCONTINUITIES).astype(jnp.int32)
        )

        growth = where(
            self.rejected > 0,
            1,
            where(discontinuities > 0, _MOST_GROWTH_IF_ROUGH, _MOST_GROWTH),
        )
        factor = _SAFETY * jnp.maximum(ratio, _LEAST_RATIO) ** (-1 / error.order)
        factor = jnp.clip(factor, _MOST_SHRINKING, growth)
        last = fraction >= 1 - self.done
        done = where(accepted, where(last, 1, self.done + fraction), self.done)
        tries, count = self.tries + self.running, self.forced + forced
        return Controller(
            running=self.running & (done < 1) & (tries < max_tries) & (count <= _MAX_FORCED),
            done=done,
            wanted=jnp.maximum(fraction * factor, shortest),
            tries=tries,
            forced=count,
            discontinuities=discontinuities,
            trouble=where(accepted, self.trouble, self.done + fraction),
            rejected=where(accepted, 0, fraction),
            rejected_error=error.size,
        ), accepted
