"""The forecast fan."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.arrays import Array
from skar.plots.axes import (
    MAIN,
    axes_grid,
    continued_positions,
    drawn_positions,
    format_time,
    label_values,
    legend_above,
    one_axes,
)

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
    name : label, optional
        The name or the id of the series, for the y axis.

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
        name: Any = None,
    ) -> None:
        self.index = np.asarray(index)
        self.mean = np.asarray(mean)
        self.intervals = intervals
        self.history_index = np.asarray(history_index, dtype=self.index.dtype)
        self.history = np.asarray(history, dtype=np.float64)
        self.name = name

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
        self.ax_ = ax = one_axes(ax, size=(7.2, 3.6))
        self.figure_ = ax.figure
        is_new = not ax.has_data()
        n_past = len(self.history)
        drawn = drawn_positions(ax, self.history)
        times = np.concatenate([self.history_index, self.index])
        positions = continued_positions(ax, times, n_past, drawn)
        (self.history_line_,) = ax.plot(
            positions[:n_past], self.history, color="black", linewidth=1
        )
        if drawn is not None:
            self.history_line_.set_visible(False)
        elif n_past:
            self.history_line_.set_label("Observed")

        # The fan opens from the last observation, so that even a single step has a width.
        start = n_past
        if n_past and np.isfinite(self.history[-1]):
            start -= 1
        x = positions[start:]
        self._draw_fan(ax, x, origin=self.history[start:])

        if is_new:
            format_time(ax, x)
        elif not ax.get_autoscalex_on():  # pandas fixes the limits at the ends of its series
            left, right = ax.get_xlim()
            first, last = self.line_.get_xydata()[[0, -1], 0]
            ax.set_xlim(min(left, first), max(right, last))
        ax.set(xlabel=ax.get_xlabel() or "Time")
        if not ax.get_ylabel():
            label_values(ax, self.name)
        legend_above(ax, n_columns=5)
        return self

    def _draw_fan(self, ax: Any, x: Array, origin: Array) -> None:
        """Draw the mean and the intervals. ``origin`` holds the last observation, or is empty."""
        marker = "o" if len(x) == 1 else None
        mean = np.append(origin, self.mean)
        (self.line_,) = ax.plot(x, mean, color=MAIN, marker=marker, label="Forecast")
        self.bands_ = []
        for i, level in enumerate(sorted(self.intervals, reverse=True)):
            lower, upper = self.intervals[level]
            band = ax.fill_between(
                x,
                np.append(origin, lower),
                np.append(origin, upper),
                color=MAIN,
                alpha=0.15 + 0.1 * i,
                linewidth=0,
                label=f"{100 * level:g}%",
            )
            self.bands_.append(band)


class ForecastDisplays(list[ForecastDisplay]):
    """The displays of several series, which share a figure."""

    @property
    def figure_(self) -> Any:
        """The figure that holds the plots."""
        return self[0].figure_

    @property
    def axes_(self) -> Array:
        """The Axes of each series."""
        return np.array([each.ax_ for each in self], dtype=object)


def listed_series(series: Any) -> list[Any] | None:
    """The items of a list, an array or a column; None for a single id, which may be a tuple."""
    if isinstance(series, list):
        return series
    if isinstance(series, tuple) or np.ndim(series) == 0:
        return None
    return list(series)


def plot_each(displays: list[Any], axes: Any) -> ForecastDisplays:
    """Draw several forecasts, one below the other unless ``axes`` are given."""
    n_panels = len(displays)
    if not 0 < n_panels <= MOST_PANELS:
        raise ValueError(f"series must list 1 to {MOST_PANELS} series; got {n_panels}.")
    axes = axes_grid(axes, shape=(n_panels, 1), size=(7.2, 0.4 + 2.1 * n_panels))
    for i, (display, ax) in enumerate(zip(displays, axes, strict=True)):
        display.plot(ax)
        is_last = i == n_panels - 1
        ax.set(xlabel="Time" if is_last else "")
        label_values(ax, display.name)
        if i > 0:
            ax.get_legend().remove()
    return ForecastDisplays(displays)
