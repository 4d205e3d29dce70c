import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dfekf_jax as dk

from ..models import ROOT, close
from . import small

VERSION_1 = Path(__file__).with_name("version-1.npz")


@pytest.fixture
def saved(tmp_path):
    small.study(path=tmp_path / "study.npz")
    return tmp_path / "study.npz"


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_answer(tmp_path):
    path, options = tmp_path / "study.npz", {"runs": 3001, "chunk": 64}
    code = f"import sys; from tests.study import small; small.study(path=sys.argv[1], **{options})"
    with subprocess.Popen([sys.executable, "-c", code, path], cwd=ROOT) as child:
        deadline = time.monotonic() + 200
        while child.poll() is None and time.monotonic() < deadline:
            if path.exists() and dk.Study.load(path).completed["fine"]:
                break
            time.sleep(0.02)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    assert 0 < dk.Study.load(path).completed["fine"] < options["runs"]
    small.assert_same(small.study(path=path, **options), small.study(**options))


def test_a_round_trip(saved, tmp_path):
    loaded = dk.Study.load(saved)
    small.assert_same(loaded, small.study())
    loaded.save(tmp_path / "copy")
    assert str(dk.Study.load(tmp_path / "copy")) == str(loaded) == str(small.study(path=saved))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["copy", "study.npz"]


def refused(path, message, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        small.study(path=path, **options)
    assert path.read_bytes() == before


def test_other_settings_are_refused(saved):
    refused(saved, "other settings: key", key=1)
    refused(saved, "other settings: runs", runs=102)
    refused(saved, "other settings: scheme", scheme=dk.EulerMaruyama(65))
    refused(saved, "other settings: model", assumed=small.model(r=0.6))
    refused(
        saved, "the functions of model", assumed=small.model(drift=lambda t, x, args: -1.0001 * x)
    )


def test_damage_and_newer_versions_are_refused(saved):
    content = saved.read_bytes()
    with np.load(saved) as arrays:
        newer = dict(arrays) | {"version": 2}
    flipped = bytearray(content)
    flipped[content.index(newer["method_0_run_squares"].tobytes())] ^= 1
    for damaged in b"", content[:-40], bytes(flipped):
        saved.write_bytes(damaged)
        refused(saved, "damaged or is not a study")
    np.savez(saved, **newer)
    refused(saved, "version 2, newer")


def test_a_file_of_version_1_opens_whole_and_is_recognised(tmp_path):
    old = dk.Study.load(VERSION_1)
    new = small.study(bound=True)
    small.assert_same(old, new)
    close(old.bound, new.bound)
    copy = tmp_path / "study.npz"
    copy.write_bytes(VERSION_1.read_bytes())
    assert small.study(bound=True, path=copy).seconds == old.seconds
