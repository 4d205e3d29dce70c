"""The filter one step at a time: the very steps that `filter` scans."""

import math
from collections.abc import Callable
from typing import ClassVar, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from .._compile.arrays import Slot
from .._compile.tracing import namespace, replaced
from .._data.arrays import Numbers, as_finite, as_floats, default_float
from .._data.clock import HostFloat, Time
from .._data.labels import Columns, by_name
from .._data.series import is_coarse, refuse_infinite
from .._data.status import Status, first_failure
from .._data.timeline import TimeAndInput, Timeline, pick
from .._estimators.base import BaseMethod, Context
from .._estimators.method import DEFAULT_METHOD
from .._estimators.protocol import Gaussian
from .._estimators.records import Health, Innovation
from .._estimators.sampling.diagnostics import Collapse
from .._linalg.sample_covariance import SampleCovariance
from .._model.distributions import is_count
from .._model.events import jumps
from .._runtime.blocks import Single
from .._runtime.devices import find_place, placed_arrays
from .._runtime.lanes import Size, one_run
from .._runtime.module import Lazy, Packed, lazily, on_host, stored_fields
from .checked import check, required
from .covariances import assemble, formed
from .initial import begun
from .job import Data, Job, Setup, unpack
from .options import AnyModel, Gate, Options
from .prepare import open_state, prepare, reads_time, refuse_uncountable
from .report import warn_of_doubts
from .state import State, as_state
from .steps import next_interval, type_of
from .sweep import sweep

T = TypeVar("T")


class UpdateInfo(Lazy):
    """How one reading compared with its prediction.

    Attributes:
        innovation: `[m]`, reading less prediction. NaN where it is missing or gated.
        innovation_cov: `[m, m]`.
        log_likelihood: This reading's term: zero if it was not used, `-inf` on failure.
        gated: Whether `gate` skipped it; `[m]` if each component has one.
        ess: The effective number of `Particles` after it; otherwise None.
    """

    innovation: Float[Array, " m"]
    innovation_cov: Float[Array, "m m"]
    log_likelihood: Float[Array, ""]
    gated: Bool[Array, ""]
    ess: Float[Array, ""] | None = eqx.field(kw_only=True, default=None)


class SampledInfo(UpdateInfo):
    innovation_cov: ClassVar[property] = formed("innovation_cov")  # type: ignore[misc]
    _scatters: dict[str, SampleCovariance] = eqx.field(kw_only=True, repr=False)


def _named(
    state: State, y: Numbers | None, **inputs: Numbers | None
) -> tuple[State, Numbers | None, list]:
    """Rows of a DataFrame, with their entries in the order that the state knows."""
    labelled = (hasattr(row, "index") for row in (y, *inputs.values()))
    if not (any(labelled) and isinstance(state, State)):
        return state, y, list(inputs.values())
    known = state._columns or Columns()
    (y, of_ys), of_inputs, rows = by_name("y", y, known.ys, row=True), known.inputs, []
    for name, u in inputs.items():
        u, of_inputs = by_name(name, u, of_inputs, row=True)
        rows.append(u)
    if (columns := Columns(of_ys, of_inputs)) != known:
        state = replaced(state, _columns=columns)
    return state, y, rows


def time_update(setup: Setup, data: Data) -> tuple[Gaussian, Array | None]:
    system, prior, rows = unpack(setup, data)
    estimator = setup.method.predictor(system, Context(devices=setup.devices))
    belief = estimator.kept(sweep(estimator, prior, rows, None, setup.mesh)[0], pick(rows.end, -1))
    return belief, None if rows.end.u is None else rows.end.u[-1]


def predict(
    model: AnyModel,
    state: State,
    t: Time,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    u: Numbers | None = None,
    u_end: Numbers | None = None,
) -> State:
    """Carry `state` forward to time `t`. A breakdown shows in the new state's `status`.

    Args:
        model: The equations.
        state: From `init`, `predict`, `update` or `result.final`.
        t: A number or a date, not before the state's time.
        method: A `Method`, an `Ensemble` or `Particles`.
        u: The input on the way. The default is the last one that the state saw.
        u_end: The input at `t`. If it is given, the input moves there in a straight line.
    """
    if shape := not isinstance(t, float) and np.shape(cast(ArrayLike, t)):
        raise ValueError(f"`t` must be one time, but its shape is {shape}. See `forecast`.")
    if u is not None or u_end is not None:
        state, _, (u, u_end) = _named(state, None, u=u, u_end=u_end)
    setup, _, _, steps = check(model, method, required(state))
    fields, scheme = stored_fields(state), method.scheme
    seen = fields["u"] if u is None else as_finite("u", u, default_float())
    seen = on_host(state, seen) if type(seen) is Slot else seen

    def prepared() -> Job:
        options = Options(state=state if u is None else replaced(state, u=seen))
        if u_end is not None:
            inputs = as_finite("u_end", u_end, default_float())[None]
            options = options._replace(inputs=inputs, interpolation="linear")
        times = t[None] if isinstance(t, np.ndarray | Array) else [t]
        return prepare(model, times, None, method, options, times_name="t")

    interval = None
    if steps and u_end is None and model.events is None:
        interval = next_interval(fields["t"], t, model.time_unit, fields["_origin"], scheme)
    if not (steps and interval):
        return (job := prepared()).state(*job.run(time_update))
    _, end, length, _ = interval
    is_rounded = not jax.enable_x64.value and is_coarse(abs(end), length)
    name = time_update, is_rounded, type_of(seen)
    if not (step := steps.find(name, state)):
        job = prepared()
        # A model that reads a rounded time is warned of at every step.
        if job.place is not None or (is_rounded and reads_time(job)):
            return job.state(*job.run(time_update))
        program = Partial(_from_belief, job.setup)
        step = steps.keep(name, program, cast(Gaussian, job.data.resumed), job.data.timeline)
    (belief, seen), packed = step(state, interval if seen is None else (*interval, seen))
    form, labels = setup.method.form, (fields["_origin"], fields["_columns"])
    return as_state(belief, np.float64(end), seen, form, *labels, packed)


def _from_belief(setup: Setup, belief: Gaussian, line: Timeline) -> tuple[Gaussian, Array | None]:
    return time_update(setup, Data(line, None, belief))


def update_belief(
    setup: Setup, resumed: Gaussian, now: TimeAndInput, y: Array
) -> tuple[Gaussian, tuple, Health | None, Array | None]:
    system = setup.system(now, len(y))
    belief = setup.prior(resumed, 1)
    if now.u is not None:
        unusable = ~jnp.isfinite(now.u).all()
        belief = belief._replace(
            status=first_failure(belief.status, (unusable, Status.INVALID_INPUT))
        )
    estimator = setup.estimator(system)
    updated, record = estimator.measurement_update(estimator.start(belief), now, y)
    found: Innovation = record.innovation
    shown = found.value, found.cov, found.log_likelihood, found.gated
    return estimator.kept(updated, now), shown, record.health, now.u


def no_reading(setup: Setup, now: TimeAndInput) -> Array:
    return jnp.full((setup.system(now).m, 1), jnp.nan, setup.dtype)


def counts_read(setup: Setup, now: TimeAndInput) -> HostFloat:
    return HostFloat(setup.system(now).reads_counts)


def update(
    model: AnyModel,
    state: State,
    y: Numbers | None,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    u: Numbers | None = None,
    gate: Gate | None = None,
) -> tuple[State, UpdateInfo]:
    """Condition `state` on a reading at its time. A breakdown shows in the new state's `status`.

    Args:
        model: The equations.
        state: From `init`, `predict`, `update` or `result.final`.
        y: `[m]`, or a scalar for one sensor. NaN or None means not measured.
        method: A `Method`, an `Ensemble` or `Particles`.
        u: The input that the reading sees. The default is the last one that the state saw.
        gate: A chi-square probability beyond which the reading counts as missing, or one for each
            component.
    """
    setup, _, placed, steps = check(model, method, required(state), gate, y)
    given = y, u
    if u is not None or not isinstance(y, np.ndarray):
        state, y, (u,) = _named(state, y, u=u)
        steps = None if placed_arrays(given) else steps
    t = (fields := stored_fields(state))["t"]
    if not isinstance(t, float) or math.isnan(t):
        xp = namespace(t)
        t, fresh = xp.where(xp.isnan(t), 0.0, t)[()], xp.isnan(t)
        if jumps(model.events):
            state = begun(model, method, state, t, fresh)
            setup, steps, fields = setup._replace(resumed_form=state._form), None, vars(state)
    t = np.float64(t) if type(t) is float else t
    seen = fields["u"] if u is None else as_finite("u", u, setup.dtype)
    seen = on_host(state, seen) if type(seen) is Slot else seen

    def at_this_time(program: "Callable[..., T]") -> T:
        now = TimeAndInput._make([Single(t), None if seen is None else Single(seen)])
        place = find_place(placed, state, given)
        return one_run(Partial(program, setup), now, place=place, parts=(*setup, program))

    y = as_floats("y", at_this_time(no_reading) if y is None else y, setup.dtype)
    if y.ndim > 1:
        raise ValueError(f"`y` must have shape (m,), but its shape is {y.shape}.")
    refuse_infinite("y", y)
    if model.observation_dist is not None and isinstance(y, np.ndarray):
        wrong = np.isfinite(y) & ~is_count(y)
        if wrong.any() and at_this_time(counts_read):
            refuse_uncountable("y", y, wrong)

    y = y if y.ndim else y[None]
    name, packed = (update_belief, len(y), type_of(t), type_of(seen)), None
    if not (step := steps.find(name, state) if steps else None):
        program, place = Partial(update_belief, setup), find_place(placed, state, given)
        now, reading = jax.tree.map(Single, (TimeAndInput._make([t, seen]), y))
        data = open_state(state, None)[0], now, reading
        step = steps.keep(name, program, *data) if steps and place is None else None
    if step:
        (belief, shown, health, seen), packed = step(
            state, (t, y) if seen is None else (t, seen, y)
        )
    else:
        belief, shown, health, seen = one_run(
            program, *data, place=place, size=Size(setup.large), parts=(*setup, update_belief)
        )
    if health:
        warn_of_doubts(setup.method, Collapse(health, None), depth=3)
    form, labels = setup.method.form, (fields["_origin"], fields["_columns"])
    return as_state(belief, t, seen, form, *labels, packed), as_info(shown, health, packed)


def as_info(shown: tuple, health: Health | None, packed: Packed | None = None) -> UpdateInfo:
    innovation, cov, log_likelihood, gated = shown
    fields = {
        "innovation": innovation,
        "innovation_cov": cov,
        "log_likelihood": log_likelihood,
        "gated": gated,
        "ess": health and health.ess,
    }
    if isinstance(cov, SampleCovariance):
        return assemble(UpdateInfo, SampledInfo, **fields)
    return lazily(UpdateInfo, fields, packed)
