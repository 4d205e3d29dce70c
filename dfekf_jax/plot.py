"""Figures. Each function draws on Matplotlib axes, new ones by default, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from ._data.arrays import Numbers, as_choice, as_floats
from ._inference.filter import FilterResult, Forecast, variances_in
from ._inference.smoother import SmoothResult
from ._learning.profile import Profile, deviations_for
from ._study import consistency as _checks
from ._study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["consistency", "estimate", "innovations", "profile", "readings", "rmse"]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 3.5), layout="constrained")[1]


def _finish(ax: "Axes", ylabel: str, artists: list, xlabel: str = "time") -> "Axes":
    """Add to the legend. A label is shown as it was typed, whatever Matplotlib would make of it."""
    from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter, DateLocator

    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel)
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


def _banded(ax: "Axes", times: ArrayLike, curves: tuple[np.ndarray, ...], label: str) -> list:
    low, middle, high = curves
    lines = ax.plot(times, middle, linewidth=1.5, label=label)
    ax.fill_between(times, low, high, color=lines[0].get_color(), alpha=0.25, linewidth=0)
    return lines


def _dots(ax: "Axes", times: ArrayLike, ys: np.ndarray | None) -> list:
    return (
        [] if ys is None else ax.plot(times, ys, ".", color="0.25", markersize=4, label="readings")
    )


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
    half = deviations_for(level) * np.sqrt(variances_in(result, "covs", state))
    dots = None if ys is None else _column("ys", ys, component, times)
    true = None if truth is None else _column("truth", truth, state, times)
    low, high = mean - half, mean + half
    if result._bounds is not None:
        low, high = np.clip([low, high], result._bounds[0][state], result._bounds[1][state])
    ax = _axes(ax)
    artists = _banded(ax, times, (low, mean, high), label) + _dots(ax, times, dots)
    if true is not None:
        artists += ax.plot(times, true, "--", color="C3", linewidth=1, label="truth")
    return _finish(ax, f"state {state}", artists)


def readings(
    times: ArrayLike,
    result: SmoothResult | Forecast,
    ys: Numbers | None = None,
    component: int | None = None,
    *,
    ys_times: ArrayLike | None = None,
    level: float = 0.95,
    label: str = "fitted",
    ax: "Axes | None" = None,
) -> "Axes":
    """One component's fitted or forecast readings, in the band where a new one should lie.

    Args:
        times: `[K]`, those of `result`: `at`, if `smooth` was given that.
        result: What `smooth` or `forecast` returned.
        ys: The data, drawn as dots.
        component: Which component of the readings to draw, if they have several.
        ys_times: The times of `ys`, if they are not `times`.
        level: The probability inside the band, were the reading Gaussian.
        label: The curve's name in the legend.
        ax: Where to draw.
    """
    if getattr(result, "reading_means", None) is None:
        raise TypeError(
            "`result` must have `reading_means`, as those of `smooth` and `forecast` do."
        )
    mean, i = _column("result", result.reading_means, component, times), component or 0
    half = deviations_for(level) * np.sqrt(variances_in(result, "reading_covs", i))
    low = np.maximum(mean - half, 0) if result._counts else mean - half
    ys_times = times if ys_times is None else ys_times
    dots = None if ys is None else _column("ys", ys, component, ys_times)
    ax = _axes(ax)
    artists = _banded(ax, times, (low, mean, mean + half), label) + _dots(ax, ys_times, dots)
    return _finish(ax, f"reading {i}", artists)


def profile(curve: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """A profile likelihood, and the level that cuts its interval off.

    Args:
        curve: What `FitResult.profile` returned.
        ax: Where to draw.
    """
    if not isinstance(curve, Profile):
        raise TypeError(
            f"`curve` must come from FitResult.profile, not be a {type(curve).__name__}."
        )
    ax, cut = _axes(ax), curve.log_likelihoods.max() - deviations_for(curve.level) ** 2 / 2
    artists: list = ax.plot(
        curve.values, curve.log_likelihoods, ".-", markersize=4, label="profile"
    )
    low, high = np.clip(curve.interval, *curve.values[[0, -1]])
    label = f"{curve.level:.0%} interval"
    artists += [ax.axvspan(low, high, color="0.88", linewidth=0, zorder=0, label=label)]
    ax.axhline(cut, color="0.5", linestyle="--", linewidth=1)
    return _finish(ax, "log-likelihood", artists, xlabel=curve.name)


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
    half = deviations_for(level) * np.sqrt(variances_in(result, "innovation_covs", component))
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
        if nis.ndim > 1:
            raise ValueError(f"`source` must be of one run, but it holds {len(nis)}.")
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
