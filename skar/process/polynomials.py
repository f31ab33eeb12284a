"""Lag polynomials, and the second moments of the ARMA process that they define."""

import numpy as np
from scipy.signal import lfilter

from skar.arrays import Array
from skar.process.levinson import innovation_variance_ratios, pacf_to_acf, pacf_to_ar


def ar_polynomial(coef: Array, diff: int = 0) -> Array:
    """Coefficients of (1 - coef[0] B - coef[1] B**2 - ...)(1 - B)**diff, from B**0."""
    polynomial = np.concatenate([np.ones((1, *coef.shape[1:])), -coef])
    for _ in range(diff):
        polynomial = padded(polynomial, len(polynomial) + 1)
        polynomial[1:] -= polynomial[:-1].copy()
    return polynomial


def ma_polynomial(coef: Array) -> Array:
    """Coefficients of 1 + coef[0] B + coef[1] B**2 + ..., from B**0."""
    return np.concatenate([[1.0], coef])


def difference_polynomial(diff: int, seasonal_lag: int = 0) -> Array:
    """Coefficients of (1 - B)**diff, times 1 - B**seasonal_lag unless that lag is 0."""
    plain = ar_polynomial(np.empty(0), diff)
    if not seasonal_lag:
        return plain
    return seasonal_product(plain, np.array([1.0, -1.0]), seasonal_lag)


def seasonal_product(plain: Array, seasonal: Array, period: int) -> Array:
    """Coefficients of plain(B) seasonal(B**period). Powers run along the first axis."""
    product = np.zeros((len(plain) + period * (len(seasonal) - 1), *plain.shape[1:]))
    for power, coef in enumerate(seasonal):
        product[power * period : power * period + len(plain)] += coef * plain
    return product


def differenced(levels: Array, diff: int, seasonal_lag: int = 0) -> Array:
    """``levels`` through `difference_polynomial`, less the rows that this uses up."""
    if seasonal_lag:
        levels = levels[seasonal_lag:] - levels[:-seasonal_lag]
    return np.diff(levels, diff, axis=0) if diff else levels


def padded(values: Array, length: int) -> Array:
    """``values`` cut, or filled with zeros, to ``length`` rows."""
    result = np.zeros((length, *values.shape[1:]))
    result[: len(values)] = values[:length]
    return result


def divide(numerator: Array, denominator: Array, n: int) -> Array:
    """The first n coefficients of the power series of one polynomial over another."""
    if len(denominator) == 2 and denominator[0] == 1 == -denominator[1]:
        return np.cumsum(padded(numerator, n), axis=0)
    series: Array = lfilter([1.0], denominator, padded(numerator, max(n, 1)), axis=0)
    return series[:n]


def presample_terms(polynomial: Array, past: Array) -> Array:
    """What the values ``past`` add to each of the next predictions of an AR recursion."""
    order = len(polynomial) - 1
    if order == 0:
        return np.empty(0)
    return -np.convolve(polynomial, past[-order:])[order:]


def poles(coef: Array) -> Array:
    """The reciprocals of the roots of 1 - coef[0] B - coef[1] B**2 - ..."""
    if len(coef) <= 1:
        return coef
    companion = np.eye(len(coef), k=-1)
    companion[0] = coef
    return np.linalg.eigvals(companion)


def largest_pole(coef: Array) -> float:
    """The factor by which the slowest mode of a recursion grows in a step."""
    return float(np.abs(poles(coef)).max(initial=0))


def lower_toeplitz(column: Array, n_rows: int, n_columns: int) -> Array:
    """The matrix that convolves with ``column``."""
    return shifted_copies(padded(column, n_rows), n_columns).copy()


def shifted_copies(weights: Array, size: int) -> Array:
    """A view whose row k holds weights k, k - 1, ..., k - size + 1, with zeros before the first."""
    line = np.concatenate([np.zeros(size), weights])
    step = line.itemsize
    # This is `sliding_window_view` without its checks, which cost more than a small filter's work.
    return np.ndarray((len(weights), size), line.dtype, line, size * step, (step, -step))


def arma_acovf(pacf: Array, ma: Array, nlags: int) -> Array:
    """Autocovariances at lags 0..nlags, for noise of variance 1.

    The AR part is given by its partial autocorrelations.
    """
    p = len(pacf)
    q = len(ma)
    acov = pacf_to_acf(pacf) / innovation_variance_ratios(pacf)[-1]
    if nlags + q > p:
        polynomial = ar_polynomial(pacf_to_ar(pacf))
        later = divide(presample_terms(polynomial, acov), polynomial, nlags + q - p)
        acov = np.concatenate([acov, later])
    theta = ma_polynomial(ma)
    two_sided = np.concatenate([acov[q:0:-1], acov[: nlags + q + 1]])
    return np.convolve(two_sided, np.correlate(theta, theta, "full"), "valid")


def presample_covariance(pacf: Array, ma: Array) -> Array:
    """Covariance of what the unseen past adds to the first max(p, q) steps of an ARMA process.

    With A and M the matrices that apply the two polynomials from a past of zeros, A y = M e + s,
    where s is independent of e. So Cov s = A Cov(y) A' - M M'.
    """
    size = max(len(pacf), len(ma))
    if len(pacf) == 0:  # s is then a sum of earlier noise alone
        weights = padded(ma, 2 * size)[np.arange(size)[:, None] + np.arange(size)]
        return np.asarray(weights @ weights.T)
    lag = np.abs(np.arange(size)[:, None] - np.arange(size))
    cov_y = arma_acovf(pacf, ma, size)[lag]
    A = lower_toeplitz(ar_polynomial(pacf_to_ar(pacf)), size, size)
    M = lower_toeplitz(ma_polynomial(ma), size, size)
    return np.asarray(A @ cov_y @ A.T - M @ M.T)


def filtered_covariance_bands(pacf: Array, ma: Array, n: int) -> Array:
    """The covariance of n values of an ARMA process after its AR filter, which is banded.

    Entry [lag, t] is the covariance of rows t and t + lag, for noise of variance 1.
    """
    return covariance_bands(presample_covariance(pacf, ma), ma_polynomial(ma), n)


def covariance_bands(presample: Array, theta: Array, n: int) -> Array:
    """`filtered_covariance_bands` from the `presample_covariance` and MA polynomial ``theta``."""
    size = max(len(presample), len(theta))
    theta = padded(theta, 2 * size)
    lags = np.arange(size)
    later = lags[:, None] + lags
    # Row t of a moving average from a past of zeros has t + 1 terms.
    sums = np.cumsum(theta[later] * theta[:size, None], axis=0)
    bands = sums[np.minimum(np.arange(n), size - 1)]
    wide = np.zeros((size, 2 * size))
    wide[: len(presample), : len(presample)] = presample
    bands[:size] += wide[lags[:, None], later][:n]
    return np.asarray(bands.T)


def matrix_square_root(covariance: Array) -> Array:
    """A matrix L with L L' equal to ``covariance``, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    root: Array = vectors * np.sqrt(np.maximum(values, 0))
    return root
