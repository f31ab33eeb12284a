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
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf, dtbtrs

from skar.arrays import Array
from skar.estimation.likelihood.gaussian import sorted_blocks
from skar.estimation.likelihood.parameters import Parameters

# Autocovariances this many times the noise variance leave the likelihood about six digits.
MAX_VARIANCE = 1e10

_ROW, _UNKNOWN, _PADDING = range(3)


class DifferencedData(NamedTuple):
    """A series and its regressors after differencing, with any values in place of the holes."""

    columns: Array  # (columns, rows)
    holes: Array  # the positions of the missing levels
    differences: Array  # the polynomial that was applied to the levels, from B**0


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
        """Gram matrix and log det V of each model, on the series with the number in ``series``."""
        ar, ma, failed = usable_polynomials(parameters)
        grams, logdets = np.empty((len(ar), self.width, self.width)), np.empty(len(ar))
        evaluate = self._with_holes if self.has_holes else self._complete
        per_row = max(ar.shape[1], ma.shape[1], self.width) * (4 if self.has_holes else 1)
        degrees = np.maximum(_degrees(ar) - 1, _degrees(ma))
        parts = sorted_blocks(degrees, self.lengths[series], per_row * self.columns.shape[2])
        for part in parts:
            own = (ar, ma) if len(parts) == 1 else (_trimmed(ar[part]), _trimmed(ma[part]))
            grams[part], logdets[part] = evaluate(series[part], *own)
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
        self._pattern_key: tuple[bytes, int, int] | None = None
        self.differences = np.zeros((len(series), max(len(each.differences) for each in series)))
        for i, each in enumerate(series):
            n = self.lengths[i]
            times = np.concatenate([np.arange(n), each.holes - (len(each.differences) - 1)])
            order = np.argsort(times, kind="stable")
            self.times[i, : len(times)] = times[order]
            self.kinds[i, : len(times)] = np.where(order < n, _ROW, _UNKNOWN)
            self.differences[i, : len(each.differences)] = each.differences

    def _with_holes(self, series: Array, ar: Array, ma: Array) -> tuple[Array, Array]:
        p, size = ar.shape[1] - 1, self.sizes[series].max()
        covariances, failed = _covariances(ar, ma)
        differences = _trimmed(self.differences[series])
        reach = max(covariances.shape[2], p + differences.shape[1])
        # Every entry of a system is one of these numbers: three kinds of covariance, an unknown's
        # effect on the first p rows and on later ones, and the constants 0 and 1.
        table = np.zeros((len(ar), 6, reach + 1))
        table[:, :3, : covariances.shape[2]] = covariances
        table[:, 3, : differences.shape[1]] = differences
        for lag in np.flatnonzero(differences.any(axis=0)):
            table[:, 4, lag : lag + p + 1] += differences[:, lag, None] * ar
        table[:, 5, 0] = 1
        distinct, which = np.unique(series, return_inverse=True)
        # Blocks are sorted by degree, so the next one mostly has the same pattern.
        if (key := (distinct.tobytes(), p, reach)) != self._pattern_key:
            kinds, times = self.kinds[distinct, :size], self.times[distinct, :size]
            self._pattern_key, self._pattern = key, _pattern(kinds, times, p, reach)
        pattern = self._pattern
        half = pattern.shape[2] - 1
        lower = table.ravel()[pattern[which] + table[0].size * np.arange(len(ar))[:, None, None]]
        lower = lower.reshape(-1, half + 1)
        bands = np.zeros((len(lower), 3 * half + 1))
        bands[:, 2 * half :] = lower
        for offset in range(1, half + 1):
            bands[offset:, 2 * half - offset] = lower[:-offset, offset]
        factor, swaps, _ = dgbtrf(bands.T, half, half, overwrite_ab=True)
        pivots = factor[2 * half]
        is_singular = np.abs(pivots) < 1e-30
        pivots[is_singular] = 1
        failed |= is_singular.reshape(-1, size).any(axis=1)

        filtered = _ar_filtered(self.columns[series, :, : self.lengths[series].max()], ar)
        rows = np.maximum(self.times[series, :size], 0)
        right = filtered[:, np.arange(len(ar))[:, None], rows] * (self.kinds[series, :size] == _ROW)
        solution, _ = dgbtrs(factor, half, half, right.reshape(self.width, -1).T, swaps)
        grams = right.swapaxes(0, 1) @ solution.T.reshape(right.shape).transpose(1, 2, 0)
        logdets = np.log(np.abs(pivots)).reshape(-1, size).sum(axis=1)
        return grams, np.where(failed, np.inf, logdets)


def usable_polynomials(parameters: Parameters) -> tuple[Array, Array, Array]:
    """AR and MA polynomials, and which models are too near a unit root to be evaluated."""
    ar, failed = parameters.ar_polynomials(), parameters.ar_variances() > MAX_VARIANCE
    ar[failed, 1:] = 0
    return ar, parameters.ma_polynomials(), failed


def whiten(columns: Array, ar: Array, ma: Array) -> tuple[Array, Array]:
    """Standardised innovations of (models, columns, rows), and each row's log variance.

    The log variances of a model whose factorisation has lost its digits are infinite.
    """
    n_models, width, n = columns.shape
    covariances, failed = _covariances(ar, ma)
    covariances = covariances[:, :, :n]
    n_bands, p = covariances.shape[2], min(ar.shape[1] - 1, n)
    lags = np.arange(n_bands)
    bands = np.repeat(covariances[:, 2:], n, axis=1)
    if p:
        both_early = np.arange(p)[:, None] + lags < p
        bands[:, :p] = np.where(both_early, covariances[:, :1], covariances[:, 1:2])
    # No band may reach into the next model's rows.
    bands[:, n - n_bands :] *= lags[:, None] + lags < n_bands
    stacked, done = bands.reshape(-1, n_bands), 0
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
        bands[failed], deviations[failed] = lags == 0, np.inf
    filtered = _ar_filtered(columns, ar).reshape(width, -1)
    whitened, _ = dtbtrs(stacked.T, filtered.T, uplo="L", overwrite_b=True)
    return whitened.T.reshape(width, n_models, n).swapaxes(0, 1), 2 * np.log(deviations)


def _ar_filtered(columns: Array, ar: Array) -> Array:
    """The filtered rows, with the shape (columns, models, rows)."""
    columns = columns.swapaxes(0, 1)
    filtered, p, n = columns.copy(), ar.shape[1] - 1, columns.shape[2]
    if 0 < p < n:
        for lag in np.flatnonzero(ar.any(axis=0))[1:]:
            filtered[:, :, p:] += ar[:, lag, None] * columns[:, :, p - lag : n - lag]
    return filtered


def _covariances(ar: Array, ma: Array) -> tuple[Array, Array]:
    """Covariances by lag, with the shape (models, 3, lags), and which models have failed.

    The three are between two of the first p values, between one of those and a filtered value,
    and between two filtered values.
    """
    n_models, p, q = len(ar), ar.shape[1] - 1, ma.shape[1] - 1
    covariances = np.zeros((n_models, 3, max(p, q) + 1))
    # Entry [k, j] is ma[k + j].
    lags = np.arange(q + 1)
    hankel = np.concatenate([ma, np.zeros((n_models, q))], axis=1)[:, lags[:, None] + lags]
    covariances[:, 2, : q + 1] = np.einsum("mkj,mj->mk", hankel, ma)
    if p == 0:
        return covariances, np.zeros(n_models, bool)
    response = ma.copy()
    for j in range(q):
        reach = min(p, q - j)
        response[:, j + 1 : j + 1 + reach] -= response[:, j, None] * ar[:, 1 : reach + 1]
    covariances[:, 1, : q + 1] = np.einsum("mkj,mj->mk", hankel, response)
    # The autocovariances solve  sum over j of ar[j] acov[|k - j|] = mixed[k],  for k = 0..p.
    lags = np.arange(p + 1)
    padded = np.concatenate([ar, np.zeros((n_models, p))], axis=1)
    system = padded[:, lags[:, None] - lags]
    system[:, :, 1:] += padded[:, lags[:, None] + lags[1:]]
    acov = solve_each(system, covariances[:, 1, : p + 1, None])[:, :, 0]
    failed = ~((acov[:, 0] > 0.5) & (acov[:, 0] < MAX_VARIANCE))
    covariances[:, 0, : p + 1] = acov
    covariances[failed] = np.arange(covariances.shape[2]) == 0
    return covariances[:, :, : max(p, q + 1)], failed


def solve_each(systems: Array, right: Array) -> Array:
    """Solve a stack of systems. One that is singular gets NaN, and does not stop the others."""
    try:
        return np.asarray(np.linalg.solve(systems, right))
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(systems)[0] != 0
        solutions = np.full(right.shape, np.nan)
        solutions[regular] = np.linalg.solve(systems[regular], right[regular])
        return solutions


def _pattern(kinds: Array, times: Array, p: int, reach: int) -> Array:
    """For each entry of the lower bands of each system, its position in a model's table.

    Equations ``reach`` or more rows apart share no entry.
    """
    size, stride = kinds.shape[1], reach + 1
    half = min(reach, size - 1)
    for kind, time in zip(kinds, times, strict=True):
        used = time[kind != _PADDING]
        half = max(
            half, int((np.searchsorted(used, used + reach) - np.arange(len(used))).max()) - 1
        )
    later = np.arange(size)[:, None] + np.arange(half + 1)
    inside, later = later < size, np.minimum(later, size - 1)
    kind, time = kinds[:, :, None], times[:, :, None]
    later_kind, later_time = kinds[:, later], times[:, later]
    lag, is_filtered = later_time - time, (later_time >= p).astype(int)
    entry = np.where(kind == _ROW, is_filtered + (time >= p), 3 + is_filtered)
    is_to_a_row = (later_kind == _ROW) & (kind != _PADDING)
    # An unknown stands after the first row that it touches.
    is_first_touch = (kind == _ROW) & (later_kind == _UNKNOWN) & (lag == 0)
    entry = np.where(is_first_touch, 3 + is_filtered, entry)
    is_used = (is_to_a_row | is_first_touch) & inside & (lag < reach)
    pattern = np.where(is_used, entry * stride + lag, reach)
    pattern[kinds == _PADDING, 0] = 5 * stride
    return pattern


def _degrees(polynomials: Array) -> Array:
    return np.asarray(polynomials.shape[1] - 1 - (polynomials[:, ::-1] != 0).argmax(axis=1))


def _trimmed(polynomials: Array) -> Array:
    return polynomials[:, : np.flatnonzero(polynomials.any(axis=0))[-1] + 1]
