"""The loop nest of one group.

The outer loops run over the axes that are kept, the inner ones over those that are reduced. Each
pass handles a *tile* of positions, whose partial results stay in registers.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from . import elementwise
from .graph import BOOL, Map, Node, Reduce, Tensor, Write, is_static, writes_of
from .ir import Function, Value
from .layout import Vector
from .memory import Memory, Point
from .schedule import Group

_UNROLLED = 12  # how many statements a nest may grow to by unrolling
_LARGE = 512  # from this many passes, a reduction is worth a tile of `_TILE` results
_TILE = 2, 6
# Each term of a sum waits for the last. From this many, up to so many sums run side by side.
_CHAIN, _CHAINS = 7, 4
_SHARED = 256  # from this many passes, the cost of a call does not show
_LONG_SUM = 64  # a longer sum of float32 is accumulated in float64

Tile: TypeAlias = list[Point]


def emit_nest(f: Function, memory: Memory, group: Group, vector: Vector) -> None:
    """A long nest becomes a function, so that equal ones, as in a step's stages, share code."""
    if 0 in (size for axis, size in enumerate(group.space) if axis not in group.reduced):
        return
    views = [*group.loads, *group.stores]
    is_fixed = is_static(*group.space) and all(map(_has_static_addresses, views))
    if not is_fixed or math.prod(group.space) < _SHARED * vector.lanes:
        return _Nest(f, memory, group, vector).emit()
    inner = Function(f.module)
    addresses, pointers = memory.through_parameters(inner, views)
    _Nest(inner, addresses, group, vector).emit()
    arguments = ", ".join(f"ptr {pointer}" for pointer in pointers)
    f.do(f"call void @{inner.finish_shared(len(pointers))}({arguments})")


def _has_static_addresses(x: Tensor) -> bool:
    """Whether its addresses depend on no symbolic size."""
    steps = [step for index in x.indices for _, step in (*index.terms, *index.offsets)]
    return is_static(*x.node.shape, *steps, *(index.start for index in x.indices))


class _Nest:
    def __init__(self, f: Function, memory: Memory, group: Group, vector: Vector) -> None:
        self.f, self.memory, self.group, self.vector = f, memory, group, vector
        axes = sorted(range(len(group.space)), key=lambda axis: axis == vector.axis)
        self.kept = [axis for axis in axes if axis not in group.reduced]
        self.reduced = [axis for axis in axes if axis in group.reduced]
        self.reductions = [s for s in group.statements if isinstance(s, Reduce)]
        self.stored = {x.node for x in group.stores}
        self.unrolled = self._unrolling()

    def _width(self, axis: int) -> int:
        return self.vector.lanes if axis == self.vector.axis else 1

    def _unrolling(self) -> dict[int, int]:
        """How many positions, or vectors, a tile has along each axis."""
        passes = {
            axis: -(-size // self._width(axis)) if is_static(size) else math.inf
            for axis, size in enumerate(self.group.space)
        }
        unrolled = dict.fromkeys(passes, 1)
        if self.reduced and _LARGE <= math.prod(passes.values()) < math.inf:
            unrolled |= dict(zip(reversed(self.kept), _TILE, strict=False))
            return unrolled
        rows = [axis for axis in self.kept if 1 < passes[axis] < math.inf]
        is_chain = math.prod(passes[axis] for axis in self.reduced) >= _CHAIN
        if is_chain and rows and len(self.group.statements) <= _UNROLLED // 2:
            count = int(passes[rows[-1]])
            return unrolled | {rows[-1]: -(-count // -(-count // _CHAINS))}
        budget = _UNROLLED // len(self.group.statements)
        for axis in reversed(self.kept + self.reduced):
            if passes[axis] > max(budget, 1):
                break
            unrolled[axis] = max(int(passes[axis]), 1)
            budget //= unrolled[axis]
        return unrolled

    def emit(self) -> None:
        self._sweep(self.kept, [Point({}, self.vector, self.vector.lanes)], self._tile, [])

    def _sweep(
        self,
        axes: list[int],
        tile: Tile,
        body: Callable[[Tile, list[Value]], list[Value]],
        values: list[Value],
    ) -> list[Value]:
        """`values = body(tile, values)` for tiles that cover these axes."""
        if not axes:
            return body(tile, values)
        axis, size, width = axes[0], self.group.space[axes[0]], self._width(axes[0])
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
        if not is_static(size) or size >= 2 * span:
            count = self.memory.size(size // span if span > 1 else size)
            values = self.f.repeat(
                count, lambda i, values: cover(i * span, 0, span, values), values
            )
            if not is_static(size):
                return values
            done = size - size % span
        return cover(None, done, size, values)

    def _tile(self, tile: Tile, _: list[Value]) -> list[Value]:
        def accumulate(points: Tile, totals: list[Value]) -> list[Value]:
            totals, loaded, each = list(totals), dict[tuple, Value](), len(points) // len(tile)
            for k in sorted(range(len(points)), key=lambda k: k % each):
                first = k // each * len(self.reductions)
                own = slice(first, first + len(self.reductions))
                totals[own] = self._statements(points[k], totals[own], loaded)
            return totals

        initial = [self._identity(s) for _ in tile for s in self.reductions]
        totals = iter(self._sweep(self.reduced, tile, accumulate, initial))
        for point in tile:
            for s in self.reductions:
                total = next(totals)
                while self.vector.axis in self.reduced and total.lanes > 1:
                    half = total.lanes // 2
                    halves = [total.shuffle(range(start, start + half)) for start in (0, half)]
                    total = elementwise.apply(s.op, halves, total.dtype, half)
                total = elementwise.convert(total, s.dtype) if total.dtype != s.dtype else total
                self.memory.store(writes_of(s)[0], point, _no_offsets, total)
        return []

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


def _no_offsets(x: Tensor) -> Value:
    raise AssertionError(f"a reduction's result has no offsets, but got {x}")
