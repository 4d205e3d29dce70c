"""What M modes cost beside one filter, and an `OnlineFilter`'s memory after a million readings."""

import dataclasses
import functools

import numpy as np

import dfekf_jax as dk

from . import problems
from .timing import machine, peak_megabytes, race


def _modes(problem: problems.Problem) -> None:
    """The modes differ in their process noise, and each lasts for about twenty readings."""
    model, times, rate = problem.model, problem.times, 1 / (20 * np.diff(problem.times).mean())
    calls = {1: model}
    for count in 2, 3, 4:
        each = [dataclasses.replace(model, diffusion=k * model.diffusion) for k in (1, 2, 0.5, 1.5)]
        calls[count] = dk.Switching(each[:count], rate * (1 / count - np.eye(count)))
    for name, call, ys in (
        ("one run", dk.filter, problem.ys[0]),
        ("batch", dk.filter_batch, problem.ys),
    ):
        seconds = race({count: functools.partial(call, m, times, ys) for count, m in calls.items()})
        ratios = ", ".join(f"{seconds[count] / seconds[1] / count:.2f}" for count in (2, 3, 4))
        print(f"{problem.name}, {name}: for 2, 3 and 4 modes, each costs {ratios} of one filter")


def _memory() -> None:
    live = dk.OnlineFilter(problems.pendulum_model(), history=1)
    for thousands in range(1000):
        for k in range(1000 * thousands, 1000 * (thousands + 1)):
            live.add((k - 1.5 * (k % 10 == 9)) / 100, 0.0)
        if thousands in (9, 999):
            print(f"Peak after {k + 1:,} readings, a tenth of them late: {peak_megabytes():.1f} MB")


def main() -> None:
    print(machine())
    _memory()
    for problem in problems.example1(), problems.pendulum():
        _modes(problem)


if __name__ == "__main__":
    main()
