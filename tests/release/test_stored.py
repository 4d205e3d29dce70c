"""What was stored with a release opens, whole, and goes on working."""

import pickle
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import close
from ..study.small import assert_same
from . import write
from .write import DATES, TIMES, YS

pytestmark = pytest.mark.usefixtures("tiny_data")

FOLDER = Path(__file__).with_name("4d6fa09")
SECOND = FOLDER.with_name("121d298")
SIXTEEN = dk.Method(scheme=dk.RungeKutta(16))
LATER = DATES + np.timedelta64(3, "h")


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


def test_a_finished_study(tmp_path, stored):
    old = dk.Study.load(FOLDER / "finished.npz")
    assert old.completed == {"default": 24}
    assert_same(old, stored["study"])
    assert write.study(path=shutil.copy(FOLDER / "finished.npz", tmp_path)).seconds == old.seconds
    new = write.study({"default": SIXTEEN})
    assert_same(old, new)
    close(old.bound, new.bound)


@pytest.mark.parametrize(
    ("half", "whole", "methods"),
    [("half-default", "finished", None), ("half-named", "finished-named", write.named())],
)
def test_half_a_study_resumes(half, whole, methods, tmp_path):
    path = shutil.copy(FOLDER / f"{half}.npz", tmp_path)
    assert all(0 < done < 24 for done in dk.Study.load(path).completed.values())
    assert_same(write.study(methods, path=path), dk.Study.load(FOLDER / f"{whole}.npz"))
    assert_same(dk.Study.load(path), dk.Study.load(FOLDER / f"{whole}.npz"))


def test_the_runs_of_a_key():
    with np.load(FOLDER / "runs.npz") as old:
        states, ys = write.runs()
        close(states, old["states"], rtol=1e-12, atol=1e-12)
        close(ys, old["ys"], rtol=1e-12, atol=1e-12)
        close(write.samples(), old["samples"])


def test_pickled_methods(stored):
    assert eqx.tree_equal(stored["default"], SIXTEEN)
    again = [
        *write.named().values(),
        dk.Method(dk.Unscented(0.9), dk.ItoTaylor(8), dk.SVD()),
        dk.Method(dk.Cubature(), dk.RungeKutta(3, quadrature="end"), dk.Cholesky("two_qr")),
    ]
    assert eqx.tree_equal(stored["methods"], again)


def test_a_pickled_result_is_what_its_pickled_model_and_method_give(stored):
    old, new = stored["result"], dk.filter(stored["model"], DATES, YS, stored["default"])
    for name in "means", "covs", "cov_factors", "predicted_covs", "innovations", "log_likelihood":
        close(getattr(old, name), getattr(new, name), equal_nan=name == "innovations")
    close(jax.jit(lambda result: result.covs)(old), new.covs)
    assert jax.tree.structure(old) == jax.tree.structure(new)
    close(stored["batch"].covs[0], new.covs)
    close(stored["smoothed"].covs, dk.smooth(stored["model"], DATES, YS, SIXTEEN).covs)


@pytest.mark.parametrize("name", ["state", "conventional_state"])
def test_a_pickled_state_keeps_its_clock(name, stored):
    ahead = dk.forecast(write.dated(), stored[name], LATER, SIXTEEN)
    close(ahead.means, stored["forecast"].means)
    close(ahead.covs, stored["forecast"].covs)
    close(dk.update(write.dated(), stored[name], 0.1)[1].innovation, stored["info"].innovation)


def test_the_other_pickles(stored):
    assert stored["status"] is dk.Status.NOT_FINITE
    assert isinstance(stored["error"], dk.FilterError)
    assert "Converged" in str(stored["fit"])
    assert stored["consistency"].nis.shape == (40,)
    assert eqx.tree_equal(stored["example1"], dk.paper.example1())


def test_the_leaves_of_a_state():
    state = eqx.tree_deserialise_leaves(FOLDER / "state.eqx", dk.init(write.model()))
    final = dk.filter(write.model(), TIMES, YS, SIXTEEN).final
    close(state.cov, final.cov)
    assert state.t == final.t


@pytest.mark.parametrize("name", write.final_states())
@pytest.mark.parametrize("file", ["4d6fa09/{}.eqx", "121d298/{}.eqx", "121d298/{}.npz"])
def test_a_state_of_any_kind_opens_with_like(file, name):
    with jax.enable_x64(name != "float32"):
        like = write.final_states()[name]()
        state = dk.State.load(
            FOLDER.parent / file.format(name), like=jax.tree.map(np.zeros_like, like)
        )
        assert jax.tree.structure(state) == jax.tree.structure(like)
        assert state.t == like.t
        close(state.mean, like.mean, atol=1e-3)
        close(state.cov, like.cov, atol=1e-3)


def test_leaves_that_do_not_fit_are_refused(tmp_path):
    with pytest.raises(ValueError, match="do not fit `like`"):
        dk.State.load(SECOND / "conventional.eqx", like=dk.init(write.model()))
    (tmp_path / "text").write_text("no arrays here")
    with pytest.raises(ValueError, match="neither a state nor its leaves"):
        dk.State.load(tmp_path / "text", like=dk.init(write.model()))


@pytest.mark.slow
def test_the_pickles_and_leaves_of_the_second_release():
    old = pickle.loads((SECOND / "objects.pickle").read_bytes())
    assert eqx.tree_equal(old["default"], dk.Method())
    close(old["result"].covs, dk.filter(old["model"], DATES, YS).covs, rtol=1e-6)
    close(dk.forecast(old["model"], old["state"], LATER).means, old["forecast"].means, atol=1e-6)
    assert "Converged" in str(old["fit"])
    newer = pickle.loads((SECOND / "newer.pickle").read_bytes())
    for model in (
        newer["featured"],
        eqx.tree_deserialise_leaves(SECOND / "featured.eqx", write.featured()),
    ):
        close(dk.filter(model, TIMES, YS).means, newer["featured_result"].means, atol=1e-4)
    assert eqx.tree_equal(newer["exponential"], dk.Method(scheme=dk.Exponential(), iterations=2))
    ensemble = dk.filter(write.model(), TIMES, YS, newer["samplers"]["ensemble"])
    close(ensemble.covs, newer["sampled"]["ensemble"].covs, atol=1e-5)
    close(dk.State.load(SECOND / "ensemble.npz").members, ensemble.final.members, atol=1e-5)
    assert newer["sampled"]["particles"].final.weights.shape == (300,)


@pytest.mark.slow
def test_half_a_study_of_the_second_release_resumes(tmp_path):
    path = shutil.copy(SECOND / "half-default.npz", tmp_path)
    whole = dk.Study.load(SECOND / "finished.npz")
    close(write.study(path=path).armse["default"], whole.armse["default"], rtol=1e-6)
    with np.load(SECOND / "runs.npz") as old:
        close(write.runs()[0], old["states"], rtol=1e-12, atol=1e-12)
