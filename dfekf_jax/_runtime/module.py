"""The base of the classes whose attributes every call reads."""

import equinox as eqx
from jaxtyping import PyTree

from .._compile.arrays import OnHost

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
    """A module whose fields may be `OnHost`, each until it is first read.

    Making a JAX array takes longer than a small step of the filter, and most are never looked at.
    Flattening, copying and `vars` read `__dict__`, and so see JAX arrays too.
    """

    def __getattribute__(self, name: str) -> object:
        value = _attribute(self, name)
        if type(value) is OnHost:
            return value.as_jax()
        if name == "__dict__":
            value |= {k: field.as_jax() for k, field in value.items() if type(field) is OnHost}
        return value

    def __getstate__(self) -> dict[str, object]:
        return vars(self)


def stored_fields(module: Lazy) -> dict[str, PyTree]:
    """Its fields as they are."""
    return _attribute(module, "__dict__")
