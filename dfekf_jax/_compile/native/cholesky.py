"""Cholesky's factorisation of a matrix that fits in the cache, where LAPACK's takes twice as long.

Column j of the factor is `c / √cⱼ` with `c = A[:, j] − Σₖ L[:, k] L[j, k]` over k < j. That is the
gaxpy form of Golub and Van Loan, Matrix Computations, section 4.2.
"""

import numpy as np

from .graph import BOOL, INDEX
from .ir import Function, Value, type_name

ROWS = 16  # that are summed side by side
MOST_ROWS = 128
ROUTINES = {"cholesky.dpotrf": "float64", "cholesky.spotrf": "float32"}

_INT = np.dtype(np.int32)


def define(f: Function, name: str) -> None:
    """Its arguments are those of `potrf` after the first, and it leaves anything above the factor.

    The columns must be padded to a multiple of `ROWS`.
    """
    dtype = np.dtype(ROUTINES[name])
    size, stride = (f.value(f"load i32, ptr %{p}", _INT).cast("sext", INDEX) for p in ("n", "lda"))

    def place(row: Value, column: Value) -> str:
        pointer = f.result(f"getelementptr {type_name(dtype)}, ptr %a, {column * stride + row}")
        return f"ptr {pointer}, align {dtype.itemsize}"

    def load(row: Value, column: Value, lanes: int = 1) -> Value:
        text = f"load {type_name(dtype, lanes)}, {place(row, column)}"
        return f.value(text, dtype, lanes, pure=False)

    def column(j: Value, failed: list[Value]) -> list[Value]:
        top = j & -ROWS

        def subtract(block: Value, _: list[Value]) -> list[Value]:
            rows = top + block * ROWS

            def term(k: Value, c: list[Value]) -> list[Value]:
                product = load(rows, k, ROWS).apply("mul", load(j, k).splat(ROWS), " contract")
                return [c[0].apply("sub", product, " contract")]

            f.do(f"store {f.repeat(j, term, [load(rows, j, ROWS)])[0]}, {place(rows, j)}")
            return []

        def divide(block: Value, _: list[Value]) -> list[Value]:
            rows = top + block * ROWS
            f.do(f"store {load(rows, j, ROWS) * scale}, {place(rows, j)}")
            return []

        f.repeat(blocks := (stride - top) / ROWS, subtract, [])
        root = load(j, j).intrinsic("sqrt")
        scale = (root.like(1) / root).splat(ROWS)
        f.repeat(blocks, divide, [])
        f.do(f"store {root}, {place(j, j)}")
        return [failed[0] | ~(root > 0)]

    (failed,) = f.repeat(size, column, [f.constant(False, BOOL)])
    f.do(f"store {failed.cast('zext', _INT)}, ptr %info\nret void")
    f.finish(name, "void", [f"ptr noalias %{p}" for p in ("n", "a", "lda", "info")])
