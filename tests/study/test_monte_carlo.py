import csv
import io
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

import dfekf_jax as dk

from ..models import SPRING, close, spring
from ..oracle import kalman
from . import small

pytestmark = pytest.mark.slow

KEY, TIMES, RUNS = jax.random.key(0), np.arange(1, 31) / 4, 2000
NAME = "=_[bold]$x^{$"  # a formula, markup and broken mathematics


@pytest.fixture(scope="module")
def study():
    return dk.monte_carlo(KEY, spring(), TIMES, {NAME: dk.Method()}, runs=RUNS)


def inside(values, band):
    return np.mean((band[0] <= values) & (values <= band[1]))


def test_a_linear_model_meets_the_riccati_equation(study):
    _, covs, _ = kalman.filtered(TIMES, np.zeros((30, 2)), **SPRING)
    low, high = study.armse_interval(0.999)[NAME]
    assert low < np.sqrt(np.trace(covs, axis1=1, axis2=2).mean()) < high < 1.04 * low
    close(study.rmse[NAME], study.bound, rtol=0.07)
    close(study.bound_covs, covs, atol=1e-8)
    assert inside(study.nees[NAME], study.nees_band(0.999)[NAME]) > 0.96
    assert inside(study.nis[NAME], study.nis_band(0.999)[NAME]) > 0.96


def test_a_wrong_r_is_shown_to_be_inconsistent():
    wrong = dk.monte_carlo(
        KEY,
        spring(R=SPRING["R"] / 2),
        TIMES,
        {"wrong": dk.Method()},
        runs=RUNS,
        truth=spring(),
        bound=False,
    )
    assert (wrong.nees["wrong"] > wrong.nees_band()["wrong"][1]).all()
    assert (wrong.nis["wrong"] > wrong.nis_band()["wrong"][1]).all()


def test_the_bound_of_a_nonlinear_sensor_and_a_singular_model():
    # A constant, read through x + x³/3: the information of a reading is E[(1 + x²)²] / R.
    model = dk.Model(
        drift=lambda t, x, args: 0 * x,
        diffusion=0,
        observation=lambda t, x, args: x[0] + x[0] ** 3 / 3,
        observation_cov=4,
        initial_mean=[0, 0],
        initial_cov=[0.5, 0],
        t0=0,
    )
    scheme = dk.EulerMaruyama(1)
    result = dk.monte_carlo(
        KEY, model, small.TIMES, {"a": dk.Method(scheme=scheme)}, runs=128, scheme=scheme
    )
    x = dk.simulate(KEY, model, small.TIMES, scheme, runs=128)[0][:, 0, 0]
    close(result.bound_covs[:, 0, 0], 1 / (2 + np.arange(1, 9) * np.mean((1 + x**2) ** 2) / 4))
    close(result.bound[:, 1], 0)


def test_the_statistics_are_those_of_simulate_and_filter_batch_in_any_chunks():
    whole = small.study()
    small.assert_same(whole, small.study(chunk=37))
    states, ys = dk.simulate(KEY, small.model(), small.TIMES, dk.EulerMaruyama(64), runs=101)
    result = dk.filter_batch(small.model(), small.TIMES, ys, dk.Method(scheme=dk.EulerMaruyama(1)))
    squares = (result.means - states)[..., 0] ** 2
    close(whole.armse["coarse"], np.sqrt(squares.mean()))
    close(whole.median_error["coarse"], np.median(np.sqrt(squares.mean(axis=1))))
    close(whole.nees["coarse"], (squares / result.covs[..., 0, 0]).mean(axis=0))


def test_failures_are_counted_by_cause():
    fragile = small.model(drift=lambda t, x, args: -x + 0 * jax.numpy.log(x + 1))
    result = small.study(fragile, truth=small.model())
    failed = result.failures["fine"]
    assert 0 < failed < 101
    assert result.failure_causes["fine"] == {dk.Status.NOT_FINITE: failed}
    assert np.isfinite(result.armse["fine"])
    assert f"{failed}/101 NOT_FINITE: {failed}" in str(result)
    with pytest.raises(ValueError, match="simulated run from run 0 on is not finite"):
        small.study(small.model(rate=1e9))


def test_the_default_scheme_resolves_a_stiff_model():
    method = dk.Method(scheme=dk.RungeKutta(512))
    result = dk.monte_carlo(
        KEY, small.model(rate=400.0), small.TIMES, {"a": method}, runs=101, bound=False
    )
    assert result.armse["a"] == pytest.approx(np.sqrt(1 / 800), rel=0.08)


def test_names_stay_text(study, tmp_path):
    assert NAME in str(study)
    study.to_csv(tmp_path / "table.csv")
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert row["method"] == f"'{NAME}"
    assert float(row["armse"]) == study.armse[NAME]
    for ax in (
        dk.plot.rmse(study, [0, 1]),
        dk.plot.consistency(study),
        dk.plot.consistency(study, "nis"),
    ):
        assert NAME in [text.get_text() for text in ax.get_legend().get_texts()]
        ax.figure.savefig(io.BytesIO())
    plt.close("all")


def test_diagnostics_of_one_run():
    times = np.arange(1, 501) / 4
    states, ys = dk.simulate(KEY, small.model(), times)
    result = dk.filter(small.model(), times, ys)
    right = dk.consistency(result, level=0.999)
    assert right.consistent
    assert right.white
    close(right.whiteness, acorr_ljungbox(right.standardised[:, 0], [10]).lb_pvalue.item())
    wrong = dk.consistency(
        dk.filter(small.model(rate=8.0, r=0.1), times, ys.at[::7].set(np.nan)), level=0.999
    )
    assert not wrong.consistent
    assert not wrong.white
    assert len(repr(wrong)) < 200

    _, axes = plt.subplots(3)
    assert dk.plot.estimate(times, result, ys=ys, truth=states, ax=axes[0]) is axes[0]
    dk.plot.innovations(times, result, ax=axes[1])
    dk.plot.consistency(result, times=times, ax=axes[2])
    for ax, values in zip(
        axes, (result.means[:, 0], result.innovations[:, 0], right.nis), strict=True
    ):
        close(ax.lines[0].get_ydata(), values)
    top = axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
    close(top, np.max(result.means[:, 0] + 1.959964 * np.sqrt(result.covs[:, 0, 0])), rtol=1e-6)
    with pytest.raises(ValueError, match=r"`ys` has 2 components.*`component=`"):
        dk.plot.estimate(times, result, ys=np.tile(ys, 2))
    dates = np.datetime64("2026-05-01T09:00") + np.arange(len(times)).astype("timedelta64[m]")
    ax = dk.plot.estimate(dates, result)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    plt.close("all")
