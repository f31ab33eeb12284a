"""The result of `forecast`, with the labels of its steps."""

from dataclasses import dataclass, field
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy.special import ndtri

from skar.arrays import Array
from skar.filtering.distributions import Distribution, Normal, interval_probabilities
from skar.inputs.containers.frames import make_frame
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.rows import PanelRows
from skar.inputs.panel.table import Layout
from skar.inputs.placement import Future
from skar.inputs.time.index import TimeIndex
from skar.plots.axes import plot_times
from skar.plots.forecast import ForecastDisplay, plot_each
from skar.storage.state import Stored, stored_as

FAN_LEVELS = (0.5, 0.8)
_STATISTICS = ("mean", "se", "lower", "upper")
_MOST_ROWS_SHOWN = 200
# Where the next dates of some series cannot be told, those of the others still can.
_NOT_A_TIME = np.iinfo(np.int64).min


@stored_as("panel_labels")
@dataclass(frozen=True)
class PanelLabels:
    """``times`` runs through each clock in turn. Without it, steps are numbered from 1."""

    layout: Layout
    times: TimeIndex | None
    firsts: Array  # for each series, the position in ``times`` of its first step
    n_before: Array  # how many labels of its own rows come before that

    @classmethod
    def after(cls, layout: Layout, rows: PanelRows, steps: int) -> Self:
        """The labels of the steps after each series."""
        ends = rows.ends
        like = rows.clocks[0].labels
        # How far each clock has to reach back, and ahead.
        back, ahead, zeros = np.zeros((3, len(rows.clocks)), np.int64)
        np.maximum.at(back, rows.clock_of, -rows.starts)
        np.maximum.at(ahead, rows.clock_of, ends + steps)
        parts = []
        is_told = []
        position = 0
        for c in np.unique(rows.clock_of).tolist():
            n_before = int(back[c])
            n_after = max(int(ahead[c]), 1)
            before = rows.clocks[c].labels_before(n_before)
            after = rows.clocks[c].labels_after(n_after, guess=True)
            is_told.append(after is not None or ahead[c] == 0)
            values = np.full(n_before + n_after, _NOT_A_TIME).astype(like.values.dtype)
            if before is not None:
                values[n_before - len(before) : n_before] = before.values
            if after is not None:
                values[n_before:] = after.values
            parts.append(values)
            zeros[c] = position + n_before
            position += len(values)
        # Dates have a value for "unknown", and numbers do not.
        has_times = all(is_told) if like.is_numeric else any(is_told)
        if not has_times:
            return cls(layout, None, np.zeros(len(ends), np.int64), rows.lengths)
        times = like.with_values(np.concatenate(parts))
        return cls(layout, times, zeros[rows.clock_of] + ends, rows.lengths)

    def index(self, steps: int) -> Array:
        """The (steps, series) labels."""
        positions = self.firsts + np.arange(steps)[:, None]
        if self.times is None:
            return np.asarray(positions + 1)
        if self.times.kind != "period" and self.times.zone is None:
            return np.asarray(self.times.values[positions])
        used, positions = np.unique(positions.ravel(), return_inverse=True)
        labels = self._native(used)
        items = labels.to_pylist() if hasattr(labels, "to_pylist") else labels.to_list()
        return np.array(items, object)[positions].reshape(steps, -1)

    def of_series(self, i: int, steps: int, n_recent: int) -> tuple[Any, Any]:
        """The labels of up to ``n_recent`` last rows of series i, and those of its steps."""
        first = int(self.firsts[i])
        n = min(n_recent, int(self.n_before[i]))
        before = np.arange(-n, 0)
        after = np.arange(steps)
        if self.times is not None:
            last = self.times.values[first + steps - 1]
            if last.astype(np.int64) == _NOT_A_TIME:
                return before + 1, after + 1
        return self._native(first + before), self._native(first + after)

    def long_frame(self, ids: list[Any], statistics: dict[str, Array]) -> Any:
        """A row per series and step, laid out as the training frame was."""
        layout = self.layout
        steps = len(next(iter(statistics.values())))
        time_name = "step" if self.times is None else layout.time_name
        series = np.repeat(np.arange(len(ids)), steps)
        times = self._native((self.firsts[:, None] + np.arange(steps)).ravel())
        values = {name: each.T.ravel() for name, each in statistics.items()}
        if layout.library == "pandas":
            import pandas as pd

            keys = pd.CategoricalIndex(ids) if layout.id_is_category else pd.Index(ids)
            frame = pd.DataFrame({layout.id_name: keys[series], time_name: times, **values})
            index = [time_name if name == layout.time_name else name for name in layout.index_names]
            return frame.set_index(index) if index else frame
        backend: Any = layout.library
        column = nw.new_series(layout.id_name, ids, backend=backend)[series]
        column = column.cast(nw.Categorical) if layout.id_is_category else column
        data = {layout.id_name: column.to_native(), time_name: times, **values}
        return nw.from_dict(data, backend=backend).to_native()

    def _native(self, positions: Array) -> Any:
        if self.times is None:
            return positions + 1
        return self.times.with_values(self.times.values[positions]).native()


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
        pick = ... if i is None else (..., i)
        context = self._context
        intervals = {self.level: (self.lower[pick], self.upper[pick])}
        for level in (each for each in FAN_LEVELS if each < self.level):
            lower, upper = self._bounds_at(level)
            intervals[level] = (lower[pick], upper[pick])
        history = context.history[pick]
        before = context.history_index
        index = self.index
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
        lines = []
        for label, i in zip(labels, rows, strict=True):
            cells = [f" {getattr(self, name)[i]:11.6g}" for name in _STATISTICS]
            lines.append(label.ljust(width) + "".join(cells))
        if len(rows) < len(self):
            lines.insert(5, "...")
        header = " " * width + "".join(f" {name:>11}" for name in _STATISTICS)
        return "\n".join([title, header, *lines])


def normal_bounds(mean: Array, se: Array, level: float) -> tuple[Array, Array]:
    """The central interval of a normal distribution."""
    half_width = ndtri(0.5 + level / 2) * se
    return mean - half_width, mean + half_width


def make_forecast(
    distribution: Distribution,
    level: float,
    known: KnownRows,
    future: Future,
    columns: list[Any] | None = None,
) -> Forecast:
    """The forecast from a single origin, after the ``known`` rows."""
    # The inner bands of a normal fan follow from its standard errors.
    inner_levels = () if isinstance(distribution, Normal) else FAN_LEVELS
    se, bounds = distribution.spread(interval_probabilities([level, *inner_levels]))
    if distribution.faults:
        raise ValueError(distribution.faults[0])
    mean = distribution.mean[:, 0]
    se = se[:, 0]
    bounds = bounds[:, :, 0]
    if future.regressors.size:
        is_missing = np.isnan(future.regressors).any(axis=1)
        mean[is_missing] = se[is_missing] = bounds[:, is_missing] = np.nan
    index, history_index = _labels_around_end(known, future)
    context = ForecastContext(
        history=known.y[len(known.y) - len(history_index) :].copy(),
        history_index=history_index,
        library=known.library,
        inner_bounds=inner_bounds(bounds[2:]),
    )
    return Forecast(mean, se, bounds[0], bounds[1], index, level, context, columns)


def inner_bounds(bounds: Array) -> dict[float, Array]:
    """The lower and upper bounds of the `FAN_LEVELS`, which come in turn, by level."""
    return {FAN_LEVELS[i // 2]: bounds[i : i + 2] for i in range(0, len(bounds), 2)}


def _labels_around_end(known: KnownRows, future: Future) -> tuple[Any, Any]:
    """The labels of the steps, and of the recent rows before them.

    They are the clock's next labels, or else the future rows' own, or else row numbers.
    """
    steps = len(future.offsets)
    n_recent = min(len(known.y), n_shown(steps))
    clock = known.clock
    if clock is not None:
        before = clock.labels_before(n_recent)
        after = clock.labels_after(steps) if future.offsets[-1] == steps - 1 else None
        own = future.labels
        if own is not None and (after is None or not np.array_equal(after.values, own.values)):
            after = clock.labels.with_values(own.values)
        if before is not None and after is not None:
            return after.native(), before.native()
    return known.n_rows + future.offsets, np.arange(known.n_rows - n_recent, known.n_rows)


def n_shown(steps: int) -> int:
    """How many known rows a plot shows before so many steps."""
    return min(max(4 * steps, 30), _MOST_ROWS_SHOWN)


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
