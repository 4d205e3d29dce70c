"""Results that a kernel left in host memory, as JAX arrays."""

import functools

import jax
import numpy as np
from jax._src.lib import xla_client
from jax.core import ShapedArray
from jax.sharding import SingleDeviceSharding


class OnHost(np.ndarray):
    """A result that is to become a JAX array only if someone asks for it."""

    _array: jax.Array | None = None

    def as_jax(self) -> jax.Array:
        """`jnp.asarray` in a tenth of the time, of the same type whatever the settings are now."""
        if self._array is None:
            aval, sharding, devices = _placement(self.shape, self.dtype)
            self._array = xla_client.batched_device_put(
                aval, sharding, [np.array(self)], devices, committed=False, enable_x64=True
            )
        return self._array


@functools.lru_cache(maxsize=256)
def _placement(
    shape: tuple[int, ...], dtype: np.dtype
) -> tuple[ShapedArray, SingleDeviceSharding, list[jax.Device]]:
    device = jax.local_devices(backend="cpu")[0]
    return ShapedArray(shape, dtype), SingleDeviceSharding(device), [device]
