"""The errors of several models by step, and their forecasts over the truth."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.arrays import Array
from skar.plots.axes import (
    ACCENT,
    MAIN,
    MUTED,
    draw_series,
    label_values,
    legend_above,
    one_axes,
    whole_ticks,
)

# These stay distinct to colour-blind readers, and the markers tell them apart in grey.
_MODEL_COLOURS = (MAIN, ACCENT, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", MUTED)
_MODEL_MARKERS = "os^Dv<>P"


class StepErrorDisplay:
    """The error of each model against the number of steps ahead.

    `Evaluation.plot` makes one.

    Parameters
    ----------
    errors : dict
        For each model's name, its errors of shape (steps,), from one step ahead.
    name : str, default="Error"
        What the errors are, for the label of the axis.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : matplotlib Axes
        The Axes that hold the plot.
    lines_ : dict of matplotlib Line2D
        The line of each model, by its name.

    Examples
    --------
    >>> from skar import StepErrorDisplay
    >>> list(StepErrorDisplay({"AR": [1, 2, 2.5], "Naive": [1, 3, 4]}).plot().lines_)
    ['AR', 'Naive']
    """

    def __init__(self, errors: Mapping[Any, ArrayLike], *, name: str = "Error") -> None:
        self.errors = {model: np.asarray(values) for model, values in errors.items()}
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
        self.ax_ = ax = one_axes(ax, size=(7.2, 3.8))
        self.figure_ = ax.figure
        self.lines_ = {}
        for i, (model, errors) in enumerate(self.errors.items()):
            marker = _MODEL_MARKERS[i % len(_MODEL_MARKERS)] if len(errors) <= 48 else None
            steps = np.arange(1, len(errors) + 1)
            (self.lines_[model],) = ax.plot(
                steps, errors, marker=marker, markersize=3.5, **_style(i, model)
            )
        ax.set(xlabel="Steps ahead", ylabel=self.name)
        ax.set_ylim(bottom=0)
        whole_ticks(ax)
        legend_above(ax)
        return self


class BacktestDisplay:
    """Forecasts from several origins, over the values that came true.

    `Evaluation.plot_forecasts` makes one.

    Parameters
    ----------
    times : array-like of shape (n_origins, steps)
        The time of each forecast, as numbers or datetime64.
    actual : array-like of shape (n_origins, steps)
        The true values at those times.
    means : dict
        For each model's name, its forecasts of shape (n_origins, steps).
    interval : pair of array-likes of shape (n_origins, steps), optional
        The lower and the upper bounds of the first model's intervals.
    name : label, optional
        The name or the id of the series, for the label of the axis.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : matplotlib Axes
        The Axes that hold the plot.
    actual_line_ : matplotlib Line2D
        The line of the true values.
    lines_ : dict of matplotlib Line2D
        The forecasts of each model, by its name. A dot marks the first step of each.
    band_ : matplotlib PolyCollection, or None
        The intervals, if there are any.

    Examples
    --------
    >>> from skar import BacktestDisplay
    >>> display = BacktestDisplay([[1, 2], [3, 4]], [[5, 6], [8, 7]], {"AR": [[5, 5], [6, 6]]})
    >>> list(display.plot().lines_)
    ['AR']
    """

    def __init__(
        self,
        times: ArrayLike,
        actual: ArrayLike,
        means: Mapping[Any, ArrayLike],
        *,
        interval: tuple[ArrayLike, ArrayLike] | None = None,
        name: Any = None,
    ) -> None:
        self.times = np.asarray(times)
        self.actual = np.asarray(actual, dtype=np.float64)
        self.means = {model: np.asarray(values, np.float64) for model, values in means.items()}
        self.interval = interval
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
        self.ax_ = ax = one_axes(ax, size=(7.2, 3.8))
        self.figure_ = ax.figure
        style = {"color": "black", "linewidth": 1.1, "label": "Actual"}
        # The line breaks where rows lie between two forecasts, as their values are not at hand.
        times = self.times.ravel()
        steps = np.diff(times)
        gaps = np.flatnonzero(steps > 1.5 * np.sort(steps)[: 1 + len(steps) // 2][-1:]) + 1
        actual = np.insert(self.actual.ravel(), gaps, np.nan)
        self.actual_line_, x = draw_series(ax, np.insert(times, gaps, times[gaps]), actual, **style)
        x = np.delete(x, gaps + np.arange(len(gaps))).reshape(self.times.shape)
        x = np.column_stack([x, x[:, -1]]).ravel()
        self.lines_ = {}
        for i, (model, means) in enumerate(self.means.items()):
            dots = {"marker": "o", "markersize": 3, "markevery": means.shape[1] + 1}
            (self.lines_[model],) = ax.plot(
                x, _broken(means), linewidth=1.1, **dots, **_style(i, model)
            )
        self.band_ = None
        if self.interval is not None:
            lower, upper = map(_broken, self.interval)
            style = {"color": MAIN, "alpha": 0.15, "linewidth": 0, "label": "Interval"}
            self.band_ = ax.fill_between(x, lower, upper, **style)
        label_values(ax, self.name)
        legend_above(ax, n_columns=5)
        return self


def _style(i: int, model: Any) -> dict[str, Any]:
    label = str(model).replace("$", r"\$")  # which would start mathematics
    if label.startswith("_"):  # which would keep it out of the legend
        label = f" {label}"
    return {"color": _MODEL_COLOURS[i % len(_MODEL_COLOURS)], "label": label}


def _broken(values: ArrayLike) -> Array:
    """The rows end to end, with NaN after each, so that no line joins two forecasts."""
    return np.pad(np.asarray(values, np.float64), ((0, 0), (0, 1)), constant_values=np.nan).ravel()
