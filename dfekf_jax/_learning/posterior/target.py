"""The posterior density, in coordinates that have no bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._data.arrays import default_float
from ..problem import Loss, Share, value, value_and_gradient


class Support(NamedTuple):
    """The map from all real `u` to the values between their limits.

    It is `u` itself without limits, `exp(u)` from a single one, and logistic between two.
    """

    lower: np.ndarray
    upper: np.ndarray

    def values(self, u: Array) -> tuple[Array, Array]:
        """With the logarithm of the map's Jacobian determinant."""
        above, below = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(above, self.lower, 0), jnp.where(below, self.upper, 0)
        width, single = jnp.where(above & below, upper - lower, 1), above != below
        grown = jnp.exp(jnp.where(single, u, 0))
        cases = [above & below, above, below]
        values = jnp.select(
            cases, [lower + width * jax.nn.sigmoid(u), lower + grown, upper - grown], u
        )
        logistic = jnp.log(width) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        return values, jnp.select(cases, [logistic, u, u], 0).sum(axis=-1)

    def free(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse, and its derivative."""
        above, below = np.isfinite(self.lower), np.isfinite(self.upper)
        up, down = np.where(above, values - self.lower, 1), np.where(below, self.upper - values, 1)
        u = np.where(above & below, np.log(up / down), np.log(up * down))
        slopes = np.where(above, 1 / up + below / down, -1 / down)
        return np.where(above | below, u, values), np.where(above | below, slopes, 1)


class Target(NamedTuple):
    """The log-posterior of `w`, where `u = centre + factor w` is about standard normal in `w`."""

    problem: Loss
    memory: PyTree
    support: Support
    centre: Array
    factor: Array
    reverse: bool  # whether the fit took its gradients in reverse mode, so that those are compiled

    def values(self, w: Array) -> tuple[Array, Array]:
        return self.support.values((self.centre + w @ self.factor.T).astype(default_float()))

    def estimate(self, w: Array, replicate: Array | None) -> Array:
        """Without a derivative. With a `replicate`, from that one's random numbers."""
        values, log_jacobian = self.values(w)
        memory = self.memory if replicate is None else replicate
        loss = value((values, memory), self.problem, Share(np.int32(0), np.False_, None, False))[0]
        return jnp.where(jnp.isfinite(loss[0]), log_jacobian - loss[0], -jnp.inf)

    def log_density(self, w: Array) -> Array:
        """It is `−inf` where the filter fails."""
        values, log_jacobian = self.values(w)
        share, fixed = (
            Share(np.int32(0), np.False_, None, self.reverse),
            jax.lax.stop_gradient(values),
        )
        found = value_and_gradient((fixed, self.memory), self.problem, share)[0]
        usable = jnp.isfinite(found).all()
        found = jnp.where(usable, found, 0)
        return jnp.where(usable, log_jacobian - found[0] - found[1:] @ (values - fixed), -jnp.inf)
