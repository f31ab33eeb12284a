"""The sampling variance of closed-form estimates, given the model and where the holes are.

Burg and Yule-Walker estimate each correlation from the rows that it can use, as

    r = 2 sum f b / sum (f**2 + b**2),

for two filters f and b of the series. With U and V the sum and the difference of f and b, scaled
to variance 1, the error of r is to first order (1 - r**2) / 2 times the mean of U**2 - V**2 over
those rows. For Gaussian values, the covariance of two squares is twice their squared covariance.
"""

import numpy as np
from scipy import fft
from scipy.linalg import matmul_toeplitz, toeplitz

from skar.arrays import Array
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import nested_coefficients, pacf_to_acf, pacf_to_ar
from skar.process.polynomials import ar_polynomial, arma_acovf

# Rows in different blocks of this length count as independent, which bounds the work.
_BLOCK = 4096


def burg_covariance(series: WorkingSeries, pacf: Array) -> Array:
    """The covariance of Burg's coefficients."""
    order = len(pacf)
    forward, backward = np.zeros((2, order, order + 1))
    for k, coef in enumerate(nested_coefficients(pacf[:-1])):
        forward[k, : k + 1] = ar_polynomial(coef)
        backward[k, 1 : k + 2] = ar_polynomial(coef)[::-1]
    usable = series.run_length > np.arange(1, order + 1)[:, None]
    covariance = _correlation_covariance(pacf, forward, backward, usable, pacf)
    # The coefficients are linear in each partial autocorrelation, so a step of 1 is exact.
    slopes = pacf_to_ar(pacf[:, None] + np.eye(order)) - pacf_to_ar(pacf)[:, None]
    return np.asarray(slopes @ covariance @ slopes.T)


def yule_walker_covariance(series: WorkingSeries, pacf: Array) -> Array:
    """The covariance of Yule-Walker's coefficients."""
    order, present = len(pacf), series.run_length > 0
    rho, coef, lags = pacf_to_acf(pacf), pacf_to_ar(pacf), np.arange(1, len(pacf) + 1)
    usable = np.zeros((order, series.n), bool)
    for lag in lags:
        usable[lag - 1, lag:] = present[lag:] & present[:-lag]
    unit = np.eye(order + 1)
    covariance = _correlation_covariance(pacf, unit[0 * lags], unit[1:], usable, rho[1:])
    # Differentiate the equations rho[i] = sum of coef[j-1] rho[|i-j|].
    changes = np.eye(order)
    for i in lags:
        changes[i - 1] -= np.bincount(np.abs(i - lags), coef, order + 1)[1:]
    slopes = np.linalg.lstsq(toeplitz(rho[:-1]), changes, rcond=None)[0]
    return np.asarray(slopes @ covariance @ slopes.T)


def covariance_of_sums(weights: Array, pacf: Array, sigma2: float) -> Array:
    """The covariance of weighted sums of an AR process. ``weights`` has a row for each sum."""
    acov = sigma2 * arma_acovf(pacf, np.empty(0), weights.shape[1] - 1)
    return np.asarray(weights @ matmul_toeplitz(acov, weights.T))


def _correlation_covariance(
    pacf: Array, forward: Array, backward: Array, usable: Array, correlations: Array
) -> Array:
    """Each estimate has a row: of its two filters' weights by lag, and of its usable rows."""
    order, n = usable.shape
    length = min(n, _BLOCK)
    size = fft.next_fast_len(2 * (length + order), real=True)
    blocks = np.pad(usable, ((0, 0), (0, -n % length))).reshape(order, -1, length)
    # By frequency, the cross-spectra of the sets of usable rows.
    overlaps = np.zeros((size // 2 + 1, order, order), complex)
    for first in range(0, blocks.shape[1], 16):
        spectra = fft.rfft(blocks[:, first : first + 16], size).transpose(2, 0, 1)
        overlaps += spectra @ spectra.conj().transpose(0, 2, 1)
    acov = arma_acovf(pacf, np.empty(0), size // 2)
    spectrum = fft.rfft(acov[np.minimum(np.arange(size), size - np.arange(size))]).real
    gains = fft.rfft(np.array([forward + backward, forward - backward]), size)
    gains /= np.sqrt(fft.irfft(np.abs(gains) ** 2 * spectrum, size)[..., :1])
    covariance = np.empty((order, order))
    for k in range(order):
        squared = fft.irfft(gains[:, k, None, None] * gains.conj() * spectrum, size) ** 2
        by_lag = squared[0, 0] + squared[1, 1] - squared[0, 1] - squared[1, 0]
        covariance[k] = (by_lag * fft.irfft(overlaps[:, k].T, size)).sum(axis=1)
    scale = (1 - correlations**2) / usable.sum(axis=1)
    return np.asarray(covariance * np.outer(scale, scale) / 2)
