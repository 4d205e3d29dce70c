"""The tables, the CSV file and the figures of the paper's study."""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._study.csv_file import write_csv
from .._study.study import Study, as_table, describe_causes
from ._published import published

DEFAULT = "default"  # the name of `Method()`, which is shown beside both families
_FAMILIES = {"Euler-Maruyama": ("em", "1", DEFAULT), "Itô-Taylor": ("it", "2", DEFAULT)}


class Cell(NamedTuple):
    """One filter at one γ."""

    filter: str
    gamma: float
    runs: int
    armse: float
    median_error: float
    failures: int
    failure_causes: str
    seconds: float


def finished_cells(gamma: float, study: Study) -> list[Cell]:
    causes = {name: describe_causes(counts) for name, counts in study.failure_causes.items()}
    columns = study.armse, study.median_error, study.failures, causes, study.seconds
    return [
        Cell._make([name, gamma, done, *(column[name] for column in columns)])
        for name, done in study.completed.items()
        if done == study.runs
    ]


def _by_family(cells: list[Cell]) -> dict[str, dict[str, list[Cell]]]:
    families: dict[str, dict[str, list[Cell]]] = {}
    for (family, prefixes), cell in itertools.product(_FAMILIES.items(), cells):
        if cell.filter.startswith(prefixes):
            families.setdefault(family, {}).setdefault(cell.filter, []).append(cell)
    return families


def _figure_in_paper(cell: Cell) -> str:
    figure = published(cell.filter, cell.gamma)
    return "" if figure is None else "fail" if math.isnan(figure) else f"{figure:g}"


def _entry(cell: Cell) -> str:
    ours = "fail" if cell.failures == cell.runs else f"{cell.armse:.4g} / {cell.median_error:.3g}"
    failed = f" ({cell.failures}✗)" if 0 < cell.failures < cell.runs else ""
    paper = _figure_in_paper(cell)
    return ours + failed + (f" [{paper}]" if paper else "")


def tables(cells: list[Cell]) -> str:
    """Both accuracy tables, in Markdown."""
    parts = ["Each cell: ARMSE / median error of a run (failed runs ✗) [the paper's ARMSE]"]
    gammas = list(dict.fromkeys(cell.gamma for cell in cells))
    for family, columns in _by_family(cells).items():
        entries = [{cell.gamma: _entry(cell) for cell in column} for column in columns.values()]
        rows = [[f"{gamma:g}", *(entry.get(gamma, "") for entry in entries)] for gamma in gammas]
        parts += [f"{family}, {cells[0].runs} runs", as_table(["γ", *columns], rows)]
    return "\n\n".join(parts)


def write_cells(path: Path, cells: list[Cell]) -> None:
    write_csv(path, [[*Cell._fields, "paper_armse"], *([*c, _figure_in_paper(c)] for c in cells)])


def draw(folder: Path, cells: list[Cell]) -> None:
    """Write `accuracy.png` and `time.png`."""
    from matplotlib.figure import Figure

    families = _by_family(cells)
    accuracy = Figure(figsize=(5.5 * len(families), 4.6), layout="constrained")
    time = Figure(figsize=(5.5 * len(families), 3.4), layout="constrained")
    for number, (family, columns) in enumerate(families.items(), start=1):
        left, right = (figure.add_subplot(1, len(families), number) for figure in (accuracy, time))
        for i, (name, column) in enumerate(columns.items()):
            # The curves lie on one another, so each gets a smaller mark than the last.
            gammas, errors = (
                [c.gamma for c in column],
                [math.nan if c.failures else c.armse for c in column],
            )
            left.plot(
                gammas,
                errors,
                "osD^vo*."[i] + "-",
                ms=12 - 1.2 * i,
                mfc="none",
                lw=1,
                color=f"C{i}",
                label=name,
            )
            whole = [c for c in column if not c.failures] or column
            milliseconds = np.median([1e3 * c.seconds / c.runs for c in whole])
            right.bar_label(right.barh(name, milliseconds, color=f"C{i}"), fmt="%.3g", padding=3)
        left.set(xscale="log", title=family, xlabel="γ", ylabel="ARMSE, where no run failed")
        if any(not cell.failures for column in columns.values() for cell in column):
            left.set_yscale("log")
        left.invert_xaxis()
        left.legend(ncols=2, fontsize="small")
        right.set(title=family, xlabel="milliseconds for each run")
        right.margins(x=0.12)
        right.invert_yaxis()
    accuracy.savefig(folder / "accuracy.png", dpi=110)
    time.savefig(folder / "time.png", dpi=110)
