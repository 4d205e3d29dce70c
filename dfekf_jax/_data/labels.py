"""The labels of a table's rows and columns, where its position alone would mislead."""

import dataclasses
from collections.abc import Iterable
from numbers import Integral
from typing import TypeVar, cast

import jax
import numpy as np

from .._compile.tracing import is_traced
from .clock import dates_in

T = TypeVar("T")
Names = tuple[str, ...] | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Columns:
    """The names that the components of the readings and of the inputs have come with."""

    ys: Names = None
    inputs: Names = None


def by_name(name: str, table: T, known: Names, *, row: bool = False) -> tuple[T, Names]:
    """A table, or a `row` of one, with its columns in the order that is `known`; and that order.

    In a list of tables, the first sets the order.
    """
    if isinstance(table, list | tuple) and not row and table and hasattr(table[0], "columns"):
        known = by_name(name, table[0], known)[1]
        return cast(T, [by_name(name, part, known)[0] for part in table]), known
    if row and hasattr(table, "_asdict"):  # from `itertuples`, perhaps with the index in front
        entries = {key: value for key, value in table._asdict().items() if key != "Index"}
        if known is not None and set(known) <= set(entries):
            return cast(T, [entries[key] for key in known]), known
        labels: Iterable | None = None if "_1" in entries else table._fields  # type: ignore[attr-defined]
    else:
        labels = getattr(table, "index" if row else "columns", None)
    if labels is None or callable(labels) or not all(isinstance(v, str | Integral) for v in labels):
        return table, known
    given = {str(label): label for label in labels}
    names = tuple(map(str, labels))
    is_numbered = list(labels) == list(range(len(names)))  # as a table without names is
    if known is not None and names != known and sorted(names) == sorted(known) == sorted(given):
        return table[[given[label] for label in known]], known  # type: ignore[index]
    if is_numbered or (row and not isinstance(next(iter(labels)), str)):
        return table, known
    if known is None or names == known:
        return table, names
    if any(label in known and known[i : i + 1] != (label,) for i, label in enumerate(names)):
        raise ValueError(
            f"`{name}` has the columns {list(names)}, but earlier ones were {list(known)}. Give "
            "it the same columns, in any order."
        )
    return table, names


def check_row_order(name: str, table: object, times_name: str, times: object) -> None:
    """Refuse a table that is indexed by the given dates, but in another order."""
    if isinstance(table, list | tuple):
        for run, part in enumerate(table if table and hasattr(table[0], "to_numpy") else ()):
            own = isinstance(times, list | tuple) and len(times) == len(table) and np.ndim(times[0])
            clock = cast(list, times)[run] if own else times
            check_row_order(f"{name}[{run}]", part, times_name, clock)
        return
    indexes = getattr(table, "indexes", None) or {"": getattr(table, "index", None)}
    for index in indexes.values():
        if getattr(getattr(index, "dtype", None), "kind", "b") not in "mMfiuO" or is_traced(times):
            continue
        try:
            ours, theirs = dates_in(times_name, times)[0], dates_in(name, index)[0]
        except ValueError:  # an index of text, or times that are refused later
            continue
        kinds = {"f" if a.dtype.kind in "iu" else a.dtype.kind for a in (ours, theirs)}
        # Sorting a table shuffles the row numbers that it has by default.
        is_numbered = theirs.dtype.kind in "iu" and set(theirs) == set(range(len(theirs)))
        if ours.shape != theirs.shape or len(kinds) > 1 or is_numbered:
            continue
        if ours.dtype != object and (ours != theirs).any() and (np.sort(theirs) == ours).all():
            raise ValueError(
                f"`{name}` is indexed by the times in `{times_name}`, but in another order. Rows "
                "are taken by position, so sort it by its index."
            )
