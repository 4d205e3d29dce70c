"""The base of the classes whose attributes every call reads."""

from collections.abc import Hashable
from typing import TypeAlias, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .._compile.arrays import Slot, adopt

# The results of a kernel, and a token for the shapes and types of the belief among them.
Packed: TypeAlias = tuple[bytes, Hashable]
L = TypeVar("L", bound="Lazy")

_attribute = object.__getattribute__
_PACKAGE = __name__.partition(".")[0]


class Module(eqx.Module):
    """An Equinox module whose bound methods are plain ones, and not pytrees.

    To make them pytrees, Equinox passes every attribute through Python code. That would be a third
    of the time that a call spends outside its kernel. A user's subclass gets Equinox's way back.
    """

    __getattribute__ = object.__getattribute__

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        is_ours, inherited = cls.__module__.partition(".")[0] == _PACKAGE, cls.__getattribute__
        if not is_ours and inherited in (_attribute, Lazy.__getattribute__):
            cls.__getattribute__ = eqx.Module.__getattribute__  # type: ignore[method-assign,assignment]


class Lazy(Module):
    """A module whose fields may be `Slot`s in its packed results, each until it is first read.

    Making a JAX array takes longer than a small step of the filter, and most are never looked at.
    Flattening, copying and `vars` read `__dict__`, and so see JAX arrays too.
    """

    __slots__ = ("_packed",)

    def __getattribute__(self, name: str) -> object:
        value = _attribute(self, name)
        if type(value) is Slot:
            array = adopt(on_host(self, value).copy())
            value = _attribute(self, "__dict__")[name] = array
        elif name == "__dict__" and Slot in map(type, value.values()):
            value |= {field: getattr(self, field) for field in value}
        return value

    def __getstate__(self) -> dict[str, object]:
        return vars(self)


def stored_fields(module: Lazy) -> dict[str, PyTree]:
    """Its fields as they are."""
    return _attribute(module, "__dict__")


def on_host(module: Lazy, slot: Slot) -> np.ndarray:
    """One of its fields, without making a JAX array of it."""
    return slot.read(_attribute(module, "_packed")[0])


def lazily(kind: type[L], fields: dict[str, object], packed: Packed | None) -> L:
    """A module from all its fields, unchecked. Any slots among them lie in `packed`."""
    module = object.__new__(kind)
    object.__setattr__(module, "__dict__", fields)
    object.__setattr__(module, "_packed", packed)
    return module


def packed_in(module: Lazy) -> Packed | None:
    try:
        return _attribute(module, "_packed")
    except AttributeError:
        return None
