"""Reads and writes at computed positions. Every position is clamped before it is used.

The semantics are those of https://openxla.org/stablehlo/spec#gather and #scatter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from .. import views
from ..builder import Builder
from ..folding import known_value
from ..graph import BOOL, INDEX, Index, Shape, Size, Tensor, UnsupportedError, along
from .table import Context, rule


class _Window(NamedTuple):
    view: Tensor
    is_inside: Tensor  # where no start had to be clamped


def _window(
    b: Builder, x: Tensor, shape: Shape, axes: dict[int, int], starts: dict[int, Tensor]
) -> _Window:
    """A view of x of this shape.

    `axes` maps axes of x to the view's, and `starts` to where the view starts along them.
    """
    positions, is_inside = [], b.full(shape, True, BOOL)
    for axis, size in enumerate(x.shape):
        position = along(axes[axis]) if axis in axes else Index()
        if axis in starts:
            last = b.position(shape, Index(size - (shape[axes[axis]] if axis in axes else 1)))
            given = views.broadcast(starts[axis], shape)
            if given.dtype == np.uint64:
                given = b.map("min", given, np.iinfo(INDEX).max)
            given = b.convert(given, INDEX)
            start = b.map("min", b.map("max", given, 0), last)
            is_inside = b.map("and", is_inside, b.map("eq", given, start))
            if (fixed := known_value(start)) is None:
                position = position._replace(offsets=((start, 1),))
            else:
                position = position._replace(start=int(fixed))
        positions.append(position)
    return _Window(views.reindex(x, shape, positions), is_inside)


def _read(b: Builder, view: Tensor) -> Tensor:
    """The values now, so that the array is free to be changed in place."""
    has_offsets = any(index.offsets for index in view.indices)
    return b.map("move", view) if has_offsets else b.from_source(view)


def _block(b: Builder, x: Tensor, shape: Shape, starts: Sequence[Tensor]) -> Tensor:
    axes = {axis: axis for axis in range(len(shape))}
    return _window(b, x, shape, axes, dict(enumerate(starts))).view


@rule("dynamic_slice")
def _dynamic_slice(c: Context, x: Tensor, *starts: Tensor, slice_sizes: Sequence[Size]) -> Tensor:
    return _read(c.b, _block(c.b, x, c.shape, starts))


@rule("dynamic_update_slice")
def _dynamic_update_slice(c: Context, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    result = c.b.copy(x)
    return c.b.after(result, [c.b.write(_block(c.b, result, update.shape, starts), update)])


def _indexed(
    b: Builder, x: Tensor, indices: Tensor, shape: Shape, numbers: Sequence[Sequence[int]]
) -> _Window:
    """The elements of x that a gather reads or a scatter writes, in the shape of their values."""
    window_axes, dropped, indexed, x_batch, indices_batch = (list(map(int, n)) for n in numbers)
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    spanned = [axis for axis in range(len(x.shape)) if axis not in dropped + x_batch]
    axes = dict(zip(spanned, window_axes, strict=True))
    axes |= {axis: batch_axes[k] for axis, k in zip(x_batch, indices_batch, strict=True)}
    columns = (b.from_source(views.pick(indices, len(batch_axes), k)) for k in range(len(indexed)))
    starts = [views.broadcast(column, shape, batch_axes) for column in columns]
    return _window(b, x, shape, axes, dict(zip(indexed, starts, strict=True)))


@rule("gather")
def _gather(
    c: Context,
    x: Tensor,
    indices: Tensor,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    mode: lax.GatherScatterMode,
    fill_value: float | None,
    **_: object,
) -> Tensor:
    if 0 in x.shape and 0 not in c.shape:
        raise UnsupportedError("an empty operand")
    view, is_inside = _indexed(c.b, x, indices, c.shape, dimension_numbers)
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return _read(c.b, view)
    fill = fill_value if isinstance(fill_value, int | float | np.generic) else 0
    return c.b.map(
        "select", is_inside, _read(c.b, view), c.b.constant(np.asarray(fill).astype(x.dtype))
    )


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(
    c: Context,
    x: Tensor,
    indices: Tensor,
    updates: Tensor,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    update_jaxpr: object,
    **_: object,
) -> Tensor:
    combine = c.name.partition("-")[2] or None
    if combine is None and update_jaxpr is not None:
        raise UnsupportedError("a function to apply")
    if 0 in x.shape:
        return x
    result = c.b.copy(x)
    target, is_inside = _indexed(c.b, result, indices, updates.shape, dimension_numbers)
    is_certain = mode == lax.GatherScatterMode.CLIP or known_value(is_inside)
    return c.b.after(
        result, [c.b.write(target, updates, combine, None if is_certain else is_inside)]
    )
