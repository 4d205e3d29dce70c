"""Tables as they come: named columns, indexes, kinds of dates, stuck sensors."""

import dataclasses
import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import dfekf_jax as dk

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")

METHOD = dk.Method(scheme=dk.EulerMaruyama(1))
PAIR = base(initial_mean=[0, 0], drift=lambda t, x, args, u: u, observation=lambda t, x, args, u: x)
YS, INPUTS = (
    pd.DataFrame({"a": [1.0, 2], "b": [5.0, 7]}),
    pd.DataFrame({"p": [1.0, 0], "q": [3.0, 9]}),
)
HOURS = pd.date_range("2026-03-29", periods=3, freq="2h", tz="Europe/Oslo")


def test_columns_are_matched_by_name(tmp_path):
    dk.filter(PAIR, [1, 2], YS, METHOD, inputs=INPUTS).final.save(tmp_path / "state.npz")
    state = dk.State.load(tmp_path / "state.npz")

    def resumed(ys, inputs):
        return dk.filter(PAIR, [3, 4], ys, METHOD, inputs=inputs, state=state).means

    right, ys, inputs = resumed(YS.values, INPUTS.values), YS[["b", "a"]], INPUTS[["q", "p"]]
    close(resumed(ys, inputs), right)
    close(resumed(pl.DataFrame(ys.to_dict("list")), pl.DataFrame(inputs.to_dict("list"))), right)
    close(resumed(YS.set_axis(["c", "d"], axis=1), INPUTS), right)
    close(dk.update(PAIR, dk.predict(PAIR, state, 3, METHOD), ys.iloc[0])[0].mean, right[0])
    close(dk.predict(PAIR, state, 3, METHOD, u=inputs.iloc[0]).mean - state.mean, [1, 3])
    close(np.diff(dk.forecast(PAIR, state, [3, 4], METHOD, inputs=inputs).means, axis=0), [[1, 3]])
    batch = dk.filter_batch(PAIR, [3, 4], [ys, YS], METHOD, inputs=[inputs, INPUTS], state=state)
    close(batch.means, [right, right])
    with pytest.raises(ValueError, match=r"`ys` has the columns \['b', 'c'\]"):
        resumed(YS.set_axis(["b", "c"], axis=1), INPUTS)


def test_rows_in_another_order_are_refused():
    model, ys = base(t0=None, time_unit="h"), pd.Series([1.0, 2, 3], HOURS)
    for table in ys[::-1], ys[::-1].to_frame(), xr.DataArray(ys[::-1]):
        with pytest.raises(ValueError, match="`ys` is indexed by the times in `times`, but in"):
            dk.filter(model, HOURS, table, METHOD)
    with pytest.raises(ValueError, match=r"`ys\[1\]` is indexed"):
        dk.filter_batch(model, [HOURS, HOURS], [ys, ys[::-1]], METHOD)
    with pytest.raises(ValueError, match="`inputs` is indexed"):
        dk.filter(model, HOURS, ys, METHOD, inputs=ys[::-1])


def variances(times, t0, unit="h"):
    model = base(t0=t0, time_unit=unit, initial_cov=0)
    return dk.filter(model, times, np.full((3, 1), np.nan), METHOD).covs.ravel()


@pytest.mark.parametrize(
    "times", [pl.Series(list(HOURS.to_pydatetime())), xr.DataArray([1, 2, 3], {"t": HOURS}).t]
)
def test_zoned_times(times):
    close(variances(times, datetime.datetime(2026, 3, 28, 22, tzinfo=datetime.UTC)), [1, 3, 5])
    with pytest.raises(ValueError, match="time zone"):
        variances(times, datetime.datetime(2026, 3, 28, 22))


def test_zoned_series_of_polars_in_a_list():
    times, model = pl.Series(list(HOURS.to_pydatetime())), base(t0=HOURS[0], time_unit="h")
    for count in 3, 2:
        result = dk.filter_batch(model, [times, times[:count]], [[1] * 3, [1] * count], METHOD)
        close(result.final.t, [4, 2 * count - 2])


def test_a_period_counts_from_its_start():
    months = pd.period_range("2026-01", periods=3, freq="M")
    for times in months, pd.Series(months), list(months):
        close(variances(times, pd.Period("2025-12"), "D"), [31, 62, 90])
    with pytest.raises(ValueError, match="`times` holds durations in months"):
        variances(np.arange(3).astype("timedelta64[M]"), 0)


def test_only_the_stuck_sensor_is_gated():
    model, ys = base(initial_mean=[0, 0]), np.array([[1, -999], [2, 0.5]])
    result = dk.filter(model, [1, 2], ys, METHOD, gate=[0.999, 0.999])
    right = dk.filter(model, [1, 2], np.where(ys < 0, np.nan, ys), METHOD)
    for name in "means", "covs", "innovations", "log_likelihood":
        close(getattr(result, name), getattr(right, name), equal_nan=name == "innovations")
    assert result.gated.tolist() == [[False, True], [False, False]]
    assert not dk.filter(model, [1, 2], ys, METHOD, gate=[0.999, 1]).gated.any()
    assert len(dk.plot.innovations([1, 2], result, 1).lines) == 2
    with pytest.raises(ValueError, match="`gate` has 3 probabilities"):
        dk.filter(model, [1, 2], ys, METHOD, gate=[0.9] * 3)


def test_models_from_one_function_may_capture_other_numbers():
    def drifting(speed, t0):
        return base(drift=lambda t, x, args: 0 * x + speed, t0=t0, time_unit="h")

    models = [drifting(1.0, HOURS[0]), drifting(5, HOURS[1])]
    result = dk.filter_batch(models, [HOURS[2:]] * 2, np.full((2, 1), np.nan), METHOD)
    close(result.means.ravel(), [4, 10])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (base(drift=lambda t, x, args: -x), "`drift` of number 1"),
        (base(observation_cov=[1]), "`observation_cov` of number 1"),
        (base(args={"name": "b"}), "`args` of number 1"),
        (None, r"`model\[1\]` must be a Model"),
    ],
)
def test_models_that_differ_in_more_than_numbers_are_refused(other, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dk.filter_batch([base(), other], [1], [[1], [1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_times": [0, 1]}, "`inputs`, which are missing"),
        ({"input_times": [1, 0], "inputs": INPUTS}, "`input_times` must be in increasing order"),
        ({"input_times": [0, 1, 2], "inputs": INPUTS}, r"`inputs` must have shape \(3,"),
    ],
)
def test_bad_input_times(options, message):
    with pytest.raises(ValueError, match=message):
        dk.filter(PAIR, [1, 2], YS, **options)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda t, x, args: x.at[2].set(1), "writes entry 2"),
        (lambda t, x, args: x.at[-3].add(1), "writes entry -3"),
        (lambda t, x, args: x.at[jnp.array([0, 2])].set(1), "writes entry 2"),
        (lambda t, x, args: x[np.array([1, 2])], "reads entry 2"),
    ],
)
def test_an_index_past_the_end_is_refused(drift, message):
    with pytest.raises(ValueError, match=message):
        dk.filter(dataclasses.replace(base(initial_mean=[0, 0]), drift=drift), [1], [[1, 1]])
