"""The joint Gaussian of the states at neighbouring readings, which the smoother runs back over."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._data.timeline import Moment
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    accumulate,
    all_finite,
    beside,
    matmul,
    remainder_after,
    squared_lengths,
    stack_rows,
    transpose,
)
from .._linalg.singular import pseudo_inverse
from .._linalg.triangular import triangularise
from .._method.forms import Deviations, refuse_negative
from .._method.method import Method
from .._method.stage import Cloud, Error, Stage
from .._model.system import System
from .constraints import jumped, projected
from .prediction import Prediction
from .protocol import Controlled, Gaussian


class Pair(NamedTuple):
    """The mean now, and `[[S, 0], [C, D]]`: a root for the state now and at the last reading."""

    mean: Vector
    root: Matrix
    remainder: Vector | None


class Regression(NamedTuple):
    """Given the next state `x′`, a state is its estimate plus `gain (x′ − predicted) + noise ξ`."""

    gain: Matrix
    predicted: Vector
    noise: Matrix
    truncated: Flags  # whether the gain ignores a direction as too thin to tell from rounding


class Joint(Controlled[Pair, Gaussian, Regression]):
    """Is given the filter's estimate at each time, and records the way back to the one before.

    Only `S` places sample points, and it is the root that the filter had, so the prediction is the
    filter's own.
    """

    def __init__(self, system: System, method: Method) -> None:
        self.prediction, self.scheme, self.n = Prediction(system, method), method.scheme, system.n
        self.system, self.form, self.transform = system, self.prediction.form, method.transform

    def start(self, prior: Gaussian) -> Pair:
        root = self.form.orient(self.form.factor(prior.dispersion), self.n)
        nothing = jnp.zeros((2 * self.n, self.n, 1), root.dtype)
        return Pair(prior.mean, beside(stack_rows(root, root), nothing), prior.remainder)

    def _carry(self, pair: Pair, paired: Matrix, after: Matrix, noise: Matrix) -> Matrix:
        """The root, given the present state's columns and the earlier one's `paired` with them."""
        n, earlier = self.n, beside(paired, jnp.zeros_like(noise), blocks(pair)[2])
        joint = triangularise(stack_rows(beside(after, noise), earlier), 0)
        return beside(self.form.orient(joint[:, :n], n), joint[:, n:])

    def _transformed(self, pair: Pair, d: Deviations) -> Matrix:
        refuse_negative(d.signs)
        return self._carry(pair, self.transform.before(blocks(pair)[1]), d.after, d.noise)

    def move(self, pair: Pair, stage: Stage) -> tuple[Pair, Error | None]:
        cloud = Cloud(self.transform, pair.mean, blocks(pair)[0])
        shift, d, error = self.prediction.propagate(cloud, stage)
        mean, remainder = accumulate(pair.mean, pair.remainder, shift)
        return Pair(self.system.maps.clip(mean), self._transformed(pair, d), remainder), error

    def jump(self, pair: Pair, t: Array, value: PyTree) -> Pair:
        root = blocks(pair)[0]
        mean, d = jumped(self.system.maps, self.transform, t, value, pair.mean, root)
        return Pair(
            mean, self._transformed(pair, d), remainder_after(pair.mean, pair.remainder, mean)
        )

    def project(self, pair: Pair, now: Moment) -> Pair:
        if not self.system.maps.projects:
            return pair
        root, cross, _ = blocks(pair)
        mean, after, bends = projected(self.system.maps, now, pair.mean, root)
        return Pair(
            mean,
            self._carry(pair, cross, after, bends),
            remainder_after(pair.mean, pair.remainder, mean),
        )

    def failed(self, pair: Pair) -> Flags:
        return ~(all_finite(pair.mean) & all_finite(pair.root))

    def condition(self, pair: Pair, now: Moment, filtered: Gaussian) -> tuple[Pair, Regression]:
        return self.project(self.start(filtered), now), regression(pair)


def blocks(pair: Pair) -> tuple[Matrix, Matrix, Matrix]:
    n = len(pair.mean)
    return pair.root[:n, :n], pair.root[n:, :n], pair.root[n:, n:]


def regression(pair: Pair) -> Regression:
    root, cross, rest = blocks(pair)
    inverse = pseudo_inverse(root)
    gain, rank = matmul(cross, inverse), jnp.sum(inverse * transpose(root), axis=(0, 1))
    truncated = rank < jnp.sum(squared_lengths(root) > 0, axis=0) - 0.5
    return Regression(gain, pair.mean, beside(cross - matmul(gain, root), rest), truncated)
