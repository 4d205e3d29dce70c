"""The Python side of driver.ll: the table of loaded kernels, the plan of a call, and Ctrl-C.

A kernel stays loaded while Python holds its `Code` or XLA holds an executable that calls it. Its
key is a hash of its text, so an executable from JAX's persistent cache finds it in any process.
"""

import _signal  # type: ignore[import-not-found]  # its `getsignal` takes a tenth of `signal`'s time
import ctypes
import functools
import hashlib
import math
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from importlib import resources
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from . import arena, machine
from .callbacks import Callback
from .emit import Needs, Source
from .graph import Size, UnsupportedError

T = TypeVar("T")

TARGET = "dfekf_kernel"
# Like NumPy, ask for huge pages from this many bytes. Small ones can cost a tenth of a call.
_LARGE = 2**22 if sys.platform == "linux" else math.inf

_lock = threading.RLock()
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class _Entry(ctypes.Structure):
    _fields_ = (
        ("key", ctypes.c_int64),
        ("users", ctypes.c_int64),
        ("function", ctypes.c_void_p),
        ("constants", ctypes.c_void_p),
    )


class _Driver(NamedTuple):
    library: machine.Library
    table: ctypes.Array[_Entry]
    interrupted: ctypes.c_uint8
    on_interrupt: int


@functools.cache
def _driver() -> _Driver:
    text = resources.files(__package__).joinpath("driver.ll").read_text()
    names = "state_type", "state_info", "handle", "table", "interrupted", "on_interrupt"
    library = machine.Library([text], machine.host(), names)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(library))  # XLA may call it while Python shuts down

    def capsule(address: int) -> object:
        return jax.ffi.pycapsule(ctypes.c_void_p(address))

    state = {"type_id": "state_type", "type_info": "state_info"}
    registration = {role: capsule(library.addresses[name]) for role, name in state.items()}
    jax.ffi.register_ffi_type(f"{TARGET}_state", registration, platform="cpu")  # type: ignore[arg-type]
    stages = dict.fromkeys(("instantiate", "execute"), capsule(library.addresses["handle"]))
    jax.ffi.register_ffi_target(TARGET, stages, platform="cpu")
    return _Driver(
        library,
        (_Entry * 16384).from_address(library.addresses["table"]),
        ctypes.c_uint8.from_address(library.addresses["interrupted"]),
        library.addresses["on_interrupt"],
    )


class Code:
    """A loaded kernel."""

    def __init__(self, key: int, needs: Needs, callbacks: list[Callback]) -> None:
        self.key, self.needs, self.callbacks = key, needs, callbacks

    def plan(
        self,
        evaluate: Callable[[Size], int],
        grid: Sequence[int],
        strides: Sequence[Sequence[int]],
        result_bytes: Sequence[int],
        threads: int,
        interruptible: bool,
    ) -> np.ndarray:
        """All that the driver needs for a call. Each buffer has a stride in bytes for each axis."""
        arena_bytes, sizes, offsets = self.needs.at(evaluate)
        blocks, rows = math.prod(grid), [*grid, *(stride for row in strides for stride in row)]
        large = [n for k, size in enumerate(result_bytes) if size >= _LARGE for n in (size, k)]
        head = [self.key, interruptible, min(threads, blocks), blocks, min(arena_bytes, 2**62)]
        starts = np.cumsum([9, len(rows), len(sizes), len(offsets)])
        head += [starts[1], starts[2], len(grid), starts[3]]
        return np.array([*head, *rows, *sizes, *offsets, *large, 0], np.int64)


class _Loaded(NamedTuple):
    slot: int
    library: machine.Library
    constants: np.ndarray
    holders: weakref.WeakSet[Code]


_loaded: dict[int, _Loaded] = {}


def load(source: Source, target: machine.Target, cores: int) -> Code:
    digest = hashlib.sha256(f"{target}{source.module}".encode() + source.constants)
    key = int.from_bytes(digest.digest()[:8], signed=True) or 1
    code = Code(key, source.needs, source.callbacks)
    with _lock:
        table = _driver().table
        if code.key not in _loaded:
            unload_unused()
            slot = next((k for k in range(len(table)) if not table[k].key), None)
            if slot is None:
                raise UnsupportedError(f"{len(table)} kernels that are all in use")
            library = machine.Library(source.module.texts(cores), target, ["run"])
            constants = aligned(len(source.constants))
            constants[: len(source.constants)] = np.frombuffer(source.constants, np.uint8)
            table[slot] = _Entry(code.key, 0, library.addresses["run"], constants.ctypes.data)
            _loaded[code.key] = _Loaded(slot, library, constants, weakref.WeakSet())
        _loaded[code.key].holders.add(code)
    return code


def unload_unused() -> int:
    """Free the kernels that nothing can call. Returns how many are left."""
    with _lock:
        for key, loaded in list(_loaded.items()):
            if not loaded.holders and not (entry := _driver().table[loaded.slot]).users:
                entry.key = 0
                _loaded.pop(key).library.close()
        return len(_loaded)


def aligned(size: int) -> np.ndarray:
    """At least this many zero bytes, with the slack that a kernel's own memory has."""
    memory = np.zeros(size + arena.ALIGNMENT + arena.SLACK, np.uint8)
    return memory[-memory.ctypes.data % arena.ALIGNMENT :]


def entry_of(code: Code) -> tuple[int, np.ndarray]:
    """The address of its function, and its constants."""
    with _lock:
        loaded = _loaded[code.key]
        return loaded.library.addresses["run"], loaded.constants


def in_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def stopping_on_interrupt(call: Callable[[int], T]) -> T:
    """`call(flag)` in the main thread, where Ctrl-C sets the byte at that address.

    That stops interruptible kernels, which Python's own handler would wait for.
    """
    with _lock:
        driver = _driver()
    driver.interrupted.value, flag = 0, ctypes.addressof(driver.interrupted)
    if _signal.getsignal(_signal.SIGINT) is not _signal.default_int_handler:
        return call(flag)
    handler = _set_handler(_signal.SIGINT, driver.on_interrupt)
    try:
        return call(flag)
    except Exception:
        if driver.interrupted.value:
            raise KeyboardInterrupt from None
        raise
    finally:
        _set_handler(_signal.SIGINT, handler)
