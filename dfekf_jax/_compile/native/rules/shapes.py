"""Primitives that rearrange arrays, or make them."""

import itertools
from collections.abc import Sequence

from .. import views
from ..graph import Index, Size, Tensor, along, is_static
from .table import Context, Tensors, as_size, rule


@rule(
    "copy",
    "copy_p",
    "device_put",
    "mesh_cast",
    "name",
    "nonbatchable",
    "optimization_barrier",
    "pvary",
    "stage",
    "reshard",
    "sharding_constraint",
    "stop_gradient",
)
def _identity(c: Context, *operands: Tensor, **_: object) -> Sequence[Tensor]:
    return operands


@rule("broadcast_in_dim")
def _broadcast(
    c: Context, x: Tensor, *, broadcast_dimensions: Sequence[int], **_: object
) -> Tensor:
    return views.broadcast(x, c.shape, tuple(map(int, broadcast_dimensions)))


@rule("transpose")
def _transpose(c: Context, x: Tensor, *, permutation: Sequence[int]) -> Tensor:
    return views.transpose(x, tuple(map(int, permutation)))


@rule("reshape", "squeeze")
def _reshape(c: Context, x: Tensor, *, dimensions: Sequence[int] | None, **_: object) -> Tensor:
    if c.name == "reshape" and dimensions is not None:
        x = views.transpose(x, tuple(map(int, dimensions)))
    return c.b.reshape(x, c.shape)


@rule("tile")
def _tile(c: Context, x: Tensor, *, reps: Sequence[int]) -> Tensor:
    shape = tuple(itertools.chain(*zip(map(as_size, reps), x.shape, strict=True)))
    return c.b.reshape(views.broadcast(x, shape, range(1, len(shape), 2)), c.shape)


@rule("rev")
def _reverse(c: Context, x: Tensor, *, dimensions: Sequence[int]) -> Tensor:
    for axis in dimensions:
        x = views.section(x, int(axis), x.shape[axis] - 1, x.shape[axis], -1)
    return x


@rule("slice")
def _slice(
    c: Context,
    x: Tensor,
    *,
    start_indices: Sequence[Size],
    strides: Sequence[Size] | None,
    **_: object,
) -> Tensor:
    steps = map(as_size, strides or [1] * len(x.shape))
    positions = map(along, itertools.count(), map(as_size, start_indices), steps)
    return c.b.from_source(views.reindex(x, c.shape, list(positions)))


@rule("split")
def _split(c: Context, x: Tensor, *, sizes: Sequence[Size], axis: int) -> Tensors:
    sizes = list(map(as_size, sizes))
    pieces = zip(itertools.accumulate(sizes, initial=0), sizes, strict=False)
    return [c.b.from_source(views.section(x, axis, start, size)) for start, size in pieces]


@rule("unstack")
def _unstack(c: Context, x: Tensor, *, axis: int) -> Tensors:
    return [c.b.from_source(views.pick(x, axis, k)) for k in range(x.shape[axis])]


@rule("concatenate")
def _concatenate(c: Context, *pieces: Tensor, dimension: int) -> Tensor:
    return c.b.concatenate(pieces, int(dimension))


@rule("stack")
def _stack(c: Context, *pieces: Tensor, axis: int) -> Tensor:
    return c.b.concatenate([views.with_axis(piece, axis) for piece in pieces], axis)


@rule("pad")
def _pad(
    c: Context, x: Tensor, fill: Tensor, *, padding_config: Sequence[tuple[Size, Size, Size]]
) -> Tensor:
    """One axis after another. Negative padding cuts from the padded array."""
    b = c.b
    for axis, amounts in enumerate(padding_config):
        low, high, interior = map(as_size, amounts)

        def filling(size: Size, axis: int = axis, x: Tensor = x) -> Tensor:
            return views.broadcast(fill, (*x.shape[:axis], size, *x.shape[axis + 1 :]))

        if interior and x.shape[axis] != 0:
            spaced = b.copy(filling((x.shape[axis] - 1) * (interior + 1) + 1))
            target = views.section(spaced, axis, 0, x.shape[axis], interior + 1)
            x = b.after(spaced, [b.write(target, x)])
        before, after = (max(n, 0) if is_static(n) else n * bool(n >= 0) for n in (low, high))
        x = b.concatenate([filling(before), x, filling(after)], axis)
        x = views.section(x, axis, before - low, c.shape[axis])
    return x


@rule("iota")
def _iota(c: Context, *, dimension: int, **_: object) -> Tensor:
    return c.b.convert(c.b.iota(c.shape, dimension), c.dtype)


@rule("dim_as_value")
def _size(c: Context, *, dim: Size) -> Tensor:
    return c.b.convert(c.b.position((), Index(as_size(dim))), c.dtype)


@rule("empty", "empty2")
def _empty(c: Context, **_: object) -> Tensor:
    return c.b.full(c.shape, 0, c.dtype)
