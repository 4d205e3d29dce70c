"""A pendulum's plain online steps and `OnlineFilter.add`, every 0.01 s, against FilterPy's UKF."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import dfekf_jax as dk

from . import problems
from .timing import machine, race

STEP = 0.01


def _slope(x: np.ndarray) -> np.ndarray:
    return np.array([x[1], -9.81 * np.sin(x[0])])


def _euler(x: np.ndarray, h: float) -> np.ndarray:
    return x + h * _slope(x)


def _rk4(x: np.ndarray, h: float) -> np.ndarray:
    first = _slope(x)
    second = _slope(x + h / 2 * first)
    third = _slope(x + h / 2 * second)
    return x + h / 6 * (first + 2 * second + 2 * third + _slope(x + h * third))


def steps(p: problems.Problem) -> dict[str, Callable]:
    """`predict` and `update` over one run, plain and under `jit`."""
    rows, start = list(zip(p.times, np.asarray(p.ys[0]), strict=True)), dk.init(p.model)

    def step(state: dk.State, t: float, y: np.ndarray) -> dk.State:
        return dk.update(p.model, dk.predict(p.model, state, t), y)[0]

    def run(step: Callable) -> list:
        state = start
        return [np.asarray((state := step(state, t, y)).mean) for t, y in rows]

    return {"plain": partial(run, step), "under one jit": partial(run, jax.jit(step))}


def main() -> None:
    p = problems.pendulum(STEP)
    rows = list(zip(p.times, np.asarray(p.ys[0]), strict=True))
    start, online, clock = dk.init(p.model), dk.OnlineFilter(p.model), [0.0]

    def live() -> dk.State:
        for t, y in rows:
            online.add(clock[0] + t, y)
        clock[0] += t
        return online.state

    def filterpy(move: Callable) -> list:
        points = MerweScaledSigmaPoints(2, alpha=0.1, beta=2, kappa=1)
        ukf = UnscentedKalmanFilter(2, 1, STEP, lambda x: x[:1], move, points)
        ukf.x, ukf.P = np.array(start.mean), np.array(start.cov)
        ukf.Q, ukf.R, means = np.diag([0, 0.25 * STEP]), np.array([[0.01]]), []
        for _, y in rows:
            ukf.predict()
            ukf.update(y)
            means.append(ukf.x)
        return means

    calls = steps(p) | {
        "OnlineFilter.add": live,
        "FilterPy, Euler": lambda: filterpy(_euler),
        "FilterPy, RK4": lambda: filterpy(_rk4),
    }
    print(machine())
    for name, time in (seconds := race(calls, rounds=15)).items():
        ratio = time / seconds["plain"]
        print(f"{name:18}{1e6 * time / len(rows):6.0f} µs for each reading, {ratio:.2f}")


if __name__ == "__main__":
    main()
