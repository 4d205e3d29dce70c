"""The joint Gaussian of the states at neighbouring readings, which the smoother runs back over."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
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
from ..._linalg.singular import pseudo_inverse
from ..._linalg.triangular import triangularise
from ..._method.forms import Deviations, refuse_negative
from ..._method.substep import Error, SigmaPoints, Substep
from ..._model.system import System
from ..protocol import Controlled, Gaussian
from .constraints import jumped, projected
from .time_update import Prediction

if TYPE_CHECKING:
    from ..method import Method


class JointGaussian(NamedTuple):
    """The mean now, and `[[S, 0], [C, D]]`: a root for the state now and at the last reading."""

    mean: Vector
    root: Matrix
    remainder: Vector | None


class BackwardStep(NamedTuple):
    """Given the next state `x′`, a state is its estimate plus `gain (x′ − predicted) + noise ξ`."""

    gain: Matrix
    predicted: Vector
    noise: Matrix
    truncated: Flags  # whether the gain ignores a direction as too thin to tell from rounding


class Joint(Controlled[JointGaussian, Gaussian, BackwardStep]):
    """Is given the filter's estimate at each time, and records the way back to the one before.

    Only `S` places sample points, and it is the root that the filter had, so the prediction is the
    filter's own.
    """

    def __init__(self, system: System, method: "Method") -> None:
        self.prediction, self.scheme, self.n = Prediction(system, method), method.scheme, system.n
        self.system, self.form, self.transform = system, self.prediction.form, method.transform

    def start(self, prior: Gaussian) -> JointGaussian:
        root = self.form.orient(self.form.factor(prior.covariance), self.n)
        nothing = jnp.zeros((2 * self.n, self.n, 1), root.dtype)
        return JointGaussian(prior.mean, beside(stack_rows(root, root), nothing), prior.remainder)

    def _carry(self, joint: JointGaussian, paired: Matrix, after: Matrix, noise: Matrix) -> Matrix:
        """The root, given the present state's columns and the earlier one's `paired` with them."""
        n, earlier = self.n, beside(paired, jnp.zeros_like(noise), blocks(joint)[2])
        lower = triangularise(stack_rows(beside(after, noise), earlier), 0)
        return beside(self.form.orient(lower[:, :n], n), lower[:, n:])

    def _transformed(self, joint: JointGaussian, d: Deviations) -> Matrix:
        refuse_negative(d.signs)
        return self._carry(joint, self.transform.before(blocks(joint)[1]), d.after, d.noise)

    def take_substep(
        self, joint: JointGaussian, substep: Substep
    ) -> tuple[JointGaussian, Error | None]:
        sigma = SigmaPoints(self.transform, joint.mean, blocks(joint)[0])
        shift, d, error = self.prediction.propagate(sigma, substep)
        mean, remainder = accumulate(joint.mean, joint.remainder, shift)
        return JointGaussian(
            self.system.maps.clip(mean), self._transformed(joint, d), remainder
        ), error

    def jump(self, joint: JointGaussian, t: Array, value: PyTree) -> JointGaussian:
        root = blocks(joint)[0]
        mean, d = jumped(self.system.maps, self.transform, t, value, joint.mean, root)
        return JointGaussian(
            mean, self._transformed(joint, d), remainder_after(joint.mean, joint.remainder, mean)
        )

    def project(self, joint: JointGaussian, now: TimeAndInput) -> JointGaussian:
        if not self.system.maps.projects:
            return joint
        root, cross, _ = blocks(joint)
        mean, after, bends = projected(self.system.maps, now, joint.mean, root)
        return JointGaussian(
            mean,
            self._carry(joint, cross, after, bends),
            remainder_after(joint.mean, joint.remainder, mean),
        )

    def failed(self, joint: JointGaussian) -> Flags:
        return ~(all_finite(joint.mean) & all_finite(joint.root))

    def measurement_update(
        self, joint: JointGaussian, now: TimeAndInput, filtered: Gaussian
    ) -> tuple[JointGaussian, BackwardStep]:
        return self.project(self.start(filtered), now), backward_step(joint)


def blocks(joint: JointGaussian) -> tuple[Matrix, Matrix, Matrix]:
    n = len(joint.mean)
    return joint.root[:n, :n], joint.root[n:, :n], joint.root[n:, n:]


def backward_step(joint: JointGaussian) -> BackwardStep:
    root, cross, rest = blocks(joint)
    inverse = pseudo_inverse(root)
    gain, rank = matmul(cross, inverse), jnp.sum(inverse * transpose(root), axis=(0, 1))
    truncated = rank < jnp.sum(squared_lengths(root) > 0, axis=0) - 0.5
    return BackwardStep(gain, joint.mean, beside(cross - matmul(gain, root), rest), truncated)
