"""CPython, set up for tracing and compiling, which make many objects in deeply nested calls."""

import gc
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def while_compiling(fn: Callable[[], T]) -> T:
    """`fn()`, spared two costs that can each be a fifth of its time.

    Most of its objects stay, so looking for garbage among them is in vain. And CPython keeps frames
    in chunks of 16 kB, which it maps and unmaps for every call that crosses a chunk's end. This
    function's own frame is so large that its chunk has room for all the frames below it.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return fn()
    finally:
        if was_enabled:
            gc.enable()


while_compiling.__code__ = while_compiling.__code__.replace(co_stacksize=2**16)


def in_background(fn: Callable[[], T]) -> Future[T]:
    """`fn()` in a new thread. A pool would refuse it once the main thread has ended."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(fn())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future
