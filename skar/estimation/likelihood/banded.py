"""The exact ARMA likelihood of many pairs of a series and a model at once.

Leave the first p values as they are and apply the AR filter to the rest. The covariance W of the
result is banded (Ansley, 1979). The bands of all pairs are stacked end to end, so that one call of
LAPACK factorises them all.

A missing value is an unknown under a flat prior, to be integrated out. With B the effect of the
unknowns on the filtered rows, that takes the system [[W, B], [B', 0]], whose determinant is
det W det(B' W^-1 B). It is banded too, once each unknown is placed beside its row. The unknowns
are levels, so a differenced model still learns from the change across a hole.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf, dtbtrs

from skar.arrays import Array
from skar.estimation.likelihood.gaussian import (
    MAX_VARIANCE,
    DifferencedData,
    solve_each,
    sorted_blocks,
)
from skar.estimation.likelihood.parameters import Parameters

# The kinds of equation in a system with holes.
_ROW, _UNKNOWN, _PADDING = range(3)
_MOST_PATTERN_ENTRIES = 20_000_000


class BandedStack:
    """Series of any lengths, padded to one shape."""

    def __init__(self, series: Sequence[DifferencedData]) -> None:
        self.lengths = np.array([each.columns.shape[1] for each in series])
        self.width = max(len(each.columns) for each in series)
        self.columns = np.zeros((len(series), self.width, self.lengths.max()))
        for padded, each in zip(self.columns, series, strict=True):
            padded[: len(each.columns), : each.columns.shape[1]] = each.columns
        self.has_holes = any(len(each.holes) for each in series)
        if self.has_holes:
            self._place_unknowns(series)

    def grams(self, series: Array, parameters: Parameters) -> tuple[Array, Array]:
        """The Gram matrix and log det V of each model, on the series that ``series`` indexes."""
        ar, ma, failed = usable_polynomials(parameters)
        evaluate = self._complete
        numbers_each = max(ar.shape[1], ma.shape[1], self.width) * self.columns.shape[2]
        if self.has_holes:
            evaluate = self._with_holes
            numbers_each *= 4
        bandwidths = np.maximum(_degrees(ar) - 1, _degrees(ma))
        parts = sorted_blocks(bandwidths, self.lengths[series], numbers_each)
        if len(parts) == 1:
            grams, logdets = evaluate(series, ar, ma)
        else:
            grams = np.empty((len(ar), self.width, self.width))
            logdets = np.empty(len(ar))
            for part in parts:
                grams[part], logdets[part] = evaluate(
                    series[part], _trimmed(ar[part]), _trimmed(ma[part])
                )
        logdets[failed] = np.inf
        return grams, logdets

    def _complete(self, series: Array, ar: Array, ma: Array) -> tuple[Array, Array]:
        lengths = self.lengths[series]
        n = lengths.max()
        whitened, log_variances = whiten(self.columns[series, :, :n], ar, ma)
        if lengths.min() < n:
            # Whitening looks only backwards, so the padding has not touched the rows before it.
            is_row = np.arange(n) < lengths[:, None]
            whitened *= is_row[:, None]
            log_variances = np.where(is_row, log_variances, 0.0)
        return whitened @ whitened.swapaxes(1, 2), log_variances.sum(axis=1)

    def _place_unknowns(self, series: Sequence[DifferencedData]) -> None:
        """Give each equation a kind and a time: for an unknown, the first row that it touches."""
        self.sizes = self.lengths + np.array([len(each.holes) for each in series])
        self.kinds = np.full((len(series), self.sizes.max()), _PADDING)
        self.times = np.zeros_like(self.kinds)
        self._patterns: dict[tuple[int, int, int], Array] = {}  # by series, p and reach
        n_weights = max(len(each.differences) for each in series)
        self.differences = np.zeros((len(series), n_weights))
        for i, data in enumerate(series):
            n = self.lengths[i]
            degree = len(data.differences) - 1
            times = np.concatenate([np.arange(n), data.holes - degree])
            order = np.argsort(times, kind="stable")
            self.times[i, : len(times)] = times[order]
            self.kinds[i, : len(times)] = np.where(order < n, _ROW, _UNKNOWN)
            self.differences[i, : degree + 1] = data.differences

    def _with_holes(self, series: Array, ar: Array, ma: Array) -> tuple[Array, Array]:
        size = self.sizes[series].max()
        covariances, failed = _covariances(ar, ma)
        lower = self._lower_bands(series, ar, covariances)

        # The system is not definite, so it takes an LU factorisation. That needs the upper bands
        # too, and as many again for the rows that it swaps.
        half = lower.shape[1] - 1
        bands = np.zeros((len(lower), 3 * half + 1))
        bands[:, 2 * half :] = lower
        for offset in range(1, half + 1):
            bands[offset:, 2 * half - offset] = lower[:-offset, offset]
        factor, swaps, _ = dgbtrf(bands.T, half, half, overwrite_ab=True)
        pivots = factor[2 * half]
        is_singular = np.abs(pivots) < 1e-30
        pivots[is_singular] = 1
        failed |= is_singular.reshape(-1, size).any(axis=1)

        # The right side holds the filtered rows, and zeros in the equations of the unknowns.
        n = self.lengths[series].max()
        filtered = _ar_filtered(self.columns[series, :, :n], ar)
        models = np.arange(len(ar))[:, None]
        rows = np.maximum(self.times[series, :size], 0)
        right = filtered[:, models, rows] * (self.kinds[series, :size] == _ROW)
        solution, _ = dgbtrs(factor, half, half, right.reshape(self.width, -1).T, swaps)
        solution = solution.T.reshape(right.shape)
        grams = right.swapaxes(0, 1) @ solution.transpose(1, 2, 0)
        logdets = np.log(np.abs(pivots)).reshape(-1, size).sum(axis=1)
        return grams, np.where(failed, np.inf, logdets)

    def _lower_bands(self, series: Array, ar: Array, covariances: Array) -> Array:
        """The lower bands of [[W, B], [B', 0]], with a row for each equation of each model."""
        n_models = len(ar)
        p = ar.shape[1] - 1
        size = self.sizes[series].max()
        differences = _trimmed(self.differences[series])
        reach = max(covariances.shape[2], p + differences.shape[1])

        # Every entry of a system is one of these numbers: three kinds of covariance, an unknown's
        # effect on the first p rows and on later ones, and the constants 0 and 1.
        table = np.zeros((n_models, 6, reach + 1))
        table[:, :3, : covariances.shape[2]] = covariances
        table[:, 3, : differences.shape[1]] = differences
        for lag in np.flatnonzero(differences.any(axis=0)):
            table[:, 4, lag : lag + p + 1] += differences[:, lag, None] * ar
        table[:, 5, 0] = 1

        distinct, which = np.unique(series, return_inverse=True)
        own = [self._pattern(i, p, reach) for i in distinct.tolist()]
        patterns = np.full((len(own), size, max(each.shape[1] for each in own)), reach)
        patterns[:, :, 0] = 5 * (reach + 1)  # the equations that pad a system are those of 1
        for padded, each in zip(patterns, own, strict=True):
            padded[: len(each), : each.shape[1]] = each
        table_starts = table[0].size * np.arange(n_models)
        lower = table.ravel()[patterns[which] + table_starts[:, None, None]]
        return np.asarray(lower.reshape(-1, lower.shape[2]))

    def _pattern(self, i: int, p: int, reach: int) -> Array:
        """`_band_pattern` of series i. A search asks for the same one at each of its steps."""
        if (i, p, reach) not in self._patterns:
            if sum(each.size for each in self._patterns.values()) > _MOST_PATTERN_ENTRIES:
                self._patterns.clear()
            equations = slice(self.sizes[i])
            pattern = _band_pattern(self.kinds[i, equations], self.times[i, equations], p, reach)
            self._patterns[i, p, reach] = pattern.astype(np.int32)
        return self._patterns[i, p, reach]


def usable_polynomials(parameters: Parameters) -> tuple[Array, Array, Array]:
    """AR and MA polynomials, and which models are too near a unit root to be evaluated."""
    ar = parameters.ar_polynomials()
    failed = parameters.ar_variances() > MAX_VARIANCE
    ar[failed, 1:] = 0
    return ar, parameters.ma_polynomials(), failed


def whiten(columns: Array, ar: Array, ma: Array) -> tuple[Array, Array]:
    """Standardised innovations of (models, columns, rows), and each row's log variance.

    The log variances of a model whose factorisation has lost its digits are infinite.
    """
    n_models, width, n = columns.shape
    covariances, failed = _covariances(ar, ma)
    covariances = covariances[:, :, :n]
    n_bands = covariances.shape[2]
    p = min(ar.shape[1] - 1, n)
    lags = np.arange(n_bands)
    bands = np.repeat(covariances[:, 2:], n, axis=1)
    if p:
        both_early = np.arange(p)[:, None] + lags < p
        bands[:, :p] = np.where(both_early, covariances[:, :1], covariances[:, 1:2])
    # No band may reach into the next model's rows.
    bands[:, n - n_bands :] *= lags[:, None] + lags < n_bands

    # Cholesky's factor overwrites the bands. Where it breaks down, it resumes at the next model.
    stacked = bands.reshape(-1, n_bands)
    done = 0
    while done < n_models:
        _, bad_row = dpbtrf(stacked[done * n :].T, lower=1, overwrite_ab=True)
        if bad_row == 0:
            break
        done += (bad_row - 1) // n + 1
        failed[done - 1] = True
    deviations = bands[:, :, 0].copy()
    # No prediction from a finite past can beat the noise, whose variance is 1.
    failed |= ~(deviations.min(axis=1) > 1 - 1e-5)
    if failed.any():
        bands[failed] = lags == 0
        deviations[failed] = np.inf

    filtered = _ar_filtered(columns, ar).reshape(width, -1)
    whitened, _ = dtbtrs(stacked.T, filtered.T, uplo="L", overwrite_b=True)
    whitened = whitened.T.reshape(width, n_models, n).swapaxes(0, 1)
    return whitened, 2 * np.log(deviations)


def _ar_filtered(columns: Array, ar: Array) -> Array:
    """The filtered rows, with the shape (columns, models, rows)."""
    columns = columns.swapaxes(0, 1)
    filtered = columns.copy()
    p = ar.shape[1] - 1
    n = columns.shape[2]
    if 0 < p < n:
        for lag in np.flatnonzero(ar.any(axis=0))[1:]:
            filtered[:, :, p:] += ar[:, lag, None] * columns[:, :, p - lag : n - lag]
    return filtered


def _covariances(ar: Array, ma: Array) -> tuple[Array, Array]:
    """Covariances by lag, with the shape (models, 3, lags), and which models have failed.

    The three are between two of the first p values, between one of those and a filtered value,
    and between two filtered values.
    """
    n_models = len(ar)
    p = ar.shape[1] - 1
    q = ma.shape[1] - 1
    covariances = np.zeros((n_models, 3, max(p, q) + 1))

    # Two filtered values are a moving average. Entry [k, j] of the Hankel matrix is ma[k + j].
    lags = np.arange(q + 1)
    padded_ma = np.concatenate([ma, np.zeros((n_models, q))], axis=1)
    hankel = padded_ma[:, lags[:, None] + lags]
    covariances[:, 2, : q + 1] = np.einsum("mkj,mj->mk", hankel, ma)
    if p == 0:
        return covariances, np.zeros(n_models, bool)

    # A plain value depends on the shocks through the impulse response of ma / ar.
    response = ma.copy()
    for j in range(q):
        reach = min(p, q - j)
        response[:, j + 1 : j + 1 + reach] -= response[:, j, None] * ar[:, 1 : reach + 1]
    covariances[:, 1, : q + 1] = np.einsum("mkj,mj->mk", hankel, response)

    # The autocovariances solve  sum over j of ar[j] acov[|k - j|] = mixed[k],  for k = 0..p.
    mixed = covariances[:, 1, : p + 1, None]
    lags = np.arange(p + 1)
    padded_ar = np.concatenate([ar, np.zeros((n_models, p))], axis=1)
    system = padded_ar[:, lags[:, None] - lags]
    system[:, :, 1:] += padded_ar[:, lags[:, None] + lags[1:]]
    acov = solve_each(system, mixed)[:, :, 0]
    covariances[:, 0, : p + 1] = acov

    # White noise replaces a model that has failed, so that the others can go on.
    failed = ~((acov[:, 0] > 0.5) & (acov[:, 0] < MAX_VARIANCE))
    covariances[failed] = np.arange(covariances.shape[2]) == 0
    return covariances[:, :, : max(p, q + 1)], failed


def _band_pattern(kinds: Array, times: Array, p: int, reach: int) -> Array:
    """For each entry of the lower bands of one system, its position in a model's table.

    Equations ``reach`` or more rows apart share no entry.
    """
    size = len(kinds)
    n_within_reach = np.searchsorted(times, times + reach) - np.arange(size)
    half = max(min(reach, size - 1), int(n_within_reach.max()) - 1)

    # Each entry links an equation to itself or to a later one.
    later = np.arange(size)[:, None] + np.arange(half + 1)
    inside = later < size
    later = np.minimum(later, size - 1)
    kind = kinds[:, None]
    time = times[:, None]
    later_kind = kinds[later]
    later_time = times[later]
    lag = later_time - time

    is_filtered = (later_time >= p).astype(int)
    covariance_row = is_filtered + (time >= p)
    effect_row = 3 + is_filtered
    is_to_a_row = later_kind == _ROW
    # An unknown stands after the first row that it touches, so that entry has the unknown last.
    is_first_touch = (kind == _ROW) & (later_kind == _UNKNOWN) & (lag == 0)
    table_row = np.where((kind == _ROW) & ~is_first_touch, covariance_row, effect_row)
    is_used = (is_to_a_row | is_first_touch) & inside & (lag < reach)

    position_of_zero = reach
    return np.where(is_used, table_row * (reach + 1) + lag, position_of_zero)


def _degrees(polynomials: Array) -> Array:
    trailing_zeros = (polynomials[:, ::-1] != 0).argmax(axis=1)
    return np.asarray(polynomials.shape[1] - 1 - trailing_zeros)


def _trimmed(polynomials: Array) -> Array:
    degree = np.flatnonzero(polynomials.any(axis=0))[-1]
    return polynomials[:, : degree + 1]
