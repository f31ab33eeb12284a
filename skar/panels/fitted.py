"""A fitted panel in memory: where new rows go, and what its models make of them."""

from collections.abc import Collection, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arguments import Seed
from skar.arima.holders import pooled_estimator
from skar.arrays import Array, full_nan, ranges
from skar.base.fitted import FittedModel, RowPredictions, forecast_groups, past_errors
from skar.base.forecast import (
    Forecast,
    ForecastContext,
    forecast_of,
    n_shown,
)
from skar.base.subclasses import (
    FORECASTING,
    PREDICTING,
    ThroughForecast,
    ThroughPredict,
    overrides,
)
from skar.exceptions import warn, warn_of_input
from skar.filtering.dependence import Dependent
from skar.filtering.distributions import Distribution
from skar.filtering.origins import Origins, Series
from skar.inputs.known_rows import KnownRows
from skar.inputs.leaks.checks import lags_of_regressors, warn_of_horizon
from skar.inputs.placement import warn_of_missing_levels, warn_of_missing_regressors
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.time.clock import FUTURE_ADVICE
from skar.inputs.time.index import TimeIndex
from skar.panels.labels import PanelLabels
from skar.panels.long_frames.layout import Layout
from skar.panels.long_frames.regressors import (
    implied_future,
    regressors_in,
    with_implied,
    with_own_levels,
)
from skar.panels.long_frames.rows import PanelRows, refuse_repeats, spans
from skar.panels.long_frames.table import Table
from skar.panels.long_frames.training import (
    observations_in,
    series_in,
    without_infinity,
)
from skar.panels.models import (
    NO_ROWS,
    PanelModels,
    PanelSettings,
    TrainingRows,
    fit_models,
    one_at_a_time,
    series_frame,
)
from skar.panels.pooled import SharedModel, fit_pooled_models
from skar.storage.state import stored_as

MAX_FORECASTS = 10**8
_SORT_ADVICE = (
    "scikit-learn's splitters cut by row, so in a cross-validation pass cv=skar.PanelSplit(), "
    "which cuts all series by time."
)


class ForecastRequest(NamedTuple):
    """The checked arguments of `forecast`."""

    steps: int
    level: float | None
    bootstrap: bool
    random_state: Seed  # see `frozen_seed`
    series: list[Any] | None = None  # the ids to forecast; None for all
    with_times: bool | None = None  # whether it has a column of times, if partitions must agree


@dataclass(frozen=True)
class SeriesEnds:
    """The series that a forecast continues, and their future regressors."""

    layout: Layout
    rows: PanelRows  # the past of those series
    regressors: Array  # (series, steps, n_regressors)
    is_lacking: Array  # (series, steps) whether X has too little for a forecast


class PlacedRows(NamedTuple):
    """New rows among the earlier rows of their series."""

    rows: PanelRows  # the series that the new rows belong to, with those rows
    series: Series  # a series for each of them
    positions: Array  # (new rows,) the row of `series.y` of each new row


@stored_as("fitted_panel")
@dataclass(frozen=True)
class FittedPanel:
    """The state of a `PanelRegressor`, or of one partition of it."""

    layout: Layout
    roles: ColumnRoles
    rows: PanelRows
    models: PanelModels
    subclass: Any = None  # the estimator, if it overrides a public method

    @classmethod
    def fit(
        cls,
        settings: PanelSettings,
        layout: Layout,
        training: TrainingRows,
        shared: SharedModel | None = None,
    ) -> Self:
        """The fitted panel; or one partition of it, given the ``shared`` model of all."""
        if settings.pooled:
            models = fit_pooled_models(settings, training, shared)
        else:
            models = fit_models(settings, training)
        is_subclass = overrides(settings.estimator, ("fit", *PREDICTING, *FORECASTING))
        subclass = settings.estimator if is_subclass else None
        return cls(layout, training.roles, training.rows, models, subclass)

    @property
    def training(self) -> TrainingRows:
        """The roles and the rows, which are all that the models need of the panel."""
        return TrainingRows(self.roles, self.rows)

    @property
    def is_pooled(self) -> bool:
        """Whether the models serve series that they were not fitted to."""
        return self.models.is_pooled

    def report(self) -> tuple[dict[Any, str], dict[Any, tuple[str, ...]], int]:
        """The failures and the notes by id, and the number of series."""
        ids = self.rows.ids
        failures = {ids[i]: why + self._holes_of(i) for i, why in self.models.failures.items()}
        notes = {ids[i] if i >= 0 else None: each for i, each in self.models.notes.items()}
        return failures, notes, len(ids)

    def forecast(self, origins: Origins, methods: Sequence[str] = FORECASTING) -> Distribution:
        """The operation of a fitted model. A series without a model gets NaN.

        A subclass that overrides one of ``methods`` is asked through them, series by series.
        """
        # Its own fit has read the regressors by itself, and perhaps not as the panel has.
        asked = ("fit", *methods) if self.roles.n_regressors else methods

        def answer(own: Origins, which: Array) -> Distribution:
            if not overrides(self.subclass, asked):
                return self.models.forecast(own, self.training)
            return one_at_a_time(own, partial(self._ask_subclass, methods))

        return forecast_groups(origins, [(self._has_model(origins.series.indices), answer)])

    def place(
        self, table: Table, history: Table | None = None, *, values: Array | None = None
    ) -> PlacedRows:
        """Lay new rows over the known ones, or over ``history`` in the series that it has.

        The rows of a fold come with their ``values``, and may be of series that have no model.
        """
        is_strict = values is None
        table = without_infinity(table)
        rows = self._with_history(table.ids, history)
        indices = self.rows.indices_of(table.ids)
        has_past = rows.lengths > 0
        shown = series_in(self.roles, table) if is_strict else values
        rows, positions = rows.merged(table, shown, self.regressors_of(table))
        if is_strict:
            self._refuse_new(rows, indices)
        series = _as_series(with_implied(self.roles, rows), indices)
        _, lasts = spans(table.series, positions, len(table.ids))
        is_earlier = (
            (lasts - series.first_rows + series.first_steps < 0) & has_past & (indices >= 0)
        )
        if is_strict and is_earlier.any() and history is None:
            warn_of_input(
                f"By their times, the rows of series such as {table.ids[is_earlier.argmax()]!r} "
                f"come before those that the model was trained on. {FUTURE_ADVICE} {_SORT_ADVICE}",
            )
        is_other = (indices < 0) & (lasts - series.first_rows + rows.first_offsets < 0)
        if is_strict and history is None and is_other.sum() > max(len(is_other) / 2, 1):
            warn_of_input(
                f"Series such as {table.ids[is_other.argmax()]!r} are new, and their times are "
                "those of the training rows. A score on them says how well the model serves other "
                f"series, and not how well it forecasts. {_SORT_ADVICE}",
            )
        return PlacedRows(rows, series, positions)

    def predict(self, placed: PlacedRows, with_std: bool) -> tuple[Array, Array]:
        """A prediction for each new row and, if asked for, the standard deviation of its error."""
        operation = partial(self.forecast, methods=PREDICTING)
        predictions = RowPredictions(operation, placed.series, placed.positions)
        std = predictions.std() if with_std else np.empty(0)
        faults = predictions.faults()
        series_indices = (
            np.searchsorted(placed.series.first_rows, placed.positions[list(faults)], "right") - 1
        )
        ids = [placed.rows.ids[i] for i in series_indices]
        _warn_of_faults(dict(zip(ids, faults.values(), strict=True)))
        if self.roles.categories:
            lost = placed.positions[np.isnan(predictions.mean)]
            warn_of_missing_levels(self.roles, placed.series.regressors[lost])
        return predictions.mean, std

    def forecast_ends(
        self, request: ForecastRequest, future: Table | None, history: Table | None
    ) -> Forecast:
        """Forecast after the end of each series, or of each that ``history`` has."""
        return self.forecast_after(self.ends(request, future, history), request)

    def ends(
        self, request: ForecastRequest, future: Table | None, history: Table | None
    ) -> SeriesEnds:
        """Check and place all that a forecast is given. No model is run yet."""
        steps = request.steps
        rows = self.rows
        if request.series is not None:
            refuse_unknown_ids(request.series, {*rows.ids, *(history.ids if history else ())})
            rows = self._with_history(request.series, history)
        elif history is not None:
            rows = self._with_history(history.ids, history)
        if future is not None and request.series is None:
            self._refuse_unknown_future(rows, future)
        indices = self.rows.indices_of(rows.ids)
        self._refuse_new(rows, indices)
        if steps * len(indices) > MAX_FORECASTS:
            raise ValueError(
                f"{steps:,} steps of {len(indices):,} series are above the limit of "
                f"{MAX_FORECASTS:,} forecasts. Ask for fewer steps, or use a Dask DataFrame."
            )
        served = np.flatnonzero(self._has_model(indices))
        rows, given, is_given = self._future_regressors(rows, future, steps)
        rows = with_implied(self.roles, rows)
        regressors = implied_future(self.roles, rows, given)
        is_lacking = ~is_given
        if not rows.may_lack_regressors:
            is_lacking |= np.isnan(regressors).any(axis=2)
        lacking = served[is_lacking[served].any(axis=1)]
        if len(lacking):
            warn_of_input(
                f"X lacks the regressors at some of the next {steps} steps of {len(lacking)} "
                f"series, such as {[rows.ids[i] for i in lacking[:5]]}, and those steps get NaN. "
                "Each series continues from its own last row, so give X the times after that. "
                "Leave out one that has ended, with series= or drop.",
            )
        return SeriesEnds(self.layout, rows, regressors, is_lacking)

    def forecast_after(self, ends: SeriesEnds, request: ForecastRequest) -> Forecast:
        """Run the models on the series that `ends` has prepared."""
        rows = ends.rows
        steps = request.steps
        indices = self.rows.indices_of(rows.ids)
        stops = rows.bounds[1:]
        future_rows = ends.regressors.reshape(len(indices) * steps, self.roles.n_regressors)
        origins = Origins.after(_as_series(rows, indices), stops, np.arange(steps), future_rows)
        origins = origins._replace(random_state=request.random_state, bootstrap=request.bootstrap)

        separate = self.forecast(origins)
        one_step = partial(self.forecast, methods=())
        errors = partial(past_errors, separate, one_step, origins.series, stops)
        distribution = Dependent(separate, errors)
        mean = np.where(ends.is_lacking.T, np.nan, distribution.mean)
        is_refused = np.isnan(mean.T) & ~ends.is_lacking & self._has_model(indices)[:, None]
        warn_of_missing_regressors(self.roles, ends.regressors[is_refused], "steps")
        labels = PanelLabels.after(ends.layout, rows, steps, request.with_times)
        n_recent = np.minimum(rows.lengths, n_shown(steps))
        context = ForecastContext(
            history=rows.y[ranges(stops - n_recent, n_recent)],
            history_bounds=np.append(0, np.cumsum(n_recent)),
            history_index=None,
            library=self.layout.library,
            panel=labels,
            distribution=distribution,
        )
        forecast = forecast_of(mean, labels.index(steps), request.level, context, list(rows.ids))
        if distribution.faults:
            _warn_of_faults({rows.ids[i]: why for i, why in sorted(distribution.faults.items())})
            mean[:, list(distribution.faults)] = np.nan
            forecast = forecast_of(mean, forecast.index, request.level, context, forecast.columns)
        return forecast

    def refreshed(self, estimator: Any) -> Self:
        """The panel in which ``estimator`` has refitted each model that `is_outdated`."""

        def refresh(i: int, record: FittedModel) -> FittedModel:
            if not record.is_outdated:
                return record
            known = self.rows.known(i, False, self.rows.own_clock(i), None)
            new = estimator._refitted(replace(record, roles=self.roles, known=known))
            kept: FittedModel = replace(new, roles=None, known=None)
            return kept

        return replace(self, models=self.models.with_each(refresh))

    def estimator_of(self, key: Any, estimator: Any) -> Any:
        """A fitted copy of ``estimator`` for one series, which shares no array with the panel."""
        i = self.rows.index_of[key]
        if i in self.models.failures:
            raise ValueError(f"Series {key!r} has no model. {self.models.failures[i]}")
        own = self.rows.take([key])
        known = own.known(0, bool(self.roles.observed), own.own_clock(0), self.layout.library)
        stored = self.models.stored_estimator(i)
        if stored is None:
            fitted = deepcopy(self.models.single(i, self.training, known))
            return (
                pooled_estimator(fitted, estimator)
                if self.is_pooled
                else estimator._clone_with(fitted)
            )
        copy = deepcopy(stored)
        if known.n_fitted < known.n_rows:
            later = slice(known.n_fitted, None)
            labels = _labels_from(known, known.n_fitted, known.n_rows - known.n_fitted)
            X = series_frame(self.roles, known.y[later], known.regressors[later], labels)
            copy.update(X, known.y[later])
        return copy

    def _ask_subclass(self, methods: Sequence[str], origins: Origins) -> Distribution:
        """The answer for one series, from the public methods of an estimator that holds it."""
        y, regressors = origins.series[:2]
        i = int(origins.series.indices[0])
        start = int(origins.series.first_steps[0])
        if i < 0:  # a new series of a pool, whose scale may use no value after the first origin
            known = replace(
                NO_ROWS, y=y[: origins.rows[0]], regressors=regressors[: origins.rows[0]]
            )
            estimator = pooled_estimator(self.models.single(i, self.training, known), self.subclass)
        else:
            known = self.rows.known(i, False, self.rows.own_clock(i), None)
            estimator = self.estimator_of(self.rows.ids[i], self.subclass)
        n_known = known.n_rows
        is_same = start == 0 and np.array_equal(y[:n_known], known.y, equal_nan=True)
        follows = is_same and origins.rows[0] >= n_known
        first = n_known if follows else 0

        y = np.append(y[first:], full_nan(origins.n_steps))
        future = origins.future[origins.future_rows[-1] :][: origins.n_steps]
        regressors = np.vstack([regressors[first:], future])
        start += first
        X = series_frame(self.roles, y, regressors, _labels_from(known, start, len(y)))
        if methods == FORECASTING:
            return ThroughForecast(estimator, X, y, start, follows).forecast(origins)
        steps = np.arange(start, start + len(y))
        through = ThroughPredict(estimator, X, estimator.observed_, 0 * steps, steps, follows)
        alone = origins.series._replace(indices=np.zeros(1, np.int64))
        return through.forecast(origins._replace(series=alone))

    def warn_of_horizon(self, horizon: int) -> None:
        """Warn if a regressor is made from values of y that are unknown so many steps ahead."""
        if horizon > 1 and self.roles.varying:
            y, regressors = self.training.known(int(self.rows.lengths.argmax())).series()
            if not (np.isinf(y).any() or np.isinf(regressors).any()):
                warn_of_horizon(
                    lags_of_regressors(regressors, y), self.roles.regressor_names, horizon
                )

    def regressors_of(
        self, table: Table, name: str = "X", optional: Sequence[int] = ()
    ) -> list[Array]:
        """A column for each regressor that the models get, in new rows."""
        columns = regressors_in(self.roles, table, name, optional=optional)
        return columns if self.is_pooled else with_own_levels(self.roles, self.rows, table, columns)

    def _holes_of(self, i: int) -> str:
        """A sentence on the holes of series i, if a stray time may have made them.

        A stray time makes the time step finer, and so leaves holes that the user does not know of.
        """
        is_hole = np.isnan(self.training.known(i).y)
        if not 0.1 < is_hole.mean() < 1:
            return ""
        step = self.rows.clocks[self.rows.clock_of[i]].describe()
        return (
            f" The time step is {step}, and {is_hole.sum()} of the series' {len(is_hole)} steps "
            "have no value. If that step is too fine, drop the stray times."
        )

    def _has_model(self, indices: Array) -> Array:
        has_failed = np.isin(indices, list(self.models.failures))
        return np.asarray(~has_failed & ((indices >= 0) | self.is_pooled))

    def _with_history(self, ids: list[Any], history: Table | None) -> PanelRows:
        if history is None:
            return self.rows.take(ids)
        wanted = set(ids)
        given = set(history.ids)
        rows = self.rows.take(ids, np.array([key not in given for key in ids]))
        is_wanted = np.array([key in wanted for key in history.ids])[history.series]
        if not is_wanted.any():
            return rows
        history = without_infinity(history if is_wanted.all() else history.take(is_wanted))
        y = observations_in(self.roles, history, "history")
        return rows.merged(history, y, self.regressors_of(history, "history"))[0]

    def _refuse_new(self, rows: PanelRows, indices: Array) -> None:
        is_refused = indices < 0
        remedy = "Fit again with them, or use pooled=True, which serves any series that has a past."
        if self.is_pooled and is_refused.any():
            is_refused &= np.isnan(np.fmax.reduceat(rows.y, rows.bounds[:-1]))
            remedy = "A pooled model can serve them, given their past: pass it as history=."
        if is_refused.any():
            new = [rows.ids[i] for i in np.flatnonzero(is_refused)[:5]]
            raise ValueError(
                f"fit never saw {is_refused.sum()} of these ids, such as {new}; those that it saw "
                f"are such as {self.rows.ids[:3]}. {remedy} {_SORT_ADVICE}"
            )

    def _future_regressors(
        self, rows: PanelRows, future: Table | None, steps: int
    ) -> tuple[PanelRows, Array, Array]:
        """Place the future X.

        It returns the rows on clocks that reach X's times, the (series, steps, n_regressors) values
        that X gives, and for each series and step whether X has the row or it is not needed.
        """
        regressors = full_nan(len(rows.ids), steps, self.roles.n_regressors)
        is_given = np.full((len(rows.ids), steps), not self.roles.varying)
        self.warn_of_horizon(steps)
        if future is not None:
            is_wanted = (rows.indices_of(future.ids) >= 0)[future.series]
            future = without_infinity(future.take(is_wanted)) if is_wanted.any() else None
        if future is not None:
            columns = self.regressors_of(future, optional=self.roles.static)
            rows, series, offsets = rows.located(future)
            step = offsets - rows.ends[series]
            inside = np.flatnonzero((step >= 0) & (step < steps))
            if len(inside):
                refuse_repeats(future.take(inside), (series * steps + step)[inside], is_given.size)
            is_given[series] = False  # a series that X speaks of needs all its steps there
            is_given[series[inside], step[inside]] = True
            for j, column in enumerate(columns):
                regressors[series[inside], step[inside], j] = column[inside]
        return rows, regressors, is_given

    def _refuse_unknown_future(self, rows: PanelRows, future: Table) -> None:
        new = [
            key for key in future.ids if key not in rows.index_of and key not in self.rows.index_of
        ]
        if new:
            raise ValueError(
                f"fit never saw {len(new)} of the ids in X, or they were dropped, such as "
                f"{new[:5]}. Leave their rows out. A pooled model can forecast them, given their "
                "past as history=."
            )


def refuse_unknown_ids(ids: list[Any], known: Collection[Any]) -> None:
    """Raise if the argument ``series`` names ids that are not among the ``known`` ones."""
    if unknown := [key for key in ids if key not in known]:
        raise ValueError(
            f"series has {len(unknown)} ids that the model does not hold, such as {unknown[:5]}. "
            f"Those that it holds are such as {sorted(known, key=str)[:3]}."
        )


def _as_series(rows: PanelRows, indices: Array) -> Series:
    return Series(
        rows.y,
        rows.regressors,
        rows.bounds[:-1],
        rows.first_offsets - rows.training_offsets,
        indices,
    )


def _labels_from(known: KnownRows, start: int, n: int) -> TimeIndex | None:
    """The labels of n rows from the time step ``start``, if the clock of ``known`` can tell."""
    if known.clock is None:
        return None
    n_before = max(known.n_rows - start, 0)
    n_after = max(start + n - known.n_rows, 0)
    before = known.clock.labels_before(max(n_before, 1))
    after = known.clock.labels_after(max(n_after, 1), guess=True)
    if before is None or after is None or len(before) < n_before:
        return None
    values = np.concatenate([before.values[len(before) - n_before :], after.values[:n_after]])
    return before.with_values(values[max(start - known.n_rows, 0) :][:n])


def _warn_of_faults(faults: dict[Any, str]) -> None:
    """Warn once of the series that have a model, but could not be predicted."""
    if faults:
        first, reason = next(iter(faults.items()))
        warn(
            f"{len(faults)} series could not be predicted, and get NaN. The first is {first!r}: "
            f"{reason}",
            UserWarning,
        )
