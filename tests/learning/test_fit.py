import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm

import dfekf_jax as dk

from ..models import close

NILE = sm.datasets.nile.load_pandas().data.volume.to_numpy()
YEARS, ONE_STEP = np.arange(1.0, 100), dk.Method(scheme=dk.EulerMaruyama(1))


def still(t, x, args):
    return 0 * x


def level(t, x, args):
    return x


def local_level(p):
    return dk.Model(
        drift=still,
        diffusion=1,
        diffusion_cov=p["Q"],
        observation=level,
        observation_cov=p["R"],
        initial_mean=NILE[0],
        initial_cov=p["R"],
        t0=0,
    )


def fit_nile(build=local_level, start=None, **options):
    return dk.fit(
        build,
        start or {"Q": 1000, "R": 10000},
        YEARS,
        NILE[1:],
        ONE_STEP,
        **{"positive": True} | options,
    )


@pytest.mark.parametrize(("q", "r"), [(0.01, 0.01), (100, 100), (0.01, 100), (100, 0.01)])
def test_nile_from_far_away(q, r):
    fitted = fit_nile(start={"Q": 1469.1 * q, "R": 15099 * r}, positive=("Q", "R"))
    assert fitted.converged
    close([fitted.params["Q"], fitted.params["R"]], [1469.1, 15099], rtol=1e-3)
    close(fitted.log_likelihood, -632.5456, atol=1e-4)
    theirs = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    errors = theirs.smooth([15099, 1469.1], cov_type="approx").bse
    close([fitted.stderr["R"], fitted.stderr["Q"]], errors, rtol=2e-3)


def test_it_steps_back_from_a_failing_point():
    # With nothing declared positive, long steps reach negative variances.
    fitted = fit_nile(start={"Q": 146910.0, "R": 15099.0}, positive=())
    close(fitted.params["Q"], 1469.1, rtol=1e-3)
    with pytest.warns(RuntimeWarning, match="not converged"):
        fitted = fit_nile(positive=(), optimiser=optax.adam(1e5), steps=3)
    assert np.isfinite(fitted.log_likelihood)
    assert not fitted.converged


@pytest.mark.parametrize("optimiser", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser(optimiser):
    close(fit_nile(optimiser=optimiser, steps=400).params["Q"], 1469.1, rtol=2e-3)


def test_it_names_what_the_data_cannot_identify():
    with pytest.warns(
        RuntimeWarning, match=r"Not identified.*params\['a'\], params\['b'\], params\['idle'\]"
    ):
        fitted = fit_nile(
            lambda p: local_level({"Q": p["a"] * p["b"], "R": p["R"]}),
            {"a": 10, "b": 20, "idle": 1, "R": 1e4},
        )
    assert fitted.stderr["a"] == np.inf
    close(fitted.stderr["R"], 3145, rtol=5e-3)


def test_a_module_a_prior_and_several_series():
    class Noise(eqx.Module):
        R: jax.Array
        label: str

    pieces, scale = [NILE[1:31] - NILE[0], NILE[31:] - NILE[30]], 2e5

    def build(noise):
        return dk.Model(
            drift=still,
            diffusion=0,
            observation=level,
            observation_cov=noise.R,
            initial_mean=0,
            initial_cov=0,
        )

    fitted = dk.fit(
        build,
        Noise(jnp.array(1.0), "sensor"),
        [np.arange(len(p)) for p in pieces],
        pieces,
        ONE_STEP,
        positive="R",
        log_prior=lambda noise: -scale / noise.R,
    )
    assert fitted.params.label == "sensor"
    close(fitted.params.R, (np.sum(np.concatenate(pieces) ** 2) + 2 * scale) / 99, rtol=1e-5)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("`gate` cannot be used", {"gate": 0.99}),
        (r"`positive` names \['q'\]", {"positive": ["q"]}),
        (r"params\['Q'\]` is declared `positive`", {"start": {"Q": -1.0, "R": 1.0}}),
        ("`build` must return a Model", {"build": lambda p: p}),
        ("SINGULAR_INNOVATION", {"start": {"Q": 0.0, "R": 0.0}, "positive": ()}),
    ],
)
def test_refusals(message, options):
    with pytest.raises((ValueError, TypeError, dk.FilterError), match=message):
        fit_nile(**options)


def test_a_result_prints_as_a_table():
    params = {"rate": jnp.array(0.123456), "net": [jnp.ones(2), jnp.ones((3, 3)), jnp.tanh]}
    errors = {"rate": jnp.array(0.0123), "net": [jnp.array([0.5, jnp.inf]), None, None]}
    assert str(dk.FitResult(params, -3.5, errors, True, (), 7)).splitlines() == [
        "Converged after 7 steps; log-likelihood -3.5000",
        "  net.0 = [1 1] ± [0.5 inf]",
        "  net.1 = array of shape (3, 3)",
        "  rate = 0.12346 ± 0.012",
    ]
