"""One-step AR predictions, in which each missing value is imputed by the model's own forecast.

The functions take the series less its trend (`ARIMAModel.trend`), from its first observation.

The error of an imputed value is its own innovation, plus the AR weights times the errors of the
imputed values before it. A later row inherits those errors through the same weights. So the
variances need only the covariances among nearby holes, and take a step per hole and not per row.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.signal import lfilter

from skar.arrays import Array, runs
from skar.filtering.kalman import kalman_filter, start_up_pacf
from skar.filtering.model import ARIMAModel
from skar.process.levinson import nested_coefficients
from skar.process.polynomials import ar_polynomial, padded, presample_terms

# Holes up to this long are filled value by value, which beats the set-up of a filter.
SHORT_HOLE = 8
# The Kalman filter crosses a longer run of holes in one jump.
_LONG_RUN = 32
# Up to this many holes, the covariances among all of them are worked out at once.
_FEW_HOLES = 100


def ar_predictions(model: ARIMAModel, values: Array, first: int) -> Array:
    """The one-step prediction of each row of ``values``. They are valid from row ``first``."""
    n = len(values)
    n_lags = model.n_lags
    polynomial = model.polynomial
    weights = -polynomial[:0:-1]  # of the last values, the oldest first
    filled = values.copy()
    mean = np.zeros(n)
    missing = np.isnan(values)

    # The first rows have too few values before them for the model, and get one of a lower order.
    is_wanted = missing[:n_lags].copy()
    is_wanted[first:] = True
    for t, short in _start_up_weights(model, is_wanted):
        mean[t] = short[::-1] @ filled[t - len(short) : t]
        if missing[t]:
            filled[t] = mean[t]

    # No prediction uses the last row, so it need not be imputed.
    for start, stop in (runs(missing[n_lags:-1]) + n_lags).tolist():
        if stop - start <= SHORT_HOLE:
            for t in range(start, stop):
                filled[t] = model.constant + weights @ filled[t - n_lags : t]
        else:
            forcing = padded(presample_terms(polynomial, filled[:start]), stop - start)
            filled[start:stop] = lfilter([1.0], polynomial, forcing + model.constant)

    start = max(first, n_lags)
    if n_lags and start < n:
        mean[start:] = np.correlate(filled[start - n_lags : -1], weights)
    mean[n_lags:] += model.constant
    return mean


def _start_up_weights(model: ARIMAModel, is_wanted: Array) -> Iterator[tuple[int, Array]]:
    """Each of the first rows that ``is_wanted`` marks, with the weights of its few lags."""
    if not is_wanted.any():
        return
    rows = range(model.diff_lags, int(is_wanted.nonzero()[0][-1]) + 1)
    pacf = start_up_pacf(model.full_coef)
    differences = model.differences
    if pacf is not None:
        for t, coef in zip(rows, nested_coefficients(pacf), strict=False):
            if is_wanted[t]:
                yield t, -np.convolve(ar_polynomial(coef), differences)[1:]
        return
    # An explosive model repeats the last cycle, or else the last value.
    for t in rows:
        yield t, -differences[1:] if model.seasonal_diff else np.ones(min(t, 1))


def plug_in_variances(model: ARIMAModel, values: Array, first: int) -> Array:
    """The error variances of `ar_predictions`, over the noise variance, from row ``first``."""
    n = len(values)
    n_lags = model.n_lags
    is_missing = np.isnan(values)
    holes = is_missing[:-1].nonzero()[0]
    is_started = first >= n_lags and not is_missing[:n_lags].any()
    if is_started and len(holes) <= _FEW_HOLES and n - first <= 10 * _FEW_HOLES:
        inherited = inherited_errors(model.polynomial, holes, np.arange(first, n))
        return np.concatenate([np.ones(first), 1 + (inherited**2).sum(axis=1)])
    hole_runs = runs(is_missing)
    if len(hole_runs) < 3:
        return kalman_filter(model, values, first).variance

    # Runs that are less than a whole set of lags apart form a cluster. Clusters are independent.
    starts, stops = hole_runs.T
    opens_cluster = np.append(True, starts[1:] - stops[:-1] >= n_lags)
    cluster_starts = starts[opens_cluster]
    cluster_stops = stops[np.append(opens_cluster[1:], True)]
    is_long = np.maximum.reduceat(stops - starts, np.flatnonzero(opens_cluster)) > _LONG_RUN

    # The Kalman filter takes the start-up, and the clusters that hold a long run.
    start_up = n_lags if cluster_starts[0] >= n_lags else min(cluster_stops[0] + n_lags, n)
    spans = [(0, start_up)]
    for start, stop in zip(cluster_starts[is_long], cluster_stops[is_long], strict=True):
        if start >= start_up:
            spans.append((start - n_lags, min(stop + n_lags, n)))
    variance = np.ones(n)
    for start, stop in spans:
        own_first = max(first - start, n_lags if start else 0)
        found = kalman_filter(model, values[start:stop], own_first).variance
        variance[start + own_first : stop] = found[own_first:]
        is_missing[start:stop] = False
    return variance + _inherited_variances(-model.polynomial[1:], np.flatnonzero(is_missing), n)


def inherited_errors(polynomial: Array, holes: Array, rows: Array) -> Array:
    """The weight of each hole's innovation in the one-step error at each of ``rows``."""
    if len(holes) == 0:
        return np.empty((len(rows), 0))
    lag_weights = np.concatenate([[0.0], polynomial[1:], [0.0]])  # lags beyond the ends get 0
    among_holes = lag_weights.take(holes[:, None] - holes, mode="clip")
    at_rows = lag_weights.take(rows[:, None] - holes, mode="clip")
    # The imputed values' errors, under the AR polynomial, are their innovations.
    weights: Array = dtrtrs(among_holes, -at_rows.T, lower=True, trans=1, unitdiag=True)[0]
    return weights.T


def _inherited_variances(weights: Array, holes: Array, n: int) -> Array:
    """The variance that each of n rows inherits from the values imputed at ``holes``."""
    n_lags = len(weights)
    n_near = np.arange(len(holes)) - np.searchsorted(holes, holes - n_lags)
    # `bands[i, k]` is the covariance of the errors at hole i and at the k-th hole before it.
    bands = np.zeros((len(holes), n_near.max(initial=0) + 1))
    bands[:, 0] = 1
    recent = np.ones((1, 1))  # the covariances among the latest holes, the newest first
    for i in np.flatnonzero(n_near).tolist():
        k = n_near[i]
        near = recent[:k, :k] if n_near[i - 1] else np.ones((1, 1))
        own_weights = weights[holes[i] - holes[i - k : i][::-1] - 1]
        bands[i, 1 : k + 1] = near @ own_weights
        bands[i, 0] += bands[i, 1 : k + 1] @ own_weights
        recent = np.empty((k + 1, k + 1))
        recent[0] = recent[:, 0] = bands[i, : k + 1]
        recent[1:, 1:] = near

    # Each pair of holes adds its covariance, times both their weights, to the rows that see both.
    inherited = np.zeros(n + n_lags + 1)
    lags = np.arange(n_lags)
    long_weights = padded(weights, 2 * n_lags)
    for k in range(bands.shape[1]):
        later = np.flatnonzero(n_near >= k)
        apart = holes[later] - holes[later - k]
        terms = bands[later, k, None] * weights * long_weights[apart[:, None] + lags]
        rows = holes[later, None] + 1 + lags
        n_orderings = 2 if k else 1
        inherited += n_orderings * np.bincount(rows.ravel(), terms.ravel(), len(inherited))
    return inherited[:n]
