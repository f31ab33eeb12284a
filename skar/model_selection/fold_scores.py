"""The scores of some orders on one fold: one fit at a time, or all from one family."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from skar.estimation.autoregression import METHODS, dynamics_of
from skar.estimation.capacity import can_carry, shortfall
from skar.estimation.family import Solution
from skar.estimation.fit import Fit
from skar.estimation.regression import Regression
from skar.estimation.sample import Sample
from skar.estimators.ar import ARRegressor
from skar.inputs.frames import as_slice
from skar.model_selection.held_out import Problem, hold_out, predict_fold
from skar.model_selection.scoring import COMMON_METRICS, score_one, score_together
from skar.model_selection.splits import Fold
from skar.process.arrays import Array, unknown
from skar.process.dynamics import intercept_of
from skar.process.polynomials import ar_polynomial

_CHUNK_VALUES = 1 << 17


@dataclass(frozen=True)
class Search:
    """What stays the same across folds and orders."""

    problem: Problem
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
        columns = self.problem.columns
        return (
            type(self.estimator) is ARRegressor and columns is not None and not columns.regressors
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


def score_plainly(search: Search, fold: Fold, orders: Array) -> FoldScores:
    """Fit and score each order in turn."""
    scores = FoldScores(*unknown(2, len(orders)), *np.zeros((2, len(orders))))
    for i, order in enumerate(orders.tolist()):
        estimator, start = search.at(order), time.perf_counter()
        try:
            result = hold_out(search.problem, estimator, fold, search.horizon)
            fitted = time.perf_counter()
            scores.score[i] = score_one(search.scorer, search.problem, estimator, fold, result)
        except ValueError as error:
            scores.failures[order] = str(error)
            continue
        scores.sigma2[i], scores.notes = result.sigma2, scores.notes + result.notes
        scores.fit_time[i], scores.score_time[i] = fitted - start, time.perf_counter() - fitted
    return scores


def score_at_once(search: Search, fold: Fold, orders: Array) -> FoldScores:
    """The same scores from one family of models."""
    start, settings = time.perf_counter(), search.estimator._settings()._replace(order=0)
    y = search.problem.values[as_slice(fold.train)]
    regression = Regression(y, np.empty((len(y), 0)), settings.diff, settings.fit_intercept)
    sample = regression.sample(np.empty(0))
    carried = np.array([can_carry(sample, settings, order) for order in orders.tolist()])
    scores = FoldScores(*unknown(2, len(orders)), *np.zeros((2, len(orders))))
    scores.failures = {k: str(shortfall(sample, settings, k)) for k in orders[~carried].tolist()}
    if not carried.any():
        return scores
    try:
        family = METHODS[settings.method](sample, int(orders[carried].max()), settings.alpha)
        solution = family.solve(orders[carried])
        fitted = time.perf_counter()
        scores.score[carried] = _score_family(search, fold, sample, solution, orders[carried])
    except ValueError:
        return score_plainly(search, fold, orders)  # to tell which orders fail, and why
    scores.sigma2[carried], scores.notes = solution.sigma2, solution.notes
    scores.fit_time[:] = (fitted - start) / len(orders)
    scores.score_time[:] = (time.perf_counter() - fitted) / len(orders)
    return scores


def _score_family(
    search: Search, fold: Fold, sample: Sample, solution: Solution, orders: Array
) -> Array:
    problem, test = search.problem, as_slice(fold.test)
    first = fold.test[0] - (len(solution.coef) + sample.diff + search.horizon - 1)
    needed, actual = problem.values[max(first, 0) : fold.test[-1] + 1], problem.values[test]
    name = search.scoring if isinstance(search.scoring, str) else ""
    is_plain = isinstance(test, slice) and first >= fold.start and not np.isnan(needed.sum())
    if is_plain and name in COMMON_METRICS and (name != "r2" or np.ptp(actual) > 0):
        with np.errstate(over="ignore", invalid="ignore"):
            chunks = _error_chunks(sample, solution, needed, len(actual), search.horizon)
            return score_together(name, actual, chunks)
    assert problem.columns is not None
    y, method, scores = problem.values[fold.start : fold.test[-1] + 1], search.estimator.method, []
    for i, order in enumerate(orders.tolist()):
        model = dynamics_of(sample, solution, i, order, exact=method == "mle")
        fit = Fit(model, np.empty(0), method, sample.fit_intercept)
        result = predict_fold(fit, y, np.empty((len(y), 0)), problem.columns, fold, search.horizon)
        scores.append(score_one(search.scorer, problem, search.at(order), fold, result))
    return np.array(scores)


def _error_chunks(
    sample: Sample, solution: Solution, values: Array, n_test: int, horizon: int
) -> Iterator[tuple[slice, Array]]:
    """Errors of all orders on the last ``n_test`` values, by one matrix product per chunk."""
    base = values[0] if sample.diff else sample.centre
    weights = step_weights = -ar_polynomial(solution.coef, sample.diff)[1:]
    constant = step_constant = intercept_of(
        solution.coef, sample.centre if sample.diff else 0.0, solution.constant
    )
    # One step further ahead, the model's own prediction stands in for the newest value.
    for _ in range(horizon - 1 if len(weights) else 0):
        constant = constant + weights[0] * step_constant
        weights = np.vstack([weights[1:], 0 * weights[:1]]) + weights[0] * step_weights
    centred, reach = values - base, len(weights)
    windows = np.lib.stride_tricks.sliding_window_view(centred, reach)
    backwards, actual = np.ascontiguousarray(weights[::-1]), centred[len(centred) - n_test :]
    size = max(_CHUNK_VALUES // max(weights.shape), 1)
    for start in range(0, n_test, size):
        rows = slice(start, min(start + size, n_test))
        errors = np.ascontiguousarray(windows[rows]) @ backwards
        errors += constant
        errors -= actual[rows, None]
        yield rows, errors
