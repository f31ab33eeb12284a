"""Test for a season, and estimate its pattern by the classical decomposition.

The pattern is the mean, at each phase, of the series less its moving average. Each of its harmonics
is compared with what the remainder's spectrum would give by chance. That tests for a season in
spite of autocorrelation, and says how far to shrink the pattern towards none (James and Stein).
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import fdtrc

from skar.arrays import Array, interpolate_holes, observed_span
from skar.storage.state import stored_as

SIGNIFICANCE = 0.01
_ONE_BAND = 6  # harmonics
# Up to this share of zeros, such as days of closure, does not rule out a multiplicative season.
_STRAY_ZEROS = 0.03
_MAX_CYCLES = 8
MAX_ROWS = 5000


@stored_as("season")
@dataclass(frozen=True)
class Season:
    """A pattern that repeats. Row 0 of the training series has the first of its ``indices``."""

    indices: Array  # factors, or terms to add
    is_multiplicative: bool
    n_params: float  # what is left of the degrees of freedom of the indices after shrinking

    @property
    def period(self) -> int:
        """The number of rows in a cycle."""
        return len(self.indices)

    def at(self, start: int, n: int) -> Array:
        """The indices of n rows from row ``start``."""
        return self.indices[np.arange(start, start + n) % self.period]

    def removed(self, values: Array, start: int) -> Array:
        """The seasonally adjusted ``values``, which begin at row ``start``."""
        indices = self.at(start, len(values))
        return np.asarray(values / indices if self.is_multiplicative else values - indices)


class Decomposition(NamedTuple):
    """An additive season, and the evidence for it."""

    pattern: Array
    n_params: float
    pvalue: float
    log_variance: float  # of the remainder's innovations


def latest_rows(y: Array, n: int) -> slice:
    """Up to n rows that end with the last observation, and begin with one."""
    stop = observed_span(y).stop
    start = max(stop - n, 0)
    return slice(start + observed_span(y[start:stop]).start, stop)


def positive_part(y: Array) -> Array:
    """The series with a hole for each value that has no logarithm."""
    return np.where(y > 0, y, np.nan)


def find_season(y: Array, period: int, may_multiply: bool) -> Season | None:
    """The season of this period, if the series shows one. It is the kind that fits better."""
    rows = latest_rows(y, max(MAX_ROWS, _MAX_CYCLES * period))
    start, y = rows.start, y[rows]
    found, is_multiplicative = decompose(y, period), False
    if found is None:
        return None
    if may_multiply and np.count_nonzero(y <= 0) <= _STRAY_ZEROS * np.count_nonzero(y > 0):
        # The few values without a logarithm are left out of both sides of the comparison.
        positive = positive_part(y)
        logs, rival = np.log(positive), decompose(positive, period) if (y <= 0).any() else found
        of_logs, jacobian = decompose(logs, period), 2 * logs[~np.isnan(logs)].mean()
        if of_logs and rival and of_logs.log_variance + jacobian < rival.log_variance:
            found, is_multiplicative = of_logs, True
    if not found.pvalue < SIGNIFICANCE:
        return None
    indices = np.exp(found.pattern) if is_multiplicative else found.pattern
    season = Season(indices=indices, is_multiplicative=is_multiplicative, n_params=found.n_params)
    return replace(season, indices=season.at(-start, period)) if start else season


def detrended(y: Array, period: int) -> Array:
    """The series less its centred moving average over a cycle. Holes stay holes."""
    is_missing = np.isnan(y)
    if not is_missing.any():
        return np.asarray(y - _trend(y, period))
    pattern = np.zeros(len(y))
    # A hole is bridged along the season, which is better known in each round.
    for _ in range(3):
        bridged = interpolate_holes(y - pattern) + pattern
        departures = y - _trend(bridged, period)
        pattern = np.resize(phase_means(departures, period), len(y))
    return np.asarray(departures)


def phase_means(values: Array, period: int) -> Array:
    """The mean at each phase, centred. A phase that is never seen lies between its neighbours."""
    known = np.flatnonzero(~np.isnan(values))
    counts = np.bincount(known % period, minlength=period)
    means = np.bincount(known % period, values[known], period) / np.maximum(counts, 1)
    if not counts.all():
        seen = np.flatnonzero(counts)
        means = np.interp(np.arange(period), seen, means[seen], period=period)
    return np.asarray(means - means.sum() / period)


def _trend(y: Array, period: int) -> Array:
    """The centred moving average, continued to both ends along its slope over a cycle."""
    sums = np.zeros(len(y) + 1)
    np.cumsum(y - y[0], out=sums[1:])
    middle = (sums[period:] - sums[:-period]) / period + y[0]
    if period % 2 == 0:
        middle = (middle[1:] + middle[:-1]) / 2
    reach, steps = min(period, len(middle) - 1), np.arange(1, period // 2 + 1)
    before = middle[0] - (middle[reach] - middle[0]) / reach * steps[::-1]
    after = middle[-1] + (middle[-1] - middle[-1 - reach]) / reach * steps
    return np.concatenate([before, middle, after])


def decompose(y: Array, period: int, noise_order: int = 1) -> Decomposition | None:
    """None if there are too few cycles to tell."""
    is_known = ~np.isnan(y)
    n = int(np.count_nonzero(is_known))
    n_phases = period if n == len(y) else len(np.unique(np.flatnonzero(is_known) % period))
    df = n - n_phases - len(y) / period
    if len(y) < period + 2 or n_phases < 2 or df < max(n_phases / 2, 2):
        return None
    departures = detrended(y, period)
    pattern = phase_means(departures, period)
    remainder = np.where(is_known, departures - pattern[np.arange(len(y)) % period], 0.0)
    rounding = (1e-12 * np.abs(y[is_known]).max()) ** 2 + 1e-300
    variance = max(remainder @ remainder / df, rounding)
    shape, innovation_share = _noise(remainder, period, noise_order)
    harmonics = fft.rfft(pattern)
    ratios = np.abs(harmonics[1:]) ** 2 * n / period**2 / (variance * shape)
    pvalues, n_params = [], 0.0
    for band in _bands(period):
        # The highest harmonic of an even period has a cosine alone.
        own, lacks_sine = ratios[band], 2 * band.stop == period
        size = 2 * len(own) - lacks_sine
        f_ratio = (2 * own.sum() - lacks_sine * own[-1]) / size
        kept = 1 - 1 / f_ratio if f_ratio > 1 else 0.0
        harmonics[1:][band] *= kept
        n_params += kept * size * n_phases / period
        pvalues.append(fdtrc(size, df * size / (period - 1), f_ratio))
    return Decomposition(
        pattern=fft.irfft(harmonics, period),
        n_params=float(n_params),
        pvalue=min(pvalues) * len(pvalues),
        log_variance=float(np.log(variance * innovation_share)),
    )


def _noise(remainder: Array, period: int, order: int) -> tuple[Array, float]:
    """The remainder's spectrum at each harmonic, and its innovation variance, over its variance.

    The spectrum is that of an AR(1) or an AR(2). That is too coarse for the many harmonics of a
    long season, so there each band is scaled to the periodogram.
    """
    total, n = remainder @ remainder + 1e-300, len(remainder)
    first, second = float(remainder[1:] @ remainder[:-1] / total), 0.0
    if order == 2:
        second = float((remainder[2:] @ remainder[:-2] / total - first**2) / (1 - first**2))
    share = (1 - first**2) * (1 - second**2)

    def spectrum(frequencies: Array) -> Array:
        turns = np.exp(2j * np.pi * frequencies)
        return np.asarray(share / np.abs(1 - turns * (first * (1 - second) + second * turns)) ** 2)

    shape, bands = spectrum(np.arange(1, period // 2 + 1) / period), _bands(period)
    if len(bands) > 1:
        excess = np.abs(fft.rfft(remainder)) ** 2 / total / spectrum(fft.rfftfreq(n))
        for band in bands:
            low, high = (round((edge + 0.5) * n / period) for edge in (band.start, band.stop))
            shape[band] *= max(excess[min(low, len(excess) - 1) : high].mean(), 1e-6)
    return shape, share


@cache
def _bands(period: int) -> list[slice]:
    """Harmonics that are judged together. The bands widen, so a long season comes out smooth."""
    n_harmonics = period // 2
    edges = [0] if n_harmonics <= _ONE_BAND else [0, 2]
    while len(edges) > 1 and 4 * edges[-1] <= n_harmonics:
        edges.append(3 * edges[-1])
    return [slice(start, stop) for start, stop in pairwise([*edges, n_harmonics])]
