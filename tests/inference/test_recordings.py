"""Real measurements. The credits are in docs/validation.md."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dfekf_jax as dk

from ..models import ROOT, close, linear
from ..oracle import kalman

pytestmark = pytest.mark.slow


def swing(t, x, args):
    return jnp.array([x[1], args["a"] * jnp.sin(x[0]) - args["b"] * x[1]])


def angle(t, x, args):
    return x[0]


def pendulum(first_angle, a=64.2189, b=0.067227, noise=0.06):
    return dk.Model(
        drift=swing,
        diffusion=[[0], [noise]],
        observation=angle,
        observation_cov=1e-8,
        initial_mean=[first_angle, 0],
        initial_cov=[1e-4, 4],
        args={"a": a, "b": b},
    )


@pytest.mark.parametrize(
    ("scheme", "rms", "digits"), [(dk.ItoTaylor, 0.00104, 5), (dk.EulerMaruyama, 0.0028, 4)]
)
def test_pendulum_innovations(recordings, scheme, rms, digits):
    rows = pd.read_csv(recordings / "pendulum.csv")[::5]
    result = dk.filter(
        pendulum(rows.angle_rad[0]), rows.time_s, rows.angle_rad, dk.Method(scheme=scheme(64))
    )
    assert round(float(np.sqrt(np.mean(result.innovations[5:] ** 2))), digits) == rms


def test_pendulum_fit(recordings):
    rows = pd.read_csv(recordings / "pendulum.csv")
    start, method = {"a": 50.0, "b": 0.2, "noise": 0.2}, dk.Method(scheme=dk.RungeKutta(2))
    fitted = dk.fit(
        lambda p: pendulum(rows.angle_rad[0], **p),
        start,
        rows.time_s,
        rows.angle_rad,
        method,
        positive=["a", "noise"],
    )
    assert fitted.converged
    assert fitted.params["a"] == pytest.approx(64.2189, rel=0.005)


def test_lynx_and_hare_fit(recordings):
    year, lynx, hare = np.loadtxt(recordings / "lynx_hare.csv", delimiter=",", skiprows=3).T
    ys = np.log([hare, lynx]).T

    def drift(t, x, p):
        return jnp.array([p["α"] - p["β"] * jnp.exp(x[1]), -p["γ"] + p["δ"] * jnp.exp(x[0])])

    def build(p):
        return dk.Model(
            drift=drift,
            diffusion=p["s"],
            observation=lambda t, x, p: x,
            observation_cov=p["r"] ** 2,
            initial_mean=ys[0],
            initial_cov=1,
            args=p,
        )

    start = {"α": 1, "β": 0.05, "γ": 1, "δ": 0.05, "s": 0.2, "r": 0.2}
    fitted = dk.fit(build, start, year, ys, positive=True)
    close([fitted.params[name] for name in "αβγδ"], [0.536, 0.0266, 0.767, 0.0236], rtol=0.003)


def test_building_with_held_inputs(recordings):
    rows = pd.read_csv(recordings / "building.csv", sep=";", parse_dates=["t"])

    def drift(t, x, args, u):
        (inside, mass, heater), (sun, outside, heating) = x, u
        flows = (mass - inside) / 1.1257 + (heater - inside) / 1.3816 + (outside - inside) / 25.746
        return jnp.array(
            [
                (flows + 3.4428 * sun) / 6.0571,
                (inside - mass) / (1.1257 * 19.936),
                ((inside - heater) / 1.3816 + 0.039618 * heating) / 0.10032,
            ]
        )

    model = dk.Model(
        drift=drift,
        diffusion=np.exp([-15.866, -2.4973, 2.6151]),
        observation=lambda t, x, args, u: x[0],
        observation_cov=np.exp(-9.5753),
        initial_mean=[19.534, 20.593, 0],
        initial_cov=[0.01, 0.01, 1],
        time_unit="h",
    )
    result = dk.filter(model, rows.t, rows.yTi, inputs=rows[["Ps", "Ta", "Thm"]])
    assert round(float(np.nanstd(result.innovations)), 4) == 0.0966


def test_drone_velocities(recordings):
    rows, rng = (
        pd.read_csv(recordings / "drone.csv", parse_dates=["time"]),
        np.random.default_rng(0),
    )
    degrees = rows[["longitude", "latitude"]].to_numpy()
    metres = np.radians(degrees - degrees[0]) * 6.371e6 * [np.cos(np.radians(degrees[0, 1])), 1]
    kept = np.sort(rng.choice(len(rows), 2 * len(rows) // 3, replace=False))
    rows, ys = rows.iloc[kept], metres[kept] + 3 * rng.normal(size=(len(kept), 2))
    model = linear(
        np.eye(4, k=2), [0, 0, 2, 2], np.eye(2, 4), 9, np.zeros(4), 100, t0=None, time_unit="s"
    )
    smoothed = dk.smooth(model, rows.time, ys).means[:, 2:]
    seconds = (rows.time - rows.time.iloc[0]).dt.total_seconds().to_numpy()
    logged = rows[["Vx m/s", "Vy m/s"]].to_numpy()
    errors = [
        np.sqrt(np.mean((v - logged) ** 2)) for v in (smoothed, np.gradient(ys, seconds, axis=0))
    ]
    print(f"RMS velocity error: smoothed {errors[0]:.2f}, differenced {errors[1]:.2f} m/s")
    assert errors[0] < errors[1]


@pytest.mark.parametrize(
    ("scheme", "tolerance"), [(dk.RungeKutta(16), 1e-6), (dk.Method().scheme, 1e-5)]
)
def test_co2_against_statsmodels(scheme, tolerance):
    co2 = sm.datasets.co2.load_pandas().data.co2
    turn = 2 * np.pi * 7 / 365.25
    A = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, turn], [0, 0, -turn, 0]])
    G, H, mean, cov = (
        np.diag([0.05, 1e-3, 0.03, 0.03]),
        np.array([[1.0, 0, 1, 0]]),
        np.array([316.0, 0, 0, 0]),
        np.diag([10, 0.01, 10, 10]),
    )
    theirs = sm.tsa.statespace.MLEModel(co2.to_numpy(), k_states=4, tolerance=0)
    theirs["transition"], theirs["state_cov"] = kalman.discretise(A, G, 1.0)
    theirs["design"], theirs["obs_cov"], theirs["selection"] = H, [[0.1]], np.eye(4)
    theirs.initialize_known(mean, cov)
    expected = theirs.ssm.smooth()

    model = linear(A, G, H, 0.1, mean, cov, t0=None, time_unit="W")
    method = dk.Method(scheme=scheme)
    filtered, smoothed = (call(model, co2.index, co2, method) for call in (dk.filter, dk.smooth))
    assert co2.isna().sum() == 59
    for ours, exact in [
        (filtered.means, expected.filtered_state.T),
        (filtered.covs, expected.filtered_state_cov.T),
        (smoothed.means, expected.smoothed_state.T),
        (smoothed.covs, expected.smoothed_state_cov.T),
        (filtered.log_likelihood, expected.llf),
    ]:
        close(ours, exact, rtol=0, atol=tolerance)


def test_theophylline(recordings, monkeypatch):
    page = (ROOT / "docs" / "features.md").read_text(encoding="utf-8")
    example, names = re.search(r"^```py\n(.*?)^```", page, re.S | re.M)[1], {}
    assert len(example.splitlines()) < 20
    monkeypatch.chdir(recordings)
    exec(example, names)
    one, shared = names["one"], names["shared"]
    close([*one.params[:3], one.log_likelihood], [-2.4365, 0.1583, -3.2861, -12.0232], atol=1e-4)
    found = *shared.params[:3], np.exp(shared.params[3]), shared.log_likelihood
    close(found, [-2.5242, 0.3992, -3.2483, 1.4419, -235.6095], atol=1e-4)


def flows(x, p):
    return jnp.array([p["beta"] * x[0] * x[1] / 763, p["gamma"] * x[1]])


def epidemic(p):
    changes = np.array([[-1, 0], [1, -1]])
    return dk.Model(
        drift=lambda t, x, p: changes @ flows(x, p),
        diffusion=lambda t, x, p: changes * jnp.sqrt(flows(x, p)),
        observation=lambda t, x, p: x[1],
        observation_dist=lambda t, z, p: dk.Poisson(z),
        initial_mean=[762, 1],
        initial_cov=0,
        t0=pd.Timestamp("1978-01-21"),
        time_unit="D",
        bounds=(0, 763),
        args=p,
    )


def test_influenza(recordings):
    rows = pd.read_csv(recordings / "influenza.csv", parse_dates=["date"])
    fitted = dk.fit(epidemic, {"beta": 1.0, "gamma": 0.3}, rows.date, rows.in_bed, positive=True)
    print(fitted)
    assert fitted.converged
    assert abs(fitted.params["beta"] - 1.78) < 0.12
    assert abs(fitted.params["gamma"] - 0.47) < 0.02
    model, key = epidemic(fitted.params), jax.random.key(0)
    paths = dk.sample_posterior(key, model, rows.date, rows.in_bed, samples=1000)
    smoothed = dk.smooth(model, rows.date, rows.in_bed)
    bands = [dk.plot.estimate(rows.date, smoothed, i).collections[0].get_paths()[0] for i in (0, 1)]
    for array in (
        paths,
        *dk.simulate(key, model, rows.date, runs=1000),
        *(b.vertices for b in bands),
    ):
        assert (array >= 0).all()


def test_particles_confirm_the_likelihood_of_influenza(recordings):
    rows = pd.read_csv(recordings / "influenza.csv", parse_dates=["date"])
    arguments = epidemic({"beta": 1.78, "gamma": 0.47}), rows.date, rows.in_bed
    found = dk.filter(*arguments, dk.Particles(20_000, key=jax.random.key(0)))
    assert abs(found.log_likelihood - dk.log_likelihood(*arguments)) < 1.5
