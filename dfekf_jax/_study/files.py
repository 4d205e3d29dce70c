"""Writing files whole or not at all, and keeping text as text in them."""

import csv
import io
import os
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    """A reader finds the old file or the new one, whenever the writer is killed."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(path: str | os.PathLike, rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_cell, row) for row in rows)
    write_atomically(path, text.getvalue().encode())


def _as_cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, unless it has an apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
