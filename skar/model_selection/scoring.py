"""Score held-out predictions: with any scikit-learn scorer, or for all orders at once."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from skar.arrays import EPS, Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.frames import take_rows
from skar.inputs.containers.reading import numeric_columns
from skar.model_selection.dataset import Dataset
from skar.model_selection.held_out import HeldOut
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


def score_one(
    scorer: Any, dataset: Dataset, estimator: Any, fold: Fold, result: HeldOut, horizon: int
) -> float:
    """Call a scorer as GridSearchCV would, on the test rows that have no missing value."""
    rows = fold.test[result.usable]
    if len(rows) == 0:
        raise ValueError("Every test row of a fold has a missing value. Use longer test sets.")
    X = take_rows(dataset.X, rows)
    is_next_step = horizon == 1 and rows[0] == fold.train[-1] + 1
    model = _HeldOutModel(X, result, lambda: dataset.fit(estimator, fold.train), is_next_step)
    return float(scorer(model, X, dataset.target(rows)))


class _HeldOutModel(RegressorMixin, BaseEstimator):
    """The fold's fitted estimator, but for its answer on the test rows.

    That answer is known, and draws on a past that a plain ``predict`` is not shown. The estimator
    itself is fitted only if a scorer asks for more.
    """

    def __init__(
        self, X: Any, result: HeldOut, refit: Callable[[], Any], is_next_step: bool
    ) -> None:
        self.X, self.result, self.refit, self.is_next_step = X, result, refit, is_next_step

    def predict(self, X: Any, **options: Any) -> Any:
        asked = {
            name for name, value in options.items() if value is not None and value is not False
        }
        if asked <= {"return_std"} and (X is self.X or _hold_the_same_numbers(X, self.X)):
            mean = self.result.predictions[self.result.usable]
            return (mean, self.result.std()[self.result.usable]) if asked else mean
        if not self.is_next_step and "history" not in asked:
            warn_of_input(
                "scorer",
                "The scorer predicts rows other than the test rows that it was given. Those get "
                "plain one-step predictions, without the horizon or the rows of the splitter's "
                "gap. Have it call predict on all of X, and pick from the result.",
            )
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


def _hold_the_same_numbers(one: Any, other: Any) -> bool:
    """Whatever their containers."""
    if len(one) != len(other):
        return False
    first, second = (np.array(list(numeric_columns(each).values())) for each in (one, other))
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 0, equal_nan=True)
