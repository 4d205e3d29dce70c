"""A function that runs as one native kernel, and those that transformations derive from it."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import config, util
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, mapped_aval, unmapped_aval
from jax.sharding import AbstractMesh
from jaxtyping import Array

from . import backend
from .forward import forward_only
from .interpreter import while_compiling
from .native import driver, host, machine
from .native.compiler import to_source
from .native.graph import Size, is_static
from .operation import Arrays, Function, with_changes
from .settings import library_settings

Positions: TypeAlias = tuple[int, ...]
K = TypeVar("K", bound="Kernel")


class Conditions(NamedTuple):
    """Those of the call that made a kernel. Its derivatives are traced after that has returned."""

    backend: str
    x64: bool
    mesh: AbstractMesh
    cores: int
    forward_only: bool

    @classmethod
    def now(cls, cores: int) -> "Conditions":
        mesh = jax.sharding.get_abstract_mesh()
        return cls(backend.current(), jax.enable_x64.value, mesh, cores, forward_only.value)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """For tracing inside the kernel, where a call needs no kernel of its own."""
        mesh = jax.sharding.use_abstract_mesh(self.mesh)
        modes = jax.enable_x64(self.x64), forward_only(self.forward_only)
        with backend.backend("xla"), modes[0], modes[1], mesh, library_settings():
            yield


@dataclasses.dataclass(eq=False, repr=False)
class Kernel:
    """`fn(arrays)`, traced when it is first needed. To be launched, it must have no `closure`.

    Attributes:
        types: Those of its arguments. A size may be symbolic, so that one kernel serves any.
        lanes: How many calls `vmap` may join into one, to fill the vectors.
        primal: For a derivative, the kernel that it belongs to, whose arguments come first.
        tangent_of: For a tangent, the positions of the primal's arguments and results with one.
        recomputing: For a cotangent that reads stored arrays, the same without those arguments.
    """

    fn: Function
    types: Sequence[ShapedArray]
    conditions: Conditions
    lanes: int
    known_results: Sequence[ShapedArray] | None = None
    primal: "Kernel | None" = None
    tangent_of: tuple[Positions, Positions] | None = None
    recomputing: "Kernel | None" = None

    def __post_init__(self) -> None:
        self._derived: dict[Hashable, Kernel] = {}
        self._codes: dict[Hashable, driver.Code] = {}

    def __repr__(self) -> str:
        return f"Kernel({len(self.types)} arguments)"

    @functools.cached_property
    def jaxpr(self) -> ClosedJaxpr:
        with self.conditions.restored():
            return while_compiling(lambda: jax.make_jaxpr(self.fn)(list(self.types)))

    @property
    def results(self) -> Sequence[ShapedArray]:
        return self.jaxpr.out_avals if self.known_results is None else self.known_results

    def __call__(self, arrays: Arrays) -> Arrays:
        """The function in plain JAX."""
        with self.conditions.restored():
            if all(a.shape == aval.shape for a, aval in zip(arrays, self.types, strict=True)):
                return jaxpr_as_fun(self.jaxpr)(*arrays)
            return self.fn(arrays)

    def code(self, used: Positions) -> driver.Code:
        target = machine.host()
        if (used, target) not in self._codes:
            with self.conditions.restored():
                source = while_compiling(lambda: to_source(self.jaxpr, used, target.vector_bytes))
            self._codes[used, target] = driver.load(source, target, self.conditions.cores)
        return self._codes[used, target]

    def on_host(self, shapes: Sequence[tuple[int, ...]]) -> host.HostKernel:
        """For arguments of these shapes. A random key is given as its data, on a further axis."""
        types = list(zip(shapes, self.types, strict=True))
        evaluate = self.sizes([shape[: aval.ndim] for shape, aval in types])
        arguments = [
            (shape, aval.dtype if isinstance(aval.dtype, np.dtype) else np.dtype(np.uint32))
            for shape, aval in types
        ]
        results = [(tuple(map(evaluate, a.shape)), np.dtype(a.dtype)) for a in self.results]
        return host.HostKernel(self.code(tuple(range(len(results)))), evaluate, arguments, results)

    def sizes(self, shapes: Sequence[Sequence[int]]) -> Callable[[Size], int]:
        """The value of any symbolic size, given the arguments' shapes or any that end in those."""
        known = {
            str(size): value
            for aval, shape in zip(self.types, shapes, strict=True)
            for size, value in zip(aval.shape[::-1], shape[::-1], strict=False)
            if not is_static(size)
        }
        return lambda size: int(size._evaluate(known) if hasattr(size, "_evaluate") else size)

    @property
    def closure(self) -> dict[int, Array]:
        """The traced values among the jaxpr's constants, by position."""
        return {k: c for k, c in enumerate(self.jaxpr.consts) if isinstance(c, jax.core.Tracer)}

    def with_closure(self) -> "Kernel":
        """With the traced values that the function closes over as further arguments."""
        closed, count, traced = self.jaxpr, len(self.types), self.closure
        jaxpr, constants = closed.jaxpr, with_changes(closed.consts, dict.fromkeys(traced))  # type: ignore[arg-type]
        positions = list(traced)

        def fn(arrays: Arrays) -> Arrays:
            closure = with_changes(constants, dict(zip(positions, arrays[count:], strict=True)))
            return jax.core.eval_jaxpr(jaxpr, closure, *arrays[:count])

        types = [*self.types, *map(jax.typeof, traced.values())]
        return Kernel(fn, types, self.conditions, self.lanes, closed.out_avals)

    def derived(self, key: Hashable, make: Callable[[], K]) -> K:
        """Another kernel, which is made once and lives as long as this one."""
        return cast(K, self._derived.get(key) or self._derived.setdefault(key, make()))

    def _derive(self, key: Hashable, fn: Function, **changes: object) -> "Kernel":
        fields = {"conditions": self.conditions, "lanes": self.lanes, "primal": self} | changes
        return self.derived(key, lambda: Kernel(fn, **fields))  # type: ignore[arg-type]

    def _of(self, arrays: Arrays, moving: Positions, used: Positions) -> Function:
        """Some of the results, as a function of some of the arguments."""

        def part(changes: Arrays) -> Arrays:
            results = self(with_changes(arrays, dict(zip(moving, changes, strict=True))))
            return [results[k] for k in used]

        return part

    def tangent(self, moving: Positions, used: Positions) -> "Kernel":
        """From the arguments and the tangents of those `moving`, the tangents of the results."""
        count = len(self.types)

        def jvp(arrays: Arrays) -> Arrays:
            part = self._of(arrays[:count], moving, used)
            return jax.jvp(part, ([arrays[k] for k in moving],), (arrays[count:],))[1]

        types = [*self.types, *(self.types[k].to_tangent_aval() for k in moving)]
        results = [self.results[k].to_tangent_aval() for k in used]
        key = "jvp", moving, used
        return self._derive(key, jvp, types=types, known_results=results, tangent_of=(moving, used))

    def with_tangent(self, moving: Positions, used: Positions) -> "Kernel":
        """`tangent`, with the results that are `used` before the tangents of their floats."""
        count, floats = len(self.types), [is_inexact(self.results[k]) for k in used]

        def jvp(arrays: Arrays) -> Arrays:
            part = self._of(arrays[:count], moving, used)
            results, slopes = jax.jvp(part, ([arrays[k] for k in moving],), (arrays[count:],))
            return [*results, *itertools.compress(slopes, floats)]

        types = [*self.types, *(self.types[k].to_tangent_aval() for k in moving)]
        results = [self.results[k] for k in used]
        results += [aval.to_tangent_aval() for aval in itertools.compress(results, floats)]
        return self._derive(("both", moving, used), jvp, types=types, known_results=results)

    def cotangent(self, moving: Positions, used: Positions) -> "Kernel":
        """From the arguments and the cotangents of the results `used`, those of the `moving`."""
        count = len(self.types)

        def vjp(arrays: Arrays) -> Arrays:
            part = self._of(arrays[:count], moving, used)
            return jax.vjp(part, [arrays[k] for k in moving])[1](arrays[count:])[0]

        types = [*self.types, *(self.results[k].to_tangent_aval() for k in used)]
        results = [self.types[k].to_tangent_aval() for k in moving]
        return self._derive(("vjp", moving, used), vjp, types=types, known_results=results)

    def batched(self, mapped: Sequence[bool], width: int) -> "Kernel":
        """For `width` calls at once, along the first axis of the results and these arguments."""
        axes = [0 if is_mapped else None for is_mapped in mapped]
        return self._derive(
            ("vmap", tuple(mapped), width),
            jax.vmap(self, (axes,), axis_size=width),
            types=[unmapped_aval(width, *pair) for pair in zip(axes, self.types, strict=True)],
            known_results=[unmapped_aval(width, 0, aval) for aval in self.results],
            lanes=max(self.lanes // width, 1),
            primal=None,
        )


@functools.cache
def _length(name: str) -> Size:
    return cast(Size, jax.export.symbolic_shape(name, scope=_scope())[0])


@functools.cache
def _scope() -> jax.export.SymbolicScope:
    return jax.export.SymbolicScope(["rows >= 2", "readings >= 2"])


def with_length(aval: ShapedArray, axis: int, name: str) -> ShapedArray:
    """The type with a symbolic length, "rows" or "readings". A length of one stays."""
    if not name or not is_static(aval.shape[axis]) or aval.shape[axis] < 2:
        return aval
    return aval.update(shape=(*aval.shape[:axis], _length(name), *aval.shape[axis + 1 :]))


@util.cache()
def cache_token() -> object:
    """An object that changes with any setting that affects tracing, and on `jax.clear_caches`."""
    return object()


def jit_is_disabled() -> bool:
    return config.disable_jit.value


def argument_type(leaf: Array, is_mapped: bool) -> ShapedArray:
    """What a kernel sees of an array that may be mapped along its first axis."""
    aval = jax.typeof(leaf)
    return cast(ShapedArray, mapped_aval(aval.shape[0], 0, aval) if is_mapped else aval)


def is_inexact(aval: ShapedArray) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)
