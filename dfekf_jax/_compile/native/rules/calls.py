"""Primitives that hold jaxprs or functions of their own."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ...operation import Operation
from ...tracing import type_of
from .. import control
from ..callbacks import Callback, OnNumpy
from ..graph import Call, Size, Tensor, UnsupportedError, is_static
from .table import Context, Tensors, as_size, dtype_of, rule, shape_of, translate


@rule(
    "jit",
    "pjit",
    "remat2",
    "checkpoint",
    "closed_call",
    "eval_jaxpr",
    "custom_jvp_call",
    "custom_vjp_call",
)
def _call(c: Context, *operands: Tensor, **parameters: ClosedJaxpr) -> Tensors:
    return translate(c.b, parameters.get("jaxpr") or parameters["call_jaxpr"], operands)


@rule("custom_vmap_call")
def _custom_vmap(c: Context, *operands: Tensor, call: ClosedJaxpr, **_: object) -> Tensors:
    return translate(c.b, call, operands)


@rule("call_hi_primitive")
def _expand(c: Context, *operands: Tensor, **_: object) -> Tensors:
    """From JAX 0.12, some operations stay whole until they are lowered."""
    return c.expand(c.equation.primitive.to_lojax, operands)


@rule("custom_linear_solve")
def _linear_solve(
    c: Context, *operands: Tensor, const_lengths: Sequence[int], jaxprs: Sequence[ClosedJaxpr]
) -> Tensors:
    """It holds four functions, of which the third solves."""
    start = sum(const_lengths[:2])
    constants = operands[start : start + const_lengths[2]]
    return translate(c.b, jaxprs[2], (*constants, *operands[sum(const_lengths) :]))


@rule("platform_index")
def _platform_index(c: Context, *, platforms: Sequence[Sequence[str] | None]) -> Tensor:
    chosen = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return c.b.full((), chosen, c.dtype)


@rule("cond")
def _cond(
    c: Context, selector: Tensor, *operands: Tensor, branches: Sequence[ClosedJaxpr], **_: object
) -> Tensors:
    cases = [functools.partial(translate, c.b, branch, operands) for branch in branches]
    return control.switch(c.b, selector, cases)


@rule("while")
def _while(
    c: Context,
    *operands: Tensor,
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> Tensors:
    first = cond_nconsts + body_nconsts
    return control.while_loop(
        c.b,
        lambda carry: translate(c.b, cond_jaxpr, (*operands[:cond_nconsts], *carry))[0],
        lambda carry: translate(c.b, body_jaxpr, (*operands[cond_nconsts:first], *carry)),
        list(operands[first:]),
    )


@rule("scan")
def _scan(
    c: Context, *operands: Tensor, jaxpr: ClosedJaxpr, length: Size, reverse: bool, **_: object
) -> Tensors:
    parameters = c.equation.params
    if "num_consts" in parameters:
        fixed, carried = parameters["num_consts"], parameters["num_carry"]
    else:  # from JAX 0.12
        fixed, carried, _xs = map(len, parameters["ft_in"].unpack())

    def step(carry: Tensors, xs: Tensors) -> tuple[Tensors, Tensors]:
        results = translate(c.b, jaxpr, (*operands[:fixed], *carry, *xs))
        return results[:carried], results[carried:]

    initial, xs = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, ys = control.scan(c.b, step, initial, xs, as_size(length), reverse)
    return carry + ys


@rule("dfekf_operation")
def _operation(c: Context, *operands: Tensor, jaxpr: ClosedJaxpr, operation: Operation) -> Tensors:
    if operation.linear is not None:  # the jaxpr only stands in for the function
        jaxpr = jax.make_jaxpr(operation.fn)([atom.aval for atom in c.equation.invars])
    return translate(c.b, jaxpr, operands)


@rule("pure_callback")
def _callback(c: Context, *operands: Tensor, callback: Callable, **_: object) -> Tensors:
    b, avals = c.b, [variable.aval for variable in c.equation.outvars]
    given = [(x.shape, x.dtype) for x in operands]
    wanted = [(shape_of(aval), dtype_of(aval)) for aval in avals]  # type: ignore[arg-type]
    if not is_on_numpy(c.equation) or not all(is_static(*shape) for shape, _ in given + wanted):
        raise UnsupportedError("this function or these operands")
    copies, results = ([b.empty(*kind, dense=True) for kind in kinds] for kinds in (given, wanted))
    copies = [b.after(copy, [b.write(copy, x)]) for copy, x in zip(copies, operands, strict=True)]
    nodes = tuple(x.node for x in (*copies, *results))
    b.add(call := Call(b.region, Callback(callback, given, wanted), nodes))
    return [b.after(x, [call]) for x in results]


def is_on_numpy(equation: JaxprEqn) -> bool:
    """Whether a `pure_callback` is one that a kernel can make. Others, and keys, need JAX."""
    function = getattr(equation.params["callback"], "callback_func", None)
    has_keys = any(not isinstance(type_of(x).dtype, np.dtype) for x in equation.invars)
    return isinstance(function, OnNumpy) and not has_keys
