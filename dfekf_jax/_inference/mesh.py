"""How many substeps each interval takes, and how the loop over them is laid out."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._data.series import Schedule
from .._data.timeline import TOO_MANY
from .._method.schemes import Scheme
from .._runtime.tracing import HostOrTraced, namespace

MAX_SUBSTEPS = 10**8
# Reverse mode stores one piece of stages at a time, so this bounds its memory.
_MAX_WIDTH = 4096


class Pieces(NamedTuple):
    """Intervals cut into pieces of equal width, so that a long one only adds pieces."""

    interval: np.ndarray  # which interval each piece belongs to
    first: np.ndarray  # its first stage
    closes: np.ndarray  # whether it ends its interval
    last: np.ndarray  # for each interval, the piece that ends it


class Mesh(eqx.Module):
    """The layout of the stages.

    Outside any transformation `width` is None: each interval's loop runs as long as it needs, and
    new times or step counts compile nothing. Reverse mode needs loops of a fixed `width`.
    """

    pieces: Pieces | None = None
    width: int | None = eqx.field(static=True, default=None)
    full: bool = eqx.field(static=True, default=False)  # whether no piece has stages to skip


def lay_out(scheme: Scheme, schedule: Schedule, eager: bool) -> tuple[HostOrTraced, Mesh]:
    """The substeps of each interval, `[runs, K]`, and the loop that takes them."""
    substeps = _count(scheme, schedule)
    if eager:
        return substeps, Mesh()
    if not isinstance(substeps, np.ndarray):
        return substeps, Mesh(width=scheme.stages(scheme.max_substeps or 0))
    stages = scheme.stages(substeps.max(axis=0, initial=0))
    longest, typical = max(int(stages.max()), 1), int(np.ceil(stages.mean()))
    if longest <= min(2 * typical + 1, _MAX_WIDTH):
        return substeps, Mesh(width=longest, full=bool(stages.min() == longest))
    width = min(typical, _MAX_WIDTH)
    counts = np.maximum(-(-stages // width), 1)
    interval, last = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - 1
    remaining = last[interval] - np.arange(len(interval))
    first = ((counts[interval] - 1 - remaining) * width).astype(np.int32)
    return substeps, Mesh(Pieces(interval, first, remaining == 0, last), width)


def _count(scheme: Scheme, schedule: Schedule) -> HostOrTraced:
    lengths, intervals = schedule.lengths, schedule.lengths.shape[1]
    if scheme.substeps is not None:
        _refuse_excess(scheme.substeps * intervals, "Lower `substeps`.")
        return np.full((1, intervals), scheme.substeps, np.int32)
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
