"""Functions with rules of their own for derivatives and `vmap`, which hold at every order.

`jax.custom_jvp` does not serve. In JAX 0.10 a `scan` drops its rule when it is differentiated, so
that a second derivative goes through the function's own code. A primitive keeps its rules.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Effects, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .settings import library_settings

Arrays: TypeAlias = list[Array]
Function: TypeAlias = Callable[[Arrays], Arrays]
# None stands for a tangent that is known to be zero.
Tangents: TypeAlias = Sequence[Array | None]
Axes: TypeAlias = list[int | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """`fn(arrays)`, which closes over no traced value. It is never differentiated itself.

    Attributes:
        jvp: Maps the arrays and their tangents to the results and theirs.
        vmap: Maps the arrays and their mapped axes to the results, which are mapped along their
            first axes. The default maps `fn` and `jvp`.
    """

    fn: Function
    jvp: Callable[[Arrays, Tangents], tuple[Arrays, Tangents]]
    vmap: Callable[[Arrays, Axes], Arrays] | None = None

    def __call__(self, arrays: Arrays) -> Arrays:
        with library_settings():
            jaxpr = jax.make_jaxpr(self.fn)(arrays)
        return _primitive.bind(*arrays, jaxpr=jaxpr, operation=self)


def _evaluate(*arrays: Array, jaxpr: ClosedJaxpr, operation: Operation) -> Arrays:
    return jaxpr_as_fun(jaxpr)(*arrays)


def _types(*_: ShapedArray, jaxpr: ClosedJaxpr, operation: Operation) -> tuple[list, Effects]:
    return jaxpr.out_avals, jaxpr.effects


def _jvp(primals: Arrays, tangents: list, *, jaxpr: ClosedJaxpr, operation: Operation) -> tuple:
    given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    with library_settings():
        results, slopes = operation.jvp(list(primals), given)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if slope is None else slope
        for result, slope in zip(results, slopes, strict=True)
    ]


def _vmap(arrays: Arrays, axes: Axes, *, jaxpr: ClosedJaxpr, operation: Operation) -> tuple:
    arrays, axes = list(arrays), list(axes)

    def jvp(primals: Arrays, tangents: Tangents) -> tuple[Arrays, Tangents]:
        return jax.vmap(operation.jvp, (axes, axes))(primals, list(tangents))

    if operation.vmap is None:
        results = Operation(jax.vmap(lambda a: jaxpr_as_fun(jaxpr)(*a), (axes,)), jvp)(arrays)
    else:
        results = operation.vmap(arrays, axes)
    return results, [0] * len(results)


_primitive = Primitive("dfekf_operation")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(_types)
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
