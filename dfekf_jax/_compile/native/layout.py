"""Chooses the axis that each group runs in vectors, and the order of each array in memory.

The most deeply nested groups choose first. Each takes the axis that costs it the least, and that
becomes the contiguous axis of the arrays that it is the first to touch.
"""

import math
from typing import NamedTuple

from .arena import MOST_LANES
from .elementary import VECTOR_FUNCTIONS
from .graph import (
    Buffer,
    Empty,
    Iota,
    Loop,
    Map,
    Node,
    Reduce,
    Region,
    Shape,
    Size,
    Tensor,
    is_static,
)
from .schedule import Group, Schedule
from .storage import Storage

# In instructions. A symbolic length counts as `_LONG`.
_ACROSS_LANES, _EACH_LANE, _LONG = 6, 2, 64
_SLOW = {"div": 4, "sqrt": 4, "threefry": 60} | dict.fromkeys(VECTOR_FUNCTIONS, 20)
_MOST_PADDED = 4096  # elements: larger arrays would waste memory


class Vector(NamedTuple):
    """A group's vector axis, or None for scalar code, and the number of lanes, a power of two."""

    axis: int | None
    lanes: int
    registers: int = 1  # that one vector takes

    def width(self, axis: int) -> int:
        return self.lanes if axis == self.axis else 1


class Layout:
    def __init__(self, steps: Schedule, storage: Storage, vector_bytes: int) -> None:
        self._storage, self._bytes = storage, vector_bytes
        self._contiguous: dict[Node, int] = {}
        self.vectors: dict[Group, Vector] = {}
        for region in sorted(steps, key=lambda region: -_depth(region)):
            for group in steps[region]:
                if isinstance(group, Group):
                    self._choose(group)

    def contiguous_axis(self, owner: Node) -> int:
        if isinstance(owner, Buffer):
            return owner.order[-1]
        return self._contiguous.get(owner, len(owner.shape) - 1)

    def padded_to(self, owner: Node) -> int:
        """The lanes of the vectors to which its contiguous axis is filled up, or one."""
        if not owner.shape or _is_fixed(owner) or not is_static(*owner.shape):
            return 1
        row = owner.shape[self.contiguous_axis(owner)]
        if math.prod(owner.shape) > _MOST_PADDED and row < 32:
            return 1
        return _lanes(row, self._bytes // (owner.dtype.itemsize if owner.dtype.kind == "f" else 4))

    def padded_shape(self, owner: Node) -> Shape:
        shape = list(owner.shape)
        if (lanes := self.padded_to(owner)) > 1:
            shape[self.contiguous_axis(owner)] += -shape[self.contiguous_axis(owner)] % lanes
        return tuple(shape)

    def bytes(self, owner: Node) -> Size:
        return math.prod(self.padded_shape(owner)) * owner.dtype.itemsize

    def order(self, owner: Node) -> list[int]:
        """The axes from the outermost to the contiguous one."""
        if isinstance(owner, Buffer):
            return list(owner.order)
        return sorted(range(len(owner.shape)), key=lambda a: a == self.contiguous_axis(owner))

    def strides(self, owner: Node) -> Shape:
        """In elements."""
        shape, order = self.padded_shape(owner), self.order(owner)
        inner = (order[order.index(axis) + 1 :] for axis in range(len(shape)))
        return tuple(math.prod(shape[a] for a in axes) for axes in inner)

    def _choose(self, group: Group) -> None:
        views = [*dict.fromkeys(group.loads), *group.stores]
        dtypes = [x.dtype for x in views] + [
            s.dtype for s in group.statements if isinstance(s, Map)
        ]
        most = self._bytes // max((d.itemsize for d in dtypes if d.kind == "f"), default=4)
        has_chain = any(isinstance(s, Map) and s.op in VECTOR_FUNCTIONS for s in group.statements)

        def along(axis: int, size: int) -> Vector:
            """A vector of one SIMD register, or of two, whose instructions can then overlap.

            It takes two if they hold exactly the whole axis, as 8 doubles do with AVX2, or if a
            long axis has a function such as `exp`, whose instructions each wait for the last.
            """
            is_double = size == 2 * most or (has_chain and size >= _LONG)
            if is_double and 2 * most <= MOST_LANES:
                return Vector(axis, 2 * most, registers=2)
            return Vector(axis, _lanes(size, most))

        choices = [Vector(None, 1)] + [
            along(axis, size)
            for axis, size in reversed(list(enumerate(group.space)))
            if is_static(size) and size and all(_is_distinct(x, axis) for x in group.stores)
        ]
        best = self.vectors[group] = min(choices, key=lambda v: self._cost(group, views, v))
        for x in views:
            axis, owner = _stepping_axis(x, best.axis), self._storage(x.node)
            if axis is not None and not _is_fixed(owner):
                self._contiguous.setdefault(owner, axis)

    def _cost(self, group: Group, views: list[Tensor], vector: Vector) -> float:
        sizes = [size if is_static(size) else _LONG for size in group.space]
        each = sum(_SLOW.get(s.op, 1) if isinstance(s, Map) else 1 for s in group.statements)
        if vector.axis is None:
            return math.prod(sizes) * (each + len(views))
        active = min(sizes[vector.axis], vector.lanes)
        each += sum(1 if self._is_direct(x, vector.axis) else _EACH_LANE * active for x in views)
        sizes[vector.axis] = -(-sizes[vector.axis] // vector.lanes)
        cost = math.prod(sizes) * each
        if vector.axis in group.reduced:
            results = math.prod(n for axis, n in enumerate(sizes) if axis not in group.reduced)
            cost += _ACROSS_LANES * results * sum(isinstance(s, Reduce) for s in group.statements)
        return cost

    def _is_direct(self, x: Tensor, axis: int) -> bool:
        """Whether one instruction can load or store a vector of x."""
        owner = self._storage(x.node)
        if axis not in x.axes() or isinstance(owner, Iota):
            return True
        stepping = _stepping_axis(x, axis)
        is_free = owner not in self._contiguous and not _is_fixed(owner)
        return stepping is not None and (is_free or stepping == self.contiguous_axis(owner))


def _depth(region: Region) -> int:
    return isinstance(region.owner, Loop) + _depth(region.parent) if region.parent else 0


def _lanes(size: int, most: int) -> int:
    return min(1 << max(size - 1, 0).bit_length(), most)


def _is_fixed(owner: Node) -> bool:
    return isinstance(owner, Buffer | Iota) or (isinstance(owner, Empty) and owner.dense)


def _stepping_axis(x: Tensor, axis: int | None) -> int | None:
    """The node's axis along which x takes single steps as `axis` does, if nothing else changes."""
    steps = [(k, step) for k, index in enumerate(x.indices) for a, step in index.terms if a == axis]
    offsets = (offset for index in x.indices for offset, _ in index.offsets)
    if len(steps) != 1 or steps[0][1] != 1 or any(axis in offset.axes() for offset in offsets):
        return None
    return steps[0][0]


def _is_distinct(target: Tensor, axis: int) -> bool:
    """Whether the lanes of a vector along this axis go to different elements, or are reduced."""
    return isinstance(target.node, Reduce) or any(
        any(a == axis for a, _ in index.terms)
        and not any(axis in offset.axes() for offset, _ in index.offsets)
        for index in target.indices
    )
