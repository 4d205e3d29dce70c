"""Runs spread over vector lanes, cores and devices.

A *kernel* is `kernel(shared, data)`, where the leaves of `data` and of the result have the runs on
their last axis. Callers have the runs on the first axis, with length one for what all runs share.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import threadpool_limits

from .._linalg.kernels import MAX_ROWS
from .._model.black_box import reraising
from .._model.staging import is_eager, rejoin, separate, staged

Kernel = Callable[[Any, Any], Any]


class Single(NamedTuple):
    """An array without a run axis. Compiled code adds one, where that costs no call."""

    array: Any


def _runs_last(data: Any, runs: Any = None) -> Any:
    def move(leaf: Any) -> jax.Array:
        if isinstance(leaf, Single):
            return jnp.asarray(leaf.array)[..., None]
        whole = runs is None or len(leaf) == 1
        return jnp.moveaxis(leaf if whole else leaf.at[runs].get(mode="clip"), 0, -1)

    return jax.tree.map(move, data, is_leaf=lambda leaf: isinstance(leaf, Single))


@staged
def one_run(kernel: Kernel, shared: Any, data: Any) -> Any:
    """Apply a kernel that gives one result, which comes without a run axis."""
    return jax.tree.map(lambda leaf: leaf[..., 0], kernel(shared, _runs_last(data)))


class _Share(NamedTuple):
    """What one worker takes: `blocks` in turn, each of `lanes` runs at once."""

    blocks: int
    lanes: int


def many_runs(kernel: Kernel, shared: Any, data: Any, runs: int, n: int, wanted: Any = None) -> Any:
    """Apply a kernel to `runs` runs of a model with `n` states.

    If `wanted` is given, only that many runs are needed, and the rest hold arbitrary values. It is
    data, so zero compiles the program without running it.
    """
    devices = _devices()
    on_cpu = devices[0].platform == "cpu"
    widest = block_size(n) if on_cpu else runs
    threads = count_cores() if on_cpu and len(devices) == 1 and is_eager() else 1
    workers = min(max(len(devices), threads), runs)
    each = -(-runs // workers)
    blocks = -(-each // widest)
    lanes = -(-each // blocks)
    share = _Share(blocks, lanes + (-lanes % 4 if lanes > 2 else 0))
    workers = -(-runs // (share.blocks * share.lanes))

    if len(devices) > 1 and workers > 1:
        mesh = Mesh(np.array(devices[:workers]), ("runs",))
        return _on_devices(kernel, shared, data, wanted, share, runs, mesh)
    if workers == 1:
        return _gather([_work(kernel, shared, data, wanted, share, np.int32(0))], runs)

    # XLA keeps a loop on one core, but programs that come from different threads run side by side.
    x64, device = jax.enable_x64.value, jax.default_device.value
    data = jax.device_put(data)

    def work(worker: int) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):  # these settings are per thread
            result = _work(kernel, shared, data, wanted, share, np.int32(worker))
            return reraising(jax.block_until_ready, result)

    with _one_blas_thread() if widest == 1 else nullcontext(), ThreadPoolExecutor(workers) as pool:
        return _gather(list(pool.map(work, range(workers))), runs)


def _one_blas_thread() -> Any:
    """Keep LAPACK's own threads from spinning on cores that all have a worker."""
    import scipy.linalg  # noqa: F401  (JAX calls this LAPACK, which has to be loaded to be found)

    return threadpool_limits(1, user_api="blas")


def block_size(n: int) -> int:
    """How many runs a device should take at once."""
    if _devices()[0].platform != "cpu":
        return 4096
    # A block should stay in the cache. A large state fills the vector lanes by itself.
    return 64 if n <= MAX_ROWS else 1


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count_workers() -> int:
    devices = _devices()
    return count_cores() if len(devices) == 1 and devices[0].platform == "cpu" else len(devices)


def _devices() -> list:
    """This process's devices, unless the caller has already said where the work goes."""
    chosen = jax.default_device.value
    if chosen is not None:
        return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]
    return jax.local_devices()[: None if jax.sharding.get_abstract_mesh().empty else 1]


def _blocks(kernel: Kernel, shared: Any, data: Any, wanted: Any, share: _Share, worker: Any) -> Any:
    """One worker's results, as `[blocks, …, lanes]`."""

    def block(number: jax.Array) -> Any:
        # Lanes past the last run repeat it.
        runs = (worker * share.blocks + number) * share.lanes + jnp.arange(share.lanes)

        def run() -> Any:
            return jax.tree.map(
                lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], share.lanes)),
                kernel(shared, _runs_last(data, runs)),
            )

        if wanted is None:
            return run()
        nothing = jax.eval_shape(run)
        return jax.lax.cond(runs[0] < wanted, run, lambda: jax.tree.map(jnp.zeros_like, nothing))

    if share.blocks == 1:
        return jax.tree.map(lambda leaf: leaf[None], block(jnp.int32(0)))
    return jax.lax.map(block, jnp.arange(share.blocks, dtype=jnp.int32))


def _runs_first(results: list, runs: int) -> Any:
    def join(*leaves: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.moveaxis(leaf, -1, 1) for leaf in leaves]).reshape(
            -1, *leaves[0].shape[1:-1]
        )[:runs]

    return jax.tree.map(join, *results)


_work, _gather = staged(_blocks), staged(_runs_first)


@staged
def _on_devices(
    kernel: Kernel, shared: Any, data: Any, wanted: Any, share: _Share, runs: int, mesh: Mesh
) -> Any:
    arrays, static = separate((shared, data, wanted))

    def work(arrays: list) -> Any:
        shared, data, wanted = rejoin(arrays, static)
        return _blocks(kernel, shared, data, wanted, share, jax.lax.axis_index("runs"))

    sharded = jax.shard_map(
        work, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec("runs"), check_vma=False
    )
    return _runs_first([sharded(arrays)], runs)
