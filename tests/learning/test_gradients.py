import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import FORMS, SPRING, YS, bent_drift, bent_model, bent_observation, close, spring
from ..oracle import bent, kalman

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("tiny_data")]

TIMES = np.array([0.0, 0.2, 0.2, 0.3, 2.0, 2.1])  # a start, a tie and a long gap
GAPPY = YS.copy()
GAPPY[1], GAPPY[3, 0] = np.nan, np.nan
SCHEMES = {"em": dk.EulerMaruyama, "it": dk.ItoTaylor, "rk": dk.RungeKutta}
rng = np.random.default_rng(0)
# JAX 0.10's older code generator compiles these programs in half the time. The tests of `fit`
# differentiate through the default one.
QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
jit = functools.partial(jax.jit, compiler_options=QUICK)


def drift(t, x, args, u):
    return bent_drift(t, x, args) + u


def observation(t, x, args, u):
    return bent_observation(t, x, args) * (1 + u)


def everything_numeric(alpha):
    return {
        "args": 1.0,
        "diffusion": bent.G,
        "diffusion_cov": bent.Q,
        "observation_cov": bent.R,
        "initial_mean": bent.MEAN,
        "initial_cov": bent.COV,
        "alpha": alpha,
        "ys": np.zeros((6, 2)),
        "inputs": np.linspace(0, 0.2, 6),
    }


def loss(call, scheme, form):
    def value(p):
        p = dict(p)
        method = dk.Method(dk.DerivativeFree(p.pop("alpha")), scheme, form)
        ys, inputs = GAPPY + p.pop("ys"), p.pop("inputs")
        result = call(
            bent_model(drift=drift, observation=observation, **p),
            TIMES,
            ys,
            method,
            inputs=inputs,
            interpolation="linear",
            throw=False,
        )
        return result.log_likelihood + jnp.sin(result.means).sum() + (result.covs**2).sum()

    return value


def check_each_argument(value):
    both = jit(jax.value_and_grad(value))
    for alpha in 3.0, 1000.0:
        p = everything_numeric(alpha)
        _, gradient = both(p)
        for name in p:
            direction = rng.normal(size=np.shape(p[name])) * (alpha if name == "alpha" else 1)
            direction = (direction + direction.T) / 8 if name.endswith("cov") else direction
            kind = np.asarray if np.ndim(p[name]) else float
            moved = [both(p | {name: kind(p[name] + h * direction)})[0] for h in (2e-5, -2e-5)]
            close(
                np.sum(gradient[name] * direction),
                (moved[0] - moved[1]) / 4e-5,
                rtol=2e-5,
                atol=2e-6,
                err_msg=name,
            )


@pytest.mark.parametrize(("scheme", "form"), list(itertools.product(SCHEMES, FORMS)))
def test_against_finite_differences(scheme, form):
    check_each_argument(loss(dk.filter, SCHEMES[scheme](3), FORMS[form]))


@pytest.mark.parametrize("form", ["one_qr", "svd"])
def test_the_smoother_with_max_step(form):
    check_each_argument(loss(dk.smooth, dk.EulerMaruyama(max_step=0.1), FORMS[form]))


@pytest.mark.parametrize("form", FORMS)
def test_forward_and_second_order_at_awkward_covariances(form):
    method = dk.Method(scheme=dk.RungeKutta(max_step=0.02), form=FORMS[form])

    def parts(s, cov, G, A):  # a move of s changes no rank
        return SPRING | {
            "A": A * (1 + s),
            "G": G * (1 - s),
            "cov": cov * (1 + 2 * s),
            "R": np.eye(2) * (1 + s),
        }

    @jit
    def derivatives(*matrices):
        def slope(s):
            return jax.grad(
                lambda s: dk.log_likelihood(spring(**parts(s, *matrices)), TIMES, GAPPY, method)
            )(s)

        return jax.jvp(slope, (0.0,), (1.0,))

    cases = [(np.eye(2), np.eye(2), -np.eye(2)), (np.eye(2), np.diag([0.0, 1]), SPRING["A"])]
    if "plain" not in form:
        cases += [(np.zeros((2, 2)), np.diag([0.0, 1]), A) for A in (SPRING["A"], -np.eye(2))]
        cases += [(np.ones((2, 2)), np.zeros((2, 2)), SPRING["A"])]
    for case in cases:
        low, mid, high = (
            kalman.smoothed(TIMES, GAPPY, **parts(s, *case))[2] for s in (-1e-3, 0, 1e-3)
        )
        close(
            derivatives(*case),
            [(high - low) / 2e-3, (high - 2 * mid + low) / 1e-6],
            rtol=1e-4,
            atol=1e-5,
        )


def test_forward_mode_through_the_smoother_from_a_known_start():
    def parts(s):
        return SPRING | {
            "A": SPRING["A"] * (1 + s),
            "G": np.diag([0.0, 1]) * (1 - s),
            "cov": np.zeros((2, 2)),
        }

    method = dk.Method(scheme=dk.RungeKutta(max_step=0.02))
    _, slope = jax.jvp(
        lambda s: dk.smooth(spring(**parts(s)), TIMES, GAPPY, method).means, (0.0,), (1.0,)
    )
    low, high = (kalman.smoothed(TIMES, GAPPY, **parts(s))[0] for s in (-1e-5, 1e-5))
    close(slope, (high - low) / 2e-5, atol=1e-6)


def test_a_reverse_pass_stores_no_substeps():
    def stored(substeps):
        method = dk.Method(scheme=dk.RungeKutta(substeps))
        times, ys = np.arange(1000.0), np.zeros((1000, 2))
        pullback = jax.eval_shape(
            lambda r: jax.vjp(lambda r: dk.log_likelihood(spring(R=r), times, ys, method), r)[1],
            1.0,
        )
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert stored(64) < 1.05 * stored(4)
