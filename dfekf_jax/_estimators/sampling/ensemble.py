"""The square-root ensemble filter, which takes the components of a reading one after another.

This is Whitaker and Hamill's update. With `localisation`, each state has an update of its own, in
which a reading's variance is divided by its weight, as in Hunt, Kostelich and Szunyogh's filter.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._compile.tracing import vary_like
from ..._data.status import Status
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Compact,
    Flags,
    Matrix,
    Vector,
    beside,
    diagonal,
    gram,
    identity,
    matmul,
    matvec,
    negligible,
    safe_sqrt,
    transpose,
    variances_of,
)
from ..._linalg.kernels import MAX_ROWS
from ..._linalg.sample_covariance import SampleCovariance
from ..._linalg.triangular import cholesky, factorise, invert_lower
from ..._runtime.masking import only_where, where
from ..gaussian.time_update import blank
from .member_filter import Analysis, MemberFilter, compare, masked
from .members import Members, mean_of, weights_of

if TYPE_CHECKING:
    from .methods import Ensemble  # noqa: F401

# How many numbers the local updates have under way at once, so that they stay in the cache.
_CHUNK = 2**16


class _Analysis(NamedTuple):
    """Here the last axis holds updates that are taken side by side."""

    shift: Vector
    columns: Matrix
    distance: Array
    log_det: Array
    singular: Flags


class EnsembleFilter(MemberFilter["Ensemble"]):
    """Its likelihood is that of the members' mean and covariance, without `localisation`."""

    def _inflated(self, deviations: Vector, seen: Array) -> Vector:
        inflation = jnp.asarray(self.sampler.inflation, deviations.dtype)
        inflation = where(inflation > 0, inflation, jnp.nan)
        return deviations * where(self._reached(seen), inflation, 1)

    def forecast(self, members: Members, y: Vector) -> Vector:
        """With the inflation, or the smoother would carry that back to every earlier time."""
        x = members.sample.x
        mean = mean_of(x, weights_of(None, x))
        return mean + self._inflated(x - mean, ~jnp.isnan(y))

    def read(self, members: Members, now: TimeAndInput, y: Vector) -> Analysis:
        x, seen, count = members.sample.x, ~jnp.isnan(y), self.count
        weights, used, scale = weights_of(None, x), seen.any(axis=0), math.sqrt(count - 1)
        mean = mean_of(x, weights)
        before = self._inflated(x - mean, seen)
        z, undefined = self.observe(mean + before, now, y)
        z = self.unwrapped(z, mean + before, mean, now)
        expected = mean_of(z, weights)
        after = z - expected
        noise = self.path.noise(now, mean, ~seen)
        value = self.system.wrap(where(seen, where(seen, y, 0) - expected, 0))

        before, read = before / scale, where(seen, after, 0) / scale
        root, local = masked(noise, seen), self.sampler.localisation is not None
        analyse = _analyse_in_a_block if MAX_ROWS < len(read) <= count else _analyse
        whole = analyse(before[: 0 if local else None, :, None], read[..., None], value, root)
        shift, columns, singular = whole.shift, whole.columns[..., 0], whole.singular

        def moved() -> tuple[Members, Flags]:
            own = self._locally(before, read, value, root) if local else (shift, columns, singular)
            sample = self.path.shifted(members.sample, own[0] + (own[1] * scale - (x - mean)))
            return self.project(members._replace(sample=sample), now), own[2]

        members, singular = only_where(used, moved, (members, jnp.zeros_like(used)))
        cov = SampleCovariance.of(after, weights * (count / (count - 1))).with_noise(
            noise.root, weights
        )
        cov = cov.without(undefined | noise.undefined)
        constant = seen.sum(dtype=y.dtype) * math.log(2 * math.pi)
        total = -(whole.distance + whole.log_det + constant) / 2
        innovation = compare(y, blank(undefined, expected), cov, value, total, whole.distance)
        checks = (
            (~noise.valid & used, Status.INVALID_COVARIANCE),
            (singular | whole.singular, Status.SINGULAR_INNOVATION),
        )
        return Analysis(members, innovation, checks)

    def _weights(self, m: int) -> tuple[Array, Array]:
        """For each state, the components of a reading that are near it, and their weights."""
        given, near = jnp.asarray(self.sampler.localisation, self.system.dtype), self.sampler._near
        if given.shape != (self.system.n, m):
            raise ValueError(
                f"`localisation` must have shape {self.system.n, m}, a row for each state and a "
                f"column for each component of a reading, but its shape is {given.shape}."
            )
        near = jnp.broadcast_to(jnp.arange(m), given.shape) if near is None else near
        return near, jnp.maximum(jnp.take_along_axis(given, near, axis=1), 0)

    def _reached(self, seen: Array) -> Array:
        """The states that this reading updates, and so the only ones to inflate."""
        if self.sampler.localisation is None:
            return seen.any(axis=0)
        near, weights = self._weights(len(seen))
        return ((weights > 0) & seen[near, 0]).any(axis=1, keepdims=True)

    def _locally(
        self, before: Vector, read: Vector, value: Vector, root: Compact
    ) -> tuple[Vector, Vector, Flags]:
        (n, count), (near, weights) = before.shape, self._weights(len(read))
        tapers = safe_sqrt(weights)
        cov = None if root.ndim == 2 else gram(root)[..., 0]

        @jax.checkpoint
        def chunk(entry: tuple[Array, Array, Array]) -> _Analysis:
            own, near, taper = (array.T for array in entry)
            counts = taper > 0
            if cov is None:
                noise = where(counts, root[near, 0], 1)
            else:
                unit = identity(len(near), cov.dtype)
                noise = cholesky(where(counts & counts[:, None], cov[near[:, None], near], unit))
            rows = jnp.moveaxis(read[near], -1, 1) * taper[:, None]
            return _analyse(own[None], rows, value[near, 0] * taper, noise)

        chunks = -(-n * count * min(near.shape[1], count) // _CHUNK)
        size = -(-n // min(chunks, n))
        parts = jax.tree.map(
            lambda a: jnp.pad(a, ((0, -n % size), (0, 0))).reshape(-1, size, a.shape[1]),
            (before, near, tapers),
        )
        found = lax.map(chunk, parts)
        columns = jnp.moveaxis(found.columns[:, 0], 1, 2).reshape(-1, count)
        return found.shift.reshape(-1, 1)[:n], columns[:n], found.singular.any(keepdims=True)[0]


def _analyse_in_a_block(
    before: Matrix, after: Matrix, innovation: Vector, root: Compact
) -> _Analysis:
    """`_analyse`, with its changes of rank one gathered into matrices, as Andrews did."""
    m = len(after)
    root = root if root.ndim == 3 else identity(m, root.dtype) * root
    lower, basis, inverse = factorise(beside(root, after), m)
    cross, whitened = matmul(before, transpose(basis[:, m:])), matvec(inverse, innovation)
    rows = matmul(invert_lower(identity(m, root.dtype) + basis[:, :m]), basis[:, m:])
    variances = diagonal(lower) ** 2
    lost = variances <= negligible(after.dtype) ** 2 * variances_of(after)
    return _Analysis(
        matvec(cross, whitened),
        before - matmul(cross, rows),
        jnp.sum(whitened**2, axis=0),
        jnp.log(variances).sum(axis=0),
        (lost & (diagonal(root) == 0)).any(axis=0),
    )


def _analyse(before: Matrix, after: Matrix, innovation: Vector, root: Compact) -> _Analysis:
    """Condition the columns `before` on a reading whose columns are `after`.

    Each component changes all rows by a matrix of rank one. Where there are more rows than members,
    the identity takes those changes, and is applied to the rows afterwards.
    """
    log_det = jnp.zeros_like(innovation[0])
    singular = log_det > 0
    if root.ndim == 3:
        inverse, pivots = invert_lower(root), diagonal(root)
        singular |= (pivots**2 <= negligible(root.dtype) ** 2 * variances_of(root)).any(axis=0)
        after, innovation = matmul(inverse, after), jnp.sum(inverse * innovation, axis=1)
        log_det, root = log_det + 2 * jnp.log(pivots).sum(axis=0), jnp.ones_like(innovation)
    m, count, lanes = after.shape
    direct = m + len(before) <= 2 * count

    def take(carry: tuple[Matrix, Vector], entry: tuple) -> tuple[tuple, tuple]:
        (rows, shifts), (i, own, value, noise) = carry, entry
        row = rows[i] if direct else jnp.sum(own[:, None] * rows, axis=0)
        value -= shifts[i] if direct else jnp.sum(own * shifts, axis=0)
        variance = jnp.sum(row * row, axis=0) + noise**2
        cross = jnp.sum(rows * row, axis=1)
        rows -= (cross / (variance + noise * jnp.sqrt(variance)))[:, None] * row
        return (rows, shifts + cross * (value / variance)), (value, variance)

    unit = jnp.broadcast_to(identity(count, after.dtype), (count, count, lanes))
    rows = jnp.concatenate([after, before]) if direct else unit
    start = vary_like((rows, jnp.zeros_like(rows[:, 0])), after, innovation)
    (rows, shifts), (values, variances) = lax.scan(
        take, start, (jnp.arange(m), after, innovation, root)
    )
    if direct:
        shift, columns = shifts[m:], rows[m:]
    else:
        shift, columns = jnp.sum(before * shifts, axis=1), matmul(before, rows)
    lost = variances <= negligible(after.dtype) ** 2 * jnp.sum(after * after, axis=1)
    return _Analysis(
        shift,
        columns,
        jnp.sum(values**2 / variances, axis=0),
        log_det + jnp.log(variances).sum(axis=0),
        singular | (lost & (root == 0)).any(axis=0),
    )
