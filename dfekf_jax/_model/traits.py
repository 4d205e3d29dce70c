"""What tracing tells of a model's functions, before anything is run."""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from .._compile.components import Parts, split
from .._compile.native.compiler import missing_support
from .._compile.smoothness import is_affine, is_smooth
from .._compile.tracing import Jaxpr, count_operations, primitives_in, used_arguments
from .._data.timeline import TimeAndInput

OnParts = Callable[[TimeAndInput, Parts], Parts]


class Traits:
    """The base of `System`, which sets these attributes."""

    f: OnParts  # the drift
    h: OnParts  # the observation
    # The diffusion if it is a function, without bounds, whose rule would hide what it reads.
    _plain_g: Callable[[TimeAndInput, Array], Array] | None
    _example: tuple[TimeAndInput, jax.ShapeDtypeStruct]  # the types of one time and one state

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether the drift or the diffusion uses `t`. A black box is taken to."""
        return self._drift_uses[0] or (self._plain_g is not None and self._uses(self._plain_g)[0])

    @property
    def reads_moment(self) -> bool:
        """Whether the drift uses `t` or the input."""
        return any(self._drift_uses[:-1])

    @property
    def reading_reads_time(self) -> bool:
        return self._uses(lambda now, x: self.h(now, split(x)))[0]

    @functools.cached_property
    def smooth(self) -> bool:
        """Whether the drift has no branch, step or corner in the state, the time or the input."""
        return is_smooth(self._drift_jaxpr)

    @functools.cached_property
    def reading_affine(self) -> bool:
        """Whether the observation is `H x + c`, in which `H` and `c` may depend on all else."""
        return is_affine(self._reading_jaxpr)

    @functools.cached_property
    def drift_operations(self) -> int:
        return count_operations(self._drift_jaxpr)

    @functools.cached_property
    def opaque(self) -> bool:
        """Whether the drift calls a black box."""
        return "pure_callback" in primitives_in(self._drift_jaxpr)

    @functools.cached_property
    def reading_opaque(self) -> bool:
        return "pure_callback" in primitives_in(self._reading_jaxpr)

    @property
    def has_kernel(self) -> bool:
        """Whether the native back end supports the drift and the observation in a batch."""
        jaxprs = self._drift_jaxpr, self._reading_jaxpr
        return not any(missing_support(jaxpr, in_batch=True) for jaxpr in jaxprs)

    @functools.cached_property
    def _drift_uses(self) -> list[bool]:
        return self._uses(lambda now, x: self.f(now, split(x)))

    def _uses(self, fn: Callable[[TimeAndInput, Array], PyTree]) -> list[bool]:
        """Whether the result depends on the time, on the input if any, and on the state."""
        return used_arguments(fn, *self._example)

    @functools.cached_property
    def _drift_jaxpr(self) -> Jaxpr:
        return self._traced(self.f)

    @functools.cached_property
    def _reading_jaxpr(self) -> Jaxpr:
        return self._traced(self.h)

    def _traced(self, fn: OnParts) -> Jaxpr:
        return jax.make_jaxpr(lambda now, x: fn(now, split(x)))(*self._example).jaxpr
