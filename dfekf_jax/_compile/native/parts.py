"""Cuts a long program into functions, which LLVM can compile on several cores at once.

The cuts depend on the program alone, so the code is the same for any count of cores.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import TypeAlias

from .graph import Node, Region, regions_of
from .layout import Layout
from .schedule import Group, Schedule, Step, nodes_of
from .storage import Storage
from .unrolling import Tile, copies, is_function

# In statements, loads and stores, as they are written out. Beside as many, a call costs nothing.
PART_SIZE = 1000


@dataclasses.dataclass(eq=False)
class Part:
    """Consecutive steps of a region, as a function of their own."""

    steps: list["Step | Part"]


Outline: TypeAlias = dict[Region, list[Step | Part]]


def outline(program: Region, steps: Schedule, layout: Layout, tiles: dict[Group, Tile]) -> Outline:
    """The steps of each region, with those of a long one gathered into parts."""
    found: Outline = {}

    def size_of(step: Step) -> float:
        if not isinstance(step, Group):
            return 1 + sum(map(cut, regions_of(step)))
        if is_function(step, vector := layout.vectors[step]):
            return 1
        each = len(step.statements) + len(step.loads) + len(step.stores)
        return each * copies(step, vector, tiles[step])

    def cut(region: Region) -> float:
        """Returns the size of what stays in the function that holds this region."""
        sizes = list(map(size_of, steps[region]))
        found[region] = list(steps[region])
        if (count := math.floor(sum(sizes) / PART_SIZE)) < 2:
            return sum(sizes)
        parts, done, share = [Part([]) for _ in range(count)], 0.0, sum(sizes) / count
        for step, size in zip(steps[region], sizes, strict=True):
            parts[min(int((done + size / 2) / share), count - 1)].steps.append(step)
            done += size
        found[region] = [part for part in parts if part.steps]
        return count

    cut(program)
    return found


def crossing(program: Region, steps: Outline, storage: Storage) -> set[Node]:
    """The arrays that more than one function uses, which must therefore be in memory."""

    def uses(each: list[Step | Part], part: Part | None) -> Iterator[tuple[Node, Part | None]]:
        for step in each:
            if isinstance(step, Part):
                yield from uses(step.steps, step)
                continue
            yield from ((storage(node), part) for node in nodes_of(step))
            for inner in () if isinstance(step, Group) else regions_of(step):
                yield from uses(steps[inner], part)

    first: dict[Node, Part | None] = {}
    pairs = uses(steps[program], None)
    return {owner for owner, part in pairs if first.setdefault(owner, part) is not part}
