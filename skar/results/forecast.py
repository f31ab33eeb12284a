"""The result of `forecast`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from skar.arrays import Array
from skar.inputs.containers.frames import make_frame
from skar.inputs.time.timeline import Timeline
from skar.plots.forecast import ForecastDisplay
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


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Stored):
    """Forecasts with their uncertainty, as an estimator's ``forecast`` returns them.

    Attributes
    ----------
    mean, se, lower, upper : ndarray of shape (steps,), or (steps, n_series)
        The forecast, its standard error and the bounds of its interval, in y's units.
    index : array-like of shape (steps,)
        The future dates, periods or integers that continue the training index. Where there is
        none to continue, the row numbers n, n + 1... after n known rows.
    level : float
        The probability that the interval is meant to cover.
    columns : list or None
        The names of the series, where there are many.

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
        """A frame with the columns mean, se, lower and upper; for many series, those of each.

        It is a polars frame, with the index as its first column, if the training data were
        polars, and otherwise a pandas frame.
        """
        values = np.column_stack([getattr(self, name) for name in _STATISTICS])
        names: list[Any] = list(_STATISTICS)
        if self.columns is not None:
            names = [(name, column) for name in names for column in self.columns]
        return make_frame(values, names, self.index, self._context.library)

    def plot(self, ax: Any = None, *, series: Any = None) -> ForecastDisplay:
        """Draw the fan after the recent history. Of many series, name one or give its position."""
        pick = (..., find_series(self.columns, series)) if self.columns is not None else ...
        mean, se, context = self.mean[pick], self.se[pick], self._context
        intervals = {self.level: (self.lower[pick], self.upper[pick])}
        for level in (each for each in FAN_LEVELS if each < self.level):
            lower, upper = context.inner_bounds.get(level, normal_bounds(mean, se, level))
            intervals[level] = (lower, upper)
        return ForecastDisplay(
            _plot_positions(self.index),
            mean,
            intervals,
            history_index=_plot_positions(context.history_index),
            history=context.history[pick],
        ).plot(ax)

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
    history: Array, n_rows: int, timeline: Timeline | None, steps: int, library: str | None
) -> tuple[Any, ForecastContext]:
    """The index of a forecast after ``n_rows`` rows that end in ``history``, and its context."""
    n_recent = min(len(history), max(4 * steps, 30), _RECENT_ROWS)  # as many as a plot shows
    labels = None if timeline is None else timeline.labels(n_recent, steps)
    before, after = labels or (
        np.arange(n_rows - n_recent, n_rows),
        np.arange(n_rows, n_rows + steps),
    )
    return after, ForecastContext(history[len(history) - len(before) :].copy(), before, library)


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


def _plot_positions(index: Any) -> Array:
    """Numbers, or datetime64 on the local clock."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    elif getattr(index.dtype, "time_zone", None) is not None:
        index = index.dt.replace_time_zone(None)
    return np.asarray(index)
