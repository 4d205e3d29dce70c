"""Compiled programs are never stale, and never pile up."""

import dataclasses
import gc
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dfekf_jax as dk
from dfekf_jax._runtime import compiling

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")

EULER = dk.Method(scheme=dk.EulerMaruyama(1))
SPEEDS = {"x": 1.0}


def moved(**changes):
    model = base(**changes)
    return dk.predict(model, dk.init(base()), 1.0, EULER).mean[0]


class Plain:
    def __init__(self):
        self.speed, self.log, self.traces = 1.0, [], 0

    def drift(self, t, x, args):
        self.traces += 1
        return jnp.full(1, self.speed)


class Slotted:
    __slots__ = ("speed",)

    def __init__(self):
        self.speed = 1.0


@dataclasses.dataclass
class Fields:
    speed: float = 1.0

    def __call__(self, t, x, args):
        return jnp.full(1, self.speed)


def from_args(t, x, args):
    return jnp.full(1, args.speed)


@pytest.mark.parametrize(
    "make",
    [
        Plain,
        Slotted,
        Fields,
        lambda: types.SimpleNamespace(speed=1),
        lambda: pd.Series({"speed": 1.0}),
    ],
    ids=["plain", "slots", "dataclass", "namespace", "series"],
)
def test_an_object_in_args_may_change(make):
    args = make()
    close(moved(drift=from_args, args=args), 1)
    args.speed = 2.0
    close(moved(drift=from_args, args=args), 2)


def test_an_array_inside_an_object_may_change_in_place():
    args = types.SimpleNamespace(speed=np.ones(1))
    close(moved(drift=from_args, args=args), 1)
    args.speed[0] = 3
    close(moved(drift=from_args, args=args), 3)


@pytest.mark.parametrize(("kind", "bind"), [(Plain, lambda o: o.drift), (Fields, lambda o: o)])
def test_an_object_behind_a_function_may_change(kind, bind):
    owner = kind()
    close(moved(drift=bind(owner)), 1)
    owner.speed = 2
    close(moved(drift=bind(owner)), 2)


def test_what_the_function_does_not_read_compiles_nothing():
    owner = Plain()
    for _ in range(3):
        owner.log.append(float(moved(drift=owner.drift)))
    assert owner.traces == 1


def speed():
    return SPEEDS["x"]


def test_a_closure_and_a_global_may_change(monkeypatch):
    def drift(t, x, args):
        return jnp.full(1, factor * speed())

    factor = 1
    close(moved(drift=drift), 1)
    factor = 2
    close(moved(drift=drift), 2)
    monkeypatch.setitem(SPEEDS, "x", 5.0)
    close(moved(drift=drift), 10)


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["functions", "lengths"])
def test_programs_do_not_pile_up(loop, monkeypatch):
    maps = Path("/proc/self/maps")
    if not maps.exists():
        pytest.skip("only Linux shows its memory maps")
    monkeypatch.setattr(compiling, "MAX_PROGRAMS", 2)

    def count_after(i):
        if loop == "functions":
            close(moved(drift=lambda t, x, args: jnp.full(1, i)), i)
        else:
            assert dk.smooth(base(), np.arange(i + 2), np.zeros(i + 2), EULER).ok
        gc.collect()
        return len(maps.read_text().splitlines())

    counts = [count_after(i) for i in range(8)]
    assert counts[-1] - counts[2] < 50, counts


def test_half_the_programs_go_when_memory_maps_are_scarce(monkeypatch):
    double = compiling.compiled(lambda x: 2 * x)
    for size in range(20):
        double(np.ones(size))
    before = len(compiling._programs)
    monkeypatch.setattr(compiling, "memory_maps_are_scarce", lambda: True)
    close(double(np.ones(21)), 2)
    assert len(compiling._programs) <= before // 2 + 2
