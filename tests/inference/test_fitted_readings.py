"""Smoothed estimates at other times than the readings', and the readings that they imply."""

import numpy as np
import pytest

import dfekf_jax as dk

from ..models import SPRING, TIMES, YS, base, close, spring
from ..oracle import kalman

pytestmark = pytest.mark.usefixtures("tiny_data")

ONE_STEP = dk.Method(scheme=dk.EulerMaruyama(1))


def test_before_between_on_and_after_the_readings():
    at, rows = np.array([0.1, 0.5, 0.8, 3.0]), [0, 3, 4, 9]
    ys = np.insert(YS, [0, 2, 2, 6], np.nan, axis=0)
    means, covs, total = kalman.smoothed(np.sort(np.r_[TIMES, at]), ys, **SPRING)
    result = dk.smooth(spring(), TIMES, YS, dk.Method(scheme=dk.RungeKutta(32)), at=at)
    H, R = SPRING["H"], SPRING["R"]
    right = means[rows], covs[rows], means[rows] @ H.T, H @ covs[rows] @ H.T + R, total
    names = "means", "covs", "reading_means", "reading_covs", "log_likelihood"
    for name, value in zip(names, right, strict=True):
        close(getattr(result, name), value, atol=1e-6)
    ax = dk.plot.readings(at, result, YS, 1, ys_times=TIMES)
    close(ax.lines[0].get_ydata(), result.reading_means[:, 1])
    close(ax.lines[1].get_xydata(), np.c_[TIMES, YS[:, 1]])


DRIVEN = base(
    drift=lambda t, x, args, u: u, observation=lambda t, x, args, u: u, diffusion=0, initial_cov=0
)


@pytest.mark.parametrize(
    ("interpolation", "seen"), [("hold", [1, 1, 7, 7, 9]), ("linear", [1, 2, 7, 8, 9])]
)
def test_the_inputs_stay_with_their_readings(interpolation, seen):
    options = {"inputs": [1, 3, 7, 9], "interpolation": interpolation, "at": [0.5, 1.5, 2, 2.5, 4]}
    ys = np.array([[1, 3, 7, 9], [1, 3, 7, np.inf], [1, 3, 7, 9]])
    result = dk.smooth_batch(DRIVEN, [1, 2, 2, 3], ys, ONE_STEP, **options)
    close(result.reading_means[0, :, 0], seen)
    close(result.log_likelihood[0], -2 * np.log(2 * np.pi))
    assert result.failed_at.tolist() == [-1, 3, -1]


def test_the_band_of_a_count_is_not_negative():
    model = base(
        observation_cov=None, observation_dist=lambda t, z, args: dk.Poisson(z), bounds=(0, None)
    )
    ax = dk.plot.readings([1, 2], dk.smooth(model, [1, 2], [0, 1], ONE_STEP), [0, 1])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == 0


def test_refusals():
    for at, message in (
        ([-1], "`at` has -1.0, which is before"),
        ([2, 1], "`at` must be in increasing"),
    ):
        with pytest.raises(ValueError, match=message):
            dk.smooth(base(), [1], [1], at=at)
    with pytest.raises(TypeError, match="`reading_means`"):
        dk.plot.readings([1], dk.filter(base(), [1], [1], ONE_STEP))
