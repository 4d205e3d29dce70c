"""The readings that a mixed fit expects between a series' own times, for its figure."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from ..._data.arrays import as_floats
from ..._data.timeline import pick
from ..._estimators.method import Method
from ..._inference.smoother import smooth_batch
from ..._model.model import Model

_POINTS = 200


class Fitted(NamedTuple):
    """A copy of what was fitted."""

    times: PyTree
    ys: PyTree
    method: Method
    options: PyTree
    groups: list[np.ndarray]  # of the series whose Models are alike
    typical: list[Model] | None  # each series' Model with no effects


class Curves(NamedTuple):
    """One series. The means and variances are `[points, m]`."""

    series: int
    times: list
    ys: np.ndarray
    grid: list
    own: np.ndarray
    own_variances: np.ndarray
    typical: np.ndarray


def _row(given: PyTree, series: int) -> PyTree:
    return given.iloc[series] if hasattr(given, "iloc") else given[series]


def _own_times(times: PyTree, series: int) -> list:
    """Without the NaN that pads them."""
    own = _row(times, series) if np.ndim(_row(times, 0)) else times
    return [t for t in (np.asarray(own) if isinstance(own, Array) else own) if t == t]


def _grid(times: list) -> list:
    first, last = (
        t.astype("M8[us]") if isinstance(t, np.datetime64) else t for t in (times[0], times[-1])
    )
    return [*(first + (last - first) * (k / _POINTS) for k in range(_POINTS)), last]


def curves(fitted: Fitted, models: Sequence[Model], chosen: Sequence[int]) -> Iterator[Curves]:
    """With its own effects a series is smoothed. With none it is predicted from the prior alone."""
    assert fitted.typical is not None
    for group in fitted.groups:
        if not (series := [int(i) for i in group if i in chosen]):
            continue
        times = [_own_times(fitted.times, i) for i in series]
        ys = [
            np.asarray(as_floats("ys", _row(fitted.ys, i), float))[: len(t)]
            for i, t in zip(series, times, strict=True)
        ]
        grids, options = list(map(_grid, times)), _options_of(fitted, series, len(models))
        both = [models[i] for i in series] + [fitted.typical[i] for i in series]
        found = smooth_batch(
            both, 2 * times, ys + [y * np.nan for y in ys], fitted.method, at=2 * grids, **options
        )
        means = np.asarray(found.reading_means)
        variances = np.einsum("...ii->...i", found.reading_covs)
        for k, i in enumerate(series):
            yield Curves(
                i, times[k], ys[k], grids[k], means[k], variances[k], means[len(series) + k]
            )


def _options_of(fitted: Fitted, series: list[int], count: int) -> dict:
    """For these series, twice over."""
    inputs, interpolation, _, state, input_times = fitted.options
    options: dict = {"interpolation": interpolation, "state": state}
    twice = 2 * series
    if state is not None and state.mean.ndim > 1:
        options["state"] = pick(state, np.array(twice))
    if inputs is not None:
        clocks = [
            _own_times(fitted.times if input_times is None else input_times, i) for i in twice
        ]
        first = len(_own_times(fitted.times if input_times is None else input_times, 0))
        is_own = len(inputs) == count and np.shape(_row(inputs, 0))[:1] >= (first,)
        rows = (_row(inputs, i) if is_own else inputs for i in twice)
        options["inputs"] = [np.asarray(u)[: len(t)] for u, t in zip(rows, clocks, strict=True)]
        options["input_times"] = None if input_times is None else clocks
    return options
