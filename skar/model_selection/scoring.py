"""The scores of a selector's orders on its folds, by any scikit-learn scorer."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone

from skar.arrays import EPS, Array
from skar.base.subclasses import FORECASTING, PREDICTING
from skar.base.tasks import run_tasks
from skar.exceptions import warn_of_input
from skar.inputs.containers.frames import take_rows
from skar.inputs.containers.reading import numeric_columns
from skar.model_selection.dataset import Dataset
from skar.model_selection.forecast_scorer import ForecastScorer
from skar.model_selection.held_out import HeldOutRows
from skar.model_selection.panels import PanelDataset
from skar.model_selection.shared_sums import errors_of_orders, fit_orders, shared_settings
from skar.model_selection.splits import Fold
from skar.model_selection.wrappers import Unwrapped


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


class OrderScore(NamedTuple):
    """The score of one order on one fold."""

    score: float = np.nan
    sigma2: float = np.nan
    fit_time: float = 0.0
    score_time: float = 0.0
    failure: str | None = None
    # A panel's (horizons, test rows) predictions, which are scored once those of all orders are in.
    predictions: Array | None = None


@dataclass
class _Candidate:
    """One order on one fold. It is fitted when something first asks for that."""

    fit: Callable[[], Any]  # gives the fitted estimator
    hold_out: Callable[[Any], HeldOutRows]  # places the test rows for it
    known_rows: HeldOutRows | None = None  # those rows, if they came without that fit

    @cached_property
    def fitted(self) -> Any:
        return self.fit()

    @cached_property
    def held_out(self) -> HeldOutRows:
        return self.known_rows or self.hold_out(self.fitted)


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

    def scores(
        self, folds: list[Fold], orders: Array, n_jobs: int | None, verbose: int
    ) -> list[list[OrderScore]]:
        """For each fold, the score of each order."""
        found: list[dict[int, OrderScore]] = [{} for _ in folds]
        if self._can_share_sums():
            shared = [(fold, orders) for fold in folds]
            label = "Folds" if verbose else None
            found = run_tasks(self._score_together, shared, len(shared), n_jobs, label)
        left = [(i, k) for i, own in enumerate(found) for k in orders.tolist() if k not in own]
        if left:
            tasks = ((folds[i], k) for i, k in left)
            label = "Fits" if verbose else None
            done = run_tasks(self._fit_alone, tasks, len(left), n_jobs, label)
            for (i, k), score in zip(left, done, strict=True):
                found[i][k] = score
        if isinstance(self.dataset, PanelDataset):
            found = list(map(partial(self._on_the_same_rows, self.dataset), folds, found))
        return [[own[k] for k in orders.tolist()] for own in found]

    def _can_share_sums(self) -> bool:
        """Whether the order is that of a plain autoregression, which only fixed steps precede."""
        parts = Unwrapped.before_fit(self.estimator)
        owner = self.estimator.get_params().get(self.parameter.rpartition("__")[0], self.estimator)
        is_plain = owner is parts.model and not (parts.is_searched or parts.is_frozen)
        is_by_row = not isinstance(self.scorer, ForecastScorer)
        return is_plain and is_by_row and shared_settings(parts.model) is not None

    def _candidate(self, fold: Fold, order: int, rows: HeldOutRows | None = None) -> _Candidate:
        methods = FORECASTING if isinstance(self.scorer, ForecastScorer) else PREDICTING
        return _Candidate(
            fit=lambda: self.dataset.fit(self.estimator, fold.train, **{self.parameter: order}),
            hold_out=lambda fitted: self.dataset.held_out(fitted, fold, methods),
            known_rows=rows,
        )

    def _fit_alone(self, fold: Fold, order: int) -> OrderScore:
        candidate = self._candidate(fold, order)
        start = time.perf_counter()
        try:
            candidate.fitted = candidate.fit()
        except ValueError as error:
            return OrderScore(failure=str(error))
        return self._score(fold, candidate, fit_time=time.perf_counter() - start)

    def _score_together(self, fold: Fold, orders: Array) -> dict[int, OrderScore]:
        """The scores of the orders that can share their sums. Order 0 reads and places the rows."""
        start = time.perf_counter()
        lowest = self._candidate(fold, 0)
        try:
            model = Unwrapped.after_fit(lowest.fitted).model
            fits = fit_orders(model, orders)
            if fits is None:
                return {}
            held_out = lowest.held_out
        except ValueError:
            return {}
        fit_time = (time.perf_counter() - start) / len(orders)
        start = time.perf_counter()
        shared = orders[fits.which].tolist()
        actual = self.dataset.values[fold.test]
        errors = None
        if self._has_formula(actual):
            errors = errors_of_orders(fits, held_out, self.horizons)
        if errors is None:
            rows = (fits.held_out(j, model, held_out) for j in range(len(shared)))
            candidates = map(partial(self._candidate, fold), shared, rows)
            scored = (self._score(fold, candidate, fit_time) for candidate in candidates)
            return dict(zip(shared, scored, strict=True))
        scores = np.mean([self._by_formula(actual, chunks) for chunks in errors], axis=0)
        score_time = (time.perf_counter() - start) / len(orders)
        each = zip(shared, scores.tolist(), fits.sigma2.tolist(), strict=True)
        return {k: OrderScore(score, sigma2, fit_time, score_time) for k, score, sigma2 in each}

    def _score(self, fold: Fold, candidate: _Candidate, fit_time: float) -> OrderScore:
        start = time.perf_counter()
        try:
            held_out = candidate.held_out
            if isinstance(self.scorer, ForecastScorer):
                result = OrderScore(self.scorer.of_rows(held_out))
            elif isinstance(self.dataset, PanelDataset):
                result = OrderScore(predictions=held_out.predict(self.horizons).means)
            else:
                predictions = held_out.predict(self.horizons).means
                is_scored = self.dataset.can_be_scored(fold, held_out, predictions.sum(axis=0))
                score = self._score_rows(fold, candidate, predictions, is_scored)
                result = OrderScore(score, held_out.sigma2)
        except ValueError as error:
            result = OrderScore(failure=str(error))
        return result._replace(fit_time=fit_time, score_time=time.perf_counter() - start)

    def _on_the_same_rows(
        self, dataset: PanelDataset, fold: Fold, found: dict[int, OrderScore]
    ) -> dict[int, OrderScore]:
        """Score a panel's orders on the same rows, so that none gains by failing on hard series.

        An order that leaves out over a tenth of the rows that another predicts is not scored.
        """
        has_value = np.isfinite(dataset.values[fold.test])
        made = {k: each.predictions for k, each in found.items() if each.predictions is not None}
        can = {k: has_value & ~np.isnan(each).any(axis=0) for k, each in made.items()}
        most = max((each.sum() for each in can.values()), default=0)
        kept = [k for k, each in can.items() if each.sum() >= 0.9 * most]
        is_scored = np.logical_and.reduce([has_value, *(can[k] for k in kept)])
        is_lost = has_value & ~is_scored
        if is_lost.any():
            warn_of_input(
                f"Some test rows are left out of every order's score, such as those of series "
                f"{dataset.id_of(fold.test[is_lost.argmax()])!r}. They lack a regressor, or their "
                "series has too few rows before their fold for the highest order. Try lower orders "
                "or later folds, or drop the short series.",
            )

        def scored(order: int) -> OrderScore:
            if order not in kept:
                return OrderScore(failure="Too many series are too short for the order.")
            try:
                score = self._score_rows(fold, self._candidate(fold, order), made[order], is_scored)
            except ValueError as error:
                return OrderScore(failure=str(error))
            return found[order]._replace(score=score, predictions=None)

        return found | {k: scored(k) for k in made}

    def _score_rows(
        self, fold: Fold, candidate: _Candidate, predictions: Array, is_scored: Array
    ) -> float:
        """The mean over the horizons of the score that GridSearchCV would get on these rows."""
        rows = fold.test[is_scored]
        if len(rows) == 0:
            raise ValueError("Every test row of a fold has a missing value. Use longer test sets.")
        actual = self.dataset.values[rows]
        is_next_step = self.horizons == [1] and rows[0] == fold.train[-1] + 1
        scores = []
        for horizon, predicted in zip(self.horizons, predictions[:, is_scored], strict=True):
            errors = predicted - actual
            if len(actual) > 1 and self._has_formula(actual) and np.isfinite(errors).all():
                # scikit-learn averages the scores of several series.
                columns = zip(
                    *(each.reshape(len(rows), -1).T for each in (actual, errors)), strict=True
                )
                each = [self._by_formula(y, [(slice(None), e[:, None])]) for y, e in columns]
                scores.append(np.mean(each))
            else:
                X = take_rows(self.dataset.X, rows)
                model = _EstimatorForScorer(
                    X, candidate, predicted, is_scored, horizon, is_next_step
                )
                scores.append(self.scorer(model, X, self.dataset.target(rows)))
        return float(np.mean(scores))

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


class _EstimatorForScorer(RegressorMixin, BaseEstimator):
    """The fold's fitted estimator, but for its answer on the test rows.

    That answer is known, and draws on a past that a plain ``predict`` is not shown. The estimator
    itself is fitted only if a scorer asks for more.
    """

    def __init__(
        self,
        X: Any,
        candidate: _Candidate,
        predicted: Array,
        is_scored: Array,
        horizon: int,
        is_next_step: bool,
    ) -> None:
        self.X = X
        self.candidate = candidate
        self.predicted = predicted
        self.is_scored = is_scored
        self.horizon = horizon
        self.is_next_step = is_next_step

    def predict(self, X: Any, **options: Any) -> Any:
        asked = {name for name, value in options.items() if value is not None}
        if not options.get("return_std"):
            asked.discard("return_std")
        if asked <= {"return_std"} and (X is self.X or _hold_the_same_numbers(X, self.X)):
            if not asked:
                return self.predicted
            std = self.candidate.held_out.predict([self.horizon]).std()
            return self.predicted, std[self.is_scored]
        if not self.is_next_step and "history" not in asked:
            warn_of_input(
                "The scorer predicts rows other than the test rows that it was given. Those get "
                "plain one-step predictions, without the horizon or the rows of the splitter's "
                "gap. Have it call predict on all of X, and pick from the result.",
            )
        return self.candidate.fitted.predict(X, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.candidate.fitted, name)

    def __getitem__(self, key: Any) -> Any:
        return self.candidate.fitted[key]


def _hold_the_same_numbers(one: Any, other: Any) -> bool:
    """Whatever their containers."""
    if len(one) != len(other):
        return False
    first, second = (np.array(list(numeric_columns(each).values())) for each in (one, other))
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 0, equal_nan=True)
