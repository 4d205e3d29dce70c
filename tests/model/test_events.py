"""Doses and switches, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import dfekf_jax as dk

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")

MESH = dk.Method(scheme=dk.RungeKutta(2))


def dose(t, x, args, amount):
    return x + amount


def infused(t, x, p):
    return -0.1 * x + jnp.where((t > p["on"]) & (t < p["off"]), p["rate"], 0)


def infusion(on, off, rate):
    p = {"on": on, "off": off, "rate": rate}
    return base(drift=infused, diffusion=0, initial_cov=0, args=p, events=dk.Events([off, on]))


def dosed(times, amounts, **changes):
    return base(events=dk.Events(times, dose, amounts), **changes)


def levels(model, times, **options):
    return dk.filter(model, times, np.full((len(times), 1), np.nan), MESH, **options).means[:, 0]


def test_a_short_infusion_is_not_missed():
    result = dk.filter(infusion(2.0, 2.05, 2000.0), [12], [None])
    close(result.means, 36.880, atol=1e-3)
    assert result.substeps.shape == (1,)
    assert result.substeps[0] >= 3 * 16


def test_which_events_a_reading_sees():
    model = dosed([3, 1, 0, -1, 9], [1000, 10, 1, 5e4, 7e5])
    close(levels(model, [0, 1, 2]), [1, 11, 11])
    close(levels(model, [0.5, 3, 3]), [1, 1011, 1011])
    close(levels(dataclasses.replace(model, t0=None), [1, 2, 3]), [10, 10, 1010])


def test_events_at_one_time_keep_their_order():
    events = dk.Events(
        [1, 1], lambda t, x, args, v: v["times"] * x + v["plus"], {"times": [1, 3], "plus": 2}
    )
    result = dk.filter(base(events=events), [1], [None], MESH)
    close([result.means.item(), result.covs.item()], [8, 18])


def test_rounding_does_not_put_a_reading_before_its_event():
    close(levels(dosed([0.1 * 3, 0.4 + 1e-9], [1, 10]), [0.3, 0.4, 0.5]), [1, 1, 11])


def test_float32_times_meet_their_events(float32):
    model = dosed([0.7, 0.9], [1, 10])
    first = dk.filter(model, jnp.array([0.1, 0.7, 0.7]), np.full((3, 1), np.nan), MESH)
    close(first.means[:, 0], [0, 1, 1])
    close(dk.forecast(model, first.final, [1.0], MESH).means, 11)
    unix = dosed([1.7e9 + 30], [1], t0=1.7e9)
    close(levels(unix, 1.7e9 + np.array([0, 29, 31])), [0, 0, 1])


def test_resuming_never_repeats_an_event(tmp_path):
    model = dosed([0, 1, 2], [1, 10, 100])
    state = dk.init(model, MESH)
    close(state.mean, 1)
    for time, level in (0, 1), (1, 11), (1, 11), (5, 111):
        state = dk.predict(model, state, time, MESH)
        state.save(tmp_path / "state.npz")
        state = dk.State.load(tmp_path / "state.npz")
        close(state.mean, level)
    timeless = dataclasses.replace(model, t0=None)
    close(dk.predict(timeless, dk.init(timeless), 1, MESH).mean, 10)
    state = dk.update(timeless, dk.init(timeless), None)[0]
    close(dk.update(timeless, state, None)[0].mean, 1)


def test_events_on_dates():
    days = pd.date_range("2026-03-28", periods=3, tz="Europe/Oslo")
    model = dosed(
        [days[2], days[0].tz_convert("UTC") + pd.Timedelta("1h")], [10, 1], t0=None, time_unit="h"
    )
    close(levels(model, days), [0, 1, 11])
    with pytest.raises(ValueError, match=r"events.times.*time zone"):
        levels(model, days.tz_localize(None))
    with pytest.raises(ValueError, match=r"events.times.*plain number"):
        levels(model, [0, 1, 2])


def closed_form(on, times):
    return 20 * -np.expm1(-0.1 * np.maximum(times - on, 0))


@pytest.mark.slow
def test_the_start_of_an_infusion_is_fitted():
    times = np.arange(1.0, 13)
    ys = closed_form(3.4, times) + np.random.default_rng(0).normal(size=12)
    best = least_squares(lambda p: closed_form(p[0], times) - ys, [3.1], xtol=1e-12).x
    fitted = dk.fit(lambda on: infusion(on, 99.0, 2.0), 2.0, times, ys)
    assert fitted.converged
    close(fitted.params, best[0], rtol=1e-4)


@pytest.mark.parametrize(
    "scheme",
    [dk.RungeKutta(max_step=0.3), pytest.param(dk.Method().scheme, marks=pytest.mark.slow)],
)
def test_gradients_in_a_time_that_coincides_with_another(scheme):
    def final(on):
        model = dataclasses.replace(infusion(on, 99.0, 2.0), diffusion=1)
        result = dk.filter(model, [1, 2, 5], np.full((3, 1), np.nan), dk.Method(scheme=scheme))
        return result.means[-1, 0] + result.covs[-1, 0, 0]

    slope = jax.jit(jax.grad(final))
    for on in 0.0, 1.0, 1.3, 5.0:
        close(slope(on), -2 * np.exp(-0.1 * (5 - on)), rtol=1e-3)
    close(slope(6.0), 0)


def test_traced_times_keep_their_faults():
    @jax.jit
    def status(times, at):
        return dk.filter(dosed([at], 1.0), times, np.ones(3), MESH, throw=False).status

    assert status(np.array([1.0, 2, 3]), 1.5) == dk.Status.OK
    for times, at in ([1.0, 3, 2], 1.5), ([1.0, np.nan, 3], 1.5), ([1.0, 2, 3], np.nan):
        assert status(np.array(times), at) == dk.Status.INVALID_TIMES


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dk.Events([1, np.nan]), r"events.times\[1\] is NaN"),
        (lambda: dk.Events([1, 2], dose, [1, 2, 3]), "`values` must have a row for each of the 2"),
        (lambda: dk.Events([1], values=[1]), "`jump`"),
        (lambda: base(events=[1, 2]), "`events` must be Events"),
        (lambda: levels(base(events=dk.Events(1, lambda t, x, args: x)), [2]), "args, value"),
        (lambda: levels(dosed([1], [[1, 2]]), [2]), "`jump` must return shape"),
        (
            lambda: levels(base(events=dk.Events(1, lambda t, x, a, v: x.at[1].add(1))), [2]),
            "writes entry 1",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
