"""The rounding in differences of the observation: how large it is, and how it is made smaller.

Rounding points in no particular direction. Where two precise sensors agree, their difference is
rounding alone, and would pass for a reading of states that neither of them sees.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    beside,
    diagonal,
    epsilon,
    identity,
    negligible,
    probes,
    squared_lengths,
    transpose,
)
from ..._linalg.triangular import invert_lower
from ..._method.transforms import Transform
from ..._model.noise import Noise, Unread
from ..._model.system import System
from ..._runtime.masking import only_where, where

# Rounding this many times smaller than a sensor's noise and signal takes some 1e-6 of a variance.
_MARGIN = 300
# How many roundings may part two ways to the same differences.
_AGREEMENT = 4
# The share of a standard deviation from which rounding is worth a warning.
_VISIBLE = 0.1


class Differences(NamedTuple):
    """What the transform made of a Gaussian."""

    mean: Vector
    root: Matrix
    columns: Matrix
    centre: Vector
    difference_scale: Array  # the least number that one of the columns is yet to be divided by


class Errors(NamedTuple):
    """The size of the rounding in an entry of each row of columns."""

    plain: Vector  # as the transform took them
    left: Vector  # as they are used


class Rounding:
    """That of one transform, on one system's observation."""

    def __init__(self, system: System, transform: Transform) -> None:
        self.system, self.transform = system, transform
        magnification = transform.magnification(system.n, system.dtype)
        self._share = epsilon(system.dtype) * magnification
        self._alpha = magnification * math.sqrt(system.n)

    @functools.cached_property
    def _may_probe(self) -> bool:
        return not (self.transform.linear or self.system.reading_opaque)  # a box may refuse a point

    def _size(self, now: TimeAndInput, x: Vector, root: Matrix, centre: Vector) -> Vector:
        """The rounding of `h`, or that of the points that it is given if that is larger."""
        size = jnp.abs(self._share * centre)
        if self._may_probe:
            # A point's offset can lose no more than itself.
            lost = jnp.minimum(jnp.abs(self._share * x), jnp.sqrt(squared_lengths(root)))
            enlarged, patterns = epsilon(x.dtype) ** 0.5 / self._share, probes(len(x), x.dtype)
            values = self.system.observe(now, x[:, None] + (enlarged * lost)[:, None] * patterns)
            here, one, other = jnp.unstack(lax.stop_gradient(values), axis=1)
            for there in one, other:
                size = jnp.fmax(size, jnp.abs(self.system.wrap(there - here)) / enlarged)
        return lax.stop_gradient(size)

    def sharpen(
        self, now: TimeAndInput, taken: Differences, noise: Noise, unread: Unread
    ) -> tuple[Matrix, Errors]:
        """The same columns with less rounding, where that matters and `h` is smooth enough.

        A parabola through points `α` times as far away gives them again. It is believed only if it
        changes no more than rounding could, so the derivatives of the columns still hold.
        """
        n, (mean, root, near, centre, difference_scale) = self.system.n, lax.stop_gradient(taken)
        size = self._size(now, mean, root, centre)
        left = size / difference_scale
        if not (self.transform.counts_rounding and self._may_probe):
            return taken.columns, Errors(size, left)
        variances = self._variances(noise)
        # An exact sensor that repeats what is known must go on failing, on differences of zero.
        eligible = ~unread & (variances > 0)
        finest = jnp.minimum(squared_lengths(near) / difference_scale**2, variances)
        wanted = (eligible & (finest < n * (_MARGIN * left) ** 2)).any(axis=0)

        parabola = functools.partial(self._parabola, now, mean, root)
        again = only_where(wanted, parabola, near)
        good = wanted & eligible & (squared_lengths(again - near) < n * (_AGREEMENT * size) ** 2)
        columns = taken.columns + where(good[:, None], again - near, 0)
        return columns, Errors(size, where(good, left / (2 * self._alpha), left))

    def _parabola(self, now: TimeAndInput, mean: Vector, root: Matrix) -> Matrix:
        observe = functools.partial(self.system.observe, now)
        alpha = jnp.asarray(self._alpha, mean.dtype)
        far = self.transform.differences(observe, mean, alpha * beside(root, -root))[1]
        ahead, behind = jnp.split(self.system.wrap(lax.stop_gradient(far)), 2, axis=1)
        return (ahead - behind + (ahead + behind) / alpha) / (2 * math.sqrt(len(mean)))

    def least_difference_scale(self, errors: Errors, noise: Noise, unread: Unread) -> Array:
        """The least share of columns whose sharpened differences are well below the noise."""
        if not self.transform.counts_rounding:
            return jnp.zeros_like(errors.plain[0])
        variances = self._variances(noise)
        ratios = errors.plain / jnp.sqrt(where(unread | (variances == 0), jnp.inf, variances))
        worst = jnp.nan_to_num(ratios).max(axis=0)
        return jnp.minimum(math.sqrt(self.system.n) * _MARGIN * worst / (2 * self._alpha), 1)

    def _variances(self, noise: Noise) -> Vector:
        """Of each sensor, given those before it. Infinite if a distribution stands for them."""
        root = lax.stop_gradient(noise.root)
        if self.system.model.observation_dist is not None:
            return jnp.full_like(diagonal(root), jnp.inf)
        return where(is_exact(root), 0, diagonal(root) ** 2)

    def counted(self, noise: Noise, centre: Vector) -> Matrix:
        """The noise's columns, with the rounding if it counts. An exact sensor stays exact."""
        if not self.transform.counts_rounding:
            return noise.root
        exact = is_exact(noise.root)
        size = lax.stop_gradient(where(exact, 0, self.system.n**0.5 * self._share * centre))
        unit = identity(len(size), size.dtype)
        if noise.diagonal:
            own = where(exact, 1, diagonal(noise.root))
            return unit * where(exact, 0, jnp.hypot(own, size))
        return beside(noise.root, unit * size)

    def shows(
        self, errors: Errors, seen: Flags, variances: Vector, root: Matrix | None = None
    ) -> Flags:
        """Whether it is visible in a component, or between components whose root is given."""
        visible = errors.plain**2 > _VISIBLE**2 * variances
        if root is not None and self.transform.counts_rounding:
            precisions = squared_lengths(transpose(invert_lower(root)))
            visible |= errors.left**2 * precisions > _VISIBLE**2
        return (seen & visible).any(axis=0)


def is_exact(noise_root: Matrix) -> Flags:
    """For each sensor, whether it has no noise beyond that of those before it."""
    return vanishes(noise_root, negligible(noise_root.dtype))


def vanishes(lower: Matrix, tolerance: float) -> Flags:
    """For each row, whether its pivot is no more than this share of its length."""
    return diagonal(lower) ** 2 <= tolerance**2 * squared_lengths(lower)
