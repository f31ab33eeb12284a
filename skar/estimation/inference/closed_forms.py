"""The sampling variances of OLS, Burg and Yule-Walker estimates, with or without holes.

Where there are holes, Burg and Yule-Walker estimate each correlation from the rows that it can
use, as

    r = 2 sum f b / sum (f**2 + b**2),

for two filters f and b of the series. With U and V the sum and the difference of f and b, scaled
to variance 1, the error of r is to first order (1 - r**2) / 2 times the mean of U**2 - V**2 over
those rows. For Gaussian values, the covariance of two squares is twice their squared covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import matmul_toeplitz, toeplitz

from skar.arrays import Array, full_nan
from skar.estimation.lag_regression import complete_rows, lag_r_factor
from skar.estimation.likelihood.gaussian import symmetric_inverse
from skar.estimation.records import Estimates
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.levinson import ar_to_pacf, nested_coefficients, pacf_to_acf, pacf_to_ar
from skar.process.polynomials import ar_polynomial, arma_acovf

# Rows in different blocks of this length count as independent, which bounds the work.
_INDEPENDENT_BLOCK = 4096


class Variances(NamedTuple):
    """The variance of each coefficient, and the covariance of the linear terms."""

    coef: Array  # (coefficients,)
    linear: Array  # (terms, terms) for the regressors' orthonormal basis, and then the constant


def closed_form_variances(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Variances:
    """The estimates' variances by their method's asymptotic theory, allowing for holes."""
    if not series.is_complete:
        return _variances_with_holes(estimates, regression, series)
    if estimates.method == "ols":
        coef = (_ols_root(estimates, series) ** 2).sum(axis=0)
    else:
        # The diagonal of sigma2 Gamma^-1 / n, which the coefficients alone determine.
        polynomial = ar_polynomial(estimates.model.coef)
        coef = np.cumsum(polynomial[:-1] ** 2 - polynomial[:0:-1] ** 2) / series.n
    return Variances(coef=coef, linear=_gls_covariance(estimates, regression, series, series.n))


def covariance_under(
    truth: ARIMAModel, estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Array | None:
    """The covariance of the linear terms if the disturbances really follow ``truth``.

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
    if len(weights) == 0:
        return np.empty((0, 0))
    return covariance_of_sums(weights, pacf, truth.sigma2)


def covariance_of_sums(weights: Array, pacf: Array, sigma2: float) -> Array:
    """The covariance of weighted sums of an AR process. ``weights`` has a row for each sum."""
    acov = sigma2 * arma_acovf(pacf, np.empty(0), weights.shape[1] - 1)
    return np.asarray(weights @ matmul_toeplitz(acov, weights.T))


def _ols_root(estimates: Estimates, series: WorkingSeries) -> Array:
    """R with R'R = sigma2 (X'X + alpha)^-1 X'X (X'X + alpha)^-1, for X the centred lag matrix."""
    lags = estimates.fitted_lags
    start = int(estimates.fit_intercept)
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
        conditional = estimates.method == "ols"
        gram = regression.gram(estimates.exog_coef, series.centre, model.coef, conditional)
        return model.sigma2 * symmetric_inverse(gram[1:, 1:])
    # The AR filter turns the constant's column of ones into one of 1 - sum(coef).
    information = n_rows * (1 - model.coef.sum()) ** 2
    variance = model.sigma2 / information if information else np.nan
    size = int(estimates.fit_intercept)
    return np.full((size, size), variance)


def _variances_with_holes(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Variances:
    model = estimates.model
    order = len(model.coef)
    n_linear = regression.rank + estimates.fit_intercept
    pacf = ar_to_pacf(model.coef)
    if estimates.method == "yule-walker":
        n_rows = series.n_observed
    else:
        n_rows = len(complete_rows(series, estimates.fitted_lags))
    # Holes can leave few rows of a long series. Student's t has the variance df / (df - 2).
    spare_rows = n_rows - len(estimates.fitted_lags) - n_linear - 2
    if spare_rows > 0 and estimates.method == "ols":
        root = _ols_root(estimates, series)
        with np.errstate(invalid="ignore", over="ignore"):
            coef = root.T @ root * n_rows / spare_rows
        linear = _gls_covariance(estimates, regression, series, n_rows) * n_rows / spare_rows
    elif spare_rows > 0 and pacf is not None:
        covariance = burg_covariance if estimates.method == "burg" else yule_walker_covariance
        coef = np.empty((0, 0))
        if order:
            coef = covariance(series, pacf) * n_rows / (n_rows - 2)
        linear = _sample_mean_and_gls(estimates, regression, series, pacf)
    else:
        return Variances(coef=full_nan(order), linear=full_nan(n_linear, n_linear))

    gain = 1 - model.coef.sum()
    if estimates.fit_intercept and gain:
        # The mean's variance goes as 1 / gain**2, and the estimated gain is noisy and too large.
        # Its relative bias is about twice its relative variance in a series without holes.
        share_used = n_rows / series.n
        gain_variance = coef.sum()
        inflation = (2 + 2 * share_used) * gain_variance / gain**2
        linear[-1, -1] *= 1 + np.clip(inflation, 0, 2)
    return Variances(coef=np.diagonal(coef), linear=linear)


def _sample_mean_and_gls(
    estimates: Estimates, regression: Regression, series: WorkingSeries, pacf: Array
) -> Array:
    """The covariance of the linear terms under Burg or Yule-Walker.

    Those methods take the regressors from GLS, and then the plain mean of the disturbances.
    """
    model = estimates.model
    columns = regression.columns(estimates.exog_coef, series.centre)
    weights = _mean_weights(columns[0])
    if not regression.rank:
        size = int(estimates.fit_intercept)
        return covariance_of_sums(weights, pacf, model.sigma2)[:size, :size]
    gram = regression.gram(estimates.exog_coef, series.centre, model.coef, conditional=False)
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
    by_row = np.linalg.pinv(whitened.T)
    weights = np.zeros_like(columns[1:])
    for lag in lags:
        weights[:, rows - lag] += polynomial[lag] * by_row
    return weights


def burg_covariance(series: WorkingSeries, pacf: Array) -> Array:
    """The covariance of Burg's coefficients."""
    order = len(pacf)
    forward, backward = np.zeros((2, order, order + 1))
    for k, coef in enumerate(nested_coefficients(pacf[:-1])):
        forward[k, : k + 1] = ar_polynomial(coef)
        backward[k, 1 : k + 2] = ar_polynomial(coef)[::-1]
    usable = series.run_length > np.arange(1, order + 1)[:, None]
    covariance = _correlation_covariance(pacf, forward, backward, usable, correlations=pacf)
    # The coefficients are linear in each partial autocorrelation, so a step of 1 is exact.
    slopes = pacf_to_ar(pacf[:, None] + np.eye(order)) - pacf_to_ar(pacf)[:, None]
    return np.asarray(slopes @ covariance @ slopes.T)


def yule_walker_covariance(series: WorkingSeries, pacf: Array) -> Array:
    """The covariance of Yule-Walker's coefficients."""
    order = len(pacf)
    present = series.run_length > 0
    rho = pacf_to_acf(pacf)
    coef = pacf_to_ar(pacf)
    lags = np.arange(1, order + 1)
    usable = np.zeros((order, series.n), bool)
    for lag in lags:
        usable[lag - 1, lag:] = present[lag:] & present[:-lag]
    # The two filters pick the value itself, and the value at each lag.
    picks = np.eye(order + 1)
    covariance = _correlation_covariance(
        pacf,
        forward=np.tile(picks[0], (order, 1)),
        backward=picks[1:],
        usable=usable,
        correlations=rho[1:],
    )
    # Differentiate the equations rho[i] = sum of coef[j-1] rho[|i-j|].
    changes = np.eye(order)
    for i in lags:
        changes[i - 1] -= np.bincount(np.abs(i - lags), weights=coef, minlength=order + 1)[1:]
    slopes = np.linalg.lstsq(toeplitz(rho[:-1]), changes, rcond=None)[0]
    return np.asarray(slopes @ covariance @ slopes.T)


def _correlation_covariance(
    pacf: Array, forward: Array, backward: Array, usable: Array, correlations: Array
) -> Array:
    """The covariance of correlations that are each estimated from two filters.

    ``forward`` and ``backward`` have each estimate's weights by lag as a row, and ``usable`` has a
    row that marks the times which it can use.
    """
    order, n = usable.shape
    length = min(n, _INDEPENDENT_BLOCK)
    size = fft.next_fast_len(2 * (length + order), real=True)

    # By frequency, the cross-spectra of the sets of usable rows.
    blocks = np.pad(usable, ((0, 0), (0, -n % length))).reshape(order, -1, length)
    overlaps = np.zeros((size // 2 + 1, order, order), complex)
    for first in range(0, blocks.shape[1], 16):
        spectra = fft.rfft(blocks[:, first : first + 16], size).transpose(2, 0, 1)
        overlaps += spectra @ spectra.conj().transpose(0, 2, 1)

    # The frequency responses of U and V, scaled to variance 1.
    acov = arma_acovf(pacf, np.empty(0), size // 2)
    circular_lags = np.minimum(np.arange(size), size - np.arange(size))
    spectrum = fft.rfft(acov[circular_lags]).real
    gains = fft.rfft(np.array([forward + backward, forward - backward]), size)
    variances = fft.irfft(np.abs(gains) ** 2 * spectrum, size)[..., :1]
    gains /= np.sqrt(variances)

    # The covariance of U**2 - V**2 at each lag counts once for each pair of rows that far apart.
    covariance = np.empty((order, order))
    for k in range(order):
        squared = fft.irfft(gains[:, k, None, None] * gains.conj() * spectrum, size) ** 2
        by_lag = squared[0, 0] + squared[1, 1] - squared[0, 1] - squared[1, 0]
        n_pairs = fft.irfft(overlaps[:, k].T, size)
        covariance[k] = (by_lag * n_pairs).sum(axis=1)
    scale = (1 - correlations**2) / usable.sum(axis=1)
    return np.asarray(covariance * np.outer(scale, scale) / 2)
