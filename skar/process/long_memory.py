"""One-step ARFIMA predictions, from the AR(inf) form cut off at the first observation.

They take the series less its trend. The model's forecast stands in for each missing value.
"""

import numpy as np
from scipy.linalg import solve_triangular

from skar.process.arguments import MAX_LONG_MEMORY_HOLES
from skar.process.arrays import Array, observed_span, runs
from skar.process.dynamics import Dynamics
from skar.process.fractional import causal_convolve, fractional_weights
from skar.process.polynomials import divide, ma_polynomial
from skar.process.recursion import SHORT_HOLE


def long_memory(model: Dynamics, values: Array) -> Array:
    """A prediction per row."""
    polynomial, missing = _whitening(model, len(values)), np.isnan(values)
    filled = np.where(missing, 0.0, values)
    for start, stop in runs(missing):
        if stop - start <= SHORT_HOLE:
            for t in range(start, stop):
                filled[t] = -polynomial[t:0:-1] @ filled[:t]
        else:
            # Zeros in the hole imply these shocks. A forecast is the path without them.
            shocks = causal_convolve(polynomial, filled[:stop])[start:]
            filled[start:stop] = -causal_convolve(model.impulse_response(stop - start), shocks)
    return np.concatenate([[0.0], -causal_convolve(polynomial[1:], filled[:-1])])


def long_memory_variance(model: Dynamics, values: Array) -> Array:
    """The variance of each prediction's error, in units of the noise variance."""
    n, end = len(values), observed_span(values).stop
    holes, response = np.flatnonzero(np.isnan(values[:end])), model.impulse_response(n - end)
    variance = np.concatenate([np.ones(end), np.cumsum(response**2)])
    if len(holes) == 0:
        return variance
    if len(holes) > MAX_LONG_MEMORY_HOLES:
        raise ValueError(
            f"An ARFIMA model gives standard errors after at most {MAX_LONG_MEMORY_HOLES:,} "
            f"missing values, and the holes hold {len(holes):,}. Pass a shorter history=."
        )
    # The shock at each hole goes unseen. It misleads the stand-ins, and through them later rows.
    polynomial = _whitening(model, n)
    among_holes = np.tril(polynomial[np.abs(holes[:, None] - holes)])
    for at_holes in solve_triangular(among_holes, np.eye(len(holes)), lower=True).T:
        errors = np.zeros(n)
        errors[holes] = at_holes
        passed_on = np.append(0, causal_convolve(polynomial[1:], errors[:-1]))
        passed_on[end:] = causal_convolve(response, passed_on[end:])
        variance += passed_on**2
    return variance


def _whitening(model: Dynamics, n: int) -> Array:
    short = divide(model.polynomial, ma_polynomial(model.ma), n)
    return causal_convolve(fractional_weights(model.fraction, n), short)
