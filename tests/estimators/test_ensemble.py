"""The ensemble's update, and Lorenz-96."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import circulant
from scipy.stats import multivariate_normal

import dfekf_jax as dk

from ..models import base, close, linear

slow = pytest.mark.slow
KEY = jax.random.key(0)


def kalman_update(members, H, R, y):
    mean, cov = members.mean(axis=0), np.cov(members.T)
    gain = np.linalg.solve(H @ cov @ H.T + R, H @ cov).T
    return mean + gain @ (y - H @ mean), cov - gain @ H @ cov


def problem(n, m, dense):
    rng = np.random.default_rng(0)
    H, R = rng.normal(size=(m, n)), np.diag(rng.uniform(0.5, 2, m)) + 0.3 * dense
    return linear(np.zeros((n, n)), 1.0, H, R, np.zeros(n), 1.0), H, R, rng.normal(size=m)


@pytest.mark.parametrize(
    ("n", "m", "dense"), [(3, 2, True), pytest.param(30, 9, False, marks=slow)]
)
def test_an_update_is_kalmans_on_the_inflated_members(n, m, dense):
    (model, H, R, y), method = problem(n, m, dense), dk.Ensemble(6, key=KEY, inflation=1.2)
    before = dk.init(model, method)
    after = dk.update(model, before, y, method)[0]
    inflated = np.asarray(before.mean + 1.2 * (before.members - before.mean))
    for found, right in zip((after.mean, after.cov), kalman_update(inflated, H, R, y), strict=True):
        close(found, right)


@slow
@pytest.mark.parametrize("dense", [False, True])
def test_many_components_with_a_gap_and_an_exact_sensor(dense):
    (_, H, R, y), method = problem(22, 18, dense), dk.Ensemble(30, key=KEY)
    R[0], R[:, 0], y[5], seen = 0, 0, np.nan, np.arange(18) != 5
    model = linear(np.zeros((22, 22)), 1.0, H, R if dense else np.diag(R), np.zeros(22), 1.0)
    before = dk.init(model, method)
    after, info = dk.update(model, before, y, method)
    H, R, y = H[seen], R[np.ix_(seen, seen)], y[seen]
    mean, cov = kalman_update(np.asarray(before.members), H, R, y)
    close(after.mean, mean)
    close(after.cov, cov)
    spread = H @ before.cov @ H.T + R
    close(info.log_likelihood, multivariate_normal(H @ before.mean, spread).logpdf(y))


@slow
def test_the_gradient_with_many_components():
    def likelihood(r):
        model = base(initial_mean=np.zeros(17), observation_cov=r, diffusion=r)
        method = dk.Ensemble(20, key=KEY, scheme=dk.EulerMaruyama(1))
        return dk.log_likelihood(model, [1, 2], np.sin(np.arange(34)).reshape(2, 17), method)

    close(jax.grad(likelihood)(0.7), (likelihood(0.70001) - likelihood(0.69999)) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("dense", [False, pytest.param(True, marks=slow)])
def test_a_local_update_divides_the_noise_by_the_weights(dense):
    model, H, R, y = problem(4, 3, dense)
    weights = np.array([[1, 0.5, 0], [0, 0, 0], [0.1, 1, 0.7], [0, 0, 1]])
    method = dk.Ensemble(5, key=KEY, localisation=weights)
    before = dk.init(model, method)
    after = dk.update(model, before, y, method)[0]
    for i, row in enumerate(weights):
        near = row > 0
        noise = R[np.ix_(near, near)] / np.sqrt(np.outer(row[near], row[near]))
        mean, cov = kalman_update(np.asarray(before.members), H[near], noise, y[near])
        close([after.mean[i], after.cov[i, i]], [mean[i], cov[i, i]])


def test_what_it_cannot_read_is_refused():
    counts = base(observation_cov=None, observation_dist=lambda t, z, args: dk.Poisson(z))
    with pytest.raises(ValueError, match="use Particles"):
        dk.filter(counts, [1], [1], dk.Ensemble(5, key=KEY))
    with pytest.raises(ValueError, match=r"`localisation` must have shape \(1, 1\)"):
        dk.filter(base(), [1], [1], dk.Ensemble(5, key=KEY, localisation=np.ones((2, 2))))


def lorenz(t, x, args):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def lorenz_error(n, count, radius=None, **options):
    """The time mean of the RMS error, from a truth that NumPy computes."""

    def slope(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    rng, h, states = np.random.default_rng(0), 0.01, []
    x = rng.normal(size=n)
    for k in range(5501):
        if k % 5 == 0:
            states.append(x)
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))
    start, truth = states[100], np.array(states[101:])
    times, ys = np.arange(1, len(truth) + 1) / 20, truth + rng.normal(size=truth.shape)
    if radius:
        apart = np.minimum(np.arange(n), n - np.arange(n)) / radius
        options["localisation"] = circulant(np.where(apart < 3, np.exp(-(apart**2) / 2), 0))
    prior = {"initial_mean": start + rng.normal(size=n) / 10, "initial_cov": 0.01}
    model = base(drift=lorenz, diffusion=0, **prior)
    found = dk.filter(model, times, ys, dk.Ensemble(count, key=KEY, **options))
    errors = np.sqrt(np.mean((found.means - truth) ** 2, axis=1))
    return errors[times > 20].mean()


@slow
def test_lorenz_96():
    assert lorenz_error(40, 24, inflation=1.02) <= 0.21


@slow
def test_lorenz_96_with_few_members():
    assert lorenz_error(40, 7, radius=4, inflation=1.04) <= 0.24
    with pytest.warns(RuntimeWarning, match="lost track.*give it `localisation`"):
        assert lorenz_error(40, 7, inflation=1.04) > 1


@slow
def test_no_square_matrix_is_formed_for_a_large_state():
    n = 100_000  # one would take 80 GB
    model = base(initial_mean=np.zeros(n), observation=lambda t, x, args: x[:3])
    found = dk.filter(model, [1], [[1, 1, 1]], dk.Ensemble(8, key=KEY))
    assert found.variances.shape == (1, n)
    assert 1 < found.variances.mean() < 2
