"""What the figures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from .._data.arrays import Numbers, as_floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 3.5), layout="constrained")[1]


def finish(
    ax: "Axes", ylabel: str, artists: list, xlabel: str = "time", legend: bool = True
) -> "Axes":
    """Add to the legend. A label is shown as it was typed, whatever Matplotlib would make of it."""
    from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter, DateLocator

    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel)
    formatter = ax.xaxis.get_major_formatter()
    if isinstance(formatter, AutoDateFormatter):  # whose labels run into each other
        locator = cast(DateLocator, ax.xaxis.get_major_locator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=locator.tz))
    if not legend:
        return ax
    handles = list(dict.fromkeys([*ax.get_legend_handles_labels()[0], *artists]))
    texts = ax.legend(handles, [""] * len(handles), fontsize="small").get_texts()
    for text, handle in zip(texts, handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)
    return ax


def column(name: str, given: Numbers, index: int | None, times: ArrayLike) -> np.ndarray:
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


def banded(ax: "Axes", times: ArrayLike, curves: tuple[np.ndarray, ...], label: str) -> list:
    low, middle, high = curves
    lines = ax.plot(times, middle, linewidth=1.5, label=label)
    ax.fill_between(times, low, high, color=lines[0].get_color(), alpha=0.25, linewidth=0)
    return lines


def draw_dots(ax: "Axes", times: ArrayLike, ys: np.ndarray | None) -> list:
    return (
        [] if ys is None else ax.plot(times, ys, ".", color="0.25", markersize=4, label="readings")
    )


def panels(count: int, given: "Sequence[Axes] | np.ndarray | None", columns: int = 4) -> np.ndarray:
    """This many axes, as a flat array: a new grid, unless they are `given`."""
    if given is not None:
        if (axes := np.ravel(np.array(given, object))).size < count:
            raise ValueError(f"`axes` must hold {count} axes, but it has {axes.size}.")
        return axes[:count]
    import matplotlib.pyplot as plt

    columns = min(count, columns)
    rows = -(-count // columns)
    size = 2.8 * columns, 2.3 * rows
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]
