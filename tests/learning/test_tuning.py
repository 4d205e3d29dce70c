import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import TIMES, YS, spring

pytestmark = pytest.mark.slow

DEAD_ZONE = dk.Model(
    drift=lambda t, x, args: -x,
    diffusion=2**0.5,
    observation=lambda t, x, args: x - jnp.clip(x, -0.5, 0.5),
    observation_cov=0.01,
    initial_mean=0,
    initial_cov=1,
    t0=0,
)
CLOCK, COARSE = 0.1 * np.arange(1, 2001), dk.Method(scheme=dk.RungeKutta(2))


@pytest.fixture(scope="module")
def recorded():
    return dk.simulate(jax.random.key(0), DEAD_ZONE, CLOCK)


def rmse(method, recorded):
    return float(
        np.sqrt(
            np.mean((dk.filter(DEAD_ZONE, CLOCK, recorded[1], method).means - recorded[0]) ** 2)
        )
    )


def test_tune_alpha_sees_through_a_dead_zone(recorded):
    blind = rmse(dk.tune_alpha(DEAD_ZONE, CLOCK, recorded[1], COARSE), recorded)
    told = rmse(dk.tune_alpha(DEAD_ZONE, CLOCK, recorded[1], COARSE, truth=recorded[0]), recorded)
    extended = rmse(dk.Method(dk.Jacobian()), recorded)
    print(f"RMSE: EKF {extended:.3f}, by likelihood {blind:.3f}, by truth {told:.3f}")
    assert extended == pytest.approx(1, abs=0.15)
    assert told <= blind <= 0.40


def test_fit_tunes_alpha_with_the_noise():
    def build(p):
        model = dk.Model(
            drift=DEAD_ZONE.drift,
            diffusion=p["g"],
            observation=lambda t, x, args: x + x**3,
            observation_cov=0.01,
            initial_mean=0,
            initial_cov=1,
            t0=0,
        )
        return model, dk.Method(dk.DerivativeFree(p["alpha"]), COARSE.scheme)

    start = {"g": 0.5, "alpha": 1.0}
    _, ys = dk.simulate(jax.random.key(1), build({"g": 1.0, "alpha": 1.0})[0], CLOCK[:500])
    fitted = dk.fit(
        build,
        start,
        CLOCK[:500],
        ys,
        positive=True,
        log_prior=lambda p: -(jnp.log(p["alpha"]) ** 2),
    )
    assert fitted.converged
    assert fitted.params["alpha"] > 1.5
    assert fitted.params["g"] == pytest.approx(1, rel=0.2)


def test_alpha_keeps_its_default_where_it_plays_no_part():
    assert dk.tune_alpha(spring(), TIMES, YS, COARSE) is COARSE
    with pytest.raises(ValueError, match="`gate` cannot"):
        dk.tune_alpha(spring(), TIMES, YS, gate=0.9)
    with pytest.raises(ValueError, match="needs the DerivativeFree"):
        dk.tune_alpha(spring(), TIMES, YS, dk.Method(dk.Jacobian()))


def movement(model, substeps):
    coarse, fine = (
        dk.filter(model, TIMES, YS, dk.Method(scheme=dk.RungeKutta(L)), throw=False)
        for L in (substeps, 2 * substeps)
    )
    sds = [np.sqrt(np.einsum("kii->ki", result.covs)) for result in (coarse, fine)]
    return np.max(np.maximum(np.abs(coarse.means - fine.means), np.abs(sds[0] - sds[1])) / sds[1])


@pytest.mark.parametrize("stiffness", [10, 400])
def test_choose_mesh_finds_the_cheapest(stiffness):
    model = spring(A=[[0, 1], [-2 * stiffness, -stiffness]])
    substeps = dk.choose_mesh(model, TIMES, YS, tol=1e-3).scheme.substeps
    assert movement(model, substeps) < 1e-3 <= movement(model, substeps - 1)
    by_step = dk.choose_mesh(
        model, TIMES, YS, dk.Method(scheme=dk.RungeKutta(max_step=1)), tol=1e-3
    )
    assert 0.3 < by_step.scheme.max_step * substeps / np.diff(TIMES).max() <= 1


def test_choose_mesh_gives_up_at_its_limit():
    with pytest.raises(ValueError, match=r"At 8 steps.*`tol` is 1e-09"):
        dk.choose_mesh(spring(), TIMES, YS, tol=1e-9, limit=8)
