"""How many cores and how much memory this process may use, as a container limits them."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax

_ROOT = Path("/")
_MUCH = 2**26  # bytes


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control groups, of version 1 or 2, and of those above them."""
    for line in _words(root / "proc/self/cgroup"):
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            mount, own = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
            yield from (mount / part for part in (own, *own.parents))


@functools.cache
def core_quota(root: Path = _ROOT) -> float:
    quotas = [math.inf]
    for group in _groups("cpu", root):
        files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        words = [word for name in files for word in _words(group / name)]
        if len(words) == 2 and words[0].isdecimal():
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def count_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, core_quota()))


@functools.cache
def host_memory(root: Path = _ROOT) -> float:
    """In bytes, or infinite where the system does not say."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in _groups("memory", root):
        words = _words(group / "memory.max") + _words(group / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdecimal()]
    return min(limits)


@functools.cache
def device_memory(device: jax.Device) -> float:
    """In bytes. The host's stands in where a device does not say."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


@functools.cache
def _memory() -> float:
    """That of all this process's accelerators, or else the host's."""
    devices = jax.local_devices()
    return host_memory() if devices[0].platform == "cpu" else sum(map(device_memory, devices))


def check_memory(
    size: float, causes: Mapping[str, int], remedy: str, *, on_host: bool = False
) -> None:
    """Refuse a call that needs `size` bytes. `causes` are the arguments that make it so large."""
    available = host_memory() if on_host else _memory()
    if size > available:
        named = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count > 1)
        raise ValueError(
            f"With {named}, this call needs {size / 1e9:,.1f} GB, and the process may use "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


def make_room(size: float) -> None:
    """Before a call that needs this many bytes, if that is much, have glibc return what is free.

    It keeps freed results for the thread that allocated them, and XLA may use another next time.
    """
    if size > _MUCH and sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # musl has none
            ctypes.CDLL(None).malloc_trim(0)


def memory_maps_are_scarce() -> bool:
    """Each compiled program takes hundreds, and XLA aborts when Linux grants no more."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > allowed / 2
    except OSError:
        return False
