import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import dfekf_jax as dk

from ..models import SPRING, base, close, spring


def reactor(p, scale=1.0):
    def drift(t, x, p, feed):
        reaction = p[0] * x[0] ** 2
        return jnp.array([feed - reaction, scale * (reaction - 1e-3 * x[1] / scale)])

    return base(
        drift=drift,
        diffusion=lambda t, x, p, feed: jnp.array([p[1] * x[0], scale]),
        observation=lambda t, x, p, feed: x[0],
        initial_mean=[0, 0],
        args=p,
    )


def test_a_linear_model_solves_lyapunovs_equation():
    settled = dk.stationary(spring())
    close(settled.initial_mean, 0)
    close(settled.initial_cov, solve_continuous_lyapunov(SPRING["A"], -SPRING["G"] @ SPRING["G"].T))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_a_stiff_model_with_an_input_and_its_derivatives(scale):
    def moments(p):
        settled, units = dk.stationary(reactor(p, scale), u=2.0), np.array([1, scale])
        return jnp.append(
            settled.initial_mean / units, settled.initial_cov / np.outer(units, units)
        )

    p, x = jnp.array([50.0, 0.3]), 0.2
    A, G = np.array([[-100 * x, 0], [100 * x, -1e-3]]), np.diag([0.3 * x, 1])
    close(moments(p), np.append([x, 2000], solve_continuous_lyapunov(A, -G @ G.T)), rtol=1e-7)
    rises = np.array([moments(p + h) - moments(p - h) for h in 1e-4 * np.diag(p)]).T / (2e-4 * p)
    close(jax.jacrev(moments)(p), rises, rtol=1e-5, atol=1e-7)


def well(t, x, depth):
    return depth * x - x**3


def test_the_equilibrium_is_the_one_that_the_drift_leads_to():
    for start, end in (1e-3, 1), (-0.1, -1), (30.0, 1):
        settled = dk.stationary(base(drift=well, args=1.0, initial_mean=start))
        close([settled.initial_mean[0], settled.initial_cov[0, 0]], [end, 0.25])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: base(drift=well, args=1.0), "has the eigenvalue 1, which does not decay"),
        (lambda: base(), "has the eigenvalue 0"),
        (lambda: spring(A=[[0, 1], [-1, 0]]), "does not come to rest"),
        (lambda: spring(A=[[0, 1], [1, 0]]), "not finite|does not come to rest"),
    ],
)
def test_without_a_stable_equilibrium_it_says_why(model, cause):
    with pytest.raises(ValueError, match=f"no stable equilibrium: .*({cause})"):
        dk.stationary(model())


@pytest.mark.slow
def test_under_jit_that_is_a_status_and_build_may_call_it():
    def build(p):
        return dk.stationary(base(drift=lambda t, x, p: p["b"] - p["a"] * x, args=p))

    status = jax.jit(lambda p: dk.filter(build(p), [1], [0], throw=False).status)
    assert [status({"a": a, "b": 1.0}) for a in (1.0, -1.0)] == [0, dk.Status.INVALID_COVARIANCE]
    ys = dk.simulate(jax.random.key(0), build({"a": 0.5, "b": 2.0}), [0, 1], runs=400)[1]
    fitted = dk.fit(build, {"a": 1.0, "b": 1.0}, [0, 1], ys)
    close(fitted.params["b"] / fitted.params["a"], ys.mean(), rtol=1e-5)


def test_a_state_from_moments():
    state = dk.init(spring(), t=2, mean=[3, 4], cov=dk.Factor([1, 2]))
    close(np.c_[state.mean, state.cov], [[3, 1, 0], [4, 0, 4]])
    close(dk.init(spring(), mean=[3, 4]).cov, SPRING["cov"])
    with pytest.raises(ValueError, match=r"`mean` must have shape \(2,\)"):
        dk.init(spring(), mean=[1, 2, 3])
    with pytest.raises(ValueError, match="`cov` must be positive semidefinite"):
        dk.init(spring(), cov=[[1, 2], [2, 1]])


def test_rates_too_far_apart_for_float32_are_named_and_float64_finds_them():
    def settled():
        return dk.stationary(
            base(
                drift=lambda t, x, args: jnp.array(
                    [1e3 - 1e-4 * x[0], 1e-3 * x[0] - 50 * x[1] ** 3]
                ),
                diffusion=[10, 0],
                initial_mean=[0, 1],
            )
        )

    close(settled().initial_mean, [1e7, 200 ** (1 / 3)], rtol=1e-9)
    close(settled().initial_cov[0, 0], 10**2 / 2e-4, rtol=1e-6)
    with jax.enable_x64(False), pytest.raises(ValueError, match="none that float32 can find"):
        settled()
