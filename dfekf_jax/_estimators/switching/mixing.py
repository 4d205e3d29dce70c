"""Mixtures of Gaussians, reduced to one by their moments. The modes are on the first axis."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array

from ..._linalg.arrays import Matrix, Vector, identity, safe_sqrt
from ..._model.system import System
from ..._runtime.masking import where


def safe_log(probabilities: Array) -> Array:
    """`−inf` at zero, with a derivative of zero there."""
    positive = probabilities > 0
    return where(positive, jnp.log(where(positive, probabilities, 1)), -jnp.inf)


def normalised(logs: Vector) -> tuple[Vector, Array]:
    """Log-probabilities in proportion to `exp(logs)`, and the logarithm of the sum of those."""
    total = logsumexp(logs, axis=0)
    return logs - total, total


def mixing_weights(logs: Vector, transition: Matrix) -> tuple[Matrix, Vector]:
    """`μᵢⱼ = Πᵢⱼ μᵢ / cⱼ`, the chance that mode j came from mode i, and `log cⱼ = log Σᵢ Πᵢⱼ μᵢ`.

    Each sum is scaled by its own largest `μᵢ`. A mode that none leads to counts as its own source.
    """
    sources = where(transition > 0, logs[:, None], -jnp.inf)
    top = lax.stop_gradient(sources.max(axis=0))
    reached = top > -jnp.inf
    top = where(reached, top, 0)
    terms = transition * jnp.exp(jnp.minimum(logs[:, None] - top, 40))
    terms = where(reached, terms, identity(len(logs), logs.dtype))
    totals = terms.sum(axis=0)
    return terms / totals, where(reached, top + jnp.log(totals), -jnp.inf)


def collapse(weights: Vector, means: Array, roots: Array) -> tuple[Vector, Matrix]:
    """The mean of a mixture, and the columns `√wᵢ [Sᵢ, x̂ᵢ − x̂]` that stand for its covariance."""
    shift = jnp.sum(weights[:, None] * (means - means[0]), axis=0)
    gaps = (means - means[0]) - shift
    columns = jnp.concatenate([roots, gaps[:, :, None]], axis=2) * safe_sqrt(weights)[:, None, None]
    return means[0] + shift, jnp.concatenate(list(columns), axis=1)


def mean_reading(system: System, weights: Vector, means: Array) -> Vector:
    """Angles are averaged about the first mode's."""
    gaps = jnp.stack([system.wrap(mean - means[0]) for mean in means])
    return means[0] + jnp.sum(weights[:, None] * gaps, axis=0)


def reading_moments(
    system: System, weights: Vector, means: Array, covs: Array
) -> tuple[Vector, Matrix]:
    """Those of a mixture of readings."""
    mean = mean_reading(system, weights, means)
    gaps = jnp.stack([system.wrap(own - mean) for own in means])
    return mean, jnp.sum(weights[:, None, None] * (covs + gaps[:, None] * gaps[:, :, None]), axis=0)
