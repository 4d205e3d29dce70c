"""Every public call under every transformation, against eager calls and their differences."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import dfekf_jax as dk

from ..models import base, close, linear

pytestmark = pytest.mark.usefixtures("tiny_data")

TIMES = np.array([0.2, 0.3, 0.6])
YS = np.array([[0.9, 0.1], [np.nan, -0.3], [0.5, np.nan]])
KEY, AT = jax.random.key(0), 1.3


def drift(t, x, rate):
    return jnp.array([x[1], -rate * jnp.sin(x[0])])


def observation(t, x, rate):
    return jnp.array([jnp.sin(x[0]), x[1]])


def model(s):
    return dk.Model(
        drift=drift,
        diffusion=jnp.array([0, s / 2]),
        observation=observation,
        observation_cov=s / 10,
        initial_mean=[1.0, 0.0],
        initial_cov=jnp.array([[1, 0.3], [0.3, 1]]) * s / 10,
        t0=0,
        args=s,
    )


def total(*arrays):
    return sum(jnp.sin(array).sum() for array in arrays)


def moments(result):
    return total(result.means, result.covs)


def online(s, method, **_):
    predicted = dk.predict(model(s), dk.init(model(s)), 0.3, method)
    state, info = dk.update(model(s), predicted, YS[1], method)
    return total(state.mean, state.cov, info.log_likelihood)


CALLS = {
    "log_likelihood": lambda s, **kw: dk.log_likelihood(model(s), TIMES, YS, **kw),
    "filter": lambda s, **kw: moments(dk.filter(model(s), TIMES, YS, **kw)),
    "filter_batch": lambda s, **kw: moments(dk.filter_batch(model(s), TIMES, [YS, -YS], **kw)),
    "smooth": lambda s, **kw: moments(dk.smooth(model(s), TIMES, YS, **kw)),
    "forecast": lambda s, **kw: total(
        dk.forecast(model(s), dk.init(model(s)), TIMES, **kw).reading_covs
    ),
    "online": online,
    "sample_posterior": lambda s, **kw: total(
        dk.sample_posterior(KEY, model(s), TIMES, YS, samples=2, **kw)
    ),
    "simulate": lambda s, method, **_: total(
        *dk.simulate(KEY, model(s), TIMES, method.scheme, runs=2)
    ),
}


def sharded(fn):
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    spec = PartitionSpec("x")
    mapped = jax.shard_map(lambda s: fn(s[0])[None], mesh=mesh, in_specs=spec, out_specs=spec)
    return lambda s: jax.jit(mapped)(jnp.array([s]))[0]


def exported(fn):
    program = jax.export.export(jax.jit(functools.partial(fn, throw=False)))(AT)
    return program.call


# By name: the order of the derivative that comes out, and the transformation.
TRANSFORMATIONS = {
    "jit": (0, jax.jit),
    "vmap": (0, lambda fn: lambda s: jax.vmap(fn)(jnp.array([2 * s, s]))[1]),
    "scan": (0, lambda fn: lambda s: jax.lax.scan(lambda *_: (0, fn(_[1])), 0, jnp.array([s]))[1]),
    "shard_map": (0, sharded),
    "export": (0, exported),
    "jvp": (1, lambda fn: lambda s: jax.jvp(fn, (s,), (1.0,))[1]),
    "grad": (1, jax.grad),
    "checkpoint": (1, lambda fn: jax.grad(jax.checkpoint(fn))),
    "vmap of grad": (1, lambda fn: lambda s: jax.vmap(jax.grad(fn))(jnp.array([2 * s, s]))[1]),
    "grad of shard_map": (1, lambda fn: jax.grad(sharded(fn))),
    "hessian": (2, jax.hessian),
    "grad of grad": (2, lambda fn: jax.grad(jax.grad(fn))),
}


METHODS = {"default": dk.Method(), "fixed": dk.Method(scheme=dk.RungeKutta(2))}
METHODS |= {
    "iterated": dk.Method(scheme=dk.RungeKutta(2), iterations=2),
    "ensemble": dk.Ensemble(9, key=KEY, scheme=dk.RungeKutta(2)),
    "particles": dk.Particles(200, key=KEY, scheme=dk.RungeKutta(2), resample_below=0),
}
# Compiling is the cost. All calls share the loop, which `log_likelihood` takes through everything.
# The others add nothing to step control, so most of their rows take a fixed mesh.
OWN_STEPS = {"jit", "grad"}
# These add nothing to `jit`, `grad` and `hessian`, except for the calls that are named.
SELDOM = {"vmap of grad": (), "grad of shard_map": (), "grad of grad": ()}
SELDOM |= {"checkpoint": ("smooth",), "scan": ("online", "filter_batch")}
QUICK = {"jit", "vmap", "shard_map", "export", "grad"}


def rows():
    for call, name in itertools.product(CALLS, TRANSFORMATIONS):
        if call == "log_likelihood":
            yield pytest.param(
                call, name, "default", marks=() if name in QUICK else pytest.mark.slow
            )
        elif call in SELDOM.get(name, CALLS):
            mesh = "default" if name in OWN_STEPS else "fixed"
            yield pytest.param(call, name, mesh, marks=pytest.mark.slow)
    for method in "iterated", "ensemble", "particles":
        for name in "vmap", "shard_map", "export", "hessian":
            yield pytest.param("log_likelihood", name, method, marks=pytest.mark.slow)


@functools.cache
def derivatives(call, method, h=1e-3):
    low, middle, high = (CALLS[call](AT + step, method=METHODS[method]) for step in (-h, 0.0, h))
    return middle, (high - low) / (2 * h), (high - 2 * middle + low) / h**2


@pytest.mark.parametrize(("call", "name", "method"), list(rows()))
def test_a_call_under_a_transformation(call, name, method):
    order, transform = TRANSFORMATIONS[name]
    found = transform(functools.partial(CALLS[call], method=METHODS[method]))(AT)
    # Members' draws are in single precision, whose rounding may differ between programs.
    tolerance = (1e-10 if isinstance(METHODS[method], dk.Method) else 1e-6, 2e-5, 2e-4)[order]
    close(found, derivatives(call, method)[order], rtol=tolerance, atol=tolerance)


def likelihood_in_q(q):
    return dk.log_likelihood(base(diffusion_cov=q), [1], [1])


@pytest.mark.slow
def test_the_curvature_of_the_base():
    close(jax.hessian(likelihood_in_q)(1.0), 1 / 54)
    close(jax.grad(jax.grad(likelihood_in_q))(1.0), 1 / 54)


@pytest.mark.slow
@pytest.mark.parametrize("form", [dk.Cholesky("two_qr"), dk.SVD(), dk.Conventional("svd")])
def test_the_curvature_where_all_singular_values_are_equal(form):
    def likelihood(q):
        model = linear(np.zeros((2, 2)), 1.0, np.eye(2), 1.0, np.zeros(2), 1.0, diffusion_cov=q)
        return dk.log_likelihood(model, [1], [[1, 1]], dk.Method(form=form))

    close(jax.grad(jax.grad(likelihood))(1.0), 2 / 54)


@pytest.mark.parametrize(
    ("n", "lanes", "form"),
    [
        (8, 500, dk.Cholesky()),
        (2, 10_000, dk.Cholesky()),
        pytest.param(2, 30_000, dk.SVD(), marks=pytest.mark.slow),
        pytest.param(16, 64, dk.SVD(), marks=pytest.mark.slow),
        pytest.param(20, 300, dk.Cholesky(), marks=pytest.mark.slow),
    ],
)
def test_a_wide_vmap(n, lanes, form):
    def likelihood(r):
        model = linear(np.zeros((n, n)), 1.0, np.eye(1, n), r, np.zeros(n), 1.0)
        return dk.log_likelihood(model, [1], [1], dk.Method(form=form))

    r = np.linspace(0.5, 2, lanes)
    close(jax.vmap(likelihood)(r), -(np.log(2 * np.pi * (2 + r)) + 1 / (2 + r)) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("form", [dk.Cholesky(), pytest.param(dk.SVD(), marks=pytest.mark.slow)])
def test_promotion_may_be_set_to_raise(form):
    method, turning = dk.Method(form=form), lambda s: base(diffusion_cov=s, angles=[0])

    def likelihood(s):
        return dk.smooth(turning(s), [1], [1], method, gate=0.999).log_likelihood

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        close(dk.filter(turning(1.0), [1], [1], method).covs, 2 / 3)
        close(dk.filter_batch(turning(1.0), [1], np.ones((3, 1)), method).cov_factors ** 2, 2 / 3)
        close(jax.grad(jax.jit(likelihood))(1.0), -1 / 9)
        close(jax.jit(lambda t: dk.predict(base(), dk.init(base()), t).cov)(1.0), 2)
        assert dk.simulate(KEY, turning(1.0), [1, 2], runs=3)[0].shape == (3, 2, 1)


@pytest.mark.slow
def test_a_fit_and_a_study_with_promotion_set_to_raise():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fitted = dk.fit(lambda q: base(diffusion_cov=q), 1.0, [1], [3], positive=True)
        study = dk.monte_carlo(KEY, base(), [1, 2], runs=4)
    close(fitted.params, 7, rtol=1e-4)
    assert study.failures == {"default": 0}
