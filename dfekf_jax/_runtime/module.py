"""The base of the classes whose attributes every call reads."""

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose bound methods are plain ones, and not pytrees.

    To make them pytrees, Equinox passes every attribute through Python code. That would be a third
    of the time that a call spends outside its kernel.
    """

    __getattribute__ = object.__getattribute__
