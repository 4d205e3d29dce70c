"""Readings that are not Gaussian, against SciPy on dense grids."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import dfekf_jax as dk

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")

# Ours with a width `s`, and SciPy's log-probability.
KINDS = {
    "below": (
        lambda t, z, s: dk.Normal(z, s, below=1),
        lambda y, z, s: stats.norm.logcdf(1, z, s) if y <= 1 else stats.norm.logpdf(y, z, s),
    ),
    "student": (lambda t, z, s: dk.StudentT(3, z, s), lambda y, z, s: stats.t.logpdf(y, 3, z, s)),
    "log rate": (
        lambda t, z, s: dk.Poisson(s * jnp.exp(z)),
        lambda y, z, s: stats.poisson.logpmf(y, s * np.exp(z)),
    ),
    "rate": (lambda t, z, s: dk.Poisson(s * z), lambda y, z, s: stats.poisson.logpmf(y, s * z)),
    "overdispersed": (
        lambda t, z, s: dk.NegativeBinomial(z, s),
        lambda y, z, s: stats.nbinom.logpmf(y, s, s / (s + z)),
    ),
}


def reading(dist, mean=0.0, deviation=1.0, s=1.0, **changes):
    prior = {"initial_mean": mean, "initial_cov": dk.Factor(deviation), "args": s}
    return base(observation_cov=None, observation_dist=dist, **prior | changes)


def updated(dist, mean, deviation, s, y):
    model = reading(dist, mean, deviation, s)
    state, info = dk.update(model, dk.init(model), y)
    assert state.ok
    return state.mean[0], state.cov[0, 0], info.log_likelihood


def on_a_grid(kind, mean, deviation, s, y):
    low, high = mean - 60 * deviation, mean + 60 * deviation
    for count in 20_001, 200_001:
        z = np.linspace(max(low, 0) if kind in ("rate", "overdispersed") else low, high, count)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(KINDS[kind][1](y, z, s), nan=-np.inf, neginf=-np.inf)
        logs += stats.norm.logpdf(z, mean, deviation) + np.log(z[1] - z[0])
        low, high = z[logs > logs.max() - 35][[0, -1]] + np.array([-1, 1]) * (z[1] - z[0])
    logs[[0, -1]] -= np.log(2)
    weights = np.exp(logs - logsumexp(logs))
    return weights @ z, weights @ (z - weights @ z) ** 2, logsumexp(logs)


@pytest.mark.parametrize(
    ("kind", "mean", "s", "y", "right"),
    [
        ("below", 2.0, 0.5, 1, (0.71091, 0.36951, -1.68445)),
        ("log rate", 0.0, 1.0, 3, (0.68727, 0.32281, -2.51653)),
        ("student", 0.0, 1.0, 10, (0.40781, 1.04228, -7.97438)),
    ],
)
def test_known_answers(kind, mean, s, y, right):
    close(updated(KINDS[kind][0], mean, 1.0, s, y), right, atol=1e-5)


def hard_cases():
    for y in 0, 1, 7, 1000, 10_000:
        yield from (("log rate", *prior, 1.0, y) for prior in [(0.0, 1.0), (2.0, 5.0), (5.0, 0.1)])
        yield from (("rate", *prior, 1.0, y) for prior in [(300.0, 3e3), (-9.0, 200.0)])
        yield "overdispersed", 40.0, 100.0, 4.0, y
    yield from (("student", 0.0, 1.0, s, y) for s in (30.0, 0.3, 3e-3) for y in (0.2, 4, 6.5, 1e3))
    yield from (("below", m, 1.0, s, y) for s in (5.0, 1e-3) for m in (-0.4, 25.0) for y in (0, 3))


def test_hard_cases_match_a_dense_grid():
    for kind, *case in hard_cases():
        found, right = updated(KINDS[kind][0], *case), on_a_grid(kind, *case)
        errors = np.subtract(found, right) / [right[1] ** 0.5, right[1], 1]
        assert np.abs(errors).max() < 1e-3, (kind, case, errors)


def test_a_large_count_in_float32(float32):
    case = 2.0, 5.0, 1.0, 10_000
    close(updated(KINDS["log rate"][0], *case), on_a_grid("log rate", *case), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "cases"),
    [
        (
            "rate",
            [
                (1.0, 2.0, 1.0, 0),
                (1.0, 2.0, 1.3, 2),
                (900.0, 500.0, 1.0, 1000),
                (9.0, 1e-6, 1.0, 4),
            ],
        ),
        ("student", [(0.0, 1.0, 0.01, 2), (0.0, 1e-3, 1.0, 2), (0.0, 1.0, 1.0, 10)]),
    ],
)
def test_derivatives_match_the_grid(kind, cases):
    def likelihood(p, y):
        return dk.log_likelihood(
            reading(KINDS[kind][0], *p), [0], y[None], dk.Method(scheme=dk.EulerMaruyama(1))
        )

    slopes = jax.jit(jax.grad(likelihood))
    for *p, y in cases:
        steps = 1e-2 * np.diag([max(p[1], 0.01), p[1], p[2]])
        rises = [on_a_grid(kind, *(p + h), y)[2] - on_a_grid(kind, *(p - h), y)[2] for h in steps]
        close(2 * steps @ slopes(np.array(p), jnp.array(y, float)), rises, rtol=5e-3, atol=1e-5)


def test_numpyro_gives_what_ours_does():
    import numpyro.distributions as theirs

    models = [reading(KINDS["log rate"][0]), reading(lambda t, z, s: theirs.Poisson(jnp.exp(z)))]
    ours, other = (dk.update(model, dk.init(model), 3) for model in models)
    jax.tree.map(close, ours, other)
    close(ours[1].innovation, 3 - np.exp(0.5))
    close(ours[1].innovation_cov, np.exp(0.5) + np.exp(2) - np.e)
    ys = dk.simulate(jax.random.key(0), models[1], [0], dk.EulerMaruyama(1), runs=4000)[1]
    close(ys.mean(), np.exp(0.5), rtol=0.08)


def test_log_prob_alone_is_enough_to_filter():
    @dataclasses.dataclass
    class Laplace:
        loc: jax.Array

        def log_prob(self, y):
            return -jnp.abs(y - self.loc) - np.log(2)

    model = reading(lambda t, z, s: Laplace(z))
    info = dk.update(model, dk.init(model), 0)[1]
    close(info.log_likelihood, 0.5 + stats.norm.logsf(1), rtol=1e-6)
    assert np.isnan(info.innovation).all()
    with pytest.raises(TypeError, match="`sample`"):
        dk.simulate(jax.random.key(0), model, [1])


def test_a_student_innovation_is_as_rare_as_its_reading():
    for deviation, y in (0.0, 2.0), (0.0, -500.0), (2.0, 3.0):
        model = reading(KINDS["student"][0], 0.0, deviation, 1.0)
        info = dk.update(model, dk.init(model), y)[1]
        z = np.linspace(-9, 9, 2001)
        tail = np.average(stats.t.sf(abs(y) - deviation * z, 3), weights=stats.norm.pdf(z))
        close(
            info.innovation / np.sqrt(info.innovation_cov),
            np.sign(y) * stats.norm.isf(tail),
            rtol=1e-3,
        )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda one: dk.StudentT(6, 2 * one, 3), stats.t(6, 2, 3)),
        (lambda one: dk.Poisson(3 * one), stats.poisson(3)),
        (lambda one: dk.Poisson(3e8 * one), stats.poisson(3e8)),
        (lambda one: dk.NegativeBinomial(60 * one, 40), stats.nbinom(40, 0.4)),
    ],
)
def test_a_distribution_is_scipys(ours, theirs):
    dist = ours(np.ones(20_000))
    y = np.asarray(dist.sample(jax.random.key(0)))
    close([dist.mean[0], dist.variance[0]], theirs.stats())
    close([y.mean(), y.std()], [theirs.mean(), theirs.std()], atol=0.04 * theirs.std())
    close(
        dist.log_prob(y),
        (theirs.logpmf if hasattr(theirs, "logpmf") else theirs.logpdf)(y),
        rtol=1e-6,
    )


def test_the_moments_of_a_censored_reading():
    dist = dk.Normal(np.ones(50_000), 2, below=0, above=4)
    y = np.asarray(dist.sample(jax.random.key(0)))
    assert (y.min(), y.max()) == (0, 4)
    close([dist.mean[0], dist.variance[0]], [y.mean(), y.var()], rtol=0.02)
    close(dist.log_prob(5.0), stats.norm.logsf(1.5))


def test_an_impossible_reading_names_its_row():
    model = reading(KINDS["rate"][0], 0.0, 0.0, diffusion=0)
    for count in -1, 2.5:
        with pytest.raises(ValueError, match=rf"ys\[2, 0\] is {count}"):
            dk.log_likelihood(model, [1, 2, 3], [0, None, count])
    with pytest.raises(ValueError, match="y is -1"):
        dk.update(model, dk.init(model), -1)
    with pytest.raises(dk.FilterError, match=r"reading 2 \(IMPOSSIBLE_READING"):
        dk.filter(model, [1, 2, 3], [0, None, 1], dk.Method(scheme=dk.EulerMaruyama(1)))


def test_a_density_that_cannot_be_integrated_is_a_failure():
    model = reading(lambda t, z, s: dk.Normal(jnp.sin(1e4 * z), 0.1))
    assert dk.update(model, dk.init(model), 0.3)[0].status == dk.Status.ROUGH_DISTRIBUTION


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: base(observation_dist=dk.Poisson), "either `observation_cov` or"),
        (lambda: base(observation_cov=None), "either `observation_cov` or"),
        (lambda: dk.StudentT(3, 0, [1, -1]), r"scale\[1\] is -1"),
        (lambda: dk.filter(reading(lambda t, z, s: z), [1], [1]), "`log_prob`"),
        (lambda: dk.filter(reading(KINDS["rate"][0]), [1], [1], gate=0.99), "`gate`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_stochastic_volatility_against_a_grid_filter():
    model = reading(
        lambda t, z, s: dk.Normal(0, jnp.exp(z / 2)),
        deviation=0.8,
        drift=lambda t, x, args: -0.05 * x,
        diffusion=0.25,
    )
    times = np.arange(1, 301)
    ys = np.asarray(dk.simulate(jax.random.key(0), model, times)[1][:, 0])
    x = np.linspace(-7, 7, 701)
    moves = stats.norm.pdf(x[:, None], np.exp(-0.05) * x, (0.625 * -np.expm1(-0.1)) ** 0.5) * 0.02
    belief, total = stats.norm.pdf(x, 0, 0.8) * 0.02, 0
    for y in ys:
        belief = moves @ belief * stats.norm.pdf(y, 0, np.exp(x / 2))
        belief, total = belief / belief.sum(), total + np.log(belief.sum())
    found = dk.log_likelihood(model, times, ys)
    print(f"volatility: {found:.3f} against {total:.3f}")
    close(found, total, atol=0.5)


@pytest.mark.slow
def test_student_noise_fits_through_outliers():
    rng = np.random.default_rng(0)
    ys = np.cumsum(0.5 * rng.normal(size=1000)) + rng.normal(size=1000)
    ys += 100 * rng.choice([-1, 0, 1], 1000, p=[0.01, 0.98, 0.01])

    def build(p):
        return reading(KINDS["student"][0], s=p["scale"], diffusion=p["noise"])

    fitted = dk.fit(build, {"scale": 2.0, "noise": 2.0}, np.arange(1000), ys, positive=True)
    print(fitted)
    assert fitted.converged
    close(fitted.params["noise"], 0.5, rtol=0.15)
