"""Vector code for the elementary functions of float64, to within 2 ulp.

Each reduces its argument and sums a Taylor series (Muller, *Elementary Functions*, 3rd ed., 2016,
ch. 11). A pair `(high, low)` stands for its exact sum. Each function returns its value and where
that holds. In other lanes, such as those with infinities and NaN, the scalar routine takes over.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .graph import INDEX
from .ir import Operand, Value

Pair: TypeAlias = tuple[Value, Value]

_LN2 = 0.6931471803691238, 1.9082149292705877e-10  # a multiple of the first by an exponent is exact
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_TO_INTEGER = 1.5 * 2**52  # adding this rounds to an integer, which lands in the lowest bits
_SQRT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _fma(a: Value, b: Operand, c: Operand) -> Value:
    return a.intrinsic("fma", b, c)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """With the constant term first. The even and the odd terms are summed side by side."""
    square = x * x
    even, odd = (
        functools.reduce(
            lambda total, c: total.intrinsic("fmuladd", square, c), terms[-2::-1], x.like(terms[-1])
        )
        for terms in (coefficients[0::2], coefficients[1::2])
    )
    return odd.intrinsic("fmuladd", x, even)


def _sum(a: Value, b: Operand) -> Pair:
    """Knuth's exact sum."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (a.like(b) - b_part)


def _normalised(high: Value, low: Value) -> Pair:
    """Dekker's exact sum, for a first term that is the larger."""
    total = high + low
    return total, low - (total - high)


def _quotient(top: Pair, bottom: Pair) -> Value:
    """Of pairs whose low parts are of the size of rounding."""
    (a, a_low), (b, b_low) = top, bottom
    inverse = b.like(1) / b
    first = a * inverse
    return _fma(_fma(-first, b_low, _fma(-first, b, a) + a_low), inverse, first)


def _nearest_multiple(x: Value, unit: float) -> Pair:
    """The integer nearest to x / unit, as a float and in the low bits of an integer."""
    shifted = _fma(x, 1 / unit, _TO_INTEGER)
    return shifted - _TO_INTEGER, shifted.cast("bitcast", INDEX)


def _is_positive(x: Value) -> Value:
    return (x > float(np.finfo(float).tiny)) & (x < math.inf)


def _reduced_exp(x: Value, low: Operand = 0.0) -> tuple[Value, Value, Value]:
    """2ᵏ, r and q such that exp(x + low) = 2ᵏ (1 + r + q)."""
    k, bits = _nearest_multiple(x, math.log(2))
    r, r_low = _fma(k, -_LN2[0], x), _fma(k, -_LN2[1], low)
    t = r + r_low
    q = _fma(t * t, _polynomial(t, [1 / math.factorial(n) for n in range(2, 14)]), r_low)
    return ((bits + 1023) << 52).cast("bitcast", x.dtype), r, q


def _exp(x: Value, low: Operand = 0.0) -> Pair:
    power, r, q = _reduced_exp(x, low)
    vanishes = x < -746
    return vanishes.select(0, power * ((r + q) + 1)), (abs(x) < 708) | vanishes


def _expm1_pair(x: Value) -> Pair:
    power, r, q = _reduced_exp(x)
    return _fma(power, r, power - 1), power * q


def _expm1(x: Value) -> Pair:
    high, low = _expm1_pair(x)
    return (high + low).intrinsic("copysign", x), abs(x) < 708


def _tanh(x: Value) -> Pair:
    """t / (t + 2) with t = exp(2|x|) - 1."""
    t, low = _normalised(*_expm1_pair((abs(x) > 20).select(20, abs(x)) * 2))
    bottom = t + 2
    value = _quotient((t, low), (bottom, (t - (bottom - 2)) + low))
    return value.intrinsic("copysign", x), x.apply("eq", x)


def _log_pair(x: Value) -> Pair:
    """With x = 2ᵏ m, log m = 2 (s + s³/3 + s⁵/5 + …) for s = (m - 1) / (m + 1)."""
    bits = x.cast("bitcast", INDEX)
    exponent = (bits - _SQRT_HALF) >> 52
    f = (bits - (exponent << 52)).cast("bitcast", x.dtype) - 1
    k = exponent.cast("trunc", np.dtype(np.int32)).cast("sitofp", x.dtype)
    inverse = x.like(1) / (f + 2)
    s = f * inverse
    s_low, square = _fma(-s, f, _fma(s, -2, f)) * inverse, s * s
    series = _polynomial(square, [2 / n for n in range(3, 25, 2)])
    high, low = _sum(k * _LN2[0], s + s)
    return high, _fma(s * square, series, _fma(s_low, _fma(square, 2, 2), _fma(k, _LN2[1], low)))


def _log(x: Value) -> Pair:
    high, low = _log_pair(x)
    return high + low, _is_positive(x)


def _log1p(x: Value) -> Pair:
    u, u_low = _sum(x, 1)
    high, low = _log_pair(u)
    return (high + (low + u_low / u)).intrinsic("copysign", x), _is_positive(u)


def _pow(x: Value, y: Value) -> Pair:
    """A larger y would magnify the logarithm's error past an ulp."""
    high, low = _sum(*_log_pair(x))
    product = y * high
    value, holds = _exp(product, _fma(y, low, _fma(y, high, -product)))
    return value, holds & _is_positive(x) & (abs(y) < 32)


def _sine(x: Value, quarters: int) -> Pair:
    """The sine of x plus this many quarter turns."""
    k, bits = _nearest_multiple(x, math.pi / 2)
    second = k * _HALF_PI[1]
    r, low = _sum(_fma(k, -_HALF_PI[0], x), -second)
    low = _fma(k, -_HALF_PI[2], low - _fma(k, _HALF_PI[1], -second))
    square, terms = r * r, [(-1) ** (n // 2) / math.factorial(n) for n in range(19)]
    half = square * 0.5
    cosine = -half + 1
    sine_low = _fma(r * square, _polynomial(square, terms[3::2]), low * cosine)
    cosine_low = ((-cosine + 1) - half) - r * low
    cosine_low = _fma(square * square, _polynomial(square, terms[4::2]), cosine_low)
    is_odd, is_negative = (((bits + quarters) & bit) > 0 for bit in (1, 2))
    high, low = is_odd.select(cosine, r), is_odd.select(cosine_low, sine_low)
    return is_negative.select(-high, high), is_negative.select(-low, low)


def _sin(x: Value) -> Pair:
    high, low = _sine(x, 0)
    return x.apply("eq", 0).select(x, high + low), abs(x) < 1e6


def _cos(x: Value) -> Pair:
    high, low = _sine(x, 1)
    return high + low, abs(x) < 1e6


def _tan(x: Value) -> Pair:
    value = _quotient(_sum(*_sine(x, 0)), _sum(*_sine(x, 1)))
    return x.apply("eq", 0).select(x, value), abs(x) < 1e6


_CENTRE = 3.125  # half the range of w over which the polynomial holds


@functools.cache
def _erf_inv_coefficients() -> list[float]:
    from scipy.special import erfinv

    x = np.sqrt(-np.expm1(-_CENTRE * (1 + np.cos(np.linspace(0, np.pi, 500)[:-1]))))
    w = -np.log((1 - x) * (1 + x)) / _CENTRE - 1
    chebyshev = np.polynomial.chebyshev
    series = chebyshev.chebfit(w, erfinv(x) / x, 24)
    series += chebyshev.chebfit(w, erfinv(x) / x - chebyshev.chebval(w, series), 24)
    return list(chebyshev.cheb2poly(series))


def _erf_inv(x: Value) -> Pair:
    """x times a polynomial in w = -log(1 - x²), as in Giles (GPU Computing Gems, 2011)."""
    logarithm, _ = _log((-x + 1) * (x + 1))
    value = x * _polynomial(_fma(logarithm, -1 / _CENTRE, -1), _erf_inv_coefficients())
    return value, abs(x) < math.sqrt(-math.expm1(-2 * _CENTRE))


VECTOR_FUNCTIONS: dict[str, Callable[..., Pair]] = {
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "log1p": _log1p,
    "pow": _pow,
    "sin": _sin,
    "cos": _cos,
    "tan": _tan,
    "erf_inv": _erf_inv,
}
