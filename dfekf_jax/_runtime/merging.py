"""How programs are handed to the CPU compiler of JAX 0.10. Nothing here changes a value.

Scheduling a small fused loop takes longer than running it. Later versions of XLA merge such loops
into one function by themselves; this one has to be told. It then cannot split the function between
threads or call its libraries from it, and it aborts if an operand goes unused.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.interpreters import mlir
from jax.interpreters.partial_eval import dce_jaxpr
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
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp concatenate cond convert_element_type copy copy_p cos cosh custom_jvp_call
    dfekf_operation dfekf_pointwise dfekf_settled div dot_general dynamic_slice dynamic_update_slice
    eq erf exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p
    logistic lt lt_to max min mul ne neg nextafter not or pad platform_index pow reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem remat2 reshape rev round rsqrt scan
    select_n shift_left shift_right_arithmetic sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack unvmap_any while xla_metadata_value xor
    """.split()  # noqa: SIM905
)
# These may read a part of a large table.
_LOOKUPS = frozenset({"dynamic_slice", "gather", "slice"})


def serial_jit(fn: Callable[[list], T]) -> Callable[[list], T]:
    """`jax.jit` without threads or libraries, and with each loop of small arrays as one function.

    It is for a call under no transformation, which alone may give the compiler options.
    """
    if XLA_MERGES:
        return jax.jit(fn)

    @functools.partial(jax.jit, compiler_options=_SERIAL)
    @functools.wraps(fn)
    def run(data: list) -> T:
        _, arrays, jaxpr, structure = hoist(fn, data)
        # XLA cannot drop a result of a merged loop that nothing uses.
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
        return structure.unflatten(jax.core.eval_jaxpr(_merge(jaxpr, False), [], *arrays))

    return run


def as_merged(results: T) -> T:
    """Mark the call of a jitted function, by `results` that it has computed."""
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _merge(part: T, repeated: bool) -> T:
    """A jaxpr, or any other parameter of an equation, with its outermost plain loops merged."""
    if isinstance(part, ClosedJaxpr):
        inner = _merge(part.jaxpr, repeated)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, Jaxpr):
        equations = _merge(tuple(part.eqns), repeated)
        return part if _same(equations, part.eqns) else part.replace(eqns=equations)
    if isinstance(part, tuple) and type(part) is tuple:
        entries = tuple(_merge(entry, repeated) for entry in part)
        return part if _same(entries, part) else cast(T, entries)
    return cast(T, _merge_equation(part, repeated)) if isinstance(part, JaxprEqn) else part


def _same(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(map(operator.is_, new, old))


def _merge_equation(equation: JaxprEqn, repeated: bool) -> JaxprEqn:
    primitive, params = equation.primitive, equation.params
    is_loop = primitive.name in ("scan", "while")
    # Each call of a merged function copies its operands.
    cheap = not repeated or _are_small(equation.invars)
    if is_loop and cheap and not equation.effects and _has_plain_parts(equation):
        alone = jax.make_jaxpr(functools.partial(primitive.bind, **params))
        loop = alone(*(atom.aval for atom in equation.invars))
        return equation.replace(primitive=_merged, params={"loop": loop})
    new = {name: _merge(value, repeated or is_loop) for name, value in params.items()}
    return equation if _same(new.values(), params.values()) else equation.replace(params=new)


def _are_small(atoms: Iterable[Var | Literal]) -> bool:
    return all(math.prod(getattr(atom.aval, "shape", ())) <= _MAX_ENTRIES for atom in atoms)


def _has_plain_parts(equation: JaxprEqn) -> bool:
    return all(_is_plain(e) for inner in jaxprs_in_params(equation.params) for e in inner.eqns)


def _is_plain(equation: JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    # The jaxpr of a linear operation only stands in for its code.
    hidden = getattr(params.get("operation"), "linear", None) is not None
    passes_on = any(True for _ in jaxprs_in_params(params))
    read = [] if passes_on or name in _LOOKUPS else equation.invars
    small = _are_small((*read, *equation.outvars))
    return name in _MERGEABLE and small and not hidden and _has_plain_parts(equation)


def _in_turn(*arrays: Array, loop: ClosedJaxpr) -> list[Array]:
    return jaxpr_as_fun(loop)(*arrays)


def _as_one_function(*arrays: Array, loop: ClosedJaxpr) -> list[Array]:
    """The inner barrier uses every operand. The outer one keeps a constant from taking an operand's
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


_merged = Primitive("dfekf_merged")
_merged.multiple_results = True
_merged.def_abstract_eval(lambda *_, loop: loop.out_avals)
mlir.register_lowering(_merged, mlir.lower_fun(_in_turn))
mlir.register_lowering(_merged, mlir.lower_fun(_as_one_function), platform="cpu")
