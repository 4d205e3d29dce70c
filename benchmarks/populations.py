"""Mixed effects: python -m benchmarks.populations theophylline CSV REVISION | series | coverage

`theophylline` races `fit_mixed` in a new process against that revision's `fit` of the same effects
as extra states. `series` times 100 and 1,000 series. `coverage` counts how often the 95% intervals
hold the truth.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import dfekf_jax as dk

from .release import ROOT, checkout, in_tree
from .timing import machine

DOSES = [319.992, 318.56, 319.365, 319.88, 319.956, 320]
DOSES += [319.77, 319.365, 267.84, 320.1, 319.8, 320.65]
START = {"ka": 1.16, "cl": 0.32, "v": 4.15, "noise": 1.4}
SPREAD = {"ka": 0.32, "cl": 0.53, "v": 0.28}


def _absorption(x: jax.Array, logs: jax.Array) -> jax.Array:
    ka, cl, v = jnp.exp(logs)
    return jnp.array([-ka * x[0], (ka * x[0] - cl * x[1]) / v])


def _patient(p: dict, effects: dict, dose: jax.Array) -> dk.Model:
    return dk.Model(
        drift=lambda t, x, logs: _absorption(x, logs),
        diffusion=0,
        observation=lambda t, x, logs: x[1],
        observation_cov=p["noise"] ** 2,
        initial_mean=[dose, 0],
        initial_cov=0,
        t0=0,
        args=jnp.array([p[name] + effects[name] for name in SPREAD]),
    )


def _augmented(p: dict) -> list[dk.Model]:
    return [
        dk.Model(
            drift=lambda t, x, args: jnp.append(_absorption(x, x[2:]), jnp.zeros(3)),
            diffusion=0,
            observation=lambda t, x, args: x[1],
            observation_cov=p["noise"] ** 2,
            initial_mean=[dose, 0, *(p[name] for name in SPREAD)],
            initial_cov=dk.Factor([0, 0, *(p["sd"][name] for name in SPREAD)]),
            t0=0,
        )
        for dose in DOSES
    ]


def _child(kind: str, path: str) -> None:
    rows = [own for _, own in pd.read_csv(path).groupby("subject")]
    data, start = ([r.hours for r in rows], [r.concentration for r in rows]), time.perf_counter()
    if kind == "mixed":
        fit = dk.fit_mixed(_patient, START, *data, effects=SPREAD, subjects=DOSES, positive="noise")
    else:
        fit = dk.fit(_augmented, START | {"sd": SPREAD}, *data, positive=("noise", "sd"))
    print(json.dumps([time.perf_counter() - start, fit.log_likelihood, fit.converged]))


def theophylline(path: str, revision: str) -> None:
    with checkout(revision) as old:
        ours, theirs = (
            in_tree(tree, "populations", "--child", kind, str(Path(path).resolve()))
            for tree, kind in ((ROOT, "mixed"), (old, "states"))
        )
    for name, (seconds, log_likelihood, converged) in ("fit_mixed", ours), (revision, theirs):
        print(f"{name}: {seconds:.1f} s, log-likelihood {log_likelihood:.3f}, {converged=}")
    print(f"Ratio {theirs[0] / ours[0]:.1f}")


TRUTH, EFFECTS = (
    {"rate": 0.8, "capacity": 5.0, "shock": 0.1, "noise": 0.15},
    {"rate": 0.25, "capacity": 0.2},
)
TIMES = np.arange(1.0, 13)


def _growth(p: dict, effects: dict, subject: None) -> dk.Model:
    """Logistic growth with process noise."""
    return dk.Model(
        drift=lambda t, x, own: own["rate"] * x * (1 - x / own["capacity"]),
        diffusion=p["shock"],
        observation=lambda t, x, own: x,
        observation_cov=p["noise"] ** 2,
        initial_mean=1,
        initial_cov=0.01,
        t0=0,
        args={name: p[name] * jnp.exp(effects[name]) for name in EFFECTS},
    )


@jax.jit
def _series(key: jax.Array) -> jax.Array:
    own, path = jax.random.split(key)
    effects = dict(
        zip(EFFECTS, jax.random.normal(own, (2,)) * np.array([*EFFECTS.values()]), strict=True)
    )
    return dk.simulate(path, _growth(TRUTH, effects, None), TIMES)[1]


def _fit(seed: int, count: int) -> tuple[float, dk.FitResult]:
    ys = np.asarray(jax.vmap(_series)(jax.random.split(jax.random.key(seed), count)))
    start, clock = {name: 1.3 * value for name, value in TRUTH.items()}, time.perf_counter()
    fit = dk.fit_mixed(
        _growth, start, TIMES, ys, effects=dict.fromkeys(EFFECTS, 0.3), positive=True
    )
    return time.perf_counter() - clock, fit


def series() -> None:
    """Each size is fitted once before it is timed, so that compilation hides nothing."""
    seconds = [(_fit(0, count), _fit(1, count))[1][0] for count in (100, 1000)]
    print(f"100 series {seconds[0]:.1f} s, 1,000 {seconds[1]:.1f} s: {seconds[1] / seconds[0]:.1f}")


def coverage(populations: int = 200, count: int = 50) -> None:
    truth = pd.Series(TRUTH | {f"sd({name})": value for name, value in EFFECTS.items()})
    with warnings.catch_warnings(action="ignore"):
        fits = [_fit(seed, count)[1] for seed in range(populations)]
    tables = [fit.to_frame().loc[truth.index] for fit in fits]
    print(f"{sum(fit.converged for fit in fits)} of {populations} fits converged")
    print(pd.DataFrame([(t.low < truth) & (truth < t.high) for t in tables]).mean().to_string())


if __name__ == "__main__":
    if sys.argv[1] != "--child":
        print(machine())
    commands = {"--child": _child, "theophylline": theophylline, "series": series}
    (commands | {"coverage": coverage})[sys.argv[1]](*sys.argv[2:])
