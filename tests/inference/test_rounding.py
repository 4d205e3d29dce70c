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


def swinging(t, x, origin):
    return jnp.array([x[1], origin - x[0] - x[1] / 10])


def from_origin(t, x, origin):
    return x[0] - origin


def swing_about(origin):
    model = base(
        drift=swinging,
        diffusion=[0, 1],
        observation=from_origin,
        initial_mean=[origin, 0],
        initial_cov=np.ones(2),
        args=origin,
    )
    return dk.filter(model, np.arange(1, 51), np.random.default_rng(0).normal(size=50))


def test_rounding_far_from_the_origin_is_not_taken_for_a_jump():
    near, far = swing_about(0.0), swing_about(1e11)
    deviations = np.sqrt(np.diagonal(near.covs, axis1=1, axis2=2))
    close((far.means - np.array([1e11, 0]) - near.means) / deviations, 0, atol=0.02)


@pytest.mark.parametrize("origin", [1e13, 1e15])
def test_a_small_reading_of_a_huge_state_gets_a_warning(origin):
    with pytest.warns(RuntimeWarning, match="nearer origin"):
        swing_about(origin)


@pytest.mark.slow
def test_a_huge_state_gets_no_warning_unless_its_rounding_shows(float32):
    def run(variance, weight):
        model = base(
            observation=lambda t, x, weight: x[0] + weight * (x[1] - 6.4e6),
            diffusion=[1, 0],
            initial_mean=[0, 6.4e6],
            initial_cov=[1, variance],
            args=weight,
        )
        return dk.filter(model, np.arange(1, 6), np.zeros(5))

    close(run(1e-8, 1.0).covs[:, 0, 0], run(25, 0.0).covs[:, 0, 0], rtol=1e-4)
    with pytest.warns(RuntimeWarning, match="nearer origin"):
        run(25, 1.0)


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


def twice(t, x, origin):
    return jnp.array([x[0] + x[1] - origin, 0.3 * x[0] + 0.3 * x[1] - 0.3 * origin])


def read_twice(deviation, origin=0.0, observation=twice):
    """A sum that wanders. The difference is independent of it, so it stays at −1000 ± √2."""
    model = base(
        diffusion=np.ones((2, 1)),
        observation=observation,
        observation_cov=dk.Factor(deviation),
        initial_mean=[1000, 2000],
        initial_cov=1.0,
        args=origin,
    )
    rng = np.random.default_rng(0)
    total = 3000 - origin + 2 * np.cumsum(rng.normal(size=200))
    return model, np.arange(1, 201), np.outer(total, [1, 0.3]) + rng.normal(0, deviation, (200, 2))


def assert_difference_is_unseen(means, covs):
    difference = np.array([1, -1])
    close(means @ difference, -1000, atol=0.02)
    close(covs @ difference @ difference, 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("deviation", "origin"), [(1e-8, 0.0), (1e-10, 0.0), (1e-14, 0.0), (1e-10, 3000.0)]
)
def test_two_precise_sensors_that_agree_say_nothing_of_what_neither_sees(deviation, origin):
    result = dk.filter(*read_twice(deviation, origin))
    assert_difference_is_unseen(result.means, result.covs)


def test_rounding_that_is_left_between_two_sensors_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="nearer origin"):
        dk.filter(*read_twice(1e-14, 3000.0))


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [1e-6, 1e-10])
def test_sensors_that_agree_in_an_iterated_batch(deviation):
    model, times, ys = read_twice(deviation)
    result = dk.filter_batch(model, times, np.stack([ys, ys[::-1]]), dk.Method(iterations=3))
    assert_difference_is_unseen(result.means, result.covs)


@pytest.mark.slow
def test_a_black_box_is_asked_for_no_far_points_and_gets_the_warning():
    asked = []

    def outside(t, x, origin):
        asked.append(x[0] - x[1])
        return [x[0] + x[1], 0.3 * x[0] + 0.3 * x[1]]

    model, times, ys = read_twice(1e-10, observation=dk.black_box(outside, 2))
    with pytest.warns(RuntimeWarning, match="lower alpha"):
        dk.filter(model, times[:1], ys[:1])
    close(asked, -1000, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.04, 4.0])
def test_far_points_that_are_curved_or_undefined_are_not_believed(variance):
    def posterior_mean(start):
        model = base(
            observation=lambda t, x, args: jnp.log(x),
            observation_cov=dk.Factor(1e-13),
            initial_mean=start,
            initial_cov=variance,
        )
        return dk.filter(model, [0], [0.5]).means[0, 0]

    def secant_step(start, offset=variance**0.5 / 1000):
        return start + (0.5 - jnp.log(start)) * offset / jnp.log1p(offset / start)

    close(jax.value_and_grad(posterior_mean)(1.5), jax.value_and_grad(secant_step)(1.5))


@pytest.mark.slow
def test_a_constant_is_averaged_below_the_rounding_of_its_differences(float32):
    model = base(diffusion=0, observation_cov=0.02**2, initial_mean=293.0, initial_cov=1.0)
    ys = np.random.default_rng(0).normal(293.15, 0.02, 3600).astype(np.float32)
    result, deviation = dk.filter(model, np.arange(1, 3601), ys), 0.02 / 60
    close(result.covs[-1] ** 0.5, deviation, rtol=0.01)
    close(result.means[-1], ys.mean(dtype=float), atol=0.1 * deviation)


@pytest.mark.slow
def test_the_default_is_as_accurate_at_every_gamma():
    def errors(gamma):
        model, times = dk.paper.example1(gamma), dk.paper.TIMES
        states, ys = dk.simulate(KEY, model, times, dk.RungeKutta(32), runs=20, start="mean")
        means = dk.filter_batch(model, times, ys).means
        return np.sqrt(np.sum((means - states) ** 2, axis=2).mean(axis=1))

    by_run = np.array([errors(10.0**-k) for k in range(1, 15)])
    close(by_run / by_run[0], 1, rtol=0.02)
