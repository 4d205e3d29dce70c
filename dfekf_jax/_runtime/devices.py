"""Where a call runs: where the user put its data, or else on all of this process's devices."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jax.tree_util import tree_leaves

from .._compile.tracing import is_eager

T = TypeVar("T")

# None stands for data that nobody has placed.
Place: TypeAlias = jax.Device | Mesh | AbstractMesh | None

_OUR_AXIS = "dfekf_runs"
# Any other gets the programs and blocks of a GPU.
HOST_PLATFORMS = {"cpu"}


def find_place(*trees: object) -> Place:
    """The mesh that is in force, or the place of the largest array that has one.

    A transformation does not say on which device its values are, but JAX then sees to that.
    """
    context = jax.sharding.get_abstract_mesh()
    if not context.empty:
        if context.manual_axes:
            return None
        return jax.sharding.get_mesh() if is_eager() else context
    if not (placed := placed_arrays(trees)):
        return None
    if not is_eager():
        meshes = (jax.typeof(a).sharding.mesh for a in placed if isinstance(a, jax.core.Tracer))
        return next((mesh for mesh in meshes if not mesh.empty), None)
    return _place_of(max(placed, key=lambda array: (not _is_ours(_place_of(array)), array.size)))


def placed_arrays(*trees: object) -> list[jax.Array]:
    """The leaves that are committed to a device, or traced and so perhaps sharded."""
    return [
        leaf
        for leaf in tree_leaves(trees)
        if not isinstance(leaf, np.ndarray)  # which is the quicker test
        and isinstance(leaf, jax.Array)
        and (isinstance(leaf, jax.core.Tracer) or leaf.committed)
    ]


def _place_of(array: jax.Array) -> jax.Device | Mesh:
    if isinstance(array.sharding, NamedSharding):
        return array.sharding.mesh
    devices = sorted(array.devices(), key=lambda device: device.id)
    return devices[0] if len(devices) == 1 else _mesh_of(devices)


def _mesh_of(devices: list[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), (_OUR_AXIS,))


def _is_ours(place: Place) -> bool:
    return isinstance(place, Mesh) and place.axis_names == (_OUR_AXIS,)


def free_devices() -> list[jax.Device]:
    """This process's devices, unless `jax.default_device` has said where work goes."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def first_device(place: Place) -> jax.Device:
    if isinstance(place, Mesh):
        return place.local_devices[0]
    return place if isinstance(place, jax.Device) else free_devices()[0]


def on_cpu(place: Place = None) -> bool:
    return first_device(place).platform in HOST_PLATFORMS


def all_free_devices() -> Mesh | None:
    """One mesh for batches of every size, so that their results can meet; or None."""
    devices = free_devices()
    return _mesh_of(devices) if len(devices) > 1 else None


def move(tree: T, place: Place) -> T:
    """Copy to `place` whatever is not there."""
    if place is None or isinstance(place, AbstractMesh):
        return tree
    target = NamedSharding(place, PartitionSpec()) if isinstance(place, Mesh) else place

    def moved(leaf: object) -> object:
        there = isinstance(leaf, jax.Array) and leaf.committed and _place_of(leaf) == place
        return jax.device_put(leaf, target) if _is_numeric(leaf) and not there else leaf

    return jax.tree.map(moved, tree)


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind in "bif"
    )


def place_like(value: np.ndarray | jax.Array, original: object) -> jax.Array:
    """A value that was checked on the host, back where the user had put it."""
    array = jax.numpy.asarray(value)
    placed = isinstance(value, np.ndarray) and isinstance(original, jax.Array) and is_eager()
    return move(array, find_place(original)) if placed else array


def unplace(tree: T) -> T:
    """Results from our own mesh as arrays that go wherever they are next used."""

    def freed(leaf: jax.Array) -> jax.Array:
        return jax.numpy.asarray(np.asarray(leaf)) if _is_ours(_place_of(leaf)) else leaf

    return jax.tree.map(freed, tree) if is_eager() else tree


def with_sharding(tree: T, spec: PartitionSpec, mesh: Mesh | AbstractMesh | None = None) -> T:
    """Under explicit sharding, where it is part of each array's type, give them all this one."""

    def resharded(leaf: object) -> object:
        if not isinstance(leaf, jax.Array):
            return leaf
        own = jax.typeof(leaf).sharding.mesh if mesh is None else mesh
        own = jax.sharding.get_abstract_mesh() if own.empty else own
        if AxisType.Explicit not in own.axis_types:
            return leaf
        return jax.sharding.reshard(leaf, NamedSharding(own, spec))

    return jax.tree.map(resharded, tree)


def spread_over(array: jax.Array, mesh: Mesh | None) -> jax.Array:
    """Have the compiler share out the last axis, and the work on it, among the devices."""
    if mesh is None:
        return array
    spec = PartitionSpec(*[None] * (array.ndim - 1), mesh.axis_names)
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec))


def on_each_shard(fn: Callable[[list[jax.Array]], T], arrays: list[jax.Array]) -> T:
    """`fn(arrays)`, where `fn` treats the entries of an explicitly sharded axis independently.

    The arrays and the results all have the same axes.
    """
    sharding = jax.typeof(arrays[0]).sharding
    if not any(sharding.spec):
        return fn(arrays)
    spec = sharding.spec
    return jax.shard_map(fn, mesh=sharding.mesh, in_specs=spec, out_specs=spec)(arrays)
