"""Orders each region's statements, and gathers those that can share one loop nest into groups.

Each statement runs as late as it can. Its *level* counts the steps from it to the region's end.
It joins a later statement's group if both touch their common memory at the same element only.
"""

import collections
import dataclasses
import math
from typing import NamedTuple, TypeAlias

from .graph import (
    Branch,
    Call,
    Elementwise,
    Loop,
    Map,
    Node,
    Reduce,
    Region,
    Shape,
    Statement,
    Tensor,
    Write,
    is_static,
    reads_of,
    regions_of,
    space_of,
    statements_in,
    writes_of,
)
from .storage import Storage

_LARGE = 4096  # terms


@dataclasses.dataclass(eq=False)
class Group:
    """Statements that run element by element in one loop nest over `space`.

    Attributes:
        reduced: The axes of the reductions among them.
        loads, stores: The views that go through memory. Other values stay in registers.
    """

    space: Shape
    reduced: tuple[int, ...]
    statements: list[Elementwise] = dataclasses.field(default_factory=list)
    loads: list[Tensor] = dataclasses.field(default_factory=list)
    stores: list[Tensor] = dataclasses.field(default_factory=list)


Step: TypeAlias = Group | Loop | Branch | Call
Schedule: TypeAlias = dict[Region, list[Step]]


class _Access(NamedTuple):
    """A statement's use of memory. `view` is None for what a loop or a branch does inside."""

    statement: Statement
    view: Tensor | None
    writes: bool


def schedule(program: Region, storage: Storage) -> Schedule:
    regions = [program, *(inner for s in statements_in(program) for inner in regions_of(s))]
    steps = {region: _order(region, storage) for region in regions}
    groups = [step for each in steps.values() for step in each if isinstance(step, Group)]
    for step in groups:
        step.statements = _with_early_writes(step.statements)
    home = {statement: group for group in groups for statement in group.statements}
    in_memory = set()
    for statement in statements_in(program):
        group = home.get(statement)  # type: ignore[arg-type]
        for read in reads_of(statement):
            if group is None or home.get(read.node) is not group:  # type: ignore[call-overload]
                in_memory.add(read.node)
                if group:
                    group.loads.append(read)
    for statement, group in home.items():
        if not isinstance(statement, Map) or statement.op == "copy" or statement in in_memory:
            group.stores += writes_of(statement)
    return steps


def _with_early_writes(statements: list[Elementwise]) -> list[Elementwise]:
    """The pieces of a concatenation are written as they are made, which frees their registers."""
    places: dict[Node | Write, int] = {s: k for k, s in enumerate(statements)}

    def place(s: Elementwise) -> int:
        if isinstance(s, Write) and s.disjoint and s.value.node in places:
            return places[s.value.node]
        return places[s]

    return sorted(statements, key=place)


def nodes_of(step: Step) -> list[Node]:
    """Those whose memory a step uses itself, without those of the regions in it."""
    if isinstance(step, Group):
        return [x.node for x in (*step.loads, *step.stores)]
    nodes = [x.node for x in (*reads_of(step), *writes_of(step))]
    return [*nodes, step.counter] if isinstance(step, Loop) else nodes


def _accesses(statement: Statement, storage: Storage) -> list[tuple[Node, _Access]]:
    if not regions_of(statement):
        uses = [(x, False) for x in reads_of(statement)] + [(x, True) for x in writes_of(statement)]
        return [(storage(x.node), _Access(statement, x, writes)) for x, writes in uses]
    inside = [statement, *(s for inner in regions_of(statement) for s in statements_in(inner))]
    written = {storage(x.node): False for s in inside for x in reads_of(s)}
    written |= {storage(x.node): True for s in inside for x in writes_of(s)}
    return [(owner, _Access(statement, None, writes)) for owner, writes in written.items()]


def _conflict(first: _Access, second: _Access) -> bool:
    a, b = first.statement, second.statement
    if first.writes and second.writes and isinstance(a, Write) and isinstance(b, Write):
        return not (a.disjoint and b.disjoint and a.target.node is b.target.node)
    return first.writes or second.writes


def _can_share_loop(first: _Access, second: _Access) -> bool:
    if first.view is None or second.view is None:
        return False
    if not (first.view.is_identity() and second.view.is_identity()):
        return False
    if first.writes:  # the value goes on in a register
        return (
            isinstance(first.statement, Map)
            and not second.writes
            and (second.view.node is first.statement)
        )
    return isinstance(first.statement, Map | Write) and isinstance(second.statement, Write)


def _order(region: Region, storage: Storage) -> list[Step]:
    later: dict[Node, list[_Access]] = collections.defaultdict(list)
    placed: dict[Statement, tuple[int, Step]] = {}
    groups: dict[tuple[int, Shape, tuple[int, ...]], Group] = {}
    for statement in reversed(region.statements):
        accesses = _accesses(statement, storage)
        pairs = [(a, b) for owner, a in accesses for b in later[owner] if _conflict(a, b)]
        level = max((placed[b.statement][0] for _, b in pairs), default=0)
        nearest = [(a, b) for a, b in pairs if placed[b.statement][0] == level]
        steps = {placed[b.statement][1] for _, b in nearest}
        step: Step | None = steps.pop() if len(steps) == 1 else None
        if not (isinstance(step, Group) and all(_can_share_loop(a, b) for a, b in nearest)):
            level += bool(pairs)
            if isinstance(statement, Map | Reduce | Write):
                key = space_of(statement), statement.axes if isinstance(statement, Reduce) else ()
                # A large reduction needs all the registers for its own tile.
                is_alone = key[1] and not (is_static(*key[0]) and math.prod(key[0]) < _LARGE)
                step = Group(*key) if is_alone else groups.setdefault((level, *key), Group(*key))
            else:
                step = statement
        if isinstance(step, Group):
            assert isinstance(statement, Map | Reduce | Write)
            step.statements.insert(0, statement)
        placed[statement] = level, step
        for owner, access in accesses:
            later[owner].append(access)
    in_order = sorted((placed[s] for s in region.statements), key=lambda place: -place[0])
    return list(dict.fromkeys(step for _, step in in_order))
