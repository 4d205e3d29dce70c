"""Elementwise operations whose result is known without running them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .graph import Constant, Tensor

# On integers, these show the compiler which indices are fixed.
_EXACT: dict[str, Callable[..., np.generic]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}


def known_value(x: Tensor) -> np.generic | None:
    """The scalar that fills x, if it is a constant."""
    return x.node.value.flat[0] if isinstance(x.node, Constant) and not x.indices else None


def exact_inverse(x: Tensor) -> float | None:
    """`1 / x` if x is a moderate power of two, so that a product can stand for a quotient."""
    value = known_value(x)
    if value is None or value.dtype.kind != "f":
        return None
    mantissa, exponent = math.frexp(value.item())
    return 1 / value.item() if abs(mantissa) == 0.5 and abs(exponent) < 100 else None


def folded(op: str, operands: Sequence[Tensor], dtype: np.dtype) -> Tensor | np.generic | None:
    """The result as one of the operands or as a scalar, or None."""
    values = [known_value(x) for x in operands]
    first, last = values[0], values[-1]
    if first is not None and op == "select":
        return operands[1 if first else 2]
    if first is not None and op == "convert" and (first.dtype.kind != "f" or dtype.kind == "f"):
        with np.errstate(over="ignore"):
            return first.astype(dtype)
    if op in _EXACT and all(value is not None and value.dtype.kind != "f" for value in values):
        return _EXACT[op](*values)
    if op == "select" and operands[1] == operands[2]:
        return operands[1]
    if op in ("mul", "div") and last == 1:
        return operands[0]
    if op == "mul" and first == 1:
        return operands[1]
    if op in ("and", "or") and dtype.kind == "b":
        for value, other in zip(values, reversed(operands), strict=True):
            if value is not None:
                return other if bool(value) == (op == "and") else value
    return None
