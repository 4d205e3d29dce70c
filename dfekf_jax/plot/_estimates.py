"""Figures of one series."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._data.arrays import Numbers
from .._inference.filter import FilterResult, Forecast, variances_in
from .._inference.smoother import SmoothResult
from .._learning.profile import deviations_for
from ._drawing import axes_or_new, banded, column, draw_dots, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    mean = column("result", result.means, state, times)
    half = deviations_for(level) * np.sqrt(variances_in(result, "covs", state))
    dots = None if ys is None else column("ys", ys, component, times)
    true = None if truth is None else column("truth", truth, state, times)
    low, high = mean - half, mean + half
    if result._bounds is not None:
        low, high = np.clip([low, high], result._bounds[0][state], result._bounds[1][state])
    ax = axes_or_new(ax)
    artists = banded(ax, times, (low, mean, high), label) + draw_dots(ax, times, dots)
    if true is not None:
        artists += ax.plot(times, true, "--", color="C3", linewidth=1, label="truth")
    return finish(ax, f"state {state}", artists)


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
    mean, i = column("result", result.reading_means, component, times), component or 0
    half = deviations_for(level) * np.sqrt(variances_in(result, "reading_covs", i))
    low = np.maximum(mean - half, 0) if result._counts else mean - half
    ys_times = times if ys_times is None else ys_times
    dots = None if ys is None else column("ys", ys, component, ys_times)
    ax = axes_or_new(ax)
    artists = banded(ax, times, (low, mean, mean + half), label) + draw_dots(ax, ys_times, dots)
    return finish(ax, f"reading {i}", artists)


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
    values = column("result", result.innovations, component, times)
    half = deviations_for(level) * np.sqrt(variances_in(result, "innovation_covs", component))
    ax = axes_or_new(ax)
    band = ax.fill_between(times, -half, half, color="0.88", linewidth=0, label=f"{level:.0%} band")
    artists = [band, *ax.plot(times, values, ".", markersize=4, label="innovations")]
    skipped = result.gated if np.ndim(result.gated) == 1 else result.gated[:, component]
    if np.any(skipped):
        gated = np.where(skipped, 0, np.nan)
        artists += ax.plot(times, gated, "x", color="C3", label="gated")
    return finish(ax, f"innovation {component}", artists)


def modes(
    times: ArrayLike,
    result: FilterResult | SmoothResult | Forecast,
    *,
    names: Sequence[object] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The probabilities of the modes of a `Switching`, stacked. Each holds since the time before.

    Args:
        times: `[K]` numbers or dates.
        result: What `filter`, `smooth` or `forecast` returned.
        names: The modes' names in the legend.
        ax: Where to draw.
    """
    if (probabilities := getattr(result, "mode_probabilities", None)) is None:
        raise TypeError("`result` must have `mode_probabilities`, as that of a Switching does.")
    count = probabilities.shape[-1]
    labels = [f"mode {k}" for k in range(count)] if names is None else list(map(str, names))
    if len(labels) != count:
        raise ValueError(f"`names` has {len(labels)} entries, but `result` has {count} modes.")
    shares, ax = [column("result", probabilities, k, times) for k in range(count)], axes_or_new(ax)
    artists = ax.stackplot(times, shares, labels=labels, step="pre", alpha=0.7, linewidth=0)
    ax.set_ylim(0, 1)
    return finish(ax, "probability", artists)
