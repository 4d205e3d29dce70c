"""The two steps of the filter. Every array has the runs on its last axis."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Int

from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    all_finite,
    beside,
    diagonal,
    epsilon,
    identity,
    negligible,
    squared_lengths,
)
from .._method.forms import Deviations, Form
from .._method.method import Method
from .._method.schemes import Stage
from .._model.model import Model
from .._model.points import Points
from .._model.system import Moment, Noise, System, prior_of
from .status import Status, first_failure

# A stage may only add noise. Up to this many states, its flow costs less than a branch around it.
_MAX_QUICK_FLOW = 8


class Belief(NamedTuple):
    """A Gaussian, with its covariance as the form holds it."""

    mean: Vector
    held: Matrix
    status: Int[Array, " runs"]


class Surprise(NamedTuple):
    """How a reading compares with its prediction."""

    expected: Vector
    innovation: Vector
    innovation_cov: Matrix
    log_likelihood: Array
    distance: Array  # the normalised innovation squared
    gated: Flags
    blurred: Flags  # whether the transform's rounding is a visible part of the innovation


class Carrier(Protocol):
    """As much of a form as a prediction needs."""

    def columns(self, held: Matrix) -> tuple[Matrix, Flags]: ...

    def compress(self, held: Matrix, d: Deviations) -> Matrix: ...


def blank(failed: Flags, value: Array) -> Array:
    return jnp.where(failed, jnp.nan, value)


def prior_belief(model: Model, form: Form, dtype: np.dtype) -> Belief:
    mean, root, valid = prior_of(model, dtype)
    belief = Belief(mean, form.hold(root), jnp.zeros(1, jnp.int32))
    return _conclude(belief, (~valid, Status.INVALID_COVARIANCE))


class Steps:
    """A method applied to a system."""

    def __init__(self, system: System, method: Method) -> None:
        self.system, self.transform, self.scheme = system, method.transform, method.scheme
        self.form = method.form.for_linear_transform() if self.transform.linear else method.form
        self.signs = self.transform.signs(system.n)

    def advance(self, belief: Belief, stage: Stage, form: Carrier | None = None) -> Belief:
        """One stage of a prediction: a flow, and then noise."""
        form = form or self.form

        # Reverse mode is quicker to repeat the flow than to store all that it computes.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def increment(points: Matrix) -> Matrix:
            return self.scheme.increment(self.system, stage, Points.of(points)).array

        root, broken = form.columns(belief.held)
        before = self.transform.before(root)

        def flow() -> tuple[Vector, Matrix]:
            shift, change = self.transform.push(increment, belief.mean, root)
            return belief.mean + shift, before + change

        if self.system.n > _MAX_QUICK_FLOW:
            mean, after = jax.lax.cond((stage.step != 0).any(), flow, lambda: (belief.mean, before))
        else:
            mean, after = flow()
        noise = self.scheme.noise(self.system, stage, belief.mean, mean)
        held = form.compress(belief.held, Deviations(before, after, noise, self.signs))
        return Belief(
            mean, held, first_failure(belief.status, (broken, Status.NOT_POSITIVE_DEFINITE))
        )

    def arrive(self, belief: Belief, fault: Array) -> Belief:
        """End a prediction, given what was wrong with its interval."""
        return _conclude(
            belief, (fault != 0, fault), (~self.system.valid, Status.INVALID_COVARIANCE)
        )

    def condition(
        self, belief: Belief, now: Moment, y: Vector, noise: Noise, gate: Array | None
    ) -> tuple[Belief, Surprise]:
        """The update. Components of `y` that are NaN take no part."""
        system, form, seen = self.system, self.form, ~jnp.isnan(y)
        root, broken = form.columns(belief.held)
        expected, after = self.transform.push(
            lambda points: system.observe(now, points), belief.mean, root, system.wrap
        )
        whole = Deviations(self.transform.before(root), after, noise.root, self.signs)
        innovation = jnp.where(seen, system.wrap(jnp.where(seen, y, 0) - expected), 0)
        update = form.condition(belief.held, _hide(whole, seen, noise.diagonal), innovation)

        distance, count = jnp.sum(update.whitened**2, axis=0), seen.sum(axis=0, dtype=y.dtype)
        log_det = 2 * jnp.log(diagonal(update.innovation_root)).sum(axis=0)
        gated = _beyond(gate, distance, count)
        used = (count > 0) & ~gated
        log_likelihood = jnp.where(
            used, -(distance + log_det + count * math.log(2 * math.pi)) / 2, 0
        )

        innovation_cov = form.spread(belief.held, whole)
        computable = all_finite(jnp.where(seen, diagonal(innovation_cov), 0))
        singular = _singular(update.innovation_root, noise.root, form.resolution(y.dtype))
        mean = jnp.where(used, belief.mean + update.shift, belief.mean)
        held = jnp.where(used, update.held, belief.held)
        belief = _conclude(
            Belief(mean, held, belief.status),
            (jnp.isinf(y).any(axis=0), Status.INFINITE_READING),
            (False if gate is None else ~((gate > 0) & (gate <= 1)), Status.INVALID_GATE),
            (broken, Status.NOT_POSITIVE_DEFINITE),
            (~noise.valid & (count > 0), Status.INVALID_COVARIANCE),
            (singular & computable, Status.SINGULAR_INNOVATION),
            (~jnp.isfinite(log_likelihood), Status.NOT_FINITE),
            (form.indefinite(held), Status.NOT_POSITIVE_DEFINITE),
        )
        failed = belief.status != 0
        rounding = epsilon(y.dtype) * self.transform.magnification(system.n, y.dtype) * expected
        blurred = (seen & (rounding**2 > 0.1**2 * diagonal(innovation_cov))).any(axis=0)
        return belief, Surprise(
            blank(failed, expected),
            blank(failed | gated | ~seen, innovation),
            blank(failed, innovation_cov),
            jnp.where(failed, -jnp.inf, log_likelihood),
            blank(failed | ~used, distance),
            gated & ~failed,
            blurred & ~failed,
        )


def _conclude(belief: Belief, *checks: tuple[Any, Any]) -> Belief:
    """Record the first failure, and make a failed run NaN."""
    # Every form carries a bad entry of a row into that row's diagonal.
    finite = (jnp.isfinite(belief.mean) & jnp.isfinite(diagonal(belief.held))).all(axis=0)
    status = first_failure(belief.status, *checks, (~finite, Status.NOT_FINITE))
    return Belief(blank(status != 0, belief.mean), blank(status != 0, belief.held), status)


def _hide(d: Deviations, seen: Array, diagonal_noise: bool) -> Deviations:
    """Replace each unseen component by unit noise that is independent of everything."""
    after, noise = (jnp.where(seen[:, None], block, 0) for block in (d.after, d.noise))
    filler = identity(len(seen), noise.dtype) * ~seen
    return d._replace(
        after=after, noise=noise + filler if diagonal_noise else beside(noise, filler)
    )


def _beyond(gate: Array | None, distance: Array, count: Array) -> Flags:
    """Whether a chi-square variable with `count` degrees of freedom lies past the gate."""
    if gate is None:
        return jnp.zeros(distance.shape, bool)
    distance, gate = jax.lax.stop_gradient((distance, gate))
    tail = gammaincc(jnp.maximum(count, 1) / 2, jnp.minimum(distance, 1e30) / 2)
    return tail < 1 - gate


def _singular(root: Matrix, noise_root: Matrix, resolution: float) -> Flags:
    """Whether the innovation's root has a pivot that is zero, or only rounding.

    A pivot is at least that of the noise, so a small one is in doubt only where that is zero.
    """

    def vanishes(lower: Matrix, tolerance: float) -> Array:
        return diagonal(lower) ** 2 <= tolerance**2 * squared_lengths(lower)

    doubtful = vanishes(root, resolution) & vanishes(noise_root, negligible(root.dtype))
    return (doubtful | ~(diagonal(root) > 0)).any(axis=0)
