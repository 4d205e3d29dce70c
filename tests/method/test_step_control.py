"""The default scheme where a fixed mesh goes wrong."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import dfekf_jax as dk

from ..models import (
    FORMS,
    SPRING,
    TIMES,
    YS,
    base,
    bent_model,
    close,
    error_in_deviations,
    linear,
    spring,
)
from ..oracle import kalman

pytestmark = pytest.mark.usefixtures("tiny_data")

KEY, nan = jax.random.key(0), np.nan
SIXTEEN = dk.Method(scheme=dk.RungeKutta(16))


def decay(rate=1.0, g=2**0.5, r=1.0):
    return linear([[-rate]], g, [[1]], r, 0, 1)


@pytest.mark.parametrize("gap", [48, 72])
def test_the_variance_after_a_long_gap(gap):
    close(dk.filter(decay(), [gap], [nan]).covs, 1, rtol=1e-4)
    close(dk.forecast(decay(), dk.init(decay()), [gap]).covs, 1, rtol=1e-4)
    close(dk.predict(decay(), dk.init(decay()), gap).cov, 1, rtol=1e-4)


def test_a_gap_in_a_log():
    parts = {"A": np.array([[-1, 0], [0.5, -0.5]]), "G": np.diag([1, 0.1]), "H": np.eye(2)[1:]}
    parts |= {"R": np.array([[0.01]]), "mean": np.zeros(2), "cov": np.eye(2)}
    times, ys = [0, 1, 2, 66, 67], [0.5, 0.8, 0.9, 0.3, 0.2]
    result = dk.filter(linear(**parts), times, ys)
    finer = dk.filter(linear(**parts), times, ys, dk.Method(scheme=dk.RungeKutta(tol=1e-5)))
    for found, atol in (result, 1e-4), (finer, 1e-5):
        close([found.means[3, 0], found.log_likelihood], [0.26786, -1.97831], atol=atol)
    assert result.substeps[0] == 0
    assert result.substeps[3] > 10 * result.substeps[4]
    close(dk.smooth(linear(**parts), times, ys).means[-1], result.means[-1])


@pytest.mark.parametrize(
    "A", [[[0, 1], [-1600, 0]], [[-60, 0], [1, -0.1]]], ids=["turns", "decays"]
)
def test_a_fast_mode_read_once_a_second(A):
    parts = {"A": np.array(A), "G": np.eye(2), "H": np.eye(2)[:1], "R": np.array([[0.01]])}
    parts |= {"mean": np.ones(2), "cov": np.eye(2)}
    times, ys = np.arange(1.0, 6), np.sin(np.arange(5))[:, None]
    exact = kalman.recursive(times, ys, **parts)
    assert error_in_deviations(dk.filter(linear(**parts), times, ys), *exact[:2]) < 0.005


@pytest.mark.slow
def test_a_fit_over_nights_and_weekends():
    hours = np.arange(0, 28 * 24, 0.5)
    times = hours[(hours % 24 >= 9) & (hours % 24 < 17) & (hours // 24 % 7 < 5)]
    ys = np.asarray(dk.simulate(KEY, decay(1.5, 1.0, 0.01), times)[1])

    def loss(p):
        one = np.ones((1, 1))
        return -kalman.recursive(times, ys, -p[0] * one, p[1] * one, one, 0.01 * one, [0], one)[2]

    exact, h = minimize(loss, [1.5, 1], method="Nelder-Mead", tol=1e-7).x, 1e-3 * np.eye(2)
    hessian = [
        [
            loss(exact + a + b) - loss(exact + a - b) - loss(exact - a + b) + loss(exact - a - b)
            for a in h
        ]
        for b in h
    ]
    fitted = dk.fit(
        lambda p: decay(p[0], p[1], 0.01), np.array([0.5, 0.5]), times, ys, positive=True
    )
    assert fitted.converged
    close(fitted.params, exact, rtol=1e-3)
    close(fitted.stderr, np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6))), rtol=0.01)


def switch(t, x, args):
    return jnp.where(t >= args, 1.0, 0.0)


@pytest.mark.parametrize(
    "scheme",
    [dk.Method().scheme, dk.RungeKutta(1), dk.RungeKutta(3, quadrature="end"), dk.Exponential(1)],
)
def test_a_switch_at_a_reading(scheme):
    model = base(drift=switch, args=1.0, diffusion=0, initial_cov=0)
    result = dk.filter(model, [0, 1, 2], [nan] * 3, dk.Method(scheme=scheme))
    close(result.means[:, 0], [0, 0, 1], atol=1e-12)


def test_a_drift_that_reads_the_time_takes_sixteen_steps_unless_told_otherwise():
    def steps(model, **mesh):
        method = dk.Method(scheme=dk.RungeKutta(tol=1e-3, **mesh))
        return dk.filter(model, [0, 1, 2], [nan] * 3, method).substeps.tolist()

    timed = base(drift=switch, args=-1.0)
    assert steps(base()) == [0, 1, 1]
    assert steps(timed) == steps(base(drift=dk.black_box(lambda t, x, args: 0, 1))) == [0, 16, 16]
    assert steps(timed, substeps=3) == steps(base(), max_step=0.4) == [0, 3, 3]


def test_a_diffusion_within_bounds_takes_sixteen_steps_only_if_it_reads_the_time():
    def steps(diffusion):
        model = base(diffusion=diffusion, initial_mean=50, bounds=(0, None))
        return dk.filter(model, [1, 2], [nan] * 2).substeps.tolist()

    assert steps(lambda t, x, args: 0.01 * jnp.sqrt(x)) == [1, 1]
    assert steps(lambda t, x, args: 0.01 * jnp.sqrt(x + t)) == [16, 16]


def test_a_switch_between_readings():
    for variance in 0, 1e-4:
        model = base(drift=switch, args=0.337, diffusion=0, initial_cov=variance)
        close(dk.filter(model, [0, 1, 2], [nan] * 3).means[1], 0.663, atol=1e-4)


def test_choose_mesh_sees_between_its_nodes():
    model = base(drift=lambda t, x, args: 10 * jnp.maximum(jnp.sin(2 * np.pi * t), 0))
    method = dk.choose_mesh(model, [1, 2], [nan, nan], dk.Method(scheme=dk.EulerMaruyama()))
    close(dk.filter(model, [1, 2], [nan, nan], method).means[0], 10 / np.pi, atol=0.06)
    chosen = dk.choose_mesh(spring(), TIMES, YS).scheme
    assert (chosen.tol, chosen.substeps > 0) == (None, True)


def test_too_stiff_a_model_gets_a_status_that_names_the_remedy():
    with pytest.raises(dk.FilterError, match=r"TOO_MANY_SUBSTEPS.*Exponential"):
        dk.filter(decay(1e7), [1], [0])
    few = dk.Method(scheme=dk.RungeKutta(tol=1e-3, max_substeps=5))
    assert dk.filter(decay(), [48], [0], few, throw=False).status == dk.Status.TOO_MANY_SUBSTEPS
    assert "Exponential" not in dk.Status.UNRESOLVED.message


def test_a_blow_up_ends_with_a_status():
    model = base(drift=lambda t, x, args: x**2, initial_mean=1)
    assert not dk.filter(model, [2], [0], throw=False).ok


def test_a_run_takes_its_own_steps_however_it_is_called():
    model, ys = spring(A=9 * SPRING["A"]), np.array([YS, 1e4 * YS, YS / 9])
    alone, batch = dk.filter(model, TIMES, YS), dk.filter_batch(model, TIMES, ys)
    traced = jax.jit(lambda times: dk.filter(model, times, YS))(TIMES)
    assert (batch.substeps[1] != alone.substeps).any()
    for other in jax.tree.map(lambda a: a[0], batch), traced:
        assert other.substeps.tolist() == alone.substeps.tolist()
        close(other.covs, alone.covs)


TRANSFORMS = [dk.DerivativeFree(), dk.Jacobian(), dk.Cubature(), dk.Unscented()]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [dk.Method().scheme, dk.Exponential()], ids=["rk", "exp"])
@pytest.mark.parametrize(
    ("transform", "form"),
    [*zip(TRANSFORMS, ["plain_svd", "plain", "svd", "two_qr"], strict=True)],
    ids=["free", "ekf", "cubature", "unscented"],
)
def test_other_transforms_and_forms(scheme, transform, form):
    model = bent_model(diffusion=lambda t, x, args: jnp.eye(3, 2) * (1 + t) * jnp.cos(x[0]) / 4)
    fine = dk.filter(model, TIMES, YS, dk.Method(transform, dk.RungeKutta(256), FORMS[form]))
    result = dk.filter(model, TIMES, YS, dk.Method(transform, scheme, FORMS[form]))
    assert error_in_deviations(result, fine.means, fine.covs) < 0.02


KINKS = {
    "dry friction": lambda t, x, args: jnp.array([x[1], -x[0] - 0.5 * jnp.sign(x[1])]),
    "saturation": lambda t, x, args: jnp.array([x[1], -jnp.clip(9 * x[0] + x[1], -1, 1)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kink", KINKS)
def test_a_kink_does_not_grind_the_steps_down(kink):
    model = base(
        drift=KINKS[kink],
        diffusion=[0, 0.1],
        observation=lambda t, x, args: x[0],
        observation_cov=0.05**2,
        initial_mean=[3, 0],
        initial_cov=0.1,
    )
    times = np.arange(1, 81) / 4
    states, ys = dk.simulate(KEY, model, times, runs=16)
    ours, fixed = (dk.filter_batch(model, times, ys, method) for method in (dk.Method(), SIXTEEN))
    assert ours.ok.all()
    assert ours.substeps.mean() < 64
    errors = [np.sqrt(np.mean((result.means - states) ** 2)) for result in (ours, fixed)]
    assert errors[0] < 1.01 * errors[1]
    at_rest = dataclasses.replace(model, initial_mean=[0, 0])
    assert dk.filter_batch(at_rest, times, 0 * ys).ok.all()


def test_simulation_over_a_long_gap():
    states, _ = dk.simulate(KEY, decay(), [0.5, 72], runs=8000)
    close(states.var(axis=0), 1, atol=0.05)
    close(states[:, 0], dk.simulate(KEY, decay(), [0.5, 72], SIXTEEN.scheme, runs=8000)[0][:, 0])


@pytest.mark.parametrize(
    "scheme", [dk.Method().scheme, pytest.param(dk.Exponential(), marks=pytest.mark.slow)]
)
def test_a_simulated_double_well_finds_its_stationary_law(scheme):
    model, grid = base(drift=lambda t, x, args: x - x**3), np.linspace(-4, 4, 801)
    states, _ = dk.simulate(KEY, model, [20], scheme, runs=2000, start="mean")
    close(np.mean(states**2), np.average(grid**2, weights=np.exp(grid**2 - grid**4 / 2)), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("g", [0, 1e-4])
def test_a_simulated_mass_comes_to_rest_under_dry_friction(g):
    model = base(drift=KINKS["dry friction"], diffusion=[0, g], initial_mean=[2.2, 0])
    states, _ = dk.simulate(KEY, model, np.arange(1, 11), start="mean")
    close(states[-1], [0.2, 0], atol=0.01)  # each swing loses twice the friction


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [dk.Method().scheme, dk.Exponential()], ids=["rk", "exp"])
def test_a_study_whose_truth_chooses_its_steps(scheme):
    study = dk.monte_carlo(KEY, decay(), [40, 80], runs=8, scheme=scheme)
    close(study.bound_covs, 0.5, rtol=1e-3)
    assert study.failures == {"default": 0}
