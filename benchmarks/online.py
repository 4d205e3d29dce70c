"""A pendulum's plain `predict` and `update`, every 0.01 s, against FilterPy's UKF."""

from collections.abc import Callable

import jax
import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import dfekf_jax as dk

from . import problems
from .timing import machine, race

STEP = 0.01


def _swing(x: np.ndarray, h: float) -> np.ndarray:
    """One Euler step, which is the cheapest map that FilterPy could be given."""
    return np.array([x[0] + h * x[1], x[1] - h * 9.81 * np.sin(x[0])])


def main() -> None:
    p = problems.pendulum(STEP)
    model, rows = p.model, list(zip(p.times, np.asarray(p.ys[0]), strict=True))
    start = dk.init(model)

    def step(state: dk.State, t: float, y: np.ndarray) -> dk.State:
        return dk.update(model, dk.predict(model, state, t), y)[0]

    def ours(step: Callable = step) -> list:
        state = start
        return [np.asarray((state := step(state, t, y)).mean) for t, y in rows]

    def filterpy() -> list:
        points = MerweScaledSigmaPoints(2, alpha=0.1, beta=2, kappa=1)
        ukf = UnscentedKalmanFilter(2, 1, STEP, lambda x: x[:1], _swing, points)
        ukf.x, ukf.P = np.array(start.mean), np.array(start.cov)
        ukf.Q, ukf.R, means = np.diag([0, 0.25 * STEP]), np.array([[0.01]]), []
        for _, y in rows:
            ukf.predict()
            ukf.update(y)
            means.append(ukf.x)
        return means

    jitted = jax.jit(step)
    calls = {"FilterPy's UKF": filterpy, "plain": ours, "under one jit": lambda: ours(jitted)}
    print(machine())
    for name, time in (seconds := race(calls, rounds=15)).items():
        ratio = time / seconds["FilterPy's UKF"]
        print(f"{name:15}{1e6 * time / len(rows):6.0f} µs for each reading, {ratio:.2f}")


if __name__ == "__main__":
    main()
