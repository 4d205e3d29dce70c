"""Figures of a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._data.arrays import as_choice
from .._inference.filter import FilterResult
from .._study import consistency as _checks
from .._study.study import Study
from ._drawing import axes_or_new, column, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def consistency(
    source: Study | FilterResult,
    statistic: str | None = None,
    *,
    times: ArrayLike | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """NEES or NIS by time, with the chi-square band of a consistent filter.

    Args:
        source: A `Study`, or what `filter` returned.
        statistic: `"nees"`, the default for a study, or `"nis"`, the only one without the truth.
        times: `[K]`. The default is the study's times, or the readings' indices.
        level: The probability inside the band.
        ax: Where to draw.
    """
    if isinstance(source, Study):
        statistic = as_choice("statistic", statistic or "nees", ("nees", "nis"))
        curves, bands = getattr(source, statistic), getattr(source, f"{statistic}_band")(level)
        band = bands[min(bands, key=source.failures.__getitem__)]
        times, style = source.times if times is None else times, "-"
    else:
        statistic = as_choice("statistic", statistic or "nis", ("nis",))
        _, nis, band = _checks.normalise(source, level)
        if nis.ndim > 1:
            raise ValueError(f"`source` must be of one run, but it holds {len(nis)}.")
        times, style = np.arange(len(nis)) if times is None else times, "."
        curves = {"NIS": column("source", nis, 0, times)}
    ax = axes_or_new(ax)
    # The band bridges the gaps, or a lone reading would have none.
    read, label = ~np.isnan(band[0]), f"{level:.0%} band"
    x, (low, high) = np.asarray(times)[read], band[:, read]
    artists: list = [ax.fill_between(x, low, high, step="mid", color="0.88", lw=0, label=label)]
    for name, values in curves.items():
        artists += ax.plot(times, values, style, linewidth=1.2, markersize=4, label=name)
    if np.nanmax([*np.ravel(list(curves.values())), 0]) > 10 * np.nanmax([*band[1], 1]):
        ax.set_yscale("log")
    return finish(ax, str(statistic).upper(), artists)


def rmse(
    study: Study, states: int | Sequence[int] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Each method's RMSE by time, against the Cramér-Rao bound.

    Args:
        study: What `monte_carlo` returned.
        states: The index of a state, or several whose squared errors are added. The default is all.
        ax: Where to draw.
    """
    chosen = slice(None) if states is None else np.atleast_1d(states)
    ax, artists = axes_or_new(ax), []
    for name, errors in study.rmse.items():
        failed = f" ({study.failures[name]} failed)" if study.failures[name] else ""
        artists += ax.plot(
            study.times, np.linalg.norm(errors[:, chosen], axis=1), label=name + failed
        )
    if study.bound is not None:
        floor = np.linalg.norm(study.bound[:, chosen], axis=1)
        artists += ax.plot(study.times, floor, "k--", linewidth=1, label="Cramér-Rao bound")
    ax.set_ylim(bottom=0)
    return finish(ax, "RMSE", artists)
