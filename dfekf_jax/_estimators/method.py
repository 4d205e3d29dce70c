"""The `Method`: a Gaussian filter, as one transform, one scheme and one form."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .._data.arrays import as_count
from .._method.forms import Cholesky, Form
from .._method.runge_kutta import RungeKutta
from .._method.schemes import DEFAULT_TOL, Scheme
from .._method.transforms import DerivativeFree, Transform
from .._model.maps import Maps
from .._model.model import Model
from .._model.system import System
from .base import BaseMethod, Context, EventsAtStart
from .gaussian import constraints
from .gaussian.iterated import IteratedFilter
from .gaussian.measurement_update import Filter
from .gaussian.time_update import Prediction, conclude, form_for, gaussian_prior
from .protocol import Estimator, Gaussian


class Method(BaseMethod):
    """A filter, as three independent choices. Every combination runs.

    Attributes:
        transform: `DerivativeFree`, `Jacobian`, `Cubature` or `Unscented`.
        scheme: `RungeKutta`, `Exponential`, `ItoTaylor` or `EulerMaruyama`.
        form: `Cholesky`, `SVD` or `Conventional`.
        iterations: How often an update is linearised, each time about the last posterior. A reading
            still counts once.
    """

    transform: Transform = eqx.field(default=DerivativeFree())
    scheme: Scheme = eqx.field(default=RungeKutta(tol=DEFAULT_TOL))
    form: Form = eqx.field(default=Cholesky())
    iterations: int = eqx.field(static=True, default=1)

    astray: ClassVar[str] = (
        "The linearisation of `observation` failed at reading {}: the update went far past where "
        "it holds, so the estimate is wrong. Use Method(iterations=10) or Particles, or narrow the "
        "prior. Put a link in `observation_dist`, as in Poisson(jnp.exp(z))."
    )

    def __check_init__(self) -> None:
        check_part("transform", self.transform, Transform, "DerivativeFree()")
        check_part("scheme", self.scheme, Scheme, "RungeKutta()")
        check_part("form", self.form, Form, "Cholesky()")
        as_count("iterations", self.iterations)

    def prior(
        self, model: Model, dtype: np.dtype, resumed: Gaussian | None, form: Form | None, runs: int
    ) -> Gaussian:
        return gaussian_prior(model, self.form, dtype, resumed, form, runs)

    def after_events(
        self, model: Model, dtype: np.dtype, prior: Gaussian, events: EventsAtStart
    ) -> Gaussian:
        maps, form = Maps(model, dtype), form_for(self, model, dtype)

        def jump(belief: Gaussian, *event: PyTree) -> Gaussian:
            return conclude(constraints.jump(maps, self.transform, form, belief, *event))

        belief = events.apply(jump, prior)
        return constraints.confine(maps.bounds, form, belief, events.due.any(axis=0))

    def estimator(self, system: System, context: Context) -> Estimator:
        return (IteratedFilter if self.iterations > 1 else Filter)(system, self, context.gate)

    def predictor(self, system: System, context: Context) -> Estimator:
        return Prediction(system, self)


def check_part(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be a {kind.__name__} such as {example}, not {value!r}.")


def check_method(name: str, value: object) -> None:
    """A part given on its own is the usual slip, so the message shows where it goes."""
    if not isinstance(value, BaseMethod):
        parts = {"transform": Transform, "scheme": Scheme, "form": Form}
        slots = (f"{field}={value!r}" for field, kind in parts.items() if isinstance(value, kind))
        check_part(name, value, Method, f"Method({''.join(slots)})")


def require_gaussian(call: str, method: object, instead: str = "Give it a Method.") -> None:
    if isinstance(method, BaseMethod) and not isinstance(method, Method):
        raise TypeError(f"`{call}` cannot take {type(method).__name__} as its `method`. {instead}")


DEFAULT_METHOD = Method()
