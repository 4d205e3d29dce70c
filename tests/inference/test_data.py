"""Times, containers, inputs, angles and gates."""

import dataclasses
import datetime as dt

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import dfekf_jax as dk

from ..models import TIMES, YS, base, close, spring

pytestmark = pytest.mark.usefixtures("tiny_data")

GAPPY = YS.copy()
GAPPY[1], GAPPY[3, 0] = np.nan, np.nan
HOURS = np.array([0, 1, 1.5, 2, 2.25, 4])
DATES = pd.Timestamp("2021-10-30 23:00") + pd.to_timedelta(HOURS, "h")
BERLIN = DATES.tz_localize("UTC").tz_convert("Europe/Berlin")  # the clocks go back in between


@pytest.mark.parametrize(
    "ys",
    [
        [
            None if k == 1 else [None if np.isnan(v) else v for v in row]
            for k, row in enumerate(GAPPY)
        ],
        np.ma.masked_array(np.nan_to_num(GAPPY, nan=np.inf), np.isnan(GAPPY)),
        list(np.ma.masked_invalid(GAPPY)),
        pd.DataFrame(GAPPY),
        pd.DataFrame(GAPPY).astype("Float64"),
        jnp.array(GAPPY),
    ],
)
def test_containers(ys):
    close(dk.filter(spring(), pd.Series(TIMES), ys).means, dk.filter(spring(), TIMES, GAPPY).means)


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        BERLIN,
        pd.Series(BERLIN),
        DATES.to_numpy(),
        list(DATES.to_numpy()),
        list(BERLIN),
        list(BERLIN.to_pydatetime()),
        DATES - DATES[0],
    ],
)
def test_dates(dates):
    result = dk.filter(spring(t0=None, time_unit="h"), dates, YS)
    close(result.means, dk.filter(spring(), HOURS, YS).means)


def test_a_short_run_of_durations_is_padded_with_none():
    hour, model = dt.timedelta(hours=1), spring(time_unit="h")
    ys = [[YS[0], YS[1]], [YS[2], None]]
    found = dk.filter_batch(model, [[hour, 3 * hour], [2 * hour, None]], ys)
    close(found.means, dk.filter_batch(model, [[1, 3], [2, np.nan]], ys).means)


def test_a_state_carries_the_origin_of_its_dates():
    model = spring(t0=dt.datetime(2021, 10, 30, 22, tzinfo=dt.UTC), time_unit="h")
    expected = dk.filter(spring(), HOURS + 1, YS)
    state, _ = dk.update(model, dk.predict(model, dk.init(model), BERLIN[0]), YS[0])
    assert state.t == 1
    rest = dk.filter(model, BERLIN[1:], YS[1:], state=state)
    close(rest.means, expected.means[1:])
    close(dk.predict(model, rest.final, BERLIN[-1] + pd.Timedelta("30min")).t, 5.5)
    unstarted = spring(t0=None, time_unit="D")
    days = dk.predict(unstarted, dk.init(unstarted), dt.date(2020, 2, 28))
    assert dk.predict(unstarted, days, np.datetime64("2020-03-01")).t == 2


def test_unix_times_lose_nothing_in_float32(float32):
    offset = 1.7e9
    expected = dk.filter(spring(), TIMES, YS)
    model = spring(t0=offset)
    assert expected.means.dtype == np.float32
    close(dk.filter(model, TIMES + offset, YS).means, expected.means, atol=1e-4)
    close(
        jax.jit(lambda m: dk.filter(m, TIMES + offset, YS).means)(model), expected.means, atol=1e-4
    )
    state = dk.init(model)
    for t, y in zip(TIMES + offset, YS, strict=True):
        state, _ = dk.update(model, dk.predict(model, state, t), y)
    close(state.mean, expected.means[-1], atol=1e-4)


def test_rounding_that_spoils_alpha_gets_a_warning(float32):
    with pytest.warns(RuntimeWarning, match=r"float32.*lower alpha"):
        dk.filter(spring(), TIMES, YS, dk.Method(dk.DerivativeFree(1000)))
    with pytest.warns(RuntimeWarning, match="nearer origin"):
        dk.filter(spring(A=np.zeros((2, 2)), mean=[6e6, 0]), TIMES, YS + np.array([6e6, 3e6]))


def test_max_step_is_the_same_mesh_however_it_is_laid_out():
    times = np.array([0.1, 0.2, 0.2, 9.0, 9.1, 9.35])
    method = dk.Method(scheme=dk.RungeKutta(max_step=0.1, max_substeps=100))

    def run(times, ys):
        result = dk.smooth(spring(), times, ys, method, throw=False)
        return result.means, result.status, result.failed_at

    eager, traced = run(times, YS)[0], jax.jit(run)
    close(jax.jit(lambda ys: run(times, ys))(YS)[0], eager)
    close(traced(times, YS)[0], eager)
    assert traced(times * 2, YS)[1:] == (dk.Status.TOO_MANY_SUBSTEPS, 3)
    assert traced(times[::-1], YS)[1:] == (dk.Status.INVALID_TIMES, 1)


def test_one_long_gap_does_not_widen_the_other_intervals():
    times, method = np.r_[np.arange(1000.0), 50_000], dk.Method(scheme=dk.EulerMaruyama(max_step=1))
    run = jax.jit(lambda ys: dk.filter(base(), times, ys, method).substeps)
    assert run(np.zeros(1001)).sum() == 50_000


def driven(t, x, args, u):
    return u[:1]


def offset_reading(t, x, args, u):
    return x + u[1]


DRIVEN = dk.Model(
    drift=driven,
    diffusion=0,
    observation=offset_reading,
    observation_cov=1,
    initial_mean=0,
    initial_cov=0,
    t0=0,
)
U = np.array([[1.0, 10], [3, 20], [-1, 30]])


@pytest.mark.parametrize("scheme", [dk.RungeKutta(1), dk.ItoTaylor(2)])
@pytest.mark.parametrize(("interpolation", "means"), [("hold", [1, 3, 6]), ("linear", [1, 5, 6])])
def test_inputs(scheme, interpolation, means):
    method, options = dk.Method(scheme=scheme), {"interpolation": interpolation}
    result = dk.filter(DRIVEN, [1, 3, 4], [0, 0, 0], method, inputs=U, **options)
    close(result.means[:, 0], means)
    close(-result.innovations[:, 0], means + U[:, 1])
    if isinstance(scheme, dk.RungeKutta):
        state = dk.init(DRIVEN, method, u=U[0])
        for t, u, mean in zip([1, 3, 4], U, means, strict=True):
            state = dk.predict(
                DRIVEN, state, t, method, u_end=u if interpolation == "linear" else None
            )
            state, _ = dk.update(DRIVEN, state, 0, method, u=u)
            close(state.mean, mean)
        close(dk.forecast(DRIVEN, result.final, [5, 7], method).means[:, 0], [5, 3])
        ahead = dk.forecast(DRIVEN, result.final, [5, 7], method, inputs=U[:2], **options)
        close(ahead.means[:, 0], [5, 7] if interpolation == "hold" else [6, 10])


def test_a_batch_with_its_own_times_inputs_and_lengths():
    model = dataclasses.replace(DRIVEN, diffusion=1.0)
    method = dk.Method(scheme=dk.RungeKutta(max_step=0.3))
    times, ys, inputs = [[1, 3, 4], [0.5, 0.7]], [[9, 25, 33], [21, 30]], [U, U[1:]]
    ragged = dk.filter_batch(model, times, ys, method, inputs=inputs)
    padded = dk.filter_batch(
        model,
        [times[0], [*times[1], np.nan]],
        [ys[0], [*ys[1], np.nan]],
        method,
        inputs=[U, [*U[1:], [np.nan] * 2]],
    )
    close(padded.means, ragged.means)
    for run, length in enumerate([3, 2]):
        alone = dk.filter(model, times[run], ys[run], method, inputs=inputs[run])
        close(ragged.means[run, :length], alone.means)
        close(ragged.log_likelihood[run], alone.log_likelihood)
        close(ragged.final.cov[run], alone.final.cov)
    resumed = dk.filter_batch(model, [5], [[np.nan], [np.nan]], method, state=ragged.final)
    close(resumed.means[:, 0, 0], ragged.final.mean[:, 0] - np.array([1, 4.3]))


@pytest.mark.parametrize("transform", [dk.DerivativeFree(1.0), dk.Cubature()])
def test_sample_points_on_both_sides_of_the_cut(transform):
    def bearing(t, x, args):
        return jnp.arctan2(args * x[1], args * x[0])

    def run(sign, y):
        model = dk.Model(
            drift=lambda t, x, args: 0 * x,
            diffusion=0,
            observation=bearing,
            observation_cov=0.01,
            initial_mean=[-5, -0.01],
            initial_cov=1,
            args=sign,
            angles=(0,),
        )
        return dk.filter(model, [0], [y], dk.Method(transform, dk.EulerMaruyama(1)))

    at_cut, turned = run(1.0, np.pi - 0.05), run(-1.0, -0.05)
    close(at_cut.means, turned.means)
    close(at_cut.covs, turned.covs)


def test_a_gated_reading_counts_as_missing():
    wild, missing = YS / 3, YS / 3
    wild[2], wild[4, 0], missing[[2, 4]] = 50, 1e200, np.nan
    gated, expected = (
        dk.filter(spring(), TIMES, wild, gate=0.9999),
        dk.filter(spring(), TIMES, missing),
    )
    assert gated.gated.tolist() == [False, False, True, False, True, False]
    for field in "means", "covs", "innovations", "log_likelihood":
        close(getattr(gated, field), getattr(expected, field), equal_nan=field == "innovations")


def test_the_gate_counts_only_the_components_that_came():
    ys = np.full((6, 2), np.nan)
    blind = dk.filter(spring(), TIMES, ys)
    edge = np.sqrt(chi2.ppf(0.99, 1) * blind.innovation_covs[0, 0, 0])
    for factor, beyond in (0.999, False), (1.001, True):
        ys[0, 0] = blind.means[0, 0] + factor * edge
        assert dk.filter(spring(), TIMES, ys, gate=0.99).gated[0] == beyond


def test_a_list_of_nothing_but_none_is_a_forecast():
    result = dk.filter(spring(), TIMES, [None] * 6)
    close(result.covs, dk.filter(spring(), TIMES, np.full((6, 2), np.nan)).predicted_covs)
