"""Special functions for log-densities, in forms in which nothing large cancels."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def stirling(x: Array) -> Array:
    """`log Γ(x)` less `(x − ½) log x − x + log √(2π)`, with no cancelling for a large `x`."""
    small, large = jnp.where(x < 30, x, 1), jnp.where(x < 30, 30, x)
    exact = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_TWO_PI
    series = (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    return jnp.where(x < 30, exact, series)


def log_beta(a: Array, b: Array) -> Array:
    rest = stirling(a) + stirling(b) - stirling(a + b) + LOG_ROOT_TWO_PI
    return rest - (a - 0.5) * jnp.log1p(b / a) - b * jnp.log1p(a / b) - jnp.log(b) / 2


def deviance(y: Array, mean: Array) -> Array:
    """`y log(y / mean) − y + mean` for positive arguments, accurate where they are close."""
    change = (mean - y) / y
    near = jnp.abs(change) < 0.5
    return y * (change - jnp.where(near, jnp.log1p(jnp.where(near, change, 0)), jnp.log(mean / y)))
