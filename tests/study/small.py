"""One small study, which tests also run in other processes."""

import jax
import numpy as np

import dfekf_jax as dk

jax.config.update("jax_enable_x64", True)
TIMES = np.arange(1, 9) / 4


def drift(t, x, args):
    return -args * x


def observation(t, x, args):
    return x


def model(rate=1.0, r=0.5, drift=drift):
    return dk.Model(
        drift=drift,
        diffusion=1,
        observation=observation,
        observation_cov=r,
        initial_mean=0,
        initial_cov=1,
        t0=0,
        args=rate,
    )


def study(assumed=None, key=0, **options):
    methods = {
        "fine": dk.Method(scheme=dk.EulerMaruyama(64)),
        "coarse": dk.Method(scheme=dk.EulerMaruyama(1)),
    }
    options = {"runs": 101, "scheme": dk.EulerMaruyama(64), "bound": False} | options
    return dk.monte_carlo(jax.random.key(key), assumed or model(), TIMES, methods, **options)


def assert_same(a, b):
    assert (a.completed, a.failures) == (b.completed, b.failures)
    for field in "armse", "median_error", "rmse", "nees", "nis":
        for name in a.armse:
            np.testing.assert_allclose(getattr(a, field)[name], getattr(b, field)[name], rtol=1e-10)
