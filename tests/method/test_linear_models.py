"""Linear models with rates, gaps, noises and units over decades, against the exact filter."""

import jax
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import SPRING, TIMES, YS, close, error_in_deviations, linear
from ..oracle import kalman

pytestmark = pytest.mark.usefixtures("tiny_data")

ONE_STEP = dk.Method(scheme=dk.Exponential(1))


def draw(seed, fastest=2.0):
    """A damped oscillator and a decaying mode, mixed, and data from them."""
    rng = np.random.default_rng(seed)

    def decades(low, high, size=None):
        return 10 ** rng.uniform(low, high, size)

    damping, turning, decay = decades(-3, 1), decades(-1, 1.7), decades(-2, fastest)
    modes = np.array([[-damping, turning, 0], [-turning, -damping, 0], [0, 0, -decay]])
    mixing = decades(-3, 3, (3, 1)) * (np.eye(3) + rng.normal(size=(3, 3)) / 3)
    unmixing = np.linalg.inv(mixing)
    parts = {
        "A": mixing @ modes @ unmixing,
        "G": mixing @ rng.normal(size=(3, 1)) * decades(-3, 1),
        "H": rng.normal(size=(1, 3)) @ unmixing,
        "R": decades(-5, 1, (1, 1)),
        "mean": mixing @ rng.normal(size=3) * decades(-1, 2),
        "cov": mixing @ mixing.T * decades(-3, 2),
    }
    times, ys = decades(-2.5, 1.7, 12).cumsum(), []
    x = rng.multivariate_normal(parts["mean"], parts["cov"], method="eigh", check_valid="ignore")
    for length in np.diff(times, prepend=0):
        transition, noise = kalman.discretise_stiff(parts["A"], parts["G"], length)
        values, vectors = np.linalg.eigh(unmixing @ noise @ unmixing.T)
        x = transition @ x + mixing @ vectors @ (np.sqrt(values.clip(0)) * rng.normal(size=3))
        ys.append(parts["H"] @ x + np.sqrt(parts["R"][0]) * rng.normal())
    return parts, times, np.where(rng.random((12, 1)) < 0.2, np.nan, ys)


def test_the_default_is_right_or_says_that_it_is_not():
    finished = 0
    for seed in range(60):
        parts, times, ys = draw(seed)
        result = dk.filter(linear(**parts), times, ys, throw=False)
        if result.ok:
            assert error_in_deviations(result, *kalman.recursive(times, ys, **parts)[:2]) < 0.02
        else:
            assert result.status == dk.Status.TOO_MANY_SUBSTEPS
        finished += result.ok
    assert finished > 55


def test_one_exponential_step_is_exact():
    for seed in range(60):
        parts, times, ys = draw(seed, fastest=6)
        result = dk.filter(linear(**parts), times, ys, ONE_STEP)
        means, covs, _ = kalman.recursive(times, ys, **parts)
        sizes = np.sqrt(np.einsum("kii->ki", covs))
        assert (np.abs(result.means - means) < 1e-6 * (sizes + np.abs(means))).all(), seed
        close(np.sqrt(np.einsum("kii->ki", result.covs)), sizes, rtol=1e-6, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [dk.Method(), ONE_STEP])
def test_gradients_are_within_a_hundredth(method):
    def scaled(parts, s):
        return parts | {"A": parts["A"] * s[0], "G": parts["G"] * s[1], "R": parts["R"] * s[2]}

    @jax.jit
    @jax.grad
    def gradient(s, parts, times, ys):
        return dk.log_likelihood(linear(**scaled(parts, s)), times, ys, method)

    for seed in range(20):
        parts, times, ys = draw(seed, fastest=1)
        rises = [
            [kalman.recursive(times, ys, **scaled(parts, 1 + sign * h))[2] for sign in (1, -1)]
            for h in np.diag([1e-7, 1e-4, 1e-4])
        ]
        exact = -np.diff(rises)[:, 0] / [2e-7, 2e-4, 2e-4]
        close(gradient(np.ones(3), parts, times, ys), exact, rtol=0.01, atol=0.005)


@pytest.mark.parametrize(
    ("scheme", "error"), [(dk.RungeKutta(32), 1e-5), (dk.EulerMaruyama(4096), 2e-3)]
)
def test_a_source_without_noise_on_a_fixed_mesh(scheme, error):
    parts = SPRING | {"G": np.array([[0, 0.2, 0], [0, 0.6, 0]])}
    result = dk.filter(linear(**parts), TIMES, YS, dk.Method(scheme=scheme))
    assert error_in_deviations(result, *kalman.recursive(TIMES, YS, **parts)[:2]) < error
