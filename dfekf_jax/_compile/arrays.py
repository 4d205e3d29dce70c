"""Results that a kernel left in host memory, as JAX arrays."""

import dataclasses
import functools

import jax
import numpy as np
from jax._src.lib import xla_client
from jax.core import ShapedArray
from jax.sharding import (
    AbstractMesh,
    NamedSharding,
    PartitionSpec,
    Sharding,
    make_single_device_sharding,
)


@dataclasses.dataclass(frozen=True, slots=True)
class Slot:
    """Where an array lies in the bytes that hold all of a kernel's results."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int

    def read(self, memory: bytes | memoryview) -> np.ndarray:
        """A view."""
        return np.ndarray(self.shape, self.dtype, memory, self.offset)


def adopt(array: np.ndarray) -> jax.Array:
    """A JAX array on the CPU, of the same type whatever the settings, that may share this memory.

    It takes a tenth of the time of `jax.device_put`.
    """
    aval, sharding, devices = _placement(array.shape, array.dtype, jax.default_device.value)
    return xla_client.batched_device_put(aval, sharding, [array], devices, False, enable_x64=True)


@functools.lru_cache(maxsize=256)
def _placement(
    shape: tuple[int, ...], dtype: np.dtype, chosen: jax.Device | str | None
) -> tuple[ShapedArray, Sharding, list[jax.Device]]:
    devices = jax.local_devices(backend="cpu")
    device = chosen if chosen in devices else devices[0]
    nowhere = NamedSharding(AbstractMesh((), ()), PartitionSpec())  # whatever mesh is in force
    return (
        ShapedArray(shape, dtype, sharding=nowhere),
        make_single_device_sharding(device),
        [device],
    )
