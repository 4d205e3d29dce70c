import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dfekf_jax as dk
from dfekf_jax._data.timeline import Interval, TimeAndInput
from dfekf_jax._model.system import System

from ..models import SPRING, TIMES, YS, bent_model, close, linear, spring
from ..oracle import bent, kalman


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


@pytest.mark.parametrize("scheme", [dk.EulerMaruyama, dk.ItoTaylor, dk.RungeKutta])
def test_convergence_to_the_exact_kalman_filter(scheme):
    means, covs, _ = kalman.filtered(TIMES, YS, **SPRING)
    results = [dk.filter(spring(), TIMES, YS, dk.Method(scheme=scheme(L))) for L in (8, 16, 32)]
    for field, exact in ("means", means), ("covs", covs):
        errors = [np.abs(getattr(result, field) - exact).max() for result in results]
        close(orders(errors), scheme.order, atol=0.3)


@pytest.mark.parametrize("meshes", [(2, 4, 8, 16), (7, 15, 31)])
def test_runge_kutta_against_the_matrix_exponential(meshes):
    transition, noise = kalman.discretise(SPRING["A"], SPRING["G"], 1.0)
    exact = transition @ SPRING["mean"], transition @ SPRING["cov"] @ transition.T + noise
    methods = [dk.Method(dk.Jacobian(), dk.RungeKutta(L)) for L in meshes]
    states = [dk.predict(spring(), dk.init(spring(), method), 1.0, method) for method in methods]
    assert (orders([np.abs(s.mean - exact[0]).max() for s in states]) > 4.7).all()
    assert (orders([np.abs(s.cov - exact[1]).max() for s in states]) > 3.8).all()


@pytest.mark.parametrize("substeps", range(1, 10))
def test_any_number_of_substeps_is_exact_for_a_constant_velocity(substeps):
    model = spring(A=[[0, 1], [0, 0]], G=np.diag([0.0, 1.0]), cov=np.zeros((2, 2)))
    method = dk.Method(dk.Jacobian(), dk.RungeKutta(substeps))
    close(dk.predict(model, dk.init(model, method), 2.0, method).cov, [[8 / 3, 2], [2, 2]])


def test_noise_at_the_end_is_a_discrete_time_filter():
    model = spring(A=[[0, 1], [0, 0]], G=np.diag([0.0, 1.0]), cov=np.zeros((2, 2)))
    method = dk.Method(scheme=dk.RungeKutta(2, quadrature="end"))
    close(dk.predict(model, dk.init(model, method), 2.0, method).cov, [[1, 1], [1, 2]])
    exact = kalman.discretise(SPRING["A"], SPRING["G"], 1.0)[0] @ SPRING["mean"]
    methods = [dk.Method(scheme=dk.RungeKutta(L, quadrature="end")) for L in (8, 16, 32)]
    errors = [
        np.abs(dk.predict(spring(), dk.init(spring()), 1.0, m).mean - exact).max() for m in methods
    ]
    close(orders(errors), 4, atol=0.2)


def test_runge_kutta_on_the_moment_equations_with_a_diffusion_that_varies():
    def diffusion(t, x, args, xp=jnp):
        return bent.G * (1 + t) * xp.cos(x[0])

    def moments(t, z):
        x, cov = z[:3], z[3:].reshape(3, 3)
        g, change = diffusion(t, x, None, np), bent.f_x(t, x) @ cov
        return np.r_[bent.f(t, x), (change + change.T + g @ bent.Q @ g.T).ravel()]

    start = np.r_[bent.MEAN, bent.COV.ravel()]
    exact = solve_ivp(moments, (0, 2), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    model, errors = bent_model(diffusion=lambda t, x, args: diffusion(t, x, args)), []
    for substeps in 8, 16, 32:
        method = dk.Method(dk.Jacobian(), dk.RungeKutta(substeps))
        state = dk.predict(model, dk.init(model, method), 2.0, method)
        errors.append(np.abs(np.r_[state.mean, state.cov.ravel()] - exact).max())
    assert (orders(errors) > 3.8).all()
    with pytest.raises(ValueError, match=r"ItoTaylor.*RungeKutta or EulerMaruyama"):
        dk.filter(model, TIMES, YS, dk.Method(scheme=dk.ItoTaylor()))


@pytest.mark.parametrize(("scheme", "order"), [(dk.EulerMaruyama(), 1), (dk.ItoTaylor(), 1.5)])
def test_strong_order_on_one_brownian_path(scheme, order):
    fine, runs = 4096, 200
    model = dk.Model(
        drift=lambda t, x, args: jnp.sin(3 * x) / 2,
        diffusion=1.0,
        observation=lambda t, x, args: x,
        observation_cov=1.0,
        initial_mean=0.3,
        initial_cov=0.0,
    )
    rises = np.random.default_rng(0).normal(size=(fine, runs)) / fine**0.5
    path = np.vstack([np.zeros(runs), rises.cumsum(axis=0)])
    exact = np.full(runs, 0.3)
    for rise in rises:  # Heun's method, for the path joined by straight lines
        exact = (
            exact
            + rise
            + (np.sin(3 * exact) + np.sin(3 * (exact + rise + np.sin(3 * exact) / 2 / fine)))
            / 4
            / fine
        )

    @jax.jit
    def time_update(x, length, normals):
        now = TimeAndInput(jnp.zeros(1), None)
        substep = scheme.substep(Interval(now, None, length[None], jnp.ones(1, int)), 0)
        change, _ = scheme.sample_step(System(model, x.dtype, now), substep, x)
        return x + change.shift + (change.noise * normals[: change.noise.shape[1]]).sum(1)

    errors = []
    for count in 16, 32, 64, 128:
        x, d, width = jnp.full((1, runs), 0.3), np.float64(1 / count), fine // count
        for i in range(count):
            piece = path[i * width : (i + 1) * width + 1] - path[i * width]
            first, area = piece[-1] / d**0.5, np.trapezoid(piece, dx=1 / fine, axis=0)
            x = time_update(x, d, np.array([first, (2 * area / d**1.5 - first) * 3**0.5]))
        errors.append(np.sqrt(np.mean((x[0] - exact) ** 2)))
    assert orders(errors).mean() == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("scheme", [dk.RungeKutta(16), dk.ItoTaylor(256)])
def test_a_state_large_enough_for_lapack(scheme):
    rng, n = np.random.default_rng(2), 18
    A, G, H = rng.normal(size=(3, n, n)) / n**0.5
    parts = {"A": A, "G": G, "H": H[:3], "R": np.eye(3), "mean": np.ones(n), "cov": np.eye(n)}
    ys = rng.normal(size=(2, 6, 3))
    ys[1, 2, 1] = np.nan
    result = dk.filter_batch(linear(**parts), TIMES, ys, dk.Method(scheme=scheme))
    means, covs, _ = kalman.filtered(TIMES, ys[1], **parts)
    close(result.means[1], means, atol=3e-4)
    close(result.covs[1], covs, atol=3e-4)
