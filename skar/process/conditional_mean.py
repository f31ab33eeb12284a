"""The expected future of an ARMA process, given a finite past."""

import numpy as np
from scipy.linalg import solveh_banded

from skar.arrays import Array
from skar.process.levinson import ar_to_pacf
from skar.process.polynomials import (
    ar_polynomial,
    divide,
    filtered_covariance_bands,
    presample_terms,
)


def conditional_mean(ar: Array, ma: Array, past: Array, steps: int) -> Array:
    """The expectation of the ``steps`` values after ``past``, for a process without an intercept.

    A process that is not stationary is conditioned on its first p values.
    """
    n = len(past)
    polynomial = ar_polynomial(ar)
    pacf = ar_to_pacf(ar)
    if n == 0:
        return np.zeros(steps)
    if pacf is None:
        return nonstationary_mean(ar, ma, intercept=0.0, past=past, steps=steps)
    if len(ma) == 0 and n >= len(ar):
        return divide(presample_terms(polynomial, past), polynomial, steps)
    # After the AR filter the covariance is banded, so the past bears on only a few later values.
    filtered = np.zeros(n + max(len(ar), len(ma)) + steps)
    filtered[:n] = np.convolve(polynomial, past)[:n]
    bands = filtered_covariance_bands(pacf, ma, len(filtered))
    weights = solveh_banded(bands[:n, :n], filtered[:n], lower=True)
    for lag in range(1, len(bands)):
        first = max(n - lag, 0)
        filtered[first + lag : n + lag] += bands[lag, first:n] * weights[first:]
    forcing = filtered[n:]
    forcing[: len(ar)] += presample_terms(polynomial, np.append(np.zeros(len(ar)), past))
    return divide(forcing, polynomial, steps)


def nonstationary_mean(ar: Array, ma: Array, intercept: float, past: Array, steps: int) -> Array:
    """The expectation of the ``steps`` values after ``past``, for a nonstationary process.

    Its first p values are taken as given. After them the AR filter leaves the intercept plus a
    moving average, whose expectation is exact whatever the level of the series.
    """
    p = len(ar)
    polynomial = ar_polynomial(ar)
    past = np.append(np.zeros(max(p - len(past), 0)), past)
    moving_average = np.convolve(polynomial, past)[p : len(past)] - intercept
    forcing = intercept + conditional_mean(np.empty(0), ma, moving_average, steps + p)
    forcing[:p] += presample_terms(polynomial, past)
    return divide(forcing, polynomial, steps)
