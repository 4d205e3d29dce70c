"""A function of pytrees as a native kernel. One kernel serves series and batches of every size."""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
from jax.core import ShapedArray
from jax.extend.core import mapped_aval
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .._compile import backend, selftest
from .._compile.kernel import Conditions, Kernel, trace_context, with_length
from .._compile.launch import Launch, all_results
from .._compile.native.compiler import missing_support
from .._compile.native.graph import is_static
from .._compile.operation import Arrays
from .compiling import key_of, watch_of
from .tracing import Static, rejoin, separate

T = TypeVar("T")


class Native(NamedTuple):
    """How a call's kernel runs.

    Attributes:
        lanes: How many runs fill its vectors.
        lengths: Maps the data to a name for each leaf whose second axis may have any length, and to
            an empty one for the rest.
    """

    lanes: int
    cores: int
    interruptible: bool = False
    lengths: Callable[[tuple], PyTree] | None = None


def is_chosen() -> bool:
    """Whether calls on a CPU should try native kernels."""
    return backend.current() != "xla" and not jax.config.jax_disable_jit and selftest.is_working()


class _Function(Generic[T]):
    """`fn` on the arrays among its arguments. It lives as long as a kernel of it does."""

    def __init__(self, fn: Callable[..., T], static: Static, data: list) -> None:
        self._fn, self._static = fn, static
        self._is_data = [leaf is not None for leaf in data]
        self.watch = watch_of(static)
        self.structure: PyTreeDef | None = None  # of the result

    def __call__(self, arrays: Arrays) -> Arrays:
        left = iter(arrays)
        data = [next(left) if is_data else None for is_data in self._is_data]
        results, self.structure = jax.tree.flatten(self._fn(*rejoin(data, self._static)))
        self.watch.drop_changed()
        return results


# The programs that call a kernel keep it alive.
_kernels: weakref.WeakValueDictionary[Hashable, Kernel] = weakref.WeakValueDictionary()


def _traced(
    function: _Function, types: list[ShapedArray], general: list[ShapedArray], **options: object
) -> Kernel:
    make = functools.partial(Kernel, function, **options)
    if general != types and not function.watch.tracers:
        try:
            kernel = make(general)
            if not any(isinstance(c, jax.core.Tracer) for c in kernel.jaxpr.consts):
                return kernel
        except Exception:  # it needs the lengths themselves, or it will raise this again
            backend.LOG.debug("A kernel is compiled for one length only.", exc_info=True)
    return make(types)


def in_kernel(
    fn: Callable[..., T],
    arguments: tuple,
    how: Native,
    names: Sequence[str] = (),
    blocks: int | None = None,
    mapped: Sequence[bool] = (),
) -> tuple[T] | None:
    """`(fn(*arguments),)`, or None if that is for XLA to run. Call it while tracing.

    Args:
        names: For the arguments' first leaves, as `Native.lengths` gives them.
        blocks: If given, `fn` is mapped along a first axis of this length.
        mapped: Which of the arguments' first leaves have that axis.
    """
    data, static = separate(arguments)
    arrays, flags, types, general = [], [], [], []
    for k, leaf in enumerate(data):
        if leaf is not None:
            flags.append(k < len(mapped) and mapped[k])
            arrays.append(leaf)
            types.append(_type_of(leaf, flags[-1]))
            general.append(with_length(types[-1], 1, names[k] if k < len(names) else ""))
    if not all(is_static(*aval.shape) for aval in types):  # `jax.export` is tracing
        return None
    conditions, lanes = Conditions.now(how.cores), how.lanes if blocks is None else 1
    keys = [(key_of(fn, static), *t, conditions, lanes, trace_context()) for t in (general, types)]
    kernel = _kernels.get(keys[0]) or _kernels.get(keys[1])
    if kernel is None or not kernel.fn.watch.is_current():
        function = _Function(fn, static, data)
        kernel = _traced(function, types, general, conditions=conditions, lanes=lanes)
    function, traced = kernel.fn, [c for c in kernel.jaxpr.consts if isinstance(c, jax.core.Tracer)]
    if missing := missing_support(kernel.jaxpr.jaxpr):
        backend.fall_back(conditions.backend, missing)
        return None
    if traced:
        kernel = kernel.with_closure()
        arrays, flags = [*arrays, *traced], [*flags, *[False] * len(traced)]
    else:
        _kernels[keys[kernel.types != general]] = kernel
    grid = () if blocks is None else (blocks,)
    launch = Launch(
        kernel,
        grid,
        tuple((flag,) * len(grid) for flag in flags),
        all_results(kernel),
        how.interruptible,
    )
    return (jax.tree.unflatten(function.structure, launch(arrays)),)


def _type_of(leaf: Array, is_mapped: bool) -> ShapedArray:
    aval = jax.typeof(leaf)
    return mapped_aval(aval.shape[0], 0, aval) if is_mapped else aval
