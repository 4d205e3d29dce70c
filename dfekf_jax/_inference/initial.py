"""`init`: the prior as a State, after any events at its time."""

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._compile.tracing import is_traced, namespace, replaced
from .._data.arrays import Number, Numbers, as_finite, default_float
from .._data.clock import Time, read_start, read_times
from .._data.labels import Columns, by_name
from .._data.merge import snap
from .._estimators.base import BaseMethod, EventsAtStart
from .._estimators.method import DEFAULT_METHOD
from .._estimators.protocol import Gaussian
from .._model.bounds import check_prior
from .._model.covariance import Factor, as_covariance, check_size
from .._model.events import jumps
from .._model.switching import Switching, modes_of
from .._runtime.blocks import Single
from .._runtime.devices import find_place
from .._runtime.lanes import one_run
from .checked import check
from .job import Setup
from .models import event_table, start_of
from .options import AnyModel
from .prepare import open_state
from .report import warn_of_rounding
from .state import State, as_state


def _prior(setup: Setup) -> Gaussian:
    return setup.method.first_state(setup.model, setup.dtype, setup.prior(None, 1))


def _jump_all(setup: Setup, resumed: Gaussian, events: EventsAtStart) -> Gaussian:
    return setup.method.after_events(setup.model, setup.dtype, setup.prior(resumed, 1), events)


def begun(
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
    return begun(model, method, state, time, ~namespace(time).isnan(time))
