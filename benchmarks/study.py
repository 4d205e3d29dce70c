"""`monte_carlo` on Example 1: 1e4 against 1e5 runs, and one core against all."""

import json
import os
import sys

import jax

import dfekf_jax as dk

from .timing import in_fresh_process, machine, once, peak_megabytes


def study(runs: int) -> dk.Study:
    return dk.monte_carlo(
        jax.random.key(0),
        dk.paper.example1(),
        dk.paper.TIMES,
        runs=runs,
        scheme=dk.RungeKutta(8),
        start="mean",
        chunk=500,
        bound=False,
    )


def _measure(runs: int) -> list[float]:
    study(500)  # compiles
    seconds, result = once(lambda: study(runs))
    return [seconds, result.seconds["default"], peak_megabytes()]


def main() -> None:
    if "--child" in sys.argv:
        print(json.dumps(_measure(int(sys.argv[-1]))))
        return
    print(machine())
    cores = os.sched_getaffinity(0)
    for runs, allowed in (10**4, {min(cores)}), (10**4, cores), (10**5, cores):
        os.sched_setaffinity(0, allowed)  # a child inherits it
        seconds, filtering, peak = in_fresh_process("benchmarks.study", runs)
        print(
            f"{runs:7,} runs on {len(allowed)} cores: {seconds:5.1f} s, "
            f"of which filtering {filtering:5.1f} s; peak {peak:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()
