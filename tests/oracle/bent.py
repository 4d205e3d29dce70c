"""A time-varying nonlinear model, with every derivative worked out by hand."""

import numpy as np

G = np.array([[0.2, 0.0], [0.1, 0.4], [0.3, -0.2]])
Q = np.array([[1.0, 0.4], [0.4, 0.7]])
R = np.array([[0.09, 0.02], [0.02, 0.16]])
MEAN = np.array([0.6, -0.2, 0.4])
COV = np.array([[0.3, 0.05, -0.04], [0.05, 0.2, 0.03], [-0.04, 0.03, 0.12]])


def f(t, x):
    a, b, c = x
    return np.array([b + np.sin(t), -np.sin(a) - 0.3 * b + 0.2 * c**2, -0.5 * c + 0.1 * t * a * b])


def f_x(t, x):
    a, b, c = x
    return np.array([[0, 1, 0], [-np.cos(a), -0.3, 0.4 * c], [0.1 * t * b, 0.1 * t * a, -0.5]])


def f_xx(t, x):
    second = np.zeros((3, 3, 3))
    second[1, 0, 0], second[1, 2, 2] = np.sin(x[0]), 0.4
    second[2, 0, 1] = second[2, 1, 0] = 0.1 * t
    return second


def l0_f(t, x):
    f_t = np.array([np.cos(t), 0, 0.1 * x[0] * x[1]])
    return f_t + f_x(t, x) @ f(t, x) + np.einsum("ipr,pr", f_xx(t, x), G @ Q @ G.T) / 2


def l0_f_x(t, x):
    slope = f_xx(t, x) @ f(t, x) + f_x(t, x) @ f_x(t, x)
    slope[2, :2] += 0.1 * x[1], 0.1 * x[0]
    slope[1, 0] += np.cos(x[0]) * (G @ Q @ G.T)[0, 0] / 2
    return slope


def h(t, x):
    return np.array([x[0] + x[1] ** 2 / 4, np.sin(x[2]) + 0.1 * t * x[0]])


def h_x(t, x):
    return np.array([[1, x[1] / 2, 0], [0.1 * t, 0, np.cos(x[2])]])
