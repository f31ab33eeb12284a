"""Held-out rows, placed among the rows that a fitted model knows.

`backtest`, the selector, `evaluate` and `forecast_scorer` all come here, which is why they give the
same numbers. The model is then asked once for all origins.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import EPS, Array, full_nan, ranges
from skar.base.fitted import Operation, RowPredictions, place_rows
from skar.base.subclasses import PREDICTING, ThroughForecast, ThroughPredict
from skar.exceptions import ABSENT_ROWS, collected_warnings, pass_on_warnings, warn_of_input
from skar.filtering.origins import Origins, Series
from skar.inputs.containers.reading import as_frame_or_series, is_from, read_array
from skar.inputs.known_rows import KnownRows, scatter
from skar.inputs.placement import locate, place, place_update
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.row_identity import begins_with_training
from skar.inputs.time.clock import Clock, Located
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import from_column, from_pandas_index
from skar.inputs.training import read_observations
from skar.model_selection.recursion import Recursion, warn_of_columns
from skar.model_selection.wrappers import Unwrapped
from skar.naive import seasonal_changes
from skar.panels.labels import PanelLabels
from skar.panels.long_frames.rows import PanelRows, spans
from skar.panels.long_frames.table import read_table
from skar.panels.long_frames.training import observations_in, without_infinity

MAX_HORIZON = 10_000


class NewRows(NamedTuple):
    """Rows for a fitted estimator, of which some are tested."""

    X: Any
    y: Any  # None where X holds the series
    test: Array  # the rising positions of the test rows. The others are known when they come
    # `PREDICTING` or `FORECASTING`: the methods whose answers are wanted of a subclass.
    methods: Sequence[str]
    # How many rows after the first training row they begin, if they bring their own past. It is
    # None if they follow the training rows.
    start: int | None = None
    may_be_seen: bool = False  # whether they may be training rows, as those of a scorer may


class HeldOutRows(NamedTuple):
    """A fitted model, and the series that its own rows make with new ones."""

    forecast: Operation
    series: Series
    rows: Array  # (new rows,) the row of `series.y` of each
    tests: Array  # (test rows,) likewise
    # (series,) the row of `series.y` at which each series' test period begins. It lies outside the
    # series' own rows if the series begins later.
    first_tests: Array
    last_tests: Array  # (series,) likewise, the row at which that period ends
    shows_series: Callable[[], bool]  # whether X has a column of the series
    # Gives the (2, series) mean absolute and mean squared errors of the naive forecast in training.
    naive_errors: Callable[[], Array]
    # Gives labels and shifts, by which the label of row t of series i is labels[t + shifts[i]]. It
    # gives None if the model's clock cannot tell them.
    times: Callable[[], tuple[TimeIndex, Array] | None]
    warn_of_horizon: Callable[[int], None]
    ids: list[Any] | None = None
    regressor_names: Sequence[str] = ()
    has_quantiles: bool = True
    sigma2: float = np.nan
    failure: str | None = None  # why some series of a panel has no model

    @property
    def stops(self) -> Array:
        """The row after each series' last."""
        return np.append(self.series.first_rows[1:], len(self.series.y))

    def origins(self, steps: int, stride: int) -> Origins:
        """The origins at the first test row and every ``stride`` rows, while all steps fit."""
        n_rows = self.last_tests + 1 - self.first_tests
        if n_rows.max() < steps:
            raise too_few_test_rows_error(int(n_rows.max()), steps)
        counts = np.maximum((n_rows - steps) // stride + 1, 0)
        rows = np.repeat(self.first_tests, counts) + stride * ranges(0 * counts, counts)
        # A series of a panel may begin, or end, among the test rows.
        first_rows, stops = np.repeat([self.series.first_rows, self.stops], counts, axis=1)
        rows = rows[(rows > first_rows) & (rows < stops)]
        if len(rows) == 0:
            raise ValueError("No series has rows both before and after an origin. Use other folds.")
        return Origins.within(self.series, rows, np.arange(steps)).with_spare_rows(steps)

    def predict(self, horizons: Sequence[int]) -> RowPredictions:
        """Each test row, from its true past up to each of ``horizons`` steps before it."""
        if horizons[-1] > 1 and not self.shows_series():
            raise ValueError(
                f"horizon={horizons[-1]} hides the last observations from each prediction, but no "
                "column of X is the series, so each fold is one long forecast anyway. Add the "
                "series to X."
            )
        self.warn_of_horizon(horizons[-1])
        return RowPredictions(self.forecast, self.series, self.tests, horizons)


def too_few_test_rows_error(n_rows: int, steps: int) -> ValueError:
    """The error for a test set in which no forecast fits."""
    return ValueError(
        f"A test set has {n_rows} time steps, which is fewer than steps={steps}. Use a splitter "
        f"with test_size={steps} or more, or fewer steps."
    )


def held_out_rows(estimator: Any, new: NewRows) -> HeldOutRows:
    """Place new rows for a fitted estimator of any kind."""
    # No recursion serves a long frame, so a panel is asked past any wrapper's own predict.
    if (innermost := Unwrapped.after_fit(estimator, honours_predict=False)).is_panel:
        return _of_panel(innermost, new)
    parts = Unwrapped.after_fit(estimator)
    return _of_own_model(parts, new) if parts.is_own else _of_other_estimator(estimator, new)


def _of_own_model(parts: Unwrapped, new: NewRows) -> HeldOutRows:
    model = parts.model._require_fit()
    known = model.known
    roles = model.roles
    X = parts.transformed(new.X)
    given, y = read_observations(roles, X, new.y, type(parts.model).__name__)
    labels = None
    if parts.is_frozen and new.start is not None:
        offsets = _offsets_for_frozen(known, given, y, new.test)
    elif new.start is not None:
        offsets = np.arange(len(y)) + new.start - known.n_rows
    else:
        with collected_warnings() as found:
            if new.may_be_seen:
                _refuse_seen_rows(known, given, y)
            offsets, labels = place_update(known, given)
        if 1 in given.lagged:  # each row of a table of lags brings its own past
            found.pop(ABSENT_ROWS, None)
        pass_on_warnings(found)
    shown = given._replace(lagged=given.lagged | {0: _shown_values(roles, y, new)})
    series, rows = place_rows(model, shown, located=Located(offsets))
    steps = rows + series.first_steps[0]

    forecast = model.forecast
    follows = new.start is None
    if parts.overrides(new.methods) and new.methods == PREDICTING:
        forecast = ThroughPredict(parts.model, X, roles.lags, 0 * rows, steps, follows).forecast
    elif parts.overrides(new.methods):
        if rows[-1] - rows[0] >= len(rows) or (follows and offsets[0] > 0):
            raise ValueError(
                f"{type(parts.model).__name__} has methods of its own, and so needs a row for "
                "every time step. Put the absent rows back as NaN, as pandas' asfreq does."
            )
        forecast = ThroughForecast(parts.model, X, y, int(steps[0]), follows).forecast

    def naive_errors() -> Array:
        if known.n_dropped:
            raise ValueError(
                "A scaled error needs the training rows, and max_history has dropped them. Leave "
                "it unset, or use evaluate."
            )
        clock = known.clock if known.clock and not known.clock.labels.is_numeric else None
        clock = clock or Clock.of(labels_of(new.X, new.y), warn=False)
        return naive_errors_of(known.y, clock)

    def times() -> tuple[TimeIndex, Array] | None:
        if known.clock is None or labels is None or rows[-1] - rows[0] != np.ptp(offsets):
            return None
        found = known.clock.extended(len(known.y), offsets, labels).labels_before(offsets[-1] + 2)
        return None if found is None else (found, np.array([len(found) - len(series.y)]))

    return HeldOutRows(
        forecast=forecast,
        series=series,
        rows=rows,
        tests=rows[new.test],
        first_tests=rows[new.test[:1]],
        last_tests=rows[new.test[-1:]],
        shows_series=lambda: bool(roles.observed),
        naive_errors=naive_errors,
        times=times,
        warn_of_horizon=model.warn_of_horizon,
        ids=model.columns,
        regressor_names=_known_in_advance(roles) if model.needs_regressors else (),
        sigma2=model.sigma2,
    )


def _shown_values(roles: ColumnRoles, y: Array, new: NewRows) -> Array:
    """The values that the model sees. `predict` sees no test value unless X shows the series."""
    if roles.observed or new.methods != PREDICTING:
        return y
    y = y.copy()
    y[new.test] = np.nan
    return y


def _refuse_seen_rows(known: KnownRows, rows: Predictors, y: Array) -> None:
    located = locate(known, rows, warn=False)
    if located is None:
        is_known = begins_with_training(known, rows) > 0 and np.nanstd(y) > 0
    else:
        is_known = located.offsets[0] < 0
    if is_known:
        raise ValueError(
            "Some of the rows to forecast are no later than the training rows, so the model has "
            "seen them. Use a splitter that keeps the time order, such as TimeSeriesSplit, and do "
            "not score the training rows."
        )


def _offsets_for_frozen(known: KnownRows, rows: Predictors, y: Array, test: Array) -> Array:
    """Where rows lie for a model that was fitted elsewhere, perhaps to some of them."""
    n_shared = min(len(known.y), len(y))
    offsets = np.arange(len(y)) - len(known.y)
    if not np.array_equal(known.y[:n_shared], y[:n_shared], equal_nan=True):
        offsets = place(known, rows).offsets
    if offsets[test[0]] < known.n_fitted - known.n_rows:
        warn_of_input(
            "The model is frozen, and was fitted to some of the test rows, so its errors will look "
            "smaller than they are. Pass the estimator itself, which is fitted to each fold."
        )
    return offsets


def _of_other_estimator(estimator: Any, new: NewRows) -> HeldOutRows:
    """The rows for an estimator that is not skar's, which is fed its own predictions."""
    X = new.X
    y = np.asarray(new.y, np.float64)
    recursion = Recursion(estimator, X, y)
    # A row before the first stands for the past that the estimator itself holds.
    series = Series.single(np.append(np.nan, y), np.empty((len(y) + 1, 0)), start=-1)
    names = getattr(as_frame_or_series(X), "columns", None) or [f"x{i}" for i in range(X.shape[1])]

    def lacks_training_rows() -> Any:
        raise ValueError(
            f"A scaled error needs the training rows, which {type(estimator).__name__} does not "
            "keep. Use another metric, a LagRegressor, or evaluate."
        )

    is_evaluated = new.methods != PREDICTING
    others = [i for i in range(len(names)) if is_evaluated and i not in recursion.columns]
    return HeldOutRows(
        forecast=recursion.forecast,
        series=series,
        rows=np.arange(len(y)) + 1,
        tests=new.test + 1,
        first_tests=new.test[:1] + 1,
        last_tests=new.test[-1:] + 1,
        shows_series=lambda: bool(recursion.columns),
        naive_errors=lacks_training_rows,
        times=lambda: None,
        warn_of_horizon=partial(warn_of_columns, X, y, has_past=new.start is not None),
        regressor_names=[str(names[i]) for i in others],
        has_quantiles=False,
        sigma2=getattr(Unwrapped.after_fit(estimator).model, "sigma2_", np.nan),
    )


def _of_panel(parts: Unwrapped, new: NewRows) -> HeldOutRows:
    panel = parts.model._require_fit()
    if not hasattr(panel, "rows"):
        raise TypeError("Folds need the frame in memory. Call .compute() on a sample of series.")
    is_predicted = new.methods == PREDICTING
    if parts.overrides(new.methods) and not is_predicted:
        raise TypeError(
            f"{type(parts.model).__name__} has a forecast or an update of its own, which cannot be "
            "asked for many origins. Override them in the panel's estimator, or loop over the "
            "origins."
        )
    X = parts.transformed(new.X)
    table = without_infinity(read_table(panel.layout, X, new.y))
    values = _shown_values(panel.roles, observations_in(panel.roles, table), new)
    rows, series, positions = panel.place(table, values=values)
    known = panel.rows.take(table.ids)
    # An offset counts from the end of a series' clock, so the series of one clock share them.
    shifts = rows.first_offsets - series.first_rows
    offsets = positions + shifts[table.series]
    clocks = rows.clock_of[table.series]
    if not is_predicted:
        _refuse_seen_times(panel.rows, rows, clocks, offsets, known)
    firsts, lasts = spans(clocks[new.test], offsets[new.test], len(rows.clocks))

    forecast: Operation = partial(panel.forecast, methods=new.methods)
    if parts.overrides(new.methods):
        series = series._replace(indices=np.arange(len(table.ids)))
        steps = positions + (series.first_steps - series.first_rows)[table.series]
        lags = dict.fromkeys(parts.series_positions(), 0)
        forecast = ThroughPredict(parts.model, X, lags, table.series, steps, True).forecast

    def naive_errors() -> Array:
        errors = []
        for i, (begin, stop) in enumerate(pairwise(known.bounds.tolist())):
            clock = known.clocks[known.clock_of[i]]
            own = clock if clock.is_even or begin == stop else known.own_clock(i)
            errors.append(naive_errors_of(known.y[begin:stop], own))
        return np.hstack(errors)

    def times() -> tuple[TimeIndex, Array]:
        labels = PanelLabels.after(panel.layout, rows, 0)
        assert labels.times is not None
        return labels.times, labels.firsts - rows.bounds[1:]

    return HeldOutRows(
        forecast=forecast,
        series=series,
        rows=positions,
        tests=positions[new.test],
        first_tests=firsts[rows.clock_of] - shifts,
        last_tests=lasts[rows.clock_of] - shifts,
        shows_series=lambda: bool(panel.roles.observed),
        naive_errors=naive_errors,
        times=times,
        warn_of_horizon=panel.warn_of_horizon,
        ids=table.ids,
        regressor_names=_known_in_advance(panel.roles),
        failure=next(iter(parts.model.failures_.values()), None),
    )


def _refuse_seen_times(
    training: PanelRows, rows: PanelRows, clocks: Array, offsets: Array, known: PanelRows
) -> None:
    """No new row may lie at or before the last training time of its clock."""
    growth = np.zeros(len(rows.clocks), np.int64)
    growth[rows.clock_of] = known.training_offsets - rows.training_offsets
    _, last_trained = spans(training.clock_of, training.ends - 1, len(rows.clocks))
    if (offsets <= (last_trained - growth)[clocks]).any():
        raise ValueError(
            "Some of the rows to forecast are no later than the training rows. scikit-learn's "
            "splitters cut by row, so pass cv=skar.PanelSplit(), which cuts all series by time."
        )


def naive_errors_of(y: Array, clock: Clock | None) -> Array:
    """The (2, columns) mean absolute and mean squared errors of the seasonal naive forecast.

    Absent rows shift no season. The errors are NaN if they are no more than rounding.
    """
    period = 1
    if clock is not None and clock.is_even:
        period = clock.even_period
    elif clock is not None and clock.grid is not None and len(clock.labels) == len(y):
        steps = clock.grid.count(clock.labels[:1], clock.labels)
        if steps is not None:
            y = scatter(y, steps)
            period = clock.seasonal_period or 1
    columns = y.T if y.ndim > 1 else y[None]
    errors = full_nan(2, len(columns))
    for i, column in enumerate(columns):
        changes = np.abs(seasonal_changes(column, period))
        if len(changes) and changes.max() > 16 * EPS * np.nanmax(np.abs(column)):
            errors[:, i] = changes.mean(), np.mean(changes**2)
    return errors


def labels_of(X: Any, y: Any) -> TimeIndex:
    """The dates of the rows if X or y has any, else the numbers of an index, else row numbers."""
    found = []
    frame = as_frame_or_series(X)
    if isinstance(frame, nw.DataFrame):  # whose other columns may hold anything
        times = [name for name, dtype in frame.schema.items() if dtype.is_temporal()]
        if len(times) == 1:
            found.append(from_column(frame[times[0]], times[0], None))
    for data in (y, X):
        with suppress(TypeError, ValueError), collected_warnings():
            if is_from(data, "pandas", "DataFrame"):
                found.append(from_pandas_index(data.index, None))
            found.append(None if data is None else read_array(data).labels)
    usable = [each for each in found if each is not None]
    usable.sort(key=lambda labels: labels.is_numeric)
    return usable[0] if usable else TimeIndex(np.arange(len(X)), "integer")


def _known_in_advance(roles: ColumnRoles) -> list[str]:
    return [roles.label(i) for i in roles.varying]
