"""The Itô operator `L0`, from directional derivatives of the drift."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compile.components import Parts, split
from .._data.timeline import TimeAndInput

# Above this many entries in G*, its columns are taken in turn, so that no n×n×n array is formed.
_MAX_AT_ONCE = 256


def l0(
    f: Callable[[TimeAndInput, Parts], Parts],
    now: TimeAndInput,
    rate: TimeAndInput,
    x: Parts,
    g_star: Float[Array, "n q"],
) -> Parts:
    """`L0 f = ∂f/∂t + J f + ½ Σⱼ ∂²f[gⱼ, gⱼ]`. `rate` is how fast the time and the input change."""
    _, transport = jax.jvp(f, (now, x), (rate, f(now, x)))

    def curvature(g: Parts) -> Parts:
        def slope(x: Parts) -> Parts:
            return jax.jvp(lambda x: f(now, x), (x,), (g,))[1]

        return jax.jvp(slope, (x,), (g,))[1]

    def add_half(sums: Parts, terms: Parts) -> Parts:
        return tuple(a + b / 2 for a, b in zip(sums, terms, strict=True))

    if g_star.size <= _MAX_AT_ONCE:
        terms = jax.vmap(curvature, -1)(split(g_star))
        return add_half(transport, tuple(jnp.sum(term, axis=0) for term in terms))

    def add_column(sums: Parts, g: Array) -> tuple[Parts, None]:
        return add_half(sums, curvature(split(g))), None

    return jax.lax.scan(add_column, transport, g_star.T)[0]
