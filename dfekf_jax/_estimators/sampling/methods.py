"""The filters that carry members in place of a Gaussian, as the user states them."""

import functools
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._compile.tracing import HostOrTraced, is_traced, replaced
from ..._data.arrays import (
    Number,
    Numbers,
    as_count,
    as_finite,
    as_key,
    as_positive,
    default_float,
    first_index,
)
from ..._data.status import Status, first_failure
from ..._method.forms import Cholesky, Form
from ..._method.runge_kutta import RungeKutta
from ..._method.schemes import DEFAULT_TOL, Scheme
from ..._method.transforms import Jacobian, Transform
from ..._model.covariance import entries
from ..._model.maps import Maps
from ..._model.model import Model
from ..._model.noise import prior_of
from ..._model.switching import Switching
from ..._model.system import System
from ..base import BaseMethod, Context, EventsAtStart
from ..gaussian.time_update import gaussian_prior
from ..protocol import Estimator, Gaussian
from ..records import Health, Update
from .diagnostics import (
    Collapse,
    doubts_of_ensemble,
    doubts_of_particles,
    later_nis,
    worst_collapse,
)
from .ensemble import EnsembleFilter
from .members import StoredMembers, begin, keep, stream_for
from .particles import ParticleFilter
from .path import jumped

MAX_COUNT = 10**8
_DEFAULT_SCHEME = RungeKutta(tol=DEFAULT_TOL)


class Sampler(BaseMethod):
    """Members that are simulated from one time to the next."""

    count: int = eqx.field(static=True)
    key: PRNGKeyArray
    scheme: Scheme

    transform: ClassVar[Transform] = Jacobian()  # type: ignore[misc]  # it takes no differences
    form: ClassVar[Form] = Cholesky()  # type: ignore[misc]
    one_run_at_a_time: ClassVar[bool] = True
    weighted: ClassVar[bool]

    def _set_members(self, count: int, least: int, key: PRNGKeyArray, scheme: Scheme) -> None:
        self.count, self.key, self.scheme = as_count("count", count, least), as_key(key), scheme
        if self.count > MAX_COUNT:
            raise ValueError(f"`count` is {count}, and the limit is 1e8.")
        if not isinstance(scheme, Scheme):
            raise TypeError(f"`scheme` must be a Scheme such as RungeKutta(), not {scheme!r}.")

    @property
    def members(self) -> int:
        return self.count

    def for_model(self, model: Model, gated: bool) -> tuple[Self, Model]:
        if isinstance(model, Switching):
            raise TypeError(f"{type(self).__name__} cannot follow a Switching. Give it a Method.")
        if gated:
            raise ValueError(
                f"`gate` cannot go with {type(self).__name__}. Particles with StudentT readings "
                "discount outliers."
            )
        if not self.weighted and model.observation_dist is not None:
            raise ValueError(
                "Ensemble needs `observation_cov`. For `observation_dist`, use Particles."
            )
        names = "diffusion", "diffusion_cov", "observation_cov", "initial_cov"
        return self, replaced(model, **{name: _shortest(getattr(model, name)) for name in names})

    def check_resumes(self, held: PyTree) -> None:
        kind = isinstance(held, StoredMembers) and (held.log_weights is not None, held.x.shape[-1])
        if kind != (self.weighted, self.count):
            super().check_resumes(held)

    def prior(
        self, model: Model, dtype: np.dtype, resumed: Gaussian | None, form: Form | None, runs: int
    ) -> Gaussian:
        if resumed is None:
            mean, root, valid = prior_of(model, dtype, compact=True)
            return Gaussian(mean, root, first_failure(0, (~valid, Status.INVALID_COVARIANCE)))
        if isinstance(resumed.covariance, StoredMembers):
            return resumed
        return gaussian_prior(model, self.form, dtype, resumed, form, runs)

    def first_state(self, model: Model, dtype: np.dtype, prior: Gaussian) -> Gaussian:
        maps = Maps(model, dtype)
        return keep(maps, begin(maps, self, stream_for(self), prior), None)

    def after_events(
        self, model: Model, dtype: np.dtype, prior: Gaussian, events: EventsAtStart
    ) -> Gaussian:
        maps = Maps(model, dtype)
        members = begin(maps, self, stream_for(self), prior)
        sample = events.apply(functools.partial(jumped, maps), members.sample)
        return keep(maps, members._replace(sample=sample), None)


def _shortest(value: PyTree) -> PyTree:
    """A vector in place of a matrix that is seen to be diagonal, such as `np.eye(n)`."""
    if not isinstance(entries(value), jax.Array) or is_traced(value) or entries(value).ndim < 2:
        return value
    array = np.asarray(entries(value))
    square = array.shape[0] == array.shape[1]
    if not square or np.count_nonzero(array) > np.count_nonzero(array.diagonal()):
        return value
    return jax.tree.map(lambda _: array.diagonal(), value)


class Ensemble(Sampler):
    """A square-root ensemble Kalman filter (EnKF), for large states. Give it where a Method goes.

    Args:
        count: The number of members, two or more.
        key: A JAX random key.
        scheme: How members cross an interval. The default chooses steps, which all members share.
        inflation: Multiplies the deviations from the mean before each update. A small ensemble
            needs about 1.02 to 1.1.
        localisation: `[n, m]` weights from 0 to 1, by which each reading counts for each state.
            Only those above zero cost time.
    """

    inflation: HostOrTraced
    localisation: Float[Array, "n m"] | None
    # For each state, the readings that have a weight, and then others to fill the row.
    _near: Int[Array, "n near"] | None = eqx.field(init=False, repr=False)

    weighted: ClassVar[bool] = False

    def __init__(
        self,
        count: int,
        *,
        key: PRNGKeyArray,
        scheme: Scheme = _DEFAULT_SCHEME,
        inflation: Number = 1.0,
        localisation: Numbers | None = None,
    ) -> None:
        self._set_members(count, 2, key, scheme)
        self.inflation = as_positive("inflation", inflation)
        self.localisation = self._near = None
        if localisation is None:
            return
        weights = as_finite("localisation", localisation, default_float())
        if weights.ndim != 2:
            raise ValueError(f"`localisation` must have shape (n, m), not {weights.shape}.")
        self.localisation = jnp.asarray(weights)
        if isinstance(weights, np.ndarray):
            # Tapers such as Gaspari and Cohn's round to just outside the range.
            if (wrong := np.abs(weights - 0.5) > 0.5 + 1e-5).any():
                raise ValueError(
                    f"`localisation` must hold weights from 0 to 1, but "
                    f"localisation{first_index(wrong)} is {weights[wrong][0]:g}."
                )
            width = max((weights > 0).sum(axis=1).max(initial=0), 1)
            near = np.argsort(weights <= 0, axis=1, kind="stable")[:, :width]
            self._near = jnp.asarray(near, jnp.int32)

    def estimator(self, system: System, context: Context) -> Estimator:
        return EnsembleFilter(system, self, context)

    def diagnostics(self, records: Update) -> Array:
        return later_nis(records)

    def doubts(self, diagnostics: Array) -> list[str]:
        return doubts_of_ensemble(self.localisation is not None, np.asarray(diagnostics))


class Particles(Sampler):
    """A bootstrap particle filter, for a posterior of any shape. Give it where a Method goes.

    Its likelihood is unbiased, and the gradient of its logarithm is a consistent score.

    Args:
        count: The number of particles.
        key: A JAX random key.
        scheme: How particles cross an interval. The default chooses steps, which all of them share.
        resample_below: They are resampled when `ess` is below this share of `count`.
        regularise: After that they are spread by this times Scott's bandwidth. States with little
            or no noise need it, at about 0.5. It widens the estimate, and biases the likelihood.
    """

    resample_below: HostOrTraced
    regularise: Number

    weighted: ClassVar[bool] = True
    astray: ClassVar[str] = (
        "After reading {}, the particles lie whole turns of an angle apart, so their mean and "
        "variance say little. Narrow the prior to less than a turn, use an Ensemble, or take "
        "circular moments of `members`."
    )

    def __init__(
        self,
        count: int,
        *,
        key: PRNGKeyArray,
        scheme: Scheme = _DEFAULT_SCHEME,
        resample_below: Number = 0.5,
        regularise: Number = 0.0,
    ) -> None:
        self._set_members(count, 1, key, scheme)
        self.resample_below = _from_zero("resample_below", resample_below, 1, "a share from 0 to 1")
        spread = _from_zero("regularise", regularise, np.inf, "one number, zero or more")
        # An integer is a constant of the program, which then leaves the spreading out.
        self.regularise = spread if is_traced(spread) or spread else 0

    def estimator(self, system: System, context: Context) -> Estimator:
        return ParticleFilter(system, self, context)

    def diagnostics(self, records: Update) -> Collapse:
        return worst_collapse(cast(Health, records.health))

    def doubts(self, diagnostics: Collapse) -> list[str]:
        return doubts_of_particles(self.count, diagnostics)


def _from_zero(name: str, value: Number, most: float, rule: str) -> HostOrTraced:
    number = as_finite(name, value, default_float() if is_traced(value) else np.float64)
    if number.ndim or not (is_traced(number) or 0 <= number <= most):
        raise ValueError(f"`{name}` must be {rule}, but it is {value!r}.")
    return number
