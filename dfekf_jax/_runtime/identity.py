"""Keeping what was worked out from immutable objects, without hashing or flattening them again."""

import operator
import weakref
from collections.abc import Hashable
from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import all_leaves, tree_flatten
from jaxtyping import PyTree

V = TypeVar("V")

_MAX_ENTRIES = 64


class ByIdentity(Generic[V]):
    """A map from some objects, by identity, and a key. An entry goes with its first object."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[V, weakref.ref, tuple]] = {}

    def get(self, objects: tuple, key: tuple) -> V | None:
        entry = self._entries.get((*map(id, objects), *key))
        return None if entry is None else entry[0]

    def put(self, objects: tuple, key: tuple, value: V) -> None:
        entries, whole_key = self._entries, (*map(id, objects), *key)
        if len(entries) >= _MAX_ENTRIES:
            entries.clear()
        # The other objects are kept alive, or new ones could take their addresses.
        first = weakref.ref(objects[0], lambda _: entries.pop(whole_key, None))
        entries[whole_key] = value, first, objects[1:]

    def clear(self) -> None:
        self._entries.clear()


class Snapshot:
    """All that can change in place inside some modules: containers and NumPy arrays."""

    def __init__(self, modules: PyTree) -> None:
        parts = jax.tree.leaves(modules, is_leaf=lambda x: not isinstance(x, eqx.Module | tuple))
        self._containers = [
            x for x in parts if not (isinstance(x, float | None) or all_leaves([x]))
        ]
        self._structure: Hashable
        self._leaves, self._structure = tree_flatten(self._containers)
        arrays = [x for x in (*parts, *self._leaves) if isinstance(x, np.ndarray)]
        self._arrays = [(array, _contents(array)) for array in arrays]

    def is_current(self) -> bool:
        leaves, structure = tree_flatten(self._containers)
        if self._structure != structure or not all(map(operator.is_, leaves, self._leaves)):
            return False
        return not self._arrays or all(_contents(a) == before for a, before in self._arrays)


def _contents(array: np.ndarray) -> tuple:
    return array.shape, array.dtype, array.tobytes()
