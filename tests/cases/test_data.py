import dataclasses
import datetime
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dfekf_jax as dk

from ..models import base, close, python

QUICK = dk.Method(scheme=dk.EulerMaruyama(1))


def aligned(size):
    memory = np.zeros(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]


@pytest.mark.parametrize(
    "method", [QUICK, dk.Ensemble(5, key=jax.random.key(0), scheme=QUICK.scheme)]
)
def test_a_buffer_may_be_refilled_once_a_call_has_returned(method):
    def run(buffers, copy):
        y, u, offset = buffers
        model = base(
            drift=lambda t, x, offset, u: u - x,
            observation=lambda t, x, offset, u: x + offset,
            args=offset,
        )
        state, means = dk.init(model, method), []
        # A long step keeps the queue busy, so that later ones are still waiting in it.
        slow = (
            dataclasses.replace(model, args=offset.copy()),
            dk.Method(scheme=dk.RungeKutta(10**6)),
        )
        if method is QUICK:
            state = dk.predict(slow[0], state, 1.0, slow[1], u=np.zeros(1))
        for k in range(2, 12):
            y[:], u[:], offset[:] = k, -k, k / 3
            state = dk.predict(model, state, float(k), method, u=u)
            state = dk.update(model, state, y, method, u=u)[0]
            means.append(np.array(state.mean) if copy else state.mean)
        y[:] = u[:] = offset[:] = np.nan
        return np.array([*means, state.u])

    close(*(run([aligned(1) for _ in range(3)], copy) for copy in (False, True)))


def test_a_model_keeps_no_view_of_the_callers_arrays():
    values = aligned(1)
    model = base(initial_mean=values, events=dk.Events(values, lambda t, x, a, v: x, values))
    values[:] = 7
    assert not np.any([model.initial_mean, model.events.times, model.events.values])


def test_models_in_a_list_must_share_their_angles_and_their_jump():
    ys = np.zeros((2, 1, 2))
    with pytest.raises(ValueError, match="`angles` of number 1 differs"):
        dk.filter_batch([base(initial_mean=[0, 0], angles=[k]) for k in (0, 1)], [1], ys)
    events = dk.Events(0.5, lambda t, x, args, _: x + 1), dk.Events(0.5)
    with pytest.raises(ValueError, match=r"the events of model\[1\] have none"):
        dk.filter_batch([base(initial_mean=[0, 0], events=e) for e in events], [1], ys)


@pytest.mark.parametrize("names", [[101, 102], ["a", "b"]])
def test_resuming_goes_by_the_names_of_columns(names):
    model, table = base(initial_mean=[0, 0]), pd.DataFrame([[1.0, 5], [2, 7]], columns=names)
    whole, swapped = dk.filter(model, [1, 2], table, QUICK), table[names[::-1]].iloc[1:]
    state = dk.filter(model, [1], table.iloc[:1], QUICK).final
    close(dk.filter(model, [2], swapped, QUICK, state=state).means[0], whole.means[1])
    rows = [swapped.iloc[0]]
    if names == ["a", "b"]:
        rows += [next(swapped.itertuples(index=index)) for index in (False, True)]
    for row in rows:
        close(
            dk.update(model, dk.predict(model, state, 2.0, QUICK), row, QUICK)[0].mean,
            whole.means[1],
        )


def test_an_index_of_years_in_another_order_is_refused():
    ys = pd.Series([1.0, 2, 3], index=[2002, 2001, 2003])
    for times in [2001, 2002, 2003], [2001.0, 2002, 2003]:
        with pytest.raises(ValueError, match="in another order"):
            dk.filter(base(), times, ys, QUICK)
    table = pd.DataFrame({"t": [2, 0, 1], "y": [1.0, 2, 3]}).sort_values("t")
    assert dk.filter(base(), table.t, table.y, QUICK).ok


def test_a_column_of_dates_is_no_reading():
    table = pl.DataFrame({"day": [datetime.date(2026, 1, 1)], "y": [1.0]})
    with pytest.raises(
        ValueError, match="`ys` must hold real numbers, but its column 'day' is Date"
    ):
        dk.filter(base(initial_mean=[0, 0]), [1], table)


def elapsed(t0, times, unit="D"):
    model = base(t0=t0, time_unit=unit)
    return dk.filter(model, times, np.full(len(times), np.nan), QUICK).final.t


def test_dates_that_lie_centuries_apart():
    late, early = np.datetime64("2020-01-01", "ns"), np.datetime64("1400-01-01")
    assert elapsed(early, np.array([late])) == 226_450
    assert elapsed(None, [datetime.date(1400, 1, 1), pd.Timestamp(late)]) == 226_450
    zoned = pd.DatetimeIndex(["1700-01-01", "2020-01-01"], tz="UTC").as_unit("ns")
    assert elapsed(None, zoned) == (datetime.date(2020, 1, 1) - datetime.date(1700, 1, 1)).days


def test_durations_keep_their_nanoseconds():
    assert elapsed(0, [pd.Timedelta(500, "ns"), pd.Timedelta(1700, "ns")], "ns") == 1700


def test_messages_name_the_row_its_value_and_a_remedy():
    with pytest.raises(ValueError, match=r"ys\[1\] is the text '\.'.*make it NaN"):
        dk.filter(base(), [1, 2, 3], pd.Series(["1.5", ".", "2"]))
    with pytest.raises(ValueError, match=r"times\[2\] is 0.5, after 7.*split the data into series"):
        dk.filter(base(), [1, 7, 0.5], [1, 2, 3])


def test_a_boolean_matrix_in_a_drift():
    links = np.array([[False, True], [False, False]])
    model = base(drift=lambda t, x, args: links @ (x > 0), initial_mean=[0, 50])
    close(dk.predict(model, dk.init(model), 2.0).mean, [2, 50], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [dk.Method(), dk.Method(form=dk.Conventional("svd"))])
def test_an_exported_step_runs_in_another_process(method, tmp_path):
    model = base(
        drift=lambda t, x, args: -jnp.sin(x), t0=np.datetime64("2026-01-01"), time_unit="h"
    )
    state = dk.filter(model, [1.0], pd.DataFrame({"level": [0.3]}), method).final

    def step(state, t, y):
        return dk.update(model, dk.predict(model, state, t, method), y, method)

    (tmp_path / "step").write_bytes(jax.export.export(jax.jit(step))(state, 2.0, 0.5).serialize())
    state.save(tmp_path / "state.npz")
    python(
        "import sys, pickle, pathlib, jax, dfekf_jax as dk\n"
        "jax.config.update('jax_enable_x64', True); folder = pathlib.Path(sys.argv[1])\n"
        "step = jax.export.deserialize(bytearray((folder / 'step').read_bytes()))\n"
        "found = step.call(dk.State.load(folder / 'state.npz'), 2.0, 0.5)\n"
        "(folder / 'found').write_bytes(pickle.dumps(found))",
        str(tmp_path),
    )
    found = pickle.loads((tmp_path / "found").read_bytes())
    assert eqx.tree_equal(found, jax.jit(step)(state, 2.0, 0.5), rtol=1e-8, atol=1e-9)
