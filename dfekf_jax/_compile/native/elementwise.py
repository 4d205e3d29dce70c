"""The instructions for each elementwise operation, with the semantics that XLA gives it.

See https://openxla.org/xla/operation_semantics. No operand, however odd, makes one of them trap.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .elementary import VECTOR_FUNCTIONS
from .graph import BOOL
from .ir import Function, Value, type_name

_DOUBLE, _INT32, _UINT32 = np.dtype(np.float64), np.dtype(np.int32), np.dtype(np.uint32)

_IN_C = "exp exp2 expm1 log log2 log1p pow cbrt sin cos tan asin acos atan atan2 sinh cosh tanh"
ROUTINES = {name: f"c.{name}" for name in f"{_IN_C} asinh acosh atanh erf erfc lgamma".split()} | {
    "erf_inv": "special.erfinv",
    "digamma": "special.psi",
    "igamma": "special.gammainc",
    "igammac": "special.gammaincc",
    "bessel_i0e": "special.i0e",
    "bessel_i1e": "special.i1e",
    "regularized_incomplete_beta": "special.betainc",
}


def _arithmetic(op: str, for_bool: str) -> Callable[[Value, Value], Value]:
    """Like XLA, it lets LLVM fuse a product with a sum."""
    return lambda a, b: a.apply(
        for_bool if a.dtype == BOOL else op, b, " contract" if a.dtype.kind == "f" else ""
    )


def _defined(x: Value) -> Value:
    """A variable's idle lanes are undefined. As a divisor or a shift, one would spoil them all."""
    return x.f.value(f"freeze {x}", x.dtype, x.lanes) if x.name.startswith("%") else x


def _divide(op: str, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return a.apply(op, b)
    a, b = _defined(a), _defined(b)
    by_zero = unsafe = b.apply("eq", 0)
    if a.dtype.kind == "i":
        unsafe = by_zero | (a.apply("eq", np.iinfo(a.dtype).min) & b.apply("eq", -1))
    return by_zero.select(-1 if op == "div" else a, a.apply(op, unsafe.select(1, b)))


def _extreme(op: str, a: Value, b: Value) -> Value:
    """A NaN wins."""
    value = a.apply(op, b).select(a, b)
    return a.apply("ne", a).select(a, value) if a.dtype.kind == "f" else value


def _shift(instruction: str, a: Value, b: Value) -> Value:
    bits, b = 8 * a.dtype.itemsize, _defined(b)
    fits = b.apply("icmp ult", bits)
    shifted = a.apply(instruction, fits.select(b, bits - 1))
    return shifted if instruction == "ashr" else fits.select(shifted, 0)


def _sign(x: Value) -> Value:
    return (x > 0).select(1, (x < 0).select(-1, x))


def _total_order(x: Value) -> Value:
    """Signed integers in the order of IEEE 754's totalOrder."""
    if x.dtype.kind != "f":
        return x
    bits = x.cast("bitcast", np.dtype(f"i{x.dtype.itemsize}"))
    return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)


def _next_after(x: Value, towards: Value) -> Value:
    integer = np.dtype(f"i{x.dtype.itemsize}")
    start = x.apply("eq", 0).select(x.intrinsic("copysign", towards), x).cast("bitcast", integer)
    shrinks = ((x > 0) & (towards < x)) | ((x < 0) & (towards > x))
    moved = shrinks.select(start - 1, start + 1).cast("bitcast", x.dtype)
    value = x.apply("eq", towards).select(towards, moved)
    return x.apply("fcmp uno", towards).select(math.nan, value)


def _count_leading_zeros(x: Value) -> Value:
    return x.f.call(f"llvm.ctlz.{x.suffix}", [x, x.f.constant(False, BOOL)], x.dtype, x.lanes)


def _threefry(key: Value, counter: Value) -> Value:
    """Threefry-2x32 of 20 rounds (Salmon et al., SC 2011), with the first word in the high half."""
    k0, k1, x0, x1 = (
        word.cast("trunc", _UINT32) for word in (key >> 32, key, counter >> 32, counter)
    )
    keys = k0, k1, k0 ^ k1 ^ 0x1BD11BDA
    x0, x1 = x0 + k0, x1 + k1
    for i in range(5):
        for rotation in (17, 29, 16, 24) if i % 2 else (13, 15, 26, 6):
            x0 = x0 + x1
            x1 = x1.intrinsic("fshl", x1, rotation) ^ x0
        x0, x1 = x0 + keys[(i + 1) % 3], x1 + keys[(i + 2) % 3] + (i + 1)
    return (x0.cast("zext", key.dtype) << 32) | x1.cast("zext", key.dtype)


def convert(x: Value, dtype: np.dtype) -> Value:
    source, grows = x.dtype.kind, dtype.itemsize > x.dtype.itemsize or x.dtype == BOOL
    if dtype == BOOL:
        return x.apply("ne", 0)
    if source == "f" and dtype.kind == "f":
        return x.cast("fpext" if grows else "fptrunc", dtype)
    if source == "f":  # saturates, and NaN gives zero
        result = Value(x.f, "", dtype, x.lanes)
        name = f"llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat.{result.suffix}.{x.suffix}"
        return x.f.call(name, [x], dtype, x.lanes)
    if dtype.kind == "f":
        return x.cast("sitofp" if source == "i" else "uitofp", dtype)
    return x.cast(("sext" if source == "i" else "zext") if grows else "trunc", dtype)


def _instruction(name: str) -> Callable[[Value, Value], Value]:
    return lambda a, b: a.apply(name, b)


def _intrinsic(name: str) -> Callable[..., Value]:
    return lambda x, *others: x.intrinsic(name, *others)


INSTRUCTIONS: dict[str, Callable[..., Value]] = {
    **{
        name: _instruction(name)
        for name in ("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor")
    },
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "round", "roundeven")},
    "fma": _intrinsic("fma"),
    "fmuladd": _intrinsic("fmuladd"),
    "add": _arithmetic("add", "or"),
    "sub": _arithmetic("sub", "xor"),
    "mul": _arithmetic("mul", "and"),
    "div": functools.partial(_divide, "div"),
    "rem": functools.partial(_divide, "rem"),
    "max": functools.partial(_extreme, "gt"),
    "min": functools.partial(_extreme, "lt"),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "neg": Value.__neg__,
    "abs": Value.__abs__,
    "not": Value.__invert__,
    "select": Value.select,
    "sign": _sign,
    "is_finite": lambda x: abs(x) < math.inf,
    "nextafter": _next_after,
    "total_order": _total_order,
    "population_count": _intrinsic("ctpop"),
    "clz": _count_leading_zeros,
    "threefry": _threefry,
    "copy": lambda x: x,
    "move": lambda x: x,
}


def apply(op: str, operands: Sequence[Value], dtype: np.dtype, active: int) -> Value:
    """The operation on vectors of which the first `active` lanes matter."""
    if op == "convert":
        return convert(operands[0], dtype)
    if op == "bitcast":
        return operands[0].cast("bitcast", dtype)
    if op in INSTRUCTIONS:
        return INSTRUCTIONS[op](*operands)
    f, lanes = operands[0].f, operands[0].lanes
    arguments = [convert(x, _DOUBLE) for x in operands]
    if lanes == 1:
        return convert(_routine(op, arguments), dtype)
    if active < lanes:  # what the idle lanes hold should not send them to the scalar routine
        arguments = [is_active(f, lanes, active).select(x, 0.5) for x in arguments]
    name = f"{op}.{lanes}"
    if name not in f.module.definitions:
        _define(Function(f.module), name, op, len(arguments), lanes)
    return convert(f.call(name, arguments, _DOUBLE, lanes), dtype)


def is_active(f: Function, lanes: int, active: int) -> Value:
    return f.vector([lane < active for lane in range(lanes)], BOOL)


def _routine(op: str, arguments: list[Value]) -> Value:
    f, name = arguments[0].f, ROUTINES[op]
    flag = [f.constant(0, _INT32)] if name.startswith("special.") else []
    return f.call(name, [*arguments, *flag], _DOUBLE)


def _define(f: Function, name: str, op: str, count: int, lanes: int) -> None:
    """A function of vectors, which calls the scalar routine for what vector code leaves open."""
    arguments = [Value(f, f"%x{k}", _DOUBLE, lanes) for k in range(count)]
    value, holds = arguments[0], f.constant(False, BOOL, lanes)
    if op in VECTOR_FUNCTIONS:
        value, holds = VECTOR_FUNCTIONS[op](*arguments)
        everywhere = f.call(f"llvm.vector.reduce.and.{holds.suffix}", [holds], BOOL)
        f.do(f"br {everywhere}, label %usual, label %unusual\nusual:\nret {value}")
        f.start("unusual")

    def one_lane(k: Value, results: list[Value]) -> list[Value]:
        return [results[0].with_lane(k, _routine(op, [x.lane(k) for x in arguments]))]

    f.do(f"ret {holds.select(value, f.repeat(f.constant(lanes), one_lane, [value])[0])}")
    f.finish(name, type_name(_DOUBLE, lanes), list(map(str, arguments)))
