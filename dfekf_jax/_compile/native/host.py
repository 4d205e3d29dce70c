"""A loaded kernel, called from Python on NumPy buffers and not by XLA."""

import ctypes
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from . import arena, driver
from .graph import Size

_Run = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 6)
_NEVER = b"\0"
_MOST_KEPT = 2**20  # bytes that stay allocated for the next call
Layout: TypeAlias = tuple[tuple[int, ...], np.dtype]  # a shape and a type


def _record(layouts: Sequence[Layout]) -> np.ndarray:
    """Aligned memory for arrays like these, as one structured scalar."""
    sizes = [int(np.prod(shape)) * dtype.itemsize for shape, dtype in layouts]
    starts = np.cumsum([0, *(size + -size % arena.ALIGNMENT for size in sizes)]).tolist()
    fields = {"names": [f"f{k}" for k in range(len(sizes))], "offsets": starts[:-1]}
    formats = [(dtype, shape) for shape, dtype in layouts]
    dtype = np.dtype(fields | {"formats": formats, "itemsize": starts[-1]})  # type: ignore[call-overload]
    return driver.aligned(starts[-1])[: starts[-1]].view(dtype).reshape(())


class _Buffers:
    """All the memory that one call needs."""

    def __init__(self, kernel: "HostKernel") -> None:
        given, found = _record(kernel.arguments), _record(kernel.results)
        self.inputs = [given[name] for name in given.dtype.names or ()]
        self.raw, self.dtype = found.reshape(1).view(np.uint8).data, found.dtype
        self.names = names = found.dtype.names or ()
        self.constants: Sequence[np.ndarray] | None = None  # which the last inputs hold
        addresses = [a.ctypes.data for a in (*self.inputs, *map(found.__getitem__, names))]
        arena_bytes, sizes, offsets = kernel.needs
        tables = [np.array([*numbers, 0], np.int64) for numbers in (addresses, sizes, offsets)]
        self._memory = [tables[0], driver.aligned(arena_bytes), kernel.constants, *tables[1:]]
        self.pointers = [ctypes.c_void_p(array.ctypes.data) for array in self._memory]
        self.is_small = given.nbytes + found.nbytes + arena_bytes <= _MOST_KEPT


class HostKernel:
    """A kernel for arrays of fixed shapes. Several threads may call it at once.

    Attributes:
        has_open_loop: Whether it has a loop of unknown length, and so may take long.
    """

    def __init__(
        self,
        code: driver.Code,
        evaluate: Callable[[Size], int],
        arguments: Sequence[Layout],
        results: Sequence[Layout],
    ) -> None:
        self.arguments, self.results, self.needs = arguments, results, code.needs.at(evaluate)
        self.has_open_loop = code.needs.has_open_loop
        function, self.constants = driver.entry_of(code)
        self._code, self._run, self._idle = code, _Run(function), list[_Buffers]()

    def __call__(
        self, values: Sequence[ArrayLike], constants: Sequence[np.ndarray], stop: int, kind: type
    ) -> list[np.ndarray]:
        """Copies of its results.

        Args:
            values: Its first arguments.
            constants: The others. They are copied again only if this is another object.
            stop: The address of a byte that stops the kernel when it is set, or zero.
            kind: The class of the results: `np.ndarray` or a subclass.
        """
        try:
            buffers = self._idle.pop()
        except IndexError:
            buffers = _Buffers(self)
        if buffers.constants is not constants:
            values, buffers.constants = [*values, *constants], constants
        for buffer, value in zip(buffers.inputs, values, strict=False):
            buffer[...] = value
        if status := self._run(*buffers.pointers, stop or _NEVER):
            if status == 1:
                raise KeyboardInterrupt
            raise jax.errors.JaxRuntimeError(ctypes.string_at(status).decode())
        copy = kind((), buffers.dtype, bytes(buffers.raw))
        if buffers.is_small:
            self._idle.append(buffers)
        return [copy[name] for name in buffers.names]
