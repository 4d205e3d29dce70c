"""A small array as a few of LLVM's variables, each one vector, which it keeps in registers.

In memory, a vector that is read soon after its parts were written has to wait for them. LLVM's SROA
could split such arrays too, but version 22 builds invalid code from some of them.
"""

from collections.abc import Sequence

import numpy as np

from .ir import Function, Value, type_name


class Registers:
    """Elements are given by their positions in the padded array, whose rows have `row` elements."""

    def __init__(self, f: Function, dtype: np.dtype, size: int, row: int, width: int) -> None:
        self._f, self._dtype, self._width = f, dtype, width
        self._type, padded = type_name(dtype, width), row + -row % width
        self._vectors = [f.at_entry(f"alloca {self._type}") for _ in range(size // width)]
        self._used = [min(row - k * width % padded, width) for k in range(size // width)]

    def _read(self, vector: int) -> Value:
        text = f"load {self._type}, ptr {self._vectors[vector]}"
        return self._f.value(text, self._dtype, self._width, pure=False)

    def _by_vector(self, positions: Sequence[int]) -> dict[int, dict[int, int]]:
        """For each vector that holds any, a map from their numbers to its lanes."""
        found: dict[int, dict[int, int]] = {}
        for number, position in enumerate(positions):
            found.setdefault(position // self._width, {})[number] = position % self._width
        return found

    def load(self, positions: Sequence[int], lanes: int) -> Value:
        """These elements in the first lanes of a vector. The other lanes are arbitrary."""
        value = None
        for vector, sources in self._by_vector(positions).items():
            value = _placed(self._read(vector), sources, lanes, value)
        assert value is not None
        return value

    def store(self, positions: Sequence[int], value: Value) -> None:
        for vector, targets in self._by_vector(positions).items():
            old = None if len(targets) == self._used[vector] else self._read(vector)
            sources = {lane: number for number, lane in targets.items()}
            self._f.do(
                f"store {_placed(value, sources, self._width, old)}, ptr {self._vectors[vector]}"
            )


def _placed(x: Value, sources: dict[int, int], lanes: int, rest: Value | None) -> Value:
    """A vector with lane `sources[k]` of x in its lane k, and in the others those of `rest`."""
    if x.lanes == 1:
        return x.splat(lanes) if rest is None else rest.with_lane(min(sources), x)
    order = [sources.get(k, k % x.lanes) for k in range(lanes)]
    moved = x if order == list(range(x.lanes)) else x.shuffle(order)
    if rest is None:
        return moved
    return moved.shuffle([k if k in sources else lanes + k for k in range(lanes)], rest)
