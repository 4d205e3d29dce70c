"""Runs spread over vector lanes, cores and devices."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jax.tree_util import tree_flatten, tree_leaves
from jaxtyping import Array, PyTree

from .._compile.arrays import adopt
from .._compile.kernel import cache_token
from .._compile.native.driver import in_main_thread, stopping_on_interrupt
from .._compile.tracing import Static, is_eager, rejoin, separate
from . import native
from .blocks import (
    WHOLE,
    Program,
    Single,
    as_blocks,
    block,
    block_width,
    in_blocks,
    in_turn,
    is_own,
    is_single,
    map_own,
    single,
)
from .callbacks import reraising
from .compiling import Bound, bound_programs, call_compiled
from .devices import (
    Place,
    all_free_devices,
    first_device,
    free_devices,
    move,
    on_cpu,
    with_sharding,
)
from .direct import Direct
from .limits import count_cores, device_memory, make_room
from .native import Native
from .threads import in_threads, one_blas_thread

T = TypeVar("T")
Lengths = Callable[[tuple], PyTree]  # see `Native`

# A block leaves room for the results of the others, and for a gradient.
_SHARE_OF_MEMORY = 1 / 8
_VECTOR_BYTES = 64  # the widest; a narrower host takes a block in several vectors
_LONG_RUN = 2**23  # bytes
_MOST_LANES = 2**18  # about as many threads as the largest GPUs hold


class Size(NamedTuple):
    """That of one run."""

    large: bool  # whether it fills a CPU's vector lanes by itself
    bytes: int = 0
    itemsize: int = 8


_SMALL = Size(large=False)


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
        interruptible=waits and is_eager() and in_main_thread(),
        lengths=lengths,
    )


def _call(fn: Callable[..., T], how: Native | None, *arguments: object) -> T:
    call = functools.partial(call_compiled, fn, *arguments, how)
    return _waited_for(call) if how and how.interruptible else call()


def _waited_for(call: Callable[[], T]) -> T:
    def wait(_: int) -> T:
        result = call()
        for leaf in tree_leaves(result)[-1:]:  # all are ready together
            reraising(leaf.block_until_ready)
        return result

    return stopping_on_interrupt(wait)


def one_run(
    program: Program[T],
    *data: PyTree,
    place: Place = None,
    size: Size = _SMALL,
    lengths: Lengths | None = None,
    waits: bool = False,
    parts: tuple = (),
) -> T:
    """Apply a program that gives one result, which comes without a run axis.

    Args:
        waits: Whether it may take long, so that Ctrl-C should stop it.
        parts: The objects that the program is made of, if they never change. It is then flattened
            only once for as long as the first of them lives.
    """
    make_room(size.bytes)
    if not (parts and place is None and is_eager()):
        return _call(single, _native(size, place, lengths, waits), *move((data, program), place))
    leaves, structure = tree_flatten(data)
    waits = waits and in_main_thread()
    key = structure, waits, cache_token(), *[getattr(leaf, "shape", ()) for leaf in leaves]
    known = bound_programs.get(parts, key)
    if known is None or not known[0].watch.is_current():
        how = _native(size, None, lengths, waits)
        known = Bound(single, data, program, how), how is not None and waits
        bound_programs.put(parts, key, known)
    bound, is_interruptible = known
    return _waited_for(functools.partial(bound, leaves)) if is_interruptible else bound(leaves)


def bound_run(program: Program[T], data: tuple, size: Size) -> Bound[T]:
    """`one_run` as a function of the leaves of any data like this."""
    return Bound(single, data, program, _native(size, None, None, waits=False))


def direct_run(
    program: Program[T], data: tuple, size: Size, lengths: Lengths | None = None
) -> Direct[T] | None:
    """Likewise without JAX's dispatch, if it has a native kernel."""
    how = _native(size, None, lengths, waits=False)
    return how and Direct.of(program, data, how)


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
    # A few long runs are not worth the memory of the lanes that they would leave idle.
    is_long = size.bytes > _LONG_RUN and runs < _VECTOR_BYTES // size.itemsize * count_cores()
    widest = block_size(size, place)
    how = _native(size._replace(large=size.large or is_long), place, lengths, waits=True)
    if isinstance(place, Mesh | AbstractMesh):
        return _call(
            _on_mesh, how, move(program, place), _gather(data, place), count, runs, widest, place
        )
    if not (eager and on_cpu(place)):
        return _call(in_turn, how, *move((program, data), place), count, runs, widest)

    # The host pads and cuts, so that XLA has nothing to compile but the call.
    program, on_host = move(program, place), jax.device_get(data)
    with one_blas_thread if size.large and min(count_cores(), runs) > 1 else nullcontext():
        found = how and _call(in_blocks, how, program, *as_blocks(on_host, count, runs, how.lanes))
        if found:
            return move(jax.tree.map(lambda a: adopt(np.asarray(a)[:runs]), found[0]), place)
        lanes = block_width(-(-runs // min(count_cores(), runs)), widest)

        def one(first: int) -> T:
            chosen = np.minimum(np.arange(first, first + lanes), runs - 1)
            own = map_own(lambda leaf: leaf[chosen], on_host)
            left = None if count is None else np.int32(count - first)
            return call_compiled(block, own, left, program, lanes)

        return move(in_threads(one, runs, lanes, min(count_cores(), -(-runs // lanes))), place)


def _gather(data: tuple, mesh: Mesh | AbstractMesh) -> tuple:
    """Move the arrays that are on devices. Those on the host go straight to their own."""

    def moved(leaf: Single | Array) -> Single | Array:
        if not isinstance(jax.tree.leaves(leaf)[0], jax.Array):
            return leaf
        if is_eager() and is_own(leaf) and not len(leaf) % mesh.size:
            return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
        return move(leaf, mesh)

    return jax.tree.map(moved, data, is_leaf=is_single)


def block_size(size: Size, place: Place = None) -> int:
    """How many runs a device should take at once."""
    if on_cpu(place):
        return 1 if size.large else 64  # a block should stay in the cache
    room = _SHARE_OF_MEMORY * device_memory(first_device(place))
    return int(max(min(room // size.bytes, _MOST_LANES), 1))


def count_workers() -> int:
    devices = free_devices()
    return count_cores() if len(devices) == 1 and on_cpu() else len(devices)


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
    leaves, structure = jax.tree.flatten(data, is_leaf=is_single)
    own = [leaf if is_own(leaf) else None for leaf in leaves]
    rest = [None if is_own(leaf) else leaf for leaf in leaves]
    if spare:
        own = jax.tree.map(
            lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], spare, axis=0)]),
            with_sharding(own, WHOLE),
        )
    shared, static = separate((program, rest, wanted))

    def work(shared: list, own: list) -> T:
        program, rest, wanted = rejoin(shared, static)
        data = rejoin(own, Static(structure, tuple(rest)))
        first = jax.lax.axis_index(mesh.axis_names) * each
        return in_turn(program, data, None if wanted is None else wanted - first, each, widest, how)

    on_each = jax.shard_map(
        work, mesh=mesh, in_specs=(WHOLE, spread), out_specs=spread, check_vma=False
    )
    results = on_each(with_sharding(shared, WHOLE), with_sharding(own, spread, mesh))
    return jax.tree.map(lambda a: a[:runs], with_sharding(results, WHOLE)) if spare else results
