"""The border between Python and compiled code, and the programs that are kept for the next call."""

import collections
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .._compile.interpreter import while_compiling
from .._compile.settings import library_settings
from .._compile.tracing import Static, rejoin, separate, vary_like
from .._compile.watch import Identity, Watch
from .callbacks import reraising
from .limits import memory_maps_are_scarce

T = TypeVar("T")

MAX_PROGRAMS = 64
_MIN_PROGRAMS = 8


class _Program(Generic[T]):
    """One function for one structure and set of shapes. JAX frees its code when this is dropped."""

    def __init__(self, fn: Callable[..., T], static: Static) -> None:
        self.watch = watch = watch_of(static)

        def traced(data: list) -> T:
            # Inside `shard_map`, a loop's carry must vary over the same axes from the start.
            arguments = rejoin(vary_like(data, data, watch.tracers), static)
            with library_settings():
                result = while_compiling(lambda: fn(*arguments))
            watch.drop_changed()
            return result

        traced.__name__ = fn.__name__
        self.run = jax.jit(traced)


def watch_of(static: Static) -> Watch:
    return Watch(_node_data(static.structure), static.leaves)


def key_of(fn: Callable, static: Static) -> Hashable:
    constants = [(k, _as_key(leaf)) for k, leaf in enumerate(static.leaves) if leaf is not None]
    return fn, static.structure, *constants


def _node_data(structure: PyTreeDef) -> Iterator[object]:
    """The classes of a pytree's nodes and their static contents, such as a Partial's function."""
    yield structure.node_data()
    for child in structure.children():
        yield from _node_data(child)


_programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_lock = threading.RLock()


def _program(fn: Callable[..., T], static: Static, data: list) -> _Program[T]:
    key = key_of(fn, static), *[getattr(leaf, "shape", ()) for leaf in data]
    with _lock:
        program = _programs.pop(key, None)
        if program is None or not program.watch.is_current():
            _make_room()
            program = _Program(fn, static)
        _programs[key] = program
    return program


def _as_key(leaf: object) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return Identity(leaf)
    return type(leaf), leaf


def _make_room() -> None:
    """Drop the programs that have gone unused the longest."""
    while len(_programs) >= MAX_PROGRAMS:
        _programs.popitem(last=False)
    if len(_programs) > _MIN_PROGRAMS and memory_maps_are_scarce():
        for _ in range(len(_programs) // 2):
            _programs.popitem(last=False)
        gc.collect()


class Bound(Generic[T]):
    """`compiled(fn)` as a function of its first argument, with its program looked up only now."""

    def __init__(self, fn: Callable[..., T], first: PyTree, *rest: object) -> None:
        data, static = separate((first, *rest))
        self._program = _program(fn, static, data)
        rest_data = data[len(jax.tree.leaves(first)) :]
        # Host arrays may change in place, but scalars can be copied to the device once.
        self._kept = [jnp.asarray(a) if isinstance(a, float | np.generic) else a for a in rest_data]
        self.is_current = self._program.watch.is_current

    def __call__(self, first: PyTree) -> T:
        # JAX may adopt a host array's memory, and read it after this has returned.
        kept = [a.copy() if isinstance(a, np.ndarray) else a for a in self._kept]
        return reraising(self._program.run, [*jax.tree.leaves(first), *kept])


def call_compiled(fn: Callable[..., T], *arguments: object) -> T:
    """Like `jax.jit(fn)(*arguments)`, with arrays and Python floats as data and the rest static."""
    data, static = separate(arguments)
    with library_settings():
        return reraising(_program(fn, static, data).run, data)


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """`call_compiled` as a decorator."""
    return functools.wraps(fn)(functools.partial(call_compiled, fn))
