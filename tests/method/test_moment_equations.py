"""Stiff and chaotic models against their moment equations, solved by SciPy."""

import jax
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import close, error_in_deviations
from ..oracle import moments

pytestmark = pytest.mark.usefixtures("tiny_data")

KEY, STIFF = jax.random.key(0), dk.Method(scheme=dk.Exponential())


def first(t, x, args):
    return x[0]


def robertson(t, x, args):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def fast_slow(t, x, rate):
    return [-x[0] / 2 + x[1] - x[0] ** 3 / 4, -rate * (x[1] - 1 / (1 + x[0] ** 2))]


def lorenz(t, x, args):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def model_of(drift, g, r, mean, variances, args=None):
    fields = {"diffusion": g, "observation_cov": r, "initial_mean": mean, "initial_cov": variances}
    return dk.Model(drift=drift, observation=first, args=args, t0=0, **fields)


def error_of(model, times, ys, method, **solver):
    args = jax.tree.map(float, model.args)
    exact = moments.filtered(
        times,
        np.asarray(ys),
        lambda x: np.array(model.drift(0, x, args)),
        np.diag(model.diffusion),
        lambda x: x[:1],
        np.atleast_2d(model.observation_cov),
        np.asarray(model.initial_mean),
        np.diag(model.initial_cov),
        **solver,
    )
    result = dk.filter(model, times, ys, method)
    print(f"{result.substeps.sum()} steps, {error_in_deviations(result, *exact):.4f} deviations")
    return error_in_deviations(result, *exact), result.substeps.sum()


@pytest.mark.slow
@pytest.mark.parametrize("g", [[0, 0, 0], [1e-4, 1e-8, 1e-4]])
def test_robertsons_reaction(g):
    model, times = (
        model_of(robertson, g, 1e-4, [1, 0, 0], [1e-4, 1e-14, 1e-6]),
        np.logspace(-3, 5, 9),
    )
    ys = np.array([1, 1, 0.996, 0.966, 0.841, 0.617, 0.337, 0.107, 0.018])[:, None] + 0.005
    assert error_of(model, times, ys, STIFF, solver="LSODA", atol=1e-24)[0] < 0.02


def test_a_fast_mode_costs_little_more_when_it_is_faster():
    times, ys, steps = np.arange(1, 11) / 2, 1 + np.sin(np.arange(10))[:, None] / 3, []
    for rate in 1e2, 1e4, 1e6:
        model = model_of(fast_slow, [0.3, 0.1 * rate**0.5], 0.01, [2, 0], [0.1, 0.1], rate)
        error, count = error_of(model, times, ys, STIFF, solver="LSODA")
        assert error < 0.02
        steps.append(count)
    assert steps[2] < 3 * steps[0]


def test_lorenz_63():
    model, times = model_of(lorenz, [1, 1, 1], 1, [1, 5, 20], [1, 1, 1]), np.arange(1, 61) / 10
    assert error_of(model, times, dk.simulate(KEY, model, times)[1], dk.Method())[0] < 0.02


@pytest.mark.slow
def test_example_1():
    model, times = dk.paper.example1(0.1), dk.paper.TIMES
    ys = np.asarray(dk.simulate(KEY, model, times, start="mean")[1])
    exact = moments.filtered(
        times,
        ys,
        lambda x: np.array([x[1], -x[6] * x[3], x[3], x[6] * x[1], x[5], 0, 0]),
        np.diag(model.diffusion),
        lambda x: x.sum() + np.array([0, 0.1]) * x[6],
        0.01 * np.eye(2),
        np.asarray(model.initial_mean),
        np.eye(7),
        atol=1e-9,
    )
    errors = [
        error_in_deviations(dk.filter(model, times, ys, dk.Method(transform)), *exact)
        for transform in (dk.Jacobian(), dk.DerivativeFree())
    ]
    print(errors)
    assert max(errors) < 0.02


@pytest.mark.slow
def test_van_der_pol_is_tracked_through_its_jumps():
    def drift(t, x, mu):
        return [x[1], mu * ((1 - x[0] ** 2) * x[1] - x[0])]

    model = model_of(drift, [0, 1], 1e-4, [2, 0], [1e-4, 1e-4], 1e4)
    times = np.arange(1, 21) / 4 - 0.1
    states, ys = dk.simulate(KEY, model, times, dk.Exponential(), start="mean")
    assert np.sum(np.abs(np.diff(states[:, 0])) > 2) >= 5
    assert np.abs(dk.filter(model, times, ys, STIFF).means - states)[:, 0].max() < 0.03
    # In a jump the variance grows by many decades, so SciPy needs a far finer tolerance.
    assert error_of(model, times[:8], ys[:8], STIFF, solver="LSODA", rtol=1e-12)[0] < 0.02


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_one_step_is_exact_with_inputs(interpolation):
    model = dk.Model(
        drift=lambda t, x, rate, u: rate * (u - x),
        diffusion=0,
        observation=lambda t, x, rate, u: x,
        observation_cov=1,
        initial_mean=0,
        initial_cov=0,
        args=3.0,
    )
    method, gaps = dk.Method(scheme=dk.Exponential(1)), [np.nan] * 2
    result = dk.filter(model, [0, 2], gaps, method, inputs=[1, 5], interpolation=interpolation)
    settled = 1 - np.exp(-6)
    close(
        result.means[1], settled + (interpolation == "linear") * 2 * (2 - settled / 3), rtol=1e-12
    )
