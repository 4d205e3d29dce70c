"""Each series' covariates and doses, checked and stacked into groups of one shape."""

import numbers
from collections.abc import Hashable, Mapping, Sized
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._data.arrays import as_floats, default_float
from ..._data.timeline import pick


class Group(NamedTuple):
    """The series whose subjects have one structure, with arrays of the same shapes."""

    series: np.ndarray
    subjects: PyTree  # with those series on the first axis of every leaf

    def subject(self, k: int) -> PyTree:
        return pick(self.subjects, k)


def read_subjects(subjects: PyTree, count: int) -> list[Group]:
    if subjects is None:
        return [Group(np.arange(count), None)]
    if hasattr(subjects, "columns"):  # a table of pandas or polars, with a row for each series
        subjects = (
            subjects.to_dicts() if hasattr(subjects, "to_dicts") else subjects.to_dict("records")
        )
    if isinstance(subjects, Mapping | str) or not isinstance(subjects, Sized):
        raise TypeError(
            f"`subjects` must be a list with one entry for each series, not a "
            f"{type(subjects).__name__}."
        )
    if len(subjects) != count:
        raise ValueError(f"`subjects` has {len(subjects)} entries, but `ys` has {count} series.")
    alike: dict[Hashable, dict[int, PyTree]] = {}
    for index, subject in enumerate(subjects):  # type: ignore[arg-type,var-annotated]
        subject = _as_arrays(f"subjects[{index}]", subject)
        leaves, structure = jax.tree.flatten(subject)
        alike.setdefault((structure, *(leaf.shape for leaf in leaves)), {})[index] = subject
    return [
        Group(np.array(list(own)), jax.tree.map(lambda *rows: np.stack(rows), *own.values()))
        for own in alike.values()
    ]


def _is_array(node: object) -> bool:
    return isinstance(node, list) and all(isinstance(entry, numbers.Real) for entry in node)


def _as_arrays(name: str, subject: PyTree) -> PyTree:
    """Lists of numbers become arrays. Integers and flags stay what they are, to index with."""
    if hasattr(subject, "to_dict") and any(isinstance(k, str) for k in subject.keys()):  # noqa: SIM118
        subject = subject.to_dict()  # a row of a table

    def checked(path: tuple, leaf: PyTree) -> np.ndarray:
        where = name + jax.tree_util.keystr(path)
        floats = np.asarray(as_floats(where, leaf, default_float()))
        if np.isnan(floats).any():
            raise ValueError(f"`{where}` has a gap. Fill it in, or leave that series out.")
        return np.array(leaf) if np.asarray(leaf).dtype.kind in "biu" else floats

    return jax.tree.map_with_path(checked, subject, is_leaf=_is_array)
