"""Figures of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._learning.mixed.curves import curves
from .._learning.mixed.result import MixedResult
from .._learning.posterior.result import Posterior
from .._learning.profile import Profile, deviations_for
from ._drawing import axes_or_new, banded, column, draw_dots, finish, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax, cut = axes_or_new(ax), curve.log_likelihoods.max() - deviations_for(curve.level) ** 2 / 2
    artists: list = ax.plot(
        curve.values, curve.log_likelihoods, ".-", markersize=4, label="profile"
    )
    low, high = np.clip(curve.interval, *curve.values[[0, -1]])
    label = f"{curve.level:.0%} interval"
    artists += [ax.axvspan(low, high, color="0.88", linewidth=0, zorder=0, label=label)]
    ax.axhline(cut, color="0.5", linestyle="--", linewidth=1)
    return finish(ax, "log-likelihood", artists, xlabel=curve.name)


_MOST_PANELS = 24


def _check_mixed(result: object) -> None:
    if not isinstance(result, MixedResult):
        raise TypeError(f"`result` must come from fit_mixed, not be a {type(result).__name__}.")


def individuals(
    result: MixedResult,
    series: Sequence[int] | None = None,
    *,
    component: int | None = None,
    names: Sequence[object] | None = None,
    level: float = 0.95,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """A panel for each series: its readings, its own fit, and the population's. Returns the axes.

    The population's curve is the prediction with no effects and none of the series' readings.

    Args:
        result: What `fit_mixed` returned.
        series: The indices of those to draw. The default is all, if there are at most 24.
        component: Which component of the readings to draw, if they have several.
        names: A title for each of all the series.
        level: The probability inside the band around a series' own fit, where a reading should lie.
        axes: Where to draw.
    """
    _check_mixed(result)
    if not isinstance(result.model, list):
        raise ValueError("`result` was pickled without its Models, which hold a `lambda`.")
    count = len(result.model)
    chosen = list(range(count) if series is None else series)
    if series is None and count > _MOST_PANELS:
        raise ValueError(f"`result` has {count} series. Choose some, as by series=range(12).")
    if not chosen or not all(i in range(count) for i in chosen):
        raise ValueError(f"`series` must list indices from 0 to {count - 1}, not {chosen}.")
    titles = [f"series {i}" for i in range(count)] if names is None else list(map(str, names))
    if len(titles) != count:
        raise ValueError(f"`names` has {len(titles)} entries, but `result` has {count} series.")
    found = {own.series: own for own in curves(result._fitted, result.model, chosen)}
    drawn = panels(len(chosen), axes)
    for ax, own in zip(drawn, map(found.__getitem__, chosen), strict=True):
        mean, variance, typical = (column("ys", a, component, own.grid) for a in own[-3:])
        half = deviations_for(level) * np.sqrt(variance)
        artists = banded(ax, own.grid, (mean - half, mean, mean + half), "individual")
        artists += ax.plot(own.grid, typical, "--", color="C3", linewidth=1, label="population")
        artists += draw_dots(ax, own.times, column("ys", own.ys, component, own.times))
        finish(ax, f"reading {component or 0}", artists, legend=ax is drawn[0])
        ax.set_title(titles[own.series], fontsize="medium", parse_math=False)
    return drawn


def effects(
    result: MixedResult, *, axes: "Sequence[Axes] | np.ndarray | None" = None
) -> np.ndarray:
    """A panel for each effect: the series' own, against the fitted Gaussian. Returns the axes.

    Args:
        result: What `fit_mixed` returned.
        axes: Where to draw.
    """
    _check_mixed(result)
    drawn = panels(len(result.effects), axes)
    for ax, (name, values) in zip(drawn, result.effects.items(), strict=True):
        deviation = result.effects_sd[name]
        reach = max(3.5 * deviation, 1.1 * np.abs(values).max())
        x, bins = np.linspace(-reach, reach, 201), 7 + 2 * int(len(values) ** 0.5)
        ax.hist(values, bins, range=(-reach, reach), density=True, color="0.8", label="series")
        density = np.exp(-((x / deviation) ** 2) / 2) / (deviation * (2 * np.pi) ** 0.5)
        finish(ax, "density", ax.plot(x, density, label="population"), xlabel=name)
        ax.set_title(f"shrinkage {result.shrinkage[name]:.0%}", fontsize="medium")
    return drawn


_MOST_PAIRED = 8


def posterior(
    result: Posterior, names: Sequence[str] | None = None, *, axes: np.ndarray | None = None
) -> np.ndarray:
    """Each parameter's density in each chain, and below those the draws of each pair.

    Args:
        result: What `FitResult.sample` returned.
        names: Which of its `names` to draw. The default is all, if there are at most eight.
        axes: A square array of axes to draw on. It is returned.
    """
    if not isinstance(result, Posterior):
        raise TypeError(
            f"`result` must come from FitResult.sample, not be a {type(result).__name__}."
        )
    chosen = list(result.names if names is None else [names] if isinstance(names, str) else names)
    if not (0 < len(chosen) <= _MOST_PAIRED and set(chosen) <= set(result.names)):
        raise ValueError(
            f"`names` must list one to eight of {result.names[:50]}, not {chosen[:50]}."
        )
    draws, count = result._draws[list(map(result.names.index, chosen))], len(chosen)
    grid = panels(count**2, axes, columns=count).reshape(count, count)
    for (row, place), ax in np.ndenumerate(grid):
        ax.set_visible(place <= row)
        if place == row:
            edges = np.histogram_bin_edges(draws[row], 30).tolist()
            for chain in draws[row]:
                ax.hist(chain, edges, density=True, histtype="step")
        elif place < row:
            ax.plot(draws[place].ravel(), draws[row].ravel(), ".", markersize=2, alpha=0.2)
        ax.set_xlabel(chosen[place] if row == count - 1 else "", parse_math=False)
        ax.set_ylabel("density" if place == row else "" if place else chosen[row], parse_math=False)
    return grid
