"""Chooses how far each nest is unrolled, and which arrays that lets LLVM keep in registers."""

import itertools
import math
from typing import TypeAlias

from .graph import Constant, Loop, Node, is_static, reads_of, writes_of
from .layout import Layout, Vector
from .schedule import Group, Schedule
from .storage import Storage

# For each axis of a group, how many positions, or vectors, one pass of its nest handles.
Tile: TypeAlias = list[int]

_UNROLLED = 12  # how many statements a nest may grow to
_UNROLLED_BODY = 1000  # and all those of an innermost loop, if none of its nests then needs a loop
_LARGE = 512  # from this many passes, a reduction is worth a tile of `_TILE` results
_TILE = 2, 6  # which, with their operands, fill sixteen registers
# Each term of a sum waits for the last. From this many, up to so many sums run side by side.
_CHAIN, _CHAINS = 7, 4
_SHARED = 256  # from this many passes, the cost of a call does not show
_IN_REGISTERS = 512  # bytes


def tiles(steps: Schedule, layout: Layout) -> dict[Group, Tile]:
    found = {}
    for region, each in steps.items():
        passes = {g: _passes(g, layout.vectors[g]) for g in each if isinstance(g, Group)}
        size = sum(math.prod(counts) * len(group.statements) for group, counts in passes.items())
        is_innermost = isinstance(region.owner, Loop) and len(passes) == len(each)
        is_whole = is_innermost and size <= _UNROLLED_BODY and not any(map(_gathers, passes))
        for group, counts in passes.items():
            found[group] = list(map(int, counts)) if is_whole else _tile(group, counts, layout)
    return found


def _gathers(group: Group) -> bool:
    """Whether it reads an array at many computed positions, each of which takes its own code."""
    return any(offset.axes() for x in group.loads for i in x.indices for offset, _ in i.offsets)


def _passes(group: Group, vector: Vector) -> list[float]:
    """Along each axis, without unrolling."""
    return [
        max(-(-size // vector.width(axis)), 1) if is_static(size) else math.inf
        for axis, size in enumerate(group.space)
    ]


def _tile(group: Group, passes: list[float], layout: Layout) -> Tile:
    vector = layout.vectors[group]
    (kept, reduced), tile = loop_order(group, vector), [1] * len(passes)
    rows = [axis for axis in kept if 1 < passes[axis] < math.inf]
    is_chain = math.prod(passes[axis] for axis in reduced) >= _CHAIN
    if reduced and _LARGE <= math.prod(passes) < math.inf:
        return _with_fewest_loads(group, kept, passes, (_TILE[0] // vector.registers, _TILE[1]))
    if vector.axis in reduced and rows and rows[-1] == kept[-1] and not is_chain:
        # Sums across lanes share their instructions, if a vector's worth are taken together.
        tile[rows[-1]] = int(min(passes[rows[-1]], vector.lanes))
    elif is_chain and rows and 2 * len(group.statements) <= _UNROLLED:
        tile[rows[-1]] = math.ceil(passes[rows[-1]] / math.ceil(passes[rows[-1]] / _CHAINS))
    else:
        budget = max(_UNROLLED // len(group.statements), 1)
        for axis in reversed(kept + reduced):
            if passes[axis] > budget:
                break
            tile[axis] = int(passes[axis])
            budget //= tile[axis]
    return tile


def _with_fewest_loads(
    group: Group, kept: list[int], passes: list[float], sides: tuple[int, int]
) -> Tile:
    """A tile on two axes. Along an axis on which an operand does not vary, it is loaded once."""
    operands = [x.axes() for x in dict.fromkeys(group.loads)]

    def loads(tile: Tile) -> float:
        shared = [math.ceil(count / size) for count, size in zip(passes, tile, strict=True)]
        return sum(
            math.prod(passes[a] if a in axes else shared[a] for a in range(len(tile)))
            for axes in operands
        )

    pairs = itertools.permutations(kept[::-1], min(len(kept), 2))
    choices = [dict(zip(pair, sides, strict=False)) for pair in pairs]
    return min(([sizes.get(a, 1) for a in range(len(passes))] for sizes in choices), key=loads)


def loop_order(group: Group, vector: Vector) -> tuple[list[int], list[int]]:
    """The axes that are kept and those that are reduced, each from the outermost inwards."""
    axes = sorted(range(len(group.space)), key=lambda axis: axis == vector.axis)
    return [a for a in axes if a not in group.reduced], [a for a in axes if a in group.reduced]


def needs_loop(size: int, span: int) -> bool:
    """Whether an axis does, of which one pass covers this span."""
    return not is_static(size) or size >= 2 * span


def copies(group: Group, vector: Vector, tile: Tile) -> int:
    """How many times a nest writes its statements out: for one pass, and for what is left over."""
    count = 1
    for axis, size in enumerate(group.space):
        span = tile[axis] * vector.width(axis)
        covered = span + size % span if is_static(size) and needs_loop(size, span) else size
        count *= -(-covered // vector.width(axis)) if is_static(size) else tile[axis]
    return count


def is_function(group: Group, vector: Vector) -> bool:
    """A long nest becomes one, so that equal nests, as in a step's stages, share their code."""
    is_long = is_static(*group.space) and math.prod(group.space) >= _SHARED * vector.lanes
    return is_long and all(x.has_static_addresses() for x in (*group.loads, *group.stores))


def variables(
    steps: Schedule, storage: Storage, layout: Layout, tiles: dict[Group, Tile]
) -> set[Node]:
    """The small arrays that are used at fixed addresses only."""
    is_fixed: dict[Node, bool] = {}
    for step in (step for each in steps.values() for step in each):
        if isinstance(step, Group):
            views, vector = [*step.loads, *step.stores], layout.vectors[step]
            spans = (count * vector.width(axis) for axis, count in enumerate(tiles[step]))
            looped = {a for a, span in enumerate(spans) if needs_loop(step.space[a], span)}
            is_here = not is_function(step, vector)
            fixed = [
                is_here and x.has_static_addresses() and looped.isdisjoint(x.axes()) for x in views
            ]
        else:
            views = [*reads_of(step), *writes_of(step)]
            fixed = [False] * len(views)
        for x, is_so in zip(views, fixed, strict=True):
            owner, is_so = storage(x.node), is_so and not any(i.offsets for i in x.indices)
            is_fixed[owner] = is_so and is_fixed.get(owner, True)
    return {
        owner
        for owner, is_so in is_fixed.items()
        if is_so
        and not isinstance(owner, Constant)
        and layout.padded_to(owner) > 1
        and layout.bytes(owner) <= _IN_REGISTERS
    }
