"""Computes an array that is only read in slices as those slices.

Each then shares a loop with what reads it, and the whole array never goes through memory.
"""

import collections
import math

from . import views
from .graph import (
    Map,
    Node,
    Reduce,
    Region,
    Statement,
    Tensor,
    forget_reads,
    is_static,
    reads_of,
    statements_in,
)

_LEAST_ELEMENTS, _MOST_SLICES = 128, 8
# Where slices overlap, these cost less to do twice than to store and load.
_CHEAP = frozenset({"add", "sub", "mul", "neg"})


def split_into_slices(program: Region) -> None:
    """Readers come first, so that the slices pass back through a whole chain of operations."""
    readers: dict[Node, dict[Statement, None]] = collections.defaultdict(dict)
    for statement in reversed(statements_in(program)):
        parts: list[Statement] = [statement]
        if isinstance(statement, Map) and (slices := _slices(statement, list(readers[statement]))):
            maps = {x: _on_slice(statement, x) for x in slices}
            for reader in readers[statement]:
                _redirect(reader, {x: part.whole() for x, part in maps.items()})
            place, parts = statement.region.statements.index(statement), list(maps.values())
            statement.region.statements[place : place + 1] = parts
        for part in parts:
            for read in reads_of(part):
                readers[read.node][part] = None


def _slices(node: Map, readers: list[Statement]) -> list[Tensor]:
    """The views in which it is read, or none if it should stay whole."""
    if node.op in ("copy", "move") or not is_static(*node.shape):
        return []
    if (size := math.prod(node.shape)) < _LEAST_ELEMENTS:
        return []
    found = [x for reader in readers for x in reads_of(reader) if x.node is node]
    direct = [x for reader in readers for x in _operands(reader) if x.node is node]
    slices = list(dict.fromkeys(found))
    if found != direct or len(slices) > _MOST_SLICES or not all(map(_is_slice, slices)):
        return []
    repeats = 2 if node.op in _CHEAP else 1
    return slices if sum(math.prod(x.shape) for x in slices) <= repeats * size else []


def _operands(reader: Statement) -> tuple[Tensor, ...]:
    if isinstance(reader, Map):
        return reader.operands
    return (reader.operand,) if isinstance(reader, Reduce) else ()


def _is_slice(x: Tensor) -> bool:
    """Whether it shows a part of its node, with some or all of the same axes in the same order."""
    terms = [term for index in x.indices for term in index.terms]
    is_plain = all(len(index.terms) <= 1 and not index.offsets for index in x.indices)
    is_part = x.shape != x.node.shape and is_static(*x.shape)
    return is_part and is_plain and terms == [(axis, 1) for axis in range(len(x.shape))]


def _on_slice(node: Map, x: Tensor) -> Map:
    operands = tuple(views.reindex(operand, x.shape, x.indices) for operand in node.operands)
    return Map(x.shape, node.dtype, node.region, node.op, operands)


def _redirect(reader: Statement, changes: dict[Tensor, Tensor]) -> None:
    if isinstance(reader, Map):
        reader.operands = tuple(changes.get(x, x) for x in reader.operands)
    elif isinstance(reader, Reduce):
        reader.operand = changes[reader.operand]
    forget_reads(reader)
