"""The filter one step at a time: the very steps that `filter` scans."""

import math
import operator
from collections.abc import Callable
from typing import ClassVar, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree
from numpy.typing import ArrayLike

from .._compile.tracing import HostOrTraced, is_traced, namespace, replaced, with_fields
from .._data.arrays import Number, Numbers, as_finite, as_floats, default_float
from .._data.clock import HostFloat, Origin, Time, read_start, read_times
from .._data.labels import Columns, by_name
from .._data.merge import snap
from .._data.series import Schedule, is_coarse, refuse_infinite
from .._data.status import Status, first_failure
from .._data.timeline import TimeAndInput, pick
from .._estimators.base import BaseMethod, Context, EventsAtStart
from .._estimators.method import DEFAULT_METHOD
from .._estimators.protocol import Gaussian
from .._estimators.records import Health, Innovation
from .._estimators.sampling.diagnostics import Collapse
from .._linalg.sample_covariance import SampleCovariance
from .._method.forms import Form
from .._method.schemes import Scheme
from .._model.bounds import check_prior
from .._model.covariance import Factor, as_covariance, check_size
from .._model.distributions import is_count
from .._model.events import jumps
from .._model.switching import Switching, modes_of
from .._runtime.blocks import Single
from .._runtime.devices import find_place, on_cpu
from .._runtime.lanes import Size, one_run
from .._runtime.module import Lazy, stored_fields
from .checked import check, required
from .covariances import assemble, formed
from .job import Data, Setup, unpack
from .mesh import count_substeps
from .models import event_table, start_of
from .options import AnyModel, Gate, Options
from .passes import warn_of_doubts, warn_of_rounding
from .prepare import open_state, prepare, reads_time, refuse_uncountable
from .state import State, as_state
from .sweep import sweep

T = TypeVar("T")

_BELIEF = operator.itemgetter("mean", "_held", "status", "_remainder")  # in a Gaussian's order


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


def _prior(setup: Setup) -> Gaussian:
    return setup.method.first_state(setup.model, setup.dtype, setup.prior(None, 1))


def _jump_all(setup: Setup, resumed: Gaussian, events: EventsAtStart) -> Gaussian:
    return setup.method.after_events(setup.model, setup.dtype, setup.prior(resumed, 1), events)


def _begun(
    model: AnyModel, method: BaseMethod, state: State, t: Number, fresh: Number | bool
) -> State:
    """If `state` is `fresh`, the state after the events at the prior's time `t`."""
    if not jumps(model.events) or (not is_traced(fresh) and not fresh):
        return state
    times, values, late = event_table([model], state._origin)
    if times is None or late is None:
        return state
    t = namespace(t).asarray(t)
    due = (snap(times[0], t[None]) == t) & ~late[0] & fresh
    setup = check(model, method, state).setup
    resumed, place = open_state(state, None)[0], find_place(model, state)
    events = EventsAtStart._make([Single(t), due[None], values])
    belief = one_run(Partial(_jump_all, setup), resumed, events, place=place)
    return as_state(belief, state.t, state.u, setup.method.form, state._origin, state._columns)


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


def _with_moments(model: AnyModel, mean: Numbers | None, cov: Numbers | Factor | None) -> AnyModel:
    n, dtype, fields = len(model.initial_mean), model.initial_mean.dtype, dict[str, PyTree]()
    if mean is not None:
        fields["initial_mean"] = given = jnp.atleast_1d(as_finite("mean", mean, dtype))
        if given.shape != (n,):
            raise ValueError(f"`mean` must have shape ({n},), like the state, not {given.shape}.")
    if cov is not None:
        fields["initial_cov"] = as_covariance("cov", cov, dtype)
        check_size("cov", fields["initial_cov"], n, f"the state has {n} entries")
    model = model.with_each(**fields) if isinstance(model, Switching) else replaced(model, **fields)
    for own in modes_of(model):
        if own.bounds is not None:
            check_prior(own.bounds, own.initial_mean, own.initial_cov, "mean")
    return model


def init(
    model: AnyModel,
    method: BaseMethod = DEFAULT_METHOD,
    t: Time | None = None,
    *,
    u: Numbers | None = None,
    mean: Numbers | None = None,
    cov: Numbers | Factor | None = None,
) -> State:
    """The prior as a `State`.

    Args:
        model: The equations and the prior.
        method: A `Method`, an `Ensemble` or `Particles`.
        t: The prior's time, a number or a date, in place of the Model's `t0`. With neither, the
            prior holds at the time of the first `predict`, or at zero if an `update` comes first.
        u: The input until the next one. A state must carry one to be scanned with inputs.
        mean: In place of the prior's, `[n]`.
        cov: In place of the prior's, in any of the ways that `initial_cov` takes.
    """
    setup = check(model, method).setup
    if mean is not None or cov is not None:
        model = _with_moments(model, mean, cov)
        setup = check(model, method).setup
    time, origin = start_of(model)
    if t is not None:
        read_start("t", t, model.time_unit)  # which refuses all but one finite time
        time, origin = read_times("t", t, model.time_unit, origin)
    time = time.astype(default_float()) if isinstance(time, Tracer) else np.float64(time)
    carried = None if u is None else jnp.asarray(as_finite("u", u, setup.dtype))
    warn_of_rounding(setup)
    names = by_name("u", u, None, row=True)[1]
    belief = one_run(Partial(_prior, setup), place=find_place(model))
    state = as_state(
        belief, time, carried, setup.method.form, origin, Columns(None, names) if names else None
    )
    return _begun(model, method, state, time, ~namespace(time).isnan(time))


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
    arrays, interval = (seen, *_BELIEF(fields)), None
    if steps and u_end is None and model.events is None:
        interval = _next_interval(fields["t"], t, model.time_unit, fields["_origin"], scheme)
    if steps and interval:
        timeline, is_rounded = interval
        if step := steps.find((time_update, is_rounded), arrays):
            belief, seen = step([*timeline, *[a for a in arrays if a is not None]])
            return _moved_on(state, belief, timeline[1][0, 0], seen, setup.method.form)

    options = Options(state=state if u is None else replaced(state, u=seen))
    if u_end is not None:
        inputs = as_finite("u_end", u_end, default_float())[None]
        options = options._replace(inputs=inputs, interpolation="linear")
    times = t[None] if isinstance(t, np.ndarray | Array) else [t]
    job = prepare(model, times, None, method, options, times_name="t")
    # A model that reads a rounded time is warned of at every step.
    if steps and interval and job.place is None and not (is_rounded and reads_time(job)):
        program = Partial(time_update, job.setup)
        return job.state(*steps.keep((time_update, is_rounded), arrays, program, job.data))
    return job.state(*job.run(time_update))


def _next_interval(
    start: Number, t: Time, unit: str | None, origin: Origin | None, scheme: Scheme
) -> tuple[list[HostOrTraced], bool] | None:
    """The leaves of its timeline and whether float32 rounds it, unless `prepare` must see to it."""
    if not isinstance(start, float) or math.isnan(start):
        return None
    if scheme.max_step and (scheme.tol or not on_cpu()):  # whose mesh depends on the interval
        return None
    end = t if isinstance(t, float) else read_times("t", t, unit, origin, numeric=True)[0].item()
    if not start <= end < math.inf:
        return None
    times = np.array((start, end, end - start)).reshape(3, 1, 1)
    schedule = Schedule(times[0, 0], times[1], times[2], origin)
    is_rounded = not jax.enable_x64.value and is_coarse(abs(end), end - start)
    return [
        schedule.start,
        schedule.times,
        schedule.lengths,
        count_substeps(scheme, schedule),
    ], is_rounded


def _moved_on(state: State, belief: Gaussian, t: Number, u: Array | None, form: Form) -> State:
    fields = stored_fields(state)
    return as_state(belief, t, u, form, fields["_origin"], fields["_columns"])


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
    t = stored_fields(state)["t"]
    if not isinstance(t, float) or math.isnan(t):
        xp = namespace(t)
        t, fresh = xp.where(xp.isnan(t), 0.0, t)[()], xp.isnan(t)
        if jumps(model.events):
            state = _begun(model, method, state, t, fresh)
            setup, steps = setup._replace(resumed_form=state._form), None
    fields, t = stored_fields(state), np.float64(t) if type(t) is float else t
    seen = fields["u"] if u is None else as_finite("u", u, setup.dtype)

    def at_this_time(program: Callable[..., T]) -> T:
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

    arrays = *_BELIEF(fields), t, seen, y if y.ndim else y[None]
    if steps and (step := steps.find(update_belief, arrays)):
        belief, shown, health, seen = step([a for a in arrays if a is not None])
    else:
        program, place = Partial(update_belief, setup), find_place(placed, state, given)
        now, reading = jax.tree.map(Single, (TimeAndInput._make([t, seen]), arrays[-1]))
        data = open_state(state, None)[0], now, reading
        if steps and place is None:
            belief, shown, health, seen = steps.keep(update_belief, arrays, program, *data)
        else:
            belief, shown, health, seen = one_run(
                program, *data, place=place, size=Size(setup.large), parts=(*setup, update_belief)
            )
    if health:
        warn_of_doubts(setup.method, Collapse(health, None), depth=3)
    return _moved_on(state, belief, t, seen, setup.method.form), as_info(shown, health)


def as_info(shown: tuple, health: Health | None) -> UpdateInfo:
    innovation, cov, log_likelihood, gated = shown
    fields = {"innovation": innovation, "innovation_cov": cov, "log_likelihood": log_likelihood}
    fields |= {"gated": gated, "ess": health and health.ess}
    if isinstance(cov, SampleCovariance):
        return assemble(UpdateInfo, SampledInfo, **fields)
    return with_fields(UpdateInfo, fields)
