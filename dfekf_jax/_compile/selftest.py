"""A short test, on first use, that native kernels run on this machine and give right results."""

import functools
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray

from . import backend
from .interpreter import in_background
from .kernel import Conditions, Kernel
from .launch import Launch
from .operation import Arrays

_lock = threading.Lock()


def is_working() -> bool:
    """If not, this warns once, or raises under `backend("native")`."""
    with _lock:
        fault = _fault()
    if fault:
        backend.fall_back(backend.current(), f"this machine ({fault})")
    return not fault


@functools.cache
def _fault() -> str | None:
    try:
        # A new thread is outside all of the caller's transformations and settings.
        in_background(_run).result()
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
        if backend.current() != "native":
            message = f"dfekf-jax runs on XLA, which is slower, as its self-test failed ({fault})."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return fault
    return None


def _run() -> None:
    """Two threads, a vector with idle lanes, a lane for the C library, and a sum."""
    x = np.linspace(-3, 3, 22).reshape(2, 11)
    x[1, 4] = -720

    def fn(arrays: Arrays) -> Arrays:
        return [jax.lax.exp(arrays[0]), jax.lax.reduce_sum(arrays[0], (0,))]

    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        conditions = Conditions.now(cores=2)._replace(backend="native")
        kernel = Kernel(fn, [ShapedArray(x.shape[1:], jnp.float64)], conditions, lanes=1)
        with jax.transfer_guard("allow"):
            results = jax.device_get(Launch(kernel, (2,), ((True,),), (0, 1))([x]))  # type: ignore[list-item]
    for found, expected in zip(results, (np.exp(x), x.sum(axis=1)), strict=True):
        if not np.allclose(found, expected, rtol=1e-14, atol=1e-300):
            raise ArithmeticError("a kernel gave a wrong result")
