"""`converged` means a maximum, and the result answers the next questions: against least squares."""

import dataclasses
import logging
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import dfekf_jax as dk

from ..models import base, close, reactor, relaxing

pytestmark = pytest.mark.usefixtures("tiny_data")

ONE_STEP, RNG = dk.Method(scheme=dk.EulerMaruyama(1)), np.random.default_rng(0)
KEY, TIMES = jax.random.key(0), np.arange(30.0)
DESIGN = np.c_[np.ones(30), np.sin(TIMES), TIMES / 30]
YS = DESIGN @ [1, 2, -3] + RNG.normal(size=30)


def combination(t, x, weights, u):
    return u @ weights


def static(t, x, weights, u):
    return 0 * x


def regression(weights, variance=1.0):
    known = {"diffusion": 0, "initial_cov": 0, "t0": None, "observation_cov": variance}
    return base(drift=static, observation=combination, args=jnp.array(weights), **known)


def from_dict(p):
    return regression(list(p.values()))


def regress(build, start, design=DESIGN, ys=YS, **options):
    return dk.fit(build, start, TIMES, ys, ONE_STEP, inputs=design, **options)


def least_squares(design, ys=YS):
    """The weights, and the inverse of a root of their covariance."""
    q, r = np.linalg.qr(design)
    return np.linalg.solve(r, q.T @ ys), r


def check(fitted, design, ys=YS, tolerance=1e-3):
    weights, root = least_squares(design, ys)
    assert fitted.converged
    assert not fitted.unidentified
    close(root @ (np.hstack(jax.tree.leaves(fitted.params)) - weights), 0, atol=10 * tolerance)
    if fitted.cov is not None:
        inverse = np.linalg.inv(root)
        errors = np.linalg.norm(inverse, axis=1)
        scales = np.outer(errors, errors)
        close(fitted.cov / scales, inverse @ inverse.T / scales, atol=tolerance)


@pytest.mark.parametrize(
    ("design", "start", "stderr"),
    [
        (np.c_[np.ones(30), 2000 + TIMES / 2, np.sin(TIMES)], [1, 1, 1], True),
        (DESIGN * [100, 4e-7, 1], [0.02, 4e6, 1], True),
        (DESIGN * 1e9, [0, 0, 0], False),
        (DESIGN, [1e-9, 1e-9, 1e-9], False),
    ],
    ids=["years", "ohms and joules", "tiny from zero", "from tiny"],
)
def test_awkward_units(design, start, stderr):
    check(regress(regression, np.array(start, float), design, stderr=stderr), design)


def test_a_line_far_from_the_origin_in_float32(float32):
    design = np.c_[np.ones(30), 100 + TIMES]
    check(regress(from_dict, {"a": 1, "b": 1}, design), design, tolerance=3e-3)


@pytest.mark.parametrize("as_dict", [False, True])
def test_any_units_and_mixtures(as_dict):
    reached = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        turn, again = (stats.ortho_group.rvs(3, random_state=rng) for _ in range(2))
        design = DESIGN @ turn * 10 ** rng.uniform(-3, 3, 3) @ again * 10 ** rng.uniform(-10, 10, 3)
        start = rng.choice([0, 1, -1], 3) * 10 ** rng.uniform(-10, 10, 3)
        arguments = (
            (from_dict, dict(zip("abc", start, strict=True))) if as_dict else (regression, start)
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            fitted = regress(*arguments, design)
        if fitted.converged:
            check(fitted, design)
        assert fitted.converged or any("not converged" in str(w.message) for w in caught)
        reached += fitted.converged
    print(f"{reached} of 40 converged")
    assert reached >= 38


def test_it_leaves_a_saddle():
    def build(c):
        return base(observation=lambda t, x, c: c * x, diffusion=0, args=c)

    close(abs(dk.fit(build, 0.0, [1], [3], ONE_STEP, stderr=False).params), 8**0.5, rtol=1e-4)


def noisy_level(p):
    return base(diffusion=jnp.exp(p["log_noise"]), observation_cov=jnp.exp(p["log_r"]))


def test_a_logarithm_that_runs_off_is_named():
    ys = (-1) ** TIMES
    with pytest.warns(RuntimeWarning, match=r"Not identified by the data: params\['log_noise'\]\."):
        fitted = dk.fit(noisy_level, {"log_noise": 0, "log_r": 1}, TIMES, ys, ONE_STEP)
    close(fitted.stderr["log_r"], (2 / 29) ** 0.5, rtol=0.02)
    profile = fitted.profile("log_noise")
    assert profile.interval[0] == -np.inf
    assert -4 < profile.interval[1] < 0


def test_it_finds_the_way_off_a_plateau():
    ys = np.cumsum(YS)
    near, far = (
        dk.fit(
            noisy_level, {"log_noise": start, "log_r": 1}, TIMES, ys + 3 * (-1) ** TIMES, ONE_STEP
        )
        for start in (0, -60)
    )
    close(far.log_likelihood, near.log_likelihood)


def test_only_and_all_that_is_free_is_named():
    def build(p):
        return regression([p["a"] + 1e-7 * p["b"], p["c"] * p["d"], p["e"]])

    with pytest.warns(RuntimeWarning, match="Not identified"):
        fitted = regress(build, dict.fromkeys("abcde", 1.0))
    assert fitted.unidentified == tuple(f"params['{name}']" for name in "abcd")
    weights, root = least_squares(DESIGN)
    half = 1.959964 * np.linalg.norm(np.linalg.inv(root), axis=1)
    found = fitted.interval(lambda p: build(p).args)
    close(found, [weights - half, weights + half], rtol=1e-3)
    assert fitted.interval(lambda p: p["c"] + p["e"]) == (-np.inf, np.inf)
    assert fitted.profile("a").interval == (-np.inf, np.inf)


def test_a_switch_without_events_is_not_called_a_maximum():
    def build(at):
        return base(
            observation=lambda t, x, at: x + 5 * (t > at), initial_cov=0, diffusion=0, args=at
        )

    with pytest.warns(RuntimeWarning, match="needs `events`"):
        assert not dk.fit(build, 3.3, TIMES, 5.0 * (TIMES > 20), ONE_STEP).converged


@pytest.mark.parametrize(
    ("build", "start", "bounds"),
    [
        (from_dict, {"a": 1, "b": 1, "c": 0}, {"b": (0, 1.5), "c": (None, 0)}),
        (regression, np.array([1.0, 1, 0]), ([None, 0, None], [None, 1.5, 0])),
    ],
)
def test_an_estimate_on_a_bound(build, start, bounds):
    fitted = regress(build, start, bounds=bounds)
    right = optimize.lsq_linear(DESIGN, YS, ([-np.inf, 0, -np.inf], [np.inf, 1.5, 0]), tol=1e-14)
    frame = fitted.to_frame()
    close(frame.estimate, right.x, atol=1e-5)
    assert fitted.converged
    assert fitted.on_bound == fitted.names[1:2]
    assert "= 1.5, on a bound" in str(fitted)
    free = DESIGN[:, ::2]
    close(
        frame.stderr,
        np.insert(np.diag(np.linalg.inv(free.T @ free)) ** 0.5, 1, np.nan),
        equal_nan=True,
    )
    assert fitted.profile(fitted.names[1]).interval[1] == 1.5
    with pytest.warns(RuntimeWarning, match="Use `profile`"):
        assert np.isnan(fitted.interval(lambda p: build(p).args[1])).all()


def with_variance(p):
    return regression(p["weights"], p["variance"])


def test_the_next_questions():
    fitted = regress(with_variance, {"weights": np.zeros(3), "variance": 1}, positive="variance")
    weights, root = least_squares(DESIGN)
    variance = np.mean((YS - DESIGN @ weights) ** 2)
    cov = variance * np.linalg.inv(root.T @ root)
    assert fitted.names == ("variance", "weights[0]", "weights[1]", "weights[2]")
    close(fitted.cov[1:, 1:], cov, rtol=1e-5)
    close(fitted.cov[0], [variance**2 / 15, 0, 0, 0], atol=1e-6)
    close(
        [fitted.aic, fitted.bic],
        np.array([8, 4 * np.log(30)]) + 30 * np.log(2 * np.pi * np.e * variance),
    )
    close(
        dk.log_likelihood(fitted.model, TIMES, YS, ONE_STEP, inputs=DESIGN), fitted.log_likelihood
    )
    slopes = np.array([0, 1 / weights[2], -weights[1] / weights[2] ** 2])
    right = stats.norm.interval(0.9, weights[1] / weights[2], (slopes @ cov @ slopes) ** 0.5)
    close(fitted.interval(lambda p: p["weights"][1] / p["weights"][2], 0.9), right, rtol=1e-5)
    assert "95% from" in str(fitted).splitlines()[2]

    profile = fitted.profile("weights[1]")
    falls = 15 * np.log1p((profile.values - weights[1]) ** 2 / cov[1, 1] / 30)
    close(profile.log_likelihoods, fitted.log_likelihood - falls, atol=1e-5)
    half = (30 * cov[1, 1] * np.expm1(stats.chi2.ppf(0.95, 1) / 30)) ** 0.5
    close(profile.interval, weights[1] + np.array([-half, half]), rtol=1e-3)
    assert dk.plot.profile(profile).get_xlabel() == "weights[1]"

    stored = pickle.loads(pickle.dumps(fitted))
    assert str(stored) == str(fitted)
    close(stored.model.args, weights, rtol=1e-5)
    with pytest.raises(ValueError, match="unpickled"):
        stored.profile("variance")
    with pytest.raises(ValueError, match="`name` must be one of"):
        fitted.profile("weight")


@pytest.fixture
def compilations(caplog):
    """Counts them from the last time that it was asked."""

    def count():
        found = sum("Compiling" in record.message for record in caplog.records)
        caplog.clear()
        return found

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield count


@dataclasses.dataclass
class Sensor:
    gain: jax.Array
    offset: float

    def read(self, t, x, args):
        return self.gain * t + self.offset


def test_a_second_fit_compiles_nothing_and_is_never_stale(compilations):
    settings = {"offset": 0.0}

    def in_args(gain):
        return base(
            observation=lambda t, x, p: p[0] * t + p[1], args=(gain, settings["offset"]), **known
        )

    def captured(gain):
        offset = settings["offset"]
        return base(observation=lambda t, x, args: gain * t + offset, **known)

    def in_object(gain):
        return base(observation=Sensor(gain, settings["offset"]).read, **known)

    def compiles(build, start, times, ys):
        compilations()
        fitted = dk.fit(build, start, times, ys, ONE_STEP)
        fitted.profile("params")
        count = compilations()
        close(fitted.params, times @ (ys - settings["offset"]) / (times @ times), rtol=1e-5)
        return count

    known, noise = {"diffusion": 0, "initial_cov": 0}, RNG.normal(size=(2, 30)) / 2
    for build in in_args, captured, in_object:
        settings["offset"] = 0.0
        assert compiles(build, 1.0, TIMES, TIMES + noise[0])
        assert not compiles(build, -7.0, TIMES / 3 + 1, noise[1])
        settings["offset"] = 5.0
        assert bool(compiles(build, 1.0, TIMES, TIMES + 5 + noise[0])) == (build is not in_args)


def test_too_many_parameters_for_standard_errors_are_refused_at_once():
    with pytest.raises(ValueError, match="`stderr` is limited"):
        dk.fit(None, np.zeros(10**5), TIMES, YS, stderr=True)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"z": (0, 1)}, r"`bounds` names \['z'\]"),
        ({"a": (2, 3)}, "hold the start"),
        ([(0, 1)], "pairs"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        regress(from_dict, dict.fromkeys("abc", 1.0), bounds=bounds)


@pytest.mark.slow
def test_a_mesh_that_suits_only_the_start_is_named():
    times = np.cumsum(np.tile([0.05, 0.05, 2], 100))
    ys = dk.simulate(KEY, relaxing({"rate": 8.0, "noise": 4.0}), times)[1]
    method = dk.Method(scheme=dk.RungeKutta(4))
    with pytest.warns(RuntimeWarning, match="mesh is too coarse") as caught:
        dk.fit(relaxing, {"rate": 0.5, "noise": 1}, times, ys, method, positive=True, stderr=False)
    assert not any("`steps`" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_innovations_that_do_not_fit_get_a_warning():
    times = np.arange(1, 101) / 10
    ys = dk.simulate(KEY, reactor(initial_mean=[3, 1]), times, start="mean")[1]
    with pytest.warns(RuntimeWarning, match="innovations do not fit"):
        print(dk.fit(lambda rate: reactor(args=rate), 0.3, times, ys, positive=True, stderr=False))


def dragged(drag):
    fields = {"initial_mean": [0, 0], "initial_cov": 0.1, "observation_cov": 0.01, "args": drag}
    return base(drift=lambda t, x, drag: -drag * jnp.linalg.norm(x) * x, **fields)


@pytest.mark.slow
def test_a_drift_whose_gradient_is_nan_at_rest():
    times, method = np.arange(1, 201) / 2, dk.Method(scheme=dk.RungeKutta(4))
    ys = dk.simulate(KEY, dragged(0.3), times, method.scheme)[1]

    def likelihood(drag, method=method):
        return dk.log_likelihood(dragged(drag), times, ys, method)

    fitted = dk.fit(dragged, 1.0, times, ys, method, positive=True)
    best = optimize.minimize_scalar(lambda drag: -likelihood(float(drag)), bounds=(0.1, 1))
    close(fitted.params, best.x, rtol=1e-3)
    assert 0.01 < fitted.stderr < 0.1
    assert likelihood(0.3, dk.tune_alpha(dragged(0.3), times, ys, method)) >= likelihood(0.3)
