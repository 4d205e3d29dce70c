"""What makes two studies the same, so that one may resume the other."""

import dataclasses
import hashlib
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._data.timeline import pick
from .._inference.job import Data, Job, Setup, unpack
from .._linalg.arrays import epsilon

_PROBES = 32


def digest(tree: PyTree) -> str:
    """A hash of all the numbers and text in a pytree."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, str):
            hashed.update(leaf.encode())
        elif eqx.is_array_like(leaf):
            hashed.update(str(np.shape(leaf)).encode() + np.asarray(leaf, "<f8").tobytes())
    return hashed.hexdigest()


def describe(part: object) -> object:
    """A method or one of its parts, as plain JSON."""
    if not dataclasses.is_dataclass(part):
        return np.asarray(part).tolist()
    fields = {field.name: describe(getattr(part, field.name)) for field in dataclasses.fields(part)}
    return {"kind": type(part).__name__} | fields


def probe_indices(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _PROBES).astype(int))


def _evaluate(setup: Setup, data: Data, states: Array) -> Array:
    system, _, rows = unpack(setup, data)
    noise = system.reading_noise()

    def values(entry: tuple) -> Array:
        now, x = entry
        all_values = (
            system.slopes(now, x[:, None]),
            system.observe(now, x[:, None]),
            system.diffusion(now, x),
            noise(now, x).root,
        )
        return jnp.concatenate([value.reshape(-1, 1) for value in all_values])

    return jax.lax.map(values, (pick(rows.end, probe_indices(len(rows.fault))), states))


def probe(job: Job, states: np.ndarray) -> np.ndarray:
    """The model's functions at these states. Code has no stable hash, but its values compare."""
    return np.asarray(job.run(_evaluate, states[None]))


def same_values(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape:
        return False
    tolerance = 1000 * epsilon(a.dtype) * np.abs(np.nan_to_num(a, posinf=0, neginf=0)).max(axis=0)
    return bool(np.isclose(a, b, rtol=0, atol=tolerance, equal_nan=True).all())


def refuse(path: str | os.PathLike, differences: list[str]) -> None:
    if differences:
        raise ValueError(
            f"`path` {path} holds a study with other settings: {', '.join(differences)}. "
            "Choose another path, or delete that file. It is untouched."
        )
