"""An epidemic's particle likelihood against pypomp's, which needs Python 3.12 or later.

Both take 16 Euler steps a day and 10,000 particles in float64, and resample at every reading. Each
is timed in a new process, so that its first call counts.
"""

import json
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import dfekf_jax as dk

from .timing import in_fresh_process, machine, once

COUNT, STEPS, PARAMS = 10_000, 16, {"beta": 1.85, "gamma": 0.48}
CHANGES = np.array([[-1, 0], [1, -1]])


def _flows(x: jax.Array, p: dict) -> jax.Array:
    return jnp.array([p["beta"] * x[0] * x[1] / 763, p["gamma"] * x[1]])


def ours(ys: np.ndarray, **scheme: object) -> Callable[[], jax.Array]:
    model = dk.Model(
        drift=lambda t, x, p: CHANGES @ _flows(x, p),
        diffusion=lambda t, x, p: CHANGES * jnp.sqrt(_flows(x, p)),
        observation=lambda t, x, p: x[1],
        observation_dist=lambda t, z, p: dk.Poisson(z),
        initial_mean=[762, 1],
        initial_cov=0,
        t0=0,
        bounds=(0, 763),
        args=PARAMS,
    )
    method = dk.Particles(COUNT, key=jax.random.key(0), resample_below=1, **scheme)
    return lambda: dk.log_likelihood(model, np.arange(len(ys)) + 1.0, ys, method)


def _pypomp(ys: np.ndarray) -> Callable[[], jax.Array]:
    import pypomp

    # pypomp finds these arguments by their names, and needs them all.
    def rinit(theta_: dict, key: jax.Array, covars: dict, t0: float) -> dict:
        return {"S": 762.0, "I": 1.0}

    def rproc(X_: dict, theta_: dict, key: jax.Array, covars: dict, t: float, dt: float) -> dict:
        x = jnp.array([X_["S"], X_["I"]])
        flows = _flows(x, theta_) * dt
        x = jnp.clip(x + CHANGES @ (flows + jnp.sqrt(flows) * jax.random.normal(key, (2,))), 0, 763)
        return {"S": x[0], "I": x[1]}

    def dmeas(Y_: dict, X_: dict, theta_: dict, covars: dict, t: float) -> jax.Array:
        return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], X_["I"])

    model = pypomp.Pomp(
        ys=pd.DataFrame({"in_bed": ys}, np.arange(len(ys)) + 1.0),
        theta=pypomp.PompParameters(PARAMS),
        statenames=["S", "I"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=STEPS,
    )
    thetas = model.theta.to_jax_array(model.canonical_param_names)
    struct, keys = model.to_struct(), jax.random.split(jax.random.key(0), (1, 1))
    return lambda: pypomp.functional.pfilter(struct, thetas, COUNT, keys)["logLik"][0, 0]


CONTENDERS = {
    "dfekf-jax": lambda ys: ours(ys, scheme=dk.EulerMaruyama(STEPS)),
    "dfekf-jax, default scheme": ours,
    "pypomp": _pypomp,
}


def _child(name: str, path: str) -> None:
    call = CONTENDERS[name](pd.read_csv(path).in_bed.to_numpy(float))
    first, value = once(call)
    print(json.dumps([first, min(once(call)[0] for _ in range(10)), float(value)]))


def main(path: str) -> None:
    """`path` is a CSV with the column `in_bed`."""
    print(machine())
    rounds = [
        [in_fresh_process(__spec__.name, name, path) for name in CONTENDERS] for _ in range(2)
    ]
    for name, (first, later, value) in zip(CONTENDERS, np.min(rounds, axis=0), strict=True):
        print(
            f"{name:26} first {first:.1f} s, later {1e3 * later:.0f} ms, log-likelihood {value:.2f}"
        )


if __name__ == "__main__":
    _child(*sys.argv[2:]) if sys.argv[1] == "--child" else main(sys.argv[1])
