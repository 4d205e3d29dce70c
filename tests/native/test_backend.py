"""Which calls run as native kernels, and what becomes of the rest."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import dfekf_jax as dk
from dfekf_jax._compile import backend
from dfekf_jax._compile.native import driver

from ..models import SPRING, TIMES, YS, close, spring

FIXED = dk.Method(scheme=dk.RungeKutta(2))


def with_drift(drift):
    return dk.Model(
        drift=drift,
        diffusion=SPRING["G"],
        observation=lambda t, x, args: SPRING["H"] @ x,
        observation_cov=SPRING["R"],
        initial_mean=SPRING["mean"],
        initial_cov=SPRING["cov"],
        t0=0,
    )


def with_noise(r):
    return spring(R=r**2)


def convolving(t, x, args):
    return -jnp.convolve(x, jnp.array([1.0, 0.5]), "same")


@pytest.fixture
def loads(monkeypatch):
    """The kernels that are compiled."""
    with dk.backend("native"):
        dk.init(spring())  # the self-test has one too
        sources, load = [], driver.load
        monkeypatch.setattr(driver, "load", lambda *a: sources.append(a) or load(*a))
        yield sources


@pytest.fixture
def set_default(monkeypatch):
    """As if the process had started with this in its environment."""

    def restart(name):
        monkeypatch.setenv("DFEKF_BACKEND", name)
        backend.default.cache_clear()
        jax.clear_caches()

    yield restart
    backend.default.cache_clear()


def test_an_unknown_name_is_refused(set_default):
    with pytest.raises(ValueError, match=r"name must be 'auto', 'native' or 'xla', not 'llvm'"):
        dk.backend("llvm")
    set_default("fast")
    with pytest.raises(ValueError, match="DFEKF_BACKEND must be"):
        dk.filter(spring(), TIMES, YS)


def test_a_primitive_without_a_rule_is_named(caplog, set_default):
    model = with_drift(convolving)
    with dk.backend("xla"):
        expected = dk.filter(model, TIMES, YS, FIXED).means
    with dk.backend("auto"), caplog.at_level(logging.INFO, "dfekf_jax"):
        close(dk.filter(model, TIMES, YS, FIXED).means, expected)
        close(dk.filter_batch(model, TIMES, np.stack([YS, YS]), FIXED).means[1], expected)
    assert caplog.text.count("`conv_general_dilated`") == 2
    set_default("native")
    with pytest.raises(NotImplementedError, match="`conv_general_dilated`"):
        dk.filter(model, TIMES, YS, FIXED)


def test_a_rule_that_refuses_its_parameters_falls_back_too():
    model = with_drift(lambda t, x, args: -x.at[0].apply(jnp.sin))
    with dk.backend("xla"):
        expected = dk.filter(model, TIMES, YS, FIXED).means
    with dk.backend("auto"):
        close(dk.filter_batch(model, TIMES, np.stack([YS] * 9), FIXED).means[8], expected)
    with (
        dk.backend("native"),
        pytest.raises(NotImplementedError, match="`scatter` with a function"),
    ):
        dk.filter(model, TIMES, YS, FIXED)


def test_a_repeated_online_step_follows_the_choice():
    model = with_drift(convolving)
    with dk.backend("auto"):
        state = dk.predict(model, dk.predict(model, dk.init(model), 1.0, FIXED), 2.0, FIXED)
    with dk.backend("native"), pytest.raises(NotImplementedError):
        dk.predict(model, state, 3.0, FIXED)


def test_a_users_jit_follows_the_choice_and_an_export_holds_no_kernel():
    score = jax.jit(lambda ys: dk.log_likelihood(spring(), TIMES, ys, FIXED))
    with dk.backend("xla"):
        assert driver.TARGET not in score.lower(YS).as_text()
    with dk.backend("native"):
        assert driver.TARGET in score.lower(YS).as_text()
        exported = jax.export.export(score)(YS)
        assert f"@{driver.TARGET}" not in exported.mlir_module()
        close(exported.call(YS), score(YS))


def test_one_kernel_serves_every_length_batch_size_and_count_of_events(loads):
    times, ys = 0.1 * np.arange(1, 30), np.random.default_rng(0).normal(size=(20, 29, 2))

    def dose(t, x, args, value):
        return x + 1

    def model(doses):
        return spring(events=dk.Events(np.linspace(0.01, 0.5, doses), dose))

    whole = dk.filter_batch(model(3), times, ys, FIXED)
    assert len(loads) == 1
    close(dk.filter_batch(model(3), times[:7], ys[:3, :7], FIXED).means, whole.means[:3, :7])
    more = dk.filter_batch(model(5), times, ys, FIXED)
    assert len(loads) == 1
    with dk.backend("xla"):
        close(more.means, dk.filter_batch(model(5), times, ys, FIXED).means)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda times, ys: dk.smooth(spring(), times, ys).means,
        lambda times, ys: dk.smooth(spring(), times, ys, FIXED, passes=2).means,
        lambda times, ys: dk.filter(spring(), times, ys, gate=0.999).means,
        lambda times, ys: (
            dk.filter(spring(), times, ys, dk.Ensemble(20, key=jax.random.key(0))).means
        ),
        lambda times, ys: (
            dk.filter(spring(), times, ys, dk.Particles(200, key=jax.random.key(0))).means
        ),
        lambda times, ys: dk.simulate(jax.random.key(0), spring(), times, runs=len(ys))[1],
        lambda times, ys: dk.forecast(spring(), dk.init(spring()), times).means,
        lambda times, ys: dk.fit(with_noise, 1.0, times, ys, method=FIXED).params,
    ],
)
def test_other_calls_compile_nothing_for_a_new_length(call, loads):
    call(TIMES, YS)
    count = len(loads)
    found = call(TIMES[:-1], YS[:-1])
    assert len(loads) == count > 0
    with dk.backend("xla"):
        close(found, call(TIMES[:-1], YS[:-1]), rtol=1e-6)


def score(r, ys=YS):
    return dk.log_likelihood(spring(R=r * SPRING["R"]), TIMES, ys, FIXED)


def closing_over(r):
    return dk.log_likelihood(with_drift(lambda t, x, args: -r * jnp.sin(x)), TIMES, YS, FIXED)


@pytest.mark.parametrize(
    "transformed",
    [
        lambda r: jax.vmap(score)(r * jnp.arange(1.0, 20)),
        lambda r: jax.vmap(jax.vmap(score, (None, 0)), (0, None))(
            r * jnp.arange(1.0, 4), jnp.arange(11.0)[:, None, None] * YS
        ),
        jax.value_and_grad(closing_over),
        pytest.param(jax.hessian(score), marks=pytest.mark.slow),
        pytest.param(
            jax.grad(lambda r: jax.vmap(score, (None, 0))(r, jnp.stack([YS] * 11)).sum()),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            jax.grad(lambda r: lax.scan(lambda r, _: (r + score(r) ** -2, None), r, length=2)[0]),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda r: jax.linear_transpose(jax.vmap(jax.linearize(score, r)[1]), jnp.ones(3))(
                jnp.arange(3.0)
            ),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_transformations_stay_native_and_agree_with_xla(transformed, loads):
    found = jax.jit(transformed)(1.5)
    assert loads
    with dk.backend("xla"):
        close(found, jax.jit(transformed)(1.5), rtol=1e-6)


def controlled(scales):
    """Two results of a filter under step control."""
    model = with_drift(lambda t, x, args: scales[0] * jnp.array([x[1], -jnp.sin(x[0])]))
    result = dk.filter(model, 3 * TIMES, scales[1] * YS, throw=False)
    return jnp.stack([result.log_likelihood, result.covs[-1, 0, 0] + result.means[1, 1]])


def total(scales):
    return controlled(scales).sum()


def differences(fn, x, step=1e-5):
    return np.stack([(fn(x + h) - fn(x - h)) / (2 * step) for h in step * np.eye(len(x))], -1)


SCALES = np.array([1.5, 0.8])


def test_the_reverse_pass_serves_every_length(loads):
    def loss(r, ys):
        return dk.log_likelihood(spring(R=r * SPRING["R"]), TIMES[: len(ys)], ys)

    jax.value_and_grad(loss)(1.5, YS)
    count = len(loads)
    slope = jax.value_and_grad(loss)(1.5, YS[:-2])[1]
    assert len(loads) == count
    close(slope, (loss(1.5001, YS[:-2]) - loss(1.4999, YS[:-2])) / 2e-4, rtol=1e-6)


def one_pullback_of_a_batch(scales):
    pullbacks = jax.vmap(lambda s: jax.vjp(total, s)[1])(jnp.stack([2 * scales, scales]))
    return jax.tree.map(lambda leaf: leaf[1], pullbacks)(1.0)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "gradient",
    [
        jax.grad(total),
        jax.grad(jax.checkpoint(total)),
        lambda s: jax.jacrev(controlled)(s).sum(axis=0),
        lambda s: jax.vmap(jax.grad(total))(s * jnp.linspace(2, 1, 11)[:, None])[-1],
        lambda s: jax.vmap(jax.jacrev(controlled))(jnp.stack([2 * s, s]))[1].sum(axis=0),
        lambda s: jax.export.export(jax.jit(jax.grad(total)))(s).call(s),
        one_pullback_of_a_batch,
    ],
)
def test_what_the_forward_pass_stores_follows_any_transformation(gradient, loads):
    close(gradient(jnp.asarray(SCALES)), differences(total, SCALES), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_what_the_forward_pass_stores_has_derivatives(outer, loads):
    gradient = jax.jit(jax.grad(total))
    close(outer(gradient)(SCALES), differences(gradient, SCALES), rtol=1e-5)


def test_what_people_write_in_a_model_runs_natively():
    def drift(t, x, args):
        grid = jnp.linspace(-3, 3, 7)
        pull = jnp.interp(x, grid, -(grid**3) / 4) + jnp.searchsorted(grid, t) / 9
        matrix = jnp.eye(2).at[0, 1].set(0.3) * (1 + jax.nn.softplus(x[0]))
        pull += (
            jnp.linalg.solve(jnp.linalg.cholesky(matrix @ matrix.T), jnp.cumsum(jnp.sort(x))) / 9
        )
        pull = lax.fori_loop(
            0, 3, lambda k, p: p - jnp.einsum("ij,j", matrix, jnp.tanh(p)) / 9, pull
        )
        pull = lax.switch((2 * t).astype(int), [jax.nn.gelu, jax.scipy.special.erf, jnp.sin], pull)
        return lax.cond(x[0] > 0, lambda: pull - x, lambda: pull)

    with dk.backend("native"):
        found = dk.filter(with_drift(drift), TIMES, YS, FIXED)
    with dk.backend("xla"):
        expected = dk.filter(with_drift(drift), TIMES, YS, FIXED)
    close(found.means, expected.means, rtol=1e-7)


def test_the_steps_do_not_depend_on_how_the_drift_is_written():
    def plain(t, x, args):
        return jnp.array([x[1], -9 * jnp.sin(x[0])])

    def roundabout(t, x, args):
        swapped = x[jnp.array([-1, -2])].at[1].set(jnp.sin(x[0]))
        return lax.fori_loop(0, 2, lambda _, v: v * jnp.array([1.0, 3.0]), swapped) * jnp.array(
            [1, -1]
        )

    first, second = (dk.filter(with_drift(drift), 3 * TIMES, YS) for drift in (plain, roundabout))
    np.testing.assert_array_equal(first.substeps, second.substeps)
