"""A Gaussian carried through the dynamics by a transform, a scheme and a form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.status import Check, Codes, Status, first_failure
from .._data.timeline import Moment
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    diagonal,
)
from .._method.forms import Deviations, Form
from .._method.method import Method
from .._method.schemes import Stage
from .._model.model import Model
from .._model.points import Points
from .._model.system import System, prior_of
from .protocol import Estimator, Gaussian

# A stage may only add noise. Up to this many states, its flow costs less than a branch around it.
_MAX_QUICK_FLOW = 8


def blank(failed: Flags, value: Array) -> Array:
    return jnp.where(failed, jnp.nan, value)


def prior_belief(model: Model, form: Form, dtype: np.dtype) -> Gaussian:
    mean, root, valid = prior_of(model, dtype)
    belief = Gaussian(mean, form.from_root(root), jnp.zeros(1, jnp.int32))
    return conclude(belief, (~valid, Status.INVALID_COVARIANCE))


class Prediction(Estimator[Gaussian, None, None]):
    """Carries a Gaussian through the dynamics, and reads nothing."""

    def __init__(self, system: System, method: Method) -> None:
        self.system, self.transform, self.scheme = system, method.transform, method.scheme
        self.form = method.form.for_linear_transform() if self.transform.linear else method.form
        self.signs = self.transform.signs(system.n)

    def start(self, prior: Gaussian) -> Gaussian:
        return prior

    def propagate(self, mean: Vector, root: Matrix, stage: Stage) -> tuple[Vector, Deviations]:
        """The mean after a stage, and the columns that the stage makes of `root` and adds."""

        # Reverse mode is quicker to repeat the flow than to store all that it computes.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def increment(points: Matrix) -> Matrix:
            return self.scheme.increment(self.system, stage, Points.of(points)).array

        before = self.transform.before(root)

        def flow() -> tuple[Vector, Matrix]:
            shift, change = self.transform.push(increment, mean, root)
            return mean + shift, before + change

        if self.system.n > _MAX_QUICK_FLOW:
            moved, after = jax.lax.cond((stage.step != 0).any(), flow, lambda: (mean, before))
        else:
            moved, after = flow()
        noise = self.scheme.noise(self.system, stage, mean, moved)
        return moved, Deviations(before, after, noise, self.signs)

    def advance(self, belief: Gaussian, stage: Stage) -> Gaussian:
        root, broken = self.form.columns(belief.dispersion)
        mean, deviations = self.propagate(belief.mean, root, stage)
        status = first_failure(belief.status, (broken, Status.NOT_POSITIVE_DEFINITE))
        return Gaussian(mean, self.form.compress(belief.dispersion, deviations), status)

    def arrive(self, belief: Gaussian, fault: Codes) -> Gaussian:
        return conclude(
            belief, (fault != 0, fault), (~self.system.valid, Status.INVALID_COVARIANCE)
        )

    def condition(self, belief: Gaussian, now: Moment, reading: None) -> tuple[Gaussian, None]:
        return belief, None


def with_status(belief: Gaussian, status: Codes) -> Gaussian:
    """A failed run is NaN."""
    return Gaussian(blank(status != 0, belief.mean), blank(status != 0, belief.dispersion), status)


def conclude(belief: Gaussian, *checks: Check) -> Gaussian:
    """Record the first failure."""
    # Every form carries a bad entry of a row into that row's diagonal.
    finite = (jnp.isfinite(belief.mean) & jnp.isfinite(diagonal(belief.dispersion))).all(axis=0)
    return with_status(belief, first_failure(belief.status, *checks, (~finite, Status.NOT_FINITE)))
