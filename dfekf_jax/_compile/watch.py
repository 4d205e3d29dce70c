"""Noticing that something which a compiled program took for a constant has changed.

Tracing bakes in whatever a function reads from objects, closures and globals. A `Watch` lists those
places, so that the program is compiled again when one of them holds something else.
"""

import dataclasses
import functools
import operator
import sys
import sysconfig
import types
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

_SCALARS = type(None), bool, int, str, bytes
_INEXACT = float, complex, np.generic
# Code that uses one of these may read any attribute.
_INDIRECT = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter"}
_OPAQUE = sys.stdlib_module_names - {"argparse", "collections", "types"} | {"jax", "jaxlib"}


@dataclasses.dataclass(eq=False, slots=True)
class Identity:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


@dataclasses.dataclass(frozen=True, eq=False)
class Unwatched:
    """A function that is called while the program runs, and so cannot go stale."""

    fn: Callable


class _Place(NamedTuple):
    read: Callable[[], object]
    value: object
    fingerprint: object

    @staticmethod
    def of(read: Callable[[], object]) -> "_Place":
        value = read()
        return _Place(read, value, _fingerprint(value))

    def holds(self) -> bool:
        return (now := self.read()) is self.value or _fingerprint(now) == self.fingerprint


class Watch:
    """The places that can be reached from some functions and objects, and what each holds.

    All attributes of the `objects` count. Of anything else that the user's own code defines, only
    those count that the code names, so that a log kept beside a parameter recompiles nothing.
    """

    def __init__(self, functions: Iterable[object], objects: Iterable[object]) -> None:
        self.tracers: list[jax.Array] = []
        self._places: list[_Place] = []
        self._seen: set[tuple[Identity, bool]] = set()
        self._names = {"__call__", "__getattr__", "__getitem__"}
        self._unnamed: list[tuple[str, Callable[[], object]]] = []
        for value in objects:
            self._visit(value, whole=True)
        for value in functions:
            self._visit(value, whole=False)
        while named := [entry for entry in self._unnamed if self._is_named(entry[0])]:
            self._unnamed = [entry for entry in self._unnamed if not self._is_named(entry[0])]
            for _, read in named:
                self._add(read, whole=False)
        self._keep(self._places)

    def is_current(self) -> bool:
        # Every call asks this, so the usual answer comes without a loop in Python.
        is_same = all(map(operator.is_, map(operator.call, self._reads), self._values))
        return is_same or all(map(_Place.holds, self._places))

    def drop_changed(self) -> None:
        """What tracing itself has changed, such as a counter of calls, is not a constant."""
        self._keep(list(filter(_Place.holds, self._places)))

    def _keep(self, places: list[_Place]) -> None:
        self._places = places
        self._reads, self._values = [p.read for p in places], [p.value for p in places]

    def _is_named(self, name: str) -> bool:
        return name in self._names or not (name[:2] == "__" or self._names.isdisjoint(_INDIRECT))

    def _add(self, read: Callable[[], object], whole: bool) -> None:
        self._places.append(place := _Place.of(read))
        self._visit(place.value, whole)

    def _visit(self, value: object, whole: bool) -> None:
        if isinstance(value, (*_SCALARS, *_INEXACT, np.dtype, Unwatched)):
            return
        if (Identity(value), whole) in self._seen:
            return
        self._seen.add((Identity(value), whole))
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, types.ModuleType | type):
            self._visit_namespace(value)
        elif (parts := _parts(value)) is not None:
            if (place := _Place.of(lambda: _contents(value))).value is not None:
                self._places.append(place)
            for part in parts:
                self._visit(part, whole)
        elif type(value).__module__.partition(".")[0] not in _OPAQUE:
            self._visit_instance(value, whole)

    def _visit_function(self, fn: types.FunctionType) -> None:
        names = set(_names_in(fn.__code__))
        self._names |= names
        for cell in fn.__closure__ or ():
            self._add(functools.partial(_cell_contents, cell), whole=False)
        if not _is_installed(fn.__globals__.get("__name__")):
            for name in "__code__", "__defaults__", "__kwdefaults__":
                self._add(functools.partial(getattr, fn, name), whole=False)
            for name in names & fn.__globals__.keys():
                self._add(functools.partial(fn.__globals__.get, name), whole=False)

    def _visit_namespace(self, owner: types.ModuleType | type) -> None:
        for space in owner.__mro__ if isinstance(owner, type) else (owner,):
            if not _is_installed(space.__module__ if isinstance(space, type) else space.__name__):
                members = vars(space)
                self._unnamed += [(name, functools.partial(members.get, name)) for name in members]

    def _visit_instance(self, value: object, whole: bool) -> None:
        kind = type(value)
        self._visit(kind, whole=False)
        # The code of an installed class is not followed, so it may read anything.
        whole = whole or _is_installed(kind.__module__)
        slots = (
            name
            for base in kind.__mro__
            for name, member in vars(base).items()
            if isinstance(member, types.MemberDescriptorType)
        )
        own = [*getattr(value, "__dict__", ()), *slots]
        for name in own:
            read = functools.partial(_attribute, value, name)
            if whole:
                self._add(read, whole)
            else:
                self._unnamed.append((name, read))
        for name in set(dir(kind)).difference(own):  # which the instance may come to override
            if not _is_installed(kind.__module__) and hasattr(value, "__dict__"):
                self._unnamed.append((name, functools.partial(vars(value).get, name)))


def _parts(value: object) -> Iterable[object] | None:
    """What a container or a wrapper holds, or None for anything else."""
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, jax.Array) or not hasattr(type(value), "__array__"):
        return None
    return value.flat if isinstance(value, np.ndarray) and value.dtype == object else ()


def _contents(value: object) -> object:
    """What can change inside something that has `_parts`."""
    if isinstance(value, list | set):
        return tuple(value)
    if isinstance(value, Mapping):
        return tuple(value.items())
    if not hasattr(type(value), "__array__"):
        return None
    array, labels = np.asarray(value), tuple(map(tuple, getattr(value, "axes", ())))
    if array.dtype == object:
        return tuple(array.flat), labels
    return array.shape, array.dtype.str, zlib.crc32(array.tobytes()), labels


def _fingerprint(value: object) -> object:
    if isinstance(value, _SCALARS):
        return type(value), value
    if isinstance(value, _INEXACT):
        return repr(value)  # under which NaN equals itself
    if isinstance(value, tuple):
        return tuple(map(_fingerprint, value))
    return value if hasattr(type(value), "isoformat") else Identity(value)


def _attribute(owner: object, name: str) -> object:
    try:
        return object.__getattribute__(owner, name)
    except AttributeError:
        return None


def _cell_contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


@functools.cache
def _is_installed(module: str | None) -> bool:
    """Whether a module belongs to Python, to an installed package or to this one."""
    if (module or "").partition(".")[0] in {*sys.stdlib_module_names, __name__.partition(".")[0]}:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return "site-packages" in file or file.startswith(sysconfig.get_path("purelib"))
