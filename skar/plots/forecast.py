"""The forecast fan."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.plots.canvas import MAIN, axes_grid, legend_above, one_axes
from skar.plots.time_axis import continued_positions, drawn_positions, format_time

MOST_PANELS = 12


class ForecastDisplay:
    """A forecast and its intervals, after the recent history.

    `Forecast.plot` makes one.

    Parameters
    ----------
    index : array-like of shape (steps,)
        The time of each step, as numbers or datetime64.
    mean : array-like of shape (steps,)
        The forecast at each step.
    intervals : dict
        For each level, the lower and the upper bounds, each of shape (steps,).
    history_index : array-like of shape (n,), default=()
        The times of the observed values, of the same type as ``index``.
    history : array-like of shape (n,), default=()
        The observed values before the forecast.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : matplotlib Axes
        The Axes that hold the plot.
    line_ : matplotlib Line2D
        The line of the forecast.
    history_line_ : matplotlib Line2D
        The observed values. It is hidden if the Axes showed them already.
    bands_ : list of matplotlib PolyCollection
        The intervals, from the widest to the narrowest.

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
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        self
            This display, which now holds the figure, the axes and what was drawn.
        """
        self.ax_ = ax = one_axes(ax, (7.2, 3.6))
        self.figure_ = ax.figure
        is_new = not ax.has_data()
        times = np.concatenate([self.history_index, self.index])
        n_past, drawn = len(self.history), drawn_positions(ax, self.history)
        before, after = np.split(continued_positions(ax, times, n_past, drawn), [n_past])
        (self.history_line_,) = ax.plot(before, self.history, color="black", linewidth=1)
        if drawn is None:
            self.history_line_.set_label("Observed")
        else:
            self.history_line_.set_visible(False)
        # The fan opens from the last observation, so that even a single step has a width.
        joined = slice(-1, None) if np.isfinite(self.history[-1:]).any() else slice(0)
        x, last = np.concatenate([before[joined], after]), self.history[joined]
        marker = "o" if len(x) == 1 else None
        (self.line_,) = ax.plot(
            x, np.append(last, self.mean), color=MAIN, marker=marker, label="Forecast"
        )
        self.bands_ = []
        for i, level in enumerate(sorted(self.intervals, reverse=True)):
            lower, upper = (np.append(last, bound) for bound in self.intervals[level])
            style = {"color": MAIN, "alpha": 0.15 + 0.1 * i, "linewidth": 0}
            self.bands_.append(ax.fill_between(x, lower, upper, label=f"{100 * level:g}%", **style))
        if is_new:
            format_time(ax, x)
        elif not ax.get_autoscalex_on():  # pandas fixes the limits at the ends of its series
            left, right = ax.get_xlim()
            first, last = self.line_.get_xydata()[[0, -1], 0]
            ax.set_xlim(min(left, first), max(right, last))
        ax.set(xlabel=ax.get_xlabel() or "Time", ylabel=ax.get_ylabel() or "Value")
        legend_above(ax, 5)
        return self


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
