"""Look for the period of a season in a series that has no dates."""

import numpy as np
from scipy import fft

from skar.arrays import Array, interpolate_holes
from skar.estimation.ensemble.seasons import (
    MAX_ROWS,
    SIGNIFICANCE,
    decompose,
    detrended,
    latest_rows,
    phase_means,
)

_USUAL_PERIODS = (4, 7, 12, 24, 52)
_LONG_PERIODS = (96, 144, 168, 288, 336, 365, 1440)
# Any other period is one of very many that chance could favour.
_UNUSUAL_SIGNIFICANCE = 1e-7
_N_PEAKS = 4
# The least concordance between the patterns of the two halves of a series.
_AGREEMENT = 0.6


def find_period(y: Array) -> int:
    """The period with the strongest evidence, among the usual ones and the correlogram's peaks."""
    y = y[latest_rows(y, MAX_ROWS)]
    # Where the level moves far, a season that grows with it shows best in the logarithms.
    period = _search(np.log(y)) if 0 < 2 * np.nanmin(y) < np.nanmax(y) else 1
    return period if period > 1 else _search(y)


def _search(y: Array) -> int:
    best = 1
    for period in sorted({*_USUAL_PERIODS, *map(_rounded, _peaks(y))}):
        if len(y) < 2 * period:
            break
        # A multiple of a period holds that season too, so it must show more than that.
        is_multiple, rest = best > 1 and period % best == 0, y
        if is_multiple:
            rest = y - np.resize(phase_means(detrended(y, best), best), len(y))
        if period in _USUAL_PERIODS:
            found, needed = decompose(rest, period), SIGNIFICANCE / len(_USUAL_PERIODS)
        else:
            found, needed = decompose(rest, period, noise_order=2), _UNUSUAL_SIGNIFICANCE
        if found is None or not found.pvalue < needed:
            continue
        if period not in _USUAL_PERIODS and not _is_stable(y, period):
            continue
        if is_multiple or best == 1 or _misfit(y, period, period) < _misfit(y, best, period):
            best = period
    return best


def _rounded(period: int) -> int:
    """A calendar's period, if one lies nearer than a smooth season lets the data tell."""
    return next((each for each in _LONG_PERIODS if abs(period / each - 1) < 0.015), period)


def _misfit(y: Array, period: int, trend_period: int) -> float:
    """What a pattern leaves unexplained, per degree of freedom."""
    departures = detrended(y, trend_period)
    left = departures - np.resize(phase_means(departures, period), len(y))
    left = left[~np.isnan(left)]
    return float(left @ left / max(len(left) - period, 1))


def _is_stable(y: Array, period: int) -> bool:
    """Whether both halves of the series show one pattern, as a cycle of varying length does not."""
    departures, middle = detrended(y, period), len(y) // period // 2 * period
    if np.isnan(departures[:middle]).all():
        return False
    early, late = (phase_means(half, period) for half in np.split(departures, [middle]))
    return bool(early @ late > _AGREEMENT * (early @ early + late @ late) / 2)


def _peaks(y: Array) -> list[int]:
    """The lags of the highest peaks in the correlograms of the changes and of the levels."""
    n, rows = len(y), np.arange(len(y))
    if n < 12:
        return []
    levels = interpolate_holes(y)
    changes, centred = np.diff(levels, prepend=levels[0]), rows - rows.mean()
    levels = levels - centred * (centred @ levels) / (centred @ centred)
    lags: list[int] = []
    size = 16 * fft.next_fast_len(n)
    for values in (changes, levels):
        power = np.abs(fft.rfft(values - values.mean(), size)) ** 2
        acov = fft.irfft(power, size)[: n // 3 + 2]
        inner = acov[1:-1]
        peaks = 1 + np.flatnonzero((inner > acov[:-2]) & (inner >= acov[2:]) & (inner > 0))
        peaks = peaks[acov[peaks] > 2 * acov[0] / np.sqrt(n)]
        lags += peaks[np.argsort(-acov[peaks])[:_N_PEAKS]].tolist()
    # The highest peak may lie at a multiple of the period.
    lags = [lag // k for lag in lags for k in (1, 2, 3) if lag % k == 0 and lag > k]
    # A smooth season has broad peaks there, which the periodogram places better.
    lowest = -(-3 * size // n)  # three cycles
    strongest = lowest + int(np.argmax(power[lowest:]))
    return [*lags, max(round(size / strongest), 2)]
