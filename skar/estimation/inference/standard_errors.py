"""The standard errors of a fitted model's estimates."""

from dataclasses import dataclass

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.estimates import Estimates
from skar.estimation.inference.log_likelihood import likelihood_of
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.likelihood.search import (
    Layout,
    Likelihood,
    Shape,
    concentrate,
    symmetric_inverse,
)
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import ar_to_pacf, pacf_to_ar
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
        shape, linear = _from_curvature(estimates, likelihood_of(estimates, regression, series))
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


def _from_curvature(estimates: Estimates, likelihood: Likelihood) -> tuple[Array, Array]:
    """Variances of the AR, MA and d estimates, and the covariance of the linear terms."""
    model, step = estimates.model, 1e-4
    layout = Layout(
        len(model.coef), len(model.ma_coef), None if estimates.d_is_estimated else model.d
    )
    k = len(layout.bounds)
    ar, ma = ar_to_pacf(model.coef), ar_to_pacf(-model.ma_coef)
    if ar is None or ma is None or model.sigma2 == 0:
        width = len(likelihood.gram(Shape(np.zeros(layout.p), np.empty(0)))[0]) - 1
        return full_nan(k), full_nan(width, width)
    point = layout.point(ar, np.append(ma, [model.d] * estimates.d_is_estimated))

    def profile(points: Array) -> tuple[Array, Array]:
        grams, logdets = likelihood.grams(layout, points)
        squares, linear = concentrate(grams)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (likelihood.n * np.log(squares / model.sigma2) + logdets) / 2, linear

    inner = model.sigma2 * symmetric_inverse(likelihood.gram(layout.shape(point))[0][1:, 1:])
    if k == 0:
        return np.empty(0), inner
    moves = step * np.eye(k)
    hessian = np.zeros((k, k))
    for i in range(k):
        both, opposed = moves[:, [i]] + moves[:, i:], moves[:, [i]] - moves[:, i:]
        values, _ = profile(point[:, None] + np.hstack([both, -both, opposed, -opposed]))
        hessian[i, i:] = hessian[i:, i] = [1, 1, -1, -1] @ values.reshape(4, -1) / (4 * step**2)
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return full_nan(k), inner
    covariance = np.linalg.inv(hessian)
    around = point[:, None] + np.hstack([moves, -moves])
    shapes = map(layout.shape, around.T)
    natural = np.array([[*pacf_to_ar(each.pacf), *each.ma, each.d] for each in shapes])
    # The linear terms move with the others, which adds to their variance.
    outputs = np.hstack([natural[:, :k], profile(around)[1]])
    slopes = (outputs[:k] - outputs[k:]) / (2 * step)
    spread = slopes.T @ covariance @ slopes
    return np.diagonal(spread)[:k], inner + spread[k:, k:]
