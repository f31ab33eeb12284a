"""Fit any estimator on a fold, and predict the held-out rows from their true past."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.estimates import Estimates
from skar.estimation.regression import regression_effect
from skar.estimators.base import SeriesRegressor
from skar.inputs.containers.frames import as_slice, take_rows, with_column
from skar.inputs.containers.reading import numeric_columns
from skar.inputs.lag_table import Breaks
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.model_selection.dataset import Dataset, series_columns
from skar.model_selection.pipelines import last_step, transformed
from skar.model_selection.splits import Fold
from skar.results.predictions import predict_after

MAX_HORIZON = 10_000


class HeldOut(NamedTuple):
    """What one model made of one fold."""

    predictions: Array
    usable: Array  # the test rows that can be scored: those without a missing y or regressor
    std: Callable[[], Array]  # the standard deviations of the errors, on request
    sigma2: float = np.nan
    notes: tuple[str, ...] = ()
    estimator: Any = None  # the fitted clone, where there had to be one


def hold_out(dataset: Dataset, estimator: Any, fold: Fold, horizon: int) -> HeldOut:
    """Fit to the fold's training rows, and predict each test row ``horizon`` steps before it."""
    rows = as_slice(fold.past_and_test)
    y, test = dataset.values[rows], fold.test - fold.start
    if dataset.predictors is not None and dataset.roles is not None:
        train = as_slice(fold.train)
        series, regressors, _ = _consecutive(dataset.predictors.take(train), dataset.values[train])
        estimates = estimator._estimate(estimator._settings(), series, regressors)
        result = predict_fold(
            estimates, dataset.roles, dataset.predictors.take(rows), y, test, horizon
        )
        return result._replace(notes=estimates.notes)
    fitted = dataset.fit(estimator, fold.train)
    X, pipeline = (
        take_rows(dataset.X, fold.past_and_test),
        getattr(fitted, "best_estimator_", fitted),
    )
    last = last_step(pipeline)
    if not isinstance(last, SeriesRegressor):
        return HeldOut(
            predictions=_predict_recursively(fitted, X, y, test, horizon),
            usable=~np.isnan(y[test]),
            std=lambda: _one_step_std(fitted, X, horizon)[test],
            sigma2=getattr(last, "sigma2_", np.nan),
            estimator=fitted,
        )
    estimates, roles = last._fitted.estimates, last._fitted.roles
    predictors = roles.read(transformed(pipeline, X), type(last).__name__)
    return predict_fold(estimates, roles, predictors, y, test, horizon)._replace(estimator=fitted)


def predict_fold(
    estimates: Estimates, roles: ColumnRoles, X: Predictors, y: Array, test: Array, horizon: int
) -> HeldOut:
    """Predict the rows ``test`` of X and y, which hold the rows before them too."""
    y, regressors, positions = _consecutive(X, y)
    test = test if positions is None else positions[test]
    effect = regression_effect(regressors, estimates.exog_coef)
    errors = y - effect
    usable = ~np.isnan(errors[test])
    if not roles.observed:
        _refuse_horizon(horizon)
        errors[test] = np.nan  # X does not show these values, so `predict` would not see them
    horizon = max(horizon, roles.horizon)
    model, before, after, rows = (
        estimates.model,
        errors[: test[0]],
        errors[test[0] :],
        test - test[0],
    )
    return HeldOut(
        predictions=predict_after(model, before, after, False, horizon).mean[rows] + effect[test],
        usable=usable,
        std=lambda: np.sqrt(predict_after(model, before, after, True, horizon).variance[rows]),
        sigma2=model.sigma2,
    )


def _consecutive(X: Predictors, y: Array) -> tuple[Array, Array, Array | None]:
    """y and the regressors as consecutive steps, and the rows' places if a lag table has breaks."""
    breaks = Breaks.find(X.lagged, y)
    if breaks is None:
        return y, X.regressors, None
    return *breaks.spread(y, X.regressors), breaks.positions(len(y))


def _predict_recursively(fitted: Any, X: Any, y: Array, test: Array, horizon: int) -> Array:
    """Through ``predict`` alone. Given all the rows before, it cannot lack any history."""
    one_step = np.ravel(fitted.predict(X))
    if horizon == 1:
        return one_step[test]
    found, columns = series_columns(X, y), numeric_columns(X)
    if not found:
        _refuse_horizon(horizon)
    predictions = one_step[test]
    for j, row in enumerate(test):
        # Each prediction stands in for its row's observation, up to the row that is wanted.
        values, predicted = {i: columns[i][: row + 1].copy() for i in found}, one_step
        for t in range(max(row - horizon + 1, 0), row):
            part = take_rows(X, np.arange(row + 1))
            for i, each in found.items():
                if t + each.lag <= row:
                    values[i][t + each.lag] = (predicted[t] - each.shift) / each.scale + each.origin
                part = with_column(part, i, values[i])
            predicted = np.ravel(fitted.predict(part))
        predictions[j] = predicted[row]
    return predictions


def _one_step_std(fitted: Any, X: Any, horizon: int) -> Array:
    if horizon > 1:
        raise ValueError(
            f"With horizon={horizon}, only skar's own regressors can give return_std=True. Use a "
            "scorer that does without it."
        )
    return np.ravel(fitted.predict(X, return_std=True)[1])


def _refuse_horizon(horizon: int) -> None:
    if horizon > 1:
        raise ValueError(
            f"horizon={horizon} hides the last observations from each prediction, but no column "
            "of X is the series, so each fold is one long forecast anyway. Add the series to X."
        )
