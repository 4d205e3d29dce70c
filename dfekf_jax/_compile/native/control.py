"""Loops and branches in a graph. Values cross their borders through memory."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

from . import views
from .builder import Builder
from .folding import known_value
from .graph import INDEX, Alias, Branch, Empty, Index, Loop, Region, Size, Tensor, Write

Tensors: TypeAlias = list[Tensor]


def _new_loop(b: Builder) -> Loop:
    body = Region(b.region)
    body.owner = loop = Loop(b.region, body, Empty((), INDEX, body))
    return loop


def _hand_on(b: Builder, carries: Tensors, values: Tensors) -> list[Write]:
    """Write the next pass's carries. A value may be a view of another carry, so all move first."""
    moved = [b.copy(value, "move") for value in values]
    writes = [b.write(carry, value) for carry, value in zip(carries, moved, strict=True)]
    for carry, write in zip(carries, writes, strict=True):
        cast(Alias, carry.node).after.append(write)
    return writes


def scan(
    b: Builder,
    step: Callable[[Tensors, Tensors], tuple[Tensors, Tensors]],
    initial: Sequence[Tensor],
    xs: Sequence[Tensor],
    length: Size,
    reverse: bool = False,
) -> tuple[Tensors, Tensors]:
    """As `lax.scan`."""
    memory, loop = [b.copy(x) for x in initial], _new_loop(b)
    loop.count, counter = length, loop.counter.whole()
    row = Index(length - 1, (), ((counter, -1),)) if reverse else Index(0, (), ((counter, 1),))
    with b.inside(loop.body):
        carries = [b.after(x, []) for x in memory]
        values, ys = step(carries, [views.pick(x, 0, row) for x in xs])
    stacks = [b.empty((length, *y.shape), y.dtype) for y in ys]
    with b.inside(loop.body):
        stacked = [b.write(views.pick(s, 0, row), y) for s, y in zip(stacks, ys, strict=True)]
        writes = _hand_on(b, carries, values)
    b.add(loop)
    return (
        [b.after(x, [write]) for x, write in zip(memory, writes, strict=True)],
        [b.after(stack, [write]) for stack, write in zip(stacks, stacked, strict=True)],
    )


def while_loop(
    b: Builder,
    condition: Callable[[Tensors], Tensor],
    step: Callable[[Tensors], Tensors],
    initial: Tensors,
) -> Tensors:
    """As `lax.while_loop`. Under `vmap`, the condition has the carries' leading axes."""

    def with_condition(values: Tensors) -> Tensors:
        going = condition(values)
        return [b.reduce("or", going, range(len(going.shape))), going, *values]

    memory, loop = [b.copy(x) for x in with_condition(initial)], _new_loop(b)
    with b.inside(loop.body):
        loop.condition, going, *old = carries = [b.after(x, []) for x in memory]
        new = step(old)
        if going.indices:
            axes = range(len(going.shape))
            pairs = zip(new, old, strict=True)
            new = [b.map("select", views.broadcast(going, x.shape, axes), x, y) for x, y in pairs]
        writes = _hand_on(b, carries, with_condition(new))
    b.add(loop)
    return [b.after(x, [write]) for x, write in zip(memory[2:], writes[2:], strict=True)]


def switch(b: Builder, selector: Tensor, cases: Sequence[Callable[[], Tensors]]) -> Tensors:
    """As `lax.switch`."""
    if (known := known_value(selector)) is not None:
        return cases[int(known) if 0 <= int(known) < len(cases) else -1]()
    branch, values = Branch(b.region, selector, []), []
    for case in cases:
        branch.cases.append(Region(b.region, branch))
        with b.inside(branch.cases[-1]):
            values.append(case())
    results = []
    for choices in zip(*values, strict=True):
        result, writes = b.empty(choices[0].shape, choices[0].dtype), []
        for region, value in zip(branch.cases, choices, strict=True):
            with b.inside(region):
                writes.append(b.write(result, value))
        results.append(b.after(result, writes))
    b.add(branch)
    return results


def for_each(b: Builder, fn: Callable[..., Tensors], xs: Tensors, axes: int) -> Tensors:
    """`fn(*xs)` at each position along their leading axes."""
    if not axes:
        return fn(*xs)
    return scan(b, lambda _, x: ([], for_each(b, fn, x, axes - 1)), [], xs, xs[0].shape[0])[1]
