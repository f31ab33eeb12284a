"""The scores of some orders on some folds: one fit at a time, or many from shared sums."""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from skar.arrays import Array, full_nan
from skar.estimation.ar.fit import METHODS, model_from_solution
from skar.estimation.ar.ranges import RangeFits, fit_ranges
from skar.estimation.criteria import has_enough_rows, too_few_rows_error
from skar.estimation.records import ARSettings, Estimates
from skar.estimation.regression import Regression
from skar.exceptions import collected_doubts
from skar.filtering.model import ARIMAModel
from skar.inputs.known_rows import Breaks
from skar.model_selection.closed_forms import (
    can_fit_range,
    error_chunks,
    has_order_family,
    range_settings,
    regression_error_chunks,
)
from skar.model_selection.dataset import Dataset, FoldRows
from skar.model_selection.held_out import HeldOut, hold_out, predict_fold
from skar.model_selection.pipelines import last_step
from skar.model_selection.scoring import COMMON_METRICS, score_one, score_together
from skar.model_selection.splits import Fold
from skar.results.fitted_arima import FittedARIMA


@dataclass(frozen=True)
class OrderSearch:
    """What stays the same across folds and orders."""

    dataset: Dataset
    estimator: Any
    parameter: str
    scoring: Any
    scorer: Any
    horizon: int

    def at(self, order: int) -> Any:
        """The estimator with that order."""
        return clone(self.estimator).set_params(**{self.parameter: order})

    def fold_rows(self, fold: Fold) -> FoldRows | None:
        """The fold as arrays, if the order is that of a last step which is one of skar's own."""
        owner = self.estimator.get_params().get(self.parameter.rpartition("__")[0], self.estimator)
        return (
            self.dataset.fold_rows(self.estimator, fold)
            if owner is last_step(self.estimator)
            else None
        )

    def shares_work(self, rows: FoldRows | None) -> bool:
        """Whether the orders of a fold are best fitted together."""
        last = last_step(self.estimator)
        if rows is None or not has_order_family(last):
            return False
        return not rows.roles.regressors or (
            range_settings(last) is not None and _is_unbroken(rows)
        )


@dataclass
class FoldScores:
    """A value per order; NaN for one that failed."""

    score: Array
    sigma2: Array
    fit_time: Array
    score_time: Array
    failures: dict[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    doubts: dict[str, str] = field(default_factory=dict)

    @classmethod
    def empty(cls, n: int) -> "FoldScores":
        """Room for n orders."""
        return cls(
            score=full_nan(n), sigma2=full_nan(n), fit_time=np.zeros(n), score_time=np.zeros(n)
        )


Task = list[tuple[Fold, FoldRows | None]]


def score_folds(search: OrderSearch, task: Task, orders: Array) -> list[FoldScores]:
    """One task of a search. It may run in another process, so it hands back its doubts."""
    results = [FoldScores.empty(len(orders)) for _ in task]
    with collected_doubts() as doubts:
        rows = task[0][1]
        if rows is not None and rows.roles.regressors and search.shares_work(rows):
            _score_regressions(search, task, orders, results)
        for (fold, rows), scores in zip(task, results, strict=True):
            if rows is not None and not rows.roles.regressors and search.shares_work(rows):
                _score_family(search, fold, rows, orders, scores)
            is_left = np.isnan(scores.sigma2) & ~np.isin(orders, list(scores.failures))
            for i in np.flatnonzero(is_left).tolist():
                score_alone(search, fold, rows, int(orders[i]), scores, i)
    results[0].doubts = doubts
    return results


def score_alone(
    search: OrderSearch, fold: Fold, rows: FoldRows | None, order: int, scores: FoldScores, i: int
) -> None:
    """Fit and score one order, as entry ``i`` of ``scores``."""
    estimator, start = search.at(order), time.perf_counter()
    try:
        if rows is None:
            result = hold_out(search.dataset, estimator, fold, search.horizon)
        else:
            fitted = last_step(estimator)._fit_rows(rows.roles, rows.known)
            result = predict_fold(fitted, rows, search.horizon)
        predicted = time.perf_counter()
        scores.score[i] = score_held_out(search, order, fold, result)
    except ValueError as error:
        scores.failures[order] = str(error)
        return
    scores.sigma2[i], scores.notes = result.sigma2, scores.notes + result.notes
    scores.fit_time[i], scores.score_time[i] = predicted - start, time.perf_counter() - predicted


def score_held_out(search: OrderSearch, order: int, fold: Fold, result: HeldOut) -> float:
    """The score of the usable test rows."""
    actual = search.dataset.values[fold.test[result.usable]]
    errors = result.predictions[result.usable] - actual
    # A scorer's checks take longer than a closed-form fit.
    if len(actual) > 1 and _has_formula(search, actual) and np.isfinite(errors).all():
        with np.errstate(over="ignore"):
            return float(
                score_together(search.scoring, actual, [(slice(None), errors[:, None])])[0]
            )
    return score_one(search.scorer, search.dataset, search.at(order), fold, result, search.horizon)


def _has_formula(search: OrderSearch, actual: Array) -> bool:
    name = search.scoring if isinstance(search.scoring, str) else ""
    return name in COMMON_METRICS and (name != "r2" or bool(np.ptp(actual) > 0))


def _is_unbroken(rows: FoldRows) -> bool:
    known = rows.known
    return known.breaks is None and not np.isnan(known.y.sum() + known.regressors.sum())


def _score_family(
    search: OrderSearch, fold: Fold, rows: FoldRows, orders: Array, scores: FoldScores
) -> None:
    """All orders of a series without regressors come from one family of models."""
    start, settings = time.perf_counter(), last_step(search.estimator)._settings()._replace(order=0)
    y, regressors = rows.known.series()
    series = Regression(y, regressors, settings.diff, settings.fit_intercept).working_series(
        np.empty(0)
    )
    feasible = np.array([has_enough_rows(series, settings, order) for order in orders.tolist()])
    scores.failures = {
        k: str(too_few_rows_error(series, settings, k)) for k in orders[~feasible].tolist()
    }
    if not feasible.any():
        return
    try:
        family = METHODS[settings.method](series, int(orders[feasible].max()), settings.alpha)
        solution = family.solve(orders[feasible])
        fitted, horizon = time.perf_counter(), max(search.horizon, rows.roles.horizon)
        needed = _rows_for_metric(search, rows, len(solution.coef) + series.diff)
        if needed is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                chunks = error_chunks(
                    solution, series.diff, series.centre, rows.y[needed], len(rows.test), horizon
                )
                scores.score[feasible] = score_together(search.scoring, rows.y[rows.test], chunks)
        else:
            for j, i in enumerate(np.flatnonzero(feasible).tolist()):
                model = model_from_solution(
                    series, solution, j, orders[i], exact=settings.method == "mle"
                )
                scores.score[i] = _score_model(search, fold, rows, settings, model, np.empty(0))
    except ValueError:
        return  # fitting the orders one by one tells which of them fail, and why
    scores.sigma2[feasible], scores.notes = solution.sigma2, solution.notes
    scores.fit_time[:] = (fitted - start) / len(orders)
    scores.score_time[:] = (time.perf_counter() - fitted) / len(orders)


def _score_regressions(
    search: OrderSearch, task: Task, orders: Array, results: list[FoldScores]
) -> None:
    """With regressors, all orders of all the task's folds come from one set of cross-products."""
    start, settings = time.perf_counter(), last_step(search.estimator)._settings()._replace(order=0)
    fold_rows = [rows for _, rows in task if rows is not None]
    if len(task) == 1:
        y, regressors = fold_rows[0].known.series()
        starts, stops = np.array([[0], [len(y)]])
    else:
        assert search.dataset.predictors is not None
        y, regressors = search.dataset.values, search.dataset.predictors.regressors
        starts, stops = np.array([(fold.train[0], fold.train[-1] + 1) for fold, _ in task]).T
    shortest, k, diff = int((stops - starts).min()), regressors.shape[1], int(settings.diff)
    which = np.flatnonzero(
        [can_fit_range(settings, shortest, order, k) for order in orders.tolist()]
    )
    if len(which) == 0:
        return
    fits = fit_ranges(settings, y, regressors, starts, stops, orders[which])
    fit_time = (time.perf_counter() - start) / len(task) / len(orders)
    for f, (rows, scores) in enumerate(zip(fold_rows, results, strict=True)):
        start, own = time.perf_counter(), RangeFits(*(field[..., f, :] for field in fits))
        needed = _rows_for_metric(search, rows, len(own.coef) + diff)
        horizon = max(search.horizon, rows.roles.horizon)
        if needed is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                chunks = regression_error_chunks(
                    own, diff, rows.y[needed], rows.X.regressors[needed], len(rows.test), horizon
                )
                scores.score[which] = score_together(search.scoring, rows.y[rows.test], chunks)
            scores.sigma2[which] = own.sigma2
        else:
            for j in np.flatnonzero(~np.isnan(own.sigma2)).tolist():
                model = _model_of(own, j, int(orders[which[j]]), diff, rows)
                with suppress(ValueError):  # which a fit by itself will raise again
                    scores.score[which[j]] = _score_model(
                        search, task[f][0], rows, settings, model, own.exog_coef[:, j]
                    )
                    scores.sigma2[which[j]] = model.sigma2
        scores.score[np.isnan(scores.sigma2)] = np.nan
        scores.fit_time[:] = fit_time
        scores.score_time[:] = (time.perf_counter() - start) / len(orders)


def _model_of(fits: RangeFits, j: int, order: int, diff: int, rows: FoldRows) -> ARIMAModel:
    errors = rows.known.y - rows.known.regressors @ fits.exog_coef[:, j]
    return ARIMAModel(
        coef=fits.coef[:order, j],
        sigma2=float(fits.sigma2[j]),
        centre=float(fits.centre[j]),
        marginal_mean=float(errors.mean()),
        marginal_variance=float(errors.var()),
        constant=float(fits.constant[j]),
        diff=diff,
    )


def _rows_for_metric(search: OrderSearch, rows: FoldRows, n_lags: int) -> slice | None:
    """The test rows with their past, if a common metric can be had for all orders at once."""
    test = rows.test
    first = int(test[0]) - (n_lags + max(search.horizon, rows.roles.horizon) - 1)
    needed = slice(max(first, 0), None)
    is_plain = first >= 0 and test[-1] - test[0] + 1 == len(test) and bool(rows.roles.observed)
    if not is_plain or Breaks.find(rows.X.lagged, rows.y):
        return None
    if np.isnan(rows.y[needed].sum() + rows.X.regressors[needed].sum()):
        return None
    return needed if _has_formula(search, rows.y[test]) else None


def _score_model(
    search: OrderSearch,
    fold: Fold,
    rows: FoldRows,
    settings: ARSettings,
    model: ARIMAModel,
    exog_coef: Array,
) -> float:
    estimates = Estimates(model, exog_coef, settings.method, settings.fit_intercept)
    result = predict_fold(FittedARIMA(estimates, rows.roles, rows.known), rows, search.horizon)
    return score_held_out(search, len(model.coef), fold, result)
