"""Lagged products of a series, from which every fast path starts.

All four AR methods start from these sums. That is fast, but it squares the condition number. Where
it would keep fewer than about ten digits, every method but Yule-Walker takes a slower route through
the series itself.
"""

import numpy as np
from scipy import fft

from skar.arrays import Array

# Chunks stay in cache, and bound the memory whatever the length of the series.
_CORRELATE_CHUNK = 8192
# From this many lags on, the Fourier transform is the faster.
_FFT_LAGS = 1000


def lagged_products(values: Array, nlags: int, centre: Array | float = 0.0) -> Array:
    """c[k] = sum over t of (x[t] - centre)(x[t+k] - centre), for k = 0..nlags."""
    if nlags >= _FFT_LAGS:
        size = fft.next_fast_len(len(values) + nlags + 1, real=True)
        periodogram = np.abs(fft.rfft(values - centre, size)) ** 2
        products: Array = fft.irfft(periodogram, size)
        return products[: nlags + 1].copy()
    products = np.zeros(nlags + 1)
    size = min(len(values), _CORRELATE_CHUNK)
    centred = np.empty(size + nlags)
    for start in range(0, len(values), _CORRELATE_CHUNK):
        # A chunk is followed by the next ``nlags`` values, or by zeros at the end of the series.
        chunk = values[start : start + size + nlags]
        np.subtract(chunk, centre, out=centred[: len(chunk)])
        centred[len(chunk) :] = 0
        products += np.correlate(centred, centred[:size])
    return products


def pairwise_acovf(values: Array, nlags: int, centre: float) -> tuple[Array, Array]:
    """Mean product at each lag over the pairs that are both present, and the count of pairs."""
    present = ~np.isnan(values)
    pairs = np.rint(lagged_products(present.astype(np.float64), nlags))
    products = lagged_products(np.where(present, values, centre), nlags, centre)
    return products / np.where(pairs > 0, pairs, np.nan), pairs


def pairwise_acf(values: Array, nlags: int, centre: float) -> Array:
    """Autocorrelations of a series with holes; NaN at a lag that has no pair.

    The products at each lag are divided by the squares of the same pairs. That keeps the result
    within -1..1, and cancels most of the luck of which values are missing.
    """
    present = (~np.isnan(values)).astype(np.float64)
    centred = np.nan_to_num(values - centre)
    centred /= np.sqrt(np.mean(centred**2)) or 1.0
    squares = centred**2
    pairs = lagged_products(present, nlags)
    # The squares whose partner is present are the cross terms of the products of squares + present.
    paired = lagged_products(squares + present, nlags) - lagged_products(squares, nlags) - pairs
    # Squares whose partner lies beyond an end count too, as they do in a series without holes.
    end_squares = squares[:nlags] + squares[::-1][:nlags]
    ends = np.cumsum(np.append(0, end_squares))
    energy = np.maximum((paired + present.mean() * ends) / 2, 1e-9)
    correlations = np.clip(lagged_products(centred, nlags) / energy, -1, 1)
    correlations[0] = 1
    return np.where(pairs > 0.5, correlations, np.nan)


def row_products(a: Array, b: Array) -> Array:
    """The inner product of each row of ``a`` with the same row of ``b``."""
    return np.asarray((a[:, None] @ b[:, :, None])[:, 0, 0])


def cross_products(later: Array, earlier: Array, nlags: int) -> Array:
    """c[k, i] = sum over t of later[i, t] earlier[i, t - k], for k = 0..nlags."""
    n_series, n = later.shape
    products = np.zeros((nlags + 1, n_series))
    for lag in range(min(nlags + 1, n)):
        products[lag] = row_products(later[:, lag:], earlier[:, : n - lag])
    return products
