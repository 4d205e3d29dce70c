"""What an ensemble and particles both serve, against the Kalman filter."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax import plot

from ..inference import test_features as features
from ..models import SPRING, TIMES, YS, base, close, error_in_deviations, relaxing, spring
from ..oracle import kalman

slow = pytest.mark.slow
KEY, COUNT = jax.random.key(0), 20_000
GAPPY = np.where([[0, 0], [1, 0], [0, 0], [1, 1], [0, 1], [0, 0]], np.nan, YS)


@pytest.fixture(params=[dk.Ensemble, dk.Particles], scope="module")
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def method(kind):
    return kind(COUNT, key=KEY)


@pytest.fixture(scope="module")
def result(method):
    return dk.filter(spring(), TIMES, GAPPY, method)


def test_many_members_give_the_kalman_filter(result):
    means, covs, total = kalman.filtered(TIMES, GAPPY, **SPRING)
    assert error_in_deviations(result, means, covs) < 0.1
    close(result.log_likelihood, total, atol=0.15)
    plain = dk.filter(spring(), TIMES, GAPPY)
    for name in "predicted_means", "predicted_covs", "innovations", "innovation_covs":
        close(
            getattr(result, name), getattr(plain, name), atol=0.04, equal_nan=name == "innovations"
        )
    close(result.variances, np.einsum("kii->ki", result.covs))
    close(result.cov_factors @ result.cov_factors.mT, result.covs)


def test_the_final_state_holds_the_members(kind, result):
    state = result.final
    assert state.members.shape == (COUNT, 2)
    close(np.average(state.members, 0, state.weights), result.means[-1])
    close(state.cov, result.covs[-1])
    if kind is dk.Particles:
        close(result.ess[-1], 1 / np.sum(state.weights**2))
    else:
        assert result.ess is None


def test_the_plots_and_a_pickle(result):
    restored = pickle.loads(pickle.dumps(result))
    close(restored.innovation_covs, result.innovation_covs)
    for artists in plot.estimate(TIMES, restored, state=1), plot.innovations(TIMES, restored):
        assert artists
    plt.close("all")


@slow
def test_the_error_falls_as_one_over_the_root_of_the_count(kind):
    means, covs, _ = kalman.filtered(TIMES, YS / 2, **SPRING)
    deviations, errors = np.sqrt(np.einsum("kii->ki", covs)), []
    for count in 400, 25_600:
        batch = dk.filter_batch(spring(), TIMES, np.tile(YS / 2, (40, 1, 1)), kind(count, key=KEY))
        assert len(set(batch.log_likelihood.tolist())) == 40  # each run has its own randomness
        errors.append(np.sqrt(np.mean(((batch.means - means) / deviations) ** 2)))
    assert 6 < errors[0] / errors[1] < 10.5


@slow
def test_the_online_steps_and_a_saved_state_give_the_same_numbers(method, result, tmp_path):
    state, total = dk.init(spring(), method), 0
    for t, y, mean in zip(TIMES, GAPPY, result.means, strict=True):
        state.save(tmp_path / "state.npz")
        state = dk.predict(spring(), dk.State.load(tmp_path / "state.npz"), t, method)
        state, info = dk.update(spring(), state, y, method)
        total += info.log_likelihood
        close(state.mean, mean)
    close(total, result.log_likelihood)
    close(info.innovation_cov, result.innovation_covs[-1])


@slow
def test_a_forecast_over_a_long_gap(method, result):
    ahead = dk.forecast(spring(), result.final, [3, 300], method)
    exact = dk.forecast(spring(), dk.filter(spring(), TIMES, GAPPY).final, [3, 300])
    assert error_in_deviations(ahead, exact.means, exact.covs) < 0.06
    close(ahead.reading_covs, exact.reading_covs, atol=0.05)


@slow
def test_a_model_with_every_feature(kind, method):
    model = features.model()
    if kind is dk.Ensemble:
        model = features.model(observation_cov=0.25)
    found = dk.filter(model, features.TIMES, features.YS, method, **features.INPUTS)
    means, covs, total = features.filtered()
    assert error_in_deviations(found, means, covs) < 0.15
    close(found.log_likelihood, total, atol=0.2)


@slow
def test_angles_on_both_sides_of_the_cut(method):
    def wrapped(t, x, args):
        return jnp.arctan2(jnp.sin(x), jnp.cos(x))

    fields = {"diffusion": 0.2, "observation_cov": 0.04, "initial_mean": 3.1, "initial_cov": 0.04}
    model = base(observation=wrapped, project=wrapped, angles=[0], **fields)
    found = dk.filter(model, [1, 2], [-3.1, 3.0], method)
    exact = dk.filter(base(**fields), [1, 2], [2 * np.pi - 3.1, 3.0])
    close(np.exp(1j * found.means), np.exp(1j * exact.means), atol=0.01)
    close(found.covs, exact.covs, rtol=0.05)


@slow
def test_the_gradient_is_the_score(kind):
    times, ys = np.arange(1, 21) / 2, np.sin(np.arange(20)) / 2

    def likelihood(p, method):
        return dk.log_likelihood(relaxing(p), times, ys, method)

    p = {"rate": 2.0, "noise": 0.4}
    exact = jax.grad(likelihood)(p, dk.Method(scheme=dk.RungeKutta(4)))
    found = jax.grad(likelihood)(p, kind(200_000, key=KEY, scheme=dk.RungeKutta(4)))
    close(list(found.values()), list(exact.values()), rtol=0.1)


@slow
def test_a_study(kind, tmp_path):
    methods = {"members": kind(300, key=KEY), "exact": dk.Method()}
    options = {"runs": 100, "path": tmp_path / "study.npz"}
    study = dk.monte_carlo(KEY, spring(R=1.0), TIMES, methods, **options)
    close(study.armse["members"], study.armse["exact"], rtol=0.02)
    close(study.nees["members"].mean(), study.nees["exact"].mean(), rtol=0.06)
    methods["members"] = kind(300, key=jax.random.key(1))
    with pytest.raises(ValueError, match="other settings"):
        dk.monte_carlo(KEY, spring(R=1.0), TIMES, methods, **options)


@slow
@pytest.mark.parametrize("scheme", [dk.Exponential(), dk.ItoTaylor(16), dk.EulerMaruyama(64)])
def test_the_other_schemes(scheme):
    found = dk.filter(spring(), TIMES, YS, dk.Ensemble(COUNT, key=KEY, scheme=scheme))
    assert error_in_deviations(found, *kalman.filtered(TIMES, YS, **SPRING)[:2]) < 0.1


@slow
def test_noise_that_grows_with_the_state(float32):
    """Geometric Brownian motion, whose moments are known."""
    model = base(
        drift=lambda t, x, args: x / 10,
        diffusion=lambda t, x, args: 0.3 * x,
        initial_mean=1,
        initial_cov=0,
    )
    found = dk.filter(model, [4], [np.nan], dk.Particles(200_000, key=KEY))
    close(found.means, np.exp(0.4), rtol=0.01)
    close(found.covs, np.exp(0.8) * np.expm1(0.36), rtol=0.04)


def test_what_they_do_not_serve_is_refused_by_name(kind, method, result):
    name, arguments = kind.__name__, (spring(), TIMES, YS)
    for call in dk.tune_alpha, dk.choose_mesh:
        with pytest.raises(TypeError, match=f"`{call.__name__}` cannot take {name}"):
            call(*arguments, method)
    with pytest.raises(ValueError, match=f"`gate` cannot go with {name}"):
        dk.filter(*arguments, method, gate=0.99)
    for other in dk.Method(), kind(7, key=KEY):
        with pytest.raises(ValueError, match=f"must be {name}\\({COUNT}"):
            dk.predict(spring(), result.final, 9, other)


@pytest.mark.parametrize(
    ("make", "count", "options", "message"),
    [
        (dk.Ensemble, 1, {}, "`count`"),
        (dk.Particles, 10**9, {}, "the limit is 1e8"),
        (dk.Particles, 9, {"key": 0}, "`key`"),
        (dk.Particles, 9, {"scheme": "euler"}, "`scheme`"),
        (dk.Particles, 9, {"resample_below": 2}, "`resample_below` must be a share"),
        (dk.Particles, 9, {"regularise": -1}, "`regularise`"),
        (dk.Ensemble, 9, {"inflation": 0}, "`inflation`"),
        (dk.Ensemble, 9, {"localisation": [1, 1]}, "`localisation` must have shape"),
        (dk.Ensemble, 9, {"localisation": [[1, -1]]}, "weights from 0 to 1"),
    ],
)
def test_bad_settings(make, count, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(count, **{"key": KEY} | options)
