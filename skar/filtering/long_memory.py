"""One-step ARFIMA predictions, from the AR(inf) form cut off at the first observation.

They take the series less its trend. The model's forecast stands in for each missing value.
"""

import numpy as np
from scipy.linalg import solve_triangular

from skar.arguments import MAX_LONG_MEMORY_HOLES
from skar.arrays import Array, observed_span, runs
from skar.filtering.autoregression import SHORT_HOLE
from skar.filtering.model import ARIMAModel
from skar.process.fractional import causal_convolve, fractional_weights
from skar.process.polynomials import divide, ma_polynomial


def arfima_predictions(model: ARIMAModel, values: Array) -> Array:
    """A prediction per row."""
    polynomial = _whitening(model, len(values))
    missing = np.isnan(values)
    filled = np.where(missing, 0.0, values)
    for start, stop in runs(missing):
        if stop - start <= SHORT_HOLE:
            for t in range(start, stop):
                filled[t] = -polynomial[t:0:-1] @ filled[:t]
        else:
            # Zeros in the hole imply these innovations. A forecast is the path without them.
            innovations = causal_convolve(polynomial, filled[:stop])[start:]
            filled[start:stop] = -causal_convolve(model.impulse_response(stop - start), innovations)
    return np.concatenate([[0.0], -causal_convolve(polynomial[1:], filled[:-1])])


def arfima_variances(model: ARIMAModel, values: Array) -> Array:
    """The variance of each prediction's error, in units of the noise variance."""
    n = len(values)
    end = observed_span(values).stop
    holes = np.flatnonzero(np.isnan(values[:end]))
    response = model.impulse_response(n - end)
    variance = np.concatenate([np.ones(end), np.cumsum(response**2)])
    if len(holes) == 0:
        return variance
    if len(holes) > MAX_LONG_MEMORY_HOLES:
        raise ValueError(
            f"An ARFIMA model gives standard errors after at most {MAX_LONG_MEMORY_HOLES:,} "
            f"missing values, and the holes hold {len(holes):,}. Pass a shorter history=."
        )
    # The innovation at each hole goes unseen. That error passes through the filled-in values
    # to later rows.
    polynomial = _whitening(model, n)
    among_holes = np.tril(polynomial[np.abs(holes[:, None] - holes)])
    for at_holes in solve_triangular(among_holes, np.eye(len(holes)), lower=True).T:
        errors = np.zeros(n)
        errors[holes] = at_holes
        passed_on = np.append(0, causal_convolve(polynomial[1:], errors[:-1]))
        passed_on[end:] = causal_convolve(response, passed_on[end:])
        variance += passed_on**2
    return variance


def _whitening(model: ARIMAModel, n: int) -> Array:
    short = divide(model.polynomial, ma_polynomial(model.ma_coef), n)
    return causal_convolve(fractional_weights(model.d, n), short)
