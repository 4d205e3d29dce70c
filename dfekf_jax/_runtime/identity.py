"""Keeping what was worked out from immutable objects, without hashing or flattening them again."""

import operator
import weakref
from collections.abc import Collection, Hashable
from itertools import chain
from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial, all_leaves, tree_flatten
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
        self._views: list[Collection] = []  # of dicts and lists, which show them as they are now
        self._nodes: list[tuple[PyTree, list, Hashable]] = []  # other containers, flattened
        self._arrays: list[tuple[np.ndarray, tuple]] = []
        self._visit(modules)
        self._lengths, self._entries = list(map(len, self._views)), list(chain(*self._views))

    def _visit(self, tree: PyTree) -> None:
        for x in jax.tree.leaves(tree, is_leaf=lambda x: not isinstance(x, eqx.Module | tuple)):
            if type(x) in (dict, list):
                self._views += [x] if type(x) is list else [x.keys(), x.values()]
                self._visit(tuple(self._views[-1]))
            elif type(x) is Partial:
                self._visit((x.args, x.keywords))
            elif isinstance(x, np.ndarray):
                self._arrays.append((x, _contents(x)))
            elif not (isinstance(x, float | None) or all_leaves([x])):
                self._nodes.append((x, *tree_flatten(x)))
                self._visit(tuple(self._nodes[-1][1]))

    def is_current(self) -> bool:
        for node, leaves, structure in self._nodes:
            found, nesting = tree_flatten(node)
            if structure != nesting or not all(map(operator.is_, found, leaves)):
                return False
        for array, contents in self._arrays:
            if _contents(array) != contents:
                return False
        return self._lengths == list(map(len, self._views)) and all(
            map(operator.is_, chain(*self._views), self._entries)
        )


def _contents(array: np.ndarray) -> tuple:
    return array.shape, array.dtype, array.tobytes()
