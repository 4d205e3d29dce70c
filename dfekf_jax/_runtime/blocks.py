"""A program applied to one run or to blocks of runs, inside compiled code.

A *program* is a pytree that can be called, such as a `Partial`. The leaves of its arguments and of
its result have the runs on their last axis. Callers have the runs on the first axis, with length
one for what all runs share.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from .._compile.tracing import namespace
from .devices import with_sharding
from .native import Native, in_kernel

T = TypeVar("T")
Program = Callable[..., T]

WHOLE = PartitionSpec()


class Single(NamedTuple):
    """An array without a run axis. Compiled code adds one, where that costs no call."""

    array: ArrayLike


def is_single(leaf: object) -> bool:
    return isinstance(leaf, Single)


def _runs_last(data: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: jnp.asarray(a.array)[..., None] if is_single(a) else jnp.moveaxis(a, 0, -1),
        data,
        is_leaf=is_single,
    )


def is_own(leaf: Single | Array) -> bool:
    """Whether a leaf differs between runs."""
    return not isinstance(leaf, Single) and len(leaf) > 1


def map_own(fn: Callable[[Array], ArrayLike], data: PyTree) -> PyTree:
    return jax.tree.map(lambda a: fn(a) if is_own(a) else a, data, is_leaf=is_single)


def some_runs(data: PyTree, runs: Array) -> PyTree:
    """The data of these runs. Numbers past the last stand for it."""
    return map_own(lambda leaf: jnp.asarray(leaf).at[runs].get(mode="clip"), data)


def single(data: tuple, program: Program[T], how: Native | None) -> T:
    program, data = with_sharding((program, data), WHOLE)
    found = how and in_kernel(alone, (data, program), how, _names(data, how))
    return found[0] if found else alone(data, program)


def alone(data: tuple, program: Program[T]) -> T:
    return jax.tree.map(lambda leaf: leaf[..., 0], program(*_runs_last(data)))


def _names(data: tuple, how: Native) -> list[str]:
    return jax.tree.leaves(how.lengths(data)) if how.lengths else []


def as_blocks(
    data: tuple, wanted: Array | np.int32 | None, runs: int, lanes: int
) -> tuple[tuple, Array | None, int]:
    """The runs filled up to whole blocks with the last one, `wanted` for each, and their count."""
    firsts = np.arange(0, runs, lanes, dtype=np.int32)
    spare = len(firsts) * lanes - runs

    def padded(leaf: Array) -> Array:
        xp = namespace(leaf)
        return xp.concatenate([leaf, xp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf

    left = None if wanted is None else cast(Array, wanted - firsts)
    return map_own(padded, data), left, len(firsts)


def in_blocks(
    program: Program[T], data: tuple, wanted: Array | None, blocks: int, how: Native
) -> tuple[T] | None:
    """One kernel for all blocks, which the cores take as they come free."""
    own = jax.tree.leaves(jax.tree.map(is_own, data, is_leaf=is_single))
    data = map_own(lambda leaf: leaf.reshape(blocks, how.lanes, *leaf.shape[1:]), data)
    arguments, mapped = (data, wanted, program, how.lanes), [*own, wanted is not None]
    found = in_kernel(block, arguments, how, _names(data, how), blocks, mapped)
    return found and jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), found)


def block_width(runs: int, widest: int) -> int:
    """That of equal blocks, filled up to whole vector registers."""
    lanes = -(-runs // -(-runs // widest))
    return lanes if lanes == 1 else lanes + -lanes % (4 if lanes > 16 else 2)


def block(data: tuple, wanted: Array | None, program: Program[T], lanes: int) -> T:
    """The results for data that holds `lanes` runs, with those on the first axis again."""

    def run() -> T:
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), -1, 0),
            program(*_runs_last(data)),
        )

    if wanted is None:
        return run()
    traced_once = jax.jit(run)
    nothing = traced_once.eval_shape()
    return jax.lax.cond(wanted > 0, traced_once, lambda: jax.tree.map(jnp.zeros_like, nothing))


def in_turn(
    program: Program[T],
    data: tuple,
    wanted: Array | None,
    runs: int,
    widest: int,
    how: Native | None,
) -> T:
    """One block after another, unless there is a kernel. Lanes past the last run repeat it."""
    if found := how and in_blocks(program, *as_blocks(data, wanted, runs, how.lanes), how):
        return jax.tree.map(lambda leaf: leaf[:runs], found[0])
    lanes = block_width(runs, widest)

    def one(first: Array) -> T:
        own = some_runs(data, first + jnp.arange(lanes))
        return block(own, None if wanted is None else wanted - first, program, lanes)

    if runs <= lanes:
        return jax.tree.map(lambda leaf: leaf[:runs], one(jnp.int32(0)))
    results = jax.lax.map(one, jnp.arange(0, runs, lanes, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:runs], results)
