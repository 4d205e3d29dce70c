"""What a filter records at each reading."""

from typing import NamedTuple

from jaxtyping import Array, PyTree

from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
)
from .protocol import Gaussian


class Innovation(NamedTuple):
    """How a reading compares with its prediction."""

    expected: Vector
    expected_cov: Matrix  # which differs from `cov` only for Student noise
    value: Vector
    cov: Matrix
    log_likelihood: Array
    distance: Array  # the normalised innovation squared
    gated: Array  # for each component, if each has its own gate
    imprecise: Flags  # whether the transform's rounding is a visible part of it
    astray: Flags  # whether the estimate's approximation has plainly failed at this reading


class Health(NamedTuple):
    """How many particles count."""

    ess: Array
    distinct: Array  # the fewest values that resampling has just left a state with


class Update(NamedTuple):
    """The estimate before and after a reading."""

    predicted: Gaussian
    filtered: Gaussian
    unprojected: Gaussian  # the same before `project`, which the smoother takes as dynamics
    innovation: Innovation
    health: Health | None = None
    log_probabilities: Vector | None = None  # of the modes
    belief: PyTree = None  # what the smoother needs, if that is more than `unprojected`
