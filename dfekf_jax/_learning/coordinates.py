"""A pytree of parameters as one vector, in which the positive ones are logarithms."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compile.tracing import HostOrTraced
from .._data.arrays import as_finite, as_floats, default_float, working_dtype

# An array with more entries than this, such as a layer's weights, is taken to have one unit.
_FEW = 8


class Box(NamedTuple):
    """Where a search may go, and how far at once."""

    lower: np.ndarray
    upper: np.ndarray
    logs: np.ndarray
    scales: np.ndarray  # a guess at each coordinate's unit

    def contains(self, z: np.ndarray) -> bool:
        return bool(((self.lower <= z) & (z <= self.upper)).all())

    def blocks(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The coordinates that cannot move in this direction."""
        return ((z <= self.lower) & (direction <= 0)) | ((z >= self.upper) & (direction >= 0))


def filled(template: PyTree, values: HostOrTraced, rest: bool = True) -> PyTree:
    """The parameters with these values. The leaves that are not fitted stay, or are None."""
    used = 0

    def fill(leaf: PyTree) -> PyTree:
        nonlocal used
        if not eqx.is_inexact_array(leaf):
            return leaf if rest else None
        used += leaf.size
        piece = values[used - leaf.size : used].reshape(leaf.shape).astype(leaf.dtype)
        return jax.device_put(piece) if isinstance(piece, np.ndarray) else piece

    return jax.tree.map(fill, template)


def flattened(params: PyTree) -> np.ndarray:
    fitted = filter(eqx.is_inexact_array, jax.tree.leaves(params))
    return np.concatenate([[], *(np.asarray(leaf, np.float64).ravel() for leaf in fitted)])


def name_entries(params: PyTree) -> list[tuple[str, str]]:
    """For each scalar that is fitted, its short name and the Python expression for it."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(params):
        if eqx.is_inexact_array(leaf):
            short = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            long = "params" + jax.tree_util.keystr(path)
            indices = (str(list(index)) if index else "" for index in np.ndindex(leaf.shape))
            names += [(short + index, long + index) for index in indices]
    return names


class Extra(NamedTuple):
    """A scalar that is searched after the user's parameters."""

    name: str
    start: float
    positive: bool
    limits: tuple[float | None, float | None] = (None, None)


class Coordinates:
    """The vector `z` that is searched, and the way from it to the user's values."""

    def __init__(
        self, params: PyTree, positive: PyTree, bounds: PyTree, extra: Sequence[Extra] = ()
    ) -> None:
        params = jax.tree.map(_as_float, params, is_leaf=lambda node: isinstance(node, eqx.Module))
        self.template = jax.tree.map(_as_array, params)
        named = jax.tree.leaves_with_path(self.template)
        leaves = zip(named, _flags(params, positive), _limits(params, bounds), strict=True)
        columns = [
            _describe("params" + jax.tree_util.keystr(path), leaf, log, limits)
            for (path, leaf), log, limits in leaves
            if eqx.is_inexact_array(leaf)
        ]
        self._extra = [(entry.name, entry.name) for entry in extra]
        columns += [
            _describe(name, np.array(start, default_float()), np.array(log), limits)
            for name, start, log, limits in extra
        ]
        if not sum(len(column[0]) for column in columns):
            raise ValueError("`params` holds no floating-point number to fit.")
        values, self.logs, lower, upper, scales, self._single = map(
            np.concatenate, zip(*columns, strict=True)
        )
        self.dtype = np.dtype(np.float32 if self._single.any() else np.float64)
        self.limits = np.where(self.logs, np.maximum(lower, 0), lower), upper
        self.start = self._coordinates(values)
        ends = map(self._coordinates, self.limits)
        self.box = Box(next(ends), next(ends), self.logs, np.where(self.logs, 1, scales))

    def names(self) -> list[tuple[str, str]]:
        """As `name_entries` gives them."""
        return name_entries(self.template) + self._extra

    def _coordinates(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.logs, np.log(np.where(self.logs, values, 1)), values)

    def values(self, z: np.ndarray) -> np.ndarray:
        """In the user's units, and rounded as the parameters are."""
        with np.errstate(over="ignore"):
            values = np.where(self.logs, np.exp(np.where(self.logs, z, 0)), z).clip(*self.limits)
            return np.where(self._single, values.astype(np.float32), values)

    def rounded(self, z: np.ndarray) -> np.ndarray:
        """The point that is really evaluated for `z`."""
        with np.errstate(over="ignore"):
            return np.where(self._single & ~self.logs, z.astype(np.float32), z)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.logs, self.values(z), 1)


def _describe(name: str, leaf: np.ndarray, log: np.ndarray, limits: tuple) -> tuple:
    value = np.asarray(as_finite(name, leaf, np.float64))
    try:
        log, lower, upper = (
            np.broadcast_to(array, value.shape) for array in (log, *_as_limits(limits, leaf.dtype))
        )
    except ValueError:
        raise ValueError(
            f"`positive` or `bounds` does not fit `{name}`, of shape {value.shape}."
        ) from None
    if (value[log] <= 0).any():
        raise ValueError(f"`{name}` is declared `positive`, but it starts at {value}.")
    if not ((lower <= value) & (value <= upper) & (lower < upper)).all():
        raise ValueError(
            f"`bounds` must have lower < upper and hold the start, but `{name}` starts at {value} "
            f"with bounds {limits}."
        )
    sizes = np.abs(value) if value.size <= _FEW else np.full(value.shape, np.abs(value).max())
    single = np.full(value.shape, leaf.dtype.itemsize < 8)
    return tuple(map(np.ravel, (value, log, lower, upper, np.where(sizes > 0, sizes, 1), single)))


def _as_limits(limits: tuple, dtype: np.dtype) -> list[np.ndarray]:
    """None, alone or in a list, is no bound."""
    sides = (np.asarray(as_floats("bounds", side, dtype), np.float64) for side in limits)
    return [
        np.where(np.isnan(side), end, side)
        for side, end in zip(sides, (-np.inf, np.inf), strict=True)
    ]


def _as_array(leaf: PyTree) -> PyTree:
    if isinstance(leaf, float) or eqx.is_inexact_array(leaf):
        return np.array(as_floats("params", leaf, working_dtype(leaf)))
    return leaf


def _as_float(node: object) -> object:
    """A start typed as an integer is a parameter. Inside a module, an integer is a size."""
    if isinstance(node, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(
        node.dtype, jnp.integer
    ):
        return np.asarray(node, np.float64)
    return float(node) if type(node) is int else node


def _keys(argument: str, params: PyTree, names: set[str]) -> list[list[str]]:
    """For each leaf, those of the names that lie on the way to it."""
    paths = [
        [jax.tree_util.keystr((key,), simple=True) for key in path]
        for path, _ in jax.tree.leaves_with_path(params)
    ]
    known = set().union(*paths)
    if unknown := names - known:
        raise ValueError(f"`{argument}` names {sorted(unknown)}, but `params` has {sorted(known)}.")
    return [[key for key in path if key in names] for path in paths]


def _flags(params: PyTree, positive: PyTree) -> list:
    """For each leaf, whether it is positive."""
    names = [positive] if isinstance(positive, str) else positive
    if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
        return list(map(bool, _keys("positive", params, set(names))))
    try:
        spread = jax.tree.map(
            lambda flag, part: jax.tree.map(lambda _: flag, part), positive, params
        )
    except ValueError as error:
        raise ValueError(
            "`positive` must be names, or booleans in the shape of `params`."
        ) from error
    return [np.asarray(flag, bool) for flag in jax.tree.leaves(spread)]


def _is_pair(node: object) -> bool:
    sides = node if isinstance(node, tuple | list) and len(node) == 2 else [()]
    return not any(isinstance(side, tuple | Mapping) for side in sides)


def _limits(params: PyTree, bounds: PyTree) -> list[tuple]:
    """For each leaf, its pair of bounds."""
    free, count = (None, None), len(jax.tree.leaves(params))
    if bounds is None or _is_pair(bounds):
        return [tuple(bounds or free)] * count
    if isinstance(bounds, Mapping) and all(b is None or _is_pair(b) for b in bounds.values()):
        found = _keys("bounds", params, set(bounds))
        return [tuple((keys and bounds[keys[-1]]) or free) for keys in found]
    pairs, structure = jax.tree.flatten(bounds, lambda node: node is None or _is_pair(node))
    try:
        parts = structure.flatten_up_to(params)  # type: ignore[attr-defined]
        return [
            (lower, upper)
            for pair, part in zip(pairs, parts, strict=True)
            for lower, upper in [pair or free] * len(jax.tree.leaves(part))
        ]
    except (ValueError, TypeError) as error:
        raise ValueError(
            "`bounds` must map names to pairs (lower, upper), or be pairs in the shape of `params`."
        ) from error
