import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import dfekf_jax as dk
from dfekf_jax._learning.posterior.diagnostics import effective_size, rhat

from ..models import base, close

slow, KEY = pytest.mark.slow, jax.random.key(0)
ONE_STEP = dk.Method(scheme=dk.RungeKutta(1, quadrature="end"))
TIMES, YS = np.arange(12.0), np.random.default_rng(0).normal(3, 2, 12)
# ArviZ warns of its own next version on import.
arviz_warns = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def constant(p):
    return base(diffusion=0, initial_mean=p["$mean"], initial_cov=0, observation_cov=p["variance"])


def assert_follows(draws, distribution):
    assert stats.kstest(np.ravel(draws), distribution.cdf).statistic < 0.04


@slow
@arviz_warns
def test_a_mean_and_a_variance_under_jeffreys_prior():
    start, options = {"$mean": 0.0, "variance": 1.0}, {"positive": "variance"}
    fitted = dk.fit(
        constant, start, TIMES, YS, ONE_STEP, log_prior=lambda p: -jnp.log(p["variance"]), **options
    )
    found = fitted.sample(KEY, samples=2000)
    assert (found.params["variance"].shape, found.divergences) == ((4, 2000), 0)
    assert_follows(found.params["variance"], stats.invgamma(5.5, scale=6 * YS.var()))
    assert_follows(found.params["$mean"], stats.t(11, YS.mean(), stats.sem(YS)))
    assert found.rhat["variance"] < 1.01
    assert found.ess["$mean"] > 2000
    close(found.to_frame().loc[(2, 7), "variance"], found.params["variance"][2, 7])
    close(found.to_arviz().posterior["$mean"], found.params["$mean"])
    assert "R-hat" in str(pickle.loads(pickle.dumps(found)))
    axes = dk.plot.posterior(found)
    axes[0, 0].figure.canvas.draw()
    assert axes[1, 0].get_xlabel() == "$mean"
    plt.close("all")
    with pytest.warns(RuntimeWarning, match="have not mixed"):
        fitted.sample(KEY, samples=5)
    with pytest.raises(ValueError, match="was unpickled"):
        pickle.loads(pickle.dumps(fitted)).sample(KEY)


@slow
def test_flat_priors_between_bounds_and_on_one():
    """The second mean's estimate is on its bound. The third is not identified, but is bounded."""

    def build(means):
        return base(diffusion=0, initial_mean=means[:2], initial_cov=0, observation_cov=4)

    limits, error = (np.array([2, -np.inf, 0]), np.array([4, 2.5, 1])), 2 / 12**0.5
    with pytest.warns(RuntimeWarning, match="Not identified"):
        fitted = dk.fit(build, np.array([3, 1, 0.5]), TIMES, np.c_[YS, YS], ONE_STEP, bounds=limits)
    draws = fitted.sample(KEY, samples=2000).params
    for k in 0, 1:
        ends = ((side[k] - YS.mean()) / error for side in limits)
        assert_follows(draws[..., k], stats.truncnorm(*ends, YS.mean(), error))
    assert_follows(draws[..., 2], stats.uniform())


def test_a_flat_prior_on_what_the_data_leave_free_is_refused():
    start = {"$mean": 0.0, "variance": 1.0, "idle": 1.0}
    for prior in None, lambda p: -(p["$mean"] ** 2) / 200:
        with pytest.warns(RuntimeWarning, match="Not identified"):
            fitted = dk.fit(
                constant, start, TIMES, YS, ONE_STEP, positive="variance", log_prior=prior
            )
        with pytest.raises(ValueError, match=r"do not identify params\['idle'\], and its prior"):
            fitted.sample(KEY)


@slow
def test_nuts_and_the_particle_chain_agree_on_logistic_growth():
    def build(p):
        return base(
            drift=lambda t, x, p: p[0] * x * (1 - x / p[1]),
            diffusion=0.1,
            observation_cov=0.09,
            initial_mean=1,
            initial_cov=0.01,
            args=p,
        )

    times, scheme = np.arange(1.0, 16), dk.RungeKutta(2)
    ys = dk.simulate(KEY, build(jnp.array([0.6, 5])), times)[1]
    draws = [
        dk.fit(build, np.array([1.0, 3]), times, ys, method, positive=True).sample(KEY).params
        for method in (dk.Method(scheme=scheme), dk.Particles(500, key=KEY, scheme=scheme))
    ]
    spread = draws[0].std(axis=(0, 1))
    close(*(own.mean(axis=(0, 1)) / spread for own in draws), atol=0.15)
    close(draws[1].std(axis=(0, 1)), spread, rtol=0.1)


@arviz_warns
def test_the_diagnostics_are_arvizs():
    import arviz

    noise = np.random.default_rng(0).standard_t(3, (4, 1020))
    draws = np.lib.stride_tricks.sliding_window_view(noise, 20, axis=1).mean(axis=-1)
    for own in (
        draws,
        draws + np.array([[0], [0], [0], [0.2]]),
        draws * np.array([[1], [1], [1], [3]]),
    ):
        close(rhat(own), arviz.rhat(own), rtol=1e-3)
        close(effective_size(own), arviz.ess(own), rtol=0.1)
