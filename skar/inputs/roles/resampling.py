"""Tell rows that were drawn with replacement, where no label shows it."""

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input

_ROWS = 2000


def warn_if_resampled(y: Array) -> None:
    """Warn if y has no memory, and repeats its values more often than their precision explains."""
    head = y[:_ROWS]
    if len(head) < 50 or np.isnan(head[0]) or _is_persistent(head):
        return
    values, counts = np.unique(head[~np.isnan(head)], return_counts=True)
    # Of n draws from n rows, 42% of those that appear do so again. Fewer do among the first draws.
    if len(values) < 25 or counts.max() > 9 or np.mean(counts > 1) < 0.25 * len(head) / len(y):
        return
    # Counts and rounded values repeat too, but they lie on a lattice, so their gaps are alike.
    gaps = np.diff(values)
    is_uneven = np.minimum(gaps[1:], gaps[:-1]) < 0.15 * np.maximum(gaps[1:], gaps[:-1])
    is_scattered = np.mean(head[1:] == head[:-1]) < 0.05
    if np.count_nonzero(counts > 1) >= 10 and is_uneven.mean() > 0.16 and is_scattered:
        warn_of_input(
            "order",
            "The rows look shuffled and resampled, as by BaggingRegressor: many values occur "
            "twice, and neighbours have nothing in common. They are taken as consecutive time "
            "steps all the same. Fit the rows in their order, or bag a regressor that follows "
            "LagFeatures in a pipeline.",
        )


def _is_persistent(y: Array) -> bool:
    centred = np.nan_to_num(y - np.nanmean(y)) if np.isnan(y.sum()) else y - y.mean()
    return bool(abs(centred[1:] @ centred[:-1]) * np.sqrt(len(y)) >= 3.5 * (centred @ centred))
