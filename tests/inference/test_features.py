"""One model that has every feature, through every call and part, against the Kalman filter.

Its bounds are far off, its projection and its jump are linear and its readings are Gaussian, so the
exact answer is that of a plain linear filter on a timeline that is merged by hand.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import dfekf_jax as dk

from ..models import close
from ..oracle import kalman

pytestmark = pytest.mark.usefixtures("tiny_data")
slow = pytest.mark.slow

A, B, G = np.array([[0, 1], [-2, -0.4]]), np.array([0, 1.0]), np.array([[0.2, 0], [0.3, 0.6]])
H, JUMP = np.array([[1, 0], [0.5, 1]]), np.array([[1, 0], [0.3, 0.5]])
TIMES = np.array([0.3, 0.5, 1.1, 1.1, 2.0])
YS = np.array([[1.2, 0.3], [np.nan, 0.9], [2.0, np.nan], [np.nan, np.nan], [0.4, -1.0]])
EVENTS, AMOUNTS = np.array([1.1, 0.0, 0.7, 5.0]), np.array([0.5, -0.2, 1.0, 9.0])
INPUTS = {"input_times": np.array([-1, 0.4, 0.5, 1.6, 3]), "inputs": np.array([1.0, -2, 0, 3, 1])}
KEY, MESH = jax.random.key(0), dk.RungeKutta(max_step=0.05)


def drift(t, x, args, u):
    return A @ x + B * u


def observation(t, x, args, u):
    return H @ x + u / 10


def jump(t, x, args, amount):
    return JUMP @ x + amount


def unchanged(t, x, args, u):
    return x


def noise(t, z, scale, u):
    return dk.Normal(z, scale)


def model(events=EVENTS, amounts=AMOUNTS, scale=0.5, t0=0, **readings):
    return dk.Model(
        drift=drift,
        diffusion=G,
        observation=observation,
        initial_mean=[1, -0.5],
        initial_cov=0.5,
        t0=t0,
        args=scale,
        events=dk.Events(events, jump, amounts),
        bounds=(-50, 50),
        project=unchanged,
        **readings or {"observation_dist": noise},
    )


def exact(ys=YS, events=EVENTS, amounts=AMOUNTS, scale=0.5, linear=False):
    """Means and covariances at the readings given all `ys`, and the likelihood.

    The state is stacked with its values at all earlier readings.
    """
    knots, inputs = INPUTS.values()

    def u(t):
        return (
            np.interp(t, knots, inputs)
            if linear
            else inputs[np.searchsorted(knots, t, "right") - 1]
        )

    rows = [(t, 0, 0) for t in knots] + [(t, 1, a) for t, a in zip(events, amounts, strict=True)]
    rows = sorted(rows + [(t, 2, k) for k, t in enumerate(TIMES)], key=lambda row: row[:2])
    mean, cov, now, total = np.array([1, -0.5]), 0.5 * np.eye(2), 0, 0
    for t, kind, value in (row for row in rows if 0 <= row[0] <= TIMES[-1]):
        forced = np.zeros((4, 4))
        forced[:2, :2], forced[:2, 2], forced[2, 3] = A, B, 1
        slope = (u(t) - u(now)) / (t - now) if linear and t > now else 0
        push = expm(forced * (t - now))[:2, 2:] @ [u(now), slope]
        move, added = kalman.discretise(A, G, t - now)
        if kind == 1:
            move, push, added = JUMP @ move, JUMP @ push + value, JUMP @ added @ JUMP.T
        mean[:2], cov[:2], now = move @ mean[:2] + push, move @ cov[:2], t
        cov[:, :2] = cov[:, :2] @ move.T
        cov[:2, :2] += added
        if kind == 2:
            for row, y in zip(H, ys[value], strict=True):
                if not np.isnan(y):
                    cross, miss = cov[:, :2] @ row, y - row @ mean[:2] - u(t) / 10
                    variance = row @ cross[:2] + scale**2
                    mean, cov = (
                        mean + cross * miss / variance,
                        cov - np.outer(cross, cross) / variance,
                    )
                    total -= (miss**2 / variance + np.log(2 * np.pi * variance)) / 2
            order = np.r_[: len(mean), 0, 1]
            mean, cov = mean[order], cov[np.ix_(order, order)]
    return mean[2:].reshape(-1, 2), np.einsum("kikj->kij", cov[2:, 2:].reshape(5, 2, 5, 2)), total


def filtered(**changes):
    until = [exact(np.where(np.arange(5)[:, None] <= k, YS, np.nan), **changes) for k in range(5)]
    return *(np.array([part[i][k] for k, part in enumerate(until)]) for i in (0, 1)), until[-1][2]


def check(result, right, atol=1e-4):
    for name, value in zip(("means", "covs", "log_likelihood"), right, strict=False):
        close(getattr(result, name), value, atol=atol)


@pytest.mark.parametrize(
    ("parts", "atol"),
    [
        ((dk.DerivativeFree(), dk.Method().scheme, dk.Cholesky()), 1e-3),
        pytest.param((dk.Jacobian(), dk.ItoTaylor(64), dk.Conventional()), 1e-3, marks=slow),
        pytest.param((dk.Cubature(), dk.Exponential(1), dk.SVD()), 1e-6, marks=slow),
        pytest.param((dk.Unscented(), dk.EulerMaruyama(), dk.Cholesky("two_qr")), 1e-2, marks=slow),
    ],
)
def test_filtering_and_smoothing_with_each_part(parts, atol):
    for call, right in (dk.filter, filtered), (dk.smooth, exact):
        check(call(model(), TIMES, YS, dk.Method(*parts), **INPUTS), right(), atol)


@slow
def test_a_negative_weight_and_interpolated_inputs():
    method = dk.Method(dk.Unscented(0.1), MESH, dk.Conventional("svd"))
    result = dk.filter(model(), TIMES, YS, method, interpolation="linear", **INPUTS)
    check(result, filtered(linear=True))


METHOD = dk.Method(scheme=MESH)
OTHER = {"events": [0.45], "amounts": [2.0], "scale": 0.2}


def test_a_list_of_models():
    models = [model(), model(**OTHER), model([], [])]
    result = dk.smooth_batch(models, TIMES, [YS, -YS, YS], METHOD, **INPUTS)
    for run, right in enumerate([exact(), exact(-YS, **OTHER), exact(YS, [], [])]):
        check(jax.tree.map(lambda a, run=run: a[run], result), right)


@slow
def test_runs_with_their_own_times_and_inputs():
    own = {name: [array, array[:3]] for name, array in INPUTS.items()}
    result = dk.filter_batch(model(), [TIMES, TIMES[:3]], [YS, YS[:3]], METHOD, **own)
    close(result.means[0], filtered()[0], atol=1e-4)
    close(result.means[1], filtered()[0][[0, 1, 2, 2, 2]], atol=1e-4)


@slow
def test_resuming_and_forecasting():
    first = dk.filter(model(), TIMES[:3], YS[:3], METHOD, **INPUTS)
    ahead = dk.forecast(model(), first.final, TIMES[3:], METHOD, **INPUTS)
    means, covs, _ = exact(np.where(np.arange(5)[:, None] < 3, YS, np.nan))
    check(ahead, (means[3:], covs[3:]))
    close(ahead.reading_means, means[3:] @ H.T + [[0], [0.3]], atol=1e-4)
    close(ahead.reading_covs, H @ covs[3:] @ H.T + 0.25 * np.eye(2), atol=1e-4)


@slow
def test_the_online_steps():
    state, means = dk.init(model(), METHOD, u=1), []
    rows = [(t, 0, u) for t, u in zip(*INPUTS.values(), strict=True) if 0 < t < 2]
    for t, read, value in sorted(rows + [(t, 1, k) for k, t in enumerate(TIMES)]):
        state = dk.predict(model(), state, t, METHOD)
        state = dk.update(model(), state, YS[value] if read else None, u=None if read else value)[0]
        means += [state.mean] * read
    close(means, filtered()[0], atol=1e-4)


@slow
def test_the_samplers():
    paths = dk.sample_posterior(KEY, model(), TIMES, YS, METHOD, samples=5000, **INPUTS)
    states, ys = dk.simulate(KEY, model(), TIMES, runs=5000, **INPUTS)
    for drawn, (means, covs, _) in (paths, exact()), (states, exact(YS * np.nan)):
        close(drawn.mean(axis=0), means, atol=0.05)
        close(drawn.var(axis=0), np.einsum("kii->ki", covs), rtol=0.1)
    close((ys - states @ H.T).std(axis=0), 0.5, rtol=0.05)


@slow
def test_a_study(tmp_path):
    run = functools.partial(dk.monte_carlo, KEY, methods={"": METHOD}, scheme=MESH, **INPUTS)
    study = run(model(), TIMES, runs=400, path=tmp_path / "study.npz")
    close([study.nees[""].mean(), study.nis[""].mean()], 2, rtol=0.1)
    close(study.times, TIMES)
    assert study.bound is None
    with pytest.raises(ValueError, match="other settings: model"):
        run(model(amounts=-AMOUNTS), TIMES, runs=400, path=tmp_path / "study.npz")


@slow
def test_derivatives_in_the_times_and_values_of_events():
    def arguments(p):
        return {"events": [p[0], 0.9], "amounts": [p[1], 1.0], "scale": p[2]}

    def ours(p):
        return dk.log_likelihood(model(**arguments(p)), TIMES, YS, METHOD, **INPUTS)

    def right(p):
        return exact(**arguments(p))[2]

    def differences(fn, p):
        return np.array([fn(p + h) - fn(p - h) for h in 1e-4 * np.eye(3)]) / 2e-4

    p = np.array([0.62, 0.4, 0.5])
    close(jax.grad(ours)(p), differences(right, p), atol=1e-4)
    close(jax.hessian(ours)(p), differences(lambda p: differences(right, p), p), atol=1e-3)


@slow
def test_inside_shard_map_and_export():
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    spec = jax.sharding.PartitionSpec("x")

    def one(scale):
        return dk.log_likelihood(model(scale=scale[0]), TIMES, YS, METHOD, **INPUTS)[None]

    mapped, scale = jax.shard_map(one, mesh=mesh, in_specs=spec, out_specs=spec), jnp.array([0.5])
    close(jax.export.export(jax.jit(mapped))(scale).call(scale), exact()[2], atol=1e-4)
