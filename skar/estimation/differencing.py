"""The KPSS statistic, the strength of a season, and the choice of how often to difference."""

import numpy as np
from scipy.ndimage import convolve1d

from skar.arrays import Array, dot, interpolate_holes, observed_span
from skar.estimation.lagged_products import lagged_products
from skar.estimation.working_series import WorkingSeries, bridged_differences

# Upper-tail probabilities and critical values: Kwiatkowski, Phillips, Schmidt and Shin (1992).
KPSS_TABLE = {0.10: 0.347, 0.05: 0.463, 0.025: 0.574, 0.01: 0.739}

# Under a unit root, n (1 - lag-one autocorrelation) stays below this in 99% of samples.
_DICKEY_FULLER = 20.7
# A second difference with drift bends forecasts into a parabola, which is costly when wrong. So it
# also takes differences whose lag-one autocorrelation is above this; an AR model serves the rest.
NEARLY_A_WALK = 0.9
FEWEST_VALUES = 6
# A season that explains more than this share of what the trend leaves is differenced away.
_STRONG_SEASON = 0.5
# A season may change slowly, so it is averaged over this many cycles to either side.
_NEAR_CYCLES = 7


def partial_sum_energy(centred: Array) -> Array:
    """The numerator of the KPSS statistic."""
    sums = np.cumsum(centred, axis=0)
    return np.asarray(dot(sums, sums) / len(centred) ** 2)


def bartlett_variance(acov: Array) -> Array:
    """The long-run variance from autocovariances at lags 0..L, under triangular weights."""
    return np.asarray(2 * ((1 - np.arange(len(acov)) / len(acov)) @ acov) - acov[0])


def choose_diff(levels: Array) -> Array:
    """0, 1 or 2, for one series or for each column of a block without holes."""
    first, _ = _needs_difference(WorkingSeries(levels))
    if not first.any():
        return first.astype(int)
    second, lag_one = _needs_difference(WorkingSeries(levels, 1))
    return np.asarray(first.astype(int) + (first & second & (lag_one > NEARLY_A_WALK)))


def choose_seasonal_diff(levels: Array, period: int) -> int:
    """1 if the season is strong, and otherwise 0."""
    return int(seasonal_strength(levels, period) > _STRONG_SEASON)


def seasonal_strength(levels: Array, period: int) -> float:
    """The share of the variance around the trend that the season explains, within 0..1.

    The trend is the moving average of a cycle, and the season a weighted mean of nearby cycles.
    The share is adjusted for the noise that this mean takes up, so it is near 0 without a season
    however few the cycles. It is 0 unless there are more than two.
    """
    levels = levels[observed_span(levels)]
    n = len(levels)
    if period < 2 or n <= 2 * period:
        return 0.0
    changes = bridged_differences(levels[:, None], 0, period)
    if len(changes) == 0:
        return 0.0
    # Without its straight trend, a hole in the first or last cycle can be bridged level.
    size, levels = np.nanmax(np.abs(levels)), levels - changes.mean() / period * np.arange(n)
    detrended = np.full(n + -n % period, np.nan)
    detrended[:n] = levels - _moving_average(levels, period)
    cycles = detrended.reshape(-1, period)
    present, cycles = ~np.isnan(cycles), np.nan_to_num(cycles)
    kernel = (1 - np.abs(np.arange(1 - _NEAR_CYCLES, _NEAR_CYCLES) / _NEAR_CYCLES) ** 3) ** 3

    def sums(values: Array, weights: Array) -> Array:
        return np.asarray(convolve1d(values * 1.0, weights, axis=0, mode="constant")[present])

    total_weight, values = sums(present, kernel), cycles[present]
    remainder = values - sums(cycles, kernel) / total_weight
    # What the remainder's sum of squares would be for white noise of variance 1.
    freedom = (1 - 2 / total_weight + sums(present, kernel**2) / total_weight**2).sum()
    if freedom < period / 4 or values.std() <= 1e-12 * size:
        return 0.0
    return max(1 - float(remainder @ remainder / freedom / values.var()), 0.0)


def _moving_average(levels: Array, period: int) -> Array:
    """The centred mean of a cycle, continued along straight lines to both ends."""
    filled, half = levels - levels[0], period // 2
    if np.isnan(filled).any():
        # A hole is bridged within its own season, so that the mean stays free of the season.
        for season in (filled[first::period] for first in range(period)):
            if not np.isnan(season).all():
                season[:] = interpolate_holes(season)
        filled = interpolate_holes(filled)
    weights = np.ones(2 * half + 1)
    weights[[0, -1]] = 1 if period % 2 else 0.5
    middle, steps = np.convolve(filled, weights / period, "valid"), np.arange(1, half + 1)
    reach = min(period, len(middle) - 1)
    before = middle[0] - (middle[reach] - middle[0]) / reach * steps[::-1]
    after = middle[-1] + (middle[-1] - middle[-1 - reach]) / reach * steps
    return np.asarray(levels[0] + np.concatenate([before, middle, after]))


def _needs_difference(series: WorkingSeries) -> tuple[Array, Array]:
    """Whether KPSS rejects stationarity, and the lag-one autocorrelation."""
    n = series.n_observed
    if n < FEWEST_VALUES:
        return np.zeros(np.shape(series.mean), bool), np.zeros(np.shape(series.mean))
    # Partial sums run over the observed values; closing a hole does not change their limit.
    centred = (
        series.values if series.is_complete else series.values[series.run_length > 0]
    ) - series.mean
    lags = int(3 * np.sqrt(n) / 13)
    acov = lagged_products(centred, max(lags, 1)) / n
    energy = partial_sum_energy(centred)
    varies = acov[0] > series.rounding**2
    rho = acov[1] / np.where(varies, acov[0], 1)
    rejects = kpss_rejects(energy, bartlett_variance(acov[: lags + 1]), acov[0], rho, n)
    return np.asarray(varies & rejects), np.asarray(rho)


def kpss_rejects(
    energy: Array, long_run_variance: Array, variance: Array, rho: Array, n: int | Array
) -> Array:
    """At the 5% level, for series of n values whose lag-one autocorrelation is ``rho``."""
    critical = KPSS_TABLE[0.05]
    # So few lags understate the long-run variance of a persistent stationary series. Where a unit
    # root is ruled out, ask again with the long-run variance of an AR(1).
    excused = (n * (1 - rho) > _DICKEY_FULLER) & (
        energy * (1 - rho) < critical * variance * (1 + rho)
    )
    return np.asarray((energy > critical * long_run_variance) & ~excused)
