"""The sampling variances of OLS, Burg and Yule-Walker estimates."""

from typing import NamedTuple

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.inference.holes import (
    burg_covariance,
    covariance_of_sums,
    yule_walker_covariance,
)
from skar.estimation.lag_regression import complete_rows, lag_r_factor
from skar.estimation.likelihood.gaussian import symmetric_inverse
from skar.estimation.records import Estimates
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.levinson import ar_to_pacf
from skar.process.polynomials import ar_polynomial


class Variances(NamedTuple):
    """The variance of each AR coefficient, and the covariance of the linear terms."""

    coef: Array
    linear: Array  # the regressors' basis, then the constant


def closed_form_variances(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Variances:
    """From each method's own asymptotic theory, which allows for the holes."""
    if not series.is_complete:
        return _with_holes(estimates, regression, series)
    if estimates.method == "ols":
        coef = (_ols_root(estimates, series) ** 2).sum(axis=0)
    else:
        # The diagonal of sigma2 Gamma^-1 / n, which the coefficients alone determine.
        polynomial = ar_polynomial(estimates.model.coef)
        coef = np.cumsum(polynomial[:-1] ** 2 - polynomial[:0:-1] ** 2) / series.n
    return Variances(coef, _gls_covariance(estimates, regression, series, series.n))


def covariance_under(
    truth: ARIMAModel, estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Array | None:
    """The covariance of the linear terms if the errors follow ``truth``, not the fitted model.

    It is None where the weights that these estimates give to the values are not at hand.
    """
    pacf = ar_to_pacf(truth.coef)
    if pacf is None:
        return None
    if estimates.method == "ols":
        weights = _ols_weights(estimates, regression, series)
        if not weights.any(axis=1).all():  # a regressor that shows in no complete row
            return None
    elif regression.rank or (estimates.method == "mle" and not series.is_complete):
        return None
    else:
        weights = _mean_weights(series.values)[: int(estimates.fit_intercept)]
    return covariance_of_sums(weights, pacf, truth.sigma2) if len(weights) else np.empty((0, 0))


def _ols_root(estimates: Estimates, series: WorkingSeries) -> Array:
    """R with R'R = sigma2 (X'X + alpha)^-1 X'X (X'X + alpha)^-1, for X the centred lag matrix."""
    lags, start = estimates.fitted_lags, int(estimates.fit_intercept)
    lagged = lag_r_factor(series, lags)[start:, start:-1]
    _, singular, right = np.linalg.svd(lagged, full_matrices=False)
    root = np.zeros((len(singular), len(estimates.model.coef)))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gains = np.sqrt(estimates.model.sigma2) / (singular + estimates.alpha / singular)
        root[:, lags - 1] = gains[:, None] * right
    return root


def _gls_covariance(
    estimates: Estimates, regression: Regression, series: WorkingSeries, n_rows: int
) -> Array:
    model = estimates.model
    if regression.rank:
        gram = regression.gram(
            estimates.exog_coef, series.centre, model.coef, estimates.method == "ols"
        )
        return model.sigma2 * symmetric_inverse(gram[1:, 1:])
    information = n_rows * (1 - model.coef.sum()) ** 2
    return np.full(
        (int(estimates.fit_intercept),) * 2, model.sigma2 / information if information else np.nan
    )


def _with_holes(estimates: Estimates, regression: Regression, series: WorkingSeries) -> Variances:
    model = estimates.model
    order, n_linear = len(model.coef), regression.rank + estimates.fit_intercept
    pacf = ar_to_pacf(model.coef)
    n_rows = len(complete_rows(series, estimates.fitted_lags))
    if estimates.method == "yule-walker":
        n_rows = series.n_observed
    # Holes can leave few rows of a long series. Student's t has the variance df / (df - 2).
    spare_rows = n_rows - len(estimates.fitted_lags) - n_linear - 2
    if spare_rows > 0 and estimates.method == "ols":
        root = _ols_root(estimates, series)
        with np.errstate(invalid="ignore", over="ignore"):
            coef = root.T @ root * n_rows / spare_rows
        linear = _gls_covariance(estimates, regression, series, n_rows) * n_rows / spare_rows
    elif spare_rows > 0 and pacf is not None:
        covariance = burg_covariance if estimates.method == "burg" else yule_walker_covariance
        coef = covariance(series, pacf) * n_rows / (n_rows - 2) if order else np.empty((0, 0))
        linear = _sample_mean_and_gls(estimates, regression, series, pacf)
    else:
        return Variances(full_nan(order), full_nan(n_linear, n_linear))
    gain = 1 - model.coef.sum()
    if estimates.fit_intercept and gain:
        # The mean's variance goes as 1 / gain**2, and the estimated gain is noisy and too large.
        # Its relative bias is about twice its relative variance in a series without holes.
        share_used = n_rows / series.n
        linear[-1, -1] *= 1 + np.clip((2 + 2 * share_used) * coef.sum() / gain**2, 0, 2)
    return Variances(np.diagonal(coef), linear)


def _sample_mean_and_gls(
    estimates: Estimates, regression: Regression, series: WorkingSeries, pacf: Array
) -> Array:
    """Burg and Yule-Walker take the regressors from GLS, and then the plain mean of the errors."""
    model, columns = estimates.model, regression.columns(estimates.exog_coef, series.centre)
    weights = _mean_weights(columns[0])
    if not regression.rank:
        size = int(estimates.fit_intercept)
        return covariance_of_sums(weights, pacf, model.sigma2)[:size, :size]
    gram = regression.gram(estimates.exog_coef, series.centre, model.coef, False)
    # The whitened errors of all observed values give a steadier noise variance than the model's.
    n_values = np.count_nonzero(~np.isnan(series.levels)) - series.diff_lags
    sigma2 = gram[0, 0] / max(n_values - len(pacf) - len(gram) + 1, 1)
    covariance = sigma2 * symmetric_inverse(gram[1:, 1:])
    if estimates.fit_intercept:
        # An unbiased linear estimate is the GLS one plus noise that is independent of it.
        means = np.nan_to_num(columns[1:]) @ weights[0]
        excess = covariance_of_sums(weights, pacf, sigma2)[0, 0] - means @ covariance @ means
        covariance[-1, -1] += max(excess, 0)
    return np.asarray(covariance)


def _mean_weights(values: Array) -> Array:
    present = ~np.isnan(values)
    return np.asarray(present[None] / present.sum())


def _ols_weights(estimates: Estimates, regression: Regression, series: WorkingSeries) -> Array:
    """The weight of each value in each linear term, with the AR coefficients held fixed."""
    columns = regression.columns(estimates.exog_coef, series.centre)
    polynomial = ar_polynomial(estimates.model.coef)
    lags = np.append(0, estimates.fitted_lags)
    rows = np.arange(len(polynomial) - 1, columns.shape[1])
    for lag in lags:
        rows = rows[~np.isnan(columns[0, rows - lag])]
    whitened = np.sum([polynomial[lag] * columns[1:, rows - lag] for lag in lags], axis=0)
    by_row, weights = np.linalg.pinv(whitened.T), np.zeros_like(columns[1:])
    for lag in lags:
        weights[:, rows - lag] += polynomial[lag] * by_row
    return weights
