"""How programs are handed to the CPU compiler of JAX 0.10. Nothing here changes a value.

Scheduling a small fused loop takes longer than running it. Later versions of XLA merge such loops
into one function by themselves; this one has to be told. It then cannot split the function between
threads or call its libraries from it, and it aborts if an operand goes unused.
"""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, subjaxprs
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.interpreters.partial_eval import dce_jaxpr_consts
from jaxtyping import Array

from .tracing import hoist

T = TypeVar("T")

XLA_MERGES = jax.__version_info__ >= (0, 11)

_SERIAL = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Larger arrays keep a kernel busy for longer than it takes to schedule.
_MAX_ENTRIES = 4096
_MERGEABLE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    concatenate cond convert_element_type copy copy_p cos cosh custom_jvp_call dfekf_operation
    dfekf_pointwise dfekf_settled div dot_general dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor
    gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg
    nextafter not or pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem remat2 reshape rev round rsqrt scan select_n shift_left sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack unvmap_any while
    xla_metadata_value xor
    """.split()  # noqa: SIM905
)

_serial = contextvars.ContextVar("serial", default=False)


def serial_jit(fn: Callable[[list], T]) -> Callable[[list], T]:
    """`jax.jit` without threads or libraries, so that loops can be merged whole.

    It is for a call under no transformation, which alone may give the compiler options.
    """
    if XLA_MERGES:
        return jax.jit(fn)

    @functools.partial(jax.jit, compiler_options=_SERIAL)
    @functools.wraps(fn)
    def run(data: list) -> T:
        flat, arrays, jaxpr, structure = hoist(fn, data)
        # XLA cannot drop what a merged loop computes in vain.
        jaxpr, used = dce_jaxpr_consts(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[:2]
        count = len(jaxpr.constvars)
        return structure.unflatten(jax.core.eval_jaxpr(_with_merged_scans(jaxpr), arrays[:count], *arrays[count:]))

    def call(data: list) -> T:
        token = _serial.set(True)
        try:
            return run(data)
        finally:
            _serial.reset(token)

    return call


def as_merged(results: T) -> T:
    """Mark the call of a jitted function, by `results` that it has computed."""
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def can_merge(loop: ClosedJaxpr) -> bool:
    """Whether this may be one function in the program that is being lowered."""
    return _serial.get() and not loop.effects and _is_plain(loop.jaxpr)


def run_merged(loop: ClosedJaxpr, arrays: list[Array]) -> list[Array]:
    """The results of `loop`, whose first is not one of its arguments.

    The inner barrier uses every operand. The outer one keeps a constant from taking an operand's
    place, and XLA lifts both only after it has last folded constants. It would do the same to an
    empty array, so those are no operands.
    """

    @jax.jit
    def using_all(operands: dict[int, Array]) -> tuple[list[Array], dict[int, Array]]:
        every = (operands[i] if a.size else jnp.zeros_like(a) for i, a in enumerate(arrays))
        return jaxpr_as_fun(loop)(*every), jax.lax.optimization_barrier(operands)

    operands = {i: array for i, array in enumerate(arrays) if array.size}
    first, *rest = using_all(jax.lax.optimization_barrier(operands))[0]
    return [as_merged(first), *rest]


def _is_plain(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        # The jaxpr of a linear operation only stands in for its code.
        hidden = getattr(equation.params.get("operation"), "linear", None) is not None
        shapes = (getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars))
        small = all(math.prod(shape) <= _MAX_ENTRIES for shape in shapes)
        if hidden or not small or equation.primitive.name not in _MERGEABLE:
            return False
    return all(map(_is_plain, subjaxprs(jaxpr)))


def _with_merged_scans(jaxpr):
    def marked(equation):
        name, params = equation.primitive.name, equation.params
        if name == "cond":
            branches = (b.replace(jaxpr=_with_merged_scans(b.jaxpr)) for b in params["branches"])
            return equation.replace(params=params | {"branches": tuple(branches)})
        if name != "scan" or not can_merge(params["jaxpr"]):
            return equation
        loop = jax.make_jaxpr(lambda *a: equation.primitive.bind(*a, **params))(*(v.aval for v in equation.invars))
        return equation.replace(primitive=_merged, params={"loop": loop})
    return jaxpr.replace(eqns=list(map(marked, jaxpr.eqns)))

_merged = Primitive("dfekf_merged")
_merged.multiple_results = True
_merged.def_abstract_eval(lambda *_, loop: loop.out_avals)
mlir.register_lowering(_merged, mlir.lower_fun(lambda *a, loop: jaxpr_as_fun(loop)(*a)))
mlir.register_lowering(_merged, mlir.lower_fun(lambda *a, loop: run_merged(loop, list(a))), platform="cpu")
