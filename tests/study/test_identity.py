"""A study resumes for the model that it began with, and for no other."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax._study.tally import Tally

from ..models import base, close
from ..release import write
from ..release.test_stored import FOLDER
from . import small

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("tiny_data")]

KEY, EULER = jax.random.key(0), dk.EulerMaruyama(32)


def study(model, path=None, key=KEY, **options):
    options = {"runs": 4, "scheme": EULER, "bound": False, "path": path} | options
    return dk.monte_carlo(key, model, np.arange(1, 101), {"": dk.Method(scheme=EULER)}, **options)


CHANGES = {
    "a forcing of mean zero": lambda size: {
        "drift": lambda t, x, args: size * jnp.sin(2 * np.pi * (t % 1)) - x
    },
    "one pulse": lambda size: {"drift": lambda t, x, args: size * (abs(t - 41.5) < 0.05) - x},
    "the noise": lambda size: {"diffusion": lambda t, x, args: 1 + size * (t % 1)},
    "one reading": lambda size: {"observation": lambda t, x, args: x + size * (t == 2)},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_shows_between_the_probed_readings(change, tmp_path):
    path = tmp_path / "study.npz"
    first = study(base(**CHANGES[change](1.0)), path)
    assert study(base(**CHANGES[change](1.0)), path).seconds == first.seconds
    with pytest.raises(ValueError, match="the functions of model"):
        study(base(**CHANGES[change](20.0)), path)


def test_a_small_bias_in_float32(tmp_path, float32):
    def biased(bias):
        return base(observation=lambda t, x, args: x + bias, initial_mean=1e4, observation_cov=100)

    study(biased(0.0), tmp_path / "study.npz")
    with pytest.raises(ValueError, match="the functions of model"):
        study(biased(1.0), tmp_path / "study.npz")


def test_a_released_file_is_judged_by_its_first_run(tmp_path):
    def forced(t, x, args):
        return write.drift(t, x, args) + (abs(t - 1.6) < 0.1)

    path = shutil.copy(FOLDER / "half-default.npz", tmp_path)
    with pytest.raises(ValueError, match="the functions of truth"):
        write.study(assumed=write.model(drift=forced), path=path)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key_give_the_same_runs_in_any_chunks(kind):
    key = jax.random.key(0, impl=kind)
    small.assert_same(study(base(), key=key, chunk=4), study(base(), key=key, chunk=1))


def test_the_other_threefry_gives_the_same_runs():
    def runs():
        return [dk.simulate(KEY, base(), [1, 2], EULER, runs=count)[1] for count in (None, 3)]

    usual = runs()
    with jax.threefry_partitionable(False):
        jax.tree.map(close, runs(), usual)


def test_a_tally_grows_without_copying_its_earlier_runs():
    chunk = Tally.empty(1, 1)._replace(run_squares=np.arange(3.0), run_status=np.zeros(3, np.int8))
    tally, copied = chunk, 0
    for _ in range(999):
        longer = tally.then(chunk)
        copied += 0 if np.shares_memory(longer.run_squares, tally.run_squares) else tally.done
        tally = longer
    assert tally.run_squares.tolist() == [0, 1, 2] * 1000
    assert copied < 2 * tally.done
