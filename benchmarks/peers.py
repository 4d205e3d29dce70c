"""Error against time for dfekf-jax, cd-dynamax, dynamax and cuthbert: `benchmarks/run`.

Each contender gets the cheapest mesh at which its ARMSE is within 2% of the converged value, and
stays so at the next finer mesh, which rules out a lucky crossing.
"""

import argparse
import functools
import importlib.metadata
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import dfekf_jax as dk

from . import problems
from .contenders import OURS, PEERS, ours
from .problems import Problem
from .timing import in_fresh_process, machine, once, race

PROBLEMS: dict[str, tuple[Callable[[], Problem], tuple[int, ...]]] = {
    "example1": (problems.example1, (3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24)),
    "van-der-pol": (problems.van_der_pol, (4, 6, 8, 12, 16, 24, 32)),
    **{
        f"lorenz{n}": (functools.partial(problems.lorenz96, n), (1, 2, 3, 4)) for n in (10, 40, 100)
    },
}
UNIT_SCALES = jnp.ones(2)


class Trial(NamedTuple):
    substeps: int
    armse: float
    seconds: float
    call: Callable


def _batch(name: str, problem: Problem, substeps: int) -> tuple[Callable, Callable]:
    """The call that is timed, and how to get the means from what it returns."""
    if name in OURS:
        method = OURS[name](substeps)
        return lambda: dk.filter_batch(
            problem.model, problem.times, problem.ys, method
        ), lambda r: r.means
    run = PEERS[name](problem, substeps)
    if (
        name == "cuthbert"
        and len(problem.model.initial_mean) > 50
        and jax.default_backend() == "cpu"
    ):
        # Under vmap it never returns at this size on two cores, so it takes the runs in turn.
        compiled = jax.jit(lambda ys: jax.lax.map(lambda ys: run(UNIT_SCALES, ys), ys))
    else:
        compiled = jax.jit(jax.vmap(lambda ys: run(UNIT_SCALES, ys)))
    return lambda: compiled(problem.ys), lambda outputs: outputs[0]


def _refine(
    name: str, problem: Problem, meshes: tuple[int, ...], converged: float
) -> tuple[list[Trial], Trial | None]:
    """The meshes that were tried, and the cheapest adequate one."""
    trials: list[Trial] = []
    for substeps in meshes:
        call, means = _batch(name, problem, substeps)
        trials.append(Trial(substeps, problem.armse(means(call())), once(call)[0], call))
        if len(trials) > 1 and all(abs(t.armse / converged - 1) < 0.02 for t in trials[-2:]):
            return trials, trials[-2]
    return trials, None


def _one_run(name: str, problem: Problem, substeps: int) -> Callable:
    return ours(problem, OURS[name](substeps)) if name in OURS else PEERS[name](problem, substeps)


def _first_call(name: str, key: str, substeps: int) -> float:
    """Seconds for one run's first call, compilation included."""
    problem = PROBLEMS[key][0]()
    run, ys = _one_run(name, problem, substeps), problem.ys[0]
    if name in PEERS:
        return once(lambda: jax.jit(run)(UNIT_SCALES, ys))[0]
    return once(lambda: dk.filter(problem.model, problem.times, ys, OURS[name](substeps)))[0]


def _single_runs(problem: Problem, chosen: dict[str, Trial]) -> dict[str, list[float]]:
    """For each contender: one run's filter, its value and gradient, and its first call."""
    filters, gradients, ys = {}, {}, problem.ys[0]
    for name, trial in chosen.items():
        run = _one_run(name, problem, trial.substeps)
        both = jax.value_and_grad(lambda scales, ys, run=run: run(scales, ys)[2])
        filters[name] = functools.partial(jax.jit(run), UNIT_SCALES, ys)
        gradients[name] = functools.partial(jax.jit(both), UNIT_SCALES, ys)
    filter_times, gradient_times = race(filters), race(gradients)
    return {
        name: [
            filter_times[name] * 1e3,
            gradient_times[name] * 1e3,
            in_fresh_process("benchmarks.peers", name, "example1", trial.substeps),
        ]
        for name, trial in chosen.items()
    }


def _compare(key: str, ax) -> list[str]:
    """Draw one problem's panel, and return its table."""
    problem, meshes = PROBLEMS[key][0](), PROBLEMS[key][1]
    exact = dk.Method(scheme=dk.RungeKutta(problem.fine))
    converged = problem.armse(
        dk.filter_batch(problem.model, problem.times, problem.ys, exact).means
    )
    names = [*(OURS if key.startswith("lorenz") else ["dfekf-jax"]), *PEERS]
    refined = {name: _refine(name, problem, meshes, converged) for name in names}
    chosen = {name: best for name, (_, best) in refined.items() if best}
    seconds = race(
        {name: trial.call for name, trial in chosen.items()}, rounds=2 if key == "lorenz100" else 5
    )
    single = _single_runs(problem, chosen) if key == "example1" else {}

    headings = ["filter", "substeps", "ARMSE", "batch, ms", "relative"]
    headings += ["one run, ms", "its value and gradient, ms", "its first call, s"] if single else []
    rows, fastest = (
        [headings, ["---"] * len(headings)],
        min(seconds[name] for name in chosen if name in OURS),
    )
    for name, (trials, best) in refined.items():
        colour = f"C{[*OURS, *PEERS].index(name)}"
        errors = [
            max(abs(t.armse / converged - 1), 1e-6) if math.isfinite(t.armse) else math.nan
            for t in trials
        ]
        ax.loglog([t.seconds * 1e3 for t in trials], errors, ".-", color=colour, label=name)
        if best is None:
            rows.append([name, f"none up to {meshes[-1]}", f"{trials[-1].armse:.4g}", "", ""])
            continue
        ax.plot(best.seconds * 1e3, errors[-2], "o", color=colour, mfc="none", ms=11)
        figures = best.armse, seconds[name] * 1e3, seconds[name] / fastest, *single.get(name, [])
        rows.append(
            [
                name,
                str(best.substeps),
                *(f"{value:.{3 if value < 1000 and i else 4}g}" for i, value in enumerate(figures)),
            ]
        )
    ax.axhline(0.02, color="0.5", linestyle=":")
    ax.set(
        title=problem.name,
        xlabel=f"milliseconds for {len(problem.ys)} runs",
        ylabel="relative error of ARMSE",
    )
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    title = f"**{problem.name}**: {len(problem.ys)} runs, converged ARMSE {converged:.4g}"
    return ["", title, "", *(f"| {' | '.join(row)} |" for row in rows)]


def _save(figure: Figure, handles: dict, path: Path) -> None:
    figure.legends.clear()
    names = sorted(handles)
    title = "A ring marks the cheapest adequate mesh."
    figure.legend(
        [handles[n] for n in names], names, title=title, loc="center", bbox_to_anchor=(0.85, 0.27)
    )
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=PROBLEMS,
        default=[key for key in PROBLEMS if key != "lorenz100"],
    )
    parser.add_argument("--figure", type=Path, default=Path("peers.png"))
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(_first_call(*options.child[:2], int(options.child[2]))))
        return
    print(
        machine() + "; " + ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PEERS)
    )
    figure = Figure(figsize=(12, 7), layout="constrained")
    handles = {}
    for number, key in enumerate(options.problems, start=1):
        ax = figure.add_subplot(2, 3, number)
        print("\n".join(_compare(key, ax)), flush=True)
        handles |= {
            label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        jax.clear_caches()
        _save(figure, handles, options.figure)
    if {"lorenz10", "lorenz100"} <= set(options.problems):
        small, large = (
            in_fresh_process("benchmarks.peers", "dfekf-jax", f"lorenz{n}", 1) for n in (10, 100)
        )
        print(f"\nFirst call on Lorenz-96: {small:.2f} s at n = 10, {large:.2f} s at n = 100")


if __name__ == "__main__":
    main()
