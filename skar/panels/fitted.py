"""A fitted panel in memory: where new rows go, and what its models make of them."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import clone

from skar.arrays import Array, full_nan
from skar.estimation.records import Estimates
from skar.estimators.ar import ARRegressor
from skar.exceptions import warn_of_input
from skar.filtering.predict import Prediction
from skar.inputs.panel.rows import PanelRows, refuse_repeats, spans
from skar.inputs.panel.table import Layout, Table
from skar.inputs.panel.training import observations_in, regressors_in, series_in, without_infinity
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.roles.evidence import lags_of_regressors, warn_of_horizon
from skar.inputs.time.clock import FUTURE_ADVICE
from skar.panels.batched import BatchedModels, can_batch
from skar.panels.faults import warn_of_errors
from skar.panels.models import Outlook, PanelModels, Trained, no_forecasts
from skar.panels.pooled import PooledAverage, PooledLags, PooledModels
from skar.panels.pooling import Pool, fit_pool
from skar.panels.separate import SeparateModels
from skar.panels.stretches import Stretches
from skar.results.fitted_arima import FittedARIMA
from skar.results.forecast import FAN_LEVELS, Forecast, ForecastContext, n_shown
from skar.results.panel_labels import PanelLabels
from skar.storage.state import stored_as

MAX_FORECASTS = 10**8
_SORT_ADVICE = (
    "scikit-learn splits by row, so sort the frame by time before cross-validation, or use "
    "skar.backtest."
)


class Plan(NamedTuple):
    """How to fit."""

    estimator: Any
    pooled: bool
    n_jobs: int | None = None
    verbose: int = 0

    def models(self, trained: Trained, pool: Pool | None = None) -> PanelModels:
        """The models of a panel; or of a part of one, given the ``pool`` of all parts."""
        estimator, (roles, rows) = self.estimator, trained
        if self.pooled:
            pool = pool or fit_pool(
                estimator, lambda work: [work(rows)], len(roles.regressors), rows
            )
            return pool.models(estimator, trained, self.n_jobs, self.verbose)
        if can_batch(estimator, roles):
            return BatchedModels.fit(estimator._settings(), trained, self.n_jobs, self.verbose)
        return SeparateModels.fit(estimator, trained, self.n_jobs, self.verbose)


class Placed(NamedTuple):
    """New rows among their series."""

    ids: list[Any]
    stretches: Stretches  # one for each id
    positions: Array  # of each new row


@stored_as("fitted_panel")
@dataclass(frozen=True)
class FittedPanel:
    """The state of a `PanelRegressor`, or of one partition of it."""

    layout: Layout
    roles: ColumnRoles
    rows: PanelRows
    models: PanelModels

    @property
    def trained(self) -> Trained:
        """What the models need of the panel."""
        return Trained(self.roles, self.rows)

    @property
    def is_pooled(self) -> bool:
        """Whether the models serve series that they were not fitted to."""
        return isinstance(self.models, PooledModels | PooledAverage)

    def report(self) -> tuple[dict[Any, str], dict[Any, tuple[str, ...]], int]:
        """The failures and the notes by id, and the number of series."""
        ids, models = self.rows.ids, self.models
        notes = {ids[i] if i >= 0 else None: each for i, each in models.notes.items()}
        return (
            {ids[i]: why + self._holes_of(i) for i, why in models.failures.items()},
            notes,
            len(ids),
        )

    def place(
        self, table: Table, history: Table | None = None, *, is_strict: bool = True
    ) -> Placed:
        """Lay new rows over the known ones, or over ``history`` in the series that it has."""
        table = without_infinity(table)
        rows, shown = self._with_history(table.ids, history), series_in(self.roles, table)
        numbers, has_past = self.rows.numbers_of(table.ids), rows.lengths > 0
        rows, positions = rows.merged(table, shown, regressors_in(self.roles, table))
        if is_strict:
            self._refuse_new(rows, numbers)
        firsts, lasts = spans(table.series, positions, len(table.ids))
        stretches = Stretches.after(rows, numbers)._replace(firsts=firsts, stops=lasts + 1)
        is_earlier = (lasts - rows.bounds[:-1] + stretches.shifts < 0) & has_past & (numbers >= 0)
        if is_earlier.any() and history is None:
            warn_of_input(
                "future",
                f"By their times, the rows of series such as {table.ids[is_earlier.argmax()]!r} "
                f"come before those that the model was trained on. {FUTURE_ADVICE} {_SORT_ADVICE}",
            )
        return Placed(table.ids, stretches, positions)

    def predict(self, placed: Placed, with_variance: bool, horizon: int = 1) -> Prediction:
        """A prediction for each new row. It is NaN where a regressor or the model is missing."""
        stretches, positions = placed.stretches, placed.positions
        out = Prediction(full_nan(len(stretches.y)), full_nan(len(stretches.y) * with_variance))
        which = self._served(stretches.numbers)
        if len(which):
            errors = self.models.predict(self.trained, stretches.take(which), horizon, out)
            warn_of_errors({placed.ids[which[j]]: reason for j, reason in errors.items()})
        is_missing = np.isnan(stretches.regressors[positions]).any(axis=1)
        mean = np.where(is_missing, np.nan, out.mean[positions])
        return Prediction(
            mean,
            np.where(is_missing, np.nan, out.variance[positions])
            if with_variance
            else out.variance,
        )

    def forecast(self, outlook: Outlook, future: Table | None, history: Table | None) -> Forecast:
        """Continue each series, or each that ``history`` has. ``outlook`` lacks the regressors."""
        rows = self.rows if history is None else self._with_history(history.ids, history)
        numbers, steps = self.rows.numbers_of(rows.ids), outlook.steps
        self._refuse_new(rows, numbers)
        if steps * len(numbers) > MAX_FORECASTS:
            raise ValueError(
                f"{steps:,} steps of {len(numbers):,} series are above the limit of "
                f"{MAX_FORECASTS:,} forecasts. Ask for fewer steps, or use a Dask DataFrame."
            )
        which = self._served(numbers)
        rows, regressors = self._future_regressors(rows, future, steps, which)
        outlook, stretches = outlook._replace(regressors=regressors), Stretches.after(rows, numbers)
        answers = no_forecasts(outlook)
        if len(which):
            answers.fill(
                which,
                self.models.forecast(self.trained, stretches.take(which), outlook.take(which)),
            )
        warn_of_errors({rows.ids[j]: reason for j, reason in answers.errors.items()})
        answers.values[..., list(answers.errors)] = np.nan
        answers.values[:, np.isnan(regressors).any(axis=2).T] = np.nan
        mean, se, lower, upper = answers.values[:4]
        labels = PanelLabels.after(self.layout, rows, steps)
        recent = stretches._replace(
            begins=np.maximum(stretches.begins, stretches.firsts - n_shown(steps))
        )
        context = ForecastContext(
            history=recent.pasts(),
            history_index=None,
            library=self.layout.library,
            inner_bounds=dict(zip(FAN_LEVELS, np.split(answers.values[4:], 2), strict=True)),
            panel=labels,
        )
        index, ids = labels.index(steps), list(rows.ids)
        return Forecast(mean, se, lower, upper, index, outlook.level, _context=context, columns=ids)

    def updated(self, table: Table) -> Self:
        """The panel with later rows. A pooled one takes new series too."""
        table = without_infinity(table)
        new = [key for key in table.ids if key not in self.rows.numbers]
        old = self.rows.take([*self.rows.ids, *new]) if new else self.rows
        y, regressors = observations_in(self.roles, table), regressors_in(self.roles, table)
        rows, positions = old.merged(table, y, regressors)
        self._refuse_new(rows, self.rows.numbers_of(rows.ids))
        series = old.numbers_of(table.ids)[table.series]
        first_new = rows.bounds[:-1] + rows.origins - rows.starts + old.lengths
        is_known = (positions < first_new[series]) & (old.lengths > 0)[series]
        if is_known.any():
            row = int(is_known.argmax())
            raise ValueError(
                "update appends observations, but some of these rows are no later than the known "
                f"ones of their series, such as ({table.ids[table.series[row]]!r}, "
                f"{table.times.text(table.moments[row])}). Pass only the new rows."
            )
        return replace(self, rows=replace(rows, origins=rows.starts))

    def estimator_of(self, key: Any, estimator: Any) -> Any:
        """A fitted copy of ``estimator`` for one series, which shares no array with the panel."""
        i, rows = self.rows.numbers[key], self.rows
        if i in self.models.failures:
            raise ValueError(f"Series {key!r} has no model. {self.models.failures[i]}")
        if isinstance(self.models, PooledLags):
            self.models.find_errors(self.trained)
        own = rows.take([key])
        known = own.known(0, bool(self.roles.observed), own.own_clock(0), self.layout.library)
        fitted, estimator = self.models.single(i, self.roles, known), clone(estimator)
        if isinstance(fitted, FittedARIMA) and self.is_pooled:
            estimator = ARRegressor(**_ar_parameters(fitted.estimates))
        elif isinstance(fitted, FittedARIMA):
            fitted = replace(fitted, max_history=estimator._max_history())
        return estimator._adopt(deepcopy(fitted))

    def warn_of_horizon(self, horizon: int) -> None:
        """Warn if a regressor is made from values of y that are unknown so many steps ahead."""
        if horizon > 1 and self.roles.regressors:
            y, regressors = self.trained.known(int(self.rows.lengths.argmax())).series()
            if not (np.isinf(y).any() or np.isinf(regressors).any()):
                warn_of_horizon(
                    lags_of_regressors(regressors, y), self.roles.regressor_names, horizon
                )

    def _holes_of(self, i: int) -> str:
        """A stray time makes the step finer, and so makes holes that the user does not know of."""
        is_hole = np.isnan(self.trained.known(i).y)
        if not 0.1 < is_hole.mean() < 1:
            return ""
        step = self.rows.clocks[self.rows.clock_of[i]].describe()
        return (
            f" The time step is {step}, and {is_hole.sum()} of the series' {len(is_hole)} steps "
            "have no value. If that step is too fine, drop the stray times."
        )

    def _served(self, numbers: Array) -> Array:
        """Which of these series have a model."""
        has_model = ~np.isin(numbers, list(self.models.failures)) & (
            (numbers >= 0) | self.is_pooled
        )
        return np.flatnonzero(has_model)

    def _with_history(self, ids: list[Any], history: Table | None) -> PanelRows:
        if history is None:
            return self.rows.take(ids)
        wanted, given = set(ids), set(history.ids)
        rows = self.rows.take(ids, np.array([key not in given for key in ids]))
        is_wanted = np.array([key in wanted for key in history.ids])[history.series]
        if not is_wanted.any():
            return rows
        history = without_infinity(history if is_wanted.all() else history.take(is_wanted))
        y = observations_in(self.roles, history, "history")
        return rows.merged(history, y, regressors_in(self.roles, history, "history"))[0]

    def _refuse_new(self, rows: PanelRows, numbers: Array) -> None:
        is_refused = numbers < 0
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
        self, rows: PanelRows, future: Table | None, steps: int, served: Array
    ) -> tuple[PanelRows, Array]:
        """The rows on clocks that know the future's times, and (series, step, regressor) values."""
        regressors = full_nan(len(rows.ids), steps, len(self.roles.regressors))
        if not self.roles.regressors:
            return rows, regressors
        self.warn_of_horizon(steps)
        if future is not None:
            self._refuse_unknown_future(rows, future)
            is_wanted = (rows.numbers_of(future.ids) >= 0)[future.series]
            future = without_infinity(future.take(is_wanted)) if is_wanted.any() else None
        if future is not None:
            columns = regressors_in(self.roles, future)
            rows, series, offsets = rows.located(future)
            step = offsets - rows.ends[series]
            inside = np.flatnonzero((step >= 0) & (step < steps))
            if len(inside):
                refuse_repeats(
                    future.take(inside), (series * steps + step)[inside], regressors.size
                )
            regressors[series[inside], step[inside]] = np.column_stack(columns)[inside]
        lacking = served[np.isnan(regressors[served]).any(axis=(1, 2))]
        if len(lacking):
            warn_of_input(
                "regressors",
                f"X lacks the regressors at some of the next {steps} steps of {len(lacking)} "
                f"series, such as {[rows.ids[i] for i in lacking[:5]]}, and those steps get NaN. "
                "Each series continues from its own last row, so give X the times after that.",
            )
        return rows, regressors

    def _refuse_unknown_future(self, rows: PanelRows, future: Table) -> None:
        new = [
            key for key in future.ids if key not in rows.numbers and key not in self.rows.numbers
        ]
        if new:
            raise ValueError(
                f"fit never saw {len(new)} of the ids in X, such as {new[:5]}. Drop their rows. A "
                "pooled model can forecast them, given their past as history=."
            )


def _ar_parameters(estimates: Estimates) -> dict[str, Any]:
    """Those of an `ARRegressor` with a model of this form."""
    model = estimates.model
    return {
        "order": len(model.coef),
        "method": estimates.method,
        "fit_intercept": estimates.fit_intercept,
        "diff": model.diff,
        "lags": estimates.lags,
        "alpha": estimates.alpha,
        "period": model.period if model.seasonal_diff else "auto",
        "seasonal_diff": model.seasonal_diff,
    }
