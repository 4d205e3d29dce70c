"""The border between Python and compiled code, and the programs that are kept for the next call."""

import collections
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, Protocol, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .._compile.interpreter import while_compiling
from .._compile.settings import library_settings
from .._compile.tracing import Static, rejoin, separate, vary_like
from .._compile.watch import Identity, Watch
from .callbacks import reraising
from .identity import ByIdentity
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
    node = structure.node_data()
    yield (dict, *node[1]) if node and node[0] is dict else node  # its list of keys is a copy
    for child in structure.children():
        yield from _node_data(child)


class Watched(Protocol):
    """A compiled program, which holds as long as what it took for constants is unchanged."""

    watch: Watch


P = TypeVar("P", bound=Watched)

_programs: collections.OrderedDict[Hashable, Watched] = collections.OrderedDict()
# A short cut to those programs, by the very objects that they were made from. See `one_run`.
bound_programs: ByIdentity[tuple["Bound", bool]] = ByIdentity()
_lock = threading.RLock()


def kept(key: Hashable, make: Callable[[], P]) -> P:
    """The program that is kept under this key, or else a new one."""
    with _lock:
        program = _programs.pop(key, None)
        if program is None or not program.watch.is_current():
            _make_room()
            program = make()
        _programs[key] = program
    return cast(P, program)


def _program(fn: Callable[..., T], static: Static, data: list) -> _Program[T]:
    key = key_of(fn, static), *[getattr(leaf, "shape", ()) for leaf in data]
    return kept(key, lambda: _Program(fn, static))


def _as_key(leaf: object) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return Identity(leaf)
    return type(leaf), leaf


def _make_room() -> None:
    """Drop the programs that have gone unused the longest."""
    is_scarce = len(_programs) > _MIN_PROGRAMS and memory_maps_are_scarce()
    most = min(MAX_PROGRAMS - 1, len(_programs) // 2 if is_scarce else len(_programs))
    while len(_programs) > most:
        _programs.popitem(last=False)
        bound_programs.clear()
    if is_scarce:
        gc.collect()


class Bound(Generic[T]):
    """`compiled(fn)` as a function of its first argument, with its program looked up only now."""

    def __init__(self, fn: Callable[..., T], first: PyTree, *rest: object) -> None:
        data, static = separate((first, *rest))
        self._program = _program(fn, static, data)
        self.watch, others = self._program.watch, data[len(jax.tree.leaves(first)) :]
        # Numbers cannot change, so they are transferred only once.
        self._rest = [jax.device_put(a) if np.isscalar(a) else a for a in others]

    def __call__(self, leaves: list) -> T:
        """Given the leaves of a first argument like the one that this was made with."""
        return reraising(self._program.run, [*leaves, *self._rest])


def call_compiled(fn: Callable[..., T], *arguments: object) -> T:
    """Like `jax.jit(fn)(*arguments)`, with arrays and Python floats as data and the rest static."""
    data, static = separate(arguments)
    with library_settings():
        return reraising(_program(fn, static, data).run, data)


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """`call_compiled` as a decorator."""
    return functools.wraps(fn)(functools.partial(call_compiled, fn))
