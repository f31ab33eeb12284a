"""Predictions for new rows: put them after their history, and run the filter."""

import numpy as np

from skar.estimation.regression import regression_effect, regression_errors
from skar.estimators.fitted import Fitted
from skar.inputs.columns import Rows
from skar.inputs.surroundings import surroundings
from skar.inputs.training import History
from skar.process.arrays import Array
from skar.process.dynamics import Dynamics, intercept_of
from skar.process.filtering import Prediction, predict_rows, relevant_start


def predict(fitted: Fitted, rows: Rows, history: History | None, with_variance: bool) -> Prediction:
    """A prediction per row, in y's units."""
    model, coef = fitted.fit.dynamics, fitted.fit.exog_coef
    past, past_regressors, y = surroundings(fitted.record, rows, history)
    before = regression_errors(past, past_regressors, coef)
    effect = regression_effect(rows.regressors, coef)
    mean, variance = predict_after(model, before, y - effect, with_variance)
    if model.is_autoregression and not fitted.needs_regressors:
        _use_own_lags(model, rows, mean, variance)
    if with_variance:
        variance[np.isnan(effect)] = np.nan
    return Prediction(mean + effect, variance)


def predict_after(model: Dynamics, before: Array, values: Array, with_variance: bool) -> Prediction:
    """Predictions for ``values``, without copying more of a long history than matters."""
    before = before[relevant_start(model, before, len(before)) :]
    joined = np.concatenate([before, values])
    return predict_rows(model, joined, len(before), with_variance=with_variance)


def _use_own_lags(model: Dynamics, rows: Rows, mean: Array, variance: Array) -> None:
    """Predict the rows of a lag table that hold all they need, whatever rows are beside them."""
    lags = range(1, model.reach + 1)
    if not lags or not all(lag in rows.lagged for lag in lags):
        return
    base = model.level if model.diff else model.centre
    own = intercept_of(model.ar, model.centre if model.diff else 0.0, model.constant)
    for lag, weight in zip(lags, -model.polynomial[1:], strict=True):
        own = own + weight * (rows.lagged[lag] - base)
    complete = ~np.isnan(own)
    mean[complete] = own[complete] + base
    if len(variance):
        variance[complete] = model.sigma2
