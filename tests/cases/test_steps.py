import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dfekf_jax as dk

from ..models import base, close


def duffing(t, x, args):
    return jnp.array([x[1], -x[0] - 0.01 * x[0] ** 3])


def test_exponential_steps_over_whole_periods():
    model = base(drift=duffing, diffusion=0.001, initial_mean=[1, 0], initial_cov=1e-4)
    gaps = np.sort(np.r_[np.arange(1, 201), 2 * np.pi * np.array([1, 2, 4, 8, 12, 16, 24])])
    exact = solve_ivp(
        lambda t, x: [x[1], -x[0] - 0.01 * x[0] ** 3], (0, 200), [1, 0], "DOP853", gaps, rtol=1e-10
    ).y.T
    close(exact[gaps == 8 * np.pi], [[0.996, -0.094]], atol=1e-3)
    nothing = np.full((len(gaps), 1, 2), np.nan)
    found = dk.filter_batch(model, gaps[:, None], nothing, dk.Method(scheme=dk.Exponential()))
    close(found.means[:, 0], exact, atol=1e-3)


def humming(t, x, cycles):
    return jnp.cos(2 * np.pi * cycles * t) - 0.1 * x


@pytest.mark.parametrize("scheme", [dk.Method().scheme, dk.Exponential()], ids=["rk", "exp"])
def test_a_forcing_whose_period_divides_the_steps(scheme):
    for cycles, g in (1440.0, 1.0), (7200.0, 1.0), (1440.0, 0.01):
        model = base(drift=humming, diffusion=g, initial_cov=g**2, args=cycles)
        state = dk.predict(model, dk.init(model), 1.0, dk.Method(scheme=scheme))
        close(state.mean, 0, atol=0.02 * g)


@pytest.mark.slow
def test_so_too_in_a_simulation_and_in_the_diffusion():
    model = base(drift=humming, diffusion=0.01, initial_cov=0, args=1440.0)
    close(dk.simulate(jax.random.key(0), model, [1.0], runs=100)[0].mean(), 0, atol=0.005)
    model = base(diffusion=lambda t, x, args: jnp.cos(2 * np.pi * 1440 * t), initial_cov=0)
    close(dk.predict(model, dk.init(model), 1.0).cov, 0.5, atol=0.01)


def test_max_step_finds_a_narrow_feature_in_the_state():
    def patch(t, x, args):
        return jnp.array([x[1], -50 * jnp.exp(-(((x[0] - 3.3) / 0.01) ** 2))])

    model = base(drift=patch, diffusion=0, initial_mean=[0, 2], initial_cov=1e-8)
    method = dk.Method(scheme=dk.RungeKutta(max_step=0.005, tol=1e-3))
    speed = dk.predict(model, dk.init(model), 5.0, method).mean[1]
    close(speed**2 / 2, 2 - 0.5 * np.pi**0.5, rtol=1e-5)  # the energy that the patch takes
