"""The filter of a model that is linearised about a given path, for the smoother's later passes."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._compile.tracing import replaced
from ..._data.status import Codes
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    beside,
    identity,
    matmul,
    matvec,
    no_remainder,
    stack_rows,
    transpose,
)
from ..._linalg.triangular import invert_lower, triangularise
from ..._method.forms import Cholesky
from ..._method.substep import Error, Substep
from ..._model.system import System
from ..._runtime.masking import where
from ..protocol import Controlled, Gaussian
from ..records import Update
from .iterated import regress
from .joint import BackwardStep, Joint, JointGaussian, backward_step, blocks
from .linearisation import Linearisation
from .measurement_update import Filter
from .time_update import conclude

if TYPE_CHECKING:
    from ..method import Method


class Nominal(NamedTuple):
    """Where the model is linearised at one time, and an invertible root to do it with."""

    mean: Vector
    root: Matrix


class Carried(NamedTuple):
    joint: (
        JointGaussian  # from the last nominal state, with its standardised state as the earlier one
    )
    offset: Vector  # the last estimate's mean and root, in the units of that nominal state's root
    columns: Matrix
    root: Matrix  # and that root as it is
    status: Codes
    moved: Flags


class Relinearised(Controlled[Carried, tuple[Vector, Nominal], tuple[Update, BackwardStep]]):
    """Given a reading and a nominal state at each time, it records the update and smoother gain."""

    def __init__(
        self, system: System, method: "Method", gate: Array | None, first: Nominal
    ) -> None:
        method = replaced(method, form=Cholesky())
        self.system, self.scheme, self.first = system, method.scheme, first
        self.smoother, self.filter = Joint(system, method), Filter(system, method, gate)

    def start(self, prior: Gaussian) -> Carried:
        return self._from(self.first, prior)

    def _from(self, nominal: Nominal, estimate: Gaussian) -> Carried:
        n, inverse = len(nominal.mean), invert_lower(nominal.root)
        root = stack_rows(nominal.root, identity(n, nominal.root.dtype))
        return Carried(
            JointGaussian(
                nominal.mean, beside(root, jnp.zeros_like(root)), no_remainder(nominal.mean)
            ),
            matvec(inverse, estimate.mean - nominal.mean),
            matmul(inverse, estimate.covariance),
            estimate.covariance,
            estimate.status,
            jnp.zeros_like(estimate.status, bool),
        )

    def take_substep(self, carried: Carried, substep: Substep) -> tuple[Carried, Error | None]:
        joint, error = self.smoother.take_substep(carried.joint, substep)
        return carried._replace(joint=joint), error

    def failed(self, carried: Carried) -> Flags:
        return self.smoother.failed(carried.joint) | (carried.status != 0)

    def arrive(self, carried: Carried, now: TimeAndInput, fault: Codes) -> Carried:
        return carried._replace(status=where(carried.status != 0, carried.status, fault))

    def jump(self, carried: Carried, t: Array, value: PyTree) -> Carried:
        return carried._replace(joint=self.smoother.jump(carried.joint, t, value))

    def project(self, carried: Carried, now: TimeAndInput) -> Carried:
        return carried._replace(joint=self.smoother.project(carried.joint, now))

    def confine(self, carried: Carried, moved: Flags) -> Carried:
        return carried._replace(moved=moved)

    def measurement_update(
        self, carried: Carried, now: TimeAndInput, given: tuple[Vector, Nominal]
    ) -> tuple[Carried, tuple[Update, BackwardStep]]:
        (y, nominal), joint, n = given, self._predicted(carried), len(carried.offset)
        predicted = Gaussian(
            joint.mean, joint.root[:n, :n], carried.status, no_remainder(joint.mean)
        )

        def linearise(
            belief: Gaussian, now: TimeAndInput, y: Vector, root: Matrix
        ) -> Linearisation:
            transform, linear = (
                self.filter.transform,
                self.filter.about(now, *nominal, jnp.isnan(y)),
            )
            slopes, rest = regress(transform, linear.after, invert_lower(nominal.root))
            after = transform.before(matmul(slopes, root)) + rest
            return linear._replace(after=after, rise=matvec(slopes, nominal.mean - belief.mean))

        predicted = self.filter.confine(conclude(predicted), carried.moved)
        update = self.filter.update(predicted, now, y, linearise)[1]
        return self.project(self._from(nominal, update.unprojected), now), (
            update,
            backward_step(joint),
        )

    def _predicted(self, carried: Carried) -> JointGaussian:
        """The time update under the dynamics linearised about the nominal trajectory."""
        root, cross, rest = blocks(carried.joint)
        slopes = matmul(root, transpose(cross))
        later = beside(
            matmul(slopes, carried.columns), root - matmul(slopes, cross), matmul(slopes, rest)
        )
        mean = carried.joint.mean + matvec(slopes, carried.offset)
        return JointGaussian(mean, triangularise(stack_rows(later, carried.root), 0), None)
