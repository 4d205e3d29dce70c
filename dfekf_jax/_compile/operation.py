"""Functions with rules of their own for derivatives and `vmap`, which hold at every order.

`jax.custom_jvp` does not serve. In JAX 0.10 a `scan` drops its rule when it is differentiated, so
that a second derivative goes through the function's own code. A primitive keeps its rules.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Effects, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .settings import library_settings

Arrays: TypeAlias = list[Array]
Function: TypeAlias = Callable[[Arrays], Arrays]
# None stands for a tangent that is known to be zero.
Tangents: TypeAlias = Sequence[Array | None]
Axes: TypeAlias = list[int | None]


class Linear(NamedTuple):
    """What reverse mode needs of a function that is linear in all but its first `fixed` arrays."""

    fixed: int
    transpose: Callable[[Arrays, Arrays], Arrays]  # of those arrays and the results' cotangents
    stand_in: Function  # gives results of the same types, so that the function need not be traced


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """`fn(arrays)`, which closes over no traced value. It is never differentiated itself.

    Attributes:
        jvp: Maps the arrays and their tangents to the results and theirs.
        vmap: Maps the arrays and their mapped axes to the results, which are mapped along their
            first axes. The default maps `fn` and the other rules.
    """

    fn: Function
    jvp: Callable[[Arrays, Tangents], tuple[Arrays, Tangents]]
    vmap: Callable[[Arrays, Axes], Arrays] | None = None
    linear: Linear | None = None

    def __call__(self, arrays: Arrays) -> Arrays:
        with library_settings():
            jaxpr = jax.make_jaxpr(self.fn if self.linear is None else self.linear.stand_in)(arrays)
        return _primitive.bind(*arrays, jaxpr=jaxpr, operation=self)


def linear(
    fn: Callable[[PyTree, PyTree], PyTree],
    transposed: Callable[[PyTree, PyTree], PyTree],
    stand_in: Callable[[PyTree, PyTree], PyTree],
    at: PyTree,
    vector: PyTree,
    jvp: Callable[[PyTree, PyTree, PyTree, PyTree], PyTree] | None = None,
) -> PyTree:
    """`fn(at, vector)`, which is linear in `vector`, as an operation with the given transpose.

    `jvp(at, vector, d_at, d_vector)` is its tangent. The default differentiates `fn`.
    """
    arrays, structure = jax.tree.flatten((at, vector))
    fixed_structure, results = jax.tree.structure(at), jax.tree.structure(stand_in(at, vector))
    fixed = len(jax.tree.leaves(at))

    def on_lists(fn: Callable[[PyTree, PyTree], PyTree]) -> Function:
        return lambda arrays: jax.tree.leaves(fn(*jax.tree.unflatten(structure, arrays)))

    def flat_jvp(arrays: Arrays, tangents: Tangents) -> tuple[Arrays, Tangents]:
        if jvp is None:
            moving = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}
            at = {i: arrays[i] for i in moving}
            return jax.jvp(lambda new: on_lists(fn)(with_changes(arrays, new)), (at,), (moving,))
        filled = [
            jnp.zeros_like(array) if tangent is None and i >= fixed else tangent
            for i, (array, tangent) in enumerate(zip(arrays, tangents, strict=True))
        ]
        slopes = jvp(*jax.tree.unflatten(structure, arrays), *jax.tree.unflatten(structure, filled))
        return operation(arrays), jax.tree.leaves(slopes)

    def flat_transposed(arrays: Arrays, cotangents: Arrays) -> Arrays:
        at = jax.tree.unflatten(fixed_structure, arrays)
        return jax.tree.leaves(transposed(at, jax.tree.unflatten(results, cotangents)))

    rules = Linear(fixed, flat_transposed, on_lists(stand_in))
    operation = Operation(on_lists(fn), flat_jvp, linear=rules)
    return jax.tree.unflatten(results, operation(arrays))


def with_changes(arrays: Arrays, changes: dict[int, Array]) -> Arrays:
    return [changes.get(i, array) for i, array in enumerate(arrays)]


def _evaluate(*arrays: Array, jaxpr: ClosedJaxpr, operation: Operation) -> Arrays:
    if operation.linear is None:
        return jaxpr_as_fun(jaxpr)(*arrays)
    with library_settings():
        return operation.fn(list(arrays))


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


def _transpose(cotangents: list, *arrays: Array, jaxpr: ClosedJaxpr, operation: Operation) -> list:
    fixed, transpose, _ = cast(Linear, operation.linear)
    with library_settings():
        pulled = transpose(list(arrays[:fixed]), [ad.instantiate_zeros(ct) for ct in cotangents])
    pairs = zip(arrays[fixed:], pulled, strict=True)
    return [None] * fixed + [ct if ad.is_undefined_primal(a) else None for a, ct in pairs]


def _vmap(arrays: Arrays, axes: Axes, *, jaxpr: ClosedJaxpr, operation: Operation) -> tuple:
    arrays, axes, rules, mapped = list(arrays), list(axes), None, [0] * len(jaxpr.out_avals)
    if operation.vmap is not None:
        return operation.vmap(arrays, axes), mapped
    if operation.linear is not None:  # its cotangents will be mapped, so its vector must be
        fixed, transpose, stand_in = operation.linear
        arrays[fixed:] = jax.vmap(lambda a: a[fixed:], (axes,))(arrays)
        axes[fixed:] = [0] * len(axes[fixed:])
        rules = Linear(fixed, jax.vmap(transpose, (axes[:fixed], 0)), jax.vmap(stand_in, (axes,)))

    def jvp(primals: Arrays, tangents: Tangents) -> tuple[Arrays, Tangents]:
        return jax.vmap(operation.jvp, (axes, axes))(primals, list(tangents))

    fn = jax.vmap(lambda arrays: _evaluate(*arrays, jaxpr=jaxpr, operation=operation), (axes,))
    return Operation(fn, jvp, linear=rules)(arrays), mapped


_primitive = Primitive("dfekf_operation")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
# From JAX 0.12, some primitives in the jaxpr must be expanded once all derivatives are taken.
_primitive.to_lojax = _evaluate  # type: ignore[method-assign]
_primitive.def_effectful_abstract_eval(_types)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
