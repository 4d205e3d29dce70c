"""The filter one step at a time: the very steps that `filter` scans."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._method.method import DEFAULT_METHOD, Method
from .._model.arrays import as_finite, as_floats, default_float, namespace
from .._model.clock import Origin, read_start, read_times
from .._model.model import Model
from .._model.series import refuse_infinite
from .._model.staging import is_traced, replaced
from .._model.system import Moment
from .job import (
    Data,
    Options,
    Setup,
    check_state,
    open_state,
    prepare,
    shared_setup,
    start_of,
    unpack,
)
from .parallel import Single, one_run
from .passes import warn_of_rounding
from .state import State
from .status import Status, first_failure
from .steps import Belief, Surprise, prior_belief
from .sweep import sweep


class UpdateInfo(eqx.Module):
    """How one reading compared with its prediction.

    Attributes:
        innovation: `[m]`, reading less prediction. NaN where it is missing or gated.
        innovation_cov: `[m, m]`.
        log_likelihood: This reading's term: zero if it was not used, `-inf` on failure.
        gated: Whether `gate` skipped it.
    """

    innovation: Float[Array, " m"]
    innovation_cov: Float[Array, "m m"]
    log_likelihood: Float[Array, ""]
    gated: Bool[Array, ""]


def _prior(setup: Setup, _: None) -> Belief:
    return prior_belief(setup.model, setup.method.form, setup.dtype)


def init(model: Model, method: Method = DEFAULT_METHOD, t: Any = None, *, u: Any = None) -> State:
    """The prior as a `State`.

    Args:
        model: The equations and the prior.
        method: The transform, scheme and form.
        t: The prior's time, a number or a date, in place of the Model's `t0`. With neither, the
            prior holds at the time of the first `predict`, or at zero if an `update` comes first.
        u: The input until the next one. A state must carry one to be scanned with inputs.
    """
    setup = shared_setup(model, method, None, None, None)
    time, origin = start_of(model)
    if t is not None:
        time = read_start("t", t, model.time_unit)
        if isinstance(time, Origin):
            time, origin = read_times("t", t, model.time_unit, origin)
    time = time.astype(default_float()) if is_traced(time) else np.float64(time)
    u = None if u is None else jnp.asarray(as_finite("u", u, setup.dtype))
    warn_of_rounding(setup)
    belief = one_run(_prior, setup, None)
    return State(belief.status, time, belief.mean, u, belief.held, method.form, origin)


def _predict(setup: Setup, data: Data) -> tuple[Belief, Array | None]:
    steps, legs, start = unpack(setup, data)
    belief, _ = sweep(
        steps.advance,
        lambda belief, leg, _: (steps.arrive(belief, leg.fault), None),
        start,
        legs,
        None,
        steps.scheme,
        setup.mesh,
    )
    return belief, None if legs.end.u is None else legs.end.u[0]


def predict(
    model: Model,
    state: State,
    t: Any,
    method: Method = DEFAULT_METHOD,
    *,
    u: Any = None,
    u_end: Any = None,
) -> State:
    """Carry `state` forward to time `t`. A breakdown shows in the new state's `status`.

    Args:
        model: The equations.
        state: From `init`, `predict`, `update` or `result.final`.
        t: A number or a date, not before the state's time.
        method: The transform, scheme and form.
        u: The input on the way. The default is the last one that the state saw.
        u_end: The input at `t`. If it is given, the input moves there in a straight line.
    """
    if np.ndim(t):
        raise ValueError(f"`t` must be one time, but its shape is {np.shape(t)}. See `forecast`.")
    check_state(state)
    if u is not None:
        state = replaced(state, u=as_finite("u", u, default_float()))
    options = Options(state=state)
    if u_end is not None:
        options = Options(as_finite("u_end", u_end, default_float())[None], "linear", state=state)
    times = t[None] if hasattr(t, "shape") else [t]
    job = prepare(model, times, None, method, options, times_name="t")
    return job.state(*job.run(_predict))


def _update(
    setup: Setup, data: tuple[Belief, Moment, Array]
) -> tuple[Belief, Surprise, Array | None]:
    resumed, now, y = data
    steps = setup.steps(now, len(y))
    belief = setup.begin(steps, resumed, 1)
    if now.u is not None:
        unusable = ~jnp.isfinite(now.u).all()
        belief = belief._replace(
            status=first_failure(belief.status, (unusable, Status.INVALID_INPUT))
        )
    noise = steps.system.reading_noise()(now, belief.mean)
    return *steps.condition(belief, now, y, noise, setup.gate), now.u


def _no_reading(setup: Setup, now: Moment) -> Array:
    return jnp.full((setup.steps(now).system.m, 1), jnp.nan, setup.dtype)


def update(
    model: Model,
    state: State,
    y: Any,
    method: Method = DEFAULT_METHOD,
    *,
    u: Any = None,
    gate: float | None = None,
) -> tuple[State, UpdateInfo]:
    """Condition `state` on a reading at its time. A breakdown shows in the new state's `status`.

    Args:
        model: The equations.
        state: From `init`, `predict`, `update` or `result.final`.
        y: `[m]`, or a scalar for one sensor. NaN or None means not measured.
        method: The transform, scheme and form.
        u: The input that the reading sees. The default is the last one that the state saw.
        gate: A chi-square probability beyond which the reading counts as missing.
    """
    check_state(state)
    setup = shared_setup(model, method, state, gate, y)
    resumed, carried = open_state(state, None)
    if u is not None:
        carried = Single(as_finite("u", u, setup.dtype))
    xp = namespace(state.t)
    t = xp.where(xp.isnan(state.t), 0.0, state.t)[()]
    now = Moment(Single(t), carried)
    y = as_floats("y", one_run(_no_reading, setup, now) if y is None else y, setup.dtype)
    if y.ndim > 1:
        raise ValueError(f"`y` must have shape (m,), but its shape is {y.shape}.")
    refuse_infinite("y", y)
    data = resumed, now, Single(y.reshape(-1))
    belief, surprise, u = one_run(_update, setup, data)
    info = UpdateInfo(
        surprise.innovation, surprise.innovation_cov, surprise.log_likelihood, surprise.gated
    )
    return State(belief.status, t, belief.mean, u, belief.held, method.form, state._origin), info
