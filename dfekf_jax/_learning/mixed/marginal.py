"""The likelihood with the random effects integrated out, by Laplace's method or FOCEI.

Write a series' effects as `η = L u`, with `Ω = L Lᵀ` and standard normal `u`, and its filter's
log-likelihood as `ℓ(θ, η)`. At the mode `û` of `ℓ − |u|² / 2`, the series adds

    ℓ(θ, L û) − |û|² / 2 − ½ log det(I + Lᵀ C L)

which is `log p(y, η̂) − ½ log det(H / 2π)` with `H = Ω⁻¹ + C`, and is finite for a singular `Ω`.
For Laplace's method `C = −∂²ℓ/∂η²`. For FOCEI it is the information in the innovations `e`, whose
covariances are `S`: `C = Σₖ ∂eₖᵀ Sₖ⁻¹ ∂eₖ + ½ tr(Sₖ⁻¹ ∂Sₖ Sₖ⁻¹ ∂Sₖ)`.

The series are independent, so one tangent gives the derivative in one effect for all of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._compile.forward import value_and_jacobian
from ..._data.arrays import Number
from ..._inference.job import Data, Job, Setup
from ..._inference.sweep import forward
from ..._linalg.arrays import diagonal, gram, identity, transpose
from ..._linalg.triangular import cholesky, invert_lower
from ..problem import Details, Share, details_of, on_mesh_of
from .effects import Effects
from .modes import find_modes, times

AllEffects = Float[Array, "series effects"]
# A mode counts as found if a Newton step from it would gain less than this in log-density.
_MAX_GAIN = 1e-3


class Modes(NamedTuple):
    """For each series."""

    effects: Array
    curvature: Array  # `−∂²ℓ/∂η²`, from which the next search starts
    cov: Array  # of the effects given the series, `H⁻¹`
    found: Array


class _Filtered(NamedTuple):
    """What has derivatives. A missing component has innovation zero and variance one."""

    log_likelihood: Array
    innovations: Array
    covs: Array
    precisions: Array


def _filter(setup: Setup, data: Data) -> tuple[_Filtered, Details]:
    history = forward(setup, data)
    value, cov = history.innovations.value, history.innovations.cov
    seen = ~jnp.isnan(value)
    cov = jnp.where(seen[:, None] & seen[:, :, None], cov, identity(value.shape[1], cov.dtype))
    precisions = lax.map(lambda s: gram(transpose(invert_lower(cholesky(s)))), cov)
    found = _Filtered(history.summary.log_likelihood, jnp.where(seen, value, 0), cov, precisions)
    return found, details_of(history)


def _by_effects(fn: Callable, effects: AllEffects) -> tuple[PyTree, PyTree, PyTree]:
    """For `fn(effects) = (value, rest)`: the value, its derivatives on a last axis, the rest."""
    return value_and_jacobian(lambda change: fn(effects + change), jnp.zeros_like(effects[0]))


def _inverse_and_log_det(matrices: Array) -> tuple[Array, Array]:
    """Of one symmetric matrix for each series. They are NaN unless it is positive definite."""
    root = cholesky(jnp.moveaxis(matrices, 0, -1))
    inverse = jnp.moveaxis(gram(transpose(invert_lower(root))), -1, 0)
    return inverse, 2 * jnp.log(diagonal(root)).sum(axis=0)


class Population(NamedTuple):
    """The counterpart of `Problem` for mixed effects.

    Attributes:
        recipe: Maps the values and all effects to a job for each group, and the log-prior.
        stand_ins: For each group whose job has no model, as `Recorded.stand_in` gives it.
        order: The place of each series among the groups' results.
    """

    recipe: Callable[[tuple[Array, AllEffects]], tuple[list[Job], Number]]
    stand_ins: list
    order: np.ndarray
    effects: Effects
    laplace: bool

    def _run(self, values: Array, effects: AllEffects, share: Share) -> tuple[_Filtered, Details]:
        results = []
        for job, stand_in in zip(self.recipe((values, effects))[0], self.stand_ins, strict=True):
            if stand_in is not None:
                job = job._replace(setup=job.setup._replace(model=stand_in[0], rebuild=stand_in[1]))
            results.append(on_mesh_of(job, share._replace(even=False)).run(_filter))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[self.order], *results)

    def _slopes(self, values: Array, effects: AllEffects, share: Share) -> tuple:
        """`(ℓ, ∂ℓ/∂η, C)`, and the details."""

        def gradient(effects: AllEffects) -> tuple[Array, tuple]:
            def likelihood(effects: AllEffects) -> tuple[Array, Details]:
                filtered, details = self._run(values, effects, share)
                return filtered.log_likelihood, details

            value, slopes, details = _by_effects(likelihood, effects)
            return slopes, (value, details)

        if self.laplace:
            slopes, hessian, (value, details) = _by_effects(gradient, effects)
            return (value, slopes, -hessian), details
        at, d, details = _by_effects(lambda e: self._run(values, e, share), effects)
        information = jnp.einsum("skia,skij,skjb->sab", d.innovations, at.precisions, d.innovations)
        information -= jnp.einsum("skija,skijb->sab", d.precisions, d.covs) / 2
        return (at.log_likelihood, d.log_likelihood, information), details

    def loss(self, values: Array, share: Share, start: Modes) -> tuple[Array, Details]:
        """The negative log-likelihood. It has a first derivative in `values`, and no second.

        The modes are found without derivatives. One more Newton step is then taken on the Taylor
        expansion there. Its derivative is the implicit one of the mode, `−H⁻¹ ∂²/∂u∂θ`.
        """
        fixed, count = lax.stop_gradient(values), len(values) - self.effects.size
        lower, unit = jnp.asarray(self.effects.factor(fixed)), jnp.eye(len(self.effects.names))
        unit = unit.astype(lower.dtype)

        def joint(u: AllEffects) -> tuple[Array, Array]:
            """`−ℓ + |u|² / 2` and its gradient."""
            value, slopes, _ = _by_effects(
                lambda e: (self._run(fixed, e, share)[0].log_likelihood, None), u @ lower.T
            )
            return jnp.sum(u**2, axis=1) / 2 - value, u - slopes @ lower

        metric = _inverse_and_log_det(unit + lower.T @ start.curvature @ lower)[0]
        u = start.effects @ invert_lower(lower[..., None])[..., 0].T
        u = find_modes(joint, u, jnp.where(jnp.isfinite(metric), metric, unit))

        def moved(change: Array) -> tuple[tuple, Details]:
            effects = u @ lower.T + change[count:]
            return self._slopes(fixed.at[:count].add(change[:count]), effects, share)

        nothing = jnp.zeros(count + len(unit), fixed.dtype)
        (value, slopes, c), (d_value, d_slopes, d_c), details = value_and_jacobian(moved, nothing)
        curvature = -d_slopes[..., count:]
        inverse = _inverse_and_log_det(unit + lower.T @ curvature @ lower)[0]
        residual = slopes @ lower - u
        newton = times(inverse, residual)
        found = jnp.sum(newton * residual, axis=1) / 2 < _MAX_GAIN
        inverse = jnp.where(jnp.isfinite(inverse), inverse, 0)

        new_lower = jnp.asarray(self.effects.factor(values))
        shift = jnp.broadcast_to((values - fixed)[:count], (len(u), count))

        def change_at(new_u: AllEffects) -> Array:
            return jnp.concatenate([shift, new_u @ new_lower.T - u @ lower.T], axis=1)

        new_u = u + times(inverse, (slopes + times(d_slopes, change_at(u))) @ new_lower - u)
        new_u -= jnp.where(found[:, None], 0, lax.stop_gradient(new_u - u))
        change = change_at(new_u)
        second = times(d_slopes, change.at[:, count:].multiply(0.5))
        value += jnp.sum(d_value * change, axis=1) + jnp.sum(change[:, count:] * second, axis=1)
        c += jnp.einsum("sabk,sk->sab", d_c, change)
        cov, log_det = _inverse_and_log_det(unit + new_lower.T @ c @ new_lower)
        marginal = value - jnp.sum(new_u**2, axis=1) / 2 - log_det / 2

        modes = Modes(new_u @ new_lower.T, curvature, new_lower @ cov @ new_lower.T, found)
        summary = details.summary._replace(log_likelihood=marginal)
        prior = self.recipe((values, u))[1]
        return -marginal.sum() - prior, lax.stop_gradient(
            details._replace(summary=summary, more=modes)
        )

    def slopes_at(self, values: Array, effects: AllEffects, share: Share) -> tuple[Array, Array]:
        """Each series' `∂ℓ/∂η`, and its status."""

        def likelihood(effects: AllEffects) -> tuple[Array, Array]:
            filtered, details = self._run(values, effects, share)
            return filtered.log_likelihood, details.summary.status

        return _by_effects(likelihood, effects)[1:]
