"""The update that is linearised again about its own result.

With `DerivativeFree` or `Jacobian` this is Gauss-Newton, and with sigma points it is the iterated
posterior linearisation of García-Fernández, Svensson, Morelande and Särkkä. The search is over `ξ`
in `x = mean + root ξ`, whose prior is the standard normal, so no root is ever inverted.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._compile.tracing import replaced, vary_like
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    beside,
    epsilon,
    identity,
    matmul,
    matvec,
    squared_lengths,
    transpose,
)
from ..._linalg.triangular import invert_lower, triangularise
from ..._method.forms import Cholesky
from ..._method.transforms import Transform
from ..._model.points import at_means
from ..._model.system import System
from ..._runtime.masking import where
from ..protocol import Gaussian
from .likelihood import log_probs
from .linearisation import Linearisation
from .measurement_update import Filter

if TYPE_CHECKING:
    from ..method import Method

# The shares of a full step that are tried. The first and the last are the whole step and none.
_SHARES = np.r_[0.5 ** np.arange(9), 0]


def widened(transform: Transform, root: Matrix, scales: Vector) -> Matrix:
    """An invertible root to linearise with, which is `root` as far as the transform can tell."""
    share = 1 if transform.local else epsilon(root.dtype) ** 0.2
    return triangularise(
        beside(root, identity(len(root), root.dtype) * (share * scales)), len(root)
    )


def regress(transform: Transform, after: Matrix, inverse: Matrix) -> tuple[Matrix, Matrix]:
    """The slopes, and the columns that they leave unexplained, given the inverse of the root."""
    basis = transform.before(identity(len(inverse), after.dtype))
    responses = matmul(after, transpose(basis))
    return matmul(responses, inverse), after - matmul(responses, basis)


def _difference_scale(root: Matrix) -> Vector:
    """How far a posterior of `ξ` reaches along each axis, which is the scale to difference at."""
    floor = identity(len(root), root.dtype) * epsilon(root.dtype) ** 0.25
    inverse = invert_lower(triangularise(beside(lax.stop_gradient(root), floor), len(root)))
    return jnp.sum(inverse**2, axis=0) ** -0.5


class _Guess(NamedTuple):
    """A posterior of `ξ`."""

    mean: Vector
    root: Matrix
    least: Array  # the least room that rounding allows


class IteratedFilter(Filter):
    def __init__(self, system: System, method: "Method", gate: Array | None) -> None:
        super().__init__(system, method, gate)
        self.iterations = method.iterations
        self.search = Filter(system, replaced(method, form=Cholesky()), None)
        self.search.signs = None  # a negative column is left out of the search

    def linearise(
        self, belief: Gaussian, now: TimeAndInput, y: Vector, columns: Matrix
    ) -> Linearisation:
        if self.gate is not None and self.gate.ndim:  # a wild component must not lead the search
            first = super().linearise(belief, now, y, columns)
            y = where(self.read(belief.covariance, now, y, columns, first).gated, jnp.nan, y)
        root, unit = self.form.as_roots(belief.covariance, columns), identity(len(columns), y.dtype)
        unread = jnp.isnan(y)

        def fit(guess: _Guess) -> tuple[Linearisation, Linearisation, Matrix]:
            """The line in the form's columns and in those of `ξ`, and what it leaves out."""
            point = belief.mean + matvec(root, guess.mean)
            if self.transform.local:
                difference_scale = jnp.maximum(_difference_scale(guess.root), guess.least)
                linear = self.about(now, point, columns, unread, difference_scale)
                slopes = self.form.as_roots(belief.covariance, linear.after)
                linear = linear._replace(rise=matvec(slopes, guess.mean))
                return linear, linear._replace(after=slopes), slopes[:, :0]
            spread = widened(self.transform, guess.root, jnp.ones_like(guess.mean))
            linear = self.about(now, point, matmul(root, spread), unread)
            slopes, rest = regress(self.transform, linear.after, invert_lower(spread))
            after = self.transform.before(slopes) + rest
            linear = linear._replace(after=after, rise=matvec(slopes, guess.mean))
            kept = 1 if self.signs is None else (self.signs > 0)[:, None]
            return linear, linear._replace(after=after * kept), rest * kept

        def iterate(
            carry: tuple[_Guess, Linearisation], _: None
        ) -> tuple[tuple[_Guess, Linearisation], None]:
            guess = carry[0]
            linear, own, rest = fit(guess)
            full = self.search.read(unit, now, y, unit, own)
            step = where(full.used, full.shift - guess.mean, 0)
            share, inside = self._share(
                *lax.stop_gradient((now, y, own, rest, root, guess.mean, step))
            )
            # A step that leaves the bounds is shortened for the search only: they count afterwards.
            damping = where(inside, (share - 1) * matvec(root, step), 0)
            guess = _Guess(
                guess.mean + share * step,
                where(full.used, full.covariance, unit),
                self.rounding.least_difference_scale(
                    linear.errors, self.noise(now, linear.point, unread), unread
                ),
            )
            return (guess, linear._replace(damping=damping)), None

        zero = jnp.zeros_like(belief.mean[0])
        guess = _Guess(jnp.zeros_like(belief.mean), unit + zero, zero)
        shapes = jax.eval_shape(iterate, (guess, None), None)[0][1]
        start: tuple = vary_like((guess, jax.tree.map(jnp.zeros_like, shapes)), belief, y)
        return lax.scan(iterate, start, length=self.iterations)[0][1]

    def _share(
        self,
        now: TimeAndInput,
        y: Vector,
        linear: Linearisation,
        rest: Matrix,
        root: Matrix,
        xi: Vector,
        step: Vector,
    ) -> tuple[Array, Flags]:
        """How much of the step to take, and whether all of it stays within the bounds."""
        system, shares = self.system, jnp.asarray(_SHARES[:, None], y.dtype)
        points = linear.point[:, None] + shares * matvec(root, step)[:, None]
        values = system.observe(now, points)
        rise = matvec(linear.after, transpose(self.transform.before(step[None]))[:, 0])
        # The last reading is the one that the line promises for the whole step.
        readings = linear.centre[:, None] + beside(values - values[:, -1:], rise[:, None])
        sizes = jnp.sum((xi[:, None] + shares * step[:, None]) ** 2, axis=0) / 2
        costs = self._misfits(now, y, linear, rest, readings) + jnp.concatenate([sizes, sizes[:1]])
        costs, promised = where(jnp.isnan(costs), jnp.inf, costs)[:-1], costs[-1]
        inside = (system.maps.clip(points) == points).all(axis=0)
        costs = where(inside, costs, jnp.inf)

        best, slack = costs.min(axis=0), 1e-3 if self.transform.local else 0.1
        good = (costs[0] <= promised + slack) | (costs[0] <= (best + costs[-1]) / 2)
        shorter = shares[costs[:-1].argmin(axis=0), 0]
        allowed = where(inside, shares, 0).max(axis=0)
        share = where(good | (costs[:-1] == jnp.inf).all(axis=0), 1, shorter)
        return jnp.minimum(share, allowed), inside[0]

    def _misfits(
        self, now: TimeAndInput, y: Vector, linear: Linearisation, rest: Matrix, z: Matrix
    ) -> Array:
        """The negative log-density of `y` for each of the exact readings `z`, up to a constant."""
        system, seen = self.system, ~jnp.isnan(y)
        misses = where(seen[:, None], system.wrap(y[:, None] - z), 0)
        if system.model.observation_dist is not None:

            def one(context: tuple[TimeAndInput, Array], z: Array) -> Array:
                return jax.vmap(lambda z, y: log_probs(system, context[0], z, y), 1, 1)(
                    z, context[1]
                )

            nearest = where(system.is_angle(z), z + misses, y[:, None])
            return -where(seen[:, None], at_means(one, (now, nearest), z), 0).sum(axis=0)
        # An exact sensor is weighed as one that is merely far better than the prior.
        floor = where(seen, 1e-3 * jnp.sqrt(squared_lengths(linear.after)), 1)
        noise = where(seen[:, None], beside(self.noise(now, linear.point, ~seen).root, rest), 0)
        root = triangularise(beside(noise, identity(len(y), y.dtype) * floor), len(y))
        return jnp.sum(matmul(invert_lower(root), misses) ** 2, axis=0) / 2
