"""Forecasts from the origins among held-out rows, and the sums of their losses.

`evaluate` and `forecast_scorer` both come here, which is why they give the same numbers. The new
rows are appended to the model's own as `update` would do it, and the model is asked once for all
origins.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from skar.arguments import checked_probabilities, whole_number
from skar.arrays import Array, full_nan, ranges
from skar.base.fitted import Operation
from skar.base.subclasses import FORECASTING, ThroughForecast, overrides
from skar.exceptions import warn_of_input
from skar.filtering.distributions import interval_probabilities
from skar.filtering.origins import Origins, Series
from skar.inputs.containers.frames import as_columns, as_slice, take_rows
from skar.inputs.containers.reading import as_frame_or_series, numeric_columns, read_series
from skar.inputs.known_rows import scatter
from skar.inputs.placement import locate, place_update
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.row_identity import begins_with_training
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.inputs.training import read_observations
from skar.model_selection.dataset import MAX_HORIZON, Dataset, labels_of, warn_of_columns
from skar.model_selection.panels import PanelDataset
from skar.model_selection.pipelines import OwnRegressor, series_positions, transformed, unwrapped
from skar.model_selection.recursion import Recursion
from skar.model_selection.splits import Fold
from skar.naive import seasonal_changes
from skar.panels.estimator import PanelRegressor
from skar.panels.fitted import FittedPanel
from skar.panels.labels import PanelLabels
from skar.panels.long_frames.regressors import with_implied
from skar.panels.long_frames.rows import PanelRows, spans
from skar.panels.long_frames.table import read_table
from skar.panels.long_frames.training import observations_in, without_infinity
from skar.storage.state import stored_as

DECILES = tuple(k / 10 for k in range(1, 10))
# Origins are forecast in blocks of about this many forecasts, to bound the memory.
_BLOCK_FORECASTS = 1 << 20
# What is summed over the forecasts. Each loss has a count beside it, as some rows lack some losses.
LOSSES = ("mae", "rmse", "mase", "rmsse", "coverage", "interval_score", "pinball")
NEED_QUANTILES = ("coverage", "interval_score", "pinball")


class HeldOutRows(NamedTuple):
    """A fitted model, and the series that its own rows make with later ones."""

    forecast: Operation
    series: Series
    # (series,) the row of `series.y` at which each series' test period begins. It lies outside the
    # series' own rows if the series begins later.
    first_tests: Array
    last_tests: Array  # (series,) likewise, the row at which that period ends
    stops: Array  # (series,) the row after each series' last
    # Gives the (2, series) mean absolute and mean squared errors of the naive forecast in training.
    naive_errors: Callable[[], Array]
    # The label of row t of series i is times[t + time_shifts[i]].
    times: Callable[[], tuple[TimeIndex, Array]]
    ids: list[Any] | None = None
    regressor_names: Sequence[str] = ()
    has_quantiles: bool = True
    warn_of_horizon: Callable[[int], None] = lambda steps: None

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


@stored_as("forecast_block", series_indices="owners")
class Block(NamedTuple):
    """The (steps, origins) forecasts from some origins, and what came true."""

    rows: Array  # (origins,) the row of each origin, in the series of its fold
    series_indices: Array  # (origins,) the series of each origin
    y: Array  # (steps, origins) the true values
    mean: Array  # (steps, origins)
    bounds: Array | None  # (2, steps, origins) the lower and the upper bounds
    by_step: Array  # (2, losses, steps) the sum and the count of each of `LOSSES`
    by_origin: Array  # (2, losses, origins) likewise
    n_lost: int  # how many values lack a forecast, although they have their regressors

    def take(self, which: Sequence[int]) -> "Block":
        """The forecasts from some of the origins. The sums stay those of them all."""
        return self._replace(
            rows=self.rows[which],
            series_indices=self.series_indices[which],
            y=self.y[:, which],
            mean=self.mean[:, which],
            bounds=None if self.bounds is None else self.bounds[..., which],
        )


def checked_steps(steps: Any, stride: Any) -> tuple[int, int]:
    """Check ``steps`` and ``stride``. The stride is ``steps`` by default."""
    steps = whole_number("steps", steps, low=1, high=MAX_HORIZON)
    return steps, steps if stride is None else whole_number("stride", stride, low=1)


def checked_quantiles(quantiles: Any) -> tuple[float, ...]:
    """The probabilities of the pinball loss."""
    if quantiles is None:
        return DECILES
    return tuple(checked_probabilities("quantiles", quantiles).tolist())


def warn_of_lost_forecasts(model: str, blocks: list[Block]) -> None:
    """Warn if a row has a value and its regressors, and yet no forecast."""
    if any(block.n_lost for block in blocks):
        warn_of_input(
            f"{model} has no forecast for some rows that have a value, so those are left out of "
            "its scores. Their series could not be fitted to the rows before their fold. To "
            "compare models on the same rows, use later folds, or drop the short series.",
        )


def too_few_test_rows_error(n_rows: int, steps: int) -> ValueError:
    """The error for a test set in which no forecast fits."""
    return ValueError(
        f"A test set has {n_rows} time steps, which is fewer than steps={steps}. Use a splitter "
        f"with test_size={steps} or more, or fewer steps."
    )


def forecast_blocks(
    held_out: HeldOutRows,
    steps: int,
    stride: int,
    level: float | None,
    probabilities: Sequence[float] = DECILES,
    *,
    is_scaled: bool = True,
) -> Iterator[Block]:
    """All forecasts of a fold. Without ``level``, nothing but their means is worked out."""
    all_origins = held_out.origins(steps, stride)
    held_out.warn_of_horizon(steps)
    series = held_out.series
    # A model of several series answers for them all from each origin. They are set side by side.
    n_columns = math.prod(series.y.shape[1:])
    naive = (
        held_out.naive_errors() if is_scaled else full_nan(2, len(series.first_rows) * n_columns)
    )
    naive = np.where(naive > 0, naive, np.nan)
    size = max(_BLOCK_FORECASTS // (steps * n_columns), 1)
    for first in range(0, len(all_origins.rows), size):
        origins = all_origins.part(slice(first, min(first + size, len(all_origins.rows))))
        series_indices = np.searchsorted(series.first_rows, origins.rows, "right") - 1
        targets = origins.leads[:, None] + origins.rows
        is_beyond = (targets >= held_out.stops[series_indices]).repeat(n_columns, axis=1)
        is_unknown = is_beyond | origins.lacks_regressors().repeat(n_columns, axis=1)
        series_indices = np.add.outer(series_indices, np.arange(n_columns)).ravel()
        y = series.y.take(targets, axis=0, mode="clip").reshape(steps, -1)
        y[is_beyond] = np.nan

        distribution = held_out.forecast(origins)
        mean = np.where(is_beyond, np.nan, distribution.mean.reshape(steps, -1))
        with np.errstate(over="ignore", invalid="ignore"):
            # An overflow must show in the scores, so only a missing forecast is left out.
            size_of_error = np.abs(y - mean)
            squares = size_of_error**2
            losses = [size_of_error, squares, size_of_error / naive[0, series_indices]]
            losses.append(squares / naive[1, series_indices])
            bounds = None
            if level is not None and held_out.has_quantiles:
                wanted = np.append(interval_probabilities([level]), probabilities)
                quantiles = distribution.spread(wanted).quantiles.reshape(len(wanted), steps, -1)
                quantiles[:, np.isnan(mean)] = np.nan
                bounds = quantiles[:2].copy()
                losses += _interval_losses(y, bounds, level)
                losses.append(_pinball(y, quantiles[2:], probabilities))
        n_lost = int(np.count_nonzero(np.isnan(mean) & ~np.isnan(y) & ~is_unknown))
        rows = origins.rows.repeat(n_columns)
        yield Block(rows, series_indices, y, mean, bounds, *_sums(losses), n_lost)


def _interval_losses(y: Array, bounds: Array, level: float) -> list[Array]:
    """Whether each value is inside its interval, and the interval score of Gneiting and Raftery."""
    lower, upper = bounds
    miss = np.maximum(np.maximum(lower - y, y - upper), 0)
    return [np.where(np.isnan(miss), np.nan, miss == 0), upper - lower + 2 / (1 - level) * miss]


def _pinball(y: Array, quantiles: Array, probabilities: Sequence[float]) -> Array:
    total = np.zeros(y.shape)
    for probability, quantile in zip(probabilities, quantiles, strict=True):
        excess = y - quantile
        total += excess * (probability - (excess < 0))
    return total / max(len(probabilities), 1)


def _sums(losses: list[Array]) -> tuple[Array, Array]:
    """The sums and the counts of the losses, as `Block.by_step` and `Block.by_origin`."""
    n_steps, n_origins = losses[0].shape
    by_step = np.zeros((2, len(LOSSES), n_steps))
    by_origin = np.zeros((2, len(LOSSES), n_origins))
    for i, loss in enumerate(losses):
        is_known = ~np.isnan(loss)
        for j, values in enumerate([np.where(is_known, loss, 0.0), is_known]):
            by_step[j, i] = values.sum(axis=1)
            by_origin[j, i] = values.sum(axis=0)
    return by_step, by_origin


def scores_from(sums: Array) -> dict[str, Array]:
    """Each of `LOSSES` as a score, from its sums and counts."""
    means = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
    scores = dict(zip(LOSSES, means, strict=True))
    return scores | {name: np.sqrt(scores[name]) for name in ("rmse", "rmsse")}


def rows_of_fold(dataset: Dataset, fitted: Any, fold: Fold) -> HeldOutRows:
    """The test rows of a fold, for an estimator that was fitted to it. A gap's rows are known."""
    later = dataset.later_rows(fold)
    n_skipped = len(later) - len(fold.test)
    X = take_rows(dataset.X, later)
    y = dataset.values[later] if dataset.y is None else take_rows(dataset.y, later)
    if isinstance(dataset, PanelDataset):
        return _panel_rows(fitted, X, y, np.searchsorted(later, fold.test))
    if isinstance(unwrapped(fitted)[1], OwnRegressor):
        held_out = _own_rows(fitted, X, y, n_skipped)
    else:
        rows = fold.past_and_test
        shown = take_rows(dataset.X, rows)
        held_out = _foreign_rows(
            fitted, shown, dataset.values[rows], int(fold.test[0]) - fold.start
        )

    # Every model gets the data's own scale and labels, even behind a step that drops the dates.
    labels = dataset.labels
    training = dataset.values[as_slice(fold.train)]
    clock = Clock.of(labels[as_slice(fold.train)], warn=False)
    held_out = held_out._replace(naive_errors=partial(_naive_errors, training, clock))
    if held_out.last_tests[0] + 1 - held_out.first_tests[0] > len(fold.test):
        return held_out  # the labels show absent rows, so only the model's clock has every time
    return held_out._replace(times=partial(_as_given, labels, fold.test[:1] - held_out.first_tests))


def rows_after_training(fitted: Any, X: Any, y: Any) -> HeldOutRows:
    """The test rows for a scorer, which gets only them and the fitted estimator."""
    steps, last = unwrapped(fitted)
    if y is None and steps and isinstance(last, OwnRegressor | PanelRegressor):
        _refuse_other_units(X, transformed(steps, X), last)
    if isinstance(last, PanelRegressor):
        return _panel_rows(fitted, X, y, np.arange(len(X)))
    if isinstance(last, OwnRegressor):
        return _own_rows(fitted, X, y, 0)
    values = read_series(X if y is None else y, "y").values[:, 0]
    return _foreign_rows(fitted, as_columns(X), values, 0)


def _refuse_other_units(X: Any, changed: Any, model: Any) -> None:
    given = numeric_columns(X).values()
    shown = numeric_columns(changed)
    for i in series_positions(model):
        if not any(np.allclose(shown[i], each, equal_nan=True) for each in given):
            raise ValueError(
                "The pipeline's steps change the series, and there is no y, so the errors would be "
                "in the steps' units. Pass the series as y too: fit(X, y)."
            )


def _own_rows(fitted: Any, X: Any, y: Any, n_skipped: int) -> HeldOutRows:
    steps, last = unwrapped(fitted)
    model = last._require_fit()
    known = model.known
    changed = transformed(steps, X)
    rows, values = read_observations(model.roles, changed, y, type(last).__name__)
    located = locate(known, rows, warn=False)
    if located is None:
        is_known = begins_with_training(known, rows) > 0 and np.nanstd(values) > 0
    else:
        is_known = located.offsets[0] < 0
    if is_known:
        raise ValueError(
            "Some of the rows to forecast are no later than the training rows, so the model has "
            "seen them. Use a splitter that keeps the time order, such as TimeSeriesSplit, and do "
            "not score the training rows."
        )
    offsets, labels = place_update(known, rows)
    whole = known.appended(rows, values, offsets, labels)
    whole_y, regressors = whole.series()
    series = Series.single(whole_y, regressors, start=known.n_dropped)
    stop = len(series.y)
    first_new = stop - int(offsets[-1]) - 1

    forecast = model.forecast
    if overrides(last, FORECASTING):
        if offsets[-1] >= len(offsets):
            raise ValueError(
                f"{type(last).__name__} has methods of its own, and so needs a row for every time "
                "step. Put the absent rows back as NaN, as pandas' asfreq does."
            )
        start = known.n_dropped + first_new
        forecast = ThroughForecast(last, changed, values, start, follows_training=True).forecast

    def naive_errors() -> Array:
        if known.n_dropped:
            raise ValueError(
                "A scaled error needs the training rows, and max_history has dropped them. Leave "
                "it unset, or use evaluate."
            )
        clock = known.clock if known.clock and not known.clock.labels.is_numeric else None
        clock = clock or Clock.of(labels_of(X, y), warn=False)
        return _naive_errors(known.y, clock)

    def times() -> tuple[TimeIndex, Array]:
        found = whole.clock and whole.clock.labels_before(stop - first_new + 1)
        assert found is not None
        return found, np.array([len(found) - stop])

    return HeldOutRows(
        forecast=forecast,
        series=series,
        first_tests=first_new + offsets[n_skipped : n_skipped + 1],
        last_tests=np.array([stop - 1]),
        stops=np.array([stop]),
        naive_errors=naive_errors,
        times=times,
        ids=model.columns,
        regressor_names=_known_in_advance(model.roles) if model.needs_regressors else (),
        warn_of_horizon=model.warn_of_horizon,
    )


def _foreign_rows(fitted: Any, X: Any, y: Array, first_test: int) -> HeldOutRows:
    """The test rows for an estimator that is not skar's, which is fed its own predictions."""
    recursion = Recursion(fitted, X, y)
    # A row before the first stands for the past that the estimator itself holds.
    series = Series.single(np.append(np.nan, y), np.empty((len(y) + 1, 0)), start=-1)
    names = getattr(as_frame_or_series(X), "columns", None) or [f"x{i}" for i in range(X.shape[1])]

    def lacks_training_rows() -> Any:
        raise ValueError(
            f"A scaled error needs the training rows, which {type(fitted).__name__} does not "
            "keep. Use another metric, a LagRegressor, or evaluate."
        )

    return HeldOutRows(
        forecast=recursion.forecast,
        series=series,
        first_tests=np.array([first_test + 1]),
        last_tests=np.array([len(y)]),
        stops=np.array([len(y) + 1]),
        naive_errors=lacks_training_rows,
        times=lacks_training_rows,
        regressor_names=[str(name) for i, name in enumerate(names) if i not in recursion.columns],
        has_quantiles=False,
        warn_of_horizon=partial(warn_of_columns, X, y),
    )


def _panel_rows(fitted: Any, X: Any, y: Any, test: Array) -> HeldOutRows:
    steps, last = unwrapped(fitted)
    panel = last._require_fit()
    if not isinstance(panel, FittedPanel):
        raise TypeError("Folds need the frame in memory. Call .compute() on a sample of series.")
    if overrides(last, ["update", "forecast"]):
        raise TypeError(
            f"{type(last).__name__} has a forecast or an update of its own, which cannot be asked "
            "for many origins. Override them in the panel's estimator, or loop over the origins."
        )
    table = without_infinity(read_table(panel.layout, transformed(steps, X), y))
    values = observations_in(panel.roles, table)
    known = panel.rows.take(table.ids)
    rows, positions = known.merged(table, values, panel.regressors_of(table))
    rows = with_implied(panel.roles, rows)
    indices = panel.rows.indices_of(table.ids)
    first_rows = rows.bounds[:-1]
    # An offset counts from the end of a series' clock, so the series of one clock share them.
    shifts = rows.first_offsets - first_rows
    offsets = positions + shifts[table.series]
    clocks = rows.clock_of[table.series]
    _refuse_seen_times(panel.rows, rows, clocks, offsets, known)
    firsts, lasts = spans(clocks[test], offsets[test], len(rows.clocks))

    def naive_errors() -> Array:
        errors = []
        for i, (begin, stop) in enumerate(pairwise(known.bounds.tolist())):
            clock = known.clocks[known.clock_of[i]]
            own = clock if clock.is_even or begin == stop else known.own_clock(i)
            errors.append(_naive_errors(known.y[begin:stop], own))
        return np.hstack(errors)

    def times() -> tuple[TimeIndex, Array]:
        labels = PanelLabels.after(panel.layout, rows, 0)
        assert labels.times is not None
        return labels.times, labels.firsts - rows.bounds[1:]

    return HeldOutRows(
        forecast=panel.forecast,
        series=Series(
            rows.y, rows.regressors, first_rows, rows.first_offsets - rows.training_offsets, indices
        ),
        first_tests=firsts[rows.clock_of] - shifts,
        last_tests=lasts[rows.clock_of] - shifts,
        stops=rows.bounds[1:],
        naive_errors=naive_errors,
        times=times,
        ids=table.ids,
        regressor_names=_known_in_advance(panel.roles),
        warn_of_horizon=panel.warn_of_horizon,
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


def _naive_errors(y: Array, clock: Clock | None) -> Array:
    """The (2, columns) mean absolute and mean squared errors of the seasonal naive forecast.

    Absent rows shift no season.
    """
    period = 1
    if clock is not None and clock.is_even:
        period = clock.seasonal_period or 1
    elif clock is not None and clock.grid is not None and len(clock.labels) == len(y):
        steps = clock.grid.count(clock.labels[:1], clock.labels)
        if steps is not None:
            y = scatter(y, steps)
            period = clock.seasonal_period or 1
    columns = y.T if y.ndim > 1 else y[None]
    errors = full_nan(2, len(columns))
    for i, column in enumerate(columns):
        changes = seasonal_changes(column, period)
        if len(changes):
            errors[:, i] = np.abs(changes).mean(), np.mean(changes**2)
    return errors


def _known_in_advance(roles: ColumnRoles) -> list[str]:
    return [roles.label(i) for i in roles.varying]


def _as_given(labels: TimeIndex, shifts: Array) -> tuple[TimeIndex, Array]:
    return labels, shifts
