"""One-step AR predictions in which the model's forecast stands in for each missing value.

They take the series less its trend (`ARIMAModel.trend`), from its first observation.
"""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

from skar.arrays import Array, runs
from skar.filtering.model import ARIMAModel
from skar.process.levinson import ar_to_pacf, nested_coefficients
from skar.process.polynomials import (
    ar_polynomial,
    padded,
    presample_terms,
)

# Holes up to this long are filled value by value, which beats the set-up of a filter.
SHORT_HOLE = 8


def ar_predictions(model: ARIMAModel, values: Array, first: int) -> Array:
    """Predictions of an AR model, valid from row ``first``."""
    n, n_lags, polynomial = len(values), model.n_lags, model.polynomial
    weights = -polynomial[:0:-1]
    filled, mean = values.copy(), np.zeros(n)
    missing = np.isnan(values)
    if first < n_lags or missing[:n_lags].any():
        for t, short in zip(range(model.diff_lags, min(n_lags, n)), _start_up(model), strict=False):
            mean[t] = short[::-1] @ filled[t - len(short) : t]
            filled[t] = mean[t] if missing[t] else filled[t]
    for start, stop in runs(missing[n_lags:]) + n_lags:
        if stop - start <= SHORT_HOLE:
            for t in range(start, stop):
                filled[t] = model.constant + weights @ filled[t - n_lags : t]
        else:
            forcing = padded(presample_terms(polynomial, filled[:start]), stop - start)
            filled[start:stop] = lfilter([1.0], polynomial, forcing + model.constant)
    start = max(first, n_lags)
    if n_lags and start < n:
        mean[start:] = np.correlate(filled[start - n_lags : -1], weights)
    mean[n_lags:] += model.constant
    return mean


def _start_up(model: ARIMAModel) -> Iterator[Array]:
    """Lag weights for rows with 0, 1, 2... differences before them, too few for the model."""
    pacf, differences = ar_to_pacf(model.full_coef), model.differences
    if pacf is not None:
        for coef in nested_coefficients(pacf):
            yield -np.convolve(ar_polynomial(coef), differences)[1:]
    elif model.seasonal_diff:
        yield from (-differences[1:] for _ in model.full_coef)
    else:
        yield from (np.ones(min(k + model.diff, 1)) for k in range(len(model.full_coef)))
