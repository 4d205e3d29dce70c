"""A Gaussian carried through the dynamics by a transform, a scheme and a form."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._data.status import Check, Codes, Status, first_failure
from .._data.timeline import Moment
from .._linalg.arrays import (
    Flags,
    Vector,
    accumulate,
    diagonal,
    no_remainder,
    variances_of,
)
from .._method.forms import Deviations, Form
from .._method.method import Method
from .._method.stage import Cloud, Error, Stage
from .._model.model import Model
from .._model.noise import prior_of
from .._model.system import System
from . import constraints
from .protocol import Controlled, Gaussian, Reading, Record

_STEPS_AT_BOUND = 32


def blank(failed: Flags, value: Array) -> Array:
    return jnp.where(failed, jnp.nan, value)


def prior_belief(model: Model, form: Form, dtype: np.dtype) -> Gaussian:
    mean, root, valid = prior_of(model, dtype)
    belief = Gaussian(mean, form.from_root(root), jnp.zeros(1, jnp.int32), no_remainder(mean))
    belief = constraints.confine(model.bounds, form, belief, valid)
    return conclude(belief, (~valid, Status.INVALID_COVARIANCE))


def form_for(method: Method, model: Model, dtype: np.dtype) -> Form:
    """The method's form as its transform needs it, with the prior's sizes as the states' units."""
    mean, root, _ = lax.stop_gradient(prior_of(model, dtype, compact=True))
    sizes = jnp.abs(mean) + jnp.sqrt(variances_of(root))
    return method.form.for_transform(method.transform, jnp.where(sizes > 0, sizes, 1))


class Dynamics(Controlled[Gaussian, Reading, Record]):
    """Carries a Gaussian from one time to the next."""

    def __init__(self, system: System, method: Method) -> None:
        self.system, self.transform, self.scheme = system, method.transform, method.scheme
        self.form = form_for(method, system.model, system.dtype)
        self._sampled = system.about_centre() if self.transform.one_sided else system
        self.signs = self.transform.signs(system.n)

    def start(self, prior: Gaussian) -> Gaussian:
        return prior

    def propagate(self, cloud: Cloud, stage: Stage) -> tuple[Vector, Deviations, Error | None]:
        """How far a stage moves the mean, the columns that it makes and adds, and its error."""
        change, error = self.scheme.step(self._sampled, stage, cloud)
        before = self.transform.before(cloud.root)
        if error is not None and self.system.maps.bounds is not None:
            error = self._with_overshoot(error, cloud.mean + change.shift, stage)
        return (
            change.shift,
            Deviations(before, before + change.columns, change.noise, self.signs),
            error,
        )

    def _with_overshoot(self, error: Error, mean: Vector, stage: Stage) -> Error:
        """A long step that ends beyond a bound would miss when the state comes back."""
        outside = jnp.abs(self.system.maps.clip(mean) - mean) > error.allowed
        length = _STEPS_AT_BOUND * stage.step / stage.interval.length
        size = error.allowed * length**error.order
        return error._replace(size=jnp.where(outside, jnp.maximum(error.size, size), error.size))

    def move(self, belief: Gaussian, stage: Stage) -> tuple[Gaussian, Error | None]:
        root, broken = self.form.columns(belief.dispersion)
        variances = functools.partial(self.form.variances, belief.dispersion)
        shift, deviations, error = self.propagate(
            Cloud(self.transform, belief.mean, root, variances), stage
        )
        if error is not None:  # no shorter step would mend that
            error = error._replace(size=jnp.where(broken, 0, error.size))
        mean, remainder = accumulate(belief.mean, belief.remainder, shift)
        status = first_failure(belief.status, (broken, Status.NOT_POSITIVE_DEFINITE))
        dispersion = self.form.compress(belief.dispersion, deviations)
        return Gaussian(self.system.maps.clip(mean), dispersion, status, remainder), error

    def failed(self, belief: Gaussian) -> Flags:
        return (belief.status != 0) | ~_is_finite(belief) | ~self.system.valid

    def arrive(self, belief: Gaussian, now: Moment, fault: Codes) -> Gaussian:
        return conclude(
            belief, (fault != 0, fault), (~self.system.valid, Status.INVALID_COVARIANCE)
        )

    def jump(self, belief: Gaussian, t: Array, value: PyTree) -> Gaussian:
        maps = self.system.maps
        return conclude(constraints.jump(maps, self.transform, self.form, belief, t, value))

    def project(self, belief: Gaussian, now: Moment) -> Gaussian:
        if not self.system.maps.projects:
            return belief
        return conclude(constraints.project(self.system.maps, self.form, belief, now))

    def confine(self, belief: Gaussian, moved: Flags) -> Gaussian:
        return constraints.confine(self.system.maps.bounds, self.form, belief, moved)


class Prediction(Dynamics[None, None]):
    """Reads nothing."""

    def condition(self, belief: Gaussian, now: Moment, reading: None) -> tuple[Gaussian, None]:
        return belief, None


def with_status(belief: Gaussian, status: Codes) -> Gaussian:
    """A failed run is NaN."""
    mean, dispersion = blank(status != 0, belief.mean), blank(status != 0, belief.dispersion)
    return Gaussian(mean, dispersion, status, belief.remainder)


def conclude(belief: Gaussian, *checks: Check) -> Gaussian:
    """Record the first failure."""
    checks = *checks, (~_is_finite(belief), Status.NOT_FINITE)
    return with_status(belief, first_failure(belief.status, *checks))


def _is_finite(belief: Gaussian) -> Flags:
    # Every form carries a bad entry of a row into that row's diagonal.
    return (jnp.isfinite(belief.mean) & jnp.isfinite(diagonal(belief.dispersion))).all(axis=0)
