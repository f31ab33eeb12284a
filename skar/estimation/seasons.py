"""Seasons: the classical decomposition, the test for a season, its strength, and its period.

The pattern is the mean, at each phase, of the series less its moving average. Each of its harmonics
is compared with what the remainder's spectrum would give by chance. That tests for a season in
spite of autocorrelation, and says how far to shrink the pattern towards none (James and Stein).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import convolve1d
from scipy.special import fdtrc

from skar.arrays import Array, full_nan, interpolate_holes, known_medians, observed_span
from skar.estimation.working_series import bridged_differences
from skar.storage.state import stored_as

_SIGNIFICANCE = 0.01
# A season with no more harmonics than this is tested and shrunk as a whole.
_ONE_BAND = 6
# Up to this share of zeros, such as days of closure, does not rule out a multiplicative season.
_STRAY_ZEROS = 0.03
# A season is estimated from the latest rows: this many, or this many cycles if that is more.
MAX_ROWS = 5000
_MAX_CYCLES = 8
# A value is far from the usual one beyond this many times the upper quartile of all distances.
_FAR_FROM_USUAL = 5.0
_FEWEST_CYCLES_FOR_MEDIANS = 4
# The strength of a season lets it change slowly, by averaging this many cycles to either side.
_NEAR_CYCLES = 7

# The longer cycle that dates with each period may also have: a year of days, a week of hours.
_LONGER_CYCLE = {7: 365, 24: 168, 48: 336, 60: 1440, 96: 672, 144: 1008, 288: 2016}
_USUAL_PERIODS = (4, 7, 12, 24, 52)
_LONG_PERIODS = (96, 144, 168, 288, 336, 365, 1440)
# Any other period is picked from very many, so it needs far stronger evidence.
_UNUSUAL_SIGNIFICANCE = 1e-7
_N_PEAKS = 4
# The least concordance between the patterns of the two halves of a series.
_AGREEMENT = 0.6
# A long period is placed among those within this share of it, by so many of its harmonics.
_NEIGHBOURHOOD = 0.025
_N_HARMONICS = 6
# A neighbour must explain this many times the noise's long-run variance more than the period does.
_EVIDENCE_FOR_NEIGHBOUR = 15.0


@stored_as("season")
@dataclass(frozen=True)
class Season:
    """A pattern that repeats."""

    indices: Array  # (period,) factors, or terms to add. The first belongs to time step 0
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
        if self.is_multiplicative:
            return np.asarray(values / indices)
        return np.asarray(values - indices)


class Decomposition(NamedTuple):
    """An additive season, and the evidence for it."""

    pattern: Array  # (period,) from the phase of the first row
    n_params: float  # its degrees of freedom after shrinking
    pvalue: float  # of the test that there is no season
    log_variance: float  # the log variance of the remainder's innovations


def without_seasons(y: Array, seasons: Sequence[Season], start: int) -> Array:
    """The seasonally adjusted series, whose first row has the time step ``start``."""
    for season in seasons:
        y = season.removed(y, start)
    return y


def latest_rows(y: Array, n: int) -> slice:
    """Up to n rows that end with the last observation, and begin with one."""
    stop = observed_span(y).stop
    start = max(stop - n, 0)
    return slice(start + observed_span(y[start:stop]).start, stop)


def positive_part(y: Array) -> Array:
    """The series with a hole for each value that has no logarithm."""
    return np.where(y > 0, y, np.nan)


def above_zero(y: Array) -> Array:
    """y with each value of 0 or less replaced by half the least positive value so far."""
    lacks_logarithm = y <= 0
    if not lacks_logarithm.any():
        return y
    return np.where(lacks_logarithm, np.fmin.accumulate(positive_part(y)) / 2, y)


def has_logarithm(y: Array) -> bool:
    """Whether all but a stray few of the values are positive."""
    return bool(np.count_nonzero(y <= 0) <= _STRAY_ZEROS * np.count_nonzero(y > 0))


def calendar_periods(y: Array, period: int, may_have_longer: bool) -> tuple[int, ...]:
    """The periods to test: this one, and the calendar's next longer if the series spans it."""
    longer = _LONGER_CYCLE.get(period)
    span = observed_span(y)
    # In fewer than two cycles, one shift of the level could pass for the longer season.
    if may_have_longer and longer and span.stop - span.start >= 2 * longer:
        return period, longer
    return (period,) if period > 1 else ()


def find_seasons(y: Array, periods: Sequence[int], *, may_multiply: bool) -> tuple[Season, ...]:
    """The seasons that the series shows. Each is tested after the earlier ones are removed."""
    seasons = []
    for period in periods:
        if season := find_season(y, period, may_multiply):
            seasons.append(season)
            y = season.removed(y, 0)
    return tuple(seasons)


def find_season(y: Array, period: int, may_multiply: bool) -> Season | None:
    """The season of this period, if the series shows one. It is the kind that fits better."""
    rows = latest_rows(y, max(MAX_ROWS, _MAX_CYCLES * period))
    additive = decompose(y[rows], period)
    if additive is None:
        return None
    of_logs = _better_in_logs(y[rows], period, additive) if may_multiply else None
    best = of_logs or additive
    if not best.pvalue < _SIGNIFICANCE:
        return None
    indices = np.exp(best.pattern) if of_logs else best.pattern
    return Season(
        indices=np.roll(indices, rows.start),
        is_multiplicative=of_logs is not None,
        n_params=best.n_params,
    )


def _better_in_logs(y: Array, period: int, additive: Decomposition) -> Decomposition | None:
    """The decomposition of log y, if its likelihood is higher than that of the additive one."""
    if not has_logarithm(y):
        return None
    # The few values without a logarithm are left out of both sides of the comparison.
    positive = positive_part(y)
    of_levels = decompose(positive, period) if (y <= 0).any() else additive
    logs = np.log(positive)
    of_logs = decompose(logs, period)
    if of_logs is None or of_levels is None:
        return None
    jacobian = 2 * logs[~np.isnan(logs)].mean()
    if of_logs.log_variance + jacobian < of_levels.log_variance:
        return of_logs
    return None


def detrended(y: Array, period: int) -> Array:
    """The series less its centred moving average over a cycle. Holes stay holes."""
    if not np.isnan(y).any():
        return np.asarray(y - _moving_average(y, period))
    pattern = np.zeros(len(y))
    # The moving average needs the holes filled, and filling them needs the pattern, so alternate.
    for _ in range(3):
        filled = interpolate_holes(y - pattern) + pattern
        departures = y - _moving_average(filled, period)
        pattern = np.resize(phase_means(departures, period), len(y))
    return np.asarray(departures)


def phase_means(values: Array, period: int) -> Array:
    """The mean at each phase, centred. A phase that is never seen lies between its neighbours."""
    known = np.flatnonzero(~np.isnan(values))
    phases = known % period
    counts = np.bincount(phases, minlength=period)
    sums = np.bincount(phases, weights=values[known], minlength=period)
    means = sums / np.maximum(counts, 1)
    if not counts.all():
        seen = np.flatnonzero(counts)
        means = np.interp(np.arange(period), seen, means[seen], period=period)
    return np.asarray(means - means.sum() / period)


def _moving_average(y: Array, period: int) -> Array:
    """The centred moving average, continued to both ends along its slope over a cycle."""
    sums = np.zeros(len(y) + 1)
    np.cumsum(y - y[0], out=sums[1:])
    middle = (sums[period:] - sums[:-period]) / period + y[0]
    if period % 2 == 0:
        middle = (middle[1:] + middle[:-1]) / 2
    reach = min(period, len(middle) - 1)
    first_slope = (middle[reach] - middle[0]) / reach
    last_slope = (middle[-1] - middle[-1 - reach]) / reach
    steps = np.arange(1, period // 2 + 1)
    before = middle[0] - first_slope * steps[::-1]
    after = middle[-1] + last_slope * steps
    return np.concatenate([before, middle, after])


def decompose(y: Array, period: int, noise_order: int = 1) -> Decomposition | None:
    """The shrunken additive pattern and its F test, or None if there are too few cycles to tell."""
    is_known = ~np.isnan(y)
    n = int(np.count_nonzero(is_known))
    n_phases = period
    if n < len(y):
        n_phases = len(np.unique(np.flatnonzero(is_known) % period))
    # The pattern takes a degree of freedom for each phase, and the trend one for each cycle.
    df = n - n_phases - len(y) / period
    if len(y) < period + 2 or n_phases < 2 or df < max(n_phases / 2, 2):
        return None

    departures = _winsorised(detrended(y, period), period)
    pattern = phase_means(departures, period)
    remainder = np.where(is_known, departures - pattern[np.arange(len(y)) % period], 0.0)
    rounding = (1e-12 * np.abs(y[is_known]).max()) ** 2 + 1e-300
    variance = max(remainder @ remainder / df, rounding)
    spectrum, innovation_share = _remainder_spectrum(remainder, period, noise_order)

    harmonics = fft.rfft(pattern)
    power = np.abs(harmonics[1:]) ** 2 * n / period**2
    signal_to_noise = power / (variance * spectrum)
    pvalues = []
    n_params = 0.0
    for band in _harmonic_bands(period):
        ratios = signal_to_noise[band]
        # Each harmonic has a cosine and a sine, except that the last of an even period has no sine.
        lacks_sine = 2 * band.stop == period
        band_df = 2 * len(ratios) - lacks_sine
        f_ratio = (2 * ratios.sum() - lacks_sine * ratios[-1]) / band_df
        pvalues.append(fdtrc(band_df, df * band_df / (period - 1), f_ratio))
        shrinkage = 1 - 1 / f_ratio if f_ratio > 1 else 0.0
        harmonics[1:][band] *= shrinkage
        n_params += shrinkage * band_df * n_phases / period
    return Decomposition(
        pattern=fft.irfft(harmonics, period),
        n_params=float(n_params),
        pvalue=min(pvalues) * len(pvalues),  # Bonferroni's correction
        log_variance=float(np.log(variance * innovation_share)),
    )


def _winsorised(departures: Array, period: int) -> Array:
    """The departures from the trend, with those far from the median of their phase pulled in.

    A burst or a shift of the level would otherwise leave its mark on the pattern.
    """
    if len(departures) < _FEWEST_CYCLES_FOR_MEDIANS * period:
        return departures
    cycles = np.append(departures, full_nan(-len(departures) % period)).reshape(-1, period)
    usual = np.resize(known_medians(cycles.T), len(departures))
    distances = np.sort(np.abs(departures - usual)[~np.isnan(departures)])
    limit = _FAR_FROM_USUAL * distances[3 * len(distances) // 4]
    return np.clip(departures, usual - limit, usual + limit) if limit > 0 else departures


def _remainder_spectrum(remainder: Array, period: int, order: int) -> tuple[Array, float]:
    """The remainder's spectrum at each harmonic, and its innovation variance, over its variance.

    The spectrum is that of an AR(1) or an AR(2). That is too coarse for the many harmonics of a
    long season, so there each band is scaled to the periodogram.
    """
    n = len(remainder)
    sum_of_squares = remainder @ remainder + 1e-300
    pacf1 = float(remainder[1:] @ remainder[:-1] / sum_of_squares)
    pacf2 = 0.0
    if order == 2:
        acf2 = remainder[2:] @ remainder[:-2] / sum_of_squares
        pacf2 = float((acf2 - pacf1**2) / (1 - pacf1**2))
    innovation_share = (1 - pacf1**2) * (1 - pacf2**2)

    def ar_spectrum(frequencies: Array) -> Array:
        z = np.exp(2j * np.pi * frequencies)
        polynomial = 1 - z * (pacf1 * (1 - pacf2) + pacf2 * z)
        return np.asarray(innovation_share / np.abs(polynomial) ** 2)

    spectrum = ar_spectrum(np.arange(1, period // 2 + 1) / period)
    bands = _harmonic_bands(period)
    if len(bands) > 1:
        periodogram = np.abs(fft.rfft(remainder)) ** 2 / sum_of_squares
        excess = periodogram / ar_spectrum(fft.rfftfreq(n))
        for band in bands:
            low = min(round((band.start + 0.5) * n / period), len(excess) - 1)
            high = round((band.stop + 0.5) * n / period)
            spectrum[band] *= max(excess[low:high].mean(), 1e-6)
    return spectrum, innovation_share


@cache
def _harmonic_bands(period: int) -> list[slice]:
    """Harmonics that are judged together. The bands widen, so a long season comes out smooth."""
    n_harmonics = period // 2
    if n_harmonics <= _ONE_BAND:
        return [slice(0, n_harmonics)]
    edges = [0, 2]
    while 4 * edges[-1] <= n_harmonics:
        edges.append(3 * edges[-1])
    edges.append(n_harmonics)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def seasonal_strength(y: Array, period: int) -> float:
    """The share of the variance around the trend that the season explains, within 0..1.

    The trend is the moving average of a cycle, and the season a weighted mean of nearby cycles.
    The share is adjusted for the noise that this mean takes up, so it is near 0 without a season
    however few the cycles. It is 0 unless there are more than two.
    """
    y = y[observed_span(y)]
    if period < 2 or len(y) <= 2 * period:
        return 0.0
    trend = _moving_average(_filled_by_phase(y, period), period)
    padding = np.full(-len(y) % period, np.nan)
    cycles = np.append(y - trend, padding).reshape(-1, period)
    present = ~np.isnan(cycles)
    distances = np.abs(np.arange(1 - _NEAR_CYCLES, _NEAR_CYCLES)) / _NEAR_CYCLES
    tricube = (1 - distances**3) ** 3

    def nearby_sums(values: Array, weights: Array) -> Array:
        sums = convolve1d(np.where(present, values, 0.0), weights, axis=0, mode="constant")
        return np.asarray(sums[present])

    departures = cycles[present]
    total_weight = nearby_sums(present, tricube)
    remainder = departures - nearby_sums(cycles, tricube) / total_weight
    # This is what the remainder's sum of squares would be for white noise of variance 1.
    df = (1 - 2 / total_weight + nearby_sums(present, tricube**2) / total_weight**2).sum()
    is_rounding = departures.std() <= 1e-12 * np.nanmax(np.abs(y))
    if df < period / 4 or is_rounding:
        return 0.0
    return max(1 - float(remainder @ remainder / df / departures.var()), 0.0)


def _filled_by_phase(y: Array, period: int) -> Array:
    """The series with each hole interpolated from the same phase of the cycles around it.

    Unlike the filling in `detrended`, this does not assume that the pattern stays the same.
    """
    if not np.isnan(y).any():
        return y
    changes = bridged_differences(y[:, None], 0, period)
    slope = changes.mean() / period if len(changes) else 0.0
    # Interpolation is level beyond the ends, so the straight trend is taken out meanwhile.
    line = slope * np.arange(len(y))
    filled = y - line
    for phase in range(period):
        if not np.isnan(filled[phase::period]).all():
            filled[phase::period] = interpolate_holes(filled[phase::period])
    return np.asarray(interpolate_holes(filled) + line)


def find_periods(y: Array) -> tuple[int, ...]:
    """Up to two periods, the shorter first, for a series that has no dates to give them.

    They are those with the strongest evidence, among the usual ones and the correlogram's peaks.
    """
    y = y[latest_rows(y, MAX_ROWS)]
    # Where the level moves far, a season that grows with it shows best in the logarithms.
    if 0 < 2 * np.nanmin(y) < np.nanmax(y) and (periods := _periods_of(np.log(y))):
        return periods
    return _periods_of(y)


def _periods_of(y: Array) -> tuple[int, ...]:
    first = _best_period(y)
    if first == 1:
        return ()
    first = _fundamental(y, first)
    rest = _without_pattern(y, first)
    if _is_rounding(rest, y):
        return (first,)
    second = _best_period(rest, beside=first)
    return (first,) if second == 1 else tuple(sorted((first, second)))


def _without_pattern(y: Array, period: int) -> Array:
    return np.asarray(y - np.resize(phase_means(detrended(y, period), period), len(y)))


def _is_rounding(rest: Array, y: Array) -> bool:
    """Whether ``rest`` is a straight line, but for the rounding of y."""
    bends = np.diff(interpolate_holes(rest), 2)
    return bool(np.abs(bends).max() <= 1e-9 * np.nanmax(np.abs(y)))


def _best_period(y: Array, beside: int = 1) -> int:
    """The period with the strongest evidence, or 1.

    ``beside`` is a period whose pattern has been taken out. A second period needs strong evidence.
    """
    peaks = _peak_lags(y)
    candidates = {*_USUAL_PERIODS, *peaks, *map(_nearest_calendar_period, peaks)}
    if beside in _LONGER_CYCLE:
        candidates.add(_LONGER_CYCLE[beside])
    best = 1
    for period in sorted(candidates):
        if len(y) < 2 * period:
            break
        if beside % period == 0:
            continue
        # A multiple of the best period contains that season, so test only what it adds.
        is_multiple = best > 1 and period % best == 0
        tested = _without_pattern(y, best) if is_multiple else y
        is_usual = period in _USUAL_PERIODS and beside == 1
        if _is_rounding(tested, y) or not _is_significant(tested, period, is_usual):
            continue
        if not is_usual and not _halves_agree(tested, period):
            continue
        if best == 1 or is_multiple or _fits_better(y, period, rival=best):
            best = period
    if best in _USUAL_PERIODS or (beside > 1 and best % beside == 0):
        return best
    return _best_neighbour(y, best)


def _fundamental(y: Array, period: int) -> int:
    """The period, or a much shorter one whose repeats make up most of its pattern."""
    if period in _USUAL_PERIODS:
        return period
    power = np.abs(fft.rfft(phase_means(detrended(y, period), period))) ** 2
    shares = {
        period // k: power[::k].sum() / power.sum()
        for k in range(2, period // 2 + 1)
        if period % k == 0
    }
    for shorter, share in sorted(shares.items()):
        # The calendar makes a day likely within a week, even where the weekend is the larger part.
        needed = 0.1 if _LONGER_CYCLE.get(shorter) == period else 0.5 + shorter / period * 0.9
        if share > needed:
            return shorter
    return period


def _best_neighbour(y: Array, period: int) -> int:
    """A calendar's period nearby, or else this one, unless a neighbour clearly fits better."""
    reach = int(_NEIGHBOURHOOD * period)
    if reach == 0:
        return period
    rows = np.flatnonzero(~np.isnan(y))
    departures = detrended(y, period)[rows]

    def remainder(candidate: int) -> Array:
        angles = np.outer(rows, np.arange(1, _N_HARMONICS + 1)) * (2 * np.pi / candidate)
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        coef = np.linalg.lstsq(waves.T @ waves, waves.T @ departures, rcond=None)[0]
        return np.asarray(departures - waves @ coef)

    usual = _nearest_calendar_period(period)
    neighbours = {usual, *range(period - reach, period + reach + 1)}
    squares = {each: float((remainder(each) ** 2).sum()) for each in neighbours}
    best = min(squares, key=squares.__getitem__)
    noise = _without_pattern(y, best)
    noise = detrended(noise, best)[rows]
    lag_one = noise[1:] @ noise[:-1] / (noise @ noise + 1e-300)
    long_run_variance = noise.var() * (1 + lag_one) / max(1 - lag_one, 1 / best)
    is_clear = squares[usual] - squares[best] > _EVIDENCE_FOR_NEIGHBOUR * long_run_variance
    if is_clear and _fits_better(y, best, rival=usual):
        return best
    return usual


def _is_significant(y: Array, period: int, is_usual: bool) -> bool:
    if is_usual:
        found = decompose(y, period)
        level = _SIGNIFICANCE / len(_USUAL_PERIODS)
    else:
        found = decompose(y, period, noise_order=2)
        level = _UNUSUAL_SIGNIFICANCE
    return found is not None and found.pvalue < level


def _halves_agree(y: Array, period: int) -> bool:
    """Whether both halves of the series show one pattern, as a cycle of varying length does not."""
    departures = detrended(y, period)
    n_cycles = len(y) // period
    middle = n_cycles // 2 * period
    if np.isnan(departures[:middle]).all():
        return False
    early = phase_means(departures[:middle], period)
    late = phase_means(departures[middle:], period)
    return bool(early @ late > _AGREEMENT * (early @ early + late @ late) / 2)


def _fits_better(y: Array, period: int, rival: int) -> bool:
    """Whether a pattern of this period leaves less variance than the rival's, around one trend."""
    departures = detrended(y, period)

    def remainder_variance(n_phases: int) -> float:
        remainder = departures - np.resize(phase_means(departures, n_phases), len(y))
        remainder = remainder[~np.isnan(remainder)]
        return float(remainder @ remainder / max(len(remainder) - n_phases, 1))

    return remainder_variance(period) < remainder_variance(rival)


def _nearest_calendar_period(period: int) -> int:
    """A calendar's period within 1.5%, since the data place a long one no better; else this one."""
    for calendar_period in _LONG_PERIODS:
        if abs(period / calendar_period - 1) < 0.015:
            return calendar_period
    return period


def _peak_lags(y: Array) -> list[int]:
    """The lags of the highest peaks in the correlograms of the changes and of the levels."""
    n = len(y)
    if n < 12:
        return []
    levels = interpolate_holes(y)
    changes = np.diff(levels, prepend=levels[0])
    time = np.arange(n) - (n - 1) / 2
    around_line = levels - time * (time @ levels) / (time @ time)

    size = 16 * fft.next_fast_len(n)
    power_of_changes = np.abs(fft.rfft(changes - changes.mean(), size)) ** 2
    power_of_levels = np.abs(fft.rfft(around_line - around_line.mean(), size)) ** 2
    peaks: list[int] = []
    for power in (power_of_changes, power_of_levels):
        acov = fft.irfft(power, size)[: n // 3 + 2]
        inner = acov[1:-1]
        is_peak = (inner > acov[:-2]) & (inner >= acov[2:])
        is_beyond_noise = inner > 2 * acov[0] / np.sqrt(n)
        lags = 1 + np.flatnonzero(is_peak & is_beyond_noise)
        highest_first = lags[np.argsort(-acov[lags])]
        peaks += highest_first[:_N_PEAKS].tolist()
    # The highest peak may lie at a multiple of the period.
    periods = [lag // k for lag in peaks for k in (1, 2, 3) if lag % k == 0 and lag > k]

    # A smooth season has broad peaks in the correlogram, and the periodogram places it better.
    three_cycles = math.ceil(3 * size / n)
    strongest = three_cycles + int(np.argmax(power_of_levels[three_cycles:]))
    return [*periods, max(round(size / strongest), 2)]
