"""A loaded kernel, called from Python on NumPy buffers and not by XLA."""

import ctypes
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from . import arena, driver
from .graph import Size

_Run = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 6)
Layout: TypeAlias = tuple[tuple[int, ...], np.dtype]  # a shape and a type


def _record(layouts: Sequence[Layout]) -> np.ndarray:
    """Aligned memory for arrays like these, as one structured scalar."""
    sizes = [int(np.prod(shape)) * dtype.itemsize for shape, dtype in layouts]
    starts = np.cumsum([0, *(size + -size % arena.ALIGNMENT for size in sizes)]).tolist()
    fields = {"names": [f"f{k}" for k in range(len(sizes))], "offsets": starts[:-1]}
    formats = [(dtype, shape) for shape, dtype in layouts]
    dtype = np.dtype(fields | {"formats": formats, "itemsize": starts[-1]})  # type: ignore[call-overload]
    return driver.aligned(starts[-1])[: starts[-1]].view(dtype).reshape(())


def bind(
    code: driver.Code,
    evaluate: Callable[[Size], int],
    arguments: Sequence[np.ndarray],
    results: Sequence[Layout],
) -> Callable[[list], list[np.ndarray]]:
    """The kernel as a function of new values for its first arguments. Its results are copies."""
    given, found = _record([(a.shape, a.dtype) for a in arguments]), _record(results)
    inputs, names = [given[name] for name in given.dtype.names or ()], found.dtype.names or ()
    for buffer, value in zip(inputs, arguments, strict=True):
        buffer[...] = value
    arena_bytes, sizes, offsets = code.needs.at(evaluate)
    addresses = [buffer.ctypes.data for buffer in (*inputs, *map(found.__getitem__, names))]
    function, constants = driver.entry_of(code)
    tables = [np.array([*numbers, 0], np.int64) for numbers in (addresses, sizes, offsets, ())]
    memory = [tables[0], driver.aligned(arena_bytes), constants, *tables[1:]]
    run, pointers = _Run(function), [ctypes.c_void_p(array.ctypes.data) for array in memory]
    raw, dtype = found.reshape(1).view(np.uint8).data, found.dtype

    def call(values: list, _alive: tuple = (code, memory)) -> list[np.ndarray]:
        for buffer, value in zip(inputs, values, strict=False):
            buffer[...] = value
        if status := run(*pointers):
            if status == 1:
                raise KeyboardInterrupt
            raise jax.errors.JaxRuntimeError(ctypes.string_at(status).decode())
        copy = np.ndarray((), dtype, bytes(raw))
        return [copy[name] for name in names]

    return call
