"""What the loop asks of anything that it carries through time."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar, cast

import jax
from jaxtyping import Array, PyTree

from .._data.status import Codes
from .._data.timeline import Row, TimeAndInput
from .._linalg.arrays import Flags, Matrix, Vector
from .._linalg.sample_covariance import SampleCovariance
from .._method.schemes import Scheme
from .._method.substep import Error, Substep
from .._model.system import System
from .._runtime.masking import where

Belief = TypeVar("Belief")  # what is carried
Reading = TypeVar("Reading")  # what is given at each time
Record = TypeVar("Record")  # what is kept of each time

CAUTIOUS_STEPS = 16


class Gaussian(NamedTuple):
    """A mean, and the covariance or its factor, whichever the form holds.

    Where it stands for another belief, `covariance` is an object with a method `moments`.
    """

    mean: Vector
    covariance: Matrix
    status: Codes
    remainder: Vector | None = None  # in float32, what rounding has left out of the mean


@dataclasses.dataclass(frozen=True)
class OwnBelief:
    """What a State holds for an estimator whose belief is more than its moments.

    Attributes:
        root: A lower triangular factor of the covariance.
        arrays: The leaves of the belief, by their paths.
        owner: The name of the only kind of method or model that can go on from it.
    """

    root: Matrix
    arrays: dict[str, Array]
    owner: str

    @staticmethod
    def of(owner: str, root: Matrix, belief: PyTree) -> Matrix:
        """In the place of a Gaussian's `covariance`."""
        return cast(Matrix, OwnBelief(root, _by_path(belief), owner))

    def restored(self, like: Belief) -> Belief:
        """The belief, in the structure and the types of another."""
        wanted = _by_path(like)
        shapes = ({k: a.shape[:-1] for k, a in d.items()} for d in (wanted, self.arrays))
        if (needed := next(shapes)) != (found := next(shapes)):
            raise ValueError(f"`state` holds arrays of the shapes {found}, but needs {needed}.")
        leaves = (self.arrays[name].astype(leaf.dtype) for name, leaf in wanted.items())
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    @property
    def advice(self) -> str:
        return f"the belief of a {self.owner}, which only that can resume"

    def moments(self) -> SampleCovariance:
        return SampleCovariance(columns=self.root)


jax.tree_util.register_dataclass(OwnBelief, ["root", "arrays"], ["owner"])


def _by_path(tree: PyTree) -> dict[str, Array]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}


class Estimator(abc.ABC, Generic[Belief, Reading, Record]):
    """The updates of a belief. The loop decides their order, and never opens the belief."""

    system: System
    scheme: Scheme
    # Whether NaN stands for no reading, and is what rows between the readings should be given.
    reads_gaps = False

    @abc.abstractmethod
    def start(self, prior: Gaussian) -> Belief:
        """The belief at the start, given the model's prior or the state that is resumed."""

    @abc.abstractmethod
    def time_update(self, belief: Belief, substep: Substep) -> Belief:
        """Take one substep of an interval: a flow, and then noise."""

    def try_time_update(
        self, belief: Belief, substep: Substep
    ) -> tuple[Callable[[], Belief], Error]:
        """What completes a `time_update` if it is accepted, and its error.

        Only a scheme with `tol` asks for this and the next two.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a scheme with a fixed mesh.")

    def failed(self, belief: Belief) -> Flags:
        """The runs for which further steps are pointless."""
        raise NotImplementedError(f"{type(self).__name__} needs a scheme with a fixed mesh.")

    def fewest_steps(self, asked: Array) -> Array:
        """Error control cannot see a pulse in time that it steps over."""
        return where(asked > 0, asked, CAUTIOUS_STEPS if self.system.reads_time else 1)

    def depart(self, belief: Belief, row: Row) -> Belief:
        """Begin a row's interval."""
        return belief

    def cross(self, belief: Belief, row: Row, across: "Across") -> tuple[Belief, Array, Codes]:
        """The time update over a row's interval. One that is made of others hands those on."""
        return across(self, belief, row)

    def pause(self, belief: Belief, kinds: Array) -> Belief:
        """End a row of a timeline that has other `kinds` of rows than readings."""
        return belief

    def arrive(self, belief: Belief, now: TimeAndInput, fault: Codes) -> Belief:
        """End an interval, given what was wrong with it."""
        return belief

    def jump(self, belief: Belief, t: Array, value: PyTree) -> Belief:
        """Pass through an event that has a `jump`."""
        raise NotImplementedError(f"{type(self).__name__} cannot follow `events`.")

    def project(self, belief: Belief, now: TimeAndInput) -> Belief:
        """Apply the model's `project`, if it has one, as each row does."""
        if self.system.maps.projects:
            raise NotImplementedError(f"{type(self).__name__} cannot follow `project`.")
        return belief

    def confine(self, belief: Belief, moved: Flags) -> Belief:
        """Count the model's `bounds` before a reading, in the runs that have `moved`."""
        return belief

    def kept(self, belief: Belief, now: TimeAndInput) -> Gaussian:
        """The belief as a State holds it."""
        return cast(Gaussian, belief)

    @abc.abstractmethod
    def measurement_update(
        self, belief: Belief, now: TimeAndInput, reading: Reading
    ) -> tuple[Belief, Record]:
        """Take in what is given at this time."""


# The loop over an interval's substeps. It returns the belief, the steps and the row's fault.
Across = Callable[[Estimator, PyTree, Row], tuple[PyTree, Array, Codes]]


class Controlled(Estimator[Belief, Reading, Record]):
    """An estimator whose `take_substep` serves a fixed mesh and step control alike."""

    @abc.abstractmethod
    def take_substep(self, belief: Belief, substep: Substep) -> tuple[Belief, Error | None]:
        """One substep, with its error if the scheme has `tol`."""

    def time_update(self, belief: Belief, substep: Substep) -> Belief:
        return self.take_substep(belief, substep)[0]

    def try_time_update(
        self, belief: Belief, substep: Substep
    ) -> tuple[Callable[[], Belief], Error]:
        belief, error = self.take_substep(belief, substep)
        return lambda: belief, cast(Error, error)
