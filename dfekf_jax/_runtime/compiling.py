"""The border between Python and compiled code."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from .callbacks import reraising
from .tracing import Static, rejoin, separate

T = TypeVar("T")


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, with arrays and Python floats as data and all other leaves static."""

    def traced(static: Static, data: list) -> T:
        # A GPU's default rounds the factors of a product, which would swamp small differences.
        with jax.default_matmul_precision("highest"):
            return fn(*rejoin(data, static))

    traced.__name__ = fn.__name__
    jitted = jax.jit(traced, static_argnums=0)

    @functools.wraps(fn)
    def call(*arguments: object) -> T:
        data, static = separate(arguments)
        return reraising(jitted, static, data)

    return call
