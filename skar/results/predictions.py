"""Predictions for new rows: put them after their history, and run the filter."""

import numpy as np

from skar.arrays import Array
from skar.estimation.regression import regression_effect, regression_errors
from skar.filtering.model import ARIMAModel, intercept_of
from skar.filtering.predict import Prediction, first_relevant_row, predict_rows
from skar.inputs.roles.columns import Rows
from skar.inputs.surroundings import surroundings
from skar.inputs.training import History
from skar.results.fitted_model import FittedModel


def predict(
    fitted: FittedModel, rows: Rows, history: History | None, with_variance: bool
) -> Prediction:
    """A prediction per row, in y's units."""
    model, exog_coef = fitted.estimates.model, fitted.estimates.exog_coef
    past, past_regressors, y = surroundings(fitted.record, rows, history)
    before = regression_errors(past, past_regressors, exog_coef)
    effect = regression_effect(rows.regressors, exog_coef)
    mean, variance = predict_after(model, before, y - effect, with_variance)
    if model.is_autoregression and not fitted.needs_regressors:
        _use_own_lags(model, rows, mean, variance)
    if with_variance:
        variance[np.isnan(effect)] = np.nan
    return Prediction(mean + effect, variance)


def predict_after(
    model: ARIMAModel, before: Array, values: Array, with_variance: bool
) -> Prediction:
    """Predictions for ``values``, without copying more of a long history than matters."""
    before = before[first_relevant_row(model, before, len(before)) :]
    joined = np.concatenate([before, values])
    return predict_rows(model, joined, len(before), with_variance=with_variance)


def _use_own_lags(model: ARIMAModel, rows: Rows, mean: Array, variance: Array) -> None:
    """Predict the rows of a lag table that hold all they need, whatever rows are beside them."""
    lags = range(1, model.n_lags + 1)
    if not lags or not all(lag in rows.lagged for lag in lags):
        return
    base = model.marginal_mean if model.diff else model.centre
    own = intercept_of(model.coef, model.centre if model.diff else 0.0, model.constant)
    for lag, weight in zip(lags, -model.polynomial[1:], strict=True):
        own = own + weight * (rows.lagged[lag] - base)
    complete = ~np.isnan(own)
    mean[complete] = own[complete] + base
    if len(variance):
        variance[complete] = model.sigma2
