"""The library under `jit`, `vmap` and `scan`, and lowered for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax._inference.options import Options
from dfekf_jax._inference.prepare import prepare
from dfekf_jax._study.tally import score

from ..models import TIMES, YS, bent_drift, bent_model, close, linear, spring

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("tiny_data")]


def test_fifty_parameter_values_compile_once():
    traces = []

    def drift(t, x, args):
        traces.append(t)
        return bent_drift(t, x, args)

    def likelihood(a, alpha=1e3, **changes):
        model = bent_model(drift=drift, args=a, observation_cov=a, **changes)
        return dk.log_likelihood(
            model, TIMES, YS, dk.Method(dk.DerivativeFree(alpha), dk.EulerMaruyama(4))
        )

    values = np.linspace(0.5, 2, 50).tolist()
    assert len({float(likelihood(a, 10 * a, t0=-a)) for a in values}) == 50
    assert len(traces) == 1
    gradient = jax.grad(likelihood)
    gradient(1.0)
    traces.clear()
    assert len({float(gradient(a)) for a in values}) == 50
    assert not traces


def test_the_online_steps_compile_once_whatever_the_gap():
    traces = []
    model = bent_model(drift=lambda t, x, args: traces.append(t) or -x)
    method = dk.Method(scheme=dk.EulerMaruyama(max_step=0.1))
    state = dk.init(model, method)
    for t, y in zip([0.1, 1, 1, 30.5], [YS[0], [1, None], None, YS[1]], strict=True):
        state, _ = dk.update(model, dk.predict(model, state, t, method), y, method)
    assert state.ok
    assert len(traces) == 1


def test_the_online_steps_scan():
    model = spring()

    def step(state, reading):
        state, _ = dk.update(model, dk.predict(model, state, reading[0]), reading[1])
        return state, state.cov

    close(jax.lax.scan(step, dk.init(model), (TIMES, YS))[1], dk.filter(model, TIMES, YS).covs)


def test_vmap_over_models_equals_a_batch_under_jit():
    ys = np.random.default_rng(0).normal(size=(150, 6, 2))
    models = jax.tree.map(lambda leaf: jnp.stack([leaf] * 150), bent_model())
    mapped = jax.vmap(lambda model, ys: dk.filter(model, TIMES, ys))(models, ys)
    batch = jax.jit(lambda ys: dk.filter_batch(bent_model(), TIMES, ys))(ys)
    close(mapped.covs, batch.covs)
    close(batch.means, dk.filter_batch(bent_model(), TIMES, ys).means)


def _study(model, ys):
    states, ys = dk.simulate(jax.random.key(0), model, TIMES, runs=4)
    return prepare(model, TIMES, ys, dk.Method(), Options(), batch=True).run(score, states)


PROGRAMS = {
    "filter": lambda model, ys: dk.filter(model, TIMES, ys, gate=0.99, throw=False),
    "smooth": lambda model, ys: dk.smooth(model, TIMES, ys, throw=False),
    "batch": lambda model, ys: dk.filter_batch(
        model, TIMES, jnp.stack([ys] * 3), dk.Method(form=dk.SVD())
    ),
    "gradient": jax.grad(lambda model, ys: dk.log_likelihood(model, TIMES, ys)),
    "study": _study,
}


@pytest.mark.parametrize(("program", "n"), [*((name, 2) for name in PROGRAMS), ("batch", 20)])
def test_lowering_for_cuda(program, n, float32):
    model = linear(-np.eye(n), 1.0, np.eye(2, n), 1.0, np.zeros(n), 1.0)
    text = jax.jit(PROGRAMS[program]).trace(model, YS).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert all(target.startswith("cu") for target in targets), targets
    assert "xla_cpu" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
