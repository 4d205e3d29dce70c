"""The filter of a model that is linearised about a given path, for the smoother's later passes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._data.status import Codes
from .._data.timeline import Moment
from .._linalg.arrays import (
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
from .._linalg.triangular import invert_lower, triangularise
from .._method.forms import Cholesky
from .._method.method import Method
from .._method.stage import Error, Stage
from .._model.system import System
from .._runtime.tracing import replaced
from .filter import Filter, Line
from .iterated import regress
from .joint import Joint, Pair, Regression, blocks, regression
from .prediction import conclude
from .protocol import Controlled, Gaussian
from .records import Update


class Anchor(NamedTuple):
    """Where the model is linearised at one time, and an invertible root to do it with."""

    mean: Vector
    root: Matrix


class Carried(NamedTuple):
    pair: Pair  # from the last anchor, with its standardised state as the earlier one
    offset: Vector  # the last estimate's mean and root, in the units of that anchor's root
    columns: Matrix
    root: Matrix  # and that root as it is
    status: Codes
    moved: Flags


class Relinearised(Controlled[Carried, tuple[Vector, Anchor], tuple[Update, Regression]]):
    """Is given a reading and an anchor at each time. It records the update and the way back."""

    def __init__(self, system: System, method: Method, gate: Array | None, first: Anchor) -> None:
        method = replaced(method, form=Cholesky())
        self.system, self.scheme, self.first = system, method.scheme, first
        self.joint, self.filter = Joint(system, method), Filter(system, method, gate)

    def start(self, prior: Gaussian) -> Carried:
        return self._from(self.first, prior)

    def _from(self, anchor: Anchor, estimate: Gaussian) -> Carried:
        n, inverse = len(anchor.mean), invert_lower(anchor.root)
        root = stack_rows(anchor.root, identity(n, anchor.root.dtype))
        return Carried(
            Pair(anchor.mean, beside(root, jnp.zeros_like(root)), no_remainder(anchor.mean)),
            matvec(inverse, estimate.mean - anchor.mean),
            matmul(inverse, estimate.dispersion),
            estimate.dispersion,
            estimate.status,
            jnp.zeros_like(estimate.status, bool),
        )

    def move(self, carried: Carried, stage: Stage) -> tuple[Carried, Error | None]:
        pair, error = self.joint.move(carried.pair, stage)
        return carried._replace(pair=pair), error

    def failed(self, carried: Carried) -> Flags:
        return self.joint.failed(carried.pair) | (carried.status != 0)

    def arrive(self, carried: Carried, now: Moment, fault: Codes) -> Carried:
        return carried._replace(status=jnp.where(carried.status != 0, carried.status, fault))

    def jump(self, carried: Carried, t: Array, value: PyTree) -> Carried:
        return carried._replace(pair=self.joint.jump(carried.pair, t, value))

    def project(self, carried: Carried, now: Moment) -> Carried:
        return carried._replace(pair=self.joint.project(carried.pair, now))

    def confine(self, carried: Carried, moved: Flags) -> Carried:
        return carried._replace(moved=moved)

    def condition(
        self, carried: Carried, now: Moment, given: tuple[Vector, Anchor]
    ) -> tuple[Carried, tuple[Update, Regression]]:
        (y, anchor), pair, n = given, self._predicted(carried), len(carried.offset)
        predicted = Gaussian(pair.mean, pair.root[:n, :n], carried.status, no_remainder(pair.mean))

        def linearise(belief: Gaussian, now: Moment, y: Vector, root: Matrix) -> Line:
            transform, line = self.filter.transform, self.filter.about(now, *anchor, jnp.isnan(y))
            slopes, rest = regress(transform, line.after, invert_lower(anchor.root))
            after = transform.before(matmul(slopes, root)) + rest
            return line._replace(after=after, rise=matvec(slopes, anchor.mean - belief.mean))

        predicted = self.filter.confine(conclude(predicted), carried.moved)
        update = self.filter.update(predicted, now, y, linearise)[1]
        return self.project(self._from(anchor, update.unprojected), now), (update, regression(pair))

    def _predicted(self, carried: Carried) -> Pair:
        """The last estimate, moved by the line that the anchor's pair describes."""
        root, cross, rest = blocks(carried.pair)
        slopes = matmul(root, transpose(cross))
        later = beside(
            matmul(slopes, carried.columns), root - matmul(slopes, cross), matmul(slopes, rest)
        )
        mean = carried.pair.mean + matvec(slopes, carried.offset)
        return Pair(mean, triangularise(stack_rows(later, carried.root), 0), None)
