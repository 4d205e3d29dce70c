"""Small cases with known answers. The base is a random walk from N(0, 1), read once with R = 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import SQUARE_ROOT_FORMS, close

pytestmark = [
    pytest.mark.usefixtures("tiny_data"),
    pytest.mark.parametrize(
        "method", [dk.Method(form=f) for f in SQUARE_ROOT_FORMS.values()], ids=SQUARE_ROOT_FORMS
    ),
]
nan = np.nan
BASE_LIKELIHOOD = -(np.log(2 * np.pi * 3) + 1 / 3) / 2


def drift(t, x, args):
    return jnp.full_like(x, args["clock"] * t)


def first(t, x, args):
    return x[0]


def base(clock=0.0, **changes):
    fields = {
        "diffusion": 1,
        "observation": first,
        "observation_cov": 1,
        "initial_mean": [0],
        "initial_cov": 1,
        "t0": 0,
    }
    return dk.Model(drift=drift, args={"clock": clock}, **fields | changes)


def check(result, means, variances):
    close(result.means[:, 0], means)
    close(result.covs[:, 0, 0], variances)


def test_a_missing_reading_with_integers_and_lists(method):
    result = dk.filter(base(), [1, 2], [1, None], method)
    check(result, [2 / 3, 2 / 3], [2 / 3, 5 / 3])
    close(result.log_likelihood, BASE_LIKELIHOOD)
    close(result.log_likelihood, -1.634911, atol=1e-6)
    close(result.innovations[:, 0], [1, nan], equal_nan=True)
    close(result.innovation_covs[:, 0, 0], [3, 8 / 3])
    close(result.predicted_covs[:, 0, 0], [2, 5 / 3])


def test_partly_missing_with_correlated_noise(method):
    model = base(observation=lambda t, x, args: [x[0], x[0]], observation_cov=[[1, 0.5], [0.5, 1]])
    result = dk.filter(model, [1], [[nan, 1]], method)
    check(result, 2 / 3, 2 / 3)
    close(result.log_likelihood, BASE_LIKELIHOOD)


def test_a_reading_at_the_priors_time(method):
    check(dk.filter(base(), [0, 0], [1, nan], method), 1 / 2, 1 / 2)
    check(dk.filter(base(t0=None), [7, 7], [1, nan], method), 1 / 2, 1 / 2)


def test_two_readings_at_one_time(method):
    check(dk.filter(base(), [1, 1], [1, 1], method), [2 / 3, 0.8], [2 / 3, 0.4])


def test_a_drift_that_depends_on_time(method):
    for scheme in dk.RungeKutta(1), dk.RungeKutta(3), dk.ItoTaylor(1):
        result = dk.filter(
            base(clock=1.0, t0=1), [3, 3], [nan, nan], dk.Method(scheme=scheme, form=method.form)
        )
        close(result.means, 4)


def test_noise_that_differs_by_reading(method):
    model = base(observation_cov=lambda t, x, args: t**2)
    check(dk.filter(model, [1, 2], [1, 2], method), [2 / 3, 18 / 17], [2 / 3, 20 / 17])


def test_smoothing_at_uneven_times(method):
    check(dk.smooth(base(), [1, 3], [1, 2], method), [10 / 11, 18 / 11], [6 / 11, 8 / 11])


def test_an_exact_sensor(method):
    check(dk.filter(base(observation_cov=0), [1, 2], [1, 2], method), [1, 2], 0)
    check(dk.smooth(base(observation_cov=0), [1, 2], [1, 2], method), [1, 2], 0)
    twice = dk.filter(base(observation_cov=0), [1, 1], [1, 2], method, throw=False)
    assert (twice.status, twice.failed_at) == (dk.Status.SINGULAR_INNOVATION, 1)


def test_a_singular_prior_and_an_unmeasured_state(method):
    result = dk.filter(base(initial_mean=[0, 0], initial_cov=np.ones((2, 2))), [0], [1], method)
    close(result.means, 1 / 2)
    close(result.covs, 1 / 2)
    result = dk.filter(base(initial_mean=[0, 0], initial_cov=[[2, 1], [1, 2]]), [0], [3], method)
    close(result.means[0], [2, 1])
    close(result.covs[0], np.array([[2, 1], [1, 5]]) / 3)


def test_an_angle(method):
    variance = np.radians(2) ** 2
    model = base(
        initial_mean=np.radians([179]), initial_cov=variance, observation_cov=variance, angles=[0]
    )
    check(dk.filter(model, [0], np.radians([-179]), method), np.pi, variance / 2)


@pytest.mark.slow
def test_gradients(method):
    @jax.jit
    @jax.grad
    def gradient(v, ys):  # of two independent copies
        model = base(
            observation=lambda t, x, args: x,
            initial_mean=[0, 0],
            initial_cov=v[0] * jnp.eye(2),
            diffusion_cov=v[1],
            observation_cov=v[2],
        )
        return dk.log_likelihood(model, [1, 2], ys, method)

    one, both = np.array([[1, nan], [nan, nan]]), np.array([[1, 1], [nan, nan]])
    close(gradient(np.array([1.0, 1, 1]), one), -1 / 9)
    close(gradient(np.array([0.0, 1, 1]), one)[1], -1 / 8)
    close(gradient(np.array([1.0, 1, 1]), both)[0], -2 / 9)
