"""Fit any estimator on a fold, and predict the held-out rows from their true past."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimators.base import SeriesRegressor
from skar.inputs.containers.frames import take_rows
from skar.inputs.known_rows import Breaks
from skar.inputs.placement import Aligned
from skar.model_selection.dataset import Dataset, FoldRows
from skar.model_selection.pipelines import last_step, transformed
from skar.model_selection.recursion import predict_recursively, refuse_horizon
from skar.model_selection.splits import Fold
from skar.results.fitted_regressor import FittedRegressor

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
    """Fit a clone to the training rows, and predict each test row ``horizon`` steps before it."""
    y, test = dataset.values[fold.past_and_test], fold.test - fold.start
    fitted = dataset.fit(estimator, fold.train)
    X, pipeline = (
        take_rows(dataset.X, fold.past_and_test),
        getattr(fitted, "best_estimator_", fitted),
    )
    last = last_step(pipeline)
    if not isinstance(last, SeriesRegressor):
        return HeldOut(
            predictions=predict_recursively(fitted, X, y, test, horizon),
            usable=~np.isnan(y[test]),
            std=lambda: _one_step_std(fitted, X, horizon)[test],
            sigma2=getattr(last, "sigma2_", np.nan),
            estimator=fitted,
        )
    model = last._fitted
    predictors = model.roles.read(transformed(pipeline, X), type(last).__name__)
    result = predict_fold(model, FoldRows(model.roles, model.known, predictors, y, test), horizon)
    return result._replace(estimator=fitted, notes=())  # its fit has given them already


def predict_fold(fitted: FittedRegressor, rows: FoldRows, horizon: int) -> HeldOut:
    """The same for one of skar's own regressors, once it has been fitted."""
    y, regressors, test = rows.y, rows.X.regressors, rows.test
    if (breaks := Breaks.find(rows.X.lagged, y)) is not None:
        test = breaks.positions(len(y))[test]
        y, regressors = breaks.spread(y, regressors)
    has_regressors = ~np.isnan(regressors[test]).any(axis=1)
    first, wanted = int(test[0]), test - test[0]
    series = Aligned(y[:first], regressors[:first], y[first:].copy(), regressors[first:], wanted)
    if not rows.roles.observed:
        refuse_horizon(horizon)
        series.y[wanted] = np.nan  # X does not show these values, so `predict` would not see them
    horizon = max(horizon, rows.roles.horizon)
    mean = fitted.predict_series(series, False, horizon).mean[wanted]
    return HeldOut(
        predictions=np.where(has_regressors, mean, np.nan),
        usable=has_regressors & ~np.isnan(y[test]),
        std=lambda: np.sqrt(fitted.predict_series(series, True, horizon).variance[wanted]),
        sigma2=fitted.sigma2,
        notes=fitted.notes,
    )


def _one_step_std(fitted: Any, X: Any, horizon: int) -> Array:
    if horizon > 1:
        raise ValueError(
            f"With horizon={horizon}, only skar's own regressors can give return_std=True. Use a "
            "scorer that does without it."
        )
    return np.ravel(fitted.predict(X, return_std=True)[1])
