"""Notice rows without labels that have been shuffled and resampled, as by bagging."""

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input

# Resampling shows in this many of the first rows.
_ROWS_FOR_RESAMPLING = 2000


def warn_if_resampled(y: Array) -> None:
    """Warn if y has no memory, and repeats its values more often than their precision explains."""
    head = y[:_ROWS_FOR_RESAMPLING]
    if len(head) < 50 or np.isnan(head[0]) or _is_persistent(head):
        return
    values, counts = np.unique(head[~np.isnan(head)], return_counts=True)
    # In n draws from n rows, 42% of the rows that are drawn at all are drawn again. The share is
    # smaller if the head is only a part of the draws.
    least_repeated = 0.25 * len(head) / len(y)
    if len(values) < 25 or counts.max() > 9 or np.mean(counts > 1) < least_repeated:
        return
    # Counts and rounded values repeat too, but they lie on a lattice, so their gaps are alike.
    gaps = np.diff(values)
    is_uneven = np.minimum(gaps[1:], gaps[:-1]) < 0.15 * np.maximum(gaps[1:], gaps[:-1])
    is_scattered = np.mean(head[1:] == head[:-1]) < 0.05
    if np.count_nonzero(counts > 1) >= 10 and is_uneven.mean() > 0.16 and is_scattered:
        warn_of_input(
            "The rows look shuffled and resampled, as by BaggingRegressor: many values occur "
            "twice, and neighbours have nothing in common. They are taken as consecutive time "
            "steps all the same. Fit the rows in their order, or bag an estimator that follows "
            "LagFeatures in a pipeline.",
        )


def _is_persistent(y: Array) -> bool:
    """Whether the autocorrelation at lag 1 is at least 3.5 standard errors from zero."""
    has_holes = np.isnan(y.sum())
    centred = np.nan_to_num(y - np.nanmean(y)) if has_holes else y - y.mean()
    lagged_product = centred[1:] @ centred[:-1]
    return bool(abs(lagged_product) * np.sqrt(len(y)) >= 3.5 * (centred @ centred))
