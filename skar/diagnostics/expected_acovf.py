"""The sample autocovariances that a series is expected to have, given its observed values.

The EM algorithm alternates two steps. Under an AR model the missing values are Gaussian, and

    n c[k] = sum of E x[t] E x[t+k]  +  sum of Cov(x[t], x[t+k]).

Yule-Walker on that c gives the next model. An average of positive definite sequences is positive
definite, so the partial autocorrelations lie within -1..1.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.signal import convolve

from skar.arrays import Array
from skar.estimation.lagged_products import lagged_products
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import innovation_variance_ratios, levinson, pacf_to_ar
from skar.process.polynomials import ar_polynomial

_MAX_ROUNDS = 200
_SMALLEST_BLOCK = 32


def expected_acovf(series: WorkingSeries, nlags: int) -> Array:
    """Lags 0..``nlags`` of a series with holes, under an AR model of that order."""
    centred = np.nan_to_num(series.values - series.centre) / np.sqrt(series.variance)
    holes = np.flatnonzero(np.isnan(series.values))
    acov = lagged_products(centred, nlags) / series.n_observed
    pacf = np.nan_to_num(levinson(acov))
    for _ in range(_MAX_ROUNDS):
        polynomial = ar_polynomial(pacf_to_ar(pacf))
        sigma2 = acov[0] * innovation_variance_ratios(pacf)[-1]
        acov = expected_products(centred, holes, polynomial, sigma2) / series.n
        previous, pacf = pacf, np.nan_to_num(levinson(acov))
        # Stop at a small share of the sampling error.
        if np.abs(pacf - previous).max(initial=0) < 0.01 / np.sqrt(series.n):
            break
    return np.asarray(acov * series.variance)


def expected_products(centred: Array, holes: Array, polynomial: Array, sigma2: float) -> Array:
    """The expected lagged products of a series that has zeros at ``holes``.

    Like Yule-Walker, this takes the series to be zero beyond its ends. Its precision matrix is
    then Toeplitz, and the part that belongs to the holes is banded.
    """
    order = len(polynomial) - 1
    kernel = np.correlate(polynomial, polynomial, "full") / sigma2
    by_lag = np.append(kernel[order:], 0.0)
    width = int((np.searchsorted(holes, holes + order, "right") - np.arange(len(holes))).max())
    # Entry [i, j] is the lag from hole j to hole j + i, or order + 1 for any that is out of reach.
    lags = np.full((width, len(holes)), order + 1)
    for i in range(width):
        lags[i, : len(holes) - i] = np.minimum(holes[i:] - holes[: len(holes) - i], order + 1)
    factor = cholesky_banded(by_lag[lags], lower=True)
    filled = centred.copy()
    filled[holes] = -cho_solve_banded((factor, True), convolve(centred, kernel)[holes + order])
    covariances = np.bincount(lags.ravel(), _bands_of_inverse(factor).ravel(), order + 2)
    return np.asarray(lagged_products(filled, order) + covariances[:-1])


def _bands_of_inverse(factor: Array) -> Array:
    """The same bands of the inverse of L L', by Takahashi's recursion on blocks of columns."""
    width, n = factor.shape
    size = max(width, _SMALLEST_BLOCK)
    padded = np.hstack([factor, np.zeros((width, -n % size))])
    padded[0, n:] = 1
    rows, columns = np.arange(width)[:, None] + np.arange(size), np.arange(size)
    bands, later = np.empty_like(padded), np.zeros((size, size))
    for start in range(padded.shape[1] - size, -1, -size):
        block = np.zeros((2 * size, size))
        block[rows, columns] = padded[:, start : start + size]
        inverse = np.linalg.inv(block[:size])
        link = block[size:] @ inverse
        below = -later @ link
        later = inverse.T @ inverse - link.T @ below
        bands[:, start : start + size] = np.vstack([later, below])[rows, columns]
    return bands[:, :n]
