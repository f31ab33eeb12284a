"""The scores of some orders on one fold: by any scikit-learn scorer, or for all orders at once."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone

from skar.arrays import EPS, Array, full_nan
from skar.estimation.records import ARSettings
from skar.exceptions import warn_of_input
from skar.inputs.containers.frames import take_rows
from skar.inputs.containers.reading import numeric_columns
from skar.inputs.known_rows import Breaks
from skar.model_selection.dataset import Dataset, FoldArrays, FoldData, FoldModel
from skar.model_selection.forecast_scorer import ForecastScorer
from skar.model_selection.held_out import rows_of_fold
from skar.model_selection.panels import PanelDataset
from skar.model_selection.pipelines import last_step
from skar.model_selection.shared_sums import (
    OrderFits,
    can_fit_orders,
    errors_of_orders,
    fit_orders,
    fit_orders_of_folds,
    shared_settings,
)
from skar.model_selection.splits import Fold


class _Metric(NamedTuple):
    loss: Callable[[Array, Array], Array]  # of each error, given the actual value; it may overwrite
    score: Callable[[Array, Array], Array]  # from the mean loss and the actual values


def _squared(errors: Array, actual: Array) -> Array:
    return np.asarray(np.square(errors, out=errors))


def _absolute(errors: Array, actual: Array) -> Array:
    return np.asarray(np.abs(errors, out=errors))


def _relative(errors: Array, actual: Array) -> Array:
    return np.asarray(np.abs(errors) / np.maximum(np.abs(actual), EPS))


# A scorer's own checks take longer than a closed-form fit, so these are worked out directly.
_COMMON_METRICS = {
    "neg_mean_squared_error": _Metric(_squared, lambda mean, y: -mean),
    "neg_root_mean_squared_error": _Metric(_squared, lambda mean, y: -np.sqrt(mean)),
    "r2": _Metric(_squared, lambda mean, y: 1 - mean / y.var()),
    "neg_mean_absolute_error": _Metric(_absolute, lambda mean, y: -mean),
    "neg_mean_absolute_percentage_error": _Metric(_relative, lambda mean, y: -mean),
}


@dataclass
class FoldScores:
    """The scores of some orders on one fold. Each array has a value per order, or NaN."""

    score: Array
    sigma2: Array
    fit_time: Array
    score_time: Array
    failures: dict[int, str] = field(default_factory=dict)  # by order
    notes: tuple[str, ...] = ()

    @classmethod
    def empty(cls, n: int) -> "FoldScores":
        """Room for n orders."""
        return cls(full_nan(n), full_nan(n), fit_time=np.zeros(n), score_time=np.zeros(n))


class _Predictions(NamedTuple):
    """What one model predicts for the test rows of a fold."""

    model: FoldModel
    predictions: Array  # (horizons, test rows)
    is_scored: Array  # (test rows,)


@dataclass(frozen=True)
class OrderScorer:
    """What stays the same across the folds and the orders of a selector."""

    dataset: Dataset
    estimator: Any
    parameter: str
    scoring: Any
    scorer: Any
    horizons: list[int]

    def at(self, order: int) -> Any:
        """The estimator with that order."""
        return clone(self.estimator).set_params(**{self.parameter: order})

    def tasks(self, folds: list[Fold], orders: Array) -> list[tuple[Any, ...]]:
        """The arguments of `score`. Orders that share work or test rows are one task."""
        if isinstance(self.scorer, ForecastScorer):
            return [(fold, None, orders[[i]], None) for fold in folds for i in range(len(orders))]
        each_fold = [self._fold_data(fold) for fold in folds]
        settings = [self._settings_to_share(data) for data in each_fold]
        fitted: Sequence[OrderFits | None] = [None] * len(folds)
        if settings[0] is not None and None not in settings:
            fitted = fit_orders_of_folds(settings[0], self.dataset, folds, orders)
        tasks: list[tuple[Any, ...]] = []
        for fold, data, own, fits in zip(folds, each_fold, settings, fitted, strict=True):
            if own is not None or isinstance(self.dataset, PanelDataset):
                tasks.append((fold, data, orders, fits))
            else:
                tasks += [(fold, data, orders[[i]], None) for i in range(len(orders))]
        return tasks

    def score(
        self, fold: Fold, data: FoldData, orders: Array, together: OrderFits | None
    ) -> FoldScores:
        """One task of a selector. ``together`` are fits that have been made already."""
        if isinstance(self.scorer, ForecastScorer):
            return self._score_forecasts(fold, int(orders[0]))
        scores = FoldScores.empty(len(orders))
        fits = {i: partial(self._fit_alone, data, k) for i, k in enumerate(orders.tolist())}
        settings = self._settings_to_share(data)
        if settings is not None and isinstance(data, FoldArrays):
            start = time.perf_counter()
            together = together or fit_orders(settings, data, orders)
            scores.fit_time[:] = (time.perf_counter() - start) / len(orders)
            if together is not None:
                self._score_together(settings, data, together, scores, fits)
        results = self._predict_each(fold, fits, orders, scores)
        if isinstance(self.dataset, PanelDataset):
            results = _on_the_same_rows(self.dataset, fold, dict(results), orders, scores)
        for i, result in results:
            start = time.perf_counter()
            try:
                each = range(len(self.horizons))
                scores.score[i] = np.mean(
                    [self._score_one(int(orders[i]), fold, result, k) for k in each]
                )
            except ValueError as error:
                scores.failures[int(orders[i])] = str(error)
                continue
            scores.sigma2[i] = result.model.sigma2
            scores.notes += result.model.notes
            scores.score_time[i] = time.perf_counter() - start
        return scores

    def _fold_data(self, fold: Fold) -> FoldData:
        """The earlier steps of a pipeline are shared, unless the order is one of theirs."""
        owner = self.estimator.get_params().get(self.parameter.rpartition("__")[0], self.estimator)
        shares_steps = owner is last_step(self.estimator)
        return self.dataset.fold_data(self.estimator, fold, shares_steps=shares_steps)

    def _settings_to_share(self, data: FoldData) -> ARSettings | None:
        if not isinstance(data, FoldArrays):
            return None
        settings = shared_settings(last_step(self.estimator))
        return settings if settings is not None and can_fit_orders(settings, data) else None

    def _fit_alone(self, data: FoldData, order: int) -> FoldModel:
        return data.fit(self.at(order))

    def _score_forecasts(self, fold: Fold, order: int) -> FoldScores:
        """A `forecast_scorer` needs the rows as they are, holes and all."""
        scores = FoldScores.empty(1)
        start = time.perf_counter()
        try:
            fitted = self.dataset.fit(self.at(order), fold.train)
            scores.fit_time[0] = time.perf_counter() - start
            scores.score[0] = self.scorer.of_rows(rows_of_fold(self.dataset, fitted, fold))
        except ValueError as error:
            scores.failures[order] = str(error)
        scores.score_time[0] = time.perf_counter() - start - scores.fit_time[0]
        return scores

    def _score_together(
        self,
        settings: ARSettings,
        data: FoldArrays,
        together: OrderFits,
        scores: FoldScores,
        fits: dict[int, partial[FoldModel]],
    ) -> None:
        """Score the orders at once and take them out of ``fits``, or else put their models in."""
        scores.notes += together.notes
        start = time.perf_counter()
        n_lags = len(together.coef) + together.diff
        rows = _rows_with_lags(data, n_lags + self.horizons[-1] - 1)
        actual = data.y[data.test]
        if rows is None or not self._has_formula(actual):
            for j, i in enumerate(together.which.tolist()):
                fits[i] = partial(lambda j: data.model(together.fitted(j, settings, data)), j)
            return
        by_horizon = []
        for horizon in self.horizons:
            own = slice(rows.start + self.horizons[-1] - horizon, None)
            y = data.y[own]
            chunks = errors_of_orders(together, y, data.X.regressors[own], len(actual), horizon)
            by_horizon.append(self._by_formula(actual, chunks))
        scores.score[together.which] = np.mean(by_horizon, axis=0)
        scores.sigma2[together.which] = together.sigma2
        scores.score_time[together.which] = (time.perf_counter() - start) / len(scores.score)
        for i in together.which.tolist():
            del fits[i]

    def _predict_each(
        self, fold: Fold, fits: dict[int, partial[FoldModel]], orders: Array, scores: FoldScores
    ) -> Iterator[tuple[int, _Predictions]]:
        for i, fit in fits.items():
            start = time.perf_counter()
            try:
                model = fit()
                predictions = model.predict(self.horizons).means
            except ValueError as error:
                scores.failures[int(orders[i])] = str(error)
                continue
            scores.fit_time[i] += time.perf_counter() - start
            yield (
                i,
                _Predictions(
                    model,
                    predictions,
                    self.dataset.can_be_scored(fold, model, predictions.sum(axis=0)),
                ),
            )

    def _score_one(self, order: int, fold: Fold, result: _Predictions, k: int) -> float:
        """The score at horizon k, as GridSearchCV would get it, on the rows without a hole."""
        rows = fold.test[result.is_scored]
        if len(rows) == 0:
            raise ValueError("Every test row of a fold has a missing value. Use longer test sets.")
        actual = self.dataset.values[rows]
        errors = result.predictions[k, result.is_scored] - actual
        if len(actual) > 1 and self._has_formula(actual) and np.isfinite(errors).all():
            # scikit-learn averages the scores of several series.
            columns = [each.reshape(len(rows), -1).T for each in (actual, errors)]
            scores = [
                self._by_formula(y, [(slice(None), e[:, None])])
                for y, e in zip(*columns, strict=True)
            ]
            return float(np.mean(scores))
        X = take_rows(self.dataset.X, rows)
        is_next_step = self.horizons == [1] and rows[0] == fold.train[-1] + 1
        refit = partial(self.dataset.fit, self.at(order), fold.train)
        model = _EstimatorForScorer(
            X,
            result._replace(predictions=result.predictions[k]),
            self.horizons[k],
            refit,
            is_next_step,
        )
        return float(self.scorer(model, X, self.dataset.target(rows)))

    def _has_formula(self, actual: Array) -> bool:
        if not isinstance(self.scoring, str) or self.scoring not in _COMMON_METRICS:
            return False
        return self.scoring != "r2" or bool(np.all(np.ptp(actual, axis=0) > 0))

    @np.errstate(over="ignore", invalid="ignore")
    def _by_formula(self, actual: Array, chunks: Iterable[tuple[slice, Array]]) -> Array:
        """The score of each column of errors, which come as (rows, errors) chunks."""
        metric = _COMMON_METRICS[self.scoring]
        total = sum(metric.loss(errors, actual[rows, None]).sum(axis=0) for rows, errors in chunks)
        return metric.score(np.asarray(total) / len(actual), actual)


def _rows_with_lags(data: FoldArrays, n_before: int) -> slice | None:
    """The test rows and ``n_before`` earlier ones, if they are consecutive and all known."""
    test = data.test
    first = int(test[0]) - n_before
    is_consecutive = test[-1] - test[0] + 1 == len(test)
    if first < 0 or not is_consecutive or not data.roles.observed:
        return None
    has_holes = np.isnan(data.y[first:].sum() + data.X.regressors[first:].sum())
    return None if has_holes or Breaks.find(data.X.lagged, data.y) else slice(first, None)


def _on_the_same_rows(
    dataset: PanelDataset,
    fold: Fold,
    results: dict[int, _Predictions],
    orders: Array,
    scores: FoldScores,
) -> Iterator[tuple[int, _Predictions]]:
    """All orders are scored on the same rows, so that none gains by failing on hard series.

    An order that leaves out over a tenth of the rows that another predicts is not scored.
    """
    most = max((result.is_scored.sum() for result in results.values()), default=0)
    for i, result in list(results.items()):
        if result.is_scored.sum() < 0.9 * most:
            scores.failures[int(orders[i])] = "Too many series are too short for the order."
            del results[i]
    is_scored = np.logical_and.reduce([result.is_scored for result in results.values()])
    is_lost = ~is_scored & np.isfinite(dataset.values[fold.test])
    if results and is_lost.any():
        warn_of_input(
            f"Some test rows are left out of every order's score, such as those of series "
            f"{dataset.id_of(fold.test[is_lost.argmax()])!r}. They lack a regressor, or their "
            "series has too few rows before their fold for the highest order. Try lower orders or "
            "later folds, or drop the short series.",
        )
    for i, result in results.items():
        yield i, result._replace(is_scored=is_scored)


class _EstimatorForScorer(RegressorMixin, BaseEstimator):
    """The fold's fitted estimator, but for its answer on the test rows.

    That answer is known, and draws on a past that a plain ``predict`` is not shown. The estimator
    itself is fitted only if a scorer asks for more.
    """

    def __init__(
        self,
        X: Any,
        result: _Predictions,
        horizon: int,
        refit: Callable[[], Any],
        is_next_step: bool,
    ) -> None:
        self.X = X
        self.result = result
        self.horizon = horizon
        self.refit = refit
        self.is_next_step = is_next_step
        self._refitted = result.model.estimator

    def predict(self, X: Any, **options: Any) -> Any:
        asked = {name for name, value in options.items() if value is not None}
        if not options.get("return_std"):
            asked.discard("return_std")
        if asked <= {"return_std"} and (X is self.X or _hold_the_same_numbers(X, self.X)):
            model, predictions, is_scored = self.result
            if not asked:
                return predictions[is_scored]
            return predictions[is_scored], model.predict([self.horizon]).std()[is_scored]
        if not self.is_next_step and "history" not in asked:
            warn_of_input(
                "The scorer predicts rows other than the test rows that it was given. Those get "
                "plain one-step predictions, without the horizon or the rows of the splitter's "
                "gap. Have it call predict on all of X, and pick from the result.",
            )
        return self._estimator().predict(X, **options)

    def _estimator(self) -> Any:
        if self._refitted is None:
            self._refitted = self.refit()
        return self._refitted

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._estimator(), name)

    def __getitem__(self, key: Any) -> Any:
        return self._estimator()[key]


def _hold_the_same_numbers(one: Any, other: Any) -> bool:
    """Whatever their containers."""
    if len(one) != len(other):
        return False
    first, second = (np.array(list(numeric_columns(each).values())) for each in (one, other))
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 0, equal_nan=True)
