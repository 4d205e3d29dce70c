"""Exceptions from Python that compiled code called. XLA passes on only their text."""

import collections
from collections.abc import Callable
from typing import TypeVar

import jax

T = TypeVar("T")

_raised: collections.deque[Exception] = collections.deque(maxlen=64)


def remember(error: Exception) -> None:
    """Keep an exception that is about to leave a callback, for `reraising` to find."""
    _raised.append(error)


def came_from_callback(error: Exception) -> bool:
    return error in _raised


def reraising(call: Callable[..., T], *arguments: object) -> T:
    """Call compiled code. If a callback fails in it, raise that callback's own exception."""
    try:
        return call(*arguments)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        for cause in reversed(list(_raised)):
            quoted = f"{type(cause).__name__}: {cause}".rstrip(": ")
            if quoted in str(error):
                raise cause from None
        raise
