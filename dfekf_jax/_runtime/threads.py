"""Blocks of runs spread over the cores of one CPU device.

XLA keeps a loop on one core, but programs that come from different threads run side by side.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from .._compile import backend
from .callbacks import reraising

T = TypeVar("T")

# JAX adopts host memory without a copy if it begins at a multiple of this many bytes.
_ALIGNMENT = 64


def side_by_side(
    calls: Sequence[Callable[[], T]],
    threads: int | None = None,
    ended: threading.Event | None = None,
) -> list[T]:
    """The results of the calls, which must wait for whatever they start.

    `ended` is set on an error or Ctrl-C too, for long calls to look at.
    """
    if len(calls) == 1:
        return [calls[0]()]
    x64, device, chosen = jax.enable_x64.value, jax.default_device.value, backend.chosen.value

    def work(call: Callable[[], T]) -> T:
        with jax.enable_x64(x64), jax.default_device(device), backend.chosen(chosen):  # per thread
            return call()

    pool = ThreadPoolExecutor(threads or len(calls))
    try:
        return list(pool.map(work, calls))
    finally:
        if ended is not None:
            ended.set()
        pool.shutdown(cancel_futures=True)  # so that an error or Ctrl-C need not wait for the rest


def in_threads(block: Callable[[int], T], runs: int, lanes: int, workers: int) -> T:
    """Join the results of `block(first)`, each of which holds `lanes` runs on its first axis."""
    joined: dict[int, np.ndarray] = {}

    def work(first: int) -> PyTree:
        leaves, structure = jax.tree.flatten(reraising(jax.block_until_ready, block(first)))
        for i, leaf in enumerate(map(np.asarray, leaves)):
            if i not in joined:
                joined.setdefault(i, _allocate((runs, *leaf.shape[1:]), leaf.dtype))
            joined[i][first : first + lanes] = leaf[: runs - first]
        return structure

    # Spare threads keep the cores busy while others wait for the interpreter between blocks.
    calls = [functools.partial(work, first) for first in range(0, runs, lanes)]
    structure = side_by_side(calls, 2 * workers - 1)[0]
    return structure.unflatten(jax.device_put([joined[i] for i in range(len(joined))]))


def _allocate(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class _OneBlasThread:
    """Keeps LAPACK's own threads from spinning on cores that all have a worker.

    The limit is the whole process's, so the last of several callers lifts it. Only the thread that
    has set it may do that, so it gets a thread of its own.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._owner, pools = ThreadPoolExecutor(1), _thread_pools()
                enter = self._limit.enter_context
                self._owner.submit(lambda: enter(pools.limit(limits=1, user_api="blas"))).result()
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                with self._owner:
                    self._owner.submit(self._limit.close).result()


one_blas_thread = _OneBlasThread()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX calls this LAPACK, which has to be loaded to be found)

    return ThreadpoolController()
