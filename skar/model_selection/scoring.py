"""Score held-out predictions: with any scikit-learn scorer, or for all orders at once."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from skar.arrays import EPS, Array
from skar.inputs.containers.frames import take_rows
from skar.model_selection.held_out import Dataset, HeldOut
from skar.model_selection.splits import Fold

# For each scorer: the loss of each error, given the actual value; and the score from its mean.
_Metric = tuple[Callable[[Array, Array], Array], Callable[[Array, Array], Array]]
COMMON_METRICS: dict[str, _Metric] = {
    "neg_mean_squared_error": (lambda e, y: np.square(e, out=e), lambda mean, y: -mean),
    "neg_root_mean_squared_error": (
        lambda e, y: np.square(e, out=e),
        lambda mean, y: -np.sqrt(mean),
    ),
    "r2": (lambda e, y: np.square(e, out=e), lambda mean, y: 1 - mean / y.var()),
    "neg_mean_absolute_error": (lambda e, y: np.abs(e, out=e), lambda mean, y: -mean),
    "neg_mean_absolute_percentage_error": (
        lambda e, y: np.abs(e) / np.maximum(np.abs(y), EPS),
        lambda mean, y: -mean,
    ),
}


def score_together(name: str, actual: Array, chunks: Iterable[tuple[slice, Array]]) -> Array:
    """A common metric for each column of errors, which come as (rows, errors) chunks."""
    loss, finish = COMMON_METRICS[name]
    total = sum(loss(errors, actual[rows, None]).sum(axis=0) for rows, errors in chunks)
    return finish(np.asarray(total) / len(actual), actual)


def score_one(scorer: Any, dataset: Dataset, estimator: Any, fold: Fold, result: HeldOut) -> float:
    """Call a scorer as GridSearchCV would, on the test rows that have no missing value."""
    rows = fold.test[result.usable]
    if len(rows) == 0:
        raise ValueError("Every test row of a fold has a missing value. Use longer test sets.")
    X = take_rows(dataset.X, rows)
    model = _HeldOutModel(X, result, lambda: dataset.fit(estimator, fold.train))
    return float(scorer(model, X, take_rows(dataset.y, rows)))


class _HeldOutModel(RegressorMixin, BaseEstimator):
    """The fold's fitted estimator, but for its answer on the test rows.

    That answer is known, and draws on a past that a plain ``predict`` is not shown. The estimator
    itself is fitted only if a scorer asks for more.
    """

    def __init__(self, X: Any, result: HeldOut, refit: Callable[[], Any]) -> None:
        self.X, self.result, self.refit = X, result, refit

    def predict(self, X: Any, **options: Any) -> Any:
        if X is self.X and not options:
            return self.result.predictions[self.result.usable]
        return self._estimator().predict(X, **options)

    def _estimator(self) -> Any:
        if self.result.estimator is None:
            self.result = self.result._replace(estimator=self.refit())
        return self.result.estimator

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._estimator(), name)

    def __getitem__(self, key: Any) -> Any:
        return self._estimator()[key]
