"""A program that is called again and again on NumPy arrays, where JAX's dispatch would dominate."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compile.native.graph import UnsupportedError
from .._compile.settings import library_settings
from .._compile.tracing import separate
from . import native
from .blocks import Program, alone
from .callbacks import reraising
from .compiling import Bound
from .devices import on_cpu
from .lanes import Lengths, Size, bound_run


class Direct:
    """`one_run` for data like the example, from a list of its leaves to those of the result.

    On a CPU it calls the native kernel itself, on buffers of its own, so one thread at a time may
    use it. The program's numbers are copied now, and later changes to them are not noticed.
    """

    def __init__(self, program: Program, data: tuple, size: Size, lengths: Lengths) -> None:
        self.run: Callable[[list], list[np.ndarray]]
        self.structure: PyTree  # of the result
        with library_settings():
            if not (on_cpu() and native.is_chosen() and self._bind(program, data, lengths)):
                self._dispatch(bound_run(program, data, size), data)

    def _bind(self, program: Program, data: tuple, lengths: Lengths) -> bool:
        how = native.Native(lanes=1, cores=1, lengths=lengths)
        names = jax.tree.leaves(lengths(data))
        if (found := native.kernel_for(alone, (data, program), how, names)) is None:
            return False
        kernel, self.structure = found
        arrays = [leaf for leaf in separate((data, program))[0] if leaf is not None]
        try:
            self.run = functools.partial(reraising, kernel.on_host(list(map(_as_numbers, arrays))))
        except UnsupportedError:  # which the dispatched call reports
            return False
        return True

    def _dispatch(self, bound: Bound, data: tuple) -> None:
        self.structure = jax.tree.structure(bound(data))
        examples, given = jax.tree.flatten(jax.tree.map(np.asarray, data))

        def run(leaves: list) -> list[np.ndarray]:
            arrays = map(np.full_like, examples, leaves)
            return jax.device_get(jax.tree.leaves(bound(jax.tree.unflatten(given, arrays))))

        self.run = run


def _as_numbers(leaf: PyTree) -> np.ndarray:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)
