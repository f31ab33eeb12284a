import numpy as np

from skar.filtering.predict import Prediction, forecast_series


def predict_ahead(model, values, first, horizon):
    """The mean and the variance of ``values[first:]``, each from ``horizon`` steps before."""
    padded = np.append(np.full(horizon - 1, np.nan), values)
    found = forecast_series(model, padded, np.arange(first, len(values)), np.array([horizon - 1]))
    return Prediction(found.mean[0], found.variance()[0])
