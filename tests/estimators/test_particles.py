"""The particle filter where a Gaussian one cannot serve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import dfekf_jax as dk

from ..models import SPRING, TIMES, YS, base, close, relaxing, spring
from ..oracle import kalman

slow = pytest.mark.slow
KEY = jax.random.key(0)
PLAIN = dk.Particles(1000, key=KEY, scheme=dk.EulerMaruyama(1))


@slow
@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_the_mean_of_the_likelihood_is_the_exact_one():
    few, ys = dk.Particles(20, key=KEY, scheme=dk.Exponential(1)), YS / 2
    logs = dk.filter_batch(spring(), TIMES, np.tile(ys, (4000, 1, 1)), few).log_likelihood
    ratios = np.exp(logs - kalman.filtered(TIMES, ys, **SPRING)[2])
    assert abs(ratios.mean() - 1) < 3 * stats.sem(ratios) < 0.06
    assert np.log(ratios).mean() < -0.1  # which its logarithm is not


def growth(k, x, args):
    """As a drift, of which one Euler step of length one is the map."""
    return -x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * k)


@slow
@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_the_growth_model():
    rng, x, states = np.random.default_rng(0), np.full(100, 0.1), []
    x += rng.normal(size=100)
    for k in range(1, 501):
        x = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (k - 1)) + rng.normal(size=100)
        states.append(x)
    states = np.transpose(states)
    ys = states**2 / 20 + rng.normal(size=states.shape)
    model = base(drift=growth, observation=lambda t, x, args: x**2 / 20, initial_mean=0.1)
    found = dk.filter_batch(model, np.arange(1, 501), ys, PLAIN)
    assert np.mean((found.means[..., 0] - states) ** 2) <= 11


def test_a_collapse_gets_a_warning_and_no_weight_a_status():
    with pytest.warns(RuntimeWarning, match="weights collapsed.*at reading 1"):
        assert dk.filter(base(), [1, 2], [0, 30], PLAIN).ess[1] < 2
    exact = dk.filter(base(observation_cov=0), [1, 2], [np.nan, 1], PLAIN, throw=False)
    assert (exact.status, exact.failed_at) == (dk.Status.NO_WEIGHT, 1)
    assert exact.log_likelihood == -np.inf
    assert np.isfinite(exact.means[0]) & np.isnan(exact.means[1])


@slow
def test_a_constant_needs_regularising():
    times = np.arange(1, 401)
    ys = np.random.default_rng(0).normal(0.3, size=400)
    model, options = base(diffusion=0, initial_cov=100), {"key": KEY, "scheme": dk.EulerMaruyama(1)}
    with pytest.warns(RuntimeWarning, match="distinct values.*`regularise`"):
        dk.filter(model, times, ys, dk.Particles(200, **options))
    found = dk.filter(model, times, ys, dk.Particles(200, regularise=0.5, **options))
    close(found.means[-1], ys.mean(), atol=0.05)
    close(found.covs[-1] ** 0.5, 0.05, rtol=0.3)


@slow
@pytest.mark.parametrize(
    ("dist", "density", "y"),
    [
        (lambda z: dk.Poisson(z + 2), lambda z, y: stats.poisson.pmf(y, np.maximum(z + 2, 0)), 3),
        (lambda z: dk.StudentT(1, z**2, 0.3), lambda z, y: stats.cauchy.pdf(y, z**2, 0.3), 2),
    ],
)
def test_any_distribution_against_a_grid(dist, density, y):
    model = base(observation_cov=None, observation_dist=lambda t, z, args: dist(z))
    found = dk.filter(model, [1], [y], dk.Particles(200_000, key=KEY))
    grid = np.linspace(-12, 12, 24_001)
    weights = stats.norm.pdf(grid, 0, 2**0.5) * density(grid, y) / 1000
    mean = np.average(grid, weights=weights)
    close(found.log_likelihood, np.log(weights.sum()), atol=0.015)
    close(found.means, mean, atol=0.03)
    close(found.covs, np.average((grid - mean) ** 2, weights=weights), rtol=0.02)


@slow
def test_optax_fits_through_it():
    times, scheme = np.arange(1, 101) / 4, dk.RungeKutta(1)

    def build(logs):
        return relaxing({"rate": jnp.exp(logs[0]), "noise": jnp.exp(logs[1])})

    ys = dk.simulate(KEY, build(np.log([1, 0.3])), times)[1]
    exact = dk.fit(build, np.zeros(2), times, ys, dk.Method(scheme=scheme))
    optimiser = optax.adam(optax.linear_schedule(0.1, 0, 150))

    def step(carry, key):
        method = dk.Particles(1000, key=key, scheme=scheme)
        gradient = jax.grad(lambda p: -dk.log_likelihood(build(p), times, ys, method))(carry[0])
        change, state = optimiser.update(gradient, carry[1])
        return (carry[0] + change, state), None

    start = jnp.zeros(2)
    found = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(KEY, 150))[0][0]
    assert (np.abs(found - exact.params) < exact.stderr / 2).all()
