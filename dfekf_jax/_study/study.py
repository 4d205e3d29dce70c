"""The `Study`: what `monte_carlo` found."""

import io
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._data.status import Status
from .._learning.profile import deviations_for
from .._runtime.files import FilePath
from . import storage
from .bands import chi_square_band, passed_moments, sum_band
from .csv_file import write_csv
from .tally import Tally

T = TypeVar("T")


class Study:
    """Several methods on the same simulated runs. It comes from `monte_carlo` or `Study.load`.

    Most attributes are dictionaries by the methods' names. Errors are over the runs that a method
    finished, and NaN if it finished none, so read them together with `failures`.
    """

    def __init__(self, record: storage.Record) -> None:
        self._record = record

    def _each(self, statistic: Callable[[Tally], T]) -> dict[str, T]:
        return {name: statistic(tally) for name, tally in self._record.tallies.items()}

    @property
    def times(self) -> np.ndarray:
        """`[K]`. Dates count `time_unit`s since the start."""
        return self._record.times

    @property
    def runs(self) -> int:
        """How many runs were asked for."""
        return self._record.settings["runs"]

    @property
    def completed(self) -> dict[str, int]:
        """How many runs have been filtered: fewer than `runs` if the study was interrupted."""
        return self._each(lambda tally: tally.done)

    @property
    def armse(self) -> dict[str, float]:
        """The root of the squared error, summed over states and averaged over times and runs."""
        return self._each(lambda tally: math.sqrt(tally.mean(tally.squares).sum(axis=1).mean()))

    @property
    def median_error(self) -> dict[str, float]:
        """The median over runs of the same measure, which a few lost runs do not move."""
        return self._each(
            lambda t: float(np.median(np.sqrt(_finished(t)))) if t.finished else math.nan
        )

    @property
    def rmse(self) -> dict[str, np.ndarray]:
        """`[K, n]`, the root mean squared error by time and state."""
        return self._each(lambda tally: np.sqrt(tally.mean(tally.squares)))

    @property
    def nees(self) -> dict[str, np.ndarray]:
        """`[K]`, the mean normalised estimation error squared: `n` for a consistent filter."""
        return self._each(lambda tally: tally.mean(tally.nees))

    @property
    def nis(self) -> dict[str, np.ndarray]:
        """`[K]`, the mean normalised innovation squared: `m` for a consistent filter."""
        return self._each(lambda tally: tally.mean(tally.nis))

    @property
    def failures(self) -> dict[str, int]:
        """How many runs broke down."""
        return self._each(lambda tally: tally.done - tally.finished)

    @property
    def failure_causes(self) -> dict[str, dict[Status, int]]:
        """How many runs broke down for each cause."""

        def count(tally: Tally) -> dict[Status, int]:
            counts = np.bincount(tally.run_status)
            return {Status(code): int(n) for code, n in enumerate(counts) if code and n}

        return self._each(count)

    @property
    def seconds(self) -> dict[str, float]:
        """The wall time of filtering and scoring, without compilation and simulation."""
        return self._each(lambda tally: float(tally.seconds))

    @property
    def bound_covs(self) -> np.ndarray | None:
        """`[K, n, n]`, the posterior Cramér-Rao bound, or None."""
        return self._record.bound_covs

    @property
    def why_no_bound(self) -> str | None:
        """The reason, if the bound was asked for but would not be one for this model."""
        return self._record.why_no_bound

    @property
    def bound(self) -> np.ndarray | None:
        """`[K, n]`, the bound on `rmse`, or None."""
        covs = self.bound_covs
        return None if covs is None else np.sqrt(np.diagonal(covs, axis1=1, axis2=2))

    def armse_interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """A confidence interval, from Student's t on the runs' mean squared errors."""
        from scipy.special import stdtrit

        deviations_for(level)

        def interval(tally: Tally) -> tuple[float, float]:
            squares = _finished(tally)
            if len(squares) < 2:
                return math.nan, math.nan
            mean = squares.mean()
            spread = np.std(squares / (mean or 1), ddof=1) / math.sqrt(len(squares))
            half = stdtrit(len(squares) - 1, (1 + level) / 2) * spread
            return math.sqrt(mean * max(1 - half, 0)), math.sqrt(mean * (1 + half))

        return self._each(interval)

    def nees_band(self, level: float = 0.95) -> dict[str, np.ndarray]:
        """`[2, K]`, where `nees` should lie at each time."""
        return self._each(lambda tally: tally.mean(chi_square_band(tally.nees_dof, level)))

    def nis_band(self, level: float = 0.95) -> dict[str, np.ndarray]:
        """`[2, K]`, where `nis` should lie at each time. It allows for what a gate cuts off."""
        gate = np.asarray(self._record.settings["gate"] or 1.0)

        def band(tally: Tally) -> np.ndarray:
            # The degrees of freedom of what a gate judges: a component, or the whole reading.
            dof = (
                1 if gate.ndim else max(math.ceil(tally.nis_dof.max() / max(tally.finished, 1)), 1)
            )
            mean, variance = (tally.nis_dof * m.mean() / dof for m in passed_moments(dof, gate))
            return tally.mean(sum_band(mean, variance, level))

        return self._each(band)

    def save(self, path: FilePath) -> None:
        """Write a versioned `.npz` file, atomically and with no pickle."""
        storage.write(path, self._record)

    @classmethod
    def load(cls, path: FilePath) -> "Study":
        """Read a file from `save` or from `monte_carlo(path=...)`, finished or not."""
        return cls(storage.read(path))

    def to_csv(self, path: FilePath) -> None:
        """Write the table, with one row for each method."""
        rows = self._rows()
        write_csv(path, [list(rows[0]), *(list(row.values()) for row in rows)])

    def _rows(self) -> list[dict]:
        intervals, causes = self.armse_interval(), self.failure_causes
        columns: dict[str, dict] = {
            "runs": self.completed,
            "armse": self.armse,
            "armse_low": {name: low for name, (low, _) in intervals.items()},
            "armse_high": {name: high for name, (_, high) in intervals.items()},
            "median_error": self.median_error,
            "nees": {name: nees.mean() for name, nees in self.nees.items()},
            "nees_in_band": _shares(self.nees, self.nees_band()),
            "nis": {name: nis.mean() for name, nis in self.nis.items()},
            "nis_in_band": _shares(self.nis, self.nis_band()),
            "failures": self.failures,
            "failure_causes": {name: describe_causes(counts) for name, counts in causes.items()},
            "seconds": self.seconds,
        }
        return [{"method": name} | {key: c[name] for key, c in columns.items()} for name in causes]

    def __repr__(self) -> str:
        cells = {
            "method": "{method}",
            "ARMSE (95%)": "{armse:.4g} ({armse_low:.3g} to {armse_high:.3g})",
            "median": "{median_error:.4g}",
            "NEES (in band)": "{nees:.3g} ({nees_in_band:.0%})",
            "NIS (in band)": "{nis:.3g} ({nis_in_band:.0%})",
            "failed": "{failures}/{runs} {failure_causes}",
            "seconds": "{seconds:.3g}",
        }
        rows = [[cell.format(**row) for cell in cells.values()] for row in self._rows()]
        if self.bound is not None:
            floor = np.sqrt(np.sum(self.bound**2, axis=1).mean())
            rows.append(["Cramér-Rao bound", f"{floor:.4g}"])
        reason = f"\nNo Cramér-Rao bound: {self.why_no_bound}." if self.why_no_bound else ""
        return as_table(list(cells), rows) + reason


def _finished(tally: Tally) -> np.ndarray:
    return tally.run_squares[tally.run_status == 0]


def _shares(values: dict[str, np.ndarray], bands: dict[str, np.ndarray]) -> dict[str, float]:
    """The share of the times at which each statistic is inside its band."""
    return {
        name: float(np.mean((low <= values[name]) & (values[name] <= high)))
        for name, (low, high) in bands.items()
    }


def describe_causes(counts: dict[Status, int]) -> str:
    return "; ".join(f"{cause.name}: {count}" for cause, count in counts.items())


def _printable(cell: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in cell)


def as_table(headings: list[str], rows: list[list[str]]) -> str:
    """A Markdown table. No cell is read as markup, or cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*headings, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line for line in text.getvalue().splitlines() if line.strip())
