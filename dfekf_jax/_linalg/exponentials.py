"""The matrix exponential, its integrals and a root of its noise, by scaling and doubling."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compile.loop import loop
from .._runtime.masking import select, where
from .arrays import Matrix, Vector, beside, identity, matmul, matvec
from .triangular import triangularise

# The series start from a norm of 2 to the minus this. So many doublings are always taken, which
# also makes the noise of a chain of integrators exact to 1e-6. All but the last come in pairs.
_FEWEST_DOUBLINGS = 5
_MOST_DOUBLINGS = 101
_TERMS = 6


class Exponentials(NamedTuple):
    """`e^A − I`, `φₖ(A) = Σⱼ Aʲ / (j + k)!`, and a root of `∫₀¹ e^{As} G Gᵀ e^{Aᵀs} ds`.

    Leaving out the identity keeps the digits of a slow mode beside a fast one.
    """

    expm1: Matrix
    phi1: Matrix
    phi2: Matrix
    phi3: Matrix
    noise: Matrix

    def doubled(self) -> "Exponentials":
        """Those of `2 A` and `√2 G`, with twice the columns of noise."""
        e, phi1, phi2, phi3, noise = self
        return Exponentials(
            2 * e + matmul(e, e),
            phi1 + matmul(e, phi1) / 2,
            (2 * phi2 + matmul(e, phi2) + phi1) / 4,
            (2 * phi3 + matmul(e, phi3) + phi2 + phi1 / 2) / 8,
            beside(noise + matmul(e, noise), noise),
        )

    def triangularised(self) -> "Exponentials":
        return self._replace(noise=triangularise(self.noise, 0)) if self.noise.size else self


def exponentials(a: Matrix, g: Matrix, units: Vector, *fractions: float) -> list[Exponentials]:
    """Those of half of the span, of all of it, and without noise of `fractions` up to a half.

    `units` are the states' sizes.
    """
    norm = lax.stop_gradient(matvec(jnp.abs(a), units) / units).max(axis=0)
    count = 2 * jnp.ceil(jnp.log2(where(norm > 1, norm, 1)) / 2) + _FEWEST_DOUBLINGS
    count = jnp.minimum(count, _MOST_DOUBLINGS)
    # Past the limit the series would be wrong, so it is NaN.
    share = where(
        count < _MOST_DOUBLINGS, jnp.ldexp(jnp.ones_like(count), -count.astype(jnp.int32)), jnp.nan
    )

    def twice(spans: list[Exponentials], active: Array) -> list[Exponentials]:
        """Two doublings share a triangularisation, which is their dearest part."""
        return select(active, [s.doubled().doubled().triangularised() for s in spans], spans)

    def turn(left: Array, spans: list[Exponentials]) -> tuple:
        return left - 2, twice(spans, left > 0), left > 0, (left > 0).any()

    start = [_series(a * share, g * jnp.sqrt(share))]
    start += [_series(a * (2 * fraction * share), g[:, :0]) for fraction in fractions]
    half, *rest = loop(lambda left: left > 0, turn, twice, count - 1, start, _MOST_DOUBLINGS // 2)[
        1
    ]
    return [half, half.doubled().triangularised(), *rest]


def _series(a: Matrix, g: Matrix) -> Exponentials:
    unit = identity(len(a), a.dtype)
    phi3 = unit / math.factorial(_TERMS + 2)
    for j in reversed(range(_TERMS - 1)):
        phi3 = unit / math.factorial(j + 3) + matmul(a, phi3)
    phi2 = unit / 2 + matmul(a, phi3)
    phi1 = unit + matmul(a, phi2)
    if not g.size:
        return Exponentials(matmul(a, phi1), phi1, phi2, phi3, phi1[:, :0])
    # The first two Legendre coefficients of `e^{As} G`.
    noise = beside(matmul(phi1, g), math.sqrt(3) * matmul(phi1 - 2 * phi2, g))
    return Exponentials(matmul(a, phi1), phi1, phi2, phi3, triangularise(noise, 0))
