"""Python functions that a kernel calls, on copies of its arrays."""

import collections
import ctypes
import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from .graph import Shape

Type = tuple[Shape, np.dtype]

# The driver reads a message after its callback has returned.
_messages: collections.deque[ctypes.Array] = collections.deque(maxlen=1024)


@dataclasses.dataclass(frozen=True, eq=False)
class OnNumpy:
    """A function for `jax.pure_callback` that needs no JAX arrays, so a kernel can call it."""

    fn: Callable[..., PyTree]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.fn(*jax.tree.map(np.asarray, arguments))


def _array_at(address: int, shape: Shape, dtype: np.dtype) -> np.ndarray:
    memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(address)
    return np.ndarray(shape, dtype, memoryview(memory))


class Callback:
    """`fn` as a C function of a pointer to a status, and pointers to its arguments and results.

    It sets the status to zero, or to the address of its exception's text. If it is interrupted
    before it can do either, the status stays as it was.
    """

    def __init__(
        self, fn: Callable[..., Sequence], arguments: Sequence[Type], results: Sequence[Type]
    ) -> None:
        def call(status: int, *addresses: int) -> None:
            try:
                pairs = zip(addresses, (*arguments, *results), strict=True)
                arrays = [_array_at(address, *kind) for address, kind in pairs]
                values = fn(*(array.copy() for array in arrays[: len(arguments)]))
                for array, value in zip(arrays[len(arguments) :], values, strict=True):
                    array[...] = value
                outcome = 0
            except BaseException as error:
                lines = f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())
                text = ctypes.create_string_buffer("\n".join(lines).encode(errors="replace"))
                _messages.append(text)
                outcome = ctypes.addressof(text)
            ctypes.c_int64.from_address(status).value = outcome

        pointers = [ctypes.c_void_p] * (1 + len(arguments) + len(results))
        self._function = ctypes.CFUNCTYPE(None, *pointers)(call)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value
