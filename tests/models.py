"""Models that many tests share, so that they share compiled programs too."""

import functools
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

from .oracle import bent

ROOT = Path(__file__).parents[1]
SQUARE_ROOT_FORMS = {"one_qr": dk.Cholesky(), "two_qr": dk.Cholesky("two_qr"), "svd": dk.SVD()}
FORMS = SQUARE_ROOT_FORMS | {"plain": dk.Conventional(), "plain_svd": dk.Conventional("svd")}
close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-9, equal_nan=False)


def linear_drift(t, x, args):
    return args["A"] @ x


def linear_observation(t, x, args):
    return args["H"] @ x


def linear(A, G, H, R, mean, cov, **more):
    return dk.Model(
        drift=linear_drift,
        diffusion=G,
        observation=linear_observation,
        observation_cov=R,
        initial_mean=mean,
        initial_cov=cov,
        args={"A": jnp.array(A, float), "H": jnp.array(H, float)},
        **{"t0": 0.0} | more,
    )


SPRING = {
    "A": np.array([[0, 1], [-2, -0.4]]),
    "G": np.array([[0.1, 0], [0.3, 0.6]]),
    "H": np.array([[1, 0], [0.5, 1]]),
    "R": np.array([[0.2, 0.05], [0.05, 0.3]]),
    "mean": np.array([1, -0.5]),
    "cov": np.array([[0.5, 0.1], [0.1, 0.8]]),
}
TIMES = np.array([0.3, 0.5, 1.1, 1.2, 2.0, 2.4])
YS = np.random.default_rng(0).normal(size=(6, 2))


def spring(**changes):
    return linear(**SPRING | changes)


def bent_drift(t, x, args):
    return jnp.array(
        [
            x[1] + jnp.sin(t),
            -args * jnp.sin(x[0]) - 0.3 * x[1] + 0.2 * x[2] ** 2,
            -0.5 * x[2] + 0.1 * t * x[0] * x[1],
        ]
    )


def bent_observation(t, x, args):
    return jnp.array([x[0] + x[1] ** 2 / 4, jnp.sin(x[2]) + 0.1 * t * x[0]])


def bent_model(**changes):
    """The model of `oracle.bent`."""
    fields = {
        "drift": bent_drift,
        "diffusion": bent.G,
        "diffusion_cov": bent.Q,
        "observation": bent_observation,
        "observation_cov": bent.R,
        "initial_mean": bent.MEAN,
        "initial_cov": bent.COV,
        "t0": 0.0,
        "args": 1.0,
    }
    return dk.Model(**fields | changes)


def python(code, *arguments, **options):
    """Run code in a new interpreter, and return what it printed."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=400, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def still(t, x, args):
    return jnp.zeros_like(x)


def itself(t, x, args):
    return x


def base(**changes):
    """A random walk from N(0, 1) at time zero, read with unit noise."""
    fields = {
        "drift": still,
        "diffusion": 1,
        "observation": itself,
        "observation_cov": 1,
        "initial_mean": 0,
        "initial_cov": 1,
        "t0": 0,
    }
    return dk.Model(**fields | changes)


def error_in_deviations(result, means, covs):
    """The largest error of a mean or a standard deviation, in standard deviations."""
    ours, exact = (np.sqrt(np.einsum("...ii->...i", stack)) for stack in (result.covs, covs))
    return (np.maximum(np.abs(result.means - means), np.abs(ours - exact)) / exact).max()


def dimerisation(t, x, rate):
    return rate * x[0] ** 2 * jnp.array([-2, 1])


def total_pressure(t, x, rate):
    return x.sum()


def reactor(**changes):
    """Haseltine and Rawlings's 2A → B, from a prior that is far off."""
    fields = {"diffusion": 0.001 / 0.1**0.5, "observation_cov": 0.01, "args": 0.16}
    prior = {"initial_mean": [0.1, 4.5], "initial_cov": 36}
    return base(drift=dimerisation, observation=total_pressure, **fields | prior | changes)


def relaxing(p):
    """An Ornstein-Uhlenbeck process."""
    fields = {"diffusion": p["noise"], "observation_cov": 0.01, "args": p["rate"]}
    return base(drift=lambda t, x, rate: -rate * x, **fields)
