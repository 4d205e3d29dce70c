"""A loaded kernel, called from Python on NumPy buffers and not by XLA."""

import ctypes
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from ..arrays import Slot
from . import arena, driver
from .graph import Size

_Run = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 6)
_NEVER = b"\0"
_MOST_KEPT = 2**20  # bytes that stay allocated for the next call
Layout: TypeAlias = tuple[tuple[int, ...], np.dtype]  # a shape and a type


def _in_a_row(layouts: Sequence[Layout]) -> tuple[list[Slot], int]:
    """Aligned places for arrays like these, and the bytes that they take in all."""
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in layouts]
    *starts, end = itertools.accumulate((n + -n % arena.ALIGNMENT for n in sizes), initial=0)
    return [Slot(*layout, start) for layout, start in zip(layouts, starts, strict=True)], end


class _Buffers:
    """All the memory that one call needs."""

    def __init__(self, kernel: "HostKernel") -> None:
        self.given, self.found = (driver.aligned(size)[:size].data for size in kernel.sizes)
        self.inputs = [slot.read(self.given) for slot in kernel.arguments]
        self.constants: Sequence[np.ndarray] | None = None  # which the last inputs hold
        outputs = [slot.read(self.found) for slot in kernel.results]
        addresses = [array.ctypes.data for array in (*self.inputs, *outputs)]
        arena_bytes, sizes, offsets = kernel.needs
        tables = [np.array([*numbers, 0], np.int64) for numbers in (addresses, sizes, offsets)]
        self._memory = [tables[0], driver.aligned(arena_bytes), kernel.constants, *tables[1:]]
        self.pointers = [ctypes.c_void_p(array.ctypes.data) for array in self._memory]
        self.is_small = sum(kernel.sizes) + arena_bytes <= _MOST_KEPT


class HostKernel:
    """A kernel for arrays of fixed shapes. Several threads may call it at once.

    Attributes:
        has_open_loop: Whether it has a loop of unknown length, and so may take long.
        calls_back: Whether it calls Python, which may raise.
    """

    def __init__(
        self,
        code: driver.Code,
        evaluate: Callable[[Size], int],
        arguments: Sequence[Layout],
        results: Sequence[Layout],
    ) -> None:
        (self.arguments, given), (self.results, found) = _in_a_row(arguments), _in_a_row(results)
        self.sizes, self.needs = (given, found), code.needs.at(evaluate)
        self.has_open_loop, self.calls_back = code.needs.has_open_loop, bool(code.callbacks)
        function, self.constants = driver.entry_of(code)
        self._code, self._run, self._idle = code, _Run(function), list[_Buffers]()

    def __call__(
        self,
        values: Sequence[ArrayLike],
        constants: Sequence[np.ndarray],
        earlier: bytes = b"",
        stop: int = 0,
    ) -> bytes:
        """A copy of the memory in which its `results` lie.

        Args:
            values: The arguments before the constants.
            constants: The last ones. They are copied again only if this is another object.
            earlier: The results of a call. The first stand for any arguments before the `values`.
            stop: The address of a byte that stops the kernel when it is set, or zero.
        """
        try:
            buffers = self._idle.pop()
        except IndexError:
            buffers = _Buffers(self)
        if skipped := len(self.arguments) - len(constants) - len(values):
            end = self.arguments[skipped].offset
            buffers.given[:end] = earlier[:end]
        if buffers.constants is not constants:
            values, buffers.constants = [*values, *constants], constants
        for position, value in enumerate(values, skipped):
            buffers.inputs[position][...] = value
        if status := self._run(*buffers.pointers, stop or _NEVER):
            if status == 1:
                raise KeyboardInterrupt
            raise jax.errors.JaxRuntimeError(ctypes.string_at(status).decode())
        copy = buffers.found.tobytes()
        if buffers.is_small:
            self._idle.append(buffers)
        return copy
