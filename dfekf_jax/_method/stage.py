"""What a scheme is given for one step, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from .._data.timeline import Interval, Moment
from .._linalg.arrays import Flags, Matrix, Vector, squared_lengths
from .transforms import Transform


class Stage(NamedTuple):
    """A flow of duration `step` that begins `elapsed` into an interval, and its noise."""

    interval: Interval
    number: Array
    elapsed: Array
    step: Array
    noise_scale: Array  # the root of the stretch of time that the noise stands for
    kinks: Array | int = 0  # under step control, how persistently steps have met a kink
    # What the step's `Error` said, if it has been judged before and is only taken again.
    straddled: Flags | None = None

    def at(self, fraction: float) -> Moment:
        return self.interval.at(self.elapsed + fraction * self.step)

    def inside(self, fraction: float | Array) -> Moment:
        """`at`, but never on an end of the interval, where a function may switch."""
        return self.interval.inside(self.elapsed + fraction * self.step)


class Cloud(NamedTuple):
    """A Gaussian, and the transform that samples it."""

    transform: Transform
    mean: Vector
    root: Matrix
    # The variance of each row of columns that pair with `root`, which may only stand in for one.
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
    kinked: Flags  # whether the step met a kink
    modest: Flags  # whether a kink could be all that is wrong: no sample point went far astray
    straddled: Flags  # whether the columns were left as they were, since a point was across a jump
    order: int  # the power of the step that the error goes with
