"""Sharing results between the processes of `jax.distributed`. With one process, nothing is sent."""

import functools

import jax
import numpy as np

from .tally import Tally


def from_all(values: np.ndarray) -> np.ndarray:
    """Every process's vector, as rows in float64. They travel as bits, so none is lost."""
    values = np.asarray(values, np.float64)
    if jax.process_count() == 1:
        return values[None]
    from jax.experimental.multihost_utils import process_allgather

    return np.ascontiguousarray(process_allgather(values.view(np.uint32))).view(np.float64)


def merged(tally: Tally, size: int) -> Tally:
    """All processes' tallies, each of at most `size` runs, in the order of the processes."""
    padded = [np.pad(field, (0, size - tally.done)) for field in tally[:2]] + list(tally[2:])
    rows = from_all(np.concatenate([[tally.done], *map(np.ravel, padded)]))
    joints = np.cumsum([1, *map(np.size, padded[:-1])])

    def unpack(row: np.ndarray) -> Tally:
        done, squares, status, *flat = np.split(row, joints)
        count = int(done[0])
        sums = (field.reshape(like.shape) for field, like in zip(flat, tally[2:], strict=True))
        return Tally._make([squares[:count], status[:count].astype(np.int8), *sums])

    parts = [unpack(row) for row in rows]
    total = functools.reduce(Tally.then, parts)
    return total._replace(seconds=max(part.seconds for part in parts))  # they ran side by side
