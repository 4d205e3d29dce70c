"""The smoothers of members beside their filters, as members and readings grow."""

import functools
import json
import sys

import jax
import numpy as np

import dfekf_jax as dk

from . import problems
from .timing import in_fresh_process, machine, peak_megabytes, race


def _child(kind: str, count: str, readings: str) -> None:
    key, model = jax.random.key(0), problems.pendulum_model()
    times, method = np.arange(1, int(readings) + 1) / 10, getattr(dk, kind)(int(count), key=key)
    ys = dk.simulate(key, model, times)[1]
    dk.smooth(model, times[:2], ys[:2], method)
    before = peak_megabytes()
    dk.smooth(model, times, ys, method)
    memory = peak_megabytes() - before
    calls = {
        call: functools.partial(call, model, times, ys, method) for call in (dk.filter, dk.smooth)
    }
    print(json.dumps([*race(calls, rounds=3).values(), memory]))


def main() -> None:
    print(
        machine(), "\n\n| Method | Readings | Smoother, s | Over its filter | Further memory, MB |"
    )
    print("|---" * 5 + "|")
    for kind in "Ensemble", "Particles":
        for count, readings in (10_000, 200), (40_000, 200), (10_000, 800):
            filtering, smoothing, memory = in_fresh_process(__spec__.name, kind, count, readings)
            row = f"{smoothing:.2f} | {smoothing / filtering:.1f} | {memory:.0f}"
            print(f"| `{kind}({count})` | {readings} | {row} |", flush=True)


if __name__ == "__main__":
    _child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
