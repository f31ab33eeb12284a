"""Array types, and the few array operations that every layer shares.

Time, or lag, is always the first axis. Further axes hold separate series.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)


def dot(a: Array, b: Array) -> Any:
    """Sum of products along the first axis: a value per series."""
    return a @ b if a.ndim == 1 else np.einsum("i...,i...->...", a, b)


def run_lengths(present: Array) -> Array:
    """For each row, the length of the run of True that ends there; 0 where it is False."""
    position = np.arange(1, len(present) + 1)
    lengths: Array = position - np.maximum.accumulate(np.where(present, 0, position))
    return lengths


def runs(mask: Array) -> Array:
    """Start and stop of each run of True, with shape (n_runs, 2)."""
    framed = np.zeros(len(mask) + 2, bool)
    framed[1:-1] = mask
    edges: Array = (framed[1:] != framed[:-1]).nonzero()[0]
    return edges.reshape(-1, 2)


def observed_span(values: Array) -> slice:
    """The rows from the first value that is not NaN to the last."""
    if len(values) and not (math.isnan(values[0]) or math.isnan(values[-1])):
        return slice(0, len(values))
    present = np.flatnonzero(~np.isnan(values))
    return slice(int(present[0]), int(present[-1]) + 1) if len(present) else slice(0, 0)


def full_nan(*shape: int) -> Array:
    """An array of missing values."""
    return np.full(shape, np.nan)


def has_nan(rows: Array) -> Array:
    """For each row of one series or of several, whether a value is missing."""
    return np.asarray(np.isnan(rows).any(axis=tuple(range(1, rows.ndim))))


def known_medians(values: Array) -> Array:
    """The median along the last axis, leaving NaN out. It is far faster than `np.nanmedian`."""
    size = values.shape[-1]
    ordered = np.sort(values).reshape(-1, size)  # NaN goes last
    counts = size - np.isnan(ordered).sum(axis=1)
    rows = np.arange(len(ordered))
    medians = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
    return np.asarray(medians.reshape(values.shape[:-1]))


def interpolate_holes(values: Array) -> Array:
    """``values`` with straight lines across the holes, and level ones beyond either end."""
    rows = np.arange(len(values))
    present = ~np.isnan(values)
    return np.asarray(np.interp(rows, rows[present], values[present]))


def ranges(starts: Array, lengths: Array) -> Array:
    """The concatenation of ``arange(start, start + length)`` for each start and length."""
    offsets = np.cumsum(lengths) - lengths
    return np.asarray(np.repeat(starts - offsets, lengths) + np.arange(lengths.sum()))


def blocks_of_like_length(
    lengths: Array, n_values: int, most_series: int = sys.maxsize
) -> Iterator[Array]:
    """The indices of the series to put side by side, in blocks of about ``n_values`` values."""
    longest_first = np.argsort(-lengths, kind="stable")
    start = 0
    while start < len(lengths):
        longest = max(int(lengths[longest_first[start]]), 1)
        width = max(min(n_values // longest, most_series), 1)
        yield longest_first[start : start + width]
        start += width


def side_by_side(values: Array, first_rows: Array, stops: Array) -> Array:
    """Ranges of ``values`` as the columns of a (time, series) block.

    The ranges are aligned at their ends, and the shorter ones have NaN before them.
    """
    n = max(int((stops - first_rows).max()), 1)
    block = full_nan(len(first_rows), n)
    for row, begin, stop in zip(block, first_rows.tolist(), stops.tolist(), strict=True):
        row[n - stop + begin :] = values[begin:stop]
    return np.ascontiguousarray(block.T)


def last_complete_window(y: Array, depth: int) -> int:
    """The first row of the last ``depth`` consecutive rows without a hole; else 0.

    No earlier row bears on the forecasts of a model that looks ``depth`` rows back.
    """
    n = 4 * depth
    while True:
        start = max(len(y) - n, 0)
        complete = np.flatnonzero(run_lengths(~has_nan(y[start:])) >= depth)
        if len(complete):
            return start + int(complete[-1]) + 1 - depth
        if start == 0:
            return 0
        n *= 8
