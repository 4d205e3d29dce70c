import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..inference import test_features as featured
from ..models import SPRING, TIMES, YS, base, close, spring
from ..oracle import kalman

slow, KEY = pytest.mark.slow, jax.random.key(0)
KINDS = [dk.Ensemble, dk.Particles]
MESH = dk.RungeKutta(4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_start_of_a_long_series_with_noise_on_one_state(kind):
    parts = SPRING | {"G": np.diag([0, 0.6]), "H": np.eye(2)[:1], "R": np.eye(1) / 10}
    times = np.arange(1, 201) / 5
    ys = np.asarray(dk.simulate(KEY, spring(**parts), times, MESH)[1])
    ours = dk.smooth(spring(**parts), times, ys, kind(20_000, key=KEY, scheme=MESH))
    deviations = np.sqrt((exact := dk.smooth(spring(**parts), times, ys)).variances)
    for errors in (ours.means - exact.means) / deviations, ours.variances**0.5 / deviations - 1:
        assert np.abs(errors[:5]).max() < 0.1
        assert np.abs(errors).mean() < 0.03
    close(ours.reading_covs, exact.reading_covs, atol=0.01)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_feature_in_a_batch_and_in_samples(kind):
    """The last reading is wild for particles, so it is left out."""
    model, method = (
        featured.model(observation_cov=0.25),
        kind(40_000, key=KEY, scheme=featured.MESH),
    )
    ys = np.where(np.arange(5)[:, None] < 4, featured.YS, np.nan)
    right = featured.exact(ys)
    batch = dk.smooth_batch(model, featured.TIMES, [ys, ys], method, **featured.INPUTS)
    featured.check(jax.tree.map(lambda a: a[1], batch), right[:2], atol=0.04)
    assert (batch.means[0] != batch.means[1]).all()
    paths = dk.sample_posterior(
        KEY, model, featured.TIMES, ys, method, samples=5000, **featured.INPUTS
    )
    exact = dk.sample_posterior(KEY, model, featured.TIMES, ys, samples=50_000, **featured.INPUTS)
    close(paths.mean(axis=0), right[0], atol=0.05)
    close(*(np.cov(np.reshape(p, (len(p), -1)).T) for p in (paths, exact)), atol=0.04)


@slow
def test_particles_carry_a_late_reading_of_the_sign_back_through_two_wells():
    wells = base(
        drift=lambda t, x, args: 2 * (x - x**3),
        diffusion=0.2,
        observation=lambda t, x, args: jnp.array([x[0] ** 2, x[0]]),
        observation_cov=[0.09, 0.25],
    )
    times, ys = np.arange(1, 61) / 2, np.tile([1.0, np.nan], (60, 1))
    method = dk.Particles(20_000, key=KEY, scheme=dk.RungeKutta(32))
    assert dk.smooth(wells, times, ys, method).variances[5, 0] > 0.9
    ys[-1, 1] = -2
    result = dk.smooth(wells, times, ys, method)
    close(result.means[5], -1, atol=0.03)
    assert 1 < result.variances[5, 0] / (0.2**2 / 8) < 1.6  # the linearised well's is σ² / 2λ


@slow
def test_a_localised_ensemble_smooths_many_chaotic_states():
    lorenz = base(
        drift=lambda t, x, args: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8,
        diffusion=0,
        initial_mean=np.full(40, 2.0),
        initial_cov=4,
    )
    times, apart = (
        np.arange(300) / 20,
        20 - np.abs(np.abs(np.arange(40) - np.arange(40)[:, None]) - 20),
    )
    states, ys = dk.simulate(KEY, lorenz, times)
    weights = np.exp(-((apart / 4) ** 2) / 2) * (apart < 12)
    method = dk.Ensemble(10, key=KEY, inflation=1.04, localisation=weights)
    filtered, smoothed = (call(lorenz, times, ys, method) for call in (dk.filter, dk.smooth))
    errors = [np.std(result.means[100:] - states[100:]) for result in (filtered, smoothed)]
    assert errors[1] < 0.75 * errors[0]
    assert 0.6 < smoothed.variances[100:].mean() ** 0.5 / errors[1] < 1.4
    traced = jax.make_jaxpr(
        lambda: dk.smooth(lorenz, times[:7], ys[:7], dk.Ensemble(10, key=KEY)).variances
    )
    with dk.backend("xla"):
        assert "40,40" not in str(traced())


@slow
def test_localisation_keeps_a_reading_from_a_state_that_it_does_not_reach():
    model = base(initial_mean=[0, 0], initial_cov=1)
    ys, method = (
        np.c_[YS[:, 0], np.full(6, np.nan)],
        dk.Ensemble(5, key=KEY, localisation=np.eye(2)),
    )
    filtered, smoothed = (call(model, TIMES, ys, method) for call in (dk.filter, dk.smooth))
    close(smoothed.means[:, 1], filtered.means[:, 1])
    assert (smoothed.variances[:-1, 0] != filtered.variances[:-1, 0]).all()


@slow
def test_an_ensembles_smoother_has_a_gradient_and_that_of_particles_is_refused():
    def first(scale, kind):
        method = kind(5000, key=KEY, scheme=MESH)
        return dk.smooth(spring(R=scale * SPRING["R"]), TIMES, YS, method).means[0, 0]

    low, high = (
        kalman.smoothed(TIMES, YS, **SPRING | {"R": s * SPRING["R"]})[0] for s in (0.99, 1.01)
    )
    close(jax.grad(first)(1.0, dk.Ensemble), (high - low)[0, 0] / 0.02, atol=0.02)
    with pytest.raises(TypeError, match="smoother of Particles has no derivative"):
        jax.grad(first)(1.0, dk.Particles)


@slow
def test_paths_that_collapse_are_warned_of():
    model, times = base(diffusion=0, initial_cov=1e4), np.arange(1.0, 30)
    with pytest.warns(RuntimeWarning) as caught:
        dk.smooth(model, times, np.zeros(29), dk.Particles(200, key=KEY))
    assert any("smoothed paths have collapsed" in str(w.message) for w in caught)
