"""Rounding is counted, carried or warned of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import base, close, linear

pytestmark = pytest.mark.usefixtures("tiny_data")

KEY, GAPS = jax.random.key(0), np.full(3600, np.nan)


def steady(t, x, speed):
    return jnp.full_like(x, speed)


@pytest.mark.parametrize("method", [dk.Method(), dk.Method(scheme=dk.RungeKutta(16))])
@pytest.mark.parametrize(("start", "speed", "rate"), [(293.15, 1 / 3600, 2), (1e4, 1.0, 100)])
def test_slow_motion_survives_float32(start, speed, rate, method, float32):
    model, times = base(drift=steady, args=speed, initial_mean=start), np.arange(1, 3601) / rate
    moved = dk.filter(model, times, GAPS, method).means[-1] - np.float32(start)
    close(moved, speed * times[-1], rtol=1e-4)


def test_slow_motion_survives_online_saved_smoothed_and_simulated(float32, tmp_path):
    model = base(drift=steady, args=1e-4, initial_mean=1e4, diffusion=0, initial_cov=0)
    state, times = dk.init(model), np.arange(1, 101)
    for t in times:
        dk.predict(model, state, t).save(tmp_path / "state")
        state = dk.State.load(tmp_path / "state")
    smoothed, simulated = dk.smooth(model, times, GAPS[:100]), dk.simulate(KEY, model, times)[0]
    close(np.r_[state.mean, smoothed.means[-1], simulated[-1]] - 1e4, 0.01, atol=1e-3)


def test_a_drift_that_reads_unix_time_in_float32(float32):
    times, model = 1.7e9 + np.arange(5.0), base(drift=lambda t, x, args: jnp.sin(t), t0=None)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="use `t`, but float32 rounds `times`"):
            dk.filter(model, times, GAPS[:5])
    close(dk.filter(base(t0=None), times, GAPS[:5]).covs[-1], 5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "wide"), [(False, 1e10), (True, 1e26)])
def test_a_prior_too_wide_for_the_smoother(x64, wide):
    def smoothed(variance):
        model = linear([[0, 1], [0, 0]], [0, 1], [[1, 0]], 1, [0, 0], variance)
        return dk.smooth(model, np.arange(6), [np.nan, 1, 2, 3, 4, 5])

    with jax.enable_x64(x64):
        assert smoothed(1e6).ok
        with pytest.warns(RuntimeWarning, match="`initial_cov`"):
            smoothed(wide)


@pytest.mark.parametrize("variance", [np.pi**2 / 3, 100])
def test_cubature_points_more_than_half_a_turn_away(variance):
    model = base(
        observation=lambda t, x, args: jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0])),
        observation_cov=1e-4,
        initial_mean=np.zeros(5),
        initial_cov=variance,
        angles=[0],
    )
    result = dk.filter(model, [0], [1], dk.Method(dk.Cubature()))
    close([result.means[0, 0], result.covs[0, 0, 0] ** 0.5], [1, 0.01], rtol=1e-3)


@pytest.mark.slow
def test_the_default_is_as_accurate_at_every_gamma():
    def armse(gamma):
        model, times = dk.paper.example1(gamma), dk.paper.TIMES
        states, ys = dk.simulate(KEY, model, times, dk.RungeKutta(32), runs=20, start="mean")
        means = dk.filter_batch(model, times, ys).means
        return np.sqrt(np.sum((means - states) ** 2, axis=2).mean())

    errors = [armse(10.0**-k) for k in range(1, 15)]
    print(np.round(errors, 3))
    close(errors, errors[0], rtol=0.05)
