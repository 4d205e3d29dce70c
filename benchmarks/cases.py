"""Calls as users make them. Each case takes `readings`, and returns its call.

`readings(make)` gives what `make` gave in an earlier process, so that nothing is compiled before
the call is timed.
"""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

from .problems import lorenz96_model, pendulum_model

Readings = Callable[[Callable[[], object]], np.ndarray]
Call = Callable[[], object]

_WORKED = Path(__file__).parents[1] / "docs" / "worked"
_TENTHS = np.arange(1, 101) / 10


def _worked(page: str, until: str) -> dict:
    """The names that a worked example has defined when it reaches a line that starts so."""
    code = re.findall(r"```python\n(.*?)```", (_WORKED / f"{page}.md").read_text("utf-8"), re.S)[0]
    names = {"__name__": "example"}
    exec(code[: code.index("\n" + until)], names)
    return names


def _simulated(readings: Readings, model: dk.Model, *arguments: object, **options: object):
    return readings(lambda: dk.simulate(jax.random.key(0), model, *arguments, **options)[1])


def dosing_fit(readings: Readings) -> Call:
    n, start = (
        _worked("dosing", "_, assays"),
        {"absorption": 2.0, "elimination": 0.05, "volume": 50.0},
    )
    ys = _simulated(readings, n["patient"](n["truth"]), n["hours"])
    return lambda: dk.fit(n["patient"], start, n["hours"], ys, positive=True).log_likelihood


def dosing(readings: Readings) -> Call:
    n, grid = _worked("dosing", "_, assays"), np.linspace(0, 72, 289)
    ys = _simulated(readings, model := n["patient"](n["truth"]), n["hours"])
    return lambda: dk.smooth(model, n["hours"], ys, at=grid).log_likelihood


def pendulum_fit(readings: Readings) -> Call:
    model = pendulum_model()
    ys = _simulated(readings, model, _TENTHS, runs=12)

    def build(p: dict) -> dk.Model:
        return dataclasses.replace(model, args={"g": p["g"]}, observation_cov=p["r"])

    return lambda: dk.fit(build, {"g": 9.0, "r": 0.02}, _TENTHS, ys, positive=True).log_likelihood


def epidemic(readings: Readings) -> Call:
    n = _worked("epidemic", "states, counts")
    ys = _simulated(readings, n["truth"], n["days"], start="mean")
    return lambda: dk.filter(n["model"], n["days"], ys).log_likelihood


def attitude(readings: Readings) -> Call:
    n = _worked("attitude", "states, ys")
    ys = _simulated(readings, n["model"], n["times"], **n["gyro"])
    return lambda: dk.filter(n["model"], n["times"], ys, **n["gyro"]).log_likelihood


def reactors(readings: Readings) -> Call:
    n, method = _worked("reactors", "states, ys"), dk.Method(scheme=dk.Exponential())
    ys = _simulated(readings, n["stiff"], n["times"], dk.Exponential())
    return lambda: dk.filter(n["stiff"], n["times"], ys, method).log_likelihood


def lookup_table_with_bounds(readings: Readings) -> Call:
    levels, outflows = np.linspace(0, 4, 9), np.sqrt(np.linspace(0, 4, 9))

    def tanks(t: jax.Array, x: jax.Array, args: None) -> jax.Array:
        out = jnp.interp(x, levels, outflows)
        return jnp.append(1 + 0.5 * jnp.sin(t), out[:-1]) - out

    model = dk.Model(
        drift=tanks,
        diffusion=0.1,
        observation=lambda t, x, args: x[2],
        observation_cov=0.01,
        initial_mean=[1, 0.5, 0.2],
        initial_cov=0.01,
        bounds=(0, 4),
        t0=0,
    )
    ys = _simulated(readings, model, 3 * _TENTHS)
    return lambda: dk.filter(model, 3 * _TENTHS, ys).log_likelihood


def smoother_of_16_states(readings: Readings) -> Call:
    ys = _simulated(readings, model := lorenz96_model(16), _TENTHS / 2)
    return lambda: dk.smooth(model, _TENTHS / 2, ys).log_likelihood


def particles(readings: Readings) -> Call:
    ys, key = _simulated(readings, model := pendulum_model(), _TENTHS), jax.random.key(1)
    return lambda: dk.filter(model, _TENTHS, ys, dk.Particles(10_000, key=key)).log_likelihood


def monte_carlo(readings: Readings) -> Call:
    model, methods = pendulum_model(), {"default": dk.Method()}
    return lambda: dk.monte_carlo(jax.random.key(0), model, _TENTHS, methods, runs=500).armse[
        "default"
    ]


def neural_drift(readings: Readings) -> Call:
    g = np.random.default_rng(0)
    weights = [g.normal(size=shape) / shape[1] ** 0.5 for shape in ((128, 7), (128, 128), (7, 128))]
    model = dk.Model(
        drift=lambda t, x, w: w[2] @ jnp.tanh(w[1] @ jnp.tanh(w[0] @ x)) - x,
        diffusion=0.3,
        observation=lambda t, x, w: x[:3],
        observation_cov=0.01,
        initial_mean=np.zeros(7),
        initial_cov=1,
        args=weights,
        t0=0,
    )
    ys = _simulated(readings, model, _TENTHS)
    return lambda: dk.filter(model, _TENTHS, ys).log_likelihood


def black_box(readings: Readings) -> Call:
    ys = _simulated(readings, model := pendulum_model(), _TENTHS)
    box = dk.black_box(lambda t, x, args: np.array([x[1], -args["g"] * np.sin(x[0])]), 2)
    model = dataclasses.replace(model, drift=box)
    return lambda: dk.filter(model, _TENTHS, ys).log_likelihood


CASES = {
    case.__name__: case
    for case in (
        dosing,
        epidemic,
        attitude,
        reactors,
        lookup_table_with_bounds,
        smoother_of_16_states,
        particles,
        monte_carlo,
        dosing_fit,
        pendulum_fit,
        neural_drift,
        black_box,
    )
}
