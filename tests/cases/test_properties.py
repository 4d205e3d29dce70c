"""What must always hold of the default. `EXAMPLES=500 pytest -m ""` tries more seeds.

All of a model's numbers are data, so each property compiles its programs once.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import close
from ..oracle import kalman

SEEDS = range(int(os.environ.get("EXAMPLES", "24")))
N, K, E = 3, 6, 3


def each_seed(check):
    """One test for all seeds, which names every one that fails."""

    def test():
        failures = {}
        for seed in SEEDS:
            try:
                check(np.random.default_rng(seed))
            except (AssertionError, dk.FilterError, RuntimeWarning) as error:
                failures[seed] = " ".join(str(error).split())[:300]
        assert not failures, "\n".join(f"seed {seed}: {text}" for seed, text in failures.items())

    return test


def drift(t, x, p):
    """In the coordinates `z = back (x - origin)`, as are the other functions."""
    z = p["back"] @ (x - p["origin"])
    return p["forth"] @ (p["A"] @ z + p["b"] - p["bend"] * jnp.tanh(z[::-1]) ** 2)


def observation(t, x, p):
    z = p["back"] @ (x - p["origin"])
    table = jnp.interp(z[0], jnp.array([-9.0, 0]), jnp.array([-9.0, 0]))
    return p["H"] @ z + p["table"] * table


def jump(t, x, p, value):
    return p["origin"] + p["forth"] @ (value["M"] @ (p["back"] @ (x - p["origin"])) + value["v"])


def draw(g, bend=0.0):
    """Rates over two decades, noise of any rank, ties, gaps, resets, copies and doses."""
    rates = 10 ** g.uniform(-1, 1, N)
    coupling = g.normal(size=(N, N)) * (g.random((N, N)) < 0.5) * np.sqrt(np.outer(rates, rates))
    A = coupling - coupling.T + np.tril(coupling, -1) / 2 - np.diag(rates)
    times = np.cumsum(g.choice([0.1, 0.5, 1, 2], K) * (g.random(K) < 0.9))
    maps = np.tile(np.eye(N), (E, 1, 1))
    for M in maps:
        row, other = g.permutation(N)[:2]
        M[row] = [M[row], 0 * M[row], M[other], M[row] / 2][g.integers(4)]
    return {
        "A": A,
        "b": g.normal(size=N),
        "bend": bend * rates,
        "H": g.normal(size=(2, N)),
        "table": np.zeros(2),
        "G": g.normal(size=(N, N)) * (g.random((N, 1)) < 0.6) * (g.random(N) < 0.7),
        "R": 10 ** g.uniform(-2, 0, 2),
        "mean": g.normal(size=N) * g.choice([1, 30]),
        "root": g.normal(size=(N, N)) * (g.random(N) < 0.7),
        "when": np.where(g.random(E) < 0.6, g.choice([0, *times], E), g.uniform(0, times[-1], E)),
        "late": g.random(E) < 0.4,
        "M": maps,
        "v": g.normal(size=(E, N)),
        "times": times,
        "gaps": np.where(g.random((K, 2)) < 0.25, np.nan, 0),
        "noise": g.normal(size=(K, 2)),
    }


def build(c, forth=None, origin=None, bounds=None):
    forth, origin = np.eye(N) if forth is None else forth, np.zeros(N) if origin is None else origin
    args = {name: c[name] for name in ("A", "b", "bend", "H", "table")}
    ends = None if bounds is None else origin + bounds[:, np.abs(forth).argmax(1)] * forth.sum(1)
    return dk.Model(
        drift=drift,
        diffusion=forth @ c["G"],
        observation=observation,
        observation_cov=c["R"],
        initial_mean=origin + forth @ c["mean"],
        initial_cov=dk.Factor(forth @ c["root"]),
        t0=0,
        args=args | {"forth": forth, "back": np.linalg.inv(forth), "origin": origin},
        events=dk.Events(c["when"], jump, {"M": c["M"], "v": c["v"]}, after_readings=c["late"]),
        bounds=None if ends is None else tuple(np.sort(ends, axis=0)),
    )


def plausible(c, model):
    """Readings near what the model expects."""
    expected = dk.filter(model, c["times"], np.full((K, 2), np.nan))
    readings = jax.vmap(observation, (None, 0, None))(0, expected.means, model.args)
    return np.asarray(readings + c["noise"] * np.sqrt(c["R"]) + c["gaps"])


def assert_near(means, covs, exact_means, exact_covs, share):
    """To this share of a standard deviation, or of a thousandth of the largest mean."""
    scales = np.sqrt(np.maximum(np.einsum("kii->ki", exact_covs), 0))
    scales = scales + 1e-3 * np.abs(exact_means).max()
    close((means - exact_means) / scales, 0, atol=share)
    close((covs - exact_covs) / (scales[:, None] * scales[..., None]), 0, atol=2 * share)


@pytest.mark.slow
@each_seed
def test_linear_models_with_events_equal_the_exact_filter_and_smoother(g):
    c = draw(g)
    model, times = build(c), c["times"]
    ys = plausible(c, model)
    filtered, smoothed = dk.filter(model, times, ys), dk.smooth(model, times, ys)
    assert_near(smoothed.means, smoothed.covs, *kalman.with_events(ys, **c), 0.01)
    prefixes = [
        kalman.with_events(np.where(np.arange(K)[:, None] <= k, ys, np.nan), **c) for k in range(K)
    ]
    exact = (np.array([prefix[part][k] for k, prefix in enumerate(prefixes)]) for part in (0, 1))
    assert_near(filtered.means, filtered.covs, *exact, 0.01)


@pytest.mark.slow
@each_seed
def test_one_call_online_steps_a_resumed_call_and_a_list_agree(g):
    c = draw(g, bend=0.2)
    model, times = build(c), c["times"]
    ys, cut = plausible(c, model), g.integers(2, K - 1)
    whole, state, online = dk.filter(model, times, ys), dk.init(model), []
    for t, y in zip(times, ys, strict=True):
        online.append(state := dk.update(model, dk.predict(model, state, t), y)[0])
    first = dk.filter(model, times[:cut], ys[:cut]).final
    rest = dk.filter(model, times[cut:], ys[cut:], state=first)
    listed = dk.filter_batch([build(draw(g)), model], times, np.stack([ys, ys]))
    stacks = (np.array([getattr(state, name) for state in online]) for name in ("mean", "cov"))
    assert_near(*stacks, whole.means, whole.covs, 2e-3)
    assert_near(rest.means, rest.covs, whole.means[cut:], whole.covs[cut:], 2e-3)
    assert_near(listed.means[1], listed.covs[1], whole.means, whole.covs, 2e-3)


@pytest.mark.slow
@each_seed
def test_mirroring_shifting_rescaling_and_reordering_change_the_answer_accordingly(g):
    c, bounds = draw(g, bend=0.2), np.array([[-np.inf] * N, [np.inf] * N])
    c["mean"] = g.normal(size=N)
    if g.random() < 0.5:  # on a bound
        bounds[0, 1] = c["mean"][1] = 0
    else:  # at the end of a table
        c["table"], c["mean"][0], c["times"] = np.array([1.0, 0]), 0, c["times"] - c["times"][0]
        c["when"] = c["when"] + 0.01
    scales = g.choice([-1, 1], N) * 2.0 ** g.integers(-20, 20, N)
    forth, sensors = (np.eye(N) * scales)[g.permutation(N)], g.permutation(2)
    shifts, plain = g.integers(-9, 9, N), build(c, bounds=bounds)
    ys = plausible(c, plain)
    expected = dk.filter(plain, c["times"], ys)
    # Floats cannot shift a state on a bound whose sample points would lie a few ulps apart.
    lost = np.isfinite(bounds[0]) & (np.asarray(expected.variances) ** 0.5 < 1e-11).any(axis=0)
    origin = forth @ np.where(lost, 0, shifts)
    swapped = c | {name: c[name][sensors] for name in ("H", "R", "table")}
    found = dk.filter(build(swapped, forth, origin, bounds), c["times"], ys[:, sensors])
    back = np.linalg.inv(forth)
    means, covs = (found.means - origin) @ back.T, back @ found.covs @ back.T
    assert_near(means, covs, expected.means, expected.covs, 0.02)


@jax.jit
def _slopes(c, direction, ys):
    def likelihood(shift, method):
        moved = c | {name: c[name] + shift * change for name, change in direction.items()}
        return dk.log_likelihood(build(moved | {"late": LATE}), TIMES, ys, method)

    fine = dk.Method(scheme=dk.RungeKutta(400))
    rise = jax.vmap(lambda shift: likelihood(shift, fine))(jnp.array([-1e-4, 1e-4]))
    return jax.grad(likelihood)(0.0, dk.Method()), (rise[1] - rise[0]) / 2e-4


TIMES, LATE = np.cumsum([0.5, 1, 0.1, 2, 1, 4]), np.array([False, True, False])


def bounded_drift(t, x, p):
    return -p[:2] * x + p[2] * x[::-1] * jnp.array([0, 1])


@jax.jit
def _slopes_on_a_bound(p, side, direction, ys):
    def likelihood(shift, method):
        q = p * (1 + shift * direction)
        model = dk.Model(
            drift=bounded_drift,
            diffusion=q[3:5],
            observation=lambda t, x, p: x,
            observation_cov=0.1,
            initial_mean=[0, 0],
            initial_cov=0,
            t0=0,
            args=q,
            bounds=tuple(jnp.sort(jnp.array([[0, -jnp.inf], [jnp.inf] * 2]) * side, axis=0)),
        )
        return dk.log_likelihood(model, TIMES, side * ys, method)

    fine = dk.Method(scheme=dk.RungeKutta(400))
    rise = jax.vmap(lambda shift: likelihood(shift, fine))(jnp.array([-1e-4, 1e-4]))
    return jax.grad(likelihood)(0.0, dk.Method()), (rise[1] - rise[0]) / 2e-4


@pytest.mark.slow
@each_seed
def test_the_gradient_equals_differences_on_a_fine_mesh(g):
    c, kind = draw(g, bend=0.2), g.integers(4)
    c |= {"when": g.uniform(0.01, TIMES[-1], E), "mean": g.normal(size=N), "times": TIMES}
    if kind >= 1:  # without noise
        c["G"], c["root"] = 0 * c["G"], c["root"] * (kind == 1)
    if kind == 3:  # at rest
        c["b"], c["mean"], c["v"] = 0 * c["b"], 0 * c["mean"], 0 * c["v"]
    direction = {name: g.normal(size=c[name].shape) for name in ("A", "b", "mean", "v", "when")}
    ys = plausible(c, build(c | {"late": LATE}))
    found, exact = _slopes(c, direction, ys)
    close(found, exact, rtol=3e-3, atol=0.02)
    p = 10 ** g.uniform([-1, -1, -1, -1, -1], [1, 1, 0, 0, 0])
    found, exact = _slopes_on_a_bound(p, g.choice([-1, 1]), g.normal(size=5), 0.3 * c["noise"])
    close(found, exact, rtol=0.01, atol=0.02)
