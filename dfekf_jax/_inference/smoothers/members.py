"""The smoothers of an ensemble and of particles, which give whole paths.

Let `fᵢ` be a member's forecast, and `aᵢ` its state at the reading before. A path that is at `x`
goes back to `aᵢ + G (x − fᵢ)`, where `G` is the regression of `a` on `f`. In an ensemble `i` is the
path's own member: that is the ensemble Rauch-Tung-Striebel smoother. Among particles, `i` is drawn
by a few Metropolis steps from the path's own ancestor, with weights `wᵢ K(x − fᵢ)` for a narrow
Gaussian kernel `K`. So paths part again as they go back, and no transition density is needed.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._compile.tracing import is_traced
from ..._data.timeline import at_readings, pick
from ..._estimators.gaussian.time_update import blank
from ..._estimators.protocol import Gaussian
from ..._estimators.sampling.diagnostics import too_few
from ..._estimators.sampling.members import Lineage, mean_of, moved_members, weights_of
from ..._estimators.sampling.methods import Ensemble, Sampler
from ..._estimators.sampling.particles import systematic
from ..._linalg.arrays import Flags
from ..._linalg.singular import pseudo_inverse
from ..._linalg.triangular import cholesky, invert_lower
from ..._runtime.masking import where
from ..history import History
from ..job import Data, Setup, unpack
from ..sweep import forward
from .smoothed import Smoothed

States = Float[Array, "n members"]

_METROPOLIS_STEPS = 3
_BANDWIDTH = 2  # times Scott's, as the regression corrects for most of a kernel's width
_PAIRS = 256  # of particles, on which a kernel's width is tried
_CHUNK = 2**18  # how many numbers the local regressions have under way at once
_SMOOTHER = 2**32 - 2  # folded into the filter's key


class Neighbours(NamedTuple):
    """For a localised ensemble, the states on which each state is regressed."""

    states: Int[Array, "n near"]
    homes: Int[Array, " n"]  # the component of a reading that counts most for each state


def neighbours_for(method: object) -> Neighbours | None:
    """State j is as near to state i as the reading that counts most for j is."""
    if not isinstance(method, Ensemble) or method.localisation is None:
        return None
    if is_traced(weights := method.localisation):
        everyone = jnp.broadcast_to(jnp.arange(len(weights)), (len(weights),) * 2)
        return Neighbours(everyone, jnp.argmax(weights, axis=1))
    reached = np.asarray(weights) > 0
    homes, is_read = np.argmax(weights, axis=1), reached.any(axis=1)
    rows = [np.flatnonzero(row[homes] & is_read) for row in reached]
    width = max(*map(len, rows), 1)
    padded = [np.pad(row, (0, width - len(row)), constant_values=-1) for row in rows]
    return Neighbours(jnp.asarray(np.array(padded), jnp.int32), jnp.asarray(homes, jnp.int32))


class _Regression:
    """That of the earlier states on the forecasts, in units in which those have variance one."""

    def __init__(self, earlier: States, forecast: States, weights: Array) -> None:
        roots = jnp.sqrt(weights)
        self.a, f = ((x - mean_of(x, weights)) * roots for x in (earlier, forecast))
        variances = jnp.sum(lax.stop_gradient(f) ** 2, axis=1, keepdims=True)
        self.scales = where(variances > 0, lax.rsqrt(variances), 0)
        self.f, self.is_wide = f * self.scales, len(f) < f.shape[1]
        smaller = self.f @ self.f.T if self.is_wide else self.f.T @ self.f
        self.inverse = pseudo_inverse(smaller[..., None])[..., 0]

    def times(self, gaps: States) -> States:
        """`G gaps`, with no matrix that is larger than the members."""
        if self.is_wide:
            return (self.a @ self.f.T @ self.inverse) @ (gaps * self.scales)
        return self.a @ (self.inverse @ (self.f.T @ (gaps * self.scales)))

    def distances(self, gaps: States) -> Array:
        """Their squares, in the metric of the forecasts' covariance."""
        gaps = gaps * self.scales
        if self.is_wide:
            return jnp.sum(gaps * (self.inverse @ gaps), axis=0)
        return jnp.sum((self.inverse @ (self.f.T @ gaps)) ** 2, axis=0)

    def locally_times(self, gaps: States, near: Neighbours, localisation: Array) -> States:
        """Each state has a ridge regression of its own, on its neighbours.

        A neighbour of weight `ρ` counts as a reading whose noise is `(1 − ρ + 1 / N) / ρ` times its
        own variance. `1 / N` is the sampling variance of a correlation among `N` members.
        """
        gaps, size, count = gaps * self.scales, near.states.shape[1], gaps.shape[1]

        def one(entry: tuple[Array, Array, Array]) -> Array:
            own, states, weights = entry
            top = weights.max()
            taper = weights[near.homes[states]] / where(top > 0, top, 1)
            counts = (states >= 0) & (taper > 0)
            taper = where(counts, taper, 1)
            strength = where(counts, jnp.sqrt(taper / (1 - taper + 1 / count)), 0)[:, None]
            f, seen = strength * self.f[states], strength * gaps[states]
            square = f @ f.T if size < count else f.T @ f
            root = cholesky((square + jnp.eye(len(square), dtype=f.dtype))[..., None])
            inverse = invert_lower(root)[..., 0]
            if size < count:
                return ((own @ f.T) @ inverse.T @ inverse) @ seen
            return (own @ inverse.T @ inverse @ f.T) @ seen

        entries = self.a, near.states, localisation.astype(gaps.dtype)
        return lax.map(one, entries, batch_size=min(max(_CHUNK // (size * count), 1), len(gaps)))


@jax.custom_jvp
def _without_derivative(x: Array) -> Array:
    return x


@_without_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "The smoother of Particles has no derivative, since it chooses among them. Differentiate "
        "log_likelihood, or smooth with an Ensemble or a Method."
    )


def _kernel_precision(bits: Array, lineage: Lineage, regression: _Regression) -> Array:
    """Scott's rule for a Gaussian cloud, and a narrower kernel for one with separate modes.

    With precision `p`, the kernel's mean over pairs from a Gaussian is `(1 + 2p)^(−n/2)`. Here `p`
    is doubled until the mean over random pairs of these forecasts is not much above that.
    """
    forecast, (n, count) = lineage.forecast, lineage.forecast.shape
    scott, (one, other) = count ** (2 / (n + 4)) / _BANDWIDTH**2, (bits % count).astype(jnp.int32)
    weights = jnp.exp(cast(Array, lineage.log_weights) - jnp.max(cast(Array, lineage.log_weights)))
    weights = weights[one] * weights[other] * (one != other)
    squares = regression.distances(forecast[:, one] - forecast[:, other])
    tried = (scott * 2.0 ** np.arange(12)).astype(forecast.dtype)
    sums = jnp.exp(-tried[:, None] * squares / 2) @ weights
    most = max(1.3 * (1 + 2 * scott) ** (-n / 2), 0.05)
    return scott * 2 ** jnp.sum(sums > most * weights.sum(), dtype=forecast.dtype)


def _rejuvenated(
    key: PRNGKeyArray, paths: States, chosen: Array, lineage: Lineage, regression: _Regression
) -> Array:
    """Metropolis steps on the particle that each path goes back through."""
    count, logs = paths.shape[1], cast(Array, lineage.log_weights)
    draws = jax.random.bits(key, (_METROPOLIS_STEPS, 2, count), jnp.uint32)
    precision = _kernel_precision(draws[0, :, :_PAIRS], lineage, regression)

    def fitness(index: Array) -> Array:
        return (
            logs[index] - precision * regression.distances(paths - lineage.forecast[:, index]) / 2
        )

    now = fitness(chosen)
    for bits in draws:
        proposed = (bits[0] % count).astype(chosen.dtype)
        then = fitness(proposed)
        accepted = jnp.log((bits[1].astype(now.dtype) + 0.5) / 2.0**32) < then - now
        chosen, now = where(accepted, proposed, chosen), where(accepted, then, now)
    return chosen


def paths_of(
    setup: Setup, data: Data, history: History, near: Neighbours | None
) -> tuple[Array, Flags]:
    """Equally likely paths `[K, n, count]`, and whether they have collapsed at some time."""
    method, lineages = cast(Sampler, setup.method), history.belief
    count, maps = method.count, unpack(setup, data)[0].maps
    key = jax.random.fold_in(
        jax.random.fold_in(method.key, _SMOOTHER), jnp.asarray(data.indices)[0]
    )
    last, chosen = lineages.analysis[-1], jnp.arange(count, dtype=jnp.int32)
    if method.weighted:
        weights = weights_of(history.final.covariance.log_weights[:, 0], last)  # type: ignore[attr-defined]
        chosen = systematic(_without_derivative(weights), jax.random.uniform(key, (1,), last.dtype))
        last = _without_derivative(last)[:, chosen]

    def back(
        later: tuple[States, Array], entry: tuple[Array, States, Lineage]
    ) -> tuple[tuple, tuple]:
        (paths, chosen), (number, before, lineage) = later, entry
        earlier = before[:, lineage.parents] if method.weighted else before
        regression = _Regression(earlier, lineage.forecast, weights_of(lineage.log_weights, paths))
        if not method.weighted:
            gaps = paths - lineage.forecast
            shift = (
                regression.times(gaps)
                if near is None
                else regression.locally_times(gaps, near, cast(PyTree, method).localisation)
            )
            return (maps.clip(earlier + shift), chosen), (maps.clip(earlier + shift), count)
        chosen = _rejuvenated(jax.random.fold_in(key, number), paths, chosen, lineage, regression)
        paths = maps.clip(
            earlier[:, chosen] + regression.times(paths - lineage.forecast[:, chosen])
        )
        parents = lineage.parents[chosen]
        children = jnp.zeros(count, paths.dtype).at[parents].add(1)
        return (paths, parents), (paths, count**2 / jnp.sum(children**2))

    before = lineages.analysis[:-1]
    entries = jnp.arange(before.shape[0]), before, pick(lineages, slice(1, None))
    paths, ancestors = lax.scan(back, (last, chosen), entries, reverse=True)[1]
    paths = blank(history.summary.status != 0, jnp.concatenate([paths, last[None]]))
    return paths, jnp.any(ancestors < 2 * too_few(count) - 1, keepdims=True) & method.weighted


def smooth_members(setup: Setup, data: Data, near: Neighbours | None) -> Smoothed:
    history, (system, _, rows) = forward(setup, data), unpack(setup, data)
    paths, degenerate = paths_of(setup, data, history, near)
    estimator: PyTree = setup.estimator(system, data.indices)
    final, unread = estimator.start(history.final), jnp.full((system.m, 1), jnp.nan, setup.dtype)

    def described(entry: tuple) -> tuple[dict, Gaussian]:
        """At the last time, the filter's own weighted members have the less noise."""
        now, x, is_last = entry
        members = estimator.project(moved_members(final, x), now)
        members = jax.tree.map(lambda a, b: lax.select(is_last, a, b), final, members)
        record = estimator.measurement_update(members, now, unread)[1]
        found = *record.filtered[:2], *record.innovation[:2]
        names = "means", "covs", "reading_means", "reading_covs"
        return dict(zip(names, found, strict=True)), estimator.kept(members, now)

    is_last = jnp.arange(paths.shape[0]) == paths.shape[0] - 1
    fields, beliefs = lax.map(described, (at_readings(rows, rows.end), paths, is_last))
    return Smoothed(fields, beliefs, history.substeps, history.summary, {"degenerate": degenerate})


def sample_members(
    setup: Setup, data: Data, key: PRNGKeyArray, samples: int, near: Neighbours | None
) -> tuple[tuple[Array, dict], PyTree]:
    """Some of the smoother's paths. They repeat only if there are more `samples` than members."""
    history, (system, _, rows) = forward(setup, data), unpack(setup, data)
    paths, degenerate = paths_of(setup, data, history, near)
    count = paths.shape[-1]
    paths = paths[:, :, jax.random.permutation(key, count)[np.arange(samples) % count], None]
    if system.maps.projects:
        entries = at_readings(rows, rows.end), paths
        paths = lax.map(lambda e: system.maps.clip(system.maps.project(*e)[0]), entries)
    return (jnp.moveaxis(paths, 2, 0), {"degenerate": degenerate}), history.summary
