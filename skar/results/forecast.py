"""The result of `forecast`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from skar.arrays import Array
from skar.inputs.containers.frames import make_frame
from skar.inputs.known_rows import KnownRows
from skar.inputs.time.index import TimeIndex
from skar.plots.axes import plot_times
from skar.plots.forecast import ForecastDisplay, plot_each
from skar.results.panel_labels import PanelLabels
from skar.storage.state import Stored, stored_as

FAN_LEVELS = (0.5, 0.8)
_STATISTICS = ("mean", "se", "lower", "upper")
_RECENT_ROWS = 200


@stored_as("forecast_context")
@dataclass(frozen=True)
class ForecastContext:
    """What a forecast needs to show itself."""

    history: Array
    history_index: Any
    library: str | None
    inner_bounds: dict[float, Array] = field(default_factory=dict)  # where they are not normal
    panel: PanelLabels | None = None  # where each series has labels of its own


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Stored):
    """Forecasts with their uncertainty, as an estimator's ``forecast`` returns them.

    Attributes
    ----------
    mean : ndarray of shape (steps,) or (steps, n_series)
        The forecast at each step, in y's units. With ``box_cox`` it is the median.
    se : ndarray of shape (steps,) or (steps, n_series)
        The standard error of each forecast, which is the typical size of its error in y's units.
    lower : ndarray of shape (steps,) or (steps, n_series)
        The lower bound of each prediction interval.
    upper : ndarray of shape (steps,) or (steps, n_series)
        The upper bound of each prediction interval. With ``box_cox`` the bounds are not symmetric
        about ``mean``.
    index : array-like of shape (steps,), or (steps, n_series) for a panel
        The future dates, periods, durations or numbers that continue the training index. Where
        there is none to continue, it holds the row numbers, from n after n known rows.
    level : float
        The probability with which each interval should hold the true value.
    columns : list of length n_series, or None
        The names of the series, or None if there is only one.

    Examples
    --------
    >>> from skar import ARRegressor
    >>> forecast = ARRegressor(0).fit([1, 2, 3, 6]).forecast(2)
    >>> forecast.mean, forecast.index
    (array([3., 3.]), array([4, 5]))
    """

    mean: Array
    se: Array
    lower: Array
    upper: Array
    index: Any
    level: float
    _context: ForecastContext
    columns: list[Any] | None = None

    def __len__(self) -> int:
        return len(self.mean)

    def to_frame(self) -> Any:
        """Return the forecasts as a table with the columns mean, se, lower and upper.

        Returns
        -------
        DataFrame
            It is a polars frame, with the index as its first column, if the training data were
            polars, and otherwise a pandas frame. It has a row per step, and the four columns for
            each series. That of a panel is long: it has a row for each series and step, with the id
            and the time as in the training frame.
        """
        if self._context.panel is not None and self.columns is not None:
            statistics = {name: getattr(self, name) for name in _STATISTICS}
            return self._context.panel.long_frame(self.columns, statistics)
        values = np.column_stack([getattr(self, name) for name in _STATISTICS])
        names: list[Any] = list(_STATISTICS)
        if self.columns is not None:
            names = [(name, column) for name in names for column in self.columns]
        return make_frame(values, names, self.index, self._context.library)

    def plot(self, ax: Any = None, *, series: Any = None) -> Any:
        """Draw the forecast and its intervals after the recent history.

        Parameters
        ----------
        ax : matplotlib Axes, or a list of them, optional
            The axes to draw on, or one for each of a list of series. By default a new figure is
            made. Axes that already show the series, as from pandas' ``series.plot()``, are widened
            to fit.
        series : name, position or a list of them, optional
            The series to draw, if the forecast has many.

        Returns
        -------
        ForecastDisplay, or a list of them
            The object that holds the figure and the plotted numbers, or one for each listed series.
        """
        if self.columns is None:
            return self._display(None).plot(ax)
        if not isinstance(series, list):
            return self._display(self._find(series)).plot(ax)
        chosen = [self._find(each) for each in series]
        return plot_each([self._display(i) for i in chosen], [self.columns[i] for i in chosen], ax)

    def _find(self, series: Any) -> int:
        columns = self.columns or []
        if self._context.panel is not None and series not in columns:
            raise ValueError(f"series must be an id, such as {columns[0]!r}; got {series!r}.")
        return find_series(columns, series)

    def _display(self, i: int | None) -> ForecastDisplay:
        """The fan of series i, or of the only one."""
        pick, context = ... if i is None else (..., i), self._context
        intervals = {self.level: (self.lower[pick], self.upper[pick])}
        for level in (each for each in FAN_LEVELS if each < self.level):
            lower, upper = self._bounds_at(level)
            intervals[level] = (lower[pick], upper[pick])
        history, before, index = context.history[pick], context.history_index, self.index
        if context.panel is not None and i is not None:
            before, index = context.panel.of_series(i, len(self), len(history))
        return ForecastDisplay(
            plot_times(index),
            self.mean[pick],
            intervals,
            history_index=plot_times(before),
            history=history[len(history) - len(before) :],
        )

    def _bounds_at(self, level: float) -> Any:
        """Those of one of the `FAN_LEVELS`."""
        stored = self._context.inner_bounds.get(level)
        return normal_bounds(self.mean, self.se, level) if stored is None else stored

    def __repr__(self) -> str:
        steps = "1 step" if len(self) == 1 else f"{len(self)} steps"
        title = f"Forecast of {steps}, {100 * self.level:g}% interval"
        if self.columns is not None:
            means = np.array2string(self.mean, precision=5, threshold=60)
            return f"{title}, {len(self.columns)} series. Means:\n{means}"
        rows = [*range(len(self))] if len(self) <= 24 else [*range(5), *range(-5, 0)]
        labels = [str(self.index[i]).removesuffix(" 00:00:00") for i in rows]
        width = max(map(len, labels))
        lines = [
            label.ljust(width) + "".join(f" {getattr(self, name)[i]:11.6g}" for name in _STATISTICS)
            for label, i in zip(labels, rows, strict=True)
        ]
        if len(rows) < len(self):
            lines.insert(5, "...")
        return "\n".join(
            [title, " " * width + "".join(f" {name:>11}" for name in _STATISTICS), *lines]
        )


def normal_bounds(mean: Array, se: Array, level: float) -> tuple[Array, Array]:
    """The central interval of a normal distribution."""
    half_width = ndtri(0.5 + level / 2) * se
    return mean - half_width, mean + half_width


def forecast_labels(
    known: KnownRows, offsets: Array, own: TimeIndex | None = None
) -> tuple[Any, ForecastContext]:
    """The index of a forecast at ``offsets`` after the known rows, and its context.

    It is the clock's next labels, or else the rows' ``own``, or else row numbers.
    """
    steps, clock = len(offsets), known.clock
    n_recent = min(len(known.y), n_shown(steps))
    before = None if clock is None else clock.labels_before(n_recent)
    after = clock.labels_after(steps) if clock and offsets[-1] == steps - 1 else None
    if clock and own and not (after and np.array_equal(after.values, own.values)):
        after = clock.labels.with_values(own.values)
    if before is None or after is None:
        index, history_index = known.n_rows + offsets, np.arange(-n_recent, 0) + known.n_rows
    else:
        index, history_index = after.native(), before.native()
    history = known.y[len(known.y) - len(history_index) :].copy()
    return index, ForecastContext(history, history_index, known.library)


def n_shown(steps: int) -> int:
    """How many known rows a plot shows before so many steps."""
    return min(max(4 * steps, 30), _RECENT_ROWS)


def find_series(columns: list[Any], series: Any) -> int:
    """The position of a series, given by name or by position."""
    if series in columns:
        return columns.index(series)
    if isinstance(series, int | np.integer) and -len(columns) <= series < len(columns):
        return int(series) % len(columns)
    raise ValueError(
        f"series must be the name or position of one of the {len(columns)} series, such as "
        f"{columns[0]!r}; got {series!r}."
    )
