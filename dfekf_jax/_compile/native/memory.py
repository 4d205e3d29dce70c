"""Where each array lives, and the instructions that load and store a view of it.

Scalars and some small arrays are LLVM's variables, if only one function uses them. Other arrays
are in XLA's buffers, in the block of constants or in the arena. A vector's idle lanes are never
read from a buffer of XLA's, and overwrite only padding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import arena
from .arena import Lifetime
from .graph import BOOL, INDEX, Buffer, Constant, Iota, Node, Size, Tensor, is_static
from .ir import Function, Value, type_name
from .layout import Layout, Vector
from .registers import Registers
from .storage import Storage

_BYTE = np.dtype(np.uint8)
_AHEAD = 512  # bytes


class Point(NamedTuple):
    """A position in a group's space: along each axis a loop's variable, if any, plus a constant."""

    positions: dict[int, tuple[Value | None, int]]
    vector: Vector
    active: int  # how many lanes lie within the space


SCALAR = Point({}, Vector(None, 1), 1)


class _Address(NamedTuple):
    """That of lane k is `variable + constant + k step + spread[k]`, in elements."""

    variable: Value | None
    constant: int
    step: Size
    spread: Value | None

    def is_stepping(self, step: int) -> bool:
        """Whether each lane's lies this far beyond the last one's."""
        return self.spread is None and self.step == step

    def positions(self, count: int) -> list[int]:
        """Those of the first lanes, if they are fixed."""
        return [self.constant + lane * self.step for lane in range(count)]


class Placement:
    """Where the arrays are that all of a kernel's functions can reach.

    Attributes:
        offsets: In the arena, or for a constant in the block of `constants`.
        late: The arrays of symbolic size, each with the position of its offset in `%offsets`.
        sizes: The symbolic sizes that the code reads, each with its position in `%sizes`.
    """

    def __init__(
        self, layout: Layout, lifetimes: dict[Node, Lifetime], variables: set[Node]
    ) -> None:
        self.variables, self.strides = variables, {a: layout.strides(a) for a in lifetimes}
        self.sizes: dict[Size, int] = {}
        own = [a for a in lifetimes if not isinstance(a, Buffer | Constant | Iota)]
        self.late = {a: k for k, a in enumerate(a for a in own if not is_static(*a.shape))}
        early = [a for a in own if a not in self.late and a not in variables]
        offsets, self.arena_bytes = arena.place([(lifetimes[a], layout.bytes(a)) for a in early])
        self.offsets, self.constants = dict(zip(early, offsets, strict=True)), bytearray()
        for owner in lifetimes:
            if isinstance(owner, Constant) and owner.shape:
                self.offsets[owner] = len(self.constants)
                room = np.subtract(layout.padded_shape(owner), owner.shape)
                padded = np.pad(owner.value, [(0, n) for n in room])
                self.constants += padded.transpose(layout.order(owner)).tobytes()
                self.constants += bytes(-len(self.constants) % arena.ALIGNMENT)


class Memory:
    """The addresses of one function's arrays. Each is set up when it is first used."""

    def __init__(self, f: Function, storage: Storage, layout: Layout, places: Placement) -> None:
        self._f, self._storage, self._layout, self._places = f, storage, layout, places
        self._bases: dict[Node, tuple[str, int]] = {}
        self._registers: dict[Node, Registers] = {}
        self._sizes: dict[Size, Value] = {}

    def through_parameters(self, f: Function, views: list[Tensor]) -> tuple["Memory", list[str]]:
        """For another function, that takes these views' arrays as `%p0`, `%p1` and so on.

        Returns its addresses, and the pointers to call it with.
        """
        owners = dict.fromkeys(self._storage(x.node) for x in views)
        passed = [a for a in owners if not (isinstance(a, Iota) or _is_literal(a))]
        inner = Memory(f, self._storage, self._layout, self._places)
        inner._bases = {owner: (f"%p{k}", 0) for k, owner in enumerate(passed)}
        return inner, [self._pointer(owner, None, 0) for owner in passed]

    def size(self, size: Size) -> Value:
        if is_static(size):
            return self._f.constant(size)
        if size not in self._sizes:
            position = self._places.sizes.setdefault(size, len(self._places.sizes))
            self._sizes[size] = Value(self._f, self._entry("i64", "%sizes", position), INDEX, 1)
        return self._sizes[size]

    def pointer(self, node: Node) -> str:
        return self._pointer(self._storage(node), None, 0)

    def load(self, x: Tensor, point: Point, read: Callable[[Tensor], Value]) -> Value:
        """A scalar if x is the same in all lanes. `read` gives the values of its offsets."""
        f, owner, lanes = self._f, self._storage(x.node), point.vector.lanes
        if isinstance(owner, Constant) and not owner.shape:
            return f.constant(owner.value.item(), x.dtype)
        address, dtype = self._address(x, point, read), _stored(x.dtype)
        if isinstance(owner, Iota):
            first = f.constant(address.constant)
            first = first if address.variable is None else address.variable + first
            return (
                first
                if address.is_stepping(0)
                else first.splat(lanes) + self._spread(address, lanes)
            )

        def load(count: int, lane: int = 0) -> Value:
            pointer = self._lane_pointer(owner, address, lane)
            text = f"load {type_name(dtype, count)}, ptr {pointer}, align {dtype.itemsize}"
            return f.value(text, dtype, count, pure=False)

        if registers := self._registers_of(owner):
            count = lanes if address.step else 1
            value = registers.load(address.positions(min(count, point.active)), count)
        elif address.is_stepping(0):
            value = load(1)
        elif address.is_stepping(1) and (point.active == lanes or not isinstance(owner, Buffer)):
            value = load(lanes)
        elif address.is_stepping(1) and point.active > 1:
            value = load(point.active).shuffle([min(k, point.active) for k in range(lanes)])
        else:  # lane by lane, as many processors take several times as long for a gather
            value = f.constant(0, dtype, lanes)
            for lane in range(point.active):
                value = value.with_lane(lane, load(1, lane))
        return value.cast("trunc", BOOL) if x.dtype == BOOL else value

    def store(self, x: Tensor, point: Point, read: Callable[[Tensor], Value], value: Value) -> None:
        f, owner, address = self._f, self._storage(x.node), self._address(x, point, read)
        value = value.cast("zext", _stored(x.dtype))
        align, lanes = value.dtype.itemsize, value.lanes

        def store(part: Value, lane: int = 0) -> None:
            f.do(f"store {part}, ptr {self._lane_pointer(owner, address, lane)}, align {align}")

        if registers := self._registers_of(owner):
            registers.store(address.positions(min(lanes, point.active)), value)
        elif lanes == 1:
            store(value)
        elif not address.is_stepping(1):
            for lane in range(point.active):
                store(value.lane(lane), lane)
                if isinstance(owner, Buffer) and address.variable is not None:
                    self._prefetch(self._lane_pointer(owner, address, lane))
        elif point.active == lanes or self._ends_in_padding(x, point):
            store(value)
        else:
            store(value.shuffle(range(point.active)))

    def _prefetch(self, pointer: str) -> None:
        """Ask for a later part of a result. The lanes write more streams than a processor follows.

        It is only a hint, which reads nothing, so the address may lie past the buffer's end.
        """
        later = self._f.result(f"getelementptr i8, ptr {pointer}, i64 {_AHEAD}")
        self._f.declare("llvm.prefetch.p0", "void", ["ptr", "i32", "i32", "i32"])
        self._f.do(f"call void @llvm.prefetch.p0(ptr {later}, i32 1, i32 3, i32 1)")

    def _ends_in_padding(self, x: Tensor, point: Point) -> bool:
        """Whether the idle lanes of a contiguous vector fall on its own row's padding."""
        owner, axis = self._storage(x.node), point.vector.axis
        k = self._layout.contiguous_axis(owner)
        index, size = x.indices[k], owner.shape[k]
        if axis is None or index.terms != ((axis, 1),) or index.offsets or not is_static(size):
            return False
        room = self._layout.padded_shape(owner)[k] - size
        return index.start + x.shape[axis] == size and point.vector.lanes - point.active <= room

    def _address(self, x: Tensor, point: Point, read: Callable[[Tensor], Value]) -> _Address:
        constant, lane_step, parts, spread = 0, 0, [], None
        strides = self._places.strides[self._storage(x.node)]
        for index, stride in zip(x.indices, strides, strict=True):
            constant += stride * index.start
            for axis, step in index.terms:
                variable, fixed = point.positions[axis]
                constant += stride * step * fixed
                lane_step += stride * step if axis == point.vector.axis else 0
                if variable is not None:
                    parts.append(variable * self.size(stride * step))
            for offset, step in index.offsets:
                value = read(offset)
                value = value * self.size(stride * step).splat(value.lanes)
                if value.lanes == 1:
                    parts.append(value)
                else:
                    spread = value if spread is None else spread + value
        if not is_static(constant):
            parts, constant = [*parts, self.size(constant)], 0
        return _Address(sum(parts[1:], parts[0]) if parts else None, constant, lane_step, spread)

    def _spread(self, address: _Address, lanes: int) -> Value:
        steps = self._f.vector(range(lanes), INDEX) * self.size(address.step).splat(lanes)
        return steps if address.spread is None else steps + address.spread

    def _lane_pointer(self, owner: Node, address: _Address, lane: int) -> str:
        parts, offset = [address.variable], lane and lane * address.step
        if address.spread is not None:
            parts.append(address.spread.lane(lane))
        if not is_static(offset):
            parts, offset = [*parts, self.size(offset)], 0
        given = [part for part in parts if part is not None]
        variable = sum(given[1:], given[0]) if given else None
        return self._pointer(owner, variable, address.constant + offset)

    def _pointer(self, owner: Node, variable: Value | None, constant: int) -> str:
        if owner not in self._bases:
            self._bases[owner] = self._base(owner)
        pointer, offset = self._bases[owner]
        if variable is not None:
            element = type_name(_stored(owner.dtype))
            pointer = self._f.result(f"getelementptr {element}, ptr {pointer}, {variable}")
        offset += constant * owner.dtype.itemsize
        if offset:
            pointer = self._f.result(f"getelementptr i8, ptr {pointer}, i64 {offset}")
        return pointer

    def _entry(self, kind: str, table: str, position: int) -> str:
        pointer = self._f.at_entry(f"getelementptr {kind}, ptr {table}, i64 {position}")
        return self._f.at_entry(f"load {kind}, ptr {pointer}")

    def _base(self, owner: Node) -> tuple[str, int]:
        """A pointer, and how many bytes beyond it the array starts."""
        f, places = self._f, self._places
        if isinstance(owner, Buffer):
            return self._entry("ptr", "%buffers", owner.position), 0
        if owner in places.offsets:
            return "%constants" if isinstance(owner, Constant) else "%arena", places.offsets[owner]
        if owner in places.late:
            offset = self._entry("i64", "%offsets", places.late[owner])
            return f.at_entry(f"getelementptr i8, ptr %arena, i64 {offset}"), 0
        return f.at_entry(f"alloca {type_name(_stored(owner.dtype))}"), 0

    def _registers_of(self, owner: Node) -> Registers | None:
        if owner not in self._registers and owner.shape and owner in self._places.variables:
            layout = self._layout
            size, width = math.prod(layout.padded_shape(owner)), layout.padded_to(owner)
            row = owner.shape[layout.contiguous_axis(owner)]
            self._registers[owner] = Registers(self._f, _stored(owner.dtype), size, row, width)
        return self._registers.get(owner)


def _is_literal(owner: Node) -> bool:
    return isinstance(owner, Constant) and not owner.shape


def _stored(dtype: np.dtype) -> np.dtype:
    return _BYTE if dtype == BOOL else dtype
