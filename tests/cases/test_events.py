import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import dfekf_jax as dk

from ..models import base, close

DOSES = 12.0 * np.arange(6)
TROUGHS = np.sort(np.r_[DOSES[1:], 2, 72])


def dose(t, x, args, mg):
    return x + mg / args[0]


def eliminate(t, x, args):
    return -args[1] * x


def patient(p, late=True):
    events = dk.Events(DOSES, dose, 100, after_readings=late)
    return base(
        drift=eliminate, diffusion=0, initial_cov=0, observation_cov=0.01, events=events, args=p
    )


def levels(p, late=True):
    since = TROUGHS[:, None] - DOSES
    given = np.where(late, since > 0, since >= 0)
    return np.sum(100 / p[0] * np.exp(-p[1] * since) * given, axis=1)


@pytest.mark.parametrize("late", [True, False, np.arange(6) % 2 == 1])
def test_troughs_in_one_call_online_and_resumed(late):
    p = np.array([20, 0.1])
    model, exact = patient(p, late), levels(p, late)
    close(dk.filter(model, TROUGHS, exact).means[:, 0], exact, rtol=1e-5)
    state = dk.init(model)
    for t, level in zip(TROUGHS, exact, strict=True):
        for _ in range(2):  # a second step to the same time repeats nothing
            state = dk.update(model, dk.predict(model, state, t), level)[0]
            close(state.mean, level, rtol=1e-5)
    first = dk.filter(model, TROUGHS[:3], exact[:3]).final
    close(dk.filter(model, TROUGHS[2:], exact[2:], state=first).means[:, 0], exact[2:], rtol=1e-5)


@pytest.mark.slow
def test_troughs_in_every_other_call():
    p, key = np.array([20, 0.1]), jax.random.key(0)
    model, exact = patient(p), levels(p)
    found = [
        dk.smooth(model, TROUGHS, exact).means,
        dk.smooth(model, TROUGHS[::2], exact[::2], at=TROUGHS).means,
        dk.forecast(model, dk.init(model), TROUGHS).means,
        dk.simulate(key, model, TROUGHS)[0],
        dk.filter(model, TROUGHS, exact, dk.Particles(50, key=key)).means,
        jax.jit(lambda times: dk.filter(model, times, exact).means)(TROUGHS),
    ]
    close(np.array(found)[..., 0], [exact] * len(found), rtol=1e-5)
    both = dk.filter_batch([model, patient(p, False)], TROUGHS, np.stack([exact] * 2))
    close(both.means[..., 0], [exact, levels(p, False)], rtol=1e-5)
    ys = exact + 0.1 * np.random.default_rng(0).normal(size=len(exact))
    fitted = dk.fit(patient, np.array([30, 0.05]), TROUGHS, ys, positive=True)
    close(fitted.params, least_squares(lambda p: levels(p) - ys, p).x, rtol=1e-4)


def test_after_readings_is_checked():
    for wrong in 1, "yes", [True]:
        with pytest.raises(ValueError, match="`after_readings` must be True or False"):
            dk.Events([1, 2], after_readings=wrong)


def totals(late, **changes):
    return base(
        drift=lambda t, x, args: jnp.array([0, x[0]]),
        diffusion=0,
        observation=lambda t, x, args: x[1],
        initial_mean=[5, 0],
        initial_cov=[1, 0],
        events=dk.Events([1, 2, 3], lambda t, x, args, _: x.at[1].set(0), after_readings=late),
        **changes,
    )


@pytest.mark.usefixtures("float32")
def test_a_total_that_is_read_and_then_zeroed():
    close(dk.filter(totals(True), [1, 2, 3], [4, 6, 7]).means[-1], [5.5, 5.5], rtol=1e-4)


def test_a_total_that_is_zeroed_before_its_count_is_refused():
    model = totals(False, observation_cov=None, observation_dist=lambda t, z, args: dk.Poisson(z))
    with pytest.raises(dk.FilterError, match=r"IMPOSSIBLE_READING.*after_readings"):
        dk.filter(model, [1, 2, 3], [4, 6, 5])


@pytest.mark.parametrize(
    "transform",
    [dk.DerivativeFree()]
    + [pytest.param(t, marks=pytest.mark.slow) for t in (dk.DerivativeFree(1e3), dk.Cubature())],
)
def test_a_reset_tells_the_smoother_nothing(transform):
    model = base(
        drift=lambda t, x, args: -0.3 * x,
        diffusion=0.5,
        observation_cov=0.25,
        initial_mean=2,
        initial_cov=2,
        events=dk.Events(2, lambda t, x, args, _: 0 * x),
    )
    data = model, [1, 2, 3], [1, 0.3, 0.2], dk.Method(transform)
    assert dk.filter(*data).variances[1] == 0
    close(dk.smooth(*data).covs[0], 0.2093, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [dk.DerivativeFree(), dk.Cubature()])
def test_a_projection_that_pins_a_state_is_a_reset_at_every_reading(transform):
    flows = np.array([[-1, 0, 0], [1, -0.7, 0], [0, 0.7, -0.4]])
    tanks = base(drift=lambda t, x, args: flows @ x, diffusion=0.3, initial_mean=[30.3, 10, 10])
    times, ys = np.arange(1.0, 6), np.random.default_rng(0).normal(20, 1, (5, 3))
    pinned = dataclasses.replace(tanks, project=lambda t, x, args: x.at[0].set(30.3))
    refills = dk.Events(times, lambda t, x, args, _: x.at[0].set(30.3))
    found = dk.smooth(pinned, times, ys, dk.Method(transform))
    exact = dk.smooth(
        dataclasses.replace(tanks, events=refills), times, ys, dk.Method(dk.Jacobian())
    )
    close(found.means, exact.means, atol=2e-3)
    close(found.covs, exact.covs, atol=1e-3)
    assert not found.covs[:, 0].any()


def walled(side, level=0.0):
    return base(
        drift=lambda t, x, level: 5 * (level - x),
        diffusion=0.3,
        initial_cov=0,
        bounds=(0, None) if side > 0 else (None, 0),
        args=-side * level,
    )


@pytest.mark.parametrize(
    "transform",
    [dk.DerivativeFree()]
    + [pytest.param(t, marks=pytest.mark.slow) for t in (dk.DerivativeFree(1e3), dk.Jacobian())],
)
@pytest.mark.parametrize("side", [1, -1])
def test_a_state_that_rests_on_a_bound(side, transform):
    result = dk.filter(walled(side), [10], [np.nan], dk.Method(transform))
    close([result.means[0, 0], result.variances[0, 0] ** 0.5], [side * 0.0757, 0.0572], atol=1e-3)
    result = dk.filter(walled(side, 0.05), [100], [np.nan], dk.Method(transform))
    close([result.means[0, 0], result.variances[0, 0] ** 0.5], [side * 0.060, 0.049], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(0, None), (None, 0.3), (0, 0.3)])
def test_posterior_draws_near_a_bound_have_the_smoothers_spread(bounds):
    model = base(
        diffusion=0.3, initial_mean=0.1, initial_cov=0.1, observation_cov=0.1, bounds=bounds
    )
    data = model, [1, 2, 3, 4], [0, 0.4, -0.2, 0.1]
    draws, smoothed = (
        dk.sample_posterior(jax.random.key(0), *data, samples=40_000),
        dk.smooth(*data),
    )
    assert ((draws > model.bounds.lower) & (draws < model.bounds.upper)).all()
    close(draws.mean(axis=0), smoothed.means, atol=0.005)
    close(draws.std(axis=0), smoothed.covs[:, 0] ** 0.5, rtol=0.03)
