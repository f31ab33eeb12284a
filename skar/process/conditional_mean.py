"""The expected future of an ARMA process, given a finite past."""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.signal import lfilter

from skar.arrays import Array
from skar.process.levinson import ar_to_pacf
from skar.process.polynomials import (
    ar_polynomial,
    divide,
    filtered_covariance_bands,
    ma_polynomial,
    presample_terms,
)


def conditional_mean(ar: Array, ma: Array, past: Array, steps: int) -> Array:
    """The expectation of the ``steps`` values after ``past``, for a process of mean zero.

    A process that is not stationary is taken to start from a past of zeros.
    """
    n, polynomial, pacf = len(past), ar_polynomial(ar), ar_to_pacf(ar)
    if n == 0:
        return np.zeros(steps)
    if len(ma) == 0 and n >= len(ar):
        return divide(presample_terms(polynomial, past), polynomial, steps)
    # After the AR filter the covariance is banded, so the past bears on only a few later values.
    filtered = np.zeros(n + max(len(ar), len(ma)) + steps)
    filtered[:n] = np.convolve(polynomial, past)[:n]
    if pacf is None:
        innovations = lfilter([1.0], ma_polynomial(ma), filtered[:n])
        filtered[n : n + len(ma)] = np.convolve(ma_polynomial(ma), innovations)[n:]
    else:
        bands = filtered_covariance_bands(pacf, ma, len(filtered))
        weights = solveh_banded(bands[:n, :n], filtered[:n], lower=True)
        for lag in range(1, len(bands)):
            first = max(n - lag, 0)
            filtered[first + lag : n + lag] += bands[lag, first:n] * weights[first:]
    forcing = filtered[n:]
    forcing[: len(ar)] += presample_terms(polynomial, np.append(np.zeros(len(ar)), past))
    return divide(forcing, polynomial, steps)
