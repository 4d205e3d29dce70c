"""The outcome of a comparison with the peers, as a table and as a figure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

TOLERANCE = 0.02
_FLOOR = 1e-6  # smaller errors are drawn here


class Trial(NamedTuple):
    """One contender on one mesh."""

    substeps: int  # zero where it chooses its own
    armse: float
    error: float  # relative to the converged ARMSE
    seconds: float
    call: Callable


class Comparison(NamedTuple):
    """All contenders on one problem."""

    title: str
    runs: int
    converged: float
    trials: dict[str, list[Trial]]
    chosen: dict[str, Trial]  # the cheapest adequate mesh, for those that have one
    columns: dict[str, dict[str, float]]  # measurements on that mesh, by heading and contender


def table(c: Comparison) -> str:
    headings = ["filter", "substeps", "ARMSE", *c.columns]
    rows = [headings, ["---"] * len(headings)]
    for name, trials in c.trials.items():
        if name in c.chosen:
            trial = c.chosen[name]
            values = (column[name] for column in c.columns.values())
            cells = [f"{value:.3g}" if value < 999 else f"{value:.0f}" for value in values]
            rows.append([name, str(trial.substeps or "its own"), f"{trial.armse:.4g}", *cells])
        else:
            last = trials[-1]
            cells = [""] * len(c.columns)
            rows.append([name, f"none up to {last.substeps}", f"{last.armse:.4g}", *cells])
    title = f"**{c.title}**: {c.runs} runs, converged ARMSE {c.converged:.4g}"
    return "\n".join([title, "", *(f"| {' | '.join(row)} |" for row in rows)])


def draw(comparisons: list[Comparison], names: list[str]) -> Figure:
    """A panel of error against time for each problem, and a last one for the legend."""
    figure = Figure(figsize=(12, 7), layout="constrained")
    colours = {name: f"C{i}" for i, name in enumerate(names)}
    for number, c in enumerate(comparisons, start=1):
        ax = figure.add_subplot(2, 3, number)
        for name, trials in c.trials.items():
            times = [1e3 * trial.seconds for trial in trials]
            errors = np.maximum([trial.error for trial in trials], _FLOOR)
            if name in c.chosen:
                at = trials.index(c.chosen[name])
                ax.plot(times[at], errors[at], "o", color=colours[name], mfc="none", ms=11)
            ax.loglog(times, errors, ".-", color=colours[name])
        ax.axhline(TOLERANCE, color="0.5", linestyle=":")
        ax.set(title=c.title, xlabel=f"ms for {c.runs} runs", ylabel="relative error of ARMSE")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax = figure.add_subplot(2, 3, 6)
    ax.set_axis_off()
    ax.legend(
        [Line2D([], [], color=colour, marker=".") for colour in colours.values()],
        names,
        title="Each dot is a mesh. A ring marks the\ncheapest that stays below the dotted line.",
        loc="center",
    )
    return figure
