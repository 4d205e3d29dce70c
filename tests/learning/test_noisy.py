"""Fits with members. `KEYS=10 pytest -m ""` tries the epidemic from more keys and starts."""

import os

import jax
import numpy as np
import pandas as pd
import pytest

import dfekf_jax as dk

from ..inference.test_recordings import epidemic
from ..models import base, close

pytestmark = pytest.mark.slow
KEY, MESH, TIMES = jax.random.key(0), dk.RungeKutta(2), np.arange(1, 41) / 2


def relaxing(p):
    return base(
        drift=lambda t, x, level: level - x,
        diffusion=p["shock"],
        args=p["level"],
        observation_cov=0.3,
    )


@pytest.fixture(scope="module")
def ys():
    return np.asarray(dk.simulate(KEY, relaxing({"level": 2.0, "shock": 1.0}), TIMES, runs=2)[1])


@pytest.mark.parametrize("kind", [dk.Ensemble, dk.Particles])
def test_two_linear_series_give_the_kalman_filters_maximum_and_errors(kind, ys):
    start, options = {"level": 0.4, "shock": 5.0}, {"positive": "shock"}
    exact = dk.fit(relaxing, start, TIMES, ys, **options)
    ours = dk.fit(relaxing, start, TIMES, ys, kind(2000, key=KEY, scheme=MESH), **options)
    assert (ours.converged, exact.log_likelihood_stderr) == (True, 0)
    assert abs(ours.log_likelihood - exact.log_likelihood) < 4 * ours.log_likelihood_stderr < 0.4
    for name, error in exact.stderr.items():
        close(ours.params[name], exact.params[name], atol=0.15 * error)
        close(ours.stderr[name], error, rtol=0.1)
    with pytest.raises(ValueError, match="too noisy a likelihood to profile"):
        ours.profile("level")


def test_a_bound_and_a_parameter_without_effect_are_named(ys):
    start, method = (
        {"level": 0.4, "shock": 1.0, "idle": 1.0},
        dk.Particles(1000, key=KEY, scheme=MESH),
    )
    options = {"positive": "shock", "bounds": {"level": (0, 1.5)}}
    with pytest.warns(RuntimeWarning, match=r"Not identified by the data: params\['idle'\]\."):
        ours, exact = (
            dk.fit(relaxing, start, TIMES, ys[0], m, **options) for m in (method, dk.Method())
        )
    assert (ours.on_bound, ours.unidentified) == (("level",), ("params['idle']",))
    close(ours.params["shock"], exact.params["shock"], atol=0.2 * exact.stderr["shock"])


@pytest.mark.parametrize("upper", [1.5, 1.9])
def test_a_lone_parameter_on_its_bound_or_just_inside(upper, ys):
    ours, exact = (
        dk.fit(
            lambda p: relaxing(p | {"shock": 0.6}),
            {"level": 0.4},
            TIMES,
            ys[0],
            method,
            bounds={"level": (0, upper)},
        )
        for method in (dk.Particles(1000, key=KEY, scheme=MESH), dk.Method())
    )
    assert (ours.converged, ours.on_bound) == (True, exact.on_bound)
    close(ours.params["level"], exact.params["level"], atol=0.03)


def test_too_few_particles_do_not_converge(ys):
    method = dk.Particles(3, key=KEY, scheme=MESH)
    with pytest.warns(RuntimeWarning) as caught:
        dk.fit(relaxing, {"level": 0.4, "shock": 1.0}, TIMES, ys[0], method, positive="shock")
    assert any("Raise `count`" in str(w.message) for w in caught)


def test_influenza_from_a_start_that_is_off_by_a_factor_of_five(recordings):
    rows = pd.read_csv(recordings / "influenza.csv", parse_dates=["date"])

    def height(beta, gamma):
        model = epidemic({"beta": beta, "gamma": gamma})
        return dk.filter(
            model, rows.date, rows.in_bed, dk.Particles(50_000, key=KEY)
        ).log_likelihood

    top = max(height(beta, gamma) for beta in (1.7, 1.85, 2.0) for gamma in (0.46, 0.48, 0.5))
    for key in range(int(os.environ.get("KEYS", "1"))):
        start = {"beta": 1.85 * 5.0 ** (-1) ** (key + 1), "gamma": 0.48 * 5.0 ** (-1) ** (key // 2)}
        method = dk.Particles(1000, key=jax.random.key(key))
        fitted = dk.fit(epidemic, start, rows.date, rows.in_bed, method, positive=True)
        print(key, start, fitted.converged, top - height(**fitted.params))
        assert fitted.converged
        assert height(**fitted.params) > top - 1
