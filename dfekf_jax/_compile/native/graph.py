"""The compiler's own form of a program: arrays, views of them, and statements in nested regions.

A *node* is an array without axes of length one. A `Tensor` is a view of a node. Slices, transposes
and broadcasts only make views, so they cost nothing at run time.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from .callbacks import Callback

# A length may also be one of JAX's symbolic dimensions, which has the arithmetic of an int.
Size: TypeAlias = int
Shape: TypeAlias = tuple[Size, ...]

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)


class UnsupportedError(NotImplementedError):
    """The program holds something that the native back end cannot compile."""


def is_static(*sizes: Size) -> bool:
    return {int}.issuperset(map(type, sizes))


class Index(NamedTuple):
    """A position along a node's axis, as a function of the position i in a view.

    It is `start + Σ step * i[axis] + Σ step * offset[i]`, summed over the terms and the offsets.
    Whoever makes an offset keeps it within bounds.
    """

    start: Size = 0
    terms: tuple[tuple[int, Size], ...] = ()
    offsets: tuple[tuple["Tensor", Size], ...] = ()


@functools.lru_cache(maxsize=4096, typed=True)
def along(axis: int, start: Size = 0, step: Size = 1) -> Index:
    return Index(start, ((axis, step),))


@functools.cache
def along_each(axes: tuple[int, ...] | range) -> tuple[Index, ...]:
    return tuple(map(along, axes))


class Tensor(NamedTuple):
    """An array of this shape, whose element i is the node's at `indices`, one for each axis."""

    node: "Node"
    shape: Shape
    indices: tuple[Index, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    def axes(self) -> list[int]:
        """Those along which the values differ, in the node's order."""
        found: dict[int, None] = {}
        for _, terms, offsets in self.indices:
            for axis, _ in terms:
                found[axis] = None
            for offset, _ in offsets:
                found |= dict.fromkeys(offset.axes())
        return list(found)

    def has_static_addresses(self) -> bool:
        """Whether they depend on no symbolic size."""
        steps = [step for index in self.indices for _, step in (*index.terms, *index.offsets)]
        return is_static(*self.node.shape, *steps, *(index.start for index in self.indices))

    def is_identity(self) -> bool:
        return self.shape == self.node.shape and self.indices == along_each(range(len(self.shape)))

    def is_whole(self) -> bool:
        """Whether this shows all of the node, with each of its axes along one axis of the view."""
        return len(self.axes()) == len(self.indices) and all(
            index.terms and index == along(axis := index.terms[0][0]) and self.shape[axis] == size
            for index, size in zip(self.indices, self.node.shape, strict=True)
        )


def with_offsets(views: Iterable[Tensor]) -> list[Tensor]:
    """Every view that is read when these are."""
    found = list(views)
    for view in found:  # which grows
        for index in view.indices:
            for offset, _ in index.offsets:
                found.append(offset)
    return found


@dataclasses.dataclass(eq=False)
class Region:
    """The statements of the whole program, of a loop's body or of a branch, in order."""

    parent: "Region | None" = None
    owner: "Loop | Branch | None" = None
    statements: list["Statement"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Node:
    shape: Shape
    dtype: np.dtype
    region: Region

    def whole(self) -> Tensor:
        return Tensor(self, self.shape, along_each(range(len(self.shape))))


@dataclasses.dataclass(eq=False)
class Buffer(Node):
    """An argument or a result. `order` lists its axes from the outermost to the contiguous one."""

    position: int
    order: tuple[int, ...]


@dataclasses.dataclass(eq=False)
class Constant(Node):
    value: np.ndarray


class Iota(Node):
    """The array whose element i is i."""


@dataclasses.dataclass(eq=False)
class Empty(Node):
    """Memory for later statements to fill. If `dense`, it is in row-major order without padding."""

    dense: bool = False


@dataclasses.dataclass(eq=False)
class Alias(Node):
    """The memory of `base`, once the statements `after` have written to it."""

    base: Node
    after: list["Statement"]


@dataclasses.dataclass(eq=False)
class Map(Node):
    """An elementwise operation on views of its own shape.

    "move" gives its operand's values. So does "copy", in memory that later statements may change.
    """

    op: str
    operands: tuple[Tensor, ...]


@dataclasses.dataclass(eq=False)
class Reduce(Node):
    """The operand's elements along `axes`, combined by an elementwise operation."""

    op: str
    operand: Tensor
    axes: tuple[int, ...]


@dataclasses.dataclass(eq=False)
class Write:
    """`target = value` where `mask` holds, or `target = combine(target, value)`.

    Writes to one node that are all `disjoint` may run in any order.
    """

    region: Region
    target: Tensor
    value: Tensor
    combine: str | None = None
    mask: Tensor | None = None
    disjoint: bool = False


@dataclasses.dataclass(eq=False)
class Loop:
    """Runs its body `count` times, or as long as a scalar in memory is true."""

    region: Region
    body: Region
    counter: Empty
    count: Size | None = None
    condition: Tensor | None = None


@dataclasses.dataclass(eq=False)
class Branch:
    """Runs the case that a scalar selects, or the last if it is out of range."""

    region: Region
    selector: Tensor
    cases: list[Region]


@dataclasses.dataclass(eq=False)
class Call:
    """A routine of BLAS, LAPACK or Python, which may read and write all of its dense arguments."""

    region: Region
    routine: "str | Callback"
    arguments: tuple[Node | np.generic, ...]


Elementwise: TypeAlias = Map | Reduce | Write
Statement: TypeAlias = Map | Reduce | Write | Loop | Branch | Call


def space_of(statement: Elementwise) -> Shape:
    """The shape over which a statement iterates."""
    if isinstance(statement, Map):
        return statement.shape
    return statement.operand.shape if isinstance(statement, Reduce) else statement.target.shape


def regions_of(statement: Statement) -> list[Region]:
    if isinstance(statement, Loop):
        return [statement.body]
    return statement.cases if isinstance(statement, Branch) else []


def _once_each(fn: Callable[[Statement], list[Tensor]]) -> Callable[[Statement], list[Tensor]]:
    """Cache the result on each statement. Call it only once the graph is complete."""
    name = fn.__name__

    @functools.wraps(fn)
    def kept(statement: Statement) -> list[Tensor]:
        if name not in (known := statement.__dict__):
            known[name] = fn(statement)
        return known[name]

    return kept


@_once_each
def reads_of(statement: Statement) -> list[Tensor]:
    """The views that a statement reads itself, without those of the regions in it."""
    match statement:
        case Map(operands=operands):
            return with_offsets(operands)
        case Reduce(operand=view) | Branch(selector=view):
            views = [view]
        case Write(target=target, value=value, mask=mask):
            offsets = [offset for index in target.indices for offset, _ in index.offsets]
            views = [value, *offsets, *([mask] if mask else [])]
        case Loop(condition=condition):
            views = [condition] if condition else []
        case Call():
            views = []
    return with_offsets(views)


def forget_reads(statement: Statement) -> None:
    """After a change to its operands."""
    statement.__dict__.pop(reads_of.__name__, None)


@_once_each
def writes_of(statement: Statement) -> list[Tensor]:
    """Likewise the views that it writes. Those of a `Reduce` have its operand's shape."""
    match statement:
        case Map():
            return [statement.whole()]
        case Reduce(operand=operand, axes=axes):
            kept = tuple(along(axis) for axis in range(len(operand.shape)) if axis not in axes)
            return [Tensor(statement, operand.shape, kept)]
        case Write(target=target):
            return [target]
        case Call(arguments=arguments):
            return [node.whole() for node in arguments if isinstance(node, Node)]
    return []


def statements_in(region: Region) -> list[Statement]:
    """In the program's order, with each loop or branch ahead of what it holds."""
    found = []
    for statement in region.statements:
        found.append(statement)
        for inner in regions_of(statement):
            found += statements_in(inner)
    return found
