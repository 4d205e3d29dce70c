"""An online step that has been checked before keeps every check, and is never stale."""

import datetime

import jax
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")
METHOD = dk.Method(scheme=dk.EulerMaruyama(1))


def pushed(t, x, args):
    return args["push"] + 0 * x


def warmed(model, times=(1.0, 2.0, 3.0)):
    state = dk.init(model, METHOD)
    for t in times:
        state = dk.update(model, dk.predict(model, state, t, METHOD), 0.5, METHOD)[0]
    return state


def test_bad_times_and_readings_are_still_refused():
    state = warmed(model := base())
    for t, message in (2.5, "before the start"), (np.nan, "NaN"), (np.inf, "infinite"):
        with pytest.raises(ValueError, match=message):
            dk.predict(model, state, t, METHOD)
    with pytest.raises(ValueError, match="`y` must be finite"):
        dk.update(model, state, np.inf, METHOD)
    with pytest.raises(ValueError, match="`observation` must return shape"):
        dk.update(model, state, [1.0, 2.0], METHOD)
    with pytest.raises(ValueError, match="`gate` must be a probability"):
        dk.update(model, state, 0.5, METHOD, gate=2.0)


def test_changes_in_place_are_seen():
    gain = [1.0]
    model = base(drift=pushed, args={"push": 0.0}, observation=lambda t, x, args: gain[0] * x)
    state = warmed(model)
    model.args["push"], gain[0] = 2.0, 3.0
    close(dk.predict(model, state, 4.0, METHOD).mean, state.mean + 2)
    close(dk.update(model, state, 0.5, METHOD)[1].innovation, 0.5 - 3 * state.mean)


def test_dates_take_the_same_steps():
    days = [datetime.date(2026, 1, day) for day in (1, 2, 4, 9)]
    state = warmed(base(t0=None, time_unit="D"), days)
    assert state.t == 8
    close(state.cov, dk.filter(base(), [0, 1, 3, 8], [0.5] * 4, METHOD).covs[-1])


def test_a_coarse_clock_still_warns(float32):
    blind, timed = base(), base(drift=lambda t, x, args: t + 0 * x)
    for model in blind, timed:
        state = warmed(model, (1e5, 2e5, 3e5))
        if model is blind:
            close(dk.predict(model, state, 3e5 + 0.01, METHOD).cov, state.cov + 0.01, rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="float32 rounds `t`"):
        dk.predict(timed, state, 3e5 + 0.01, METHOD)


def test_a_transformation_between_plain_steps():
    state = warmed(model := base())
    slope = jax.grad(lambda y: dk.update(model, state, y, METHOD)[0].mean[0])(0.5)
    close(slope, state.cov / (state.cov + 1))
    assert dk.update(model, state, 0.5, METHOD)[0].ok
