"""The border between Python and compiled code."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .black_box import reraising


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager() -> bool:
    """Whether no transformation is in progress. A closure can hide tracers from `is_traced`."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


def separate(tree: Any) -> tuple[list, tuple]:
    """Split a pytree into its arrays and floats, and a hashable rest."""
    leaves, structure = jax.tree.flatten(tree)
    data = [leaf if _is_data(leaf) else None for leaf in leaves]
    rest = tuple(leaf if kept is None else None for leaf, kept in zip(leaves, data, strict=True))
    return data, (structure, rest)


def rejoin(data: list, static: tuple) -> Any:
    structure, rest = static
    return structure.unflatten(b if a is None else a for a, b in zip(data, rest, strict=True))


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def replaced(module: Any, **changes: Any) -> Any:
    """A module with some fields changed. It runs no checks, which would slow an online step."""
    kind: type = type(module)
    copy: Any = object.__new__(kind)
    for name in _field_names(kind):
        object.__setattr__(copy, name, changes.get(name, module.__dict__[name]))
    return copy


def staged(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, with arrays and Python floats as data and all other leaves static."""

    def traced(static: tuple, data: list) -> Any:
        # A GPU's default rounds the factors of a product, which would swamp small differences.
        with jax.default_matmul_precision("highest"):
            return fn(*rejoin(data, static))

    traced.__name__ = fn.__name__
    compiled = jax.jit(traced, static_argnums=0)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        data, static = separate(arguments)
        return reraising(compiled, static, data)

    return call
