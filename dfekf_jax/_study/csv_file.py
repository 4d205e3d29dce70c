"""CSV files, in which text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence

from .._runtime.files import FilePath, write_atomically


def write_csv(path: FilePath, rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_cell, row) for row in rows)
    write_atomically(path, text.getvalue().encode())


def _as_cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, unless it has an apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
