"""What a gate has done to a series of readings."""

import warnings

import numpy as np
from jaxtyping import Array, Bool

from .._compile.tracing import is_traced

# A filter that has skipped this many readings in a row at its end has lost track.
LOCKED_OUT = 20
LOCKOUT_ADVICE = (
    "The estimate has lost track, so the gate keeps out good readings. Raise `diffusion`, add "
    "`events` for known jumps, or use StudentT readings in place of `gate`."
)


def streaks(gated: Bool[np.ndarray, "runs K"], used: Bool[np.ndarray, "runs K"]) -> np.ndarray:
    """At each time, how many readings have been gated since one was last used."""
    counts = np.cumsum(gated, axis=1)
    return counts - np.maximum.accumulate(np.where(used, counts, 0), axis=1)


def warn_of_lockout(trailing: Array) -> None:
    """`trailing` counts the readings that each run has gated since it last used one."""
    if not is_traced(trailing) and (most := np.asarray(trailing).max()) >= LOCKED_OUT:
        where = f" of run {np.argmax(trailing)}" if trailing.ndim else ""
        warnings.warn(
            f"`gate` has locked out the last {most} readings{where}. {LOCKOUT_ADVICE}",
            RuntimeWarning,
            stacklevel=4,
        )
