"""The joint Gaussian of the states at neighbouring readings, which the smoother runs back over."""

from typing import NamedTuple

import jax.numpy as jnp

from .._data.timeline import Moment
from .._linalg.arrays import Matrix, Vector, beside, matmul, stack_rows
from .._linalg.singular import pseudo_inverse
from .._linalg.triangular import triangularise
from .._method.forms import refuse_negative
from .._method.method import Method
from .._method.schemes import Stage
from .._model.system import System
from .prediction import Prediction
from .protocol import Estimator, Gaussian


class Pair(NamedTuple):
    """The mean now, and `[[S, 0], [C, D]]`: a root for the state now and at the last reading."""

    mean: Vector
    root: Matrix


class Regression(NamedTuple):
    """Given the next state `x′`, a state is its estimate plus `gain (x′ − predicted) + noise ξ`."""

    gain: Matrix
    predicted: Vector
    noise: Matrix


class Joint(Estimator[Pair, Gaussian, Regression]):
    """Is given the filter's estimate at each time, and records the way back to the one before.

    Only `S` places sample points, and it is the root that the filter had, so the prediction is the
    filter's own.
    """

    def __init__(self, system: System, method: Method) -> None:
        self.prediction, self.scheme, self.n = Prediction(system, method), method.scheme, system.n
        self.form, self.transform = self.prediction.form, method.transform

    def start(self, prior: Gaussian) -> Pair:
        root = self.form.orient(self.form.factor(prior.dispersion), self.n)
        nothing = jnp.zeros((2 * self.n, self.n, 1), root.dtype)
        return Pair(prior.mean, beside(stack_rows(root, root), nothing))

    def _blocks(self, pair: Pair) -> tuple[Matrix, Matrix, Matrix]:
        n = self.n
        return pair.root[:n, :n], pair.root[n:, :n], pair.root[n:, n:]

    def advance(self, pair: Pair, stage: Stage) -> Pair:
        n, (root, cross, rest) = self.n, self._blocks(pair)
        mean, d = self.prediction.propagate(pair.mean, root, stage)
        refuse_negative(d.signs)
        earlier = beside(self.transform.before(cross), jnp.zeros_like(d.noise), rest)
        joint = triangularise(stack_rows(beside(d.after, d.noise), earlier), 0)
        return Pair(mean, beside(self.form.orient(joint[:, :n], n), joint[:, n:]))

    def condition(self, pair: Pair, now: Moment, filtered: Gaussian) -> tuple[Pair, Regression]:
        root, cross, rest = self._blocks(pair)
        gain = matmul(cross, pseudo_inverse(root))
        noise = beside(cross - matmul(gain, root), rest)
        return self.start(filtered), Regression(gain, pair.mean, noise)
