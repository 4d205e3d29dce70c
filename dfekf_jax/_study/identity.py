"""What makes two studies the same, so that one may resume the other."""

import dataclasses
import hashlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._runtime.files import FilePath

# Left out, as in files that are older than these fields.
_LATER_DEFAULTS = ("tol", None), ("iterations", 1)


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def digest(tree: PyTree) -> str:
    """A hash of all the numbers and text in a pytree."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if _is_key(leaf):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, str):
            hashed.update(leaf.encode())
        elif eqx.is_array_like(leaf):
            hashed.update(str(np.shape(leaf)).encode() + np.asarray(leaf, "<f8").tobytes())
    return hashed.hexdigest()


def describe(part: object) -> object:
    """A method or one of its parts, as plain JSON."""
    if not dataclasses.is_dataclass(part):
        return (
            digest(part)
            if _is_key(part) or getattr(part, "ndim", 0) > 1
            else np.asarray(part).tolist()
        )
    names = (field.name for field in dataclasses.fields(part) if field.repr)
    fields = {name: describe(getattr(part, name)) for name in names}
    fields = {k: v for k, v in fields.items() if (k, v) not in _LATER_DEFAULTS}
    return {"kind": type(part).__name__} | fields


def refuse(path: FilePath, differences: list[str]) -> None:
    if differences:
        raise ValueError(
            f"`path` {path} holds a study with other settings: {', '.join(differences)}. "
            "Choose another path, or delete that file. It is untouched."
        )
