"""The posterior Cramér-Rao bound, by the recursion of Tichavský, Muravchik and Nehorai (1998).

Each interval counts as `x′ = flow(x) + w`, with Gaussian `w` from the flow's linearisation. The
expectations are averages over true paths. It is written on covariance roots, so that a singular
prior or noise does no harm.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._inference.job import Data, Setup, unpack
from .._inference.steps import Belief
from .._inference.sweep import Leg, sweep
from .._linalg.arrays import Flags, Matrix, Vector, beside, gram, identity, matmul, transpose
from .._linalg.semidefinite import semidefinite_root
from .._linalg.triangular import cholesky, factorise, invert_lower, triangularise
from .._method.forms import Cholesky, Deviations


class _Linearisation:
    """Holds `[F, Q]`: the Jacobian of the flow so far, and the noise that has built up."""

    @staticmethod
    def anchor(x: Vector) -> Belief:
        n, runs = x.shape
        held = beside(identity(n, x.dtype), jnp.zeros((n, n, runs), x.dtype))
        return Belief(x, held, jnp.zeros(runs, jnp.int32))

    def columns(self, held: Matrix) -> tuple[Matrix, Flags]:
        return identity(len(held), held.dtype), jnp.zeros(1, bool)

    def compress(self, held: Matrix, d: Deviations) -> Matrix:
        jacobian, noise = jnp.split(matmul(d.after, held), 2, axis=1)
        return beside(jacobian, matmul(noise, transpose(d.after)) + gram(d.noise))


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


def bound(setup: Setup, data: Data) -> Array:
    """The kernel: the bound's covariance at each time. `extra` holds the true starts and states."""
    starts, states = data.extra
    steps, legs, prior = unpack(setup, data)
    system, form, reading_noise = steps.system, _Linearisation(), steps.system.reading_noise()

    def visit(carry: tuple[Belief, Matrix], leg: Leg, x: Vector) -> tuple[tuple, Matrix]:
        flow, root = carry
        d = _average(root, *jnp.split(flow.held, 2, axis=1))
        root = triangularise(beside(d.after, d.noise), 0)
        _, jacobians = steps.transform.push(
            lambda points: system.observe(leg.end, points),
            x,
            identity(len(x), x.dtype),
            system.wrap,
        )
        d = _average(root, jacobians, gram(reading_noise(leg.end, x).root))
        root = Cholesky().condition(root, d, jnp.zeros((len(jacobians), 1), x.dtype)).held
        return (form.anchor(x), root), gram(root)

    return sweep(
        lambda carry, stage: (steps.advance(carry[0], stage, form), carry[1]),
        visit,
        (form.anchor(starts), prior.held[..., :1]),
        legs,
        states,
        steps.scheme,
        setup.mesh,
    )[1]
