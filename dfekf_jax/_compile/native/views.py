"""Views of views. None of these functions adds a statement to the program."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .graph import INDEX, Index, Node, Shape, Size, Tensor, along, along_each, is_static

Indices = tuple[Index, ...]


def reindex(x: Tensor, shape: Sequence[Size], positions: Sequence[Index]) -> Tensor:
    """The view of this shape whose element i is that of x at `positions`, one for each axis."""
    if not x.indices:
        return Tensor(x.node, tuple(shape), ())
    shape, positions = tuple(shape), tuple(positions)
    # Most views are alike but for their node. An offset holds a node, which no cache should keep.
    is_plain = not any(index.offsets for index in x.indices + positions)
    compose = _compose_plain if is_plain else _compose
    return Tensor(x.node, shape, compose(x.indices, shape, positions))


def _compose(old: Indices, shape: Shape, positions: Indices) -> Indices:
    indices = []
    for index in old:
        start, terms = index.start, dict[int, Size]()
        offsets = [(reindex(offset, shape, positions), step) for offset, step in index.offsets]
        for axis, step in index.terms:
            position = positions[axis]
            start += step * position.start
            for new_axis, new_step in position.terms:
                if shape[new_axis] != 1:
                    terms[new_axis] = terms.get(new_axis, 0) + step * new_step
            offsets += [(offset, step * new_step) for offset, new_step in position.offsets]
        indices.append(Index(start, tuple(sorted(terms.items())), tuple(offsets)))
    return tuple(indices)


_compose_plain = functools.lru_cache(maxsize=4096)(_compose)


def spread(node: Node, shape: Shape, axes: Sequence[int]) -> Tensor:
    """The view of this shape that has the node's axes along `axes`."""
    return Tensor(node, shape, along_each(tuple(axes)))


def long_axes(shape: Sequence[Size]) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size != 1]


def broadcast(x: Tensor, shape: Sequence[Size], axes: Sequence[int] | None = None) -> Tensor:
    """x with its axes along `axes` of the shape, by default the last."""
    if axes is None:
        if x.shape == shape:
            return x
        axes = range(len(shape) - len(x.shape), len(shape))
    return reindex(x, shape, along_each(tuple(axes)))


def transpose(x: Tensor, order: Sequence[int]) -> Tensor:
    """The view with these axes of x. Along any other, x must be constant."""
    shape = tuple([x.shape[axis] for axis in order])
    return reindex(x, shape, _undoing(tuple(order), len(x.shape)))


@functools.cache
def _undoing(order: tuple[int, ...], rank: int) -> Indices:
    return tuple(along(order.index(axis)) if axis in order else Index() for axis in range(rank))


def transpose_matrices(x: Tensor) -> Tensor:
    *batch, rows, columns = range(len(x.shape))
    return transpose(x, [*batch, columns, rows])


def section(x: Tensor, axis: int, start: Size, size: Size, step: Size = 1) -> Tensor:
    """`size` elements along an axis."""
    positions = [along(a, start, step) if a == axis else along(a) for a in range(len(x.shape))]
    return reindex(x, (*x.shape[:axis], size, *x.shape[axis + 1 :]), positions)


def pick(x: Tensor, axis: int, position: Size | Index) -> Tensor:
    """x at one position along an axis, which the view lacks. Any offsets are scalars."""
    shape = (*x.shape[:axis], *x.shape[axis + 1 :])
    index = position if isinstance(position, Index) else Index(position)
    offsets = tuple((broadcast(offset, shape), step) for offset, step in index.offsets)
    positions = [along(a) for a in range(len(shape))]
    positions.insert(axis, Index(index.start, (), offsets))
    return reindex(x, shape, positions)


def with_axis(x: Tensor, axis: int) -> Tensor:
    """x with a new axis of length one."""
    shape = (*x.shape[:axis], 1, *x.shape[axis:])
    return broadcast(x, shape, [a for a in range(len(shape)) if a != axis])


def row_major(shape: Sequence[Size], axes: Sequence[int]) -> Index:
    """The position among the elements along these axes, in row-major order."""
    steps = (math.prod(shape[a] for a in axes[k + 1 :]) for k in range(len(axes)))
    return Index(0, tuple(zip(axes, steps, strict=True)))


def matching_axes(old: Shape, new: Shape) -> list[tuple[list[int], list[int]]]:
    """The shortest stretches of the axes of two shapes that hold the same elements."""
    left, right, stretches = long_axes(old), long_axes(new), []
    while left:
        i, j = next(
            (i, j)
            for i, j in itertools.product(range(1, len(left) + 1), range(1, len(right) + 1))
            if math.prod(old[a] for a in left[:i]) == math.prod(new[a] for a in right[:j])
        )
        stretches.append((left[:i], right[:j]))
        left, right = left[i:], right[j:]
    return stretches


def reshaped(x: Tensor, shape: Shape) -> Tensor | None:
    """x in another shape, or None if that merges axes along which it varies."""
    positions, varying = [Index()] * len(x.shape), x.axes()
    for old, new in matching_axes(x.shape, shape):
        if len(old) > 1 and any(axis in varying for axis in old):
            return None
        positions[old[0]] = row_major(shape, new)
    return reindex(x, shape, positions)


def unmerged(x: Tensor, source: Tensor, stretches: list[list[int]]) -> Tensor | None:
    """x as a view of `source`, where each axis of x's node merges a stretch of that one's axes.

    A diagonal is such a view. It is None if counting along x would carry from one axis to the next.
    """
    positions = [Index()] * len(source.shape)
    for index, axes in zip(x.indices, stretches, strict=True):
        sizes, numbers = [source.shape[a] for a in axes], [index.start, *dict(index.terms).values()]
        counts = [x.shape[a] for a, _ in index.terms]
        if index.offsets or not is_static(*sizes, *numbers, *counts) or min(numbers) < 0:
            return None
        for axis, size in zip(axes[::-1], sizes[::-1], strict=True):
            (start, *steps), numbers = [n % size for n in numbers], [n // size for n in numbers]
            if start + sum(s * (count - 1) for s, count in zip(steps, counts, strict=True)) >= size:
                return None
            terms = ((a, step) for (a, _), step in zip(index.terms, steps, strict=True) if step)
            positions[axis] = Index(start, tuple(terms))
    return reindex(source, x.shape, positions)


def common_source(pieces: Sequence[Tensor], axis: int) -> tuple[Tensor, np.ndarray] | None:
    """The array of which all pieces are sections along this axis, and the positions they cover."""
    first = max(pieces, key=lambda x: x.shape[axis])
    moving = [k for k, index in enumerate(first.indices) if axis in dict(index.terms)]
    if len(moving) != 1 or any(x.node is not first.node for x in pieces):
        return None
    (k,), places = moving, []

    def whole_along_axis(x: Tensor) -> Indices:
        return (*x.indices[:k], along(axis), *x.indices[k + 1 :])

    for x in pieces:
        start, steps = x.indices[k].start, dict(x.indices[k].terms)
        step = steps.pop(axis, 0)
        is_plain = not (steps or any(index.offsets for index in x.indices))
        if not (is_plain and is_static(start, step)) or whole_along_axis(x) != whole_along_axis(
            first
        ):
            return None
        places.append(start + step * np.arange(x.shape[axis], dtype=INDEX))
    shape = (*first.shape[:axis], first.node.shape[k], *first.shape[axis + 1 :])
    return Tensor(first.node, shape, whole_along_axis(first)), np.concatenate(places)
