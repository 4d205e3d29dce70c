"""Drops the statements that no result needs, and finds which nodes can share their memory."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import cast

from .graph import (
    Alias,
    Branch,
    Buffer,
    Empty,
    Map,
    Node,
    Reduce,
    Region,
    Statement,
    Write,
    reads_of,
    regions_of,
    statements_in,
    writes_of,
)
from .slicing import split_into_slices


class Storage:
    """Maps each node to the one that owns its memory."""

    def __init__(self) -> None:
        self.shared: dict[Node, Node] = {}

    def __call__(self, node: Node) -> Node:
        while True:
            if isinstance(node, Alias):
                node = node.base
            elif node in self.shared:
                node = self.shared[node]
            else:
                return node


def simplify(program: Region, results: Sequence[Write]) -> Storage:
    """Leave only what the results need, without copies where memory can be changed in place."""
    _keep(program, _needed(results))
    split_into_slices(program)
    _move_into_branches(program)
    storage, statements = Storage(), statements_in(program)
    last_reader = {read.node: s for s in statements for read in reads_of(s)}
    dropped: set[Statement] = set()
    for s in statements:
        if isinstance(s, Map) and s.op == "copy":
            source = s.operands[0].node
            is_spent = source.region is s.region and last_reader[source] is s
            if is_spent and isinstance(source, Alias) and s.operands[0].is_identity():
                storage.shared[s] = source
                dropped.add(s)
    for s in statements:
        if isinstance(s, Write) and isinstance(move := s.value.node, Map) and move.op == "move":
            source_view = move.operands[0]
            is_whole = (
                s.target.is_identity() and s.value.is_identity() and source_view.is_identity()
            )
            is_plain = is_whole and s.combine is None and last_reader[move] is s
            if is_plain and storage(source_view.node) is storage(s.target.node):
                dropped.add(s)
    for s in results:  # a stack or a concatenation is built in the result's buffer
        owner, buffer, axes = storage(s.value.node), s.target.node, s.value.axes()
        is_whole = s.value.is_whole() and len(axes) == len(s.target.shape)
        if isinstance(owner, Empty) and not owner.dense and is_whole:
            assert isinstance(buffer, Buffer)
            order = tuple(map(axes.index, s.target.axes()))
            storage.shared[owner] = dataclasses.replace(buffer, shape=owner.shape, order=order)
            dropped.add(s)
    read = {x.node for s in statements if s not in dropped for x in reads_of(s)}
    dropped.update(s for s in statements if isinstance(s, Map) and s.op == "move" and s not in read)
    _keep(program, set(statements) - dropped)
    return storage


def _needed(results: Sequence[Write]) -> set[Node | Statement]:
    needed: set[Node | Statement] = set()
    pending: list[Node | Statement] = list(results)
    while pending:
        item = pending.pop()
        if item in needed:
            continue
        needed.add(item)
        if isinstance(item, Alias):
            pending += [item.base, *item.after]
        elif isinstance(item, Map | Reduce) or not isinstance(item, Node):
            pending += [x.node for x in (*reads_of(item), *writes_of(item))]
            if item.region.owner:
                pending.append(item.region.owner)
    return needed


def _move_into_branches(program: Region) -> None:
    """Compute a value that only one case of a branch reads in that case."""
    # For each node, the regions that hold all of its readers, from the program inwards.
    around_readers: dict[Node, list[Region]] = {}
    for s in reversed(statements_in(program)):
        is_pure = isinstance(s, Reduce) or (isinstance(s, Map) and s.op not in ("copy", "move"))
        if is_pure:
            inner = around_readers[cast(Node, s)][len(_nesting(s.region)) :]
            if cases := list(itertools.takewhile(lambda r: isinstance(r.owner, Branch), inner)):
                s.region.statements.remove(s)
                s.region = cases[-1]
                s.region.statements.insert(0, s)
        own = _nesting(s.region)
        for read in reads_of(s):
            if (others := around_readers.setdefault(read.node, own)) != own:
                around_readers[read.node] = [a for a, b in zip(own, others, strict=False) if a is b]


def _nesting(region: Region) -> list[Region]:
    return [*_nesting(region.parent), region] if region.parent else [region]


def _keep(region: Region, kept: set[Node | Statement] | set[Statement]) -> None:
    region.statements = [statement for statement in region.statements if statement in kept]
    for statement in region.statements:
        for inner in regions_of(statement):
            _keep(inner, kept)
