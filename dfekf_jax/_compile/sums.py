"""A weighted sum of arrays as one primitive.

Written out, the sums of a Runge-Kutta step are a third of a filter's equations, and each
derivative would go through every one of them again.
"""

import functools
from collections.abc import Sequence

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .native.graph import Tensor
from .native.rules.table import Context, rule
from .operation import Arrays, Axes
from .tracing import vary_like

Weights = tuple[float, ...]


def weighted_sum(terms: Sequence[Array], weights: Sequence[float]) -> Array:
    """`Σ wᵢ xᵢ` in order, for floats of one shape and type. Terms of weight zero are left out."""
    terms, weights = zip(*((x, w) for x, w in zip(terms, weights, strict=True) if w), strict=True)
    return _primitive.bind(*vary_like(terms, terms), weights=tuple(map(float, weights)))


def _written_out(*terms: Array, weights: Weights) -> Array:
    return functools.reduce(lax.add, (x * w for x, w in zip(terms, weights, strict=True)))


def _jvp(terms: Arrays, tangents: list, *, weights: Weights) -> tuple[Array, Array]:
    moving = [0 if isinstance(t, ad.Zero) else w for t, w in zip(tangents, weights, strict=True)]
    return weighted_sum(terms, weights), weighted_sum(tangents, moving)


def _transpose(cotangent: Array, *terms: Array, weights: Weights) -> list[Array | None]:
    is_given = not isinstance(cotangent, ad.Zero)
    return [
        weighted_sum([cotangent], [w]) if is_given and ad.is_undefined_primal(x) else None
        for x, w in zip(terms, weights, strict=True)
    ]


def _vmap(terms: Arrays, axes: Axes, *, weights: Weights) -> tuple[Array, int]:
    return weighted_sum(jax.vmap(list, (list(axes),))(list(terms)), weights), 0


_primitive = Primitive("dfekf_weighted_sum")
_primitive.def_impl(_written_out)
_primitive.def_abstract_eval(lambda first, *_, weights: first)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(_primitive, mlir.lower_fun(_written_out, multiple_results=False))


@rule("dfekf_weighted_sum")
def _translate(c: Context, *terms: Tensor, weights: Weights) -> Tensor:
    products = (c.b.map("mul", x, w) for x, w in zip(terms, weights, strict=True))
    return functools.reduce(functools.partial(c.b.map, "add"), products)
