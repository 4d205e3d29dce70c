"""A small function recorded as a jaxpr, so that equal code on other numbers shares a program."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from .watch import Identity, Unwatched

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class _Steps(Unwatched):
    """Equal to another if they do the same to their constants and their argument."""

    key: Hashable

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Steps) and other.key == self.key

    def __hash__(self) -> int:
        return hash(self.key)


def record(fn: Callable[[T], PyTree], x: PyTree) -> Callable[[T], PyTree]:
    """`fn` as a pytree. Every number that it used, and each concrete result, is a leaf."""
    found = []

    def traced_leaves(x: T) -> list[Array]:
        result = fn(x)
        found.append(jax.tree.map(lambda a: ... if isinstance(a, jax.core.Tracer) else a, result))
        return [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.core.Tracer)]

    jaxpr, constants = _without_literals(jax.make_jaxpr(traced_leaves)(x))
    steps = _Steps(functools.partial(jax.core.eval_jaxpr, jaxpr), _key(jaxpr))
    return jax.tree_util.Partial(_replay, steps, constants, found[0])


def dependence(fn: Callable[[tuple], PyTree], arguments: tuple) -> list[tuple[bool, ...]]:
    """For each leaf of the result, whether it depends on each of the arguments."""
    is_traced: list[bool] = []

    def traced_leaves(arguments: tuple) -> list[Array]:
        leaves = jax.tree.leaves(fn(arguments))
        is_traced.extend(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return list(itertools.compress(leaves, is_traced))

    jaxpr = jax.make_jaxpr(traced_leaves)(arguments).jaxpr
    rows, structure = (
        iter(np.eye(len(jaxpr.outvars), dtype=bool).tolist()),
        jax.tree.structure(arguments),
    )

    def of_next() -> tuple[bool, ...]:
        used = jax.tree.unflatten(structure, dce_jaxpr(jaxpr, next(rows))[1])
        return tuple(any(jax.tree.leaves(flags)) for flags in used)

    return [of_next() if flag else (False,) * len(arguments) for flag in is_traced]


def _replay(steps: _Steps, constants: list, frame: PyTree, x: PyTree) -> PyTree:
    results = iter(steps.fn(constants, *jax.tree.leaves(x)))
    return jax.tree.map(lambda leaf: next(results) if leaf is ... else leaf, frame)


def _without_literals(closed: ClosedJaxpr) -> tuple[Jaxpr, list]:
    jaxpr, names, constants = closed.jaxpr, list(closed.jaxpr.constvars), list(closed.consts)

    def named(atom: Var | Literal) -> Var | Literal:
        dtype = getattr(atom.aval, "dtype", bool)
        if not (isinstance(atom, Literal) and jnp.issubdtype(dtype, jnp.floating)):
            return atom
        names.append(Var(atom.aval))
        constants.append(np.asarray(atom.val, dtype))
        return names[-1]

    equations = [eqn.replace(invars=list(map(named, eqn.invars))) for eqn in jaxpr.eqns]
    results = list(map(named, jaxpr.outvars))
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in constants]
    return jaxpr.replace(constvars=names, eqns=equations, outvars=results), constants


def _key(value: object) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _jaxpr_key(value.jaxpr), _key(value.consts)
    if isinstance(value, Jaxpr):
        return _jaxpr_key(value)
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray | np.generic | float):
        array = np.asarray(value)
        return array.shape, array.dtype.str, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _jaxpr_key(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Var, int] = {}

    def atoms(*groups: list) -> tuple:
        return tuple(
            (
                a.aval,
                _key(np.asarray(a.val))
                if isinstance(a, Literal)
                else numbers.setdefault(a, len(numbers)),
            )
            for group in groups
            for a in group
        )

    def settings(name: str, params: dict) -> tuple:
        # A custom rule is wrapped anew at each call. Its function's name and steps stand for it.
        ruled = name.startswith("custom_")
        return tuple(
            (
                key,
                str(value.debug_info) if ruled and hasattr(value, "call_wrapped") else _key(value),
            )
            for key, value in sorted(params.items())
        )

    head = atoms(list(jaxpr.constvars), list(jaxpr.invars))
    body = tuple(
        (eqn.primitive, atoms(eqn.invars, eqn.outvars), settings(eqn.primitive.name, eqn.params))
        for eqn in jaxpr.eqns
    )
    return head, body, atoms(list(jaxpr.outvars))
