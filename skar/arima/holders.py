"""A public estimator around a model that was fitted elsewhere, as in a pool or an average."""

from typing import Any

from skar.arima.ar import ARRegressor
from skar.arima.arma import ARMARegressor
from skar.arima.fitted import FittedARIMA


def linear_estimator(fitted: Any) -> ARRegressor | ARMARegressor:
    """An estimator that holds a `FittedARIMA`, with parameters that describe that model."""
    estimates = fitted.estimates
    model = estimates.model
    shared: dict[str, Any] = {
        "order": len(model.coef),
        "fit_intercept": estimates.fit_intercept,
        "diff": model.diff,
        "period": model.period if model.period > 1 else "auto",
        "seasonal_diff": model.seasonal_diff,
        "box_cox": estimates.box_cox,
    }
    if model.is_autoregression:
        method = "auto" if estimates.method == "burg" and not estimates.alpha else estimates.method
        own = ARRegressor(method=method, lags=estimates.lags, alpha=estimates.alpha, **shared)
        return own._adopt(fitted)
    shared["ma_order"] = len(model.ma_coef)
    shared["seasonal_ma_order"] = len(model.seasonal_ma_coef)
    return ARMARegressor(**shared)._adopt(fitted)


def pooled_estimator(fitted: Any, estimator: Any) -> Any:
    """A clone of ``estimator`` that holds ``fitted``, the model of one series of a pool.

    A pool may give a series a linear model that the estimator's parameters do not describe.
    """
    is_subclass = isinstance(estimator, ARRegressor) and type(estimator) is not ARRegressor
    if isinstance(fitted, FittedARIMA) and not is_subclass:
        return linear_estimator(fitted)
    return estimator._clone_with(fitted)
