"""Predictions for new rows: put them after their history, and run the model over both."""

import numpy as np

from skar.arrays import observed_span
from skar.filtering.predict import Prediction
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import align, place, place_after, warn_of_dropped_past
from skar.inputs.roles.columns import Predictors
from skar.results.fitted_regressor import FittedRegressor


def predict(
    fitted: FittedRegressor, X: Predictors, history: KnownRows | None, with_variance: bool
) -> Prediction:
    """A prediction per row, in y's units. It is NaN where a regressor is missing."""
    if history is None:
        located = place(fitted.known, X)
        series = align(fitted.known, X, located)
        warn_of_dropped_past(fitted.known, located, len(series.past_y), fitted.n_lags)
    else:
        series = align(history, X, place_after(history, X), trust_known=True)
    is_missing = np.asarray(np.isnan(X.regressors).any(axis=1))
    if 0 in X.lagged and fitted.needs_regressors:
        # Rows without a value of the series ask for a forecast.
        fitted.warn_of_horizon(int((~is_missing[observed_span(X.lagged[0]).stop :]).sum()))
    mean, variance = fitted.predict_series(series, with_variance, fitted.roles.horizon)
    if with_variance:
        variance = np.where(is_missing, np.nan, variance[series.rows])
    return Prediction(np.where(is_missing, np.nan, mean[series.rows]), variance)
