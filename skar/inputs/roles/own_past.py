"""Tell columns that follow from their own past, such as time, dummies and Fourier terms."""

import numpy as np

from skar.arrays import Array

_MAX_ORDER = 12


def follows_own_past(column: Array) -> bool:
    """Whether ``column`` holds no news: it is a flag, smooth, periodic or mostly straight."""
    values = column[~np.isnan(column)]
    if len(np.unique(values)) <= 2:
        return True
    rounding = 1e-6 * float(values.std())
    if np.mean(np.abs(np.diff(values, 2)) <= rounding) > 0.6 or has_a_period(values):
        return True
    order = min(_MAX_ORDER, len(values) // 4)
    windows = np.lib.stride_tricks.sliding_window_view(values - values.mean(), order + 1)
    past, present = np.column_stack([np.ones(len(windows)), windows[:, :-1]]), windows[:, -1]
    errors = present - past @ np.linalg.lstsq(past, present, rcond=None)[0]
    return bool(np.median(np.abs(errors)) < 1e-2 * np.median(np.abs(np.diff(values))))


def has_a_period(values: Array) -> bool:
    """Whether the rows of ``values`` repeat themselves at least once, up to rounding."""
    rows = values.reshape(len(values), -1)
    tolerance = 1e-6 * (np.fmax.reduce(rows) - np.fmin.reduce(rows))
    periods = np.arange(1, len(rows) // 2 + 1)
    # Each row that is tried rules out most of the periods that are left.
    for t in np.linspace(0, len(rows) // 2 - 1, 16).astype(int):
        periods = periods[(np.abs(rows[t + periods] - rows[t]) <= tolerance).all(axis=1)]
    return any((np.abs(rows[k:] - rows[:-k]) <= tolerance).all() for k in periods[:50])
