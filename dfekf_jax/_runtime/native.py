"""A function of pytrees as a native kernel. One kernel serves series and batches of every size."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import jax
from jax.core import ShapedArray
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .._compile import backend, selftest
from .._compile.kernel import (
    Conditions,
    Kernel,
    argument_type,
    cache_token,
    jit_is_disabled,
    with_length,
)
from .._compile.launch import Launch, all_results
from .._compile.native.compiler import missing_support
from .._compile.native.graph import is_static
from .._compile.operation import Arrays
from .._compile.tracing import Static, rejoin, separate
from .compiling import key_of, watch_of

T = TypeVar("T")
Types: TypeAlias = tuple[ShapedArray, ...]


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
    return backend.current() != "xla" and not jit_is_disabled() and selftest.is_working()


class _Function(Generic[T]):
    """`fn` on the arrays among its arguments. It lives as long as a kernel of it does."""

    def __init__(self, fn: Callable[..., T], static: Static, data: list) -> None:
        self._fn, self._static = fn, static
        self._is_data = [leaf is not None for leaf in data]
        self.watch = watch_of(static)
        self.structure: PyTreeDef  # of the result, once it has been traced

    def __call__(self, arrays: Arrays) -> Arrays:
        left = iter(arrays)
        data = [next(left) if is_data else None for is_data in self._is_data]
        results, self.structure = jax.tree.flatten(self._fn(*rejoin(data, self._static)))
        self.watch.drop_changed()
        return results


# The programs that call a kernel keep it alive.
_kernels: weakref.WeakValueDictionary[Hashable, Kernel] = weakref.WeakValueDictionary()


def _kernel_of(
    fn: Callable, static: Static, data: list, types: Types, general: Types, how: Native
) -> Kernel:
    """For the `general` types if it can be traced so. It is kept unless it closes over tracers."""
    conditions = Conditions.now(how.cores)
    key = key_of(fn, static), conditions, how.lanes, cache_token()
    known = _kernels.get((key, general)) or _kernels.get((key, types))
    if known and cast(_Function, known.fn).watch.is_current():
        return known
    function = _Function(fn, static, data)
    if general != types and not function.watch.tracers:
        try:
            if not (kernel := Kernel(function, general, conditions, how.lanes)).closure:
                _kernels[key, general] = kernel
                return kernel
        except Exception:  # it needs the lengths themselves, or it will raise this again
            backend.LOG.debug("A kernel is compiled for one length only.", exc_info=True)
    if not (kernel := Kernel(function, types, conditions, how.lanes)).closure:
        _kernels[key, types] = kernel
    return kernel


def kernel_for(
    fn: Callable, arguments: tuple, how: Native, names: Sequence[str], mapped: Sequence[bool] = ()
) -> tuple[Kernel, PyTreeDef] | None:
    """That of `fn(*arguments)` and the structure of its result, or None if it is for XLA to run."""
    data, static = separate(arguments)
    given = [k for k, leaf in enumerate(data) if leaf is not None]
    types = tuple(argument_type(data[k], k < len(mapped) and mapped[k]) for k in given)
    if not all(is_static(*aval.shape) for aval in types):  # `jax.export` is tracing
        return None
    general = tuple(
        with_length(aval, 1, names[k]) if k < len(names) else aval
        for k, aval in zip(given, types, strict=True)
    )
    kernel = _kernel_of(fn, static, data, types, general, how)
    if missing := missing_support(kernel.jaxpr.jaxpr, in_batch=any(mapped)):
        backend.fall_back(kernel.conditions.backend, missing)
        return None
    return kernel, cast(_Function, kernel.fn).structure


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
    found = kernel_for(fn, arguments, how._replace(lanes=1) if blocks else how, names, mapped)
    if found is None:
        return None
    (kernel, structure), grid = found, (blocks,) if blocks else ()
    given = {k: leaf for k, leaf in enumerate(separate(arguments)[0]) if leaf is not None}
    flags, closure = [k < len(mapped) and mapped[k] for k in given], list(kernel.closure.values())
    kernel = kernel.with_closure() if closure else kernel
    along = tuple((flag,) * len(grid) for flag in [*flags, *[False] * len(closure)])
    launch = Launch(kernel, grid, along, all_results(kernel), how.interruptible)
    return (jax.tree.unflatten(structure, launch([*given.values(), *closure])),)
