"""The standard errors of a fitted model's estimates."""

from dataclasses import dataclass

import numpy as np

from skar.arrays import Array
from skar.estimation.estimates import Estimates
from skar.estimation.inference.curvature import curvature_variances
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.likelihood.search import (
    symmetric_inverse,
)
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.process.polynomials import ar_polynomial
from skar.storage.state import stored_as


@stored_as("standard_errors")
@dataclass(frozen=True)
class StandardErrors:
    """Standard errors; NaN where the likelihood is flat or the estimate is on a boundary."""

    coef: Array
    ma_coef: Array
    d: float
    mean: float
    exog_covariance: Array


def standard_errors(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> StandardErrors:
    """From the likelihood's curvature, or from each closed form's own asymptotic theory."""
    model = estimates.model
    p, q = len(model.coef), len(model.ma_coef)
    if model.exact:
        shape, linear = curvature_variances(estimates, regression, series)
    else:
        shape = (
            _ols_variances(estimates, series)
            if estimates.method == "ols"
            else _ar_variances(estimates, series)
        )
        linear = _linear_covariance(estimates, regression, series)
    to_original = regression.to_original()[:, : len(linear)]
    covariance = to_original @ linear @ to_original.T
    errors = np.sqrt(np.where(shape >= 0, shape, np.nan))
    has_mean = estimates.fit_intercept and estimates.method != "whittle"
    return StandardErrors(
        coef=errors[:p],
        ma_coef=errors[p : p + q],
        d=float(errors[-1]) if estimates.d_is_estimated else 0.0,
        mean=float(np.sqrt(covariance[-1, -1])) if has_mean else np.nan,
        exog_covariance=covariance[:-1, :-1],
    )


def _ols_variances(estimates: Estimates, series: WorkingSeries) -> Array:
    """sigma2 (X'X + alpha)^-1 X'X (X'X + alpha)^-1, for X the centred lag matrix."""
    lags, start = estimates.fitted_lags, int(estimates.fit_intercept)
    lagged = lag_r_factor(series, lags)[start:, start:-1]
    _, singular, right = np.linalg.svd(lagged, full_matrices=False)
    variances = np.zeros(len(estimates.model.coef))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gains = np.sqrt(estimates.model.sigma2) / (singular + estimates.alpha / singular)
        variances[lags - 1] = gains**2 @ right**2
    return variances


def _ar_variances(estimates: Estimates, series: WorkingSeries) -> Array:
    """The diagonal of sigma2 Gamma^-1 / n, which the coefficients alone determine."""
    polynomial = ar_polynomial(estimates.model.coef)
    n = series.n if series.is_complete else max(series.n_complete_rows(len(polynomial) - 1), 1)
    return np.asarray(np.cumsum(polynomial[:-1] ** 2 - polynomial[:0:-1] ** 2) / n)


def _linear_covariance(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Array:
    model = estimates.model
    if regression.rank:
        gram = regression.gram(
            estimates.exog_coef, series.centre, model.coef, estimates.method == "ols"
        )
        return model.sigma2 * symmetric_inverse(gram[1:, 1:])
    information = series.n_observed * (1 - model.coef.sum()) ** 2
    return np.full(
        (int(estimates.fit_intercept),) * 2, model.sigma2 / information if information else np.nan
    )
