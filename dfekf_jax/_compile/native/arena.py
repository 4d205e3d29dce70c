"""Places the temporary arrays in one block of memory, which arrays share if they never meet."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

from .graph import Node, Region, regions_of
from .schedule import Group, Schedule, nodes_of
from .storage import Storage

ALIGNMENT, MOST_LANES = 64, 16
SLACK = 8 * MOST_LANES  # a vector's idle lanes may be read from past an array's end


class Lifetime(NamedTuple):
    """The first and the last step at which an array holds a value."""

    first: int
    last: int


def lifetimes(program: Region, steps: Schedule, storage: Storage) -> dict[Node, Lifetime]:
    """For every node that owns memory which some step touches."""
    found: dict[Node, Lifetime] = {}
    clock = 0

    def touch(owners: Sequence[Node], first: int) -> None:
        for owner in owners:
            found[owner] = Lifetime(min(found.get(owner, (first,))[0], first), clock)

    def visit(region: Region) -> list[Node]:
        """Returns the arrays of outer regions that this one touches."""
        nonlocal clock
        touched: dict[Node, None] = {}
        for step in steps[region]:
            clock += 1
            first, owners = clock, list(map(storage, nodes_of(step)))
            if not isinstance(step, Group):
                owners += [owner for inner in regions_of(step) for owner in visit(inner)]
            touch(owners, first)
            touched |= dict.fromkeys(owners)
        return [owner for owner in touched if owner.region is not region]

    visit(program)
    return found


def place(arrays: Sequence[tuple[Lifetime, int]], start: int = 0) -> tuple[list[int], int]:
    """The offsets of arrays with these lifetimes and sizes in bytes, by first fit, and the end."""
    offsets, end = [0] * len(arrays), start
    taken: list[tuple[int, int, int]] = []  # from, to, last step
    for i in sorted(range(len(arrays)), key=lambda i: (arrays[i][0].first, -arrays[i][1])):
        (first, last), size = arrays[i]
        size += -size % ALIGNMENT
        # Arrays that lie a large power of two apart would evict each other from the cache.
        size += 3 * ALIGNMENT * (size % 1024 == 0)
        taken, offset = [block for block in taken if block[2] >= first], start
        for low, high, _ in taken:
            if offset + size <= low:
                break
            offset = max(offset, high)
        bisect.insort(taken, (offset, offset + size, last))
        offsets[i], end = offset, max(end, offset + size)
    return offsets, end
