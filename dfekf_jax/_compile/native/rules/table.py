"""The table of rules, and the walk over a jaxpr that applies them.

A rule takes a `Context`, a `Tensor` for each operand, and the equation's parameters by name. It
returns a `Tensor`, or a list of them. A key of JAX's random numbers is one `uint64`.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax._src.interpreters import mlir
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

from ...tracing import type_of, without_dead_code
from ..builder import Builder
from ..graph import BOOL, Shape, Size, Tensor, UnsupportedError

Tensors: TypeAlias = list[Tensor]
Rule: TypeAlias = Callable[..., Tensor | Sequence[Tensor]]
R = TypeVar("R", bound=Rule)

KEY = np.dtype(np.uint64)
RULES: dict[str, Rule] = {}


def rule(*primitives: str) -> Callable[[R], R]:
    def register(fn: R) -> R:
        RULES.update(dict.fromkeys(primitives, fn))
        return fn

    return register


def rule_for(primitive: Primitive) -> Rule | None:
    """Its own rule, or else one that translates the function through which JAX lowers it."""
    if primitive.name in RULES:
        return RULES[primitive.name]
    entry = mlir._platform_specific_lowerings["cpu"].get(primitive) or mlir._lowerings.get(
        primitive
    )
    lowering = getattr(entry, "rule", None)
    if not (inspect.isfunction(lowering) and lowering.__qualname__.startswith("lower_fun.")):
        return None
    fn = inspect.getclosurevars(lowering).nonlocals.get("fun")
    return fn and (lambda c, *operands, **_: c.expand(fn, operands))


def as_size(size: Size) -> Size:
    return int(size) if isinstance(size, np.integer) else size


def shape_of(aval: ShapedArray) -> Shape:
    return tuple(map(as_size, aval.shape))


def dtype_of(aval: ShapedArray) -> np.dtype:
    return _supported(getattr(aval, "dtype", aval))


@functools.cache
def _supported(dtype: object) -> np.dtype:
    if isinstance(dtype, np.dtype):
        if dtype.kind in "biu" or dtype in (np.float32, np.float64):
            return dtype
        if dtype == jax.dtypes.float0:
            return BOOL
    elif str(dtype) == "key<fry>":
        return KEY
    raise UnsupportedError(f"values of type {dtype}")


class Context(NamedTuple):
    """The builder, and the equation that a rule is to translate."""

    b: Builder
    equation: JaxprEqn

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def shape(self) -> Shape:
        """That of the first result."""
        return shape_of(self.equation.outvars[0].aval)  # type: ignore[arg-type]

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.equation.outvars[0].aval)  # type: ignore[arg-type]

    def inline(self, fn: Callable[..., object], *operands: Tensor) -> Tensors:
        """Translate a JAX function of these operands, for a rule that is best written in JAX."""
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            jaxpr = jax.make_jaxpr(fn)(*types)
        return translate(self.b, jaxpr, operands)

    def expand(self, fn: Callable[..., object], operands: Sequence[Tensor]) -> Tensors:
        """Likewise for a function that takes the equation's own operands and parameters."""
        trace = jax.make_jaxpr(functools.partial(fn, **self.equation.params))
        return translate(self.b, trace(*(x.aval for x in self.equation.invars)), operands)


def constant(b: Builder, value: object, aval: ShapedArray) -> Tensor:
    dtype = dtype_of(aval)
    if aval.dtype == jax.dtypes.float0:
        return b.full(shape_of(aval), False, dtype)
    if isinstance(value, jax.core.Tracer):
        raise UnsupportedError("a traced value that a rule for a derivative closes over")
    if aval.dtype != dtype:
        with jax.ensure_compile_time_eval():
            words = np.asarray(jax.random.key_data(value), KEY)  # type: ignore[arg-type]
        return b.constant(words[..., 0] << 32 | words[..., 1])
    return b.constant(np.asarray(value).astype(dtype))


def translate(b: Builder, jaxpr: Jaxpr | ClosedJaxpr, arguments: Sequence[Tensor]) -> Tensors:
    """Add a jaxpr's equations to the graph, and return its results."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    assert isinstance(jaxpr, Jaxpr)
    values: dict[Var, Tensor] = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        values[variable] = constant(b, value, variable.aval)  # type: ignore[arg-type]

    def read(atom: Var | Literal) -> Tensor:
        if isinstance(atom, Literal):
            return constant(b, atom.val, atom.aval)  # type: ignore[arg-type]
        return values[atom]

    for equation in without_dead_code(jaxpr).eqns:
        name = equation.primitive.name
        if (translation := rule_for(equation.primitive)) is None:
            raise UnsupportedError(f"the primitive `{name}`")
        try:
            results = _apply(translation, Context(b, equation), list(map(read, equation.invars)))
        except UnsupportedError as error:
            if str(error).startswith("the primitive"):
                raise
            raise UnsupportedError(f"the primitive `{name}` with {error}") from None
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(translation: Rule, c: Context, operands: Tensors) -> Sequence[Tensor]:
    try:
        results = translation(c, *operands, **c.equation.params)
    except TypeError as error:  # a later JAX may give a primitive other parameters
        raise UnsupportedError(f"these operands or parameters ({error})") from error
    results = [results] if isinstance(results, Tensor) else results
    for x, aval in zip(results, map(type_of, c.equation.outvars), strict=True):
        if x.shape != aval.shape or x.dtype != dtype_of(aval):
            raise UnsupportedError(f"a result of the type {aval}")
    return results
