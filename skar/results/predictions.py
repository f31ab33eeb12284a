"""Predictions for new rows: put them after their history, and run the filter."""

import numpy as np

from skar.arrays import Array, full_nan, observed_span
from skar.estimation.regression import regression_effect, regression_errors
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import Prediction, first_relevant_row, predict_ahead, predict_rows
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import align, place, place_after, warn_of_dropped_past
from skar.inputs.roles.columns import Predictors
from skar.results.fitted_model import FittedModel


def predict(
    fitted: FittedModel, X: Predictors, history: KnownRows | None, with_variance: bool
) -> Prediction:
    """A prediction per row, in y's units."""
    model, exog_coef = fitted.estimates.model, fitted.estimates.exog_coef
    if history is None:
        located = place(fitted.known, X)
        aligned = align(fitted.known, X, located)
        warn_of_dropped_past(fitted.known, located, len(aligned.past_y), model.n_lags)
    else:
        aligned = align(history, X, place_after(history, X), trust_known=True)
    if 0 in X.lagged and fitted.needs_regressors:
        # Rows without a value of the series ask for a forecast.
        future = X.regressors[observed_span(X.lagged[0]).stop :]
        fitted.warn_of_horizon(int((~np.isnan(future).any(axis=1)).sum()))
    before = regression_errors(aligned.past_y, aligned.past_regressors, exog_coef)
    errors = regression_errors(aligned.y, aligned.regressors, exog_coef)
    mean, variance = predict_after(model, before, errors, with_variance, fitted.roles.horizon)
    effect = regression_effect(X.regressors, exog_coef)
    if with_variance:
        variance = np.where(np.isnan(effect), np.nan, variance[aligned.rows])
    return Prediction(mean[aligned.rows] + effect, variance)


def predict_after(
    model: ARIMAModel, before: Array, values: Array, with_variance: bool, horizon: int = 1
) -> Prediction:
    """Predictions for ``values``, without copying more of a long history than matters."""
    origin = max(len(before) + 1 - horizon, 0)
    before = before[first_relevant_row(model, before, origin) :]
    joined, first = np.concatenate([before, values]), len(before)
    if horizon == 1:
        return predict_rows(model, joined, first, with_variance=with_variance)
    variance = _variance_ahead(model, joined, first, horizon) if with_variance else np.empty(0)
    return Prediction(predict_ahead(model, joined, first, horizon), variance)


def _variance_ahead(model: ARIMAModel, values: Array, first: int, horizon: int) -> Array:
    """The error variances of predictions for ``values[first:]``, made ``horizon`` steps before."""
    one_step = predict_rows(model, values, with_variance=True).variance
    # Once the filter has settled, the error is that of the innovations in between.
    variance = np.full(len(values), model.sigma2 * np.sum(model.impulse_response(horizon) ** 2))
    origins = np.maximum(np.arange(len(values)) + 1 - horizon, 0)
    is_settled = np.isclose(one_step[origins], model.sigma2, rtol=1e-10, atol=0)
    for t in first + np.flatnonzero(~is_settled[first:]):
        if np.isnan(values[origins[t] : t]).all():
            variance[t] = one_step[t]
        else:
            hidden = np.concatenate([values[: origins[t]], full_nan(t + 1 - origins[t])])
            variance[t] = predict_rows(model, hidden, int(t), with_variance=True).variance[0]
    return variance[first:]
