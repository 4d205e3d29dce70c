"""Interacting multiple models (Blom and Bar-Shalom), in square-root form.

As an interval begins, mode j restarts from the mixture of all modes' estimates with the weights
`μᵢⱼ`, reduced to one Gaussian. Each mode then takes its own time update and measurement update, and
its probability is multiplied by its likelihood.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._compile.tracing import unchecked
from ..._data.status import Status, first_failure
from ..._data.timeline import TimeAndInput, pick
from ..._linalg.arrays import Matrix, Vector, remainder_after
from ..._method.forms import Form
from ..._model.maps import Maps
from ..._model.modes import Chain, Modes, own_event
from ..._runtime.masking import select, where
from ..base import Context, EventsAtStart
from ..gaussian.time_update import blank, with_status
from ..method import Method
from ..protocol import Estimator, Gaussian, OwnBelief
from ..records import Innovation, Update
from .base import Mixture, PerMode, stacked
from .mixing import collapse, mean_reading, mixing_weights, normalised, reading_moments, safe_log

OWNER = "Switching"


def _mixed(form: Form, weights: Vector, parts: Gaussian) -> tuple[Vector, Matrix]:
    """The mean and a lower triangular root of a mixture, whose `parts` are stacked."""
    roots = jnp.stack([form.factor(covariance) for covariance in parts.covariance])
    mean, columns = collapse(weights, parts.mean, roots)
    return mean, form.triangularise(columns)


def _first_status(parts: Gaussian) -> Array:
    return first_failure(0, *((status != 0, status) for status in parts.status))


def as_held(form: Form, mixture: Mixture) -> Gaussian:
    """As a State holds it."""
    parts = stacked(mixture.parts)
    (mean, root), status = _mixed(form, jnp.exp(mixture.logs), parts), _first_status(parts)
    own = {"means": parts.mean, "covariances": parts.covariance, "log_probabilities": mixture.logs}
    root, own = jax.tree.map(lambda a: blank(status != 0, a), (root, own))
    if parts.remainder is not None:
        own["remainders"] = parts.remainder
    return Gaussian(blank(status != 0, mean), OwnBelief.of(OWNER, root, own), status)


def from_held(held: Gaussian) -> Mixture:
    own = held.covariance.arrays  # type: ignore[attr-defined]
    parts = Gaussian(own["means"], own["covariances"], None, own.get("remainders"))  # type: ignore[arg-type]
    each = (pick(parts, k)._replace(status=held.status) for k in range(len(parts.mean)))
    return Mixture(tuple(each), own["log_probabilities"])


class InteractingMethod(Method):
    """What a Method becomes for a `Switching`."""

    @classmethod
    def of(cls, method: Method) -> "InteractingMethod":
        return unchecked(cls, *(getattr(method, f.name) for f in dataclasses.fields(method)))

    @property
    def single(self) -> Method:
        """The method of one mode."""
        return unchecked(Method, *(getattr(self, f.name) for f in dataclasses.fields(self)))

    def check_resumes(self, held: PyTree) -> None:
        if not (isinstance(held, OwnBelief) and held.owner == OWNER):
            super().check_resumes(held)

    def prior(
        self, model: PyTree, dtype: np.dtype, resumed: Gaussian | None, form: Form | None, runs: int
    ) -> Gaussian:
        """From a single Gaussian, every mode starts there with its initial probability."""
        chain, count = Chain(model, dtype), len(model.models)
        if resumed is not None and isinstance(resumed.covariance, OwnBelief):
            given, logs, _ = from_held(resumed)
            if len(given) != count:
                raise ValueError(f"`state` holds {len(given)} modes, but `model` has {count}.")
        else:
            given, logs = (resumed,) * count, safe_log(chain.initial)
        parts = (
            self.single.prior(own, dtype, part, form, runs)
            for own, part in zip(model.models, given, strict=True)
        )
        invalid = ~chain.valid, Status.INVALID_RATES
        checked = (with_status(part, first_failure(part.status, invalid)) for part in parts)
        logs = jnp.broadcast_to(logs.astype(dtype), (count, runs))
        return as_held(self.form, Mixture(tuple(checked), logs))

    def after_events(
        self, model: PyTree, dtype: np.dtype, prior: Gaussian, events: EventsAtStart
    ) -> Gaussian:
        def one(mode: int, part: Gaussian) -> Gaussian:
            own = model.models[mode]
            if (event := own_event(Maps(own, dtype), mode, events.values)) is None:
                return part
            due = events._replace(due=events.due & event[0], values=event[1])
            return self.single.after_events(own, dtype, part, due)

        parts, logs, _ = from_held(prior)
        return as_held(self.form, Mixture(tuple(map(one, range(len(parts)), parts)), logs))

    def estimator(self, system: PyTree, context: Context) -> Estimator:
        return InteractingFilter(system, self.single, context)

    predictor = estimator


class InteractingFilter(PerMode[Vector, Update]):
    """A reading is gated only if every mode would gate it."""

    reads_gaps = True

    def __init__(self, modes: Modes, method: Method, context: Context) -> None:
        super().__init__(modes, [method.estimator(s, Context()) for s in modes.systems])
        self.form = method.form
        self.gating = [
            method.estimator(s, context) for s in modes.systems if context.gate is not None
        ]

    def start(self, prior: Gaussian) -> Mixture:
        return from_held(prior)

    def kept(self, mixture: Mixture, now: TimeAndInput) -> Gaussian:
        return as_held(self.form, mixture)

    def switch(self, mixture: Mixture, transition: Matrix) -> Mixture:
        (weights, logs), parts = mixing_weights(mixture.logs, transition), stacked(mixture.parts)

        def restarted(mode: int, estimator: PyTree, part: Gaussian) -> Gaussian:
            mean, root = _mixed(estimator.form, weights[:, mode], parts)
            mean = estimator.system.maps.clip(mean)
            remainder = remainder_after(part.mean, part.remainder, mean)
            return Gaussian(mean, self.form.from_root(root), part.status, remainder)

        return Mixture(tuple(map(restarted, range(len(logs)), self.each, mixture.parts)), logs)

    def _combined(self, logs: Vector, parts: tuple, status: Array) -> Gaussian:
        mean, root = _mixed(self.form, jnp.exp(logs), stacked(parts))
        return with_status(Gaussian(mean, self.form.from_root(root), status), status)

    def measurement_update(
        self, mixture: Mixture, now: TimeAndInput, y: Vector
    ) -> tuple[Mixture, Update]:
        if y is None:  # a prediction alone
            return mixture, None

        def updates(filters: list, y: Vector) -> Update:
            pairs = zip(filters, mixture.parts, strict=True)
            return stacked([f.measurement_update(part, now, y)[1] for f, part in pairs])

        gated, status = jnp.zeros_like(y[0], bool), _first_status(stacked(mixture.parts))
        if self.gating:
            tested = updates(self.gating, y)
            gated = tested.innovation.gated.all(axis=0)
            invalid = (tested.filtered.status == Status.INVALID_GATE).any(axis=0)
            y, status = (
                where(gated, jnp.nan, y),
                first_failure(status, (invalid, Status.INVALID_GATE)),
            )
        found = updates(list(self.each), y)

        # A mode under which the reading is impossible is ruled out, and keeps its prediction.
        impossible = found.filtered.status == Status.IMPOSSIBLE_READING
        possible = (mixture.logs > -jnp.inf) & ~impossible
        unread = (
            updates(list(self.each), y * jnp.nan) if self.modes.model.observation_dist else found
        )
        terms = where(impossible, -jnp.inf, found.innovation.log_likelihood)
        found = stacked(
            [select(impossible[k], pick(unread, k), pick(found, k)) for k in range(len(terms))]
        )
        status = first_failure(
            status,
            (_first_status(found.filtered) != 0, _first_status(found.filtered)),
            (~possible.any(axis=0), Status.IMPOSSIBLE_READING),
        )
        logs, total = normalised(mixture.logs + terms)
        used = ~jnp.isnan(y).all(axis=0)
        logs = blank(status != 0, where(used, logs, mixture.logs))

        def each(parts: Gaussian) -> tuple:
            return tuple(with_status(pick(parts, k), status) for k in range(len(logs)))

        after, estimate = (
            Mixture(each(found.filtered), logs),
            self._combined(logs, each(found.filtered), status),
        )
        innovation = self._innovation(found.innovation, mixture.logs, logs, impossible)
        innovation = innovation._replace(
            log_likelihood=where(status != 0, -jnp.inf, where(used, total, 0)),
            gated=gated & (status == 0),
        )
        predicted = self._combined(mixture.logs, mixture.parts, status)
        unprojected = Mixture(each(found.unprojected), logs)
        return after, Update(predicted, estimate, estimate, innovation, None, logs, unprojected)

    def _innovation(
        self, each: Innovation, before: Vector, after: Vector, impossible: Array
    ) -> Innovation:
        """The mixture's. Its NIS is the modes' own, averaged with their new probabilities."""
        system, weights, posterior = self.modes.systems[0], jnp.exp(before), jnp.exp(after)
        expected, expected_cov = reading_moments(system, weights, each.expected, each.expected_cov)
        cov = reading_moments(system, weights, each.expected, each.cov)[1]
        # A mode that is ruled out has no innovation of its own, so that of the likeliest serves.
        best = jnp.arange(len(after))[:, None] == jnp.argmax(after, axis=0)
        reading = jnp.sum(where(best[:, None], each.value + each.expected, 0), axis=0)
        values = where(impossible[:, None], reading - each.expected, each.value)
        value = system.wrap(mean_reading(system, weights, values))
        distance = jnp.sum(posterior * where(impossible, 0, each.distance), axis=0)
        flags = each.imprecise, each.astray
        imprecise, astray = ((posterior * own).sum(axis=0) > 0.1 for own in flags)
        failed = jnp.isnan(after).any(axis=0)
        shown = (blank(failed, a) for a in (expected, expected_cov, value, cov))
        return Innovation(*shown, distance, distance, failed, imprecise, astray)  # type: ignore[call-arg]
