"""The forecast fan."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.plots.canvas import MAIN, axes_grid, legend_above, one_axes, whole_ticks

MOST_PANELS = 12


class ForecastDisplay:
    """A forecast and its intervals, after the recent history.

    `Forecast.plot` makes one.

    Parameters
    ----------
    index, mean : array-like of shape (steps,)
        Numbers or datetime64, and the forecast at each.
    intervals : dict
        For each level, the lower and the upper bounds.
    history_index, history : array-like of shape (n,), default=()

    Attributes
    ----------
    figure_, ax_, line_, history_line_, bands_
        What `plot` drew.

    Examples
    --------
    >>> from skar import ForecastDisplay
    >>> len(ForecastDisplay([1, 2], [5, 5], {0.95: ([4, 3], [6, 7])}).plot().bands_)
    1
    """

    def __init__(
        self,
        index: ArrayLike,
        mean: ArrayLike,
        intervals: Mapping[float, tuple[ArrayLike, ArrayLike]],
        *,
        history_index: ArrayLike = (),
        history: ArrayLike = (),
    ) -> None:
        self.index, self.mean, self.intervals = np.asarray(index), np.asarray(mean), intervals
        self.history_index = np.asarray(history_index, dtype=self.index.dtype)
        self.history = np.asarray(history, dtype=np.float64)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.ax_ = ax = one_axes(ax, (7.2, 3.6))
        self.figure_ = ax.figure
        (self.history_line_,) = ax.plot(
            self.history_index, self.history, color="black", linewidth=1, label="Observed"
        )
        # The fan opens from the last observation, so that even a single step has a width.
        joined = slice(-1, None) if np.isfinite(self.history[-1:]).any() else slice(0)
        x, last = np.concatenate([self.history_index[joined], self.index]), self.history[joined]
        marker = "o" if len(x) == 1 else None
        (self.line_,) = ax.plot(
            x, np.append(last, self.mean), color=MAIN, marker=marker, label="Forecast"
        )
        self.bands_ = []
        for i, level in enumerate(sorted(self.intervals, reverse=True)):
            lower, upper = (np.append(last, bound) for bound in self.intervals[level])
            style = {"color": MAIN, "alpha": 0.15 + 0.1 * i, "linewidth": 0}
            self.bands_.append(ax.fill_between(x, lower, upper, label=f"{100 * level:g}%", **style))
        self._label_time(ax)
        legend_above(ax, 5)
        return self

    def _label_time(self, ax: Any) -> None:
        if self.index.dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        else:
            whole_ticks(ax)
        ax.set(xlabel="Time", ylabel="Value")


def plot_each(
    displays: list[ForecastDisplay], titles: list[Any], axes: Any
) -> list[ForecastDisplay]:
    """Draw several forecasts, one below the other unless ``axes`` are given."""
    if not 0 < len(displays) <= MOST_PANELS:
        raise ValueError(f"series must list 1 to {MOST_PANELS} series; got {len(displays)}.")
    axes = axes_grid(axes, (len(displays), 1), (7.2, 0.4 + 2.1 * len(displays)))
    for i, (display, title, ax) in enumerate(zip(displays, titles, axes, strict=True)):
        display.plot(ax)
        ax.set(ylabel=str(title), xlabel="Time" if i == len(displays) - 1 else "")
        if i:
            ax.get_legend().remove()
    return displays
