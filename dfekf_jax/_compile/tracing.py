"""Telling concrete values from traced ones, and data from structure."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.array import ArrayImpl
from jax.core import ShapedArray, Tracer
from jax.extend.core import Jaxpr, Literal, Var, get_opaque_trace_state, jaxprs_in_params, subjaxprs
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef, tree_flatten, tree_leaves
from jaxtyping import Array, PyTree

T = TypeVar("T")

# A NumPy array where the values are concrete, and a JAX array where they are traced.
HostOrTraced: TypeAlias = np.ndarray | Array

_NUMPY, _OTHER_DATA = (np.ndarray, np.generic), (float, jax.Array)
_CONCRETE = frozenset({type(None), float, np.float64, np.ndarray, ArrayImpl})


def is_traced(*trees: object) -> bool:
    if _CONCRETE.issuperset(map(type, trees)):  # as in a plain call, which asks this often
        return False
    return any(isinstance(leaf, Tracer) for leaf in tree_leaves(trees))


def is_eager() -> bool:
    """Whether no transformation is in progress. A closure can hide tracers from `is_traced`."""
    return get_opaque_trace_state() == _eager_state()


@functools.cache
def _eager_state() -> object:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def namespace(*values: object) -> ModuleType:
    """NumPy for concrete values, which keeps them in float64 and on the host; otherwise JAX's."""
    return jnp if is_traced(*values) else np


class Static(NamedTuple):
    """All of a pytree but its arrays and floats, which are None among the leaves."""

    structure: PyTreeDef
    leaves: tuple[object, ...]


def separate(tree: PyTree) -> tuple[list, Static]:
    """Split a pytree into its arrays and floats, and the rest."""
    data, structure = tree_flatten(tree)
    rest: list[object] = [None] * len(data)
    for k, leaf in enumerate(data):
        is_numpy = isinstance(leaf, _NUMPY)
        if not (leaf.dtype.kind in "biufc" if is_numpy else isinstance(leaf, _OTHER_DATA)):
            data[k], rest[k] = None, leaf
    return data, Static(structure, tuple(rest))


def rejoin(data: list, static: Static) -> PyTree:
    leaves = (b if a is None else a for a, b in zip(data, static.leaves, strict=True))
    return jax.tree.unflatten(static.structure, leaves)


def hoist(
    fn: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Callable[[list[Array]], list[Array]], list[Array], Jaxpr, PyTreeDef]:
    """`fn` on a list of all the arrays that it reads, closures included, as a custom rule needs it.

    Returns that function, the list, its jaxpr, and the structure of the result.
    """
    # Under `jit` it is one equation, which is quick to evaluate again.
    closed, shapes = jax.make_jaxpr(jax.jit(fn), return_shape=True)(*arguments)
    jaxpr, count = closed.jaxpr, len(closed.consts)

    def flat(arrays: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:])

    return flat, [*closed.consts, *jax.tree.leaves(arguments)], jaxpr, jax.tree.structure(shapes)


def without_derivative(fn: Callable[[], T]) -> T:
    """`stop_gradient(fn())`, but with no tangents traced on the way."""
    static: list[Static] = []

    def arrays() -> list:
        data, rest = separate(fn())
        static.append(rest)
        return data

    flat, inputs, _, structure = hoist(arrays)
    return cast(T, rejoin(structure.unflatten(flat(jax.lax.stop_gradient(inputs))), static[0]))


def used_arguments(fn: Callable[..., PyTree], *arguments: PyTree) -> list[bool]:
    """For each leaf of the arguments, whether the result depends on it."""
    jaxpr = jax.make_jaxpr(fn)(*arguments).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def without_dead_code(jaxpr: Jaxpr) -> Jaxpr:
    """Without the equations on which no result depends. Unlike JAX's, it does not look inside."""
    needed, live = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            live.append(equation)
    return jaxpr if len(live) == len(jaxpr.eqns) else jaxpr.replace(eqns=live[::-1])


def type_of(atom: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def primitives_in(jaxpr: Jaxpr) -> Iterator[str]:
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in subjaxprs(jaxpr):
        yield from primitives_in(inner)


def count_operations(jaxpr: Jaxpr) -> int:
    """Roughly: for each equation, the entries of its largest array. A loop counts once."""
    return sum(
        sum(map(count_operations, jaxprs_in_params(equation.params)))
        or max((type_of(x).size for x in (*equation.invars, *equation.outvars)), default=0)
        for equation in jaxpr.eqns
    )


def vary_like(tree: T, *others: PyTree) -> T:
    """Inside `shard_map`, mark `tree` as varying over every mesh axis that any of `others` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes_of(leaf: Array) -> frozenset[str]:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset().union(*map(axes_of, jax.tree.leaves(others)))
    return jax.tree.map(lambda a: jax.lax.pcast(a, tuple(axes - axes_of(a)), to="varying"), tree)


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def replaced(module: T, **changes: object) -> T:
    """A module with some fields changed. It runs no checks, which would slow an online step."""
    return with_fields(type(module), vars(module) | changes)


def unchecked(kind: type[T], *values: object) -> T:
    """A module from the values of all its fields, likewise."""
    return with_fields(kind, dict(zip(_field_names(cast(type, kind)), values, strict=True)))


def with_fields(kind: type[T], fields: dict[str, object]) -> T:
    module = object.__new__(kind)
    object.__setattr__(module, "__dict__", fields)
    return module
