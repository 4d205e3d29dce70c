"""A pytree of parameters as one vector that is free of constraints and of units."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._data.arrays import as_finite, working_dtype
from .._runtime.tracing import HostOrTraced


class Coordinates:
    """Positive parameters by their logs; the others, if `rescale`, relative to their start."""

    def __init__(self, params: PyTree, positive: PyTree, rescale: bool) -> None:
        params = jax.tree.map(_as_float, params, is_leaf=lambda node: isinstance(node, eqx.Module))
        flags = _flags(params, positive)
        named, self._structure = jax.tree.flatten_with_path(params)
        self._leaves = [leaf for _, leaf in named]
        self._free = [i for i, leaf in enumerate(self._leaves) if _is_free(leaf)]
        if not self._free:
            raise ValueError("`params` holds no floating-point number to fit.")
        self.dtype = working_dtype(*(self._leaves[i] for i in self._free))
        self.names, values, logs, scales = [], [], [], []
        for i in self._free:
            name = "params" + jax.tree_util.keystr(named[i][0])
            value = np.asarray(as_finite(name, self._leaves[i], np.float64))
            log = np.broadcast_to(flags[i], value.shape)
            if (value[log] <= 0).any():
                raise ValueError(f"`{name}` is declared `positive`, but it starts at {value}.")
            self.names += [name + (str(list(j)) if j else "") for j in np.ndindex(value.shape)]
            values.append(value.ravel())
            logs.append(log.ravel())
            scales.append(np.full(value.size, (rescale and np.abs(value).max(initial=0)) or 1.0))
        value, self.logs, self._scales = map(np.concatenate, (values, logs, scales))
        self.start = np.where(
            self.logs, np.log(np.where(self.logs, value, 1)), value / self._scales
        )

    def params(self, z: HostOrTraced) -> PyTree:
        """The user's pytree at `z`."""
        values = jnp.where(self.logs, jnp.exp(jnp.where(self.logs, z, 0)), z * self._scales)
        return self._unflatten(values, self._leaves)

    def stderr(self, z: np.ndarray, errors: np.ndarray) -> PyTree:
        """Standard errors of `z` in the user's units, with None at leaves that are not fitted."""
        slopes = np.where(self.logs, np.exp(np.where(self.logs, z, 0)), self._scales)
        return self._unflatten(jnp.asarray(slopes * errors), [None] * len(self._leaves))

    def _unflatten(self, vector: jax.Array, rest: list) -> PyTree:
        leaves, used = list(rest), 0
        for i in self._free:
            like = self._leaves[i]
            piece = vector[used : used + np.size(like)]
            leaves[i] = piece.reshape(np.shape(like)).astype(working_dtype(like))
            used += np.size(like)
        return jax.tree.unflatten(self._structure, leaves)


def _is_free(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _as_float(node: object) -> object:
    """A start typed as an integer is a parameter. Inside a module, an integer is a size."""
    if isinstance(node, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(
        node.dtype, jnp.integer
    ):
        return np.asarray(node, np.float64)
    return float(node) if type(node) is int else node


def _flags(params: PyTree, positive: PyTree) -> list:
    """For each leaf, whether it is positive."""
    names = [positive] if isinstance(positive, str) else positive
    if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
        paths = [
            {jax.tree_util.keystr((key,), simple=True) for key in path}
            for path, _ in jax.tree.leaves_with_path(params)
        ]
        known = set().union(*paths)
        if unknown := set(names) - known:
            raise ValueError(
                f"`positive` names {sorted(unknown)}, but `params` has {sorted(known)}."
            )
        return [not path.isdisjoint(names) for path in paths]
    try:
        spread = jax.tree.map(
            lambda flag, part: jax.tree.map(lambda _: flag, part), positive, params
        )
    except ValueError as error:
        raise ValueError(
            "`positive` must be names, or booleans in the shape of `params`."
        ) from error
    return [np.asarray(flag, bool) for flag in jax.tree.leaves(spread)]
