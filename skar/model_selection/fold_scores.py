"""The scores of some orders on one fold: one fit at a time, or all from one family."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from skar.arrays import Array, full_nan
from skar.estimation.ar.fit import METHODS, model_from_solution
from skar.estimation.ar.order_family import Solution
from skar.estimation.estimates import Estimates
from skar.estimation.order_limits import has_enough_rows, too_few_rows_error
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.estimators.ar import ARRegressor
from skar.exceptions import collected_doubts
from skar.filtering.model import intercept_of
from skar.inputs.containers.frames import as_slice
from skar.inputs.lag_table import Breaks
from skar.model_selection.dataset import Dataset
from skar.model_selection.held_out import hold_out, predict_fold
from skar.model_selection.scoring import COMMON_METRICS, score_one, score_together
from skar.model_selection.splits import Fold
from skar.process.polynomials import ar_polynomial

_CHUNK_VALUES = 1 << 17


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

    @property
    def has_fast_path(self) -> bool:
        """Whether all orders of a fold can come from one family."""
        roles = self.dataset.roles
        is_bare = roles is not None and not roles.regressors and roles.horizon == 1
        return type(self.estimator) is ARRegressor and is_bare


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


def score_fold(search: OrderSearch, fold: Fold, orders: Array) -> FoldScores:
    """One task of a search. It may run in another process, so it hands back its doubts."""
    dataset = search.dataset
    is_fast = search.has_fast_path
    if is_fast and dataset.predictors is not None and dataset.predictors.lagged:
        parts = (fold.train, fold.past_and_test)
        is_fast = not any(
            Breaks.find(dataset.predictors.take(rows).lagged, dataset.values[rows])
            for rows in parts
        )
    with collected_doubts() as doubts:
        scores = (score_order_family if is_fast else score_each_order)(search, fold, orders)
    scores.doubts = doubts
    return scores


def score_each_order(search: OrderSearch, fold: Fold, orders: Array) -> FoldScores:
    """Fit and score each order in turn."""
    scores = FoldScores.empty(len(orders))
    for i, order in enumerate(orders.tolist()):
        estimator, start = search.at(order), time.perf_counter()
        try:
            result = hold_out(search.dataset, estimator, fold, search.horizon)
            fitted = time.perf_counter()
            scores.score[i] = score_one(
                search.scorer, search.dataset, estimator, fold, result, search.horizon
            )
        except ValueError as error:
            scores.failures[order] = str(error)
            continue
        scores.sigma2[i], scores.notes = result.sigma2, scores.notes + result.notes
        scores.fit_time[i], scores.score_time[i] = fitted - start, time.perf_counter() - fitted
    return scores


def score_order_family(search: OrderSearch, fold: Fold, orders: Array) -> FoldScores:
    """The same scores from one family of models."""
    start, settings = time.perf_counter(), search.estimator._settings()._replace(order=0)
    y = search.dataset.values[as_slice(fold.train)]
    regression = Regression(y, np.empty((len(y), 0)), settings.diff, settings.fit_intercept)
    series = regression.working_series(np.empty(0))
    feasible = np.array([has_enough_rows(series, settings, order) for order in orders.tolist()])
    scores = FoldScores.empty(len(orders))
    scores.failures = {
        k: str(too_few_rows_error(series, settings, k)) for k in orders[~feasible].tolist()
    }
    if not feasible.any():
        return scores
    try:
        family = METHODS[settings.method](series, int(orders[feasible].max()), settings.alpha)
        solution = family.solve(orders[feasible])
        fitted = time.perf_counter()
        scores.score[feasible] = _score_family(search, fold, series, solution, orders[feasible])
    except ValueError:
        return score_each_order(search, fold, orders)  # to tell which orders fail, and why
    scores.sigma2[feasible], scores.notes = solution.sigma2, solution.notes
    scores.fit_time[:] = (fitted - start) / len(orders)
    scores.score_time[:] = (time.perf_counter() - fitted) / len(orders)
    return scores


def _score_family(
    search: OrderSearch, fold: Fold, series: WorkingSeries, solution: Solution, orders: Array
) -> Array:
    dataset, test = search.dataset, as_slice(fold.test)
    first = fold.test[0] - (len(solution.coef) + series.diff + search.horizon - 1)
    needed, actual = dataset.values[max(first, 0) : fold.test[-1] + 1], dataset.values[test]
    name = search.scoring if isinstance(search.scoring, str) else ""
    is_plain = isinstance(test, slice) and first >= fold.start and not np.isnan(needed.sum())
    if is_plain and name in COMMON_METRICS and (name != "r2" or np.ptp(actual) > 0):
        with np.errstate(over="ignore", invalid="ignore"):
            chunks = _error_chunks(series, solution, needed, len(actual), search.horizon)
            return score_together(name, actual, chunks)
    assert dataset.roles is not None
    assert dataset.predictors is not None
    rows, method, scores = as_slice(fold.past_and_test), search.estimator.method, []
    X, y = dataset.predictors.take(rows), dataset.values[rows]
    for i, order in enumerate(orders.tolist()):
        model = model_from_solution(series, solution, i, order, exact=method == "mle")
        estimates = Estimates(model, np.empty(0), method, series.fit_intercept)
        result = predict_fold(
            estimates, dataset.roles, X, y, fold.test - fold.start, search.horizon
        )
        scores.append(
            score_one(search.scorer, dataset, search.at(order), fold, result, search.horizon)
        )
    return np.array(scores)


def _error_chunks(
    series: WorkingSeries, solution: Solution, values: Array, n_test: int, horizon: int
) -> Iterator[tuple[slice, Array]]:
    """Errors of all orders on the last ``n_test`` values, by one matrix product per chunk."""
    base = values[0] if series.diff else series.centre
    weights = step_weights = -ar_polynomial(solution.coef, series.diff)[1:]
    constant = step_constant = intercept_of(
        solution.coef, series.centre if series.diff else 0.0, solution.constant
    )
    # One step further ahead, the model's own prediction stands in for the newest value.
    for _ in range(horizon - 1 if len(weights) else 0):
        constant = constant + weights[0] * step_constant
        weights = np.vstack([weights[1:], np.zeros_like(weights[:1])]) + weights[0] * step_weights
    centred, n_lags = values - base, len(weights)
    windows = np.lib.stride_tricks.sliding_window_view(centred, n_lags)
    backwards, actual = np.ascontiguousarray(weights[::-1]), centred[len(centred) - n_test :]
    size = max(_CHUNK_VALUES // max(weights.shape), 1)
    for start in range(0, n_test, size):
        rows = slice(start, min(start + size, n_test))
        errors = np.ascontiguousarray(windows[rows]) @ backwards
        errors += constant
        errors -= actual[rows, None]
        yield rows, errors
