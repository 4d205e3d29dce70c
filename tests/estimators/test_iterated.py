"""`iterations` and `passes`, against the most probable states that SciPy finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import dfekf_jax as dk

from ..inference import test_features as features
from ..models import SPRING, TIMES, YS, base, close, spring
from ..oracle import kalman

pytestmark = pytest.mark.usefixtures("tiny_data")
slow = pytest.mark.slow
GAPPY = np.where([[0, 0], [1, 0], [0, 0], [1, 1], [0, 1], [0, 0]], np.nan, YS)
MESH = dk.RungeKutta(max_step=0.02)


@pytest.mark.parametrize(
    ("transform", "form"),
    [
        (dk.DerivativeFree(), dk.Cholesky()),
        pytest.param(dk.Jacobian(), dk.Conventional(), marks=slow),
        pytest.param(dk.Cubature(), dk.SVD(), marks=slow),
    ],
)
def test_iterating_changes_nothing_in_a_linear_model(transform, form):
    method = dk.Method(transform, MESH, form, iterations=4)
    found = dk.smooth(spring(), TIMES, GAPPY, method, passes=3)
    features.check(found, kalman.smoothed(TIMES, GAPPY, **SPRING), atol=1e-6)


@slow
def test_iterating_a_model_with_every_feature():
    arguments = features.model(), features.TIMES, features.YS, dk.Method(iterations=2)
    features.check(dk.smooth(*arguments, passes=2, **features.INPUTS), features.exact(), 1e-3)


def saturating(t, x, args):
    return jnp.arctan(x)


def one_reading(mean, iterations=12):
    model = base(observation=saturating, observation_cov=1e-4, initial_mean=mean, initial_cov=100)
    return dk.filter(model, [0], [0.1], dk.Method(scheme=MESH, iterations=iterations))


def mode(mean):
    def slope(x):
        return (x - mean) / 100 + (np.arctan(x) - 0.1) / (1 + x**2) / 1e-4

    return optimize.brentq(slope, -1, 1, xtol=1e-14)


@pytest.mark.parametrize("mean", [0.5, 3, -8])
def test_an_update_reaches_the_mode_where_full_steps_diverge(mean):
    found, x = one_reading(mean), mode(mean)
    close(found.means, x, atol=1e-6)
    close(found.covs, 1 / (1 / 100 + 1e4 / (1 + x**2) ** 2), rtol=1e-4)  # it counts once


@slow
def test_the_gradient_of_the_mode():
    slope = jax.grad(lambda mean: one_reading(mean).means.sum())(3.0)
    close(slope, (mode(3.01) - mode(2.99)) / 0.02, rtol=0.02)


def swing(t, x, args):
    return jnp.array([x[1], -9.81 * jnp.sin(x[0])])


@slow
def test_passes_reach_the_most_probable_path_of_a_pendulum():
    h, g, prior = 0.05, np.array([0.1, 0.5]), np.array([0.6, 0])
    rng, x, ys = np.random.default_rng(0), np.array([1.5, 0]), []

    def step(x):
        return x + h * np.stack([x[..., 1], -9.81 * np.sin(x[..., 0])], axis=-1)

    for _ in range(30):
        x = step(x) + h**0.5 * g * rng.normal(size=2)
        ys.append(np.sin(x[0]) + 0.3 * rng.normal())

    def residuals(path):
        path = path.reshape(-1, 2)
        moves = (path[1:] - step(path[:-1])) / (h**0.5 * g)
        return np.r_[path[0] - prior, moves.ravel(), (ys - np.sin(path[1:, 0])) / 0.3]

    model = base(
        drift=swing,
        diffusion=np.diag(g),
        observation=lambda t, x, args: jnp.sin(x[0]),
        observation_cov=0.09,
        initial_mean=prior,
    )
    arguments = model, h * np.arange(1, 31), ys, dk.Method(scheme=dk.EulerMaruyama(1))
    once, often = (dk.smooth(*arguments, passes=passes) for passes in (1, 40))
    start = np.r_[prior, np.ravel(once.means)]
    best = optimize.least_squares(residuals, start, "3-point", ftol=1e-14, xtol=1e-14, gtol=1e-14)
    close(often.means.ravel(), best.x[2:], atol=1e-4)
    close(
        np.einsum("kii->ki", often.covs).ravel(),
        np.linalg.inv(best.jac.T @ best.jac).diagonal()[2:],
        rtol=1e-3,
    )
    assert np.abs(once.means - often.means).max() > 0.05


def test_the_counts_must_be_whole_and_positive():
    with pytest.raises(ValueError, match="`iterations`"):
        dk.Method(iterations=0)
    with pytest.raises(ValueError, match="`passes`"):
        dk.smooth(spring(), TIMES, YS, passes=0)
