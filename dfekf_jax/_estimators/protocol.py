"""What the loop asks of anything that it carries through time."""

import abc
from typing import Generic, NamedTuple, TypeVar

from .._data.status import Codes
from .._data.timeline import Moment
from .._linalg.arrays import Matrix, Vector
from .._method.schemes import Scheme, Stage

Belief = TypeVar("Belief")  # what is carried
Reading = TypeVar("Reading")  # what is given at each time
Record = TypeVar("Record")  # what is kept of each time


class Gaussian(NamedTuple):
    """A mean, and the covariance or its root, whichever the form holds."""

    mean: Vector
    dispersion: Matrix
    status: Codes


class Estimator(abc.ABC, Generic[Belief, Reading, Record]):
    """The moves of a belief. The loop decides their order, and never opens the belief."""

    scheme: Scheme

    @abc.abstractmethod
    def start(self, prior: Gaussian) -> Belief:
        """The belief at the start, given the model's prior or the state that is resumed."""

    @abc.abstractmethod
    def advance(self, belief: Belief, stage: Stage) -> Belief:
        """Take one stage of an interval: a flow, and then noise."""

    def arrive(self, belief: Belief, fault: Codes) -> Belief:
        """End an interval, given what was wrong with it."""
        return belief

    @abc.abstractmethod
    def condition(self, belief: Belief, now: Moment, reading: Reading) -> tuple[Belief, Record]:
        """Take in what is given at this time."""
