"""Predictions for rows that follow a history, from one step ahead or from several."""

import numpy as np

from skar.arrays import Array, full_nan
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import Prediction, predict_ahead, predict_rows, state_variances


def predict_after(
    model: ARIMAModel, before: Array, values: Array, with_variance: bool, horizon: int = 1
) -> Prediction:
    """Predictions for ``values``, which come right after ``before``."""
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
    if model.d:
        from_state = np.where(np.isclose(one_step, model.sigma2, rtol=1e-10, atol=0), 0.0, np.nan)
    else:
        from_state = state_variances(model, values, horizon)
    from_state = from_state[origins]
    variance += from_state
    for t in first + np.flatnonzero(np.isnan(from_state[first:])):
        if np.isnan(values[origins[t] : t]).all():
            variance[t] = one_step[t]
        else:
            hidden = np.concatenate([values[: origins[t]], full_nan(t + 1 - origins[t])])
            variance[t] = predict_rows(model, hidden, int(t), with_variance=True).variance[0]
    return variance[first:]
