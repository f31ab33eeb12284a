"""Fractional differences of a series."""

import numpy as np
from numpy.typing import ArrayLike

from skar.arguments import fractional_order
from skar.arrays import Array
from skar.inputs.containers.reading import read_series
from skar.process.fractional import causal_convolve, fractional_weights


def fractional_diff(x: ArrayLike, d: float) -> Array:
    """Difference a series a fractional number of times, which removes long memory.

    This applies ``(1 - B)**d``, where B shifts the series one step back, and takes the values
    before the start as zero. So ``fractional_diff(fractional_diff(x, d), -d)`` gives ``x`` back.
    Subtract the mean first if it is not to show in the result.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series, without missing values.
    d : float
        The order of differencing, between -10 and 10. With 1 the result is the change from row to
        row, and with -1 it is the cumulative sum.

    Returns
    -------
    ndarray of shape (n,)
        The differenced series.

    Examples
    --------
    >>> from skar import fractional_diff
    >>> fractional_diff([1, 0, 0, 0], 0.4)
    array([ 1.   , -0.4  , -0.12 , -0.064])
    """
    values = read_series(x).values[:, 0]
    d = fractional_order(d)
    if np.isnan(values).any():
        raise ValueError(
            "x has missing values (NaN), and each fractional difference depends on every value "
            "before it. Pass a stretch without holes."
        )
    # Whole differences are taken exactly. The weights of the rest are small, so the FFT is precise.
    whole = round(d)
    for _ in range(whole):
        values = np.diff(values, prepend=0)
    values = causal_convolve(fractional_weights(d - whole, len(values)), values)
    for _ in range(-whole):
        values = np.cumsum(values)
    return values
