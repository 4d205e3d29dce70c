"""Bounds and projections."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

import dfekf_jax as dk

from ..models import base, close, reactor

pytestmark = pytest.mark.usefixtures("tiny_data")

KEY, POSITIVE = jax.random.key(0), (0, None)
ONE_STEP = dk.Method(scheme=dk.EulerMaruyama(1))


@pytest.mark.parametrize(
    ("mean", "bounds"),
    [(0.5, (0, np.inf)), (-4, (0, np.inf)), (2, (-np.inf, 1)), (0, (-0.01, 0.02))],
)
def test_a_prior_is_cut_off(mean, bounds):
    model, right = (
        base(initial_mean=mean, bounds=bounds),
        stats.truncnorm(*np.subtract(bounds, mean), mean),
    )
    state = dk.init(model)
    close([state.mean[0], state.cov[0, 0]], right.stats(), rtol=1e-6)
    starts = dk.simulate(KEY, model, [0], ONE_STEP.scheme, runs=2000)[0]
    assert stats.kstest(starts.ravel(), right.cdf).pvalue > 1e-3


def test_a_reading_far_outside_leaves_the_estimate_just_inside():
    model = base(initial_mean=5, bounds=POSITIVE)
    state = dk.update(model, dk.init(model), -2005)[0]
    close([state.mean[0], state.cov[0, 0] ** 0.5], 0.5 / 1000, rtol=1e-4)


def test_an_estimate_at_rest_does_not_creep():
    for mean in np.linspace(-1, 1.2, 45):
        model = base(initial_mean=mean, diffusion=0, bounds=POSITIVE)
        result = dk.filter(model, np.arange(200), np.full((200, 1), np.nan), ONE_STEP)
        assert np.ptp(result.means) < 0.04
        assert np.ptp(np.sqrt(result.covs)) < 0.04


def test_the_likelihood_is_continuous():
    def likelihood(y):
        return dk.log_likelihood(base(initial_mean=1, bounds=POSITIVE), [1, 2], [y, 0.5], ONE_STEP)

    assert np.abs(np.diff(jax.vmap(likelihood)(np.linspace(-3, 3, 2001)), 2)).max() < 1e-4


def saturating(t, x, args):
    return -x / (0.05 + x)


def test_a_concentration_stays_positive():
    changes = {"diffusion": 0.02, "observation_cov": 0.01, "initial_mean": 0.1, "initial_cov": 0.04}
    model, times = base(drift=saturating, bounds=POSITIVE, **changes), np.arange(6)
    result = dk.filter(model, times, [-0.12, 0, 0, 0, 0, 0])
    assert 0 <= result.means[-1, 0] <= 0.05
    assert min(result.means.min(), result.predicted_means.min()) >= 0
    band = dk.plot.estimate(times, result).collections[0].get_paths()[0]
    assert band.vertices[:, 1].min() == 0


@pytest.mark.slow
def test_the_reactor_of_haseltine_and_rawlings():
    times = np.arange(1, 101) / 10
    truth = reactor(initial_mean=[3, 1])
    states, ys = dk.simulate(KEY, truth, times, runs=100, start="mean")
    result = dk.filter_batch(reactor(bounds=POSITIVE), times, ys, throw=True)
    errors = np.linalg.norm(result.means[:, -1] - states[:, -1], axis=1)
    print(f"reactor: median final error {np.median(errors):.4f}")
    assert result.means.min() >= 0
    assert np.median(errors) <= 0.03


def square_root(p):
    return base(
        drift=lambda t, x, p: p[0] - x,
        diffusion=lambda t, x, p: p[1] * jnp.sqrt(x),
        observation_cov=1e-4,
        initial_mean=0,
        initial_cov=0,
        args=p,
        bounds=POSITIVE,
    )


@pytest.mark.slow
def test_a_square_root_diffusion_and_its_gradients_are_finite():
    p, times = jnp.array([0.04, 0.25]), np.arange(1, 21) / 2
    states, ys = dk.simulate(KEY, square_root(p), times, runs=500)
    assert states.min() == 0
    close(states[:, 10:].mean(), 0.04, rtol=0.05)
    close(states[:, 10:].var(), 0.04 * 0.25**2 / 2, rtol=0.15)
    low = ys[0].at[5].set(-0.1)
    likelihood = jax.jit(
        jax.value_and_grad(lambda p: dk.log_likelihood(square_root(p), times, low))
    )
    ahead, behind = (likelihood(p * (1 + h))[0] for h in (1e-5, -1e-5))
    close(likelihood(p)[1] @ p, (ahead - behind) / 2e-5, rtol=1e-2)
    paths = jax.jacfwd(
        lambda p: dk.simulate(KEY, square_root(p), times, dk.RungeKutta(4), runs=8)[0]
    )
    assert np.isfinite(paths(p)).all()


@pytest.mark.slow
def test_a_state_that_is_pushed_against_a_bound_leaves_it_in_time():
    model = base(
        drift=lambda t, x, args: jnp.array([x[1], 1]),
        diffusion=0,
        observation=lambda t, x, args: x[0],
        initial_mean=[0.1, -2],
        initial_cov=0,
        bounds=([0, None], None),
        events=dk.Events(3, lambda t, x, args, value: x.at[0].add(-9)),
    )
    close(dk.forecast(model, dk.init(model), [2.9, 3, 4]).means[:, 0], [0.405, 0, 1.5], atol=5e-3)


def product(q, r):
    (w, v), (s, u) = (q[0], q[1:]), (r[0], r[1:])
    return jnp.concatenate([(w * s - v @ u)[None], w * u + s * v + jnp.cross(v, u)])


def spin(t, q, args, gyro):
    return product(q, jnp.concatenate([jnp.zeros(1), gyro])) / 2


def gyro_noise(t, q, args, gyro):
    return 0.05 * jax.vmap(lambda axis: spin(t, q, args, axis), out_axes=1)(jnp.eye(3))


REFERENCES = np.array([[0, 0, 1.0], [0.6, 0, 0.8]])


def directions(t, q, args, gyro):
    inverse = q * np.array([1, -1, -1, -1])
    return jnp.concatenate([product(product(inverse, jnp.r_[0, v]), q)[1:] for v in REFERENCES])


def multiplicative_ekf(ys, gyro, step):
    turn, cov, found = Rotation.identity(), np.eye(3) * 0.2**2, []
    for k, y in enumerate(ys):
        if k:
            move = Rotation.from_rotvec(gyro[k - 1] * step)
            turn, cov = turn * move, move.as_matrix().T @ cov @ move.as_matrix()
            cov = cov + 0.05**2 * step * np.eye(3)
        expected = turn.inv().apply(REFERENCES)
        slopes = np.vstack([np.cross(v, np.eye(3)).T for v in expected])
        gain = cov @ slopes.T @ np.linalg.inv(slopes @ cov @ slopes.T + 0.1**2 * np.eye(6))
        turn = turn * Rotation.from_rotvec(gain @ (y - expected.ravel()))
        cov = cov - gain @ slopes @ cov
        found.append(turn)
    return Rotation.concatenate(found)


@pytest.mark.slow
def test_a_quaternion_is_tracked_as_by_a_multiplicative_ekf():
    model = dk.Model(
        drift=spin,
        diffusion=gyro_noise,
        observation=directions,
        observation_cov=0.1**2,
        initial_mean=[1, 0, 0, 0],
        initial_cov=0.1**2,
        project=lambda t, q, args, gyro: q / jnp.linalg.norm(q),
    )
    times = np.arange(400) / 10
    gyro = np.sin(np.outer(times, [0.7, 1.1, 0.3]))
    states, ys = dk.simulate(KEY, model, times, inputs=gyro)
    filtered, smoothed = (call(model, times, ys, inputs=gyro) for call in (dk.filter, dk.smooth))
    for q in states, filtered.means, filtered.predicted_means, smoothed.means:
        close(np.linalg.norm(q, axis=1), 1)
    true, ours, later = (
        Rotation.from_quat(np.array(q), scalar_first=True)
        for q in (states, filtered.means, smoothed.means)
    )
    errors = [
        np.sqrt(np.mean((true.inv() * turns).magnitude() ** 2))
        for turns in (multiplicative_ekf(np.array(ys), gyro, 0.1), ours, later)
    ]
    print("quaternion: multiplicative EKF, filter, smoother", errors, filtered.substeps.mean())
    close(errors[1], errors[0], rtol=0.03)
    assert errors[2] < 0.9 * errors[1]


def wrapped(t, x, args):
    return (x + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.slow
def test_wrapping_an_angle_changes_nothing_else():
    free = base(
        drift=lambda t, x, args: 0 * x + 0.5, diffusion=0.3, observation_cov=0.1, angles=[0]
    )
    times = np.arange(1, 200)
    ys = dk.simulate(KEY, free, times, ONE_STEP.scheme)[1]
    right, found = (
        dk.smooth(model, times, ys, ONE_STEP)
        for model in (free, dataclasses.replace(free, project=wrapped))
    )
    close(found.means, wrapped(0, right.means, None))
    close(found.covs, right.covs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": 0}, "must be a pair"),
        ({"bounds": (1, 0)}, "lower < upper"),
        ({"bounds": (np.nan, 1)}, "lower < upper"),
        ({"bounds": ([0, 0], 1)}, r"shape \(1,\)"),
        ({"bounds": (0, 1), "initial_mean": 763}, r"initial_mean\[0\]` is 763"),
        ({"bounds": (0, 1), "initial_mean": -0.1, "initial_cov": 0}, "outside `bounds`"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        base(**changes)
