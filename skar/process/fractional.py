"""The fractional difference (1 - B)**d, and the noise that it whitens."""

import numpy as np
from scipy import fft
from scipy.signal import fftconvolve
from scipy.special import gamma

from skar.arrays import Array

# Up to this length a direct sum is quick. Unlike an FFT, it lets no later value affect the rounding
# of an earlier result.
_DIRECT = 4096


def fractional_weights(d: float, n: int) -> Array:
    """The first n coefficients of (1 - B)**d."""
    k = np.arange(1, max(n, 1))
    return np.concatenate([[1.0], np.cumprod((k - 1 - d) / k)])[:n]


def causal_convolve(weights: Array, values: Array) -> Array:
    """Filter ``values``, taking those before the first as zero."""
    n = len(values)
    if n == 0:
        return values
    convolve = np.convolve if min(n, len(weights)) <= _DIRECT else fftconvolve
    filtered: Array = convolve(weights[:n], values)[:n]
    return filtered


def fractional_acovf(d: float, nlags: int) -> Array:
    """Autocovariances of ARFIMA(0, d, 0) at lags 0..nlags, for noise of variance 1."""
    k = np.arange(1, nlags + 1)
    rho = np.concatenate([[1.0], np.cumprod((k - 1 + d) / (k - d))])
    return np.asarray(gamma(1 - 2 * d) / gamma(1 - d) ** 2 * rho)


def fractional_noise(d: float, n: int, n_paths: int, rng: np.random.Generator) -> Array:
    """Exact ARFIMA(0, d, 0) paths, of shape (n, n_paths), by circulant embedding."""
    half = fft.next_fast_len(n, real=True)
    acov = fractional_acovf(d, half)
    circulant_row = np.concatenate([acov, acov[-2:0:-1]])
    # For |d| < 1/2, only rounding can make an eigenvalue negative.
    eigenvalues = np.maximum(fft.rfft(circulant_row).real, 0)
    white = fft.rfft(rng.standard_normal((2 * half, n_paths)), axis=0)
    paths: Array = fft.irfft(np.sqrt(eigenvalues)[:, None] * white, axis=0)[:n]
    return paths
