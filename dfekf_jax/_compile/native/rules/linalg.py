"""Matrix products and factorisations. Large products and most factorisations go to SciPy's LAPACK.

The routines are those of https://www.netlib.org/lapack/lug/, with matrices in column-major order.
As in JAX, a factorisation that fails gives NaN.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import cholesky, control, views
from ..builder import Builder
from ..graph import Call, Tensor, UnsupportedError, is_static
from .table import Context, Tensors, rule

_INT = np.dtype(np.int32)
# From this many rows, columns and terms the matrices outgrow the cache, which BLAS allows for.
_BLAS_FROM = 256
_BLOCK = 64  # no LAPACK routine here asks for more workspace for each column


class _Routine:
    """One call. It makes the dense arguments, and gives what they hold afterwards."""

    def __init__(self, b: Builder, dtype: np.dtype) -> None:
        self.b, self.dtype = b, dtype

    def array(self, *shape: int, dtype: np.dtype | None = None) -> Tensor:
        if not is_static(*shape) or not 0 < math.prod(shape) < 2**31:
            raise UnsupportedError(f"a matrix of shape {shape}")
        dense = self.b.empty(shape[::-1], dtype or self.dtype, dense=True)
        return views.transpose(dense, range(len(shape))[::-1])

    def copy(self, x: Tensor, rows: int | None = None) -> Tensor:
        """With its columns padded by zeros to so many `rows`, which the view leaves out."""
        size = x.shape[0]
        dense = self.array(rows or size, *x.shape[1:])
        own = views.section(dense, 0, 0, size)
        writes = [self.b.write(own, x, disjoint=True)]
        if spare := dense.shape[0] - size:
            rest = views.section(dense, 0, size, spare)
            writes.append(self.b.write(rest, self.b.full(rest.shape, 0, x.dtype), disjoint=True))
        return self.b.after(own, writes)

    def __call__(
        self, routine: str, *arguments: Tensor | str | float
    ) -> Callable[[Tensor], Tensor]:
        def passed(x: Tensor | str | float) -> object:
            if isinstance(x, Tensor):
                return x.node
            if isinstance(x, str):
                return np.int8(ord(x))
            return self.dtype.type(x) if isinstance(x, float) else np.int32(x)

        name = routine.replace(".", ".d" if self.dtype == np.float64 else ".s")
        self.b.add(call := Call(self.b.region, name, tuple(map(passed, arguments))))  # type: ignore[arg-type]
        return lambda x: self.b.after(x, [call])


def _each_matrix(c: Context, fn: Callable[..., Tensors], *operands: Tensor) -> Tensors:
    return control.for_each(c.b, fn, list(operands), len(operands[0].shape) - 2)


def _or_nan(b: Builder, succeeded: Tensor, *results: Tensor) -> Tensors:
    return [b.map("select", succeeded, x, math.nan) for x in results]


def _triangle(b: Builder, x: Tensor, comparison: str) -> Tensor:
    """x where its row and its column compare so, and zero elsewhere."""
    return b.map("select", b.map(comparison, b.iota(x.shape, 0), b.iota(x.shape, 1)), x, 0)


def _finite(b: Builder, x: Tensor) -> tuple[Tensor, Tensor]:
    """Whether x is finite, and x or else zeros. Iterative routines may never end on a NaN."""
    is_finite = b.reduce("and", b.map("is_finite", x), (0, 1))
    return is_finite, b.map("select", is_finite, x, 0)


@rule("dot_general")
def _dot(
    c: Context, x: Tensor, y: Tensor, *, dimension_numbers: Sequence[Sequence], **_: object
) -> Tensor:
    b, (summed, batch) = c.b, dimension_numbers
    factors, free = [], []
    for z, own_summed, own_batch in zip((x, y), summed, batch, strict=True):
        own_free = [a for a in range(len(z.shape)) if a not in (*own_summed, *own_batch)]
        order = list(map(int, (*own_batch, *own_free, *own_summed)))
        factors.append(views.transpose(b.convert(z, c.dtype), order))
        free.append(tuple(z.shape[axis] for axis in own_free))
    outer, terms = c.shape[: len(batch[0])], tuple(x.shape[axis] for axis in summed[0])
    m, n, k = sizes = [math.prod(shape) for shape in (*free, terms)]
    if c.dtype.kind == "f" and is_static(*sizes) and min(sizes) >= _BLAS_FROM:

        def gemm(left: Tensor, right: Tensor) -> Tensors:
            r = _Routine(b, c.dtype)
            p, q = (r.copy(views.transpose_matrices(z)) for z in (right, left))
            product = r.array(n, m)
            done = r("blas.gemm", "T", "N", n, m, k, 1.0, p, k, q, k, 0.0, product, n)
            return [views.transpose_matrices(done(product))]

        matrices = [
            b.reshape(z, (*outer, rows, k)) for z, rows in zip(factors, (m, n), strict=True)
        ]
        return b.reshape(_each_matrix(c, gemm, *matrices)[0], c.shape)
    shape = (*c.shape, *terms)
    first, middle, last = len(outer), len(outer) + len(free[0]), len(c.shape)
    over = range(last, len(shape))
    left = views.broadcast(factors[0], shape, [*range(middle), *over])
    right = views.broadcast(factors[1], shape, [*range(first), *range(middle, last), *over])
    return b.reduce("add", b.map("mul", left, right), over)


@rule("cholesky")
def _cholesky(c: Context, matrices: Tensor, **_: object) -> Tensors:
    def potrf(x: Tensor) -> Tensors:
        r, n = _Routine(c.b, x.dtype), x.shape[0]
        info = r.array(dtype=_INT)
        if is_static(n) and n <= cholesky.MOST_ROWS:
            a = r.copy(x, rows := n + -n % cholesky.ROWS)
            done = r("cholesky.potrf", n, a, rows, info)
        else:
            done = r("lapack.potrf", "L", n, a := r.copy(x), n, info)
        return _or_nan(c.b, c.b.map("eq", done(info), 0), done(a))

    return _each_matrix(c, potrf, matrices)


@rule("triangular_solve")
def _triangular_solve(
    c: Context,
    *operands: Tensor,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> Tensors:
    def trsm(matrix: Tensor, sides: Tensor) -> Tensors:
        r, (m, n) = _Routine(c.b, sides.dtype), sides.shape
        flags = "RL"[left_side], "UL"[lower], "NT"[transpose_a], "NU"[unit_diagonal]
        a, x = r.copy(matrix), r.copy(sides)
        return [r("blas.trsm", *flags, m, n, 1.0, a, matrix.shape[0], x, m)(x)]

    return _each_matrix(c, trsm, *operands)


def _permutation(pivots: Array, size: int) -> Array:
    """The order of the rows once row i has been swapped with row `pivots[i]`, for each i."""
    rows = jnp.arange(size, dtype=pivots.dtype)

    def swap(order: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = pair
        return order[jnp.where(rows == i, j, jnp.where(rows == j, i, rows))], None

    return lax.scan(swap, rows, (rows[: len(pivots)], pivots))[0]


@rule("lu")
def _lu(c: Context, matrices: Tensor) -> Tensors:
    def getrf(x: Tensor) -> Tensors:
        r, (m, n) = _Routine(c.b, x.dtype), x.shape
        a, swaps = r.copy(x), r.array(min(m, n), dtype=_INT)
        done = r("lapack.getrf", m, n, a, m, swaps, r.array(dtype=_INT))
        pivots = c.b.map("sub", done(swaps), 1)
        return [done(a), pivots, *c.inline(lambda pivots: _permutation(pivots, m), pivots)]

    return _each_matrix(c, getrf, matrices)


@rule("lu_pivots_to_permutation")
def _pivots(c: Context, pivots: Tensor, *, permutation_size: int) -> Tensors:
    def one(x: Tensor) -> Tensors:
        return c.inline(lambda x: _permutation(x, permutation_size), x)

    return control.for_each(c.b, one, [pivots], len(pivots.shape) - 1)


@rule("qr")
def _qr(
    c: Context, matrices: Tensor, *, pivoting: bool, full_matrices: bool, **_: object
) -> Tensors:
    if pivoting:
        raise UnsupportedError("pivoting")

    def geqrf(x: Tensor) -> Tensors:
        b, r, (m, n) = c.b, _Routine(c.b, x.dtype), x.shape
        a, tau, k, room = r.copy(x), r.array(min(m, n)), min(m, n), _BLOCK * max(m, n)
        done = r("lapack.geqrf", m, n, a, m, tau, r.array(room), room, r.array(dtype=_INT))
        columns = m if full_matrices else k
        spare = b.full((m, columns - k), 0, x.dtype)
        q = r.copy(b.concatenate([views.section(done(a), 1, 0, k), spare], 1))
        work = r.array(room), room, r.array(dtype=_INT)
        formed = r("lapack.orgqr", m, columns, k, q, m, r.copy(done(tau)), *work)
        return [formed(q), _triangle(b, views.section(done(a), 0, 0, columns), "le")]

    return _each_matrix(c, geqrf, matrices)


@rule("eigh")
def _eigh(
    c: Context, matrices: Tensor, *, lower: bool, subset_by_index: object, **_: object
) -> Tensors:
    if subset_by_index not in (None, (0, matrices.shape[-1])):
        raise UnsupportedError("a subset")

    def syevd(x: Tensor) -> Tensors:
        b, r, n = c.b, _Routine(c.b, x.dtype), x.shape[0]
        is_finite, x = _finite(b, _triangle(b, x, "ge" if lower else "le"))
        a, values, info = r.copy(x), r.array(n), r.array(dtype=_INT)
        room, integers = 1 + 6 * n + 2 * n**2, 3 + 5 * n
        work = r.array(room), room, r.array(integers, dtype=_INT), integers
        done = r("lapack.syevd", "V", "UL"[lower], n, a, n, values, *work, info)
        return _or_nan(
            b, b.map("and", is_finite, b.map("eq", done(info), 0)), done(a), done(values)
        )

    return _each_matrix(c, syevd, matrices)


@rule("svd")
def _svd(
    c: Context,
    matrices: Tensor,
    *,
    full_matrices: bool,
    compute_uv: bool,
    subset_by_index: object,
    **_: object,
) -> Tensors:
    if subset_by_index not in (None, (0, min(matrices.shape[-2:]))):
        raise UnsupportedError("a subset")

    def gesdd(x: Tensor) -> Tensors:
        b, r, (m, n), k = c.b, _Routine(c.b, x.dtype), x.shape, min(x.shape)
        is_finite, x = _finite(b, x)
        job, columns, rows = ("A", m, n) if full_matrices else ("S", k, k)
        values, u, vt, info = r.array(k), r.array(m, columns), r.array(rows, n), r.array(dtype=_INT)
        room = 4 * k**2 + 7 * k + _BLOCK * (m + n)
        work = r.array(room), room, r.array(8 * k, dtype=_INT), info
        job = job if compute_uv else "N"
        done = r("lapack.gesdd", job, m, n, r.copy(x), m, values, u, m, vt, rows, *work)
        results = map(done, (values, u, vt) if compute_uv else (values,))
        return _or_nan(b, b.map("and", is_finite, b.map("eq", done(info), 0)), *results)

    return _each_matrix(c, gesdd, matrices)
