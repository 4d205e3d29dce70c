"""The base of the classes whose attributes every call reads."""

import equinox as eqx

_PACKAGE = __name__.partition(".")[0]


class Module(eqx.Module):
    """An Equinox module whose bound methods are plain ones, and not pytrees.

    To make them pytrees, Equinox passes every attribute through Python code. That would be a third
    of the time that a call spends outside its kernel. A user's subclass gets Equinox's way back.
    """

    __getattribute__ = object.__getattribute__

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        is_ours = cls.__module__.partition(".")[0] == _PACKAGE
        if not is_ours and cls.__getattribute__ is object.__getattribute__:
            cls.__getattribute__ = eqx.Module.__getattribute__  # type: ignore[method-assign,assignment]
