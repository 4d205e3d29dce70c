import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dfekf_jax as dk

from ..models import FORMS, SPRING, bent_model, close, linear, spring
from ..oracle import kalman

pytestmark = pytest.mark.slow

seeds = given(seed=st.integers(0, 2**32))
FINE = dk.RungeKutta(max_step=0.005)


def series(seed):
    """Uneven times with ties, and readings with gaps, on a grid of eighths."""
    rng = np.random.default_rng(seed)
    ys = rng.normal(size=(6, 2))
    ys[rng.random((6, 2)) < 0.3] = np.nan
    return rng.integers(0, 5, 6).cumsum() / 8, ys


@seeds
def test_online_equals_batch_equals_resumed(seed):
    (times, ys), model = series(seed), bent_model()
    whole, state, total = dk.filter(model, times, ys), dk.init(model), 0
    for k in range(6):
        state, info = dk.update(model, dk.predict(model, state, times[k]), ys[k])
        total += info.log_likelihood
        close(state.mean, whole.means[k])
        close(state.cov, whole.covs[k])
        close(info.innovation, whole.innovations[k], equal_nan=True)
        if k == 2:
            close(dk.filter(model, times[3:], ys[3:], state=state).means, whole.means[3:])
    close(total, whole.log_likelihood)
    assert state.t == whole.final.t == times[-1]
    close(dk.filter_batch(model, times, np.array([ys + 1, ys, -ys])).covs[1], whole.covs)


@pytest.mark.parametrize("form", FORMS)
@seeds
def test_the_forms_agree_with_the_exact_filter(form, seed):
    times, ys = series(seed)
    result = dk.filter(spring(), times, ys, dk.Method(scheme=FINE, form=FORMS[form]))
    for ours, exact in zip(
        (result.means, result.covs, result.log_likelihood),
        kalman.filtered(times, ys, **SPRING),
        strict=True,
    ):
        close(ours, exact, atol=1e-8)


def rescaled(x_unit, y_unit, A, G, H, R, mean, cov):
    A, G, H = A * x_unit[:, None] / x_unit, G * x_unit[:, None], H * y_unit[:, None] / x_unit
    return spring(
        A=A,
        G=G,
        H=H,
        R=R * np.outer(y_unit, y_unit),
        mean=mean * x_unit,
        cov=cov * np.outer(x_unit, x_unit),
    )


@pytest.mark.parametrize(
    ("call", "form"),
    [*((dk.filter, form) for form in FORMS), (dk.smooth, "one_qr"), (dk.smooth, "svd")],
)
@seeds
def test_rescaling_units_rescales_the_answer(call, form, seed):
    (times, ys), method = series(seed), dk.Method(form=FORMS[form])
    x_unit, y_unit = 10.0 ** np.random.default_rng(seed).integers(-25, 25, (2, 2))
    plain = call(spring(), times, ys, method)
    scaled = call(rescaled(x_unit, y_unit, **SPRING), times, ys * y_unit, method)
    close(scaled.means / x_unit, plain.means)
    close(scaled.covs / np.outer(x_unit, x_unit), plain.covs)


@seeds
def test_a_missing_reading_equals_an_omitted_one(seed):
    times, ys = series(seed)
    ys[[1, 3, 4]] = np.nan
    method, kept = dk.Method(scheme=dk.RungeKutta(max_step=1 / 16)), np.array([0, 2, 5])
    missing = dk.filter(bent_model(), times, ys, method)
    omitted = dk.filter(bent_model(), times[kept], ys[kept], method)
    # The noise at a missing reading's node is added in two parts, which changes only rounding.
    close(missing.means[kept], omitted.means, atol=1e-8)
    close(missing.covs[kept], omitted.covs, atol=1e-8)
    close(missing.log_likelihood, omitted.log_likelihood, atol=1e-8)


@seeds
def test_the_smoother_is_exact(seed):
    times, ys = series(seed)
    # A known start with noise on one state makes the predicted covariance singular.
    for changes in (
        {},
        {"cov": np.zeros((2, 2)), "G": np.diag([0.0, 1.0]), "A": np.diag([-0.5, -1])},
        {"cov": np.ones((2, 2)), "G": np.zeros((2, 2))},
    ):
        result = dk.smooth(spring(**changes), times, ys, dk.Method(scheme=FINE))
        means, covs, _ = kalman.smoothed(times, ys, **SPRING | changes)
        close(result.means, means, atol=1e-8)
        close(result.covs, covs, atol=1e-8)


def test_posterior_samples_have_the_joint_moments():
    (times, ys), count = series(3), 40_000
    paths = dk.sample_posterior(jax.random.key(0), spring(), times, ys, samples=count)
    means, joint, _ = kalman.posterior(times=times, ys=ys, **SPRING)
    error = 5 * joint.max() * np.sqrt(2 / count)
    assert paths.shape == (count, 6, 2)
    close(paths.mean(axis=0), means, atol=5 * np.sqrt(joint.max() / count))
    close(np.cov(paths.reshape(count, -1).T), joint, atol=error)


def test_a_forecast_from_a_state_of_another_form():
    times, ys = series(4)
    final = dk.filter(spring(), times, ys, dk.Method(scheme=FINE, form=dk.Conventional())).final
    later = times[-1] + np.array([0.0, 0.5, 2.0])
    ahead = dk.forecast(spring(), final, later, dk.Method(scheme=FINE))
    means, covs, _ = kalman.smoothed(
        np.r_[times, later], np.vstack([ys, np.full((3, 2), np.nan)]), **SPRING
    )
    H, R = SPRING["H"], SPRING["R"]
    close(ahead.means, means[6:])
    close(ahead.covs, covs[6:])
    close(ahead.reading_means, means[6:] @ H.T)
    close(ahead.reading_covs, H @ covs[6:] @ H.T + R)


def test_a_factor_equals_its_product():
    times, ys = series(5)
    wide = np.array([[0.3, 0.1, -0.2], [0.0, 0.4, 0.5]])
    factored = dataclasses.replace(
        spring(), initial_cov=dk.Factor(wide), observation_cov=dk.Factor([0.5, 2])
    )
    plain = spring(cov=wide @ wide.T, R=np.diag([0.25, 4]))
    close(dk.filter(factored, times, ys).covs, dk.filter(plain, times, ys).covs)


@pytest.mark.parametrize("form", ["one_qr", "plain"])
def test_a_long_state_agrees_with_the_exact_filter(form):
    rng, n = np.random.default_rng(0), 18
    parts = {
        "A": rng.normal(size=(n, n)) / 4 - np.eye(n),
        "G": rng.normal(size=(n, 3)),
        "H": rng.normal(size=(2, n)),
        "R": SPRING["R"],
        "mean": rng.normal(size=n),
        "cov": np.eye(n),
    }
    times, ys = series(0)
    method = dk.Method(scheme=FINE, form=FORMS[form])
    result = dk.filter_batch(linear(**parts), times, [ys + k for k in range(5)], method)
    for k in 0, 4:
        ours = result.means[k], result.covs[k], result.log_likelihood[k]
        for found, exact in zip(ours, kalman.filtered(times, ys + k, **parts), strict=True):
            close(found, exact, atol=1e-8)
