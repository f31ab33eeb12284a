"""One-step AR predictions in which the model's forecast stands in for each missing value.

They take the series less its trend (`Dynamics.trend`), from its first observation.
"""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

from skar.process.arrays import Array, runs
from skar.process.dynamics import Dynamics
from skar.process.levinson import nested_coefficients, step_down
from skar.process.polynomials import (
    ar_polynomial,
    padded,
    presample_terms,
)

# Holes up to this long are filled value by value, which beats the set-up of a filter.
SHORT_HOLE = 8


def autoregress(model: Dynamics, values: Array, first: int) -> Array:
    """Predictions of an AR model, valid from row ``first``."""
    n, reach, polynomial = len(values), model.reach, model.polynomial
    weights = -polynomial[:0:-1]
    filled, mean = values.copy(), np.zeros(n)
    missing = np.isnan(values)
    if first < reach or missing[:reach].any():
        for t, short in zip(range(model.diff, min(reach, n)), _start_up(model), strict=False):
            mean[t] = short[::-1] @ filled[t - len(short) : t]
            filled[t] = mean[t] if missing[t] else filled[t]
    for start, stop in runs(missing[reach:]) + reach:
        if stop - start <= SHORT_HOLE:
            for t in range(start, stop):
                filled[t] = model.constant + weights @ filled[t - reach : t]
        else:
            drive = padded(presample_terms(polynomial, filled[:start]), stop - start)
            filled[start:stop] = lfilter([1.0], polynomial, drive + model.constant)
    if 0 < reach < n:
        mean[reach:] = np.correlate(filled[:-1], weights)
    mean[reach:] += model.constant
    return mean


def _start_up(model: Dynamics) -> Iterator[Array]:
    """Lag weights for rows with 0, 1, 2... differences before them, too few for the model."""
    reflections = step_down(model.ar)
    if reflections is None:
        yield from (np.ones(min(k + model.diff, 1)) for k in range(len(model.ar)))
    else:
        for coef in nested_coefficients(reflections):
            yield -ar_polynomial(coef, model.diff)[1:]
