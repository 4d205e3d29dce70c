"""Adds statements to a graph: each value once, at its smallest shape, outside loops if it can."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from . import views
from .folding import exact_inverse, folded
from .graph import (
    BOOL,
    INDEX,
    Alias,
    Constant,
    Empty,
    Index,
    Iota,
    Loop,
    Map,
    Node,
    Reduce,
    Region,
    Shape,
    Statement,
    Tensor,
    Write,
    along,
    along_each,
    is_static,
    with_offsets,
)

Operand: TypeAlias = Tensor | float  # a number takes the dtype of the last tensor beside it

_PREDICATES = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "is_finite"})
_MOST_PIECES = 8  # to which a concatenation of concatenations is expanded, to copy each once
_MOST_SCALED = 3  # pieces of a concatenation, each of which then needs its own multiplication
_LONG_ROW = 32  # elements, which take longer to copy than to find


class Builder:
    def __init__(self) -> None:
        self.program = self.region = Region()
        self._iota = Iota((0,), INDEX, self.program)
        self._known: dict[tuple[Region, Hashable], Tensor] = {}
        self._scalars: dict[tuple[np.dtype, bytes], Constant] = {}
        # For each concatenation, its node's axis and the pieces in the node's order of axes.
        self._pieces: dict[Node, tuple[int, list[Tensor]]] = {}
        # For each copy that a reshape has made, its source and that one's axes in each of its own.
        self._merged: dict[Node, tuple[Tensor, list[list[int]]]] = {}

    @contextlib.contextmanager
    def inside(self, region: Region) -> Iterator[None]:
        outer, self.region = self.region, region
        yield
        self.region = outer

    def add(self, statement: Statement) -> None:
        self.region.statements.append(statement)

    def constant(self, value: np.ndarray | np.generic) -> Tensor:
        value = np.asarray(value)
        first = value.flat[0] if value.size else value.dtype.type(0)
        if value.size <= 1 or value.tobytes() == first.tobytes() * value.size:
            scalar = Constant((), value.dtype, self.program, np.asarray(first))
            node = self._scalars.setdefault((value.dtype, first.tobytes()), scalar)
            return Tensor(node, value.shape, ())
        node = Constant(value.squeeze().shape, value.dtype, self.program, value.squeeze())
        return views.spread(node, value.shape, views.long_axes(value.shape))

    def full(self, shape: Shape, value: float, dtype: np.dtype) -> Tensor:
        return views.broadcast(self.constant(dtype.type(value)), shape)

    def position(self, shape: Shape, index: Index) -> Tensor:
        """The values of an index. With no terms, it gives the value of a symbolic size."""
        if not index.terms and is_static(index.start):
            return self.full(shape, index.start, INDEX)
        return views.reindex(self._iota.whole(), shape, [index])

    def map(self, op: str, *operands: Operand, dtype: np.dtype | None = None) -> Tensor:
        """An elementwise operation. Operands are broadcast as in NumPy."""
        given = [x for x in operands if isinstance(x, Tensor)]
        shape = functools.reduce(_broadcast_shape, {x.shape for x in given})
        tensors = [
            views.broadcast(x, shape)
            if isinstance(x, Tensor)
            else self.full(shape, x, given[-1].dtype)
            for x in operands
        ]
        if dtype is None:
            dtype = BOOL if op in _PREDICATES else tensors[-1].dtype
        if op == "div" and (inverse := exact_inverse(tensors[1])):
            return self.map("mul", tensors[0], inverse)
        simpler = folded(op, tensors, dtype)
        if isinstance(simpler, Tensor):
            return simpler
        if simpler is not None:
            return views.broadcast(self.constant(simpler), shape)
        if op == "mul" and (scaled := self._scaled_pieces(*tensors)):
            return scaled
        order = _order_of_axes(tensors)
        space = tuple(views.transpose(x, order) for x in tensors)

        def make() -> Tensor:
            self.add(node := Map(space[0].shape, dtype, self.region, op, space))
            return node.whole()

        return views.spread(self._once((op, dtype, space), space, make).node, shape, order)

    def _scaled_pieces(self, a: Tensor, b: Tensor) -> Tensor | None:
        """A concatenation times a scalar, with each piece scaled as it is copied."""
        x, factor = (a, b) if a.node in self._pieces else (b, a)
        if x.node not in self._pieces or factor.axes() or not x.is_whole():
            return None
        pieces = self._parts(x, axis := x.axes()[self._pieces[x.node][0]])
        if len(pieces) > _MOST_SCALED:
            return None
        return self.concatenate(
            [self.map("mul", piece, views.transpose(factor, [])) for piece in pieces], axis
        )

    def convert(self, x: Tensor, dtype: np.dtype) -> Tensor:
        return x if x.dtype == dtype else self.map("convert", x, dtype=dtype)

    def reduce(self, op: str, x: Tensor, axes: Sequence[int]) -> Tensor:
        kept = [axis for axis in range(len(x.shape)) if axis not in axes]
        reduced = [axis for axis in axes if x.shape[axis] != 1]
        if not reduced:
            return views.transpose(x, kept)
        order = _order_of_axes([x], reduced)
        operand, over = views.transpose(x, order), tuple(sorted(map(order.index, reduced)))
        left = [axis for axis in order if axis in kept]

        def make() -> Tensor:
            shape = tuple(x.shape[axis] for axis in left)
            self.add(node := Reduce(shape, x.dtype, self.region, op, operand, over))
            return node.whole()

        node = self._once((op, operand, over), [operand], make).node
        return views.spread(node, tuple(x.shape[a] for a in kept), [kept.index(a) for a in left])

    def empty(self, shape: Shape, dtype: np.dtype, dense: bool = False) -> Tensor:
        axes = views.long_axes(shape)
        node = Empty(tuple(shape[axis] for axis in axes), dtype, self.region, dense)
        return views.spread(node, shape, axes)

    def copy(self, x: Tensor, op: str = "copy") -> Tensor:
        """x in memory of its own, which holds its values as they are at this point."""
        order = _order_of_axes([x], views.long_axes(x.shape))
        operand = views.transpose(x, order)
        self.add(node := Map(operand.shape, x.dtype, self.region, op, (operand,)))
        return views.spread(node, x.shape, order)

    def write(
        self,
        target: Tensor,
        value: Tensor,
        combine: str | None = None,
        mask: Tensor | None = None,
        disjoint: bool = False,
    ) -> Write:
        order = _order_of_axes([value, target], views.long_axes(target.shape))
        target, value = views.transpose(target, order), views.transpose(value, order)
        mask = mask and views.transpose(mask, order)
        self.add(write := Write(self.region, target, value, combine, mask, disjoint))
        return write

    def after(self, x: Tensor, statements: Sequence[Statement]) -> Tensor:
        """What x holds once these statements have written to it."""
        node = Alias(x.node.shape, x.dtype, self.region, x.node, list(statements))
        return Tensor(node, x.shape, x.indices)

    def reshape(self, x: Tensor, shape: Shape) -> Tensor:
        if 0 in shape:
            return self.full(shape, 0, x.dtype)
        view = views.reshaped(x, shape)
        if view is not None:
            return view

        def make() -> Tensor:
            stretches = [old for old, _ in views.matching_axes(x.shape, shape)]
            merged = self.empty(tuple(math.prod(x.shape[a] for a in s) for s in stretches), x.dtype)
            target = views.reindex(
                merged, x.shape, [views.row_major(x.shape, s) for s in stretches]
            )
            merged = self.after(merged, [self.write(target, x)])
            self._merged[merged.node] = x, stretches
            return self.reshape(merged, shape)

        return self._once(("reshape", x, shape), [x], make)

    def concatenate(self, pieces: Sequence[Tensor], axis: int) -> Tensor:
        size = sum(piece.shape[axis] for piece in pieces)
        shape = (*pieces[0].shape[:axis], size, *pieces[0].shape[axis + 1 :])
        filled = [piece for piece in pieces if piece.shape[axis] != 0] or [pieces[0]]
        flat = [part for piece in filled for part in self._parts(piece, axis)]
        filled = flat if 1 < len(filled) <= len(flat) <= _MOST_PIECES else filled
        if len(filled) == 1:
            return filled[0]
        if view := self._as_lookup(filled, axis, shape):
            return view

        def make() -> Tensor:
            others = [a for a in views.long_axes(shape) if a != axis]
            order = _order_of_axes(filled, others)
            order = order if axis in order else [axis, *order]
            ordered, joined = [views.transpose(x, order) for x in filled], order.index(axis)
            whole, start, writes = (
                self.empty(tuple(shape[a] for a in order), filled[0].dtype),
                0,
                [],
            )
            for piece in ordered:
                target = views.section(whole, joined, start, piece.shape[joined])
                writes.append(self.write(target, piece, disjoint=True))
                start += piece.shape[joined]
            node = self.after(whole, writes).node
            self._pieces[node] = joined, ordered
            return views.spread(node, shape, order)

        return self._once(("concatenate", tuple(filled), axis), filled, make)

    def _as_lookup(self, pieces: Sequence[Tensor], axis: int, shape: Shape) -> Tensor | None:
        """Long rows of one array, as `jnp.roll` joins them, through a table of their places."""
        row = [shape[a] for a in pieces[0].axes() if a != axis]
        if not is_static(*shape) or math.prod(row) < _LONG_ROW:
            return None
        if (found := views.common_source(pieces, axis)) is None:
            return None
        (source, places), positions = found, list(along_each(range(len(shape))))
        positions[axis] = Index(
            0, (), ((views.broadcast(self.constant(places), shape, [axis]), 1),)
        )
        return views.reindex(source, shape, positions)

    def _parts(self, x: Tensor, axis: int) -> list[Tensor]:
        """The pieces of x if it is a whole concatenation along this axis, and otherwise x."""
        joined, pieces = self._pieces.get(x.node, (0, []))
        if not (pieces and x.is_whole() and x.axes()[joined] == axis):
            return [x]
        shapes = ((*x.shape[:axis], p.shape[joined], *x.shape[axis + 1 :]) for p in pieces)
        return list(map(views.reindex, pieces, shapes, itertools.repeat(x.indices)))

    def from_source(self, x: Tensor) -> Tensor:
        """x as a view of what a reshape or a concatenation copied its node from, if it can be."""
        if x.node in self._merged:
            return views.unmerged(x, *self._merged[x.node]) or x
        if x.node not in self._pieces:
            return x
        axis, pieces = self._pieces[x.node]
        index, start = x.indices[axis], 0
        reaches = [step * (x.shape[a] - 1) for a, step in index.terms]
        if index.offsets or not is_static(index.start, x.node.shape[axis], *reaches):
            return x
        low = index.start + sum(min(reach, 0) for reach in reaches)
        high = index.start + sum(max(reach, 0) for reach in reaches)
        for piece in pieces:
            if start <= low <= high < start + piece.shape[axis]:
                positions = list(x.indices)
                positions[axis] = index._replace(start=index.start - start)
                return self.from_source(views.reindex(piece, x.shape, positions))
            start += piece.shape[axis]
        return x

    def iota(self, shape: Shape, axis: int) -> Tensor:
        return self.position(shape, along(axis) if shape[axis] != 1 else Index())

    def _once(self, key: Hashable, reads: Sequence[Tensor], make: Callable[[], Tensor]) -> Tensor:
        """Reuse an equal value, or make it outside every loop in which `reads` do not change."""
        homes = {read.node.region for read in with_offsets(reads)}
        region = chosen = self.region
        while (known := self._known.get((region, key))) is None:
            if region in homes or region.parent is None:
                with self.inside(chosen):
                    known = self._known[chosen, key] = make()
                break
            if isinstance(region.owner, Loop):
                chosen = region.parent
            region = region.parent
        return known


def _order_of_axes(tensors: Sequence[Tensor], needed: Sequence[int] = ()) -> list[int]:
    """The axes that are needed or along which a tensor varies, in an order that one of them has.

    A statement shares a loop with one whose result it reads in that result's own order.
    """
    orders = [x.axes() for x in sorted(tensors, key=lambda x: not isinstance(x.node, Map))]
    axes = set(needed).union(*orders)
    return next((order for order in orders if len(order) == len(axes)), sorted(axes))


def _broadcast_shape(a: Shape, b: Shape) -> Shape:
    pairs = itertools.zip_longest(a[::-1], b[::-1], fillvalue=1)
    return tuple(m if n == 1 else n for m, n in pairs)[::-1]
