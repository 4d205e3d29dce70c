"""Many fits in a row: against the first alone, and against SciPy on a hand-written likelihood.

Each side runs in a new process, so that it pays for its own compilation.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import dfekf_jax as dk

from .timing import in_fresh_process, machine

THEOPHYLLINE = Path(__file__).parents[2] / "shared" / "data" / "theophylline.csv"


def _absorption(t: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
    ke, ka, clearance = jnp.exp(p[:3])
    return jnp.array([-ka * x[0], ka * ke * x[0] / clearance - ke * x[1]])


def _subject(p: jax.Array, dose: float) -> dk.Model:
    return dk.Model(
        drift=_absorption,
        diffusion=0,
        observation=lambda t, x, p: x[1],
        observation_cov=jnp.exp(2 * p[3]),
        initial_mean=[0, 0],
        initial_cov=0,
        args=p,
        events=dk.Events(0, lambda t, x, p, amount: x.at[0].add(amount), dose),
    )


def subjects() -> list[float]:
    """The seconds after each of the twelve fits."""
    table, seconds = np.loadtxt(THEOPHYLLINE, delimiter=",", skiprows=1), []
    begun = time.perf_counter()
    for number in np.unique(table[:, 0]):
        _, doses, hours, ys = table[table[:, 0] == number].T
        fitted = dk.fit(
            lambda p, dose=doses[0]: _subject(p, dose), np.array([-2, 0.5, -3, 0]), hours, ys
        )
        assert fitted.converged
        seconds.append(time.perf_counter() - begun)
    return seconds


def _relaxing(p: jax.Array) -> dk.Model:
    return dk.Model(
        drift=lambda t, x, rate: -rate * x,
        diffusion=p[1],
        observation=lambda t, x, rate: x,
        observation_cov=0.01,
        initial_mean=0,
        initial_cov=1,
        t0=0,
        args=p[0],
    )


def many_series(side: str) -> tuple[float, list[float]]:
    """The seconds for 200 Ornstein-Uhlenbeck series of 200 readings, and the maxima."""
    times = np.cumsum(np.random.default_rng(0).exponential(0.5, 200))
    true = _relaxing(np.array([0.7, 1.3]))
    series = np.asarray(dk.simulate(jax.random.key(0), true, times, dk.Exponential(1), runs=200)[1])
    both = jax.jit(
        jax.value_and_grad(lambda z, ys: -dk.log_likelihood(_relaxing(jnp.exp(z)), times, ys))
    )

    def maximum(ys: np.ndarray) -> float:
        if side == "fit":
            return dk.fit(
                _relaxing, np.ones(2), times, ys, positive=True, stderr=False
            ).log_likelihood
        return -minimize(
            lambda z: jax.device_get(both(z, ys)), np.zeros(2), jac=True, method="L-BFGS-B"
        ).fun

    begun = time.perf_counter()
    maxima = [float(maximum(ys)) for ys in series]
    return time.perf_counter() - begun, maxima


def main() -> None:
    if "--child" in sys.argv:
        print(json.dumps(subjects() if sys.argv[-1] == "subjects" else many_series(sys.argv[-1])))
        return
    print(machine())
    if THEOPHYLLINE.exists():
        first, *_, last = in_fresh_process("benchmarks.fitting", "subjects")
        print(f"Theophylline: {first:.1f} s for one subject, {last:.1f} s for twelve")
        print(f"Ratio: {last / first:.2f}")
    turns = [
        [in_fresh_process("benchmarks.fitting", side) for side in ("fit", "scipy")]
        for _ in range(2)
    ]
    (ours, found), (theirs, reference) = (min(side) for side in zip(*turns, strict=True))
    print(f"200 series: fit {ours:.1f} s, SciPy {theirs:.1f} s: {ours / theirs:.2f}")
    print(f"Their maxima differ by at most {np.abs(np.subtract(found, reference)).max():.1g}")


if __name__ == "__main__":
    main()
