"""The error variances of an AR model in which its own forecast stands in for each missing value.

The error of such a stand-in is its own innovation, plus the AR weights times the errors of the
stand-ins before it. A later row inherits those errors through the same weights. So only the
covariances among nearby holes matter, and a step is taken per hole and not per row.
"""

import numpy as np

from skar.arrays import Array, runs
from skar.filtering.kalman import kalman_filter
from skar.filtering.model import ARIMAModel

# The Kalman filter crosses a longer run of holes in one jump.
_LONG_RUN = 32


def plug_in_variances(model: ARIMAModel, values: Array, first: int) -> Array:
    """In units of the noise variance, for a series less its trend. Valid from row ``first``."""
    n, n_lags, is_missing = len(values), model.n_lags, np.isnan(values)
    hole_runs = runs(is_missing)
    if len(hole_runs) < 3:
        return kalman_filter(model, values, first).variance
    # Runs that are less than a whole set of lags apart form a cluster. Clusters are independent.
    starts, stops = hole_runs.T
    is_new = np.append(True, starts[1:] - stops[:-1] >= n_lags)
    cluster_starts, cluster_stops = starts[is_new], stops[np.append(is_new[1:], True)]
    is_long = np.maximum.reduceat(stops - starts, np.flatnonzero(is_new)) > _LONG_RUN
    variance = np.ones(n)
    start_up = n_lags if cluster_starts[0] >= n_lags else min(cluster_stops[0] + n_lags, n)
    spans = [(0, start_up)]
    for start, stop in zip(cluster_starts[is_long], cluster_stops[is_long], strict=True):
        if start >= start_up:
            spans.append((start - n_lags, min(stop + n_lags, n)))
    for start, stop in spans:
        own_first = max(first - start, n_lags if start else 0)
        found = kalman_filter(model, values[start:stop], own_first).variance
        variance[start + own_first : stop] = found[own_first:]
        is_missing[start:stop] = False
    return variance + _inherited(-model.polynomial[1:], np.flatnonzero(is_missing), n)


def _inherited(weights: Array, holes: Array, n: int) -> Array:
    """The variance that each of n rows inherits from the stand-ins at ``holes``."""
    n_lags, inherited = len(weights), np.zeros(n + len(weights) + 1)
    n_near = np.arange(len(holes)) - np.searchsorted(holes, holes - n_lags)
    # `bands[i, k]` is the covariance of the errors at hole i and at the k-th hole before it.
    bands = np.zeros((len(holes), n_near.max(initial=0) + 1))
    bands[:, 0] = 1
    recent = np.ones((1, 1))  # the same among the latest holes, the newest first
    for i in np.flatnonzero(n_near).tolist():
        k = n_near[i]
        near = recent[:k, :k] if n_near[i - 1] else np.ones((1, 1))
        own_weights = weights[holes[i] - holes[i - k : i][::-1] - 1]
        bands[i, 1 : k + 1] = near @ own_weights
        bands[i, 0] += bands[i, 1 : k + 1] @ own_weights
        recent = np.empty((k + 1, k + 1))
        recent[0] = recent[:, 0] = bands[i, : k + 1]
        recent[1:, 1:] = near
    lags, padded = np.arange(n_lags), np.append(weights, np.zeros(n_lags))
    for k in range(bands.shape[1]):
        later = np.flatnonzero(n_near >= k)
        apart = holes[later] - holes[later - k]
        terms = (2 if k else 1) * bands[later, k, None] * weights * padded[apart[:, None] + lags]
        inherited += np.bincount(
            (holes[later, None] + 1 + lags).ravel(), terms.ravel(), len(inherited)
        )
    return inherited[:n]
