"""A small function recorded as a jaxpr, so that equal code on other numbers shares a program."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array, PyTree

from .watch import Identity, Unwatched


@dataclasses.dataclass(frozen=True, eq=False)
class _Steps(Unwatched):
    """Equal to another if they do the same to their constants and their argument."""

    key: Hashable

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Steps) and other.key == self.key

    def __hash__(self) -> int:
        return hash(self.key)


def record(fn: Callable[[Array], PyTree], x: np.ndarray) -> Callable[[Array], PyTree]:
    """`fn` as a pytree. Every number that it used, and each concrete result, is a leaf."""
    found = []

    def traced_leaves(x: Array) -> list[Array]:
        result = fn(x)
        found.append(jax.tree.map(lambda a: ... if isinstance(a, jax.core.Tracer) else a, result))
        return [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.core.Tracer)]

    jaxpr, constants = _without_literals(jax.make_jaxpr(traced_leaves)(x))
    steps = _Steps(lambda constants, x: jax.core.eval_jaxpr(jaxpr, constants, x), _key(jaxpr))
    return jax.tree_util.Partial(_replay, steps, constants, found[0])


def _replay(steps: _Steps, constants: list, frame: PyTree, x: Array) -> PyTree:
    results = iter(steps.fn(constants, x))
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
