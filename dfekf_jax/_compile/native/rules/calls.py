"""Primitives that hold jaxprs of their own."""

import functools
from collections.abc import Sequence

import jax
from jax.extend.core import ClosedJaxpr

from ...operation import Operation
from .. import control
from ..graph import Size, Tensor
from .table import Context, Tensors, as_size, rule, translate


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
