"""The time update: a Gaussian carried through the dynamics, one substep at a time.

With `S` a factor of the covariance and `f_d` the scheme's discretised drift, a substep is

    x̂ ← f_d(x̂)
    X̄ = (α / √n) [f_d(x̂ 1ᵀ + (√n / α) S) − x̂ 1ᵀ]      the transform
    [X̄, N] Θ = [S, 0]                                  the form

where `N` is a factor of the process noise and `Θ` is orthogonal. These are the paper's Lemma 1
and equation (51) for Euler-Maruyama, in which `N = √δ G Q^½`, and its Lemma 2 and equation (53)
for Itô-Taylor. Other transforms give other columns `X̄`, and other forms hold `S Sᵀ` in other ways.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._data.status import Check, Codes, Status, first_failure
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Flags,
    Vector,
    accumulate,
    diagonal,
    no_remainder,
    variances_of,
)
from ..._linalg.triangular import triangularise
from ..._method.forms import Deviations, Form
from ..._method.substep import Error, SigmaPoints, Substep
from ..._model.model import Model
from ..._model.noise import prior_of
from ..._model.system import System
from ..._runtime.masking import where
from ..protocol import Estimator, Gaussian, Reading, Record
from . import constraints

if TYPE_CHECKING:
    from ..method import Method

_STEPS_AT_BOUND = 32


def blank(failed: Flags, value: Array) -> Array:
    return where(failed, jnp.nan, value)


def gaussian_prior(
    model: Model,
    form: Form,
    dtype: np.dtype,
    resumed: Gaussian | None,
    resumed_form: Form | None,
    runs: int,
) -> Gaussian:
    """The model's prior or the resumed state, in this form and precision, for every run."""
    belief = resumed or _model_prior(model, form, dtype)
    mean, covariance = belief.mean.astype(dtype), belief.covariance.astype(dtype)
    if resumed_form is not None and type(resumed_form) is not type(form):
        covariance = form.from_root(triangularise(resumed_form.factor(covariance), 0))
    remainder = no_remainder(mean)
    if remainder is not None and belief.remainder is not None:
        remainder = belief.remainder
    return jax.tree.map(
        lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)),
        Gaussian(mean, covariance, belief.status, remainder),
    )


def _model_prior(model: Model, form: Form, dtype: np.dtype) -> Gaussian:
    mean, root, valid = prior_of(model, dtype)
    belief = Gaussian(mean, form.from_root(root), jnp.zeros(1, jnp.int32), no_remainder(mean))
    belief = constraints.confine(model.bounds, form, belief, valid)
    return conclude(belief, (~valid, Status.INVALID_COVARIANCE))


def form_for(method: "Method", model: Model, dtype: np.dtype) -> Form:
    """The method's form as its transform needs it, with the prior's sizes as the states' units."""
    mean, root, _ = lax.stop_gradient(prior_of(model, dtype, compact=True))
    sizes = jnp.abs(mean) + jnp.sqrt(variances_of(root))
    return method.form.for_transform(method.transform, where(sizes > 0, sizes, 1))


class TimeUpdate(Estimator[Gaussian, Reading, Record]):
    """Carries a Gaussian from one time to the next."""

    def __init__(self, system: System, method: "Method") -> None:
        self.system, self.transform, self.scheme = system, method.transform, method.scheme
        self.form = form_for(method, system.model, system.dtype)
        self._sampled = system.about_centre() if self.transform.one_sided else system
        self.signs = self.transform.signs(system.n)

    def start(self, prior: Gaussian) -> Gaussian:
        return prior

    def propagate(
        self, sigma: SigmaPoints, substep: Substep
    ) -> tuple[Vector, Deviations, Error | None]:
        """How far a substep moves the mean, the columns that it makes and adds, and its error."""
        change, error = self.scheme.step(self._sampled, substep, sigma)
        before = self.transform.before(sigma.root)
        if error is not None and self.system.maps.bounds is not None:
            error = self._with_overshoot(error, sigma.mean + change.shift, substep)
        return (
            change.shift,
            Deviations(before, before + change.columns, change.noise, self.signs),
            error,
        )

    def _with_overshoot(self, error: Error, mean: Vector, substep: Substep) -> Error:
        """A long step that ends beyond a bound would miss when the state comes back."""
        outside = jnp.abs(self.system.maps.clip(mean) - mean) > error.allowed
        length = _STEPS_AT_BOUND * substep.step / substep.interval.length
        size = error.allowed * length**error.order
        return error._replace(size=where(outside, jnp.maximum(error.size, size), error.size))

    def time_update(self, belief: Gaussian, substep: Substep) -> Gaussian:
        return self.try_time_update(belief, substep)[0]()

    def try_time_update(
        self, belief: Gaussian, substep: Substep
    ) -> tuple[Callable[[], Gaussian], Error]:
        root, broken = self.form.columns(belief.covariance)
        variances = functools.partial(self.form.variances, belief.covariance)
        shift, deviations, error = self.propagate(
            SigmaPoints(self.transform, belief.mean, root, variances), substep
        )
        if error is not None:  # no shorter step would mend that
            error = error._replace(size=where(broken, 0, error.size))

        def completed() -> Gaussian:
            mean, remainder = accumulate(belief.mean, belief.remainder, shift)
            status = first_failure(belief.status, (broken, Status.NOT_POSITIVE_DEFINITE))
            covariance = self.form.time_update(belief.covariance, deviations)
            return Gaussian(self.system.maps.clip(mean), covariance, status, remainder)

        return completed, cast(Error, error)

    def failed(self, belief: Gaussian) -> Flags:
        return (belief.status != 0) | ~_is_finite(belief) | ~self.system.valid

    def arrive(self, belief: Gaussian, now: TimeAndInput, fault: Codes) -> Gaussian:
        return conclude(
            belief, (fault != 0, fault), (~self.system.valid, Status.INVALID_COVARIANCE)
        )

    def jump(self, belief: Gaussian, t: Array, value: PyTree) -> Gaussian:
        maps = self.system.maps
        return conclude(constraints.jump(maps, self.transform, self.form, belief, t, value))

    def project(self, belief: Gaussian, now: TimeAndInput) -> Gaussian:
        if not self.system.maps.projects:
            return belief
        return conclude(constraints.project(self.system.maps, self.form, belief, now))

    def confine(self, belief: Gaussian, moved: Flags) -> Gaussian:
        return constraints.confine(self.system.maps.bounds, self.form, belief, moved)


class Prediction(TimeUpdate[None, None]):
    """Reads nothing."""

    def measurement_update(
        self, belief: Gaussian, now: TimeAndInput, reading: None
    ) -> tuple[Gaussian, None]:
        return belief, None


def with_status(belief: Gaussian, status: Codes) -> Gaussian:
    """A failed run is NaN."""
    mean, covariance = blank(status != 0, belief.mean), blank(status != 0, belief.covariance)
    return Gaussian(mean, covariance, status, belief.remainder)


def conclude(belief: Gaussian, *checks: Check) -> Gaussian:
    """Record the first failure."""
    checks = *checks, (~_is_finite(belief), Status.NOT_FINITE)
    return with_status(belief, first_failure(belief.status, *checks))


def _is_finite(belief: Gaussian) -> Flags:
    # Every form carries a bad entry of a row into that row's diagonal.
    return (jnp.isfinite(belief.mean) & jnp.isfinite(diagonal(belief.covariance))).all(axis=0)
