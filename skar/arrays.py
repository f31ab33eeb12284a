"""Array types, and the few array operations that every layer shares.

Time, or lag, is always the first axis. Further axes hold separate series.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)


def dot(a: Array, b: Array) -> Any:
    """Sum of products along the first axis: a value per series."""
    return a @ b if a.ndim == 1 else np.einsum("i...,i...->...", a, b)


def run_lengths(present: Array) -> Array:
    """For each row, how many rows in a row are present, up to and including it."""
    position = np.arange(1, len(present) + 1)
    lengths: Array = position - np.maximum.accumulate(np.where(present, 0, position))
    return lengths


def runs(mask: Array) -> Array:
    """Start and stop of each run of True, with shape (n_runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def observed_span(values: Array) -> slice:
    """The rows from the first value that is not NaN to the last."""
    if len(values) and not (math.isnan(values[0]) or math.isnan(values[-1])):
        return slice(0, len(values))
    present = np.flatnonzero(~np.isnan(values))
    return slice(int(present[0]), int(present[-1]) + 1) if len(present) else slice(0, 0)


def full_nan(*shape: int) -> Array:
    """An array of missing values."""
    return np.full(shape, np.nan)


def interpolate_holes(values: Array) -> Array:
    """``values`` with straight lines across the holes, and level ones beyond either end."""
    rows, present = np.arange(len(values)), ~np.isnan(values)
    return np.asarray(np.interp(rows, rows[present], values[present]))
