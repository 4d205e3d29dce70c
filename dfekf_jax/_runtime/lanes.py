"""Runs spread over vector lanes, cores and devices.

A *program* is a pytree that can be called, such as a `Partial`. The leaves of its arguments and of
its result have the runs on their last axis. Callers have the runs on the first axis, with length
one for what all runs share.
"""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from .._compile.native.driver import stopping_on_interrupt
from . import native
from .callbacks import reraising
from .compiling import Bound, compiled
from .devices import (
    Place,
    all_free_devices,
    first_device,
    free_devices,
    move,
    on_cpu,
    with_sharding,
)
from .limits import count_cores, device_memory
from .native import Native, in_kernel
from .threads import in_threads, one_blas_thread
from .tracing import Static, is_eager, namespace, rejoin, separate

T = TypeVar("T")
Program = Callable[..., T]
Lengths = Callable[[tuple], PyTree]  # see `Native`

_WHOLE = PartitionSpec()
# A block leaves room for the results of the others, and for a gradient.
_SHARE_OF_MEMORY = 1 / 8
_VECTOR_BYTES = 64  # the widest; a narrower host takes a block in several vectors
_MOST_LANES = 2**18  # about as many threads as the largest GPUs hold


class Size(NamedTuple):
    """That of one run."""

    large: bool  # whether it fills a CPU's vector lanes by itself
    bytes: int = 0
    itemsize: int = 8


_SMALL = Size(large=False)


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


def _is_own(leaf: Single | Array) -> bool:
    """Whether a leaf differs between runs."""
    return not isinstance(leaf, Single) and len(leaf) > 1


def _map_own(fn: Callable[[Array], ArrayLike], data: PyTree) -> PyTree:
    return jax.tree.map(lambda a: fn(a) if _is_own(a) else a, data, is_leaf=_is_single)


def some_runs(data: PyTree, runs: Array) -> PyTree:
    """The data of these runs. Numbers past the last stand for it."""
    return _map_own(lambda leaf: jnp.asarray(leaf).at[runs].get(mode="clip"), data)


def count_shares(runs: int, place: Place, has_kernel: bool) -> int:
    """Into how many calls from as many threads a traced batch should be split.

    A kernel takes every core by itself, but XLA keeps a loop on one.
    """
    is_on_xla = place is None and on_cpu() and not (has_kernel and native.is_chosen())
    return min(count_cores(), runs) if is_on_xla else 1


def _native(size: Size, place: Place, lengths: Lengths | None, waits: bool) -> Native | None:
    """None if the call is for XLA. Only one that `waits` for its result can be interrupted."""
    if not (on_cpu(place) and native.is_chosen()):
        return None
    devices = place.size if isinstance(place, Mesh | AbstractMesh) else 1
    return Native(
        lanes=1 if size.large else _VECTOR_BYTES // size.itemsize,
        cores=max(count_cores() // devices, 1),
        interruptible=waits
        and is_eager()
        and threading.current_thread() is threading.main_thread(),
        lengths=lengths,
    )


def _call(fn: Callable[..., T], how: Native | None, *arguments: object) -> T:
    if how is None or not how.interruptible:
        return compiled(fn)(*arguments, how)
    with stopping_on_interrupt():
        return reraising(jax.block_until_ready, compiled(fn)(*arguments, how))


def one_run(
    program: Program[T],
    *data: PyTree,
    place: Place = None,
    size: Size = _SMALL,
    lengths: Lengths | None = None,
    waits: bool = False,
) -> T:
    """Apply a program that gives one result, which comes without a run axis."""
    how = _native(size, place, lengths, waits)
    return _call(_single, how, *move((data, program), place))


def bound_run(program: Program[T], data: tuple, size: Size) -> Bound[T]:
    """`one_run` as a function of any data like this."""
    return Bound(_single, data, program, _native(size, None, None, waits=False))


def _single(data: tuple, program: Program[T], how: Native | None) -> T:
    program, data = with_sharding((program, data), _WHOLE)
    found = how and in_kernel(_alone, (data, program), how, _names(data, how))
    return found[0] if found else _alone(data, program)


def _alone(data: tuple, program: Program[T]) -> T:
    return jax.tree.map(lambda leaf: leaf[..., 0], program(*_runs_last(data)))


def _names(data: tuple, how: Native) -> list[str]:
    return jax.tree.leaves(how.lengths(data)) if how.lengths else []


def many_runs(
    program: Program[T],
    data: tuple,
    runs: int,
    *,
    size: Size,
    wanted: int | None,
    place: Place,
    lengths: Lengths | None = None,
) -> T:
    """Apply a program to `runs` runs of this `size`.

    If `wanted` is given, only that many runs are needed, and the rest hold arbitrary values. It is
    data, so zero compiles the program without running it.
    """
    count, eager = None if wanted is None else np.int32(wanted), is_eager()
    if place is None and eager and not jax.sharding.get_abstract_mesh().manual_axes:
        place = all_free_devices()
    widest, how = block_size(size, place), _native(size, place, lengths, waits=True)
    if isinstance(place, Mesh | AbstractMesh):
        return _call(
            _on_mesh, how, move(program, place), _gather(data, place), count, runs, widest, place
        )
    if not (eager and on_cpu(place)):
        return _call(_in_turn, how, *move((program, data), place), count, runs, widest)

    # The host pads and cuts, so that XLA has nothing to compile but the call.
    program, on_host = move(program, place), jax.device_get(data)
    with one_blas_thread if size.large and min(count_cores(), runs) > 1 else nullcontext():
        found = how and _call(
            _in_blocks, how, program, *_as_blocks(on_host, count, runs, how.lanes)
        )
        if found:
            return move(
                jax.device_put(jax.tree.map(lambda a: np.asarray(a)[:runs], found[0])), place
            )
        lanes = _block_width(-(-runs // min(count_cores(), runs)), widest)

        def block(first: int) -> T:
            chosen = np.minimum(np.arange(first, first + lanes), runs - 1)
            own = _map_own(lambda leaf: leaf[chosen], on_host)
            left = None if count is None else np.int32(count - first)
            return compiled(_block)(own, left, program, lanes)

        return move(in_threads(block, runs, lanes, min(count_cores(), -(-runs // lanes))), place)


def _as_blocks(data: tuple, wanted: Array | None, runs: int, lanes: int) -> tuple:
    """The runs filled up to whole blocks with the last one, `wanted` for each block, and their count."""
    firsts = np.arange(0, runs, lanes, dtype=np.int32)
    spare = len(firsts) * lanes - runs

    def padded(leaf: Array) -> Array:
        xp = namespace(leaf)
        return xp.concatenate([leaf, xp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf

    return _map_own(padded, data), None if wanted is None else wanted - firsts, len(firsts)


def _in_blocks(
    program: Program[T], data: tuple, wanted: Array | None, blocks: int, how: Native
) -> tuple[T] | None:
    """One kernel for all blocks, which the cores take as they come free."""
    is_own = jax.tree.leaves(jax.tree.map(_is_own, data, is_leaf=_is_single))
    data = _map_own(lambda leaf: leaf.reshape(blocks, how.lanes, *leaf.shape[1:]), data)
    arguments, mapped = (data, wanted, program, how.lanes), [*is_own, wanted is not None]
    found = in_kernel(_block, arguments, how, _names(data, how), blocks, mapped)
    return found and jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), found)


def _gather(data: tuple, mesh: Mesh | AbstractMesh) -> tuple:
    """Move the arrays that are on devices. Those on the host go straight to their own."""

    def moved(leaf: Single | Array) -> Single | Array:
        if not isinstance(jax.tree.leaves(leaf)[0], jax.Array):
            return leaf
        if is_eager() and _is_own(leaf) and not len(leaf) % mesh.size:
            return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
        return move(leaf, mesh)

    return jax.tree.map(moved, data, is_leaf=_is_single)


def _block_width(runs: int, widest: int) -> int:
    """That of equal blocks, filled up to whole vector registers."""
    lanes = -(-runs // -(-runs // widest))
    return lanes if lanes == 1 else lanes + -lanes % (4 if lanes > 16 else 2)


def block_size(size: Size, place: Place = None) -> int:
    """How many runs a device should take at once."""
    if on_cpu(place):
        return 1 if size.large else 64  # a block should stay in the cache
    room = _SHARE_OF_MEMORY * device_memory(first_device(place))
    return int(max(min(room // size.bytes, _MOST_LANES), 1))


def count_workers() -> int:
    devices = free_devices()
    return count_cores() if len(devices) == 1 and on_cpu() else len(devices)


def _block(data: tuple, wanted: Array | None, program: Program[T], lanes: int) -> T:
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


def _in_turn(
    program: Program[T],
    data: tuple,
    wanted: Array | None,
    runs: int,
    widest: int,
    how: Native | None,
) -> T:
    """One block after another, unless there is a kernel. Lanes past the last run repeat it."""
    if found := how and _in_blocks(program, *_as_blocks(data, wanted, runs, how.lanes), how):
        return jax.tree.map(lambda leaf: leaf[:runs], found[0])
    lanes = _block_width(runs, widest)

    def block(first: Array) -> T:
        own = some_runs(data, first + jnp.arange(lanes))
        return _block(own, None if wanted is None else wanted - first, program, lanes)

    if runs <= lanes:
        return jax.tree.map(lambda leaf: leaf[:runs], block(jnp.int32(0)))
    results = jax.lax.map(block, jnp.arange(0, runs, lanes, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:runs], results)


def _on_mesh(
    program: Program[T],
    data: tuple,
    wanted: Array | None,
    runs: int,
    widest: int,
    mesh: Mesh | AbstractMesh,
    how: Native | None,
) -> T:
    """An equal share of the runs for each device."""
    each, spread = -(-runs // mesh.size), PartitionSpec(mesh.axis_names)
    spare = each * mesh.size - runs
    leaves, structure = jax.tree.flatten(data, is_leaf=_is_single)
    own = [leaf if _is_own(leaf) else None for leaf in leaves]
    rest = [None if _is_own(leaf) else leaf for leaf in leaves]
    if spare:
        own = jax.tree.map(
            lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], spare, axis=0)]),
            with_sharding(own, _WHOLE),
        )
    shared, static = separate((program, rest, wanted))

    def work(shared: list, own: list) -> T:
        program, rest, wanted = rejoin(shared, static)
        data = rejoin(own, Static(structure, tuple(rest)))
        first = jax.lax.axis_index(mesh.axis_names) * each
        return _in_turn(
            program, data, None if wanted is None else wanted - first, each, widest, how
        )

    on_each = jax.shard_map(
        work, mesh=mesh, in_specs=(_WHOLE, spread), out_specs=spread, check_vma=False
    )
    results = on_each(with_sharding(shared, _WHOLE), with_sharding(own, spread, mesh))
    return jax.tree.map(lambda a: a[:runs], with_sharding(results, _WHOLE)) if spare else results
