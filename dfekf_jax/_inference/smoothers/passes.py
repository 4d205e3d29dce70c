"""The backward pass over a series, and further passes about the path that it has found."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._compile.tracing import replaced
from ..._data.timeline import pick
from ..._estimators.gaussian.constraints import confine
from ..._estimators.gaussian.iterated import widened
from ..._estimators.gaussian.joint import BackwardStep, Joint
from ..._estimators.gaussian.relinearised import Nominal, Relinearised
from ..._estimators.protocol import Gaussian
from ..._linalg.arrays import Flags, Matrix, Vector, beside, matmul, matvec
from ..._linalg.triangular import triangularise
from ..._method.forms import Cholesky
from ..._runtime.masking import select, where
from ..history import History, Summary, as_history
from ..job import Data, Setup, unpack
from ..sweep import forward, readings_of, sweep

# A pass takes its whole step if the secant rule asks for at least this share of it.
_NEARLY_WHOLE = 0.7


class Pass(NamedTuple):
    """A forward and a backward pass. The last four begin with an entry for the prior's time."""

    summary: Summary
    substeps: Array
    predicted: Array
    backward_steps: BackwardStep  # of the state at the time before on that at each time
    filtered: Array
    filtered_roots: Array
    means: Array
    roots: Array


def first_pass(setup: Setup, data: Data) -> Pass:
    history, (system, prior, rows) = forward(setup, data), unpack(setup, data)
    backward_steps = sweep(
        Joint(system, setup.gaussian), prior, rows, history.unprojected, setup.mesh
    )[1]
    return _back(setup, prior, history, backward_steps)


def step_back(
    later: Sequence[Array], filtered: Vector, step: BackwardStep
) -> tuple[Vector, Matrix]:
    """`x̂ + G (x̂ₛ′ − x̂′)` and the root of `N Nᵀ + G Pₛ′ Gᵀ`, from the `later` mean and root."""
    mean = filtered + matvec(step.gain, later[0] - step.predicted)
    return mean, triangularise(beside(step.noise, matmul(step.gain, later[1])), 0)


def _back(setup: Setup, prior: Gaussian, history: History, backward_steps: BackwardStep) -> Pass:
    def step(
        later: tuple[Vector, Matrix], entry: tuple[Vector, BackwardStep]
    ) -> tuple[tuple, tuple]:
        return step_back(later, *entry), later

    filtered, covariances = jax.tree.map(_preceded, prior[:2], history.unprojected[:2])
    factor = setup.method.form.factor
    last = filtered[-1], setup.method.form.shown_factor(covariances[-1])
    first, rest = lax.scan(step, last, (filtered[:-1], backward_steps), reverse=True)
    smoothed = jax.tree.map(_preceded, first, rest)
    return Pass(
        history.summary,
        history.substeps,
        history.predicted.mean,
        backward_steps,
        filtered,
        lax.map(factor, covariances),
        *smoothed,
    )


def _preceded(first: Array, rest: Array) -> Array:
    return jnp.concatenate([first[None], rest])


class _GaussNewton(NamedTuple):
    best: Pass  # the last one that did not fail
    origin: Array  # the path about which that was linearised
    share: Array  # of the way from there to its means, at which the next one is
    unsettled: Flags


def later_passes(setup: Setup, data: Data, first: Pass, count: int) -> tuple[Pass, Flags]:
    """Gauss-Newton steps on the whole path, and whether the last step was long and growing.

    Where a step turns back on the one before, Aitken's secant rule shortens it.
    """
    system, prior, rows = unpack(setup, data)
    prior = prior._replace(covariance=first.filtered_roots[0])
    plain, ys = (
        setup._replace(method=replaced(setup.method, form=Cholesky())),
        readings_of(data, rows, system),
    )
    scales = lax.stop_gradient(_scales(first))

    def nominal(entry: tuple[Vector, Matrix, Vector]) -> Nominal:
        belief = Gaussian(*entry[:2], jnp.zeros_like(prior.status))
        mean, root = confine(system.maps.bounds, Cholesky(), belief, belief.status == 0)[:2]
        return Nominal(mean, widened(setup.method.transform, root, entry[2]))

    def size(a: Array, b: Array) -> Array:
        return lax.stop_gradient(jnp.sum((a / scales) * (b / scales), axis=(0, 1)))

    def again(search: _GaussNewton, nothing: None) -> tuple[_GaussNewton, None]:
        best, origin, share, _ = search
        old, path = best.means - origin, _reached(search)
        nominals = lax.map(nominal, (path, best.roots, scales))
        estimator = Relinearised(system, setup.gaussian, setup.gate, pick(nominals, 0))
        given = ys, pick(nominals, slice(1, None))
        _, (updates, backward_steps), steps = sweep(estimator, prior, rows, given, setup.mesh)
        history = as_history(plain, rows, pick(updates.filtered, -1), updates, steps)
        found = _back(plain, prior, history, backward_steps)

        new = found.means - path
        secant = share * size(old, old - new) / size(old - new, old - new)
        wanted = where(secant > 0, where(secant < _NEARLY_WHOLE, secant, 1), share)
        growing = (size(new, new) >= size(old, old)) & (jnp.abs(new) > scales).any(axis=(0, 1))
        onwards = _GaussNewton(found, path, wanted, growing)
        back = search._replace(share=share / 4, unsettled=first.summary.status == 0)
        return select(history.summary.status == 0, onwards, back), None

    # The first pass was linearised about its predictions.
    origin, ones = _preceded(prior.mean, first.predicted), jnp.ones_like(prior.mean[0])
    last = lax.scan(
        jax.checkpoint(again), _GaussNewton(first, origin, ones, ones < 0), length=count
    )[0]
    means = where(last.unsettled, _reached(last), last.best.means)
    return last.best._replace(means=means), last.unsettled


def _reached(search: _GaussNewton) -> Array:
    return search.best.means + (search.share - 1) * (search.best.means - search.origin)


def _scales(found: Pass) -> Array:
    """The smoothed standard deviations. Where one is zero, the state's largest stands in for it."""
    deviations = jnp.sqrt(jnp.sum(found.roots**2, axis=2))
    largest = jnp.maximum(deviations.max(axis=0), 1e-3 * jnp.abs(found.means).max(axis=0))
    largest = where(largest > 0, largest, 1)
    return where(deviations > 1e-4 * largest, deviations, 1e-4 * largest)
