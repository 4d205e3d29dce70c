"""Elementwise primitives, and reductions."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import control, elementwise, views
from ..graph import BOOL, Map, Tensor, UnsupportedError
from .table import Context, Tensors, rule

_SAME_NAME = (
    "add sub div rem max min neg abs sign sqrt floor ceil not and or xor nextafter clz "
    "population_count shift_left shift_right_logical shift_right_arithmetic"
)


@rule(*_SAME_NAME.split(), *elementwise.ROUTINES)
def _map(c: Context, *operands: Tensor, **_: object) -> Tensor:
    return c.b.map(c.name, *(c.b.convert(x, c.dtype) for x in operands))


@rule("eq", "ne", "lt", "le", "gt", "ge", "is_finite")
def _predicate(c: Context, *operands: Tensor) -> Tensor:
    return c.b.map(c.name, *operands)


@rule("eq_to", "lt_to", "le_to")
def _total_order(c: Context, *operands: Tensor) -> Tensor:
    dtype = operands[0].dtype
    integer = np.dtype(f"i{dtype.itemsize}") if dtype.kind == "f" else dtype
    return c.b.map(c.name[:2], *(c.b.map("total_order", x, dtype=integer) for x in operands))


@rule("mul")
def _multiply(c: Context, x: Tensor, y: Tensor, **_: object) -> Tensor:
    """As in XLA, a factor that was false gives zero even beside a NaN, if not broadcast or cut."""
    x, y = c.b.convert(x, c.dtype), c.b.convert(y, c.dtype)
    for factor, other in (x, y), (y, x):
        node = factor.node
        is_whole = factor.is_whole() and len(node.shape) == len(views.long_axes(c.shape))
        source = node.operands[0] if isinstance(node, Map) and node.op == "convert" else None
        if is_whole and source and source.dtype == BOOL:
            flags = views.reindex(source, factor.shape, factor.indices)
            return c.b.map("select", flags, other, 0)
    return c.b.map("mul", x, y)


@rule("add_any")
def _add_any(c: Context, x: Tensor, y: Tensor) -> Tensor:
    return c.b.map("add", x, y)


@rule("fma", "fmuladd")
def _fused(c: Context, *operands: Tensor) -> Tensor:
    return c.b.map(c.name, *operands)


@rule("square")
def _square(c: Context, x: Tensor) -> Tensor:
    return c.b.map("mul", x, x)


@rule("rsqrt")
def _rsqrt(c: Context, x: Tensor, **_: object) -> Tensor:
    return c.b.map("div", 1, c.b.map("sqrt", x))


@rule("logistic")
def _logistic(c: Context, x: Tensor, **_: object) -> Tensor:
    return c.b.map("div", 1, c.b.map("add", 1, c.b.map("exp", c.b.map("neg", x))))


@rule("integer_pow")
def _integer_pow(c: Context, x: Tensor, *, y: int) -> Tensor:
    result = c.b.full(x.shape, 1, x.dtype)
    for bit in reversed(f"{abs(y):b}"):
        result = c.b.map("mul", result, x) if bit == "1" else result
        x = c.b.map("mul", x, x)
    return c.b.map("div", 1, result) if y < 0 else result


@rule("round")
def _round(c: Context, x: Tensor, *, rounding_method: lax.RoundingMethod) -> Tensor:
    is_away = rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO
    return c.b.map("round" if is_away else "roundeven", x)


@rule("clamp")
def _clamp(c: Context, low: Tensor, x: Tensor, high: Tensor) -> Tensor:
    return c.b.map("min", c.b.map("max", x, low), high)


@rule("select_n")
def _select_n(c: Context, which: Tensor, *cases: Tensor) -> Tensor:
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = which if which.dtype == BOOL else c.b.map("ge", which, k)
        result = c.b.map("select", chosen, case, result)
    return result


@rule("convert_element_type")
def _convert(c: Context, x: Tensor, **_: object) -> Tensor:
    return c.b.convert(x, c.dtype)


@rule("bitcast_convert_type")
def _bitcast(c: Context, x: Tensor, **_: object) -> Tensor:
    if x.dtype.itemsize != c.dtype.itemsize:
        raise UnsupportedError("types of different widths")
    return c.b.map("bitcast", x, dtype=c.dtype)


@rule("reduce_precision")
def _reduce_precision(c: Context, x: Tensor, *, exponent_bits: int, mantissa_bits: int) -> Tensor:
    """Rematerialisation uses it as a barrier, at the operand's own precision."""
    if exponent_bits < np.finfo(x.dtype).nexp or mantissa_bits < np.finfo(x.dtype).nmant:
        raise UnsupportedError("fewer bits")
    return x


def _zeta(s: Array, q: Array) -> Array:
    """Hurwitz's zeta function by the Euler-Maclaurin formula (DLMF 25.11.5, 25.11.43)."""
    bernoulli = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510
    head = lax.fori_loop(0, 16, lambda k, total: total + (q + k) ** -s, jnp.zeros_like(s + q))
    a = q + 16
    tail, factor = a / (s - 1) + 0.5, s / a
    for k, number in enumerate(bernoulli, 1):
        tail += number / math.factorial(2 * k) * factor
        factor *= (s + 2 * k - 1) * (s + 2 * k) / a**2
    return jnp.where(s < 1, jnp.nan, head + jnp.where(a == jnp.inf, 0, tail * a**-s))


@rule("zeta")
def _hurwitz(c: Context, s: Tensor, q: Tensor) -> Tensors:
    return c.inline(_zeta, s, q)


@rule("polygamma")
def _polygamma(c: Context, order: Tensor, x: Tensor) -> Tensors:
    def polygamma(n: Array, x: Array) -> Array:
        """DLMF 25.11.12. Below zero, the series starts from DLMF 5.15.5's recurrence."""
        shift = jnp.clip(jnp.nan_to_num(jnp.ceil(-x)), 0, 2**16)
        head = lax.fori_loop(
            0,
            jnp.max(shift, initial=0).astype(int),
            lambda k, total: total + jnp.where(k < shift, (x + k) ** -(n + 1), 0),
            jnp.zeros_like(n + x),
        )
        total = jnp.where(x + shift < 0, jnp.nan, head + _zeta(n + 1, x + shift))
        value = (2 * (n % 2) - 1) * jnp.exp(lax.lgamma(n + 1)) * total
        return jnp.where(n == 0, lax.digamma(x), jnp.where((n < 0) | (n % 1 > 0), jnp.nan, value))

    return c.inline(polygamma, order, x)


_COMBINE = {"sum": "add", "prod": "mul"} | {op: op for op in ("max", "min", "and", "or", "xor")}


@rule(*(f"reduce_{name}" for name in _COMBINE))
def _reduce(c: Context, x: Tensor, *, axes: Sequence[int], **_: object) -> Tensor:
    return c.b.reduce(_COMBINE[c.name.removeprefix("reduce_")], x, axes)


@rule("unvmap_any", "unvmap_all", "unvmap_max")
def _across_all(c: Context, x: Tensor) -> Tensor:
    """Equinox's reductions, which reach across `vmap`."""
    op = {"unvmap_any": "or", "unvmap_all": "and", "unvmap_max": "max"}[c.name]
    return c.b.reduce(op, x, range(len(x.shape)))


@rule("argmax", "argmin")
def _arg_extreme(c: Context, x: Tensor, *, axes: tuple[int], **_: object) -> Tensor:
    """The first position of the extreme, or of a NaN."""
    b, (axis,) = c.b, axes
    extreme = views.with_axis(b.reduce(c.name[3:], x, axes), axis)
    is_it = b.map("or", b.map("eq", x, extreme), b.map("ne", x, x))
    positions = b.map(
        "select",
        is_it,
        b.convert(b.iota(x.shape, axis), c.dtype),
        np.iinfo(c.dtype).max,
        dtype=c.dtype,
    )
    return b.reduce("min", positions, axes)


@rule("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")
def _cumulative(c: Context, x: Tensor, *, axis: int, reverse: bool) -> Tensor:
    b, name = c.b, c.name[3:]
    dtype = np.dtype(np.float64) if x.dtype.kind == "f" else x.dtype
    if 0 in x.shape:
        return x

    def step(totals: Tensors, terms: Tensors) -> tuple[Tensors, Tensors]:
        term = b.convert(terms[0], dtype)
        if name == "logsumexp":
            (total,) = c.inline(jnp.logaddexp, totals[0], term)
        else:
            total = b.map(_COMBINE[name], totals[0], term)
        return [total], [b.convert(total, x.dtype)]

    order = [axis, *(a for a in range(len(x.shape)) if a != axis)]
    terms = views.transpose(x, order)
    full = functools.partial(b.full, terms.shape[1:], dtype=dtype)
    if name in ("max", "min"):
        initial = b.convert(views.pick(terms, 0, x.shape[axis] - 1 if reverse else 0), dtype)
    else:
        initial = full({"sum": 0, "prod": 1, "logsumexp": -math.inf}[name])
    _, (totals,) = control.scan(b, step, [initial], [terms], x.shape[axis], reverse)
    return views.broadcast(totals, x.shape, order)
