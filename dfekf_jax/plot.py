"""Figures. Each function draws on Matplotlib axes, new ones by default, and returns them."""

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from ._data.arrays import Numbers, as_choice, as_floats
from ._inference.filter import FilterResult, Forecast
from ._inference.smoother import SmoothResult
from ._study import consistency as _checks
from ._study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["consistency", "estimate", "innovations", "rmse"]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 3.5), layout="constrained")[1]


def _finish(ax: "Axes", ylabel: str, artists: list) -> "Axes":
    """Add to the legend. A label is shown as it was typed, whatever Matplotlib would make of it."""
    from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter, DateLocator

    ax.set(xlabel="time", ylabel=ylabel)
    formatter = ax.xaxis.get_major_formatter()
    if isinstance(formatter, AutoDateFormatter):  # whose labels run into each other
        locator = cast(DateLocator, ax.xaxis.get_major_locator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=locator.tz))
    handles = list(dict.fromkeys([*ax.get_legend_handles_labels()[0], *artists]))
    legend = ax.legend(handles, [""] * len(handles), fontsize="small")
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)
    return ax


def _column(name: str, given: Numbers, index: int | None, times: ArrayLike) -> np.ndarray:
    """Column `index` of `[K, size]`, or a flat `[K]` itself. None stands for the only column."""
    values = np.asarray(as_floats(name, given, np.float64))
    count = np.size(times)
    if values.ndim not in (1, 2) or len(values) != count:
        raise ValueError(
            f"`{name}` must be of one run, with a row for each of {count} `times`, but its "
            f"shape is {values.shape}."
        )
    if values.ndim == 1:
        return values
    size = values.shape[1]
    if index is None and size > 1:
        raise ValueError(f"`{name}` has {size} components. Choose one with `component=`.")
    if not -size <= (index or 0) < size:
        raise ValueError(f"`{name}` has {size} components, so there is no number {index}.")
    return values[:, index or 0]


def _deviations(level: float) -> float:
    _checks.check_level(level)
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def estimate(
    times: ArrayLike,
    result: FilterResult | SmoothResult | Forecast,
    state: int = 0,
    *,
    ys: Numbers | None = None,
    component: int | None = None,
    truth: Numbers | None = None,
    level: float = 0.95,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """One state's estimate with its band, and perhaps readings and the truth.

    Args:
        times: `[K]` numbers or dates.
        result: What `filter`, `smooth` or `forecast` returned.
        state: Which state to draw.
        ys: Readings, `[K]` or `[K, m]`, drawn as dots.
        component: Which component of `ys` to draw, if it has several.
        truth: True states, `[K]` or `[K, n]`.
        level: The probability inside the band.
        label: The estimate's name in the legend.
        ax: Where to draw.
    """
    mean = _column("result", result.means, state, times)
    half = _deviations(level) * np.sqrt(np.asarray(result.covs)[:, state, state])
    readings = None if ys is None else _column("ys", ys, component, times)
    true = None if truth is None else _column("truth", truth, state, times)
    ax = _axes(ax)
    artists = ax.plot(times, mean, linewidth=1.5, label=label)
    low, high = mean - half, mean + half
    if result._bounds is not None:
        low, high = np.clip([low, high], result._bounds[0][state], result._bounds[1][state])
    ax.fill_between(times, low, high, color=artists[0].get_color(), alpha=0.25, linewidth=0)
    if readings is not None:
        artists += ax.plot(times, readings, ".", color="0.25", markersize=4, label="readings")
    if true is not None:
        artists += ax.plot(times, true, "--", color="C3", linewidth=1, label="truth")
    return _finish(ax, f"state {state}", artists)


def innovations(
    times: ArrayLike,
    result: FilterResult,
    component: int = 0,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """One component's innovations, in the band that the filter expects them in.

    Args:
        times: `[K]` numbers or dates.
        result: What `filter` returned.
        component: Which component of the readings to draw.
        level: The probability inside the band.
        ax: Where to draw.
    """
    values = _column("result", result.innovations, component, times)
    half = _deviations(level) * np.sqrt(np.asarray(result.innovation_covs)[:, component, component])
    ax = _axes(ax)
    band = ax.fill_between(times, -half, half, color="0.88", linewidth=0, label=f"{level:.0%} band")
    artists = [band, *ax.plot(times, values, ".", markersize=4, label="innovations")]
    skipped = result.gated if np.ndim(result.gated) == 1 else result.gated[:, component]
    if np.any(skipped):
        gated = np.where(skipped, 0, np.nan)
        artists += ax.plot(times, gated, "x", color="C3", label="gated")
    return _finish(ax, f"innovation {component}", artists)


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
        times, style = np.arange(len(nis)) if times is None else times, "."
        curves = {"NIS": _column("source", nis, 0, times)}
    ax = _axes(ax)
    # The band bridges the gaps, or a lone reading would have none.
    read, label = ~np.isnan(band[0]), f"{level:.0%} band"
    x, (low, high) = np.asarray(times)[read], band[:, read]
    artists: list = [ax.fill_between(x, low, high, step="mid", color="0.88", lw=0, label=label)]
    for name, values in curves.items():
        artists += ax.plot(times, values, style, linewidth=1.2, markersize=4, label=name)
    if np.nanmax([*np.ravel(list(curves.values())), 0]) > 10 * np.nanmax([*band[1], 1]):
        ax.set_yscale("log")
    return _finish(ax, str(statistic).upper(), artists)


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
    ax, artists = _axes(ax), []
    for name, errors in study.rmse.items():
        failed = f" ({study.failures[name]} failed)" if study.failures[name] else ""
        artists += ax.plot(
            study.times, np.linalg.norm(errors[:, chosen], axis=1), label=name + failed
        )
    if study.bound is not None:
        floor = np.linalg.norm(study.bound[:, chosen], axis=1)
        artists += ax.plot(study.times, floor, "k--", linewidth=1, label="Cramér-Rao bound")
    ax.set_ylim(bottom=0)
    return _finish(ax, "RMSE", artists)
