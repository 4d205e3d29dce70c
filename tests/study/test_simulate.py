import jax
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import SPRING, TIMES, close, spring
from ..oracle import kalman

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [dk.RungeKutta(8), dk.ItoTaylor(32), dk.EulerMaruyama(128)])
def test_paths_have_the_exact_joint_moments(scheme):
    states, ys = dk.simulate(KEY, spring(), TIMES, scheme, runs=20_000)
    means, joint, _ = kalman.posterior(times=TIMES, ys=np.full((6, 2), np.nan), **SPRING)
    close(states.mean(axis=0), means, atol=0.035)
    close(np.cov(states.reshape(20_000, -1).T), joint, atol=0.05)
    close(np.cov((ys - states @ SPRING["H"].T).reshape(-1, 2).T), SPRING["R"], atol=0.005)


def test_a_run_depends_on_the_key_and_its_index_alone():
    one, many = (dk.simulate(KEY, spring(), TIMES, runs=runs) for runs in (None, 7))
    close(one[1], many[1][0])
    states, _ = dk.simulate(KEY, spring(), np.r_[0, TIMES[1:]], runs=7, start="mean")
    close(states[:, 0], np.tile(SPRING["mean"], (7, 1)))


def test_a_path_that_blows_up_is_not_silent():
    with pytest.warns(RuntimeWarning, match="not finite"):
        dk.simulate(KEY, spring(A=-1e5 * np.eye(2)), TIMES)
