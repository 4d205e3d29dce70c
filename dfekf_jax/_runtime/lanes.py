"""Runs spread over vector lanes, cores and devices.

A *program* is a pytree that can be called, such as a `Partial`. The leaves of its arguments and of
its result have the runs on their last axis. Callers have the runs on the first axis, with length
one for what all runs share.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from .compiling import compiled
from .threads import count_cores, in_threads, one_blas_thread
from .tracing import is_eager, rejoin, separate

T = TypeVar("T")
Program = Callable[..., T]


class Single(NamedTuple):
    """An array without a run axis. Compiled code adds one, where that costs no call."""

    array: ArrayLike


def _is_single(leaf: object) -> bool:
    return isinstance(leaf, Single)


def _runs_last(data: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: jnp.asarray(a.array)[..., None] if _is_single(a) else jnp.moveaxis(a, 0, -1),
        data,
        is_leaf=_is_single,
    )


def _map_own(fn: Callable[[Array], ArrayLike], data: PyTree) -> PyTree:
    """Apply `fn` to the leaves that differ between runs."""
    return jax.tree.map(
        lambda a: a if _is_single(a) or len(a) == 1 else fn(a), data, is_leaf=_is_single
    )


@compiled
def one_run(program: Program[T], *data: PyTree) -> T:
    """Apply a program that gives one result, which comes without a run axis."""
    return jax.tree.map(lambda leaf: leaf[..., 0], program(*_runs_last(data)))


class _Share(NamedTuple):
    """What one worker takes: `blocks` in turn, each of `lanes` runs at once."""

    blocks: int
    lanes: int


def many_runs(
    program: Program[T], data: PyTree, runs: int, large: bool, wanted: int | None = None
) -> T:
    """Apply a program to `runs` runs. A `large` run fills the vector lanes by itself.

    If `wanted` is given, only that many runs are needed, and the rest hold arbitrary values. It is
    data, so zero compiles the program without running it.
    """
    devices = _devices()
    on_cpu = devices[0].platform == "cpu"
    threaded = on_cpu and len(devices) == 1 and is_eager()
    workers = min(count_cores() if threaded else len(devices), runs)
    share = _divide(-(-runs // workers), block_size(large) if on_cpu else runs)
    workers = -(-runs // (share.blocks * share.lanes))

    def block(first: int) -> T:
        # Cut on the host, so that the program does not depend on the number of blocks.
        chosen = np.minimum(np.arange(first, first + share.lanes), runs - 1)
        own = _map_own(lambda leaf: np.asarray(leaf)[chosen], data)
        needed = None if wanted is None else np.int32(wanted - first)
        return _one_block(program, own, needed, share.lanes)

    count = None if wanted is None else np.int32(wanted)
    if threaded:
        with one_blas_thread() if large and workers > 1 else nullcontext():
            return in_threads(block, runs, share.lanes, workers)
    if workers == 1:
        return _in_turn(program, data, count, share, runs)
    mesh = Mesh(np.array(devices[:workers]), ("runs",))
    return _on_devices(program, data, count, share, runs, mesh)


def _divide(runs: int, widest: int) -> _Share:
    """Equal blocks, filled up to whole vector registers."""
    blocks = -(-runs // widest)
    lanes = -(-runs // blocks)
    return _Share(blocks, lanes if lanes == 1 else lanes + -lanes % (4 if lanes > 16 else 2))


def block_size(large: bool) -> int:
    """How many runs a device should take at once."""
    if _devices()[0].platform != "cpu":
        return 4096
    return 1 if large else 64  # a block should stay in the cache


def count_workers() -> int:
    devices = _devices()
    return count_cores() if len(devices) == 1 and devices[0].platform == "cpu" else len(devices)


def _devices() -> list:
    """This process's devices, unless the caller has already said where the work goes."""
    chosen = jax.default_device.value
    if chosen is not None:
        return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]
    return jax.local_devices()[: None if jax.sharding.get_abstract_mesh().empty else 1]


def _block(program: Program[T], data: PyTree, wanted: Array | None, lanes: int) -> T:
    """The results for data that holds `lanes` runs, with those on the first axis again."""

    def run() -> T:
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), -1, 0),
            program(*_runs_last(data)),
        )

    if wanted is None:
        return run()
    nothing = jax.eval_shape(run)
    return jax.lax.cond(wanted > 0, run, lambda: jax.tree.map(jnp.zeros_like, nothing))


_one_block = compiled(_block)


def _blocks(
    program: Program[T], data: PyTree, wanted: Array | None, share: _Share, worker: Array | int
) -> T:
    """The results of one worker's share. Lanes past the last run repeat it."""

    def block(first: jax.Array) -> T:
        own = _map_own(lambda leaf: leaf.at[first + jnp.arange(share.lanes)].get(mode="clip"), data)
        return _block(program, own, None if wanted is None else wanted - first, share.lanes)

    firsts = (worker * share.blocks + jnp.arange(share.blocks, dtype=jnp.int32)) * share.lanes
    if share.blocks == 1:
        return block(firsts[0])
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), jax.lax.map(block, firsts))


@compiled
def _in_turn(
    program: Program[T], data: PyTree, wanted: Array | None, share: _Share, runs: int
) -> T:
    return jax.tree.map(lambda leaf: leaf[:runs], _blocks(program, data, wanted, share, 0))


@compiled
def _on_devices(
    program: Program[T], data: PyTree, wanted: Array | None, share: _Share, runs: int, mesh: Mesh
) -> T:
    arrays, static = separate((program, data, wanted))

    def work(arrays: list) -> T:
        program, data, wanted = rejoin(arrays, static)
        return _blocks(program, data, wanted, share, jax.lax.axis_index("runs"))

    sharded = jax.shard_map(
        work, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec("runs"), check_vma=False
    )
    return jax.tree.map(lambda leaf: leaf[:runs], sharded(arrays))
