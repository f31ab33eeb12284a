"""Lagged products of a series, from which every fast path starts."""

import math

import numpy as np
from scipy import fft

from skar.arrays import Array

# Chunks stay in cache, and bound the memory whatever the length of the series.
_CORRELATE_CHUNK = 8192
_MATMUL_CHUNK = 1 << 17
_FFT_LAGS = 1000


def lagged_products(values: Array, nlags: int, centre: Array | float = 0.0) -> Array:
    """c[k] = sum over t of (x[t] - centre)(x[t+k] - centre), for k = 0..nlags."""
    if values.ndim > 1:
        return _of_columns(values - centre, nlags)
    if nlags >= _FFT_LAGS:
        size = fft.next_fast_len(len(values) + nlags + 1, real=True)
        products: Array = fft.irfft(np.abs(fft.rfft(values - centre, size)) ** 2, size)
        return products[: nlags + 1].copy()
    if nlags >= 20 and len(values) >= _MATMUL_CHUNK:
        return _by_matmul(values, nlags, centre)
    products = np.zeros(nlags + 1)
    buffer = np.empty(min(len(values), _CORRELATE_CHUNK) + nlags)
    for start in range(0, len(values), _CORRELATE_CHUNK):
        _load(buffer, values, start, centre)
        products += np.correlate(buffer, buffer[: len(buffer) - nlags])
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
    squares, pairs = centred**2, lagged_products(present, nlags)
    # Expanding the products of a sum leaves the cross terms: each square whose partner is present.
    paired = lagged_products(squares + present, nlags) - lagged_products(squares, nlags) - pairs
    # Squares whose partner lies beyond an end count too, as they do in a series without holes.
    ends = np.cumsum(np.append(0, squares[:nlags] + squares[::-1][:nlags]))
    energy = np.maximum((paired + present.mean() * ends) / 2, 1e-9)
    correlations = np.clip(lagged_products(centred, nlags) / energy, -1, 1)
    correlations[0] = 1
    return np.where(pairs > 0.5, correlations, np.nan)


def _load(buffer: Array, values: Array, start: int, centre: Array | float) -> None:
    """Fill ``buffer`` with the centred values from ``start``, then with zeros."""
    chunk = values[start : start + len(buffer)]
    np.subtract(chunk, centre, out=buffer[: len(chunk)])
    buffer[len(chunk) :] = 0


def _by_matmul(values: Array, nlags: int, centre: Array | float) -> Array:
    # Fold the series into rows of `width`. In the product of those rows with the rows `shift`
    # later, diagonal j holds the products at lag shift * width + j.
    # BLAS is fastest on widths that are multiples of 8, and halves the work at shift 0.
    width = 8 * math.ceil(nlags / 8) if nlags <= 128 else 64
    shifts = math.ceil(nlags / width)
    n_rows = _MATMUL_CHUNK // width
    buffer = np.empty((n_rows + shifts) * width)
    rows = buffer.reshape(-1, width)
    sums = np.zeros((shifts + 1, width, width))
    for start in range(0, len(values), n_rows * width):
        _load(buffer, values, start, centre)
        for shift in range(shifts + 1):
            sums[shift] += rows[:n_rows].T @ rows[shift : shift + n_rows]
    later = np.arange(width)[:, None] + np.arange(nlags + 1)
    products: Array = sums[later // width, np.arange(width)[:, None], later % width].sum(axis=0)
    return products


def _of_columns(centred: Array, nlags: int) -> Array:
    n = len(centred)
    products = np.zeros((nlags + 1, centred.shape[1]))
    rows = np.ascontiguousarray(centred.T)
    for lag in range(min(nlags + 1, n)):
        products[lag] = (rows[:, None, lag:] @ rows[:, : n - lag, None])[:, 0, 0]
    return products
