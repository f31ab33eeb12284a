"""Fit any estimator on a fold, and predict the held-out rows from their true past."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skar.arrays import Array
from skar.estimation.estimates import Estimates
from skar.estimation.regression import regression_effect
from skar.estimators.base import SeriesRegressor
from skar.filtering.predict import predict_ahead
from skar.inputs.containers.frames import as_columns, as_slice, take_rows, with_column
from skar.inputs.containers.table import as_frame_or_series, read_series, read_table
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import Columns
from skar.inputs.roles.recognition import recognise
from skar.inputs.training import read_target, read_training
from skar.model_selection.splits import Fold

MAX_HORIZON = 10_000


@dataclass(frozen=True)
class Dataset:
    """The data, as the estimator will get them and as plain arrays."""

    X: Any
    y: Any
    values: Array
    # For one of skar's own regressors, X is read once for all the folds.
    columns: Columns | None = None
    record: KnownRows | None = None

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any) -> Self:
        """Where there is no y, X is the series and serves as both."""
        if X is None:
            X, y = y, None
        if isinstance(estimator, SeriesRegressor):
            estimator._settings()
            columns, record = read_training(X, y, estimator.observed)
            return cls(X, record.y if y is None else y, record.y, columns, record)
        values = (read_series(X, "X, without y,") if y is None else read_target(y)).values[:, 0]
        if y is None:
            y = X if np.ndim(X) == 1 and as_frame_or_series(X) is not None else values
        elif len(X) != len(values):
            raise ValueError(f"X has {len(X)} rows and y has {len(values)}. They must be as many.")
        return cls(as_columns(X), y, values)

    def fit(self, estimator: Any, rows: Array) -> Any:
        """A clone of ``estimator``, fitted to ``rows``."""
        return clone(estimator).fit(take_rows(self.X, rows), take_rows(self.y, rows))


class HeldOut(NamedTuple):
    """What one model made of one fold."""

    predictions: Array
    usable: Array  # the test rows that can be scored: those without a missing y or regressor
    sigma2: float = np.nan
    notes: tuple[str, ...] = ()
    estimator: Any = None  # the fitted clone, where there had to be one


def hold_out(dataset: Dataset, estimator: Any, fold: Fold, horizon: int) -> HeldOut:
    """Fit to the fold's training rows, and predict each test row ``horizon`` steps before it."""
    rows = as_slice(fold.past_and_test)
    y = dataset.values[rows]
    if dataset.record is not None and dataset.columns is not None:
        train, regressors = as_slice(fold.train), dataset.record.regressors
        estimates = estimator._estimate(
            estimator._settings(), dataset.values[train], regressors[train]
        )
        result = predict_fold(estimates, y, regressors[rows], dataset.columns, fold, horizon)
        return result._replace(notes=estimates.notes)
    fitted = dataset.fit(estimator, fold.train)
    X = take_rows(dataset.X, fold.past_and_test)
    last, transformed = last_step(getattr(fitted, "best_estimator_", fitted), X, SeriesRegressor)
    if not isinstance(last, SeriesRegressor):
        predictions = _predict_foreign(fitted, X, y, fold.test - fold.start, horizon)
        usable = ~np.isnan(dataset.values[fold.test])
        return HeldOut(predictions, usable, getattr(last, "sigma2_", np.nan), (), fitted)
    estimates, columns = last._fitted.estimates, last._fitted.columns
    regressors = columns.read(transformed, type(last).__name__).regressors
    return predict_fold(estimates, y, regressors, columns, fold, horizon)._replace(estimator=fitted)


def predict_fold(
    estimates: Estimates, y: Array, regressors: Array, columns: Columns, fold: Fold, horizon: int
) -> HeldOut:
    """Predict a fold's test rows. ``y`` and ``regressors`` cover ``fold.past_and_test``."""
    test, effect = fold.test - fold.start, regression_effect(regressors, estimates.exog_coef)
    errors = y - effect
    usable = ~np.isnan(errors[test])
    if not columns.observed:
        _refuse_horizon(horizon)
        errors[test] = np.nan  # X does not show these values, so `predict` would not see them
    predictions = predict_ahead(estimates.model, errors, int(test[0]), horizon)[test - test[0]]
    return HeldOut(predictions + effect[test], usable, estimates.model.sigma2)


def last_step(estimator: Any, X: Any = None, wanted: type = object) -> tuple[Any, Any]:
    """The estimator that ends a pipeline and, if it is of the ``wanted`` type, X as it gets it."""
    stages = []
    while isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            stages.append(estimator[:-1])
        estimator = estimator[-1]
    if X is not None and isinstance(estimator, wanted):
        for stage in stages:
            X = stage.transform(X)
    return estimator, X


def _predict_foreign(fitted: Any, X: Any, y: Array, test: Array, horizon: int) -> Array:
    """Through ``predict`` alone. Given all the rows before, it cannot lack any history."""
    one_step = np.ravel(fitted.predict(X))
    if horizon == 1:
        return one_step[test]
    table = read_table(X)
    found = {table.positions[i]: (i, each) for i, each in recognise(table.values, y).items()}
    if not found:
        _refuse_horizon(horizon)
    predictions = one_step[test]
    for j, row in enumerate(test):
        # Each prediction stands in for its row's observation, up to the row that is wanted.
        origin = max(row - horizon + 1, 0)
        values, rows, predicted = table.values[: row + 1].copy(), np.arange(row + 1), one_step
        for t in range(origin, row):
            part = take_rows(X, rows)
            for position, (i, each) in found.items():
                if t + each.lag <= row:
                    values[t + each.lag, i] = (predicted[t] - each.shift) / each.scale + each.origin
                part = with_column(part, position, values[:, i])
            predicted = np.ravel(fitted.predict(part))
        predictions[j] = predicted[row]
    return predictions


def _refuse_horizon(horizon: int) -> None:
    if horizon > 1:
        raise ValueError(
            f"horizon={horizon} hides the last observations from each prediction, but no column "
            "of X is the series, so each fold is one long forecast anyway. Add the series to X."
        )
