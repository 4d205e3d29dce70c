"""The loop nest of one group.

The outer loops run over the axes that are kept, the inner ones over those that are reduced. Each
pass handles a *tile* of positions, whose partial results stay in registers.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from . import elementwise, views
from .graph import BOOL, Map, Node, Reduce, Tensor, Write, is_static, writes_of
from .ir import Function, Value
from .layout import Vector
from .memory import Memory, Point
from .schedule import Group
from .unrolling import Tile, is_function, loop_order, needs_loop

_LONG_SUM = 64  # a longer sum of float32 is accumulated in float64
# With more statements, LLVM would save registers by taking one chain of sums after another.
_LONG_BODY = 100

Points: TypeAlias = list[Point]


def emit_nest(f: Function, memory: Memory, group: Group, vector: Vector, tile: Tile) -> None:
    if 0 in (size for axis, size in enumerate(group.space) if axis not in group.reduced):
        return
    if not is_function(group, vector):
        return _Nest(f, memory, group, vector, tile).emit()
    inner = Function(f.module)
    addresses, pointers = memory.through_parameters(inner, [*group.loads, *group.stores])
    _Nest(inner, addresses, group, vector, tile).emit()
    arguments = ", ".join(f"ptr {pointer}" for pointer in pointers)
    f.do(f"call void @{inner.finish_shared(len(pointers))}({arguments})")


class _Nest:
    def __init__(
        self, f: Function, memory: Memory, group: Group, vector: Vector, tile: Tile
    ) -> None:
        self.f, self.memory, self.group, self.vector = f, memory, group, vector
        self.unrolled, (self.kept, self.reduced) = tile, loop_order(group, vector)
        self.reductions = [s for s in group.statements if isinstance(s, Reduce)]
        self.stored = {x.node for x in group.stores}
        self.is_symmetric = self._is_symmetric()

    def _is_symmetric(self) -> bool:
        """Whether it is `A Aᵀ` in its two outer axes, so that one triangle gives the other."""
        product, *rest = self.group.statements
        outer, space = self.kept[:2], self.group.space
        if not (isinstance(product, Map) and product.op == "mul" and rest == self.reductions):
            return False
        if len(rest) != 1 or product in self.stored or len(outer) < 2 or self.vector.axis in outer:
            return False
        swapped = [dict(zip(outer, outer[::-1], strict=True)).get(a, a) for a in range(len(space))]
        left, right = product.operands
        is_sum_of_it = self.reductions[0].operand == product.whole()
        is_long = is_static(*space) and all(needs_loop(space[a], self.unrolled[a]) for a in outer)
        return is_sum_of_it and is_long and views.transpose(left, swapped) == right

    def emit(self) -> None:
        self._sweep(self.kept, [Point({}, self.vector, self.vector.lanes)], self._tile, [])

    def _sweep(
        self,
        axes: list[int],
        tile: Points,
        body: Callable[[Points, list[Value]], list[Value]],
        values: list[Value],
    ) -> list[Value]:
        """`values = body(tile, values)` for tiles that cover these axes."""
        if not axes:
            return body(tile, values)
        axis, size, width = axes[0], self.group.space[axes[0]], self.vector.width(axes[0])
        span = self.unrolled[axis] * width

        def cover(
            variable: Value | None, start: int, stop: int, values: list[Value]
        ) -> list[Value]:
            wider = [
                Point(
                    point.positions | {axis: (variable, position)},
                    self.vector,
                    min(width, stop - position) if axis == self.vector.axis else point.active,
                )
                for point in tile
                for position in range(start, stop, width)
            ]
            return self._sweep(axes[1:], wider, body, values) if wider else values

        done = 0
        if needs_loop(size, span):
            count = self.memory.size(size // span if span > 1 else size)
            if self.is_symmetric and axis == self.kept[1]:
                count = self._up_to_diagonal(count, span, tile[-1])
            values = self.f.repeat(
                count, lambda i, values: cover(i * span, 0, span, values), values
            )
            if not is_static(size):
                return values
            done = size - size % span
        return cover(None, done, size, values)

    def _up_to_diagonal(self, count: Value, span: int, last: Point) -> Value:
        """Of a row's passes, those that reach the diagonal in the last row of a tile."""
        variable, fixed = last.positions[self.kept[0]]
        if variable is None:
            return count
        needed = (variable + (fixed + span)) / span
        return (needed < count).select(needed, count)

    def _mirrored(self, point: Point) -> Point:
        i, j = self.kept[:2]
        return point._replace(
            positions=point.positions | {i: point.positions[j], j: point.positions[i]}
        )

    def _tile(self, tile: Points, _: list[Value]) -> list[Value]:
        def accumulate(points: Points, totals: list[Value]) -> list[Value]:
            totals, loaded, each = list(totals), dict[tuple, Value](), len(points) // len(tile)
            for k in sorted(range(len(points)), key=lambda k: k % each):
                first = k // each * len(self.reductions)
                own = slice(first, first + len(self.reductions))
                totals[own] = self._statements(points[k], totals[own], loaded)
            return totals

        initial = [self._identity(s) for _ in tile for s in self.reductions]
        totals = self._sweep(self.reduced, tile, accumulate, initial)
        for k, s in enumerate(self.reductions):
            for point, total in self._finished(s, tile, totals[k :: len(self.reductions)]):
                total = elementwise.convert(total, s.dtype) if total.dtype != s.dtype else total
                for place in (point, self._mirrored(point)) if self.is_symmetric else (point,):
                    self.memory.store(writes_of(s)[0], place, _no_offsets, total)
        return []

    def _finished(
        self, s: Reduce, tile: Points, totals: list[Value]
    ) -> Iterator[tuple[Point, Value]]:
        """A reduction's results. Those that are taken across lanes come together in vectors."""
        if self.vector.axis not in self.reduced:
            yield from zip(tile, totals, strict=True)
            return
        axis = self.kept[-1] if self.kept and not self.is_symmetric else None
        most = 1 if axis is None else self.vector.lanes
        for _, pairs in itertools.groupby(
            zip(tile, totals, strict=True),
            lambda pair: [place for a, place in pair[0].positions.items() if a != axis],
        ):
            points, vectors = zip(*pairs, strict=True)
            for first in range(0, len(points), most):
                total = _across_lanes(s.op, part := vectors[first : first + most])
                yield Point(points[first].positions, Vector(axis, total.lanes), len(part)), total

    def _identity(self, s: Reduce) -> Value:
        terms, dtype = math.prod(self.group.space[axis] for axis in s.axes), s.dtype
        if s.op == "add" and dtype.kind == "f" and (not is_static(terms) or terms > _LONG_SUM):
            dtype = np.dtype(np.float64)
        if dtype.kind == "f" or dtype == BOOL:
            low, high = (0, 1) if dtype == BOOL else (-math.inf, math.inf)
        else:
            low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        value = {"mul": 1, "and": -1, "max": low, "min": high}.get(s.op, 0)
        return self.f.constant(value, dtype, self.vector.lanes)

    def _statements(
        self, point: Point, totals: list[Value], loaded: dict[tuple, Value]
    ) -> list[Value]:
        """Run the group at one point. Returns its reductions' totals with that point's terms."""
        values: dict[Node, Value] = {}
        lanes, old, new = self.vector.lanes, iter(totals), []

        def read(x: Tensor) -> Value:
            if x.node in values:
                return values[x.node]
            key = x, *(point.positions[axis] for axis in x.axes())
            if key not in loaded:
                loaded[key] = self.memory.load(x, point, read)
            return loaded[key]

        def apply(op: str, dtype: np.dtype, *operands: Value) -> Value:
            return elementwise.apply(op, [x.splat(lanes) for x in operands], dtype, point.active)

        for s in self.group.statements:
            if isinstance(s, Map):
                values[s] = apply(s.op, s.dtype, *map(read, s.operands))
                if s.op == "add" and len(self.group.statements) > _LONG_BODY:
                    self.f.keep_order()
                if s in self.stored:
                    self.memory.store(s.whole(), point, read, values[s])
            elif isinstance(s, Write):
                value = read(s.value).splat(lanes)
                present = functools.cache(lambda s=s: self.memory.load(s.target, point, read))
                if s.combine:
                    value = apply(s.combine, value.dtype, present(), value)
                if s.mask:
                    value = apply("select", value.dtype, read(s.mask), value, present())
                self.memory.store(s.target, point, read, value)
            else:
                total, term = next(old), read(s.operand).splat(lanes)
                term = term if term.dtype == total.dtype else elementwise.convert(term, total.dtype)
                if point.active < lanes and self.vector.axis in s.axes:
                    is_active = elementwise.is_active(self.f, lanes, point.active)
                    term = is_active.select(term, self._identity(s))
                new.append(apply(s.op, total.dtype, total, term))
        return new


def _across_lanes(op: str, vectors: Sequence[Value]) -> Value:
    """Horizontal reductions: lane k of the result is `op` over all the lanes of `vectors[k]`.

    Each round joins two vectors, as [a₀ a₁ a₂ a₃] and [b₀ b₁ b₂ b₃] to [a₀+a₂ a₁+a₃ b₀+b₂ b₁+b₃].
    Lanes from `len(vectors)` on are arbitrary.
    """
    width = vectors[0].lanes
    while width > 1:
        width //= 2
        lanes = vectors[0].lanes * min(len(vectors), 2)
        low = [k for k in range(lanes) if k % (2 * width) < width]
        vectors = [
            elementwise.apply(
                op,
                [a.shuffle([k + shift for k in low], b) for shift in (0, width)],
                a.dtype,
                len(low),
            )
            for a, b in itertools.zip_longest(vectors[::2], vectors[1::2])
        ]
    return vectors[0]


def _no_offsets(x: Tensor) -> Value:
    raise AssertionError(f"a reduction's result has no offsets, but got {x}")
