"""Results that a kernel left in host memory, as JAX arrays."""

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


class OnHost(np.ndarray):
    """A result that is to become a JAX array only if someone asks for it."""

    _array: jax.Array | None = None

    def as_jax(self) -> jax.Array:
        if self._array is None:
            self._array = adopt(np.array(self))
        return self._array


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
