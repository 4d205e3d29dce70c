"""A user's own estimator, written for one run, as the loop and the calls need it."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._data.status import Codes, Status, first_failure
from .._data.timeline import TimeAndInput
from .._linalg.arrays import Vector, diagonal, identity, matvec
from .._linalg.semidefinite import semidefinite_root
from .._linalg.triangular import cholesky, invert_lower
from .._method.custom import Dynamics, with_run_axis, without_run_axis
from .._method.forms import Cholesky, Form
from .._method.runge_kutta import RungeKutta
from .._method.schemes import Scheme
from .._method.substep import Substep
from .._method.transforms import Jacobian, Transform
from .._model.maps import Maps
from .._model.model import Model
from .._model.switching import Switching
from .._model.system import System
from .._runtime.masking import select
from . import protocol
from .base import BaseMethod, Context, EventsAtStart
from .gaussian.time_update import blank, conclude, gaussian_prior
from .protocol import Gaussian, OwnBelief
from .records import Innovation, Update

StateVector = Float[Array, " n"]
Square = Float[Array, "n n"]


class Measurement:
    """A reading, and the model's functions for it at its time.

    Attributes:
        y: `[m]`. It is zero where it is not `seen`.
        seen: `[m]`, true for the components that were measured.
    """

    def __init__(self, system: System, now: TimeAndInput, y: Vector) -> None:
        self._system, self._now, self._unread = system, now, jnp.isnan(y)
        self.y, self.seen = jnp.nan_to_num(y[:, 0], nan=0), ~self._unread[:, 0]

    def observation(self, x: StateVector) -> Float[Array, " m"]:
        """`h(t, x)`."""
        return self._system.observe(self._now, x[:, None, None], self._unread)[:, 0, 0]

    def noise_factor(self, x: StateVector) -> Float[Array, "m m"]:
        """The lower triangular root of `R`."""
        return self._system.reading_noise()(self._now, x[:, None], self._unread).root[..., 0]

    def innovation(self, expected: Float[Array, " m"]) -> Float[Array, " m"]:
        """`y − expected`, with angles wrapped, and zero where `y` is not `seen`."""
        return self._system.wrap(jnp.where(self.seen, self.y - expected, 0))


class Estimator(BaseMethod):
    """The base of a filter of your own, which goes where a `Method` does.

    Write it for one run. Its belief is any pytree of arrays whose shapes stay the same. It gets
    dates, inputs, gaps, batches, derivatives, the online steps and `State.save` from the library.

    Attributes:
        scheme: How an interval is cut into substeps. It must have a fixed mesh.
    """

    scheme: Scheme = eqx.field(default=RungeKutta(16), kw_only=True)

    transform: ClassVar[Transform] = Jacobian()  # type: ignore[misc]
    form: ClassVar[Form] = Cholesky()  # type: ignore[misc]
    one_run_at_a_time: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, mean: StateVector, factor: Square) -> PyTree:
        """The belief for a Gaussian of this mean and this lower triangular covariance factor."""

    @abc.abstractmethod
    def time_update(self, belief: PyTree, dynamics: Dynamics) -> PyTree:
        """The belief after one substep."""

    @abc.abstractmethod
    def measurement_update(
        self, belief: PyTree, measurement: Measurement
    ) -> tuple[PyTree, Float[Array, " m"], Float[Array, "m m"]]:
        """The belief given a reading, and the mean and covariance that it expected of the reading.

        Those two are for all components, seen or not. The likelihood is the Gaussian one for them.
        """

    @abc.abstractmethod
    def moments(self, belief: PyTree) -> tuple[StateVector, Square]:
        """The mean and the covariance."""

    def mapped(self, belief: PyTree, fn: Callable[[StateVector], StateVector]) -> PyTree:
        """The belief in `fn(x)`. Write this to follow the jumps of `events`, and `project`."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method `mapped` to follow `events` or `project`."
        )

    def for_model(self, model: Model, gated: bool) -> tuple[Self, Model]:
        unsupported = {
            "a Switching": isinstance(model, Switching),
            "`gate`": gated,
            "`bounds`": model.bounds is not None,
            "`observation_dist`": model.observation_dist is not None,
            "a `scheme` with `tol`": self.scheme.tol is not None,
        }
        for name in filter(unsupported.get, unsupported):
            raise ValueError(f"{type(self).__name__}, an extend.Estimator, cannot take {name}.")
        return self, model

    def check_resumes(self, held: PyTree) -> None:
        if not (isinstance(held, OwnBelief) and held.owner == type(self).__name__):
            super().check_resumes(held)

    def prior(
        self, model: Model, dtype: np.dtype, resumed: Gaussian | None, form: Form | None, runs: int
    ) -> Gaussian:
        if resumed is not None and isinstance(resumed.covariance, OwnBelief):
            return resumed
        return gaussian_prior(model, self.form, dtype, resumed, form, runs)

    def first_state(self, model: Model, dtype: np.dtype, prior: Gaussian) -> Gaussian:
        return _stored(self, _opened(self, prior))

    def after_events(
        self, model: Model, dtype: np.dtype, prior: Gaussian, events: EventsAtStart
    ) -> Gaussian:
        def jump(carry: _Carry, t: Array, value: PyTree) -> _Carry:
            return _mapped(self, carry, lambda x: Maps(model, dtype).jump(t, value, x))

        return _stored(self, events.apply(jump, _opened(self, prior)))

    def estimator(self, system: System, context: Context) -> protocol.Estimator:
        return _Adapter(self, system)


class _Carry(NamedTuple):
    belief: PyTree  # with a last axis of one run
    status: Codes


def _opened(method: Estimator, prior: Gaussian) -> _Carry:
    held: PyTree = prior.covariance
    root = held.root if isinstance(held, OwnBelief) else held
    belief = with_run_axis(method.start(prior.mean[:, 0], root[..., 0]))
    if isinstance(held, OwnBelief):
        belief = held.restored(belief)
    return _Carry(belief, prior.status)


def _gaussian(method: Estimator, carry: _Carry) -> Gaussian:
    mean, cov = with_run_axis(method.moments(without_run_axis(carry.belief)))
    root, valid = semidefinite_root(cov)
    indefinite = ~valid & jnp.isfinite(cov).all(), Status.NOT_POSITIVE_DEFINITE
    return conclude(Gaussian(mean, root + 0 * diagonal(cov), carry.status), indefinite)


def _stored(method: Estimator, carry: _Carry) -> Gaussian:
    mean, root, status, _ = _gaussian(method, carry)
    return Gaussian(mean, OwnBelief.of(type(method).__name__, root, carry.belief), status)


def _mapped(method: Estimator, carry: _Carry, fn: Callable[[Array], tuple[Array, Array]]) -> _Carry:
    belief = method.mapped(
        without_run_axis(carry.belief), lambda x: fn(x[:, None, None])[0].ravel()
    )
    return carry._replace(belief=with_run_axis(belief))


class _Adapter(protocol.Estimator[_Carry, Vector, Update]):
    reads_gaps = True

    def __init__(self, method: Estimator, system: System) -> None:
        self.method, self.system, self.scheme = method, system, method.scheme

    def start(self, prior: Gaussian) -> _Carry:
        return _opened(self.method, prior)

    def kept(self, carry: _Carry, now: TimeAndInput) -> Gaussian:
        return _stored(self.method, carry)

    def time_update(self, carry: _Carry, substep: Substep) -> _Carry:
        dynamics = Dynamics.of_one_run(self.system, self.scheme, substep)
        moved = with_run_axis(self.method.time_update(without_run_axis(carry.belief), dynamics))
        idle = (substep.step == 0) & (substep.noise_scale == 0)
        return carry._replace(belief=select(idle, carry.belief, moved))

    def arrive(self, carry: _Carry, now: TimeAndInput, fault: Codes) -> _Carry:
        checks = (fault != 0, fault), (~self.system.valid, Status.INVALID_COVARIANCE)
        return carry._replace(status=first_failure(carry.status, *checks))

    def jump(self, carry: _Carry, t: Array, value: PyTree) -> _Carry:
        return _mapped(self.method, carry, lambda x: self.system.maps.jump(t, value, x))

    def project(self, carry: _Carry, now: TimeAndInput) -> _Carry:
        if not self.system.maps.projects:
            return carry
        return _mapped(self.method, carry, lambda x: self.system.maps.project(now, x))

    def measurement_update(
        self, carry: _Carry, now: TimeAndInput, y: Vector
    ) -> tuple[_Carry, Update]:
        if y is None:  # a prediction alone
            return carry, None
        predicted, seen = _gaussian(self.method, carry), ~jnp.isnan(y)
        measurement, used = Measurement(self.system, now, y), seen.any(axis=0)
        belief, expected, cov = with_run_axis(
            self.method.measurement_update(without_run_axis(carry.belief), measurement)
        )
        value = measurement.innovation(expected[:, 0])[:, None]
        root = cholesky(jnp.where(seen & seen[:, None], cov, identity(len(y), y.dtype)))
        distance = jnp.sum(matvec(invert_lower(root), value) ** 2, axis=0)
        constant = seen.sum(dtype=y.dtype) * math.log(2 * math.pi)
        term = -(distance + constant) / 2 - jnp.log(diagonal(root)).sum(axis=0)
        status = first_failure(
            predicted.status,
            (jnp.isinf(y).any(axis=0), Status.INFINITE_READING),
            (jnp.isfinite(cov).all() & ~(diagonal(root) > 0).all(), Status.SINGULAR_INNOVATION),
            (~jnp.isfinite(term), Status.NOT_FINITE),
        )
        carry = self.project(_Carry(select(used, belief, carry.belief), status), now)
        filtered = _gaussian(self.method, carry)
        failed, never = filtered.status != 0, jnp.zeros_like(used)
        expected, cov = blank(failed, expected), blank(failed, cov)
        value, distance = blank(failed | ~seen, value), blank(failed | ~used, distance)
        term = jnp.where(failed, -jnp.inf, term)
        innovation = Innovation(expected, cov, value, cov, term, distance, never, never, never)
        record = Update(predicted, filtered, filtered, innovation)
        return carry._replace(status=filtered.status), record
