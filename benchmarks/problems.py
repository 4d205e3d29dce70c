"""The models that the benchmarks filter, with simulated data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk


class Problem(NamedTuple):
    name: str
    model: dk.Model  # with a diagonal diffusion, Q = 1 and t0 = 0
    times: np.ndarray  # evenly spaced
    states: jax.Array
    ys: jax.Array
    fine: int  # a number of Runge-Kutta substeps at which the filter has converged

    def armse(self, means: jax.Array) -> float:
        return float(jnp.sqrt(jnp.sum((means - self.states) ** 2, axis=-1).mean()))


def _simulated(
    name: str, model: dk.Model, times: np.ndarray, runs: int, fine: int, start: str
) -> Problem:
    data = dk.simulate(jax.random.key(0), model, times, dk.RungeKutta(fine), runs=runs, start=start)
    return Problem(name, model, times, *data, fine)


def example1() -> Problem:
    return _simulated("Example 1", dk.paper.example1(0.1), dk.paper.TIMES, 100, 64, "mean")


def pendulum_model() -> dk.Model:
    """The README's."""
    return dk.Model(
        drift=lambda t, x, args: jnp.array([x[1], -args["g"] * jnp.sin(x[0])]),
        diffusion=[0.0, 0.5],
        observation=lambda t, x, args: x[:1],
        observation_cov=0.01,
        initial_mean=[1.5, 0.0],
        initial_cov=[0.1, 1.0],
        args={"g": 9.81},
        t0=0,
    )


def pendulum(step: float = 0.1) -> Problem:
    """With 100 readings of its angle."""
    return _simulated("Pendulum", pendulum_model(), step * np.arange(1, 101), 10, 16, "draw")


def _lorenz96(t: jax.Array, x: jax.Array, args: None) -> jax.Array:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def lorenz96_model(n: int) -> dk.Model:
    """Forcing 8, every second component read with unit noise, from the attractor."""
    start = 8 + np.sin(np.arange(n))
    for _ in range(1000):
        start = start + 0.005 * np.asarray(_lorenz96(jnp.zeros(()), jnp.asarray(start), None))
    return dk.Model(
        drift=_lorenz96,
        diffusion=0.5,
        observation=lambda t, x, args: x[::2],
        observation_cov=1.0,
        initial_mean=start,
        initial_cov=1.0,
        t0=0,
    )


def lorenz96(n: int) -> Problem:
    times = 0.05 * np.arange(1, 101)
    return _simulated(f"Lorenz-96, n = {n}", lorenz96_model(n), times, 20, 16, "draw")


def van_der_pol() -> Problem:
    """A relaxation oscillator with stiffness 100, whose position is read each 0.05."""
    model = dk.Model(
        drift=lambda t, x, args: jnp.array([x[1], 100 * ((1 - x[0] ** 2) * x[1] - x[0])]),
        diffusion=[0.0, 1.0],
        observation=lambda t, x, args: x[:1],
        observation_cov=0.01,
        initial_mean=[2.0, 0.0],
        initial_cov=1e-3,
        t0=0,
    )
    return _simulated("Stiff Van der Pol", model, 0.05 * np.arange(1, 101), 100, 256, "draw")
