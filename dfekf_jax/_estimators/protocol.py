"""What the loop asks of anything that it carries through time."""

import abc
from typing import Generic, NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._data.status import Codes
from .._data.timeline import Moment
from .._linalg.arrays import Flags, Matrix, Vector
from .._method.schemes import Scheme
from .._method.stage import Error, Stage
from .._model.system import System

Belief = TypeVar("Belief")  # what is carried
Reading = TypeVar("Reading")  # what is given at each time
Record = TypeVar("Record")  # what is kept of each time

CAUTIOUS_STEPS = 16


class Gaussian(NamedTuple):
    """A mean, and the covariance or its root, whichever the form holds."""

    mean: Vector
    dispersion: Matrix
    status: Codes
    remainder: Vector | None = None  # in float32, what rounding has left out of the mean


class Estimator(abc.ABC, Generic[Belief, Reading, Record]):
    """The moves of a belief. The loop decides their order, and never opens the belief."""

    system: System
    scheme: Scheme
    # Whether NaN stands for no reading, and is what rows between the readings should be given.
    reads_gaps = False

    @abc.abstractmethod
    def start(self, prior: Gaussian) -> Belief:
        """The belief at the start, given the model's prior or the state that is resumed."""

    @abc.abstractmethod
    def advance(self, belief: Belief, stage: Stage) -> Belief:
        """Take one stage of an interval: a flow, and then noise."""

    def attempt(self, belief: Belief, stage: Stage) -> tuple[Belief, Error]:
        """`advance` with its error. Only a scheme with `tol` asks for this and the next two."""
        raise NotImplementedError(f"{type(self).__name__} needs a scheme with a fixed mesh.")

    def failed(self, belief: Belief) -> Flags:
        """The runs for which further steps are pointless."""
        raise NotImplementedError(f"{type(self).__name__} needs a scheme with a fixed mesh.")

    def fewest_steps(self, asked: Array) -> Array:
        """Error control cannot see a pulse in time that it steps over."""
        return jnp.where(asked > 0, asked, CAUTIOUS_STEPS if self.system.reads_time else 1)

    def depart(self, belief: Belief, moving: Flags) -> Belief:
        """Begin an interval, which has a length in the runs that are `moving`."""
        return belief

    def pause(self, belief: Belief, kinds: Array) -> Belief:
        """End a row of a timeline that has other `kinds` of rows than readings."""
        return belief

    def arrive(self, belief: Belief, now: Moment, fault: Codes) -> Belief:
        """End an interval, given what was wrong with it."""
        return belief

    def jump(self, belief: Belief, t: Array, value: PyTree) -> Belief:
        """Pass through an event that has a `jump`."""
        raise NotImplementedError(f"{type(self).__name__} cannot follow `events`.")

    def project(self, belief: Belief, now: Moment) -> Belief:
        """Apply the model's `project`, if it has one, as each row does."""
        if self.system.maps.projects:
            raise NotImplementedError(f"{type(self).__name__} cannot follow `project`.")
        return belief

    def confine(self, belief: Belief, moved: Flags) -> Belief:
        """Count the model's `bounds` before a reading, in the runs that have `moved`."""
        return belief

    def kept(self, belief: Belief, now: Moment) -> Gaussian:
        """The belief as a State holds it."""
        return cast(Gaussian, belief)

    @abc.abstractmethod
    def condition(self, belief: Belief, now: Moment, reading: Reading) -> tuple[Belief, Record]:
        """Take in what is given at this time."""


class Controlled(Estimator[Belief, Reading, Record]):
    """An estimator whose `move` serves a fixed mesh and step control alike."""

    @abc.abstractmethod
    def move(self, belief: Belief, stage: Stage) -> tuple[Belief, Error | None]:
        """One stage, with its error if the scheme has `tol`."""

    def advance(self, belief: Belief, stage: Stage) -> Belief:
        return self.move(belief, stage)[0]

    def attempt(self, belief: Belief, stage: Stage) -> tuple[Belief, Error]:
        belief, error = self.move(belief, stage)
        return belief, cast(Error, error)
