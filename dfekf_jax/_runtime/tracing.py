"""Telling concrete values from traced ones, and data from structure."""

import dataclasses
import functools
from collections.abc import Hashable
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

T = TypeVar("T")

# A NumPy array where the values are concrete, and a JAX array where they are traced.
HostOrTraced: TypeAlias = np.ndarray | Array


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager() -> bool:
    """Whether no transformation is in progress. A closure can hide tracers from `is_traced`."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


def namespace(*values: object) -> ModuleType:
    """NumPy for concrete values, which keeps them in float64 and on the host; otherwise JAX's."""
    return jnp if is_traced(values) else np


class Static(NamedTuple):
    """All of a pytree but its arrays and floats, which are None among the leaves."""

    structure: Hashable
    leaves: tuple[object, ...]


def _is_data(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


def separate(tree: PyTree) -> tuple[list, Static]:
    """Split a pytree into its arrays and floats, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    data = [leaf if _is_data(leaf) else None for leaf in leaves]
    rest = tuple(leaf if kept is None else None for leaf, kept in zip(leaves, data, strict=True))
    return data, Static(structure, rest)


def rejoin(data: list, static: Static) -> PyTree:
    leaves = (b if a is None else a for a, b in zip(data, static.leaves, strict=True))
    return jax.tree.unflatten(static.structure, leaves)


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def replaced(module: T, **changes: object) -> T:
    """A module with some fields changed. It runs no checks, which would slow an online step."""
    kind: type = type(module)
    copy: T = object.__new__(kind)
    for name in _field_names(kind):
        object.__setattr__(copy, name, changes.get(name, module.__dict__[name]))
    return copy
