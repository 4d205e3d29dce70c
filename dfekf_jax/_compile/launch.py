"""The primitive that runs a kernel at every point of a grid, and its rules.

Each result has the grid's axes in front. An argument has those along which it is mapped.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.interpreters.ad import fallback_linearize_rule, primitive_linearizations
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive, unmapped_aval
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from . import backend
from .kernel import Kernel, Positions, is_inexact
from .native import driver
from .native.graph import Tensor, UnsupportedError
from .native.rules import dtype_of
from .native.rules.table import Context, rule, translate
from .operation import Arrays, Axes, Function
from .residuals import Storing

Mapped: TypeAlias = tuple[bool, ...]  # one for each axis of the grid

_MOST_TANGENTS = 8  # that share one pass of the primal


@dataclasses.dataclass(frozen=True)  # not a tuple, as JAX refers weakly to callable parameters
class Launch:
    """A call of a kernel at every point of `grid`.

    Attributes:
        used: The positions of the kernel's results that are wanted.
        interruptible: Whether `driver.stopping_on_interrupt` can stop it.
    """

    kernel: Kernel
    grid: tuple[int, ...]
    mapped: tuple[Mapped, ...]
    used: Positions
    interruptible: bool = False

    def __call__(self, arrays: Sequence[Array]) -> Arrays:
        return _primitive.bind(*arrays, launch=self) if self.used else []

    def of(self, kernel: Kernel, mapped: Sequence[Mapped]) -> "Launch":
        """That of another kernel on the same grid."""
        return dataclasses.replace(
            self, kernel=kernel, mapped=tuple(mapped), used=all_results(kernel)
        )

    def in_jax(self, arrays: Arrays, in_turn: bool = True) -> Arrays:
        """The same in plain JAX, with the points taken in turn or all at once."""

        def over(axis: int, arrays: Arrays) -> Arrays:
            if axis == len(self.grid):
                results = self.kernel(arrays)
                return [results[k] for k in self.used]
            own = [
                a if mapped[axis] else None for a, mapped in zip(arrays, self.mapped, strict=True)
            ]

            def one(point: tuple[Array, list]) -> Arrays:
                pairs = zip(point[1], arrays, strict=True)
                return over(axis + 1, [shared if a is None else a for a, shared in pairs])

            points = jnp.arange(self.grid[axis]), own
            return jax.lax.map(one, points) if in_turn else jax.vmap(one)(points)

        return over(0, list(arrays))


def all_results(kernel: Kernel) -> Positions:
    return tuple(range(len(kernel.results)))


def _types(*avals: ShapedArray, launch: Launch) -> list[ShapedArray]:
    evaluate, results = launch.kernel.sizes([aval.shape for aval in avals]), []
    for aval in (launch.kernel.results[k] for k in launch.used):
        aval = aval.update(shape=tuple(map(evaluate, aval.shape)))
        for size in reversed(launch.grid):
            aval = cast(ShapedArray, unmapped_aval(size, 0, aval))
        results.append(aval)
    return results


def _evaluate(*arrays: Array, launch: Launch) -> Arrays:
    with jax.disable_jit(False):
        return jax.jit(lambda arrays: launch(arrays))(arrays)


def _linearize(is_vjp: bool, is_moving: Sequence[bool], *arrays: Array, launch: Launch) -> tuple:
    """JAX's own rule, which calls `_jvp`. Only here is it known that a reverse pass will follow."""
    stores = is_vjp and not launch.grid
    return fallback_linearize_rule(
        _primitive, is_vjp, is_moving, *arrays, launch=launch, stores=stores
    )


def _jvp(
    primals: Arrays, tangents: list, *, launch: Launch, stores: bool = False
) -> tuple[Arrays, list]:
    """A second kernel gives the tangents. It repeats the first one's work, unless that `stores` it.

    Where reverse mode is ruled out, one kernel gives both.
    """
    kernel = launch.kernel
    is_moving = [not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0 for t in tangents]
    moving = tuple(k for k, moves in enumerate(is_moving) if moves)
    used = tuple(k for k in launch.used if moving and is_inexact(kernel.results[k]))
    mapped = *launch.mapped, *(launch.mapped[k] for k in moving)
    arguments = [*primals, *(tangents[k] for k in moving)]
    if kernel.conditions.forward_only and moving:
        both = launch.of(kernel.with_tangent(moving, launch.used), mapped)(arguments)
        results, found = both[: len(launch.used)], both[len(launch.used) :]
    elif stores and used:
        storing = kernel.derived(("store", moving), lambda: Storing(kernel, moving))
        kept = all_results(storing.forward)[len(kernel.results) :]
        both = dataclasses.replace(launch, kernel=storing.forward, used=launch.used + kept)(primals)
        results, stored = both[: len(launch.used)], both[len(launch.used) :]
        arguments[len(primals) : len(primals)] = stored
        found = launch.of(storing.tangent(moving, used), [()] * len(arguments))(arguments)
    else:
        results, found = launch(primals), launch.of(kernel.tangent(moving, used), mapped)(arguments)
    by_position = dict(zip(used, found, strict=True))
    return results, [
        by_position[k] if k in by_position else ad.Zero(jax.typeof(result).to_tangent_aval())
        for k, result in zip(launch.used, results, strict=True)
    ]


def _transpose(cotangents: list, *arrays: Array, launch: Launch) -> list:
    kernel = launch.kernel
    pulled: list[Array | None] = [None] * len(arrays)
    pairs = zip(launch.used, cotangents, strict=True)
    given = {k: cotangent for k, cotangent in pairs if not isinstance(cotangent, ad.Zero)}
    linear = [k for k, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    if not given:
        return pulled
    if kernel.primal and kernel.tangent_of and linear[0] >= (count := len(kernel.primal.types)):
        moving, used = kernel.tangent_of
        moving, used = tuple(moving[k - count] for k in linear), tuple(used[k] for k in given)
        kernel, at = kernel.primal.cotangent(moving, used), list(arrays[:count])
    else:  # the derivative of a linear function is the same everywhere
        at = [ad.zeros_like_aval(a.aval) if k in linear else a for k, a in enumerate(arrays)]
        kernel = kernel.cotangent(tuple(linear), tuple(given))
    mapped = [*launch.mapped[: len(at)], *[(True,) * len(launch.grid)] * len(given)]
    for k, parts in zip(linear, launch.of(kernel, mapped)([*at, *given.values()]), strict=True):
        shared = [axis for axis, is_mapped in enumerate(launch.mapped[k]) if not is_mapped]
        pulled[k] = jnp.sum(parts, shared) if shared else parts
    return pulled


def _vmap(arrays: Arrays, axes: Axes, *, launch: Launch) -> tuple[Arrays, list[int]]:
    """Blocks of members fill the kernel's vectors, and the blocks become an axis of the grid."""
    kernel, is_batched, first = launch.kernel, [a is not None for a in axes], [0] * len(launch.used)
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    if (plain := kernel.recomputing) and plain.primal and kernel.primal:
        count, end = len(plain.primal.types), len(kernel.primal.types)
        if any(is_batched[:count]):  # what is stored would grow with the batch
            arrays, axes, mapped = ([*x[:count], *x[end:]] for x in (arrays, axes, launch.mapped))
            without = dataclasses.replace(launch, kernel=plain, mapped=tuple(mapped))
            return _vmap(arrays, axes, launch=without)
    if type(size) is not int or not size or any(any(jax.typeof(a).sharding.spec) for a in arrays):
        backend.fall_back(kernel.conditions.backend, "an empty, symbolic or sharded axis of `vmap`")
        return jax.vmap(launch.in_jax, (list(axes),))(list(arrays)), first
    shares_primal = kernel.primal and not any(is_batched[: len(kernel.primal.types)])
    # A fit makes too few passes to win back the time that tracing them together takes.
    is_joined = shares_primal and not kernel.conditions.forward_only
    width = min(max(kernel.lanes, _MOST_TANGENTS if is_joined else 1), size)
    blocks = -(-size // width)
    width = -(-size // blocks)

    def in_blocks(array: Array, axis: int, mapped: Mapped) -> Array:
        array = jnp.moveaxis(array, axis, 0)
        if width == 1:
            return array
        if spare := blocks * width - size:
            array = jnp.concatenate([array, jnp.repeat(array[-1:], spare, axis=0)])
        return jnp.moveaxis(array.reshape(blocks, width, *array.shape[1:]), 1, 1 + sum(mapped))

    results = dataclasses.replace(
        launch,
        kernel=kernel.batched(is_batched, width) if width > 1 else kernel,
        grid=(blocks, *launch.grid),
        mapped=tuple((b, *mapped) for b, mapped in zip(is_batched, launch.mapped, strict=True)),
    )(
        [
            array if axis is None else in_blocks(array, axis, mapped)
            for array, axis, mapped in zip(arrays, axes, launch.mapped, strict=True)
        ]
    )
    if width > 1:
        results = [jnp.moveaxis(result, 1 + len(launch.grid), 1) for result in results]
        results = [jax.lax.collapse(result, 0, 2)[:size] for result in results]
    return results, first


def _without_unused(is_used: list[bool], *rest: object) -> tuple[list[bool], JaxprEqn | None]:
    equation = cast(JaxprEqn, rest[-1])  # from JAX 0.12, another list comes before it
    if not any(is_used):
        return [False] * len(equation.invars), None
    launch = equation.params["launch"]
    used = tuple(k for k, wanted in zip(launch.used, is_used, strict=True) if wanted)
    return [True] * len(equation.invars), equation.replace(
        params={"launch": dataclasses.replace(launch, used=used)},
        outvars=[v for v, wanted in zip(equation.outvars, is_used, strict=True) if wanted],
    )


def _lower_to_xla(
    ctx: mlir.LoweringRuleContext, *operands: ir.Value, launch: Launch, in_turn: bool = False
) -> Sequence[ir.Value]:
    in_jax: Function = functools.partial(launch.in_jax, in_turn=in_turn)
    return mlir.lower_fun(lambda *arrays: in_jax(list(arrays)))(ctx, *operands)


def _strides(aval: ShapedArray, mapped: Mapped) -> list[int]:
    """In bytes, along the axes of the grid."""
    itemsize, ends = dtype_of(aval).itemsize, np.cumsum(mapped, dtype=int)
    return [m * itemsize * math.prod(aval.shape[k:]) for m, k in zip(mapped, ends, strict=True)]


def _lower(
    ctx: mlir.LoweringRuleContext, *operands: ir.Value, launch: Launch
) -> Sequence[ir.Value]:
    kernel, module = launch.kernel, ctx.module_context
    if module.lowering_parameters.for_export:
        return _lower_to_xla(ctx, *operands, launch=launch, in_turn=True)
    is_split = getattr(module.axis_context, "num_devices", 1) > 1
    try:
        if is_split and math.prod(launch.grid) > 1:
            raise UnsupportedError("a `vmap` that XLA may share out among devices")
        code = kernel.code(launch.used)
    except UnsupportedError as error:
        backend.fall_back(kernel.conditions.backend, error)
        return _lower_to_xla(ctx, *operands, launch=launch, in_turn=not is_split)
    module.add_keepalive(code)
    if code.callbacks:
        # The executable then holds them, and runs in its caller's thread. In XLA's own threads,
        # callbacks that use JAX could leave none for that.
        module.add_host_callback(lambda: code)
    mapped = [*launch.mapped, *[(True,) * len(launch.grid)] * len(launch.used)]
    avals = cast(list[ShapedArray], [*ctx.avals_in, *ctx.avals_out])
    plan = code.plan(
        kernel.sizes([aval.shape for aval in avals[: len(operands)]]),
        launch.grid,
        list(map(_strides, avals, mapped)),
        [aval.size * dtype_of(aval).itemsize for aval in avals[len(operands) :]],
        kernel.conditions.cores,
        launch.interruptible,
    )
    return cast(list[ir.Value], jax.ffi.ffi_lowering(driver.TARGET)(ctx, *operands, plan=plan))


_primitive = Primitive("dfekf_kernel")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_types)
ad.primitive_jvps[_primitive] = _jvp
primitive_linearizations[_primitive] = _linearize
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _vmap
pe.dce_rules[_primitive] = _without_unused
mlir.register_lowering(_primitive, _lower_to_xla)
mlir.register_lowering(_primitive, _lower, platform="cpu")


@rule("dfekf_kernel")
def _inline(c: Context, *operands: Tensor, launch: Launch) -> Sequence[Tensor]:
    avals = [atom.aval for atom in c.equation.invars]
    return translate(c.b, jax.make_jaxpr(launch.in_jax)(avals), operands)
