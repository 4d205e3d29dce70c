"""`x + h Σ wᵢ kᵢ` for all the components of a vector, as one primitive.

Written out, the sums of a Runge-Kutta step are half of a filter's equations, and each derivative
would go through every one of them again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from .native.graph import Tensor
from .native.rules.table import Context, rule
from .operation import Arrays, Axes
from .tracing import vary_like

T = TypeVar("T")
Weights: TypeAlias = tuple[float, ...]


class _Operands(NamedTuple, Generic[T]):
    """None stands for a scale of one, or for a component that is zero."""

    terms: Sequence[Sequence[T | None]]
    scale: T | None = None
    start: Sequence[T | None] | None = None

    def components(self) -> list[tuple[T | None, ...]]:
        """For each, its start and then its terms."""
        return list(zip(self.start or [None] * len(self.terms[0]), *self.terms, strict=True))


def weighted_sum(
    terms: Sequence[Sequence[Array]],
    weights: Sequence[float],
    scale: Array | None = None,
    start: Sequence[Array] | None = None,
) -> tuple[Array, ...]:
    """`start[c] + scale Σᵢ weights[i] terms[i][c]` for each component `c`, added in order.

    All arrays are floats of one shape and type. Terms of weight zero are left out.
    """
    terms, weights = zip(*((x, w) for x, w in zip(terms, weights, strict=True) if w), strict=True)
    return tuple(_bind(_Operands(terms, scale, start), tuple(map(float, weights))))


def _bind(x: _Operands[Array], weights: Weights) -> list:
    """The results, with None for a component that has no operands."""
    is_wanted = [any(a is not None for a in component) for component in x.components()]
    leaves, structure = jax.tree.flatten(x)
    if not any(is_wanted):
        return [None] * len(is_wanted)
    found = iter(_primitive.bind(*vary_like(leaves, leaves), structure=structure, weights=weights))
    return [next(found) if wanted else None for wanted in is_wanted]


def _written_out(
    add: Callable[[T, T], T],
    multiply: Callable[..., T],
    x: _Operands[T],
    weights: Sequence[T | float],
) -> list[T]:
    """Term by term, so that the components' sums go on side by side and share each weight."""

    def plus(a: T | None, b: T | None) -> T | None:
        return b if a is None else a if b is None else add(a, b)

    def times(a: T | None, factor: T | float | None) -> T | None:
        return a if a is None or factor is None else multiply(a, factor)

    totals: list[T | None] = [None] * len(x.terms[0])
    for term, weight in zip(x.terms, weights, strict=True):
        totals = [plus(total, times(k, weight)) for total, k in zip(totals, term, strict=True)]
    pairs = zip(x.start or [None] * len(totals), totals, strict=True)
    results = (plus(start, times(total, x.scale)) for start, total in pairs)
    return [result for result in results if result is not None]


def _evaluate(*leaves: Array, structure: PyTreeDef, weights: Weights) -> Arrays:
    """XLA fuses best where each weight is scaled, and not the sum."""

    def multiply(a: Array, b: Array | float) -> Array:
        if not isinstance(b, float):
            return jax.lax.mul(a, b)
        return a if b == 1 else jax.lax.mul(a, jax.typeof(a).dtype.type(b))

    x = structure.unflatten(leaves)
    factors = weights if x.scale is None else [multiply(x.scale, w) for w in weights]
    return _written_out(jax.lax.add, multiply, x._replace(scale=None), factors)


@rule("dfekf_weighted_sum")
def _translate(c: Context, *leaves: Tensor, structure: PyTreeDef, weights: Weights) -> list[Tensor]:
    add, multiply = (functools.partial(c.b.map, op) for op in ("add", "mul"))
    return _written_out(add, multiply, structure.unflatten(leaves), weights)


def _types(*leaves: ShapedArray, structure: PyTreeDef, weights: Weights) -> list[ShapedArray]:
    """A result is sharded if any of its operands is."""

    def join(a: ShapedArray, b: ShapedArray | float) -> ShapedArray:
        return b if isinstance(b, ShapedArray) and any(b.sharding.spec) else a

    found = _written_out(join, join, structure.unflatten(leaves), weights)
    return [aval.update(weak_type=False) for aval in found]


def _jvp(leaves: Arrays, tangents: list, *, structure: PyTreeDef, weights: Weights) -> tuple:
    x: _Operands[Array] = structure.unflatten(leaves)
    dx = structure.unflatten([None if isinstance(t, ad.Zero) else t for t in tangents])
    results, slopes = _bind(x, weights), _bind(dx._replace(scale=x.scale), weights)
    if dx.scale is not None:
        slopes = _bind(_Operands(x.terms, dx.scale, slopes), weights)
    pairs = [(y, dy) for y, dy in zip(results, slopes, strict=True) if y is not None]
    return [y for y, _ in pairs], [
        ad.Zero(jax.typeof(y).to_tangent_aval()) if dy is None else dy for y, dy in pairs
    ]


def _transpose(cotangents: list, *leaves: Array, structure: PyTreeDef, weights: Weights) -> list:
    """It is linear in the start, and in either the terms or the scale."""
    x: _Operands[Array] = structure.unflatten(leaves)
    given = iter(None if isinstance(ct, ad.Zero) else ct for ct in cotangents)
    starts = [next(given) if any(a is not None for a in c) else None for c in x.components()]
    scale, terms = None, [[None] * len(starts)] * len(weights)
    if ad.is_undefined_primal(x.scale):
        pairs = zip(starts, _bind(_Operands(x.terms), weights), strict=True)
        products = [ct * total for ct, total in pairs if ct is not None and total is not None]
        scale = functools.reduce(jax.lax.add, products) if products else None
    else:
        scaled = starts if x.scale is None else _bind(_Operands([starts], x.scale), (1.0,))
        terms = [scaled if w == 1 else _bind(_Operands([scaled]), (w,)) for w in weights]
    pairs = zip(
        [*(a for term in x.terms for a in term), x.scale, *(x.start or [None] * len(starts))],
        [*(ct for term in terms for ct in term), scale, *starts],
        strict=True,
    )
    return [ct if ad.is_undefined_primal(a) else None for a, ct in pairs if a is not None]


def _vmap(leaves: Arrays, axes: Axes, *, structure: PyTreeDef, weights: Weights) -> tuple:
    leaves = jax.vmap(list, (list(axes),))(list(leaves))
    results = jax.tree.leaves(_bind(structure.unflatten(leaves), weights))
    return results, [0] * len(results)


_primitive = Primitive("dfekf_weighted_sum")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_types)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
