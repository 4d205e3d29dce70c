"""Error against time for dfekf-jax, cd-dynamax, dynamax and cuthbert: `benchmarks/run`.

Each contender gets the cheapest mesh at which its ARMSE is within 2% of the converged value, and
stays so at the next finer mesh, which rules out a lucky crossing.
"""

import argparse
import functools
import importlib.metadata
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

import dfekf_jax as dk

from . import problems
from .comparison import TOLERANCE, Comparison, Trial, draw, table
from .contenders import OURS, PEERS, PLAIN, ours
from .problems import Problem
from .timing import in_fresh_process, machine, once, race


class Case(NamedTuple):
    build: Callable[[], Problem]
    meshes: tuple[int, ...]
    names: tuple[str, ...]


# With the likelihood left out, the compiler drops that part of dynamax's work.
LEAN = "dynamax, no likelihood"
CASES = {
    "example1": Case(
        problems.example1, (3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24), (PLAIN, "dfekf-jax", *PEERS)
    ),
    "van-der-pol": Case(
        problems.van_der_pol, (8, 12, 16, 24, 32, 48, 64, 96, 128), (PLAIN, "dfekf-jax", *PEERS)
    ),
    **{
        f"lorenz{n}": Case(
            functools.partial(problems.lorenz96, n), (1, 2, 3, 4), (*OURS, *PEERS, LEAN)
        )
        for n in (10, 40, 100)
    },
}
UNIT_SCALES = jnp.ones(2)


def _batch(name: str, problem: Problem, substeps: int) -> Callable[[], tuple]:
    """A call that filters all runs, and returns the means first."""
    if name in OURS:

        def call() -> tuple:
            result = dk.filter_batch(problem.model, problem.times, problem.ys, OURS[name](substeps))
            return result.means, result

        return call
    peer = PEERS["dynamax" if name == LEAN else name](problem, substeps)

    def run(ys: jax.Array) -> tuple:
        return peer(UNIT_SCALES, ys)[: 2 if name == LEAN else 3]

    # Under vmap, two large batched LAPACK calls at once can wait for each other's threads forever.
    deadlocks = len(problem.model.initial_mean) > 50 and jax.default_backend() == "cpu"
    batch = functools.partial(jax.lax.map, run) if deadlocks and name != LEAN else jax.vmap(run)
    return functools.partial(jax.jit(batch), problem.ys)


def _refine(name: str, problem: Problem, meshes: tuple[int, ...], converged: float) -> list[Trial]:
    """Try finer meshes until two in a row are adequate."""
    trials: list[Trial] = []
    for substeps in (0,) if name == PLAIN else meshes:
        call = _batch(name, problem, substeps)
        armse = problem.armse(call()[0])
        seconds = once(call)[0]
        trials.append(Trial(substeps, armse, abs(armse / converged - 1), seconds, call))
        if sum(trial.error < TOLERANCE for trial in trials[-2:]) == 2:
            break
    return trials


def _seconds(trials: dict[str, Trial], budget: float) -> dict[str, float]:
    # A short call needs many turns to meet a quiet moment; a long one evens the noise out itself.
    rounds = round(min(max(budget / sum(trial.seconds for trial in trials.values()), 2), 20))
    return race({label: trial.call for label, trial in trials.items()}, rounds)


def _in_turns(trials: dict[str, list[Trial]]) -> dict[str, list[Trial]]:
    """The trials with their times from one race among them all."""
    every = {f"{name} {t.substeps}": t for name, tried in trials.items() for t in tried}
    best = _seconds(every, budget=20)
    return {
        name: [t._replace(seconds=best[f"{name} {t.substeps}"]) for t in tried]
        for name, tried in trials.items()
    }


def _one_run(name: str, problem: Problem, substeps: int) -> Callable:
    return ours(problem, OURS[name](substeps)) if name in OURS else PEERS[name](problem, substeps)


def _first_call(name: str, key: str, substeps: int) -> float:
    """Seconds for one run's first call, compilation included."""
    problem = CASES[key].build()
    run, ys = _one_run(name, problem, substeps), problem.ys[0]
    if name in PEERS:
        return once(lambda: jax.jit(run)(UNIT_SCALES, ys))[0]
    return once(lambda: dk.filter(problem.model, problem.times, ys, OURS[name](substeps)))[0]


def _first_calls(calls: dict[str, tuple[str, str, int]]) -> dict[str, float]:
    """The best of three new processes each, in turns."""
    turns = [
        {label: in_fresh_process("benchmarks.peers", *call) for label, call in calls.items()}
        for _ in range(3)
    ]
    return {label: min(turn[label] for turn in turns) for label in calls}


def _single_runs(key: str, problem: Problem, chosen: dict[str, Trial]) -> dict[str, dict]:
    """One run's filter, its value and gradient, and its first call, for each contender."""
    filters, gradients, ys = {}, {}, problem.ys[0]
    for name, trial in chosen.items():
        run = _one_run(name, problem, trial.substeps)
        both = jax.value_and_grad(lambda scales, ys, run=run: run(scales, ys)[2])
        filters[name] = functools.partial(jax.jit(run), UNIT_SCALES, ys)
        if name == PLAIN:
            filters[name] = functools.partial(dk.filter, problem.model, problem.times, ys)
        gradients[name] = functools.partial(jax.jit(both), UNIT_SCALES, ys)
    return {
        "one run, ms": _milliseconds(race(filters, rounds=15)),
        "its value and gradient, ms": _milliseconds(race(gradients)),
        "its first call, s": _first_calls(
            {name: (name, key, trial.substeps) for name, trial in chosen.items()}
        ),
    }


def _milliseconds(seconds: dict[str, float]) -> dict[str, float]:
    return {name: 1e3 * value for name, value in seconds.items()}


def _compare(key: str) -> Comparison:
    build, meshes, names = CASES[key]
    problem = build()
    exact = dk.Method(scheme=dk.RungeKutta(problem.fine))
    converged = problem.armse(
        dk.filter_batch(problem.model, problem.times, problem.ys, exact).means
    )
    trials = _in_turns({name: _refine(name, problem, meshes, converged) for name in names})
    chosen = {
        name: tried[-2:][0]
        for name, tried in trials.items()
        if name == PLAIN or all(trial.error < TOLERANCE for trial in tried[-2:])
    }
    batch = _milliseconds(_seconds(chosen, budget=30))
    fastest = min(time for name, time in batch.items() if name in OURS)
    columns = {"batch, ms": batch, "relative": {name: t / fastest for name, t in batch.items()}}
    if key == "example1":
        columns |= _single_runs(key, problem, chosen)
    return Comparison(problem.name, len(problem.ys), converged, trials, chosen, columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--figure", type=Path, default=Path("peers.png"))
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(_first_call(*options.child[:2], int(options.child[2]))))
        return
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PEERS)
    print(f"{machine()}; {versions}")
    comparisons = []
    for key in options.problems:
        comparisons.append(_compare(key))
        print(f"\n{table(comparisons[-1])}", flush=True)
        draw(comparisons, [*OURS, *PEERS, LEAN]).savefig(options.figure, dpi=100)
        jax.clear_caches()
    if {"lorenz10", "lorenz100"} <= set(options.problems):
        seconds = _first_calls({f"n = {n}": (PLAIN, f"lorenz{n}", 0) for n in (10, 100)})
        figures = ", ".join(f"{value:.2f} s at {label}" for label, value in seconds.items())
        print(f"\nOne plain run's first call on Lorenz-96: {figures}")


if __name__ == "__main__":
    main()
