"""Blocks of runs spread over the cores of one CPU device.

XLA keeps a loop on one core, but programs that come from different threads run side by side.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from .callbacks import reraising

T = TypeVar("T")

# JAX adopts host memory without a copy if it begins at a multiple of this many bytes.
_ALIGNMENT = 64


def in_threads(block: Callable[[int], T], runs: int, lanes: int, workers: int) -> T:
    """Join the results of `block(first)`, each of which holds `lanes` runs on its first axis."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    joined: dict[int, np.ndarray] = {}

    def work(first: int) -> PyTree:
        with jax.enable_x64(x64), jax.default_device(device):  # these settings are per thread
            leaves, structure = jax.tree.flatten(reraising(jax.block_until_ready, block(first)))
        for i, leaf in enumerate(map(np.asarray, leaves)):
            if i not in joined:
                joined.setdefault(i, _allocate((runs, *leaf.shape[1:]), leaf.dtype))
            joined[i][first : first + lanes] = leaf[: runs - first]
        return structure

    # Spare threads keep the cores busy while others wait for the interpreter between blocks.
    pool = ThreadPoolExecutor(2 * workers - 1)
    try:
        structure, *_ = pool.map(work, range(0, runs, lanes))
    finally:
        pool.shutdown(cancel_futures=True)  # so that an error or Ctrl-C need not wait for the rest
    return structure.unflatten(jax.device_put([joined[i] for i in range(len(joined))]))


def _allocate(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class _OneBlasThread:
    """Keeps LAPACK's own threads from spinning on cores that all have a worker.

    The limit is the whole process's, so the last of several callers lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


one_blas_thread = _OneBlasThread()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX calls this LAPACK, which has to be loaded to be found)

    return ThreadpoolController()
