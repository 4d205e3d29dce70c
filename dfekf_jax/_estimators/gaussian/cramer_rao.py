"""The posterior Cramér-Rao bound, by the recursion of Tichavský, Muravchik and Nehorai (1998).

Each interval counts as `x′ = flow(x) + w`, with Gaussian `w` from the flow's linearisation. The
expectations are averages over true paths. It is written on covariance roots, so that a singular
prior or noise does no harm.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    all_finite,
    beside,
    gram,
    identity,
    matmul,
    transpose,
    weighted_variances,
)
from ..._linalg.semidefinite import semidefinite_root
from ..._linalg.triangular import cholesky, factorise, invert_lower, triangularise
from ..._method.forms import Cholesky, Deviations
from ..._method.substep import Error, SigmaPoints, Substep
from ..._model.system import System
from ..protocol import Controlled, Gaussian
from .constraints import jumped
from .time_update import Prediction

if TYPE_CHECKING:
    from ..method import Method


class Sensitivity(NamedTuple):
    """The flow of each true path since the last reading, and the bound at that reading."""

    x: Vector
    jacobian: Matrix
    noise_cov: Matrix
    root: Matrix  # of the bound, the same for all runs


class CramerRaoBound(Controlled[Sensitivity, Vector, Matrix]):
    """Is given the true states at each time, and records the bound's covariance."""

    def __init__(self, system: System, method: "Method", starts: Vector) -> None:
        self.system, self.scheme, self.transform = system, method.scheme, method.transform
        self.prediction, self.noise = Prediction(system, method), system.reading_noise()
        self.starts, self.identity = starts, identity(system.n, system.dtype)

    def start(self, prior: Gaussian) -> Sensitivity:
        return self._at(self.starts, prior.covariance[..., :1])

    def _at(self, x: Vector, root: Matrix) -> Sensitivity:
        nothing = jnp.zeros((len(x), *x.shape), x.dtype)
        return Sensitivity(x, self.identity + nothing, nothing, root + nothing)

    def take_substep(
        self, belief: Sensitivity, substep: Substep
    ) -> tuple[Sensitivity, Error | None]:
        cov = gram(matmul(belief.jacobian, belief.root)) + belief.noise_cov
        sigma = SigmaPoints(
            self.transform, belief.x, self.identity, functools.partial(weighted_variances, cov)
        )
        shift, d, error = self.prediction.propagate(sigma, substep)
        return _carried(belief, belief.x + shift, d), error

    def jump(self, belief: Sensitivity, t: Array, value: PyTree) -> Sensitivity:
        return _carried(
            belief, *jumped(self.system.maps, self.transform, t, value, belief.x, self.identity)
        )

    def failed(self, belief: Sensitivity) -> Flags:
        return ~(all_finite(belief.x) & all_finite(belief.noise_cov))

    def measurement_update(
        self, belief: Sensitivity, now: TimeAndInput, x: Vector
    ) -> tuple[Sensitivity, Matrix]:
        d = _average(belief.root[..., :1], belief.jacobian, belief.noise_cov)
        root = triangularise(beside(d.after, d.noise), 0)
        observe = functools.partial(self.system.observe, now)
        _, jacobians = self.transform.push(observe, x, self.identity)
        d = _average(root, jacobians, gram(self.noise(now, x).root))
        root = (
            Cholesky()
            .measurement_update(root, d, jnp.zeros((len(jacobians), 1), x.dtype))
            .covariance
        )
        return self._at(x, root), gram(root)


def _carried(belief: Sensitivity, x: Vector, d: Deviations) -> Sensitivity:
    noise_cov = matmul(matmul(d.after, belief.noise_cov), transpose(d.after)) + gram(d.noise)
    return Sensitivity(x, matmul(d.after, belief.jacobian), noise_cov, belief.root)


def _root_and_inverse(cov: Matrix) -> tuple[Matrix, Matrix]:
    root, _, inverse = factorise(semidefinite_root((cov + transpose(cov)) / 2)[0], 0)
    return root, inverse


def _expect(matrices: Matrix) -> Matrix:
    return matrices.mean(axis=-1, keepdims=True)


def _average(root: Matrix, jacobians: Matrix, noises: Matrix) -> Deviations:
    """The one linear map that holds as much information as the runs' maps do on average.

    With `W` the inverse of the noise, it is `F̄ = E[W]⁻¹ E[W F]` with noise `E[W]⁻¹`. The scatter
    `E[(F − F̄)ᵀ W (F − F̄)]` is information about the state before the map, which narrows `root`.
    """
    scale, whiten = _root_and_inverse(_expect(noises))
    scatter = matmul(whiten, jacobians - _expect(jacobians))
    weights = gram(
        transpose(_root_and_inverse(matmul(matmul(whiten, noises), transpose(whiten)))[1])
    )
    noise = transpose(_root_and_inverse(_expect(weights))[1])
    shift = matmul(gram(noise), _expect(matmul(weights, scatter)))
    seen = matmul(scatter - shift, root)
    information = identity(len(root), root.dtype) + _expect(
        matmul(transpose(seen), matmul(weights, seen))
    )
    root = matmul(root, transpose(invert_lower(cholesky(information))))
    return Deviations(
        root, matmul(_expect(jacobians) + matmul(scale, shift), root), matmul(scale, noise), None
    )
