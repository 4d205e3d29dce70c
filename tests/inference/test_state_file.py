import io
import os
import stat
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import dfekf_jax as dk

from ..models import base, close
from ..release import write

pytestmark = pytest.mark.usefixtures("tiny_data")

DATES = pd.date_range("2026-03-29", periods=4, freq="h", tz="Europe/Oslo")
YS, INPUTS = np.array([1.0, 2, 0, 1]), np.array([0.5, -1, 2, 0])
DRIVEN = base(
    drift=lambda t, x, args, u: u - x, observation=lambda t, x, args, u: x, t0=None, time_unit="h"
)
PLAIN = dk.Method(form=dk.Conventional())


@pytest.mark.parametrize("form", [dk.Cholesky("two_qr"), dk.SVD(), dk.Conventional("svd")])
def test_a_saved_state_resumes(form, tmp_path):
    def run(part, state=None):
        method = dk.Method(form=form)
        return dk.filter(DRIVEN, DATES[part], YS[part], method, inputs=INPUTS[part], state=state)

    first = run(slice(2)).final
    first.save(tmp_path / "state")
    loaded = dk.State.load(tmp_path / "state")
    assert eqx.tree_equal(loaded, first)
    close(run(slice(2, 4), loaded).means, run(slice(2, 4), first).means, rtol=0, atol=0)


def test_a_batch_and_a_state_that_has_no_time(tmp_path):
    days = np.datetime64("2026-01-01") + np.array([[0, 1], [5, 9]], "timedelta64[D]")
    batch = dk.filter_batch(base(t0=None, time_unit="D"), days, [[1, 2], [3, np.inf]]).final
    for state in batch, dk.init(base(t0=None)):
        state.save(tmp_path / "state.npz")
        loaded = dk.State.load(tmp_path / "state.npz")
        jax.tree.map(np.testing.assert_array_equal, loaded, state)


def test_a_file_of_version_1():
    state = dk.State.load(Path(__file__).with_name("state-version-1.npz"))
    method = dk.Method(scheme=dk.RungeKutta(16), form=dk.Conventional())
    whole = dk.filter(write.dated(), write.DATES, write.YS, method)
    rest = dk.filter(write.dated(), write.DATES[3:], write.YS[3:], method, state=state)
    close(rest.means, whole.means[3:])
    close(rest.covs, whole.covs[3:])


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "state.npz"
    dk.init(base()).save(path)
    with np.load(path) as stored:
        arrays, content = dict(stored), path.read_bytes()
    for changes, message in ({"version": 3}, "newer"), ({"mean": np.ones(2)}, "do not fit"):
        np.savez(path, **arrays | changes)
        with pytest.raises(ValueError, match=message):
            dk.State.load(path)
    path.write_bytes(content[:-9])
    for other in path, Path(write.__file__).with_name("4d6fa09") / "finished.npz":
        with pytest.raises(ValueError, match="damaged or is not a state file"):
            dk.State.load(other)
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda state: state.save(path))(dk.init(base()))
    with pytest.raises(ValueError, match="folder"):
        dk.init(base()).save(tmp_path)


def test_lost_digits_are_not_silent(tmp_path):
    dk.init(base()).save(tmp_path / "state")
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="rounded to float32"):
        dk.State.load(tmp_path / "state")


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
@pytest.mark.parametrize("kind", [dk.State, dk.Study])
def test_a_save_keeps_the_mode_and_the_link(kind, tmp_path):
    study = Path(write.__file__).with_name("4d6fa09") / "finished.npz"
    thing = dk.init(base()) if kind is dk.State else dk.Study.load(study)
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    thing.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(target.stat().st_mode) == 0o600
    assert isinstance(kind.load(target), kind)


def through_leaves(state, like):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, state)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


def test_leaves_alone_load_only_where_they_mean_the_same():
    model = base(t0=None, time_unit="h", initial_cov=4)
    kinds = [
        dk.init(model, t=0),
        dk.init(model, PLAIN, t=0),
        dk.init(model, t=DATES[0]),
        dk.init(model, t=DATES[1]),
    ]
    for state in kinds:
        close(through_leaves(state, state).cov, 4)
        for other in kinds:
            if other is not state:
                with pytest.raises(RuntimeError):
                    through_leaves(state, other)
