"""What a scheme is given for one step, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from .._data.timeline import Interval, TimeAndInput
from .._linalg.arrays import Flags, Matrix, Vector, squared_lengths
from .._model.system import System
from .transforms import Transform


class Substep(NamedTuple):
    """A flow of duration `step` that begins `elapsed` into an interval, and its noise."""

    interval: Interval
    number: Array
    elapsed: Array
    step: Array
    noise_scale: Array  # the root of the stretch of time that the noise stands for
    discontinuities: Array | int = (
        0  # under step control, how persistently steps have met a discontinuity
    )
    # What the step's `Error` said, if it has been judged before and is only taken again.
    across_jump: Flags | None = None

    def at(self, fraction: float) -> TimeAndInput:
        return self.interval.at(self.elapsed + fraction * self.step)

    def inside(self, fraction: float | Array) -> TimeAndInput:
        """`at`, but never on an end of the interval, where a function may switch."""
        return self.interval.inside(self.elapsed + fraction * self.step)

    def seen_by(self, system: System, fraction: float) -> TimeAndInput:
        """`inside`, unless the dynamics cannot tell. Then nothing is traced for it."""
        can_tell = system.reads_moment or system.constant_g_star is None
        return self.inside(fraction) if can_tell else self.interval.start


class SigmaPoints(NamedTuple):
    """A Gaussian, and the transform that samples it."""

    transform: Transform
    mean: Vector
    root: Matrix
    # Maps deviations A to diag(A Aᵀ), or to diag(A P Aᵀ) for the textbook EKF.
    variances: Callable[[Matrix], Vector] = squared_lengths


class Change(NamedTuple):
    """What a step adds to a mean and to the columns that pair with its root, and its noise."""

    shift: Vector
    columns: Matrix
    noise: Matrix


class Error(NamedTuple):
    """The estimated error of a step in each state, and how much is allowed."""

    size: Vector
    allowed: Vector
    discontinuous: Flags  # whether the step met a discontinuity
    modest: (
        Flags  # whether a discontinuity could be all that is wrong: no sample point went far astray
    )
    across_jump: (
        Flags  # whether the columns were left as they were, since a point was across a jump
    )
    order: int  # the power of the step that the error goes with
