"""Diagnostics pass a right filter as often as they say, and a bound is given only if it is one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")

KEY = jax.random.key(0)
ONE_STEP = dk.Method(scheme=dk.EulerMaruyama(1))
RELAXING = base(drift=lambda t, x, args: -0.3 * x, initial_mean=[0, 0], observation_cov=[1, 0.2])


def pass_rates(model, count, *, every=1, **options):
    times = np.arange(1, count + 1)
    ys = np.array(dk.simulate(KEY, model, times, ONE_STEP.scheme, runs=200)[1])
    ys[:, times % every != 0] = np.nan
    batch = jax.device_get(dk.filter_batch(model, times, ys, ONE_STEP, **options))
    checks = [dk.consistency(jax.tree.map(lambda a, i=i: a[i], batch)) for i in range(200)]
    rates = np.mean([[check.consistent, check.white] for check in checks], axis=0)
    print("consistent and white:", rates)
    return rates


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"every": 25}, {"gate": 0.99}, {"gate": [0.99, 0.95]}])
def test_a_right_filter_passes_as_often_as_promised(options):
    close(pass_rates(RELAXING, 5000, **options), 0.95, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dist", [lambda t, z, args: dk.StudentT(3, z, 1), lambda t, z, args: dk.Poisson(jnp.exp(z / 2))]
)
def test_so_does_one_with_other_readings(dist):
    model = base(drift=RELAXING.drift, diffusion=0.5, observation_cov=None, observation_dist=dist)
    close(pass_rates(model, 200), 0.95, atol=0.045)


def walk(count, seed=0):
    steps, noise = np.random.default_rng(seed).normal(size=(2, count))
    return np.cumsum(steps) + noise


def test_empty_rows_change_nothing():
    ys, times = np.full(2500, np.nan), np.arange(1, 2501) / 25
    ys[24::25] = walk(100)
    sparse, dense = (
        dk.consistency(dk.filter(base(), t, y, ONE_STEP))
        for t, y in ((times, ys), (times[24::25], walk(100)))
    )
    for name in "whiteness", "autocorrelation", "mean_nis", "mean_nis_band":
        close(getattr(sparse, name), getattr(dense, name))


def test_a_gate_that_has_locked_out():
    ys = np.random.default_rng(0).normal(size=300) + 50 * (np.arange(300) >= 50)
    with pytest.warns(RuntimeWarning, match="locked out the last 250 readings"):
        result = dk.filter(base(diffusion=0.01), np.arange(300), ys, ONE_STEP, gate=0.999)
    with pytest.warns(RuntimeWarning, match="locked out 250"):
        assert dk.consistency(result).consistent is False


def test_a_batch_is_pooled():
    ys = np.array([walk(8, seed) for seed in range(300)])

    def pooled(model):
        return dk.consistency(dk.filter_batch(model, np.arange(1, 9), ys, ONE_STEP), level=0.999)

    right, wrong = pooled(base(initial_cov=0)), pooled(base(initial_cov=0, diffusion=0.5))
    assert (right.consistent, right.white, wrong.consistent, wrong.white) == (
        True,
        True,
        False,
        False,
    )
    assert right.nis.shape == (300, 8)


def test_it_says_when_it_cannot_tell():
    few, none = (
        dk.consistency(dk.filter(base(), [1, 2], ys, ONE_STEP)) for ys in ([1, 2], [[None], [None]])
    )
    assert (few.consistent, few.white, none.consistent) == (True, None, None)
    assert "Cannot tell if white" in str(few)


@pytest.mark.slow
def test_a_gated_study_is_in_its_band():
    study = dk.monte_carlo(
        KEY,
        RELAXING,
        np.arange(1, 201),
        {"": ONE_STEP},
        runs=3000,
        scheme=ONE_STEP.scheme,
        gate=0.99,
        bound=False,
    )
    low, high = study.nis_band()[""]
    close(np.mean((low < study.nis[""]) & (study.nis[""] < high)), 0.95, atol=0.04)


@jax.custom_vjp
def backwards_only(x):
    return -x


backwards_only.defvjp(lambda x: (-x, None), lambda _, cotangent: (-cotangent,))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"observation": lambda t, x, args: jnp.round(x)}, "`observation` has steps"),
        ({"drift": lambda t, x, args: -jnp.sign(x)}, "`drift` has steps"),
        (
            {"drift": lambda t, x, args: -0.3 * jnp.linalg.norm(x) * x, "initial_cov": 0},
            "not finite",
        ),
        ({"drift": lambda t, x, args: backwards_only(x)}, "custom_vjp"),
        ({"observation_cov": lambda t, x, args: jnp.exp(x)}, "depends on the state"),
    ],
)
def test_no_bound_where_it_would_not_be_one(changes, reason, tmp_path):
    model, path = dataclasses.replace(RELAXING, **changes), tmp_path / "study.npz"
    dk.monte_carlo(
        KEY, model, np.arange(1, 11), {"": ONE_STEP}, runs=64, scheme=ONE_STEP.scheme, path=path
    )
    study = dk.Study.load(path)
    assert study.bound is None
    assert reason in study.why_no_bound
    assert reason in repr(study)


@pytest.mark.slow
def test_the_bound_knows_a_start_at_the_mean():
    study = dk.monte_carlo(
        KEY, base(), [1], {"": ONE_STEP}, runs=64, scheme=ONE_STEP.scheme, start="mean"
    )
    close(study.bound_covs, 0.5)


def test_advice_for_a_known_start_that_is_read_exactly():
    model = base(initial_cov=0, observation_cov=0)
    with pytest.raises(dk.FilterError, match="set that reading to NaN") as caught:
        dk.filter(model, [0, 1], [0, 1], ONE_STEP)
    assert "Cholesky" not in str(caught.value)
    assert dk.filter(model, [0, 1], [np.nan, 1], ONE_STEP).ok
