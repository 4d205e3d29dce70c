"""The continuous-discrete EKF, with its moment equations solved by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp


def jacobian(fn, x):
    """By the complex step, which is exact to rounding."""
    return np.array([fn(x + 1e-30j * direction).imag for direction in np.eye(len(x))]).T * 1e30


def filtered(times, ys, f, G, h, R, mean, cov, solver="DOP853", rtol=1e-9, atol=1e-12):
    """The means and covariances. `f` and `h` are functions of the state alone."""
    n, means, covs = len(mean), [], []

    def slopes(t, z):
        change = jacobian(f, z[:n]) @ z[n:].reshape(n, n)
        return np.r_[f(z[:n]), (change + change.T + G @ G.T).ravel()]

    for length, y in zip(np.diff(times, prepend=0), ys, strict=True):
        start = np.r_[mean, cov.ravel()]
        end = solve_ivp(slopes, (0, length), start, solver, rtol=rtol, atol=atol).y[:, -1]
        mean, cov = end[:n], end[n:].reshape(n, n)
        H = jacobian(h, mean)
        gain = np.linalg.solve(H @ cov @ H.T + R, H @ cov).T
        rest = np.eye(n) - gain @ H
        mean, cov = mean + gain @ (y - h(mean)), rest @ cov @ rest.T + gain @ R @ gain.T
        means.append(mean)
        covs.append(cov)
    return np.array(means), np.array(covs)
