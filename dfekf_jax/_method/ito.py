"""The Itô operator `L0`, from directional derivatives of the drift."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.system import Moment

# Above this many entries in G*, its columns are taken in turn, so that no n×n×n array is formed.
_MAX_AT_ONCE = 256


def expand_drift(
    f: Callable[[Moment, Array], Array],
    now: Moment,
    rate: Moment,
    x: Float[Array, " n"],
    g_star: Float[Array, "n q"],
) -> tuple[Array, Array, Array]:
    """`f`, and the two parts of `L0 f`: `∂f/∂t + J f` and `½ Σⱼ ∂²f[gⱼ, gⱼ]`.

    `rate` is how fast the time and the input change.
    """
    value = f(now, x)
    _, transport = jax.jvp(f, (now, x), (rate, value))

    def curvature(g: Array) -> Array:
        def slope(x: Array) -> Array:
            return jax.jvp(lambda x: f(now, x), (x,), (g,))[1]

        return jax.jvp(slope, (x,), (g,))[1]

    if g_star.size <= _MAX_AT_ONCE:
        bend = jax.vmap(curvature)(g_star.T).sum(axis=0)
    else:
        bend, _ = jax.lax.scan(lambda s, g: (s + curvature(g), None), jnp.zeros_like(x), g_star.T)
    return value, transport, bend / 2
