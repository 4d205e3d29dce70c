"""The linearised observation, and the measurement update that follows from it."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from ..._data.status import Check
from ..._linalg.arrays import Flags, Matrix, Vector
from ..._model.noise import Unread
from ..records import Innovation
from .rounding import Errors


class Linearisation(NamedTuple):
    """The observation as a linear function of the state, fitted about some `point`."""

    point: Vector
    centre: Vector  # the reading's mean there
    after: Matrix  # its columns, which pair with those of the prior
    undefined: Unread
    errors: Errors  # from rounding, in `after`
    rise: Vector | None = None  # of the line from the prior's mean to `point`, if that is another
    damping: Vector | None = None  # to be added to the update's shift

    @property
    def expected(self) -> Vector:
        return self.centre if self.rise is None else self.centre - self.rise


class Correction(NamedTuple):
    """What a reading would do, and what may be wrong with that."""

    shift: Vector
    covariance: Matrix
    used: Flags
    checks: tuple[Check, ...]
    gated: Array
    # It takes the runs that fail, to blank each field once. Twice, XLA would recompute the field.
    report: Callable[[Flags], Innovation]
    # Were `h` linear, the most that the update could move it; and the innovation's deviation.
    reach: tuple[Vector, Vector]
