import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import interp1d

import dfekf_jax as dk

from ..models import TIMES, YS, close

pytestmark = pytest.mark.usefixtures("tiny_data")

KNOTS, FORCES = np.linspace(-20, 20, 41), -np.tanh(np.linspace(-20, 20, 41))
TABLE = interp1d(KNOTS, FORCES)
METHOD = dk.Method(scheme=dk.RungeKutta(2))


def plain_drift(t, x, args, u):
    assert isinstance(x, np.ndarray)
    assert np.isfinite(x).all()
    friction = args["forward"] if x[1] > 0 else 2 * args["forward"]
    return [x[1], TABLE(x[0]) - friction * x[1] + u * np.cos(t)]


def traced_drift(t, x, args, u):
    friction = jnp.where(x[1] > 0, 1, 2) * args["forward"]
    return jnp.array([x[1], jnp.interp(x[0], KNOTS, FORCES) - friction * x[1] + u * jnp.cos(t)])


SHAPES = []


def all_at_once(t, x, args, u):
    SHAPES.append(x.shape)
    return x**2 / 10 + x


def twin(forward=0.3):
    return dk.Model(
        drift=traced_drift,
        diffusion=0.5,
        observation=lambda t, x, args, u: x**2 / 10 + x,
        observation_cov=0.3,
        initial_mean=[0.4, 0.2],
        initial_cov=0.5,
        args={"forward": forward},
        t0=0,
    )


BOXES = {
    "drift": dk.black_box(plain_drift, 2),
    "observation": dk.black_box(all_at_once, 2, vectorised=True),
}
TWIN, BOXED, U = twin(), dataclasses.replace(twin(), **BOXES), np.arange(6.0) / 6


@pytest.mark.parametrize("call", [dk.filter, dk.smooth])
def test_a_black_box_matches_its_traceable_twin(call):
    SHAPES.clear()
    boxed, traced = (call(model, TIMES, YS, METHOD, inputs=U) for model in (BOXED, TWIN))
    close(boxed.means, traced.means)
    close(boxed.covs, traced.covs)
    assert [(3, 2)] * (12 if call is dk.smooth else 6) == SHAPES  # which fits the readings too


def test_a_batch_keeps_a_failed_run_from_the_box():
    ys, inputs = np.array([YS, -YS, YS / 2, YS / 3, YS / 4]), np.outer(np.arange(5), U)
    ys[1, 2, 0] = 1e200
    boxed, traced = (
        dk.filter_batch(model, TIMES, ys, METHOD, inputs=inputs) for model in (BOXED, TWIN)
    )
    assert boxed.failed_at.tolist() == [-1, 2, -1, -1, -1]
    close(boxed.means, traced.means, equal_nan=True)


def test_its_exception_reaches_the_user():
    far = dataclasses.replace(BOXED, initial_mean=[30.0, 0.0])
    for call, ys in (dk.filter, YS), (dk.filter_batch, np.array([YS] * 5)):
        with pytest.raises(ValueError, match="interpolation range") as caught:
            call(far, TIMES, ys, METHOD, inputs=U)
        assert "black box plain_drift at t = 0.0, x = [30." in caught.value.__notes__[-1]
    wrong = dataclasses.replace(BOXED, drift=dk.black_box(lambda t, x, args, u: [1, 2, 3], 2))
    with pytest.raises(ValueError, match=r"must return shape \(2,\), but it returned \(3,\)"):
        dk.filter(wrong, TIMES, YS, METHOD, inputs=U)


def test_what_needs_a_derivative_refuses_it():
    def likelihood(r, method):
        return dk.log_likelihood(
            dataclasses.replace(BOXED, observation_cov=r), TIMES, YS, method, inputs=U
        )

    for call in (
        lambda: likelihood(1.0, dk.Method(scheme=dk.ItoTaylor())),
        lambda: likelihood(1.0, dk.Method(dk.Jacobian())),
        lambda: jax.grad(likelihood)(1.0, METHOD),
    ):
        with pytest.raises(TypeError, match=r"no derivative.*RungeKutta.*fit"):
            call()


@pytest.mark.slow
def test_fit_and_tune_alpha_take_differences():
    method, results = dk.Method(scheme=dk.EulerMaruyama(2)), []
    for model in BOXED, TWIN:

        def build(r, model=model):
            return dataclasses.replace(model, observation_cov=r)

        fitted = dk.fit(build, 1.0, TIMES, YS, method, positive=True, inputs=U)
        tuned = dk.tune_alpha(
            model, TIMES, YS / 2, dk.Method(scheme=dk.EulerMaruyama(1)), inputs=U, truth=YS / 2
        )
        results.append([fitted.params, fitted.stderr, tuned.transform.alpha])
    close(*results, rtol=2e-3)


def test_one_run_calls_it_from_a_kernel_and_a_batch_is_left_to_xla():
    with dk.backend("xla"):
        expected = dk.filter(BOXED, TIMES, YS, METHOD, inputs=U).means
    with dk.backend("native"):
        close(dk.filter(BOXED, TIMES, YS, METHOD, inputs=U).means, expected)
        with pytest.raises(NotImplementedError, match="`pure_callback` in a batch"):
            dk.filter_batch(BOXED, TIMES, np.array([YS, YS]), METHOD, inputs=U)


def test_its_exception_stops_an_online_filter_and_a_jitted_call():
    far = dataclasses.replace(BOXED, initial_mean=[30.0, 0.0])
    with pytest.raises(ValueError, match="interpolation range"):
        dk.OnlineFilter(far, METHOD).add(1.0, YS[0], u=0.0)
    with pytest.raises(Exception, match=r"(?s)interpolation range.*black box plain_drift"):
        jax.jit(lambda ys: dk.log_likelihood(far, TIMES, ys, METHOD, inputs=U))(YS).item()


def test_a_box_may_use_jax_while_many_threads_call():
    busy = jax.jit(lambda x: 0 * jnp.sin(jnp.arange(20_000) * x).max())
    box = dk.black_box(lambda t, x, args, u: traced_drift(t, x, args, u) + busy(x[0]), 2)
    model, data = dataclasses.replace(TWIN, drift=box), (TIMES[:2], YS[:2], METHOD)

    @jax.jit
    def likelihood(u):
        return dk.log_likelihood(model, *data, inputs=u) + busy(u[0])

    with ThreadPoolExecutor(6) as threads:
        found = list(threads.map(lambda u: likelihood(u).item(), [U[:2]] * 12))
    close(found, [dk.log_likelihood(TWIN, *data, inputs=U[:2])] * 12)
