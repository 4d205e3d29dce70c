"""Intervals hold the truth as often as they say."""

import jax
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import close, relaxing

KEY = jax.random.key(0)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    true, times = (
        {"rate": 0.7, "noise": 1.3},
        np.cumsum(np.random.default_rng(0).exponential(0.5, 200)),
    )
    covered = []
    for ys in np.asarray(dk.simulate(KEY, relaxing(true), times, dk.Exponential(1), runs=200)[1]):
        fitted = dk.fit(relaxing, {"rate": 1, "noise": 1}, times, ys, positive=True)
        intervals = fitted.interval(lambda p: p["rate"]), fitted.profile("rate").interval
        covered.append([low < true["rate"] < high for low, high in intervals])
    print("coverage by the delta method and by the profile:", np.mean(covered, axis=0))
    close(np.mean(covered, axis=0), 0.95, atol=0.04)
