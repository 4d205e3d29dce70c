"""The joint Gaussian of the states at neighbouring readings, which the smoother runs back over."""

from typing import NamedTuple

import jax.numpy as jnp

from .._data.timeline import Moment
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    accumulate,
    all_finite,
    beside,
    matmul,
    squared_lengths,
    stack_rows,
    transpose,
)
from .._linalg.singular import pseudo_inverse
from .._linalg.triangular import triangularise
from .._method.forms import refuse_negative
from .._method.method import Method
from .._method.stage import Cloud, Error, Stage
from .._model.system import System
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

    def _blocks(self, pair: Pair) -> tuple[Matrix, Matrix, Matrix]:
        n = self.n
        return pair.root[:n, :n], pair.root[n:, :n], pair.root[n:, n:]

    def move(self, pair: Pair, stage: Stage) -> tuple[Pair, Error | None]:
        n, (root, cross, rest) = self.n, self._blocks(pair)
        shift, d, error = self.prediction.propagate(Cloud(self.transform, pair.mean, root), stage)
        refuse_negative(d.signs)
        earlier = beside(self.transform.before(cross), jnp.zeros_like(d.noise), rest)
        joint = triangularise(stack_rows(beside(d.after, d.noise), earlier), 0)
        joint = beside(self.form.orient(joint[:, :n], n), joint[:, n:])
        mean, remainder = accumulate(pair.mean, pair.remainder, shift)
        return Pair(mean, joint, remainder), error

    def failed(self, pair: Pair) -> Flags:
        return ~(all_finite(pair.mean) & all_finite(pair.root))

    def condition(self, pair: Pair, now: Moment, filtered: Gaussian) -> tuple[Pair, Regression]:
        root, cross, rest = self._blocks(pair)
        inverse = pseudo_inverse(root)
        gain, rank = matmul(cross, inverse), jnp.sum(inverse * transpose(root), axis=(0, 1))
        truncated = rank < jnp.sum(squared_lengths(root) > 0, axis=0) - 0.5
        noise = beside(cross - matmul(gain, root), rest)
        return self.start(filtered), Regression(gain, pair.mean, noise, truncated)
