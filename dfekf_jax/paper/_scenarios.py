"""The paper's Example 1, and a radar that watches the same turn."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._data.arrays import Number, as_positive
from .._model.covariance import Factor
from .._model.model import Model

TIMES = np.arange(1.0, 151.0)
"""The times of the readings in both scenarios: every second for 150 seconds."""
TIMES.flags.writeable = False


def _turn(t: Array, x: Array, args: None) -> Array:
    _, east_speed, _, north_speed, _, climb, rate = x
    return jnp.array([east_speed, -rate * north_speed, north_speed, rate * east_speed, climb, 0, 0])


def _aircraft(rate: float, rate_noise: float, **sensor: PyTree) -> Model:
    speed_noise = math.sqrt(0.2)
    return Model(
        drift=_turn,
        diffusion=[0, speed_noise, 0, speed_noise, 0, speed_noise, rate_noise],
        initial_mean=[1000, 0, 2650, 150, 200, 0, rate],
        t0=0,
        **sensor,
    )


def _two_sums(t: Array, x: Array, args: dict) -> Array:
    first_six = sum(x[1:6], x[0])
    return jnp.array([first_six + x[6], first_six + (1 + args["gamma"]) * x[6]])


def example1(gamma: Number = 0.1) -> Model:
    """Example 1: a coordinated turn, read through two sums of the state that differ by `γ ω`.

    The turn rate is 3 rad/s, at which the paper's tables come out, though its text says 3°/s.
    Simulate it with `start="mean"`: the two sums cannot recover a start drawn from the prior.

    Args:
        gamma: The paper's `γ`, also the standard deviation of each sensor. Smaller is harder.
    """
    gamma = as_positive("gamma", gamma)
    gamma = float(gamma) if isinstance(gamma, np.ndarray) else gamma
    return _aircraft(
        3.0,
        0.007,
        initial_cov=1.0,
        observation=_two_sums,
        observation_cov=Factor(gamma),
        args={"gamma": gamma},
    )


def _range_and_angles(t: Array, x: Array, args: dict) -> Array:
    east, north, up = x[0] - args["site"][0], x[2] - args["site"][1], x[4] - args["site"][2]
    ground = jnp.hypot(east, north)
    return jnp.array([jnp.hypot(ground, up), jnp.arctan2(north, east), jnp.arctan2(up, ground)])


def radar() -> Model:
    """The same turn at a true 3°/s, seen from (1500, 10, 0) in range, azimuth and elevation.

    The sensors have standard deviations of 50 m, 0.1° and 0.1°. The azimuth crosses ±π.
    """
    return _aircraft(
        math.radians(3),
        7e-4,
        initial_cov=[100, 1, 100, 1, 100, 1, 0.01],
        observation=_range_and_angles,
        observation_cov=Factor([50, math.radians(0.1), math.radians(0.1)]),
        args={"site": (1500.0, 10.0, 0.0)},
        angles=(1, 2),
    )
