"""A small program that is called again and again, where JAX's dispatch would dominate.

On a CPU, Python then calls the native kernel itself, on NumPy buffers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .._compile.arrays import Slot
from .._compile.kernel import Conditions, cache_token
from .._compile.native.driver import in_main_thread, stopping_on_interrupt
from .._compile.native.graph import UnsupportedError
from .._compile.native.host import HostKernel
from .._compile.settings import library_settings
from .._compile.tracing import Static, separate
from . import native
from .blocks import Program, alone
from .callbacks import reraising
from .compiling import kept, key_of, watch_of

T = TypeVar("T")


class _Loaded:
    """The kernel for one structure and set of types, unless it is for XLA to run."""

    def __init__(self, arguments: tuple, static: Static, arrays: list, how: native.Native) -> None:
        self.watch = watch_of(static)
        self.run: HostKernel | None = None
        names = jax.tree.leaves(how.lengths(arguments[0])) if how.lengths else []
        if found := native.kernel_for(alone, arguments, how, names):
            self._kernel, self.structure = found
            try:
                self.run = self._kernel.on_host([array.shape for array in arrays])
            except UnsupportedError:  # which the dispatched call reports
                self.run = None
        self.watch.drop_changed()


class Direct(Generic[T]):
    """A compiled program for data of fixed shapes and types. Its parameters are copied once.

    Attributes:
        structure: That of the result.
        slots: Where its leaves lie in the bytes that a call returns.
    """

    def __init__(self, loaded: _Loaded, run: HostKernel, constants: list[np.ndarray]) -> None:
        self._loaded, self._constants = loaded, constants
        self._run: Callable[..., bytes] = partial(reraising, run) if run.calls_back else run
        self.watch, self._may_be_long = loaded.watch, run.has_open_loop
        self.structure: PyTreeDef = loaded.structure
        self.slots: list[Slot] = run.results

    @classmethod
    @library_settings()
    def of(cls, program: Program[T], data: tuple, how: native.Native) -> "Direct[T] | None":
        """None if the program has no kernel."""
        leaves, static = separate((data, program))
        given, count = [leaf for leaf in leaves if leaf is not None], len(jax.tree.leaves(data))
        if any(leaf is None for leaf in leaves[:count]):  # a Python integer, which is no argument
            return None
        arrays, types = list(map(_as_numbers, given)), tuple(map(jax.typeof, given))
        key = key_of(alone, static), types, Conditions.now(how.cores), cache_token()
        loaded = kept(key, lambda: _Loaded((data, program), static, arrays, how))
        return None if loaded.run is None else cls(loaded, loaded.run, arrays[count:])

    def __call__(self, leaves: Sequence, earlier: bytes = b"") -> bytes:
        """The leaves of the result, given those of the data. Ctrl-C stops it.

        `earlier` is as for `HostKernel`.
        """
        if self._may_be_long and in_main_thread():
            return stopping_on_interrupt(partial(self._run, leaves, self._constants, earlier))
        return self._run(leaves, self._constants, earlier)

    def on_numpy(self, leaves: Sequence) -> list[np.ndarray]:
        """Likewise as arrays, for a short call."""
        memory = self._run(leaves, self._constants)
        return [slot.read(memory) for slot in self.slots]


def _as_numbers(leaf: PyTree) -> np.ndarray:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.array(jax.random.key_data(leaf) if is_key else leaf)
