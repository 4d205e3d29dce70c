"""How many substeps each interval takes, and how the loop over them is laid out."""

import functools

import equinox as eqx
import numpy as np

from .._compile.tracing import HostOrTraced, is_traced, namespace, replaced, unchecked
from .._data.series import Schedule
from .._data.timeline import TOO_MANY
from .._method.schemes import Scheme
from .._runtime.module import Module

MAX_SUBSTEPS = 10**8
# Under `tol`, the most tries in an interval unless the user says otherwise.
MAX_TRIES = 50_000
# Reverse mode stores all the substeps of an even mesh's interval at once; this bounds its memory.
_MAX_EVEN = 4096
# A GPU waits for the host at each turn of a loop of unknown length, so idle substeps cost less.
_MOST_PADDING = 2


class Mesh(Module):
    """The layout of the loop over an interval's substeps.

    In an eager call on a CPU it says nothing of the counts, so that new ones compile nothing.
    """

    max_tries: np.int32 = eqx.field(default=np.int32(MAX_TRIES))
    # The substeps of every interval, if that is one number: a loop of known length is the quickest.
    even: int | None = eqx.field(static=True, default=None)
    limit: int = eqx.field(static=True, default=MAX_SUBSTEPS)  # on the substeps of any interval


def lay_out(
    scheme: Scheme, schedule: Schedule, eager: bool, cpu: bool
) -> tuple[HostOrTraced, Mesh]:
    """The substeps of each interval, `[runs, K]`, and the loop that takes them."""
    substeps = count_substeps(scheme, schedule)
    if scheme.max_step is None:
        most = scheme.substeps or 0
    else:
        most = int(substeps.max()) if isinstance(substeps, np.ndarray) else scheme.max_substeps or 0
    if scheme.tol is not None:
        tries = min(scheme.max_substeps or MAX_TRIES + 2 * most, MAX_SUBSTEPS)
        return substeps, _mesh(tries, None, MAX_SUBSTEPS if eager else _round_up(tries))
    if eager and cpu:
        return substeps, _mesh(MAX_TRIES, None, MAX_SUBSTEPS)
    count = scheme.total_substeps(max(most, 0))
    even = isinstance(substeps, np.ndarray) and (
        substeps.max(axis=0).min() == most
        or (not cpu and most <= _MOST_PADDING * substeps.max(axis=0).mean())
    )
    fixed = count if even and 0 < count <= _MAX_EVEN else None
    return substeps, _mesh(MAX_TRIES, fixed, _round_up(count))


@functools.lru_cache(maxsize=64)  # so that equal calls are made of the very same objects
def _mesh(tries: int, even: int | None, limit: int) -> Mesh:
    return unchecked(Mesh, np.int32(tries), even, limit)


def bounded_by(scheme: Scheme, readings: Schedule) -> Scheme:
    """Rows between the readings only shorten the intervals, even if their times are traced."""
    if scheme.max_step is None or scheme.max_substeps or scheme.tol or is_traced(readings.lengths):
        return scheme
    return replaced(scheme, max_substeps=int(count_substeps(scheme, readings).max()) + 1)


def _round_up(limit: int) -> int:
    """So that similar meshes share a program."""
    return 16 ** -(-max(limit, 1).bit_length() // 4) - 1


def count_substeps(scheme: Scheme, schedule: Schedule) -> HostOrTraced:
    lengths, intervals = schedule.lengths, schedule.lengths.shape[1]
    if scheme.max_step is None:
        _refuse_excess((scheme.substeps or 0) * intervals, "Lower `substeps`.")
        return np.array(scheme.substeps or 0, np.int32).repeat(intervals)[None]
    xp = namespace(lengths)
    # An interval that is a whole number of steps must not gain one through rounding.
    slack = xp.minimum(
        4 * xp.finfo(lengths.dtype).eps * (xp.abs(schedule.times) + lengths), lengths / 1000
    )
    counts = xp.where(lengths > 0, xp.ceil((lengths - slack) / scheme.max_step), 0)
    if scheme.max_substeps is not None:
        counts = xp.where(counts > scheme.max_substeps, TOO_MANY, counts)
    if xp is np:
        _refuse_excess(counts.sum(axis=1).max(), "Raise `max_step`, or check the unit of `times`.")
    elif scheme.tol is not None:
        counts = xp.minimum(counts, MAX_SUBSTEPS)  # the tries run out long before
    elif scheme.max_substeps is None:
        raise ValueError(
            "With traced times, `max_step` also needs `max_substeps`, the most steps that one "
            "interval may take. Or keep the times concrete, outside the transformed function."
        )
    else:
        _refuse_excess(scheme.max_substeps * intervals, "Lower `max_substeps`.")
    return counts.astype(np.int32)


def _refuse_excess(total: float, remedy: str) -> None:
    if total > MAX_SUBSTEPS:
        raise ValueError(f"A run would take {total:.3g} substeps, and the limit is 1e8. {remedy}")
