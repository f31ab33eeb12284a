"""The KPSS statistic, and the choice of how often to difference.

A series is differenced if KPSS rejects stationarity at the 5% level. That test often rejects a
series that is merely slow to return to its mean. So where Dickey and Fuller's test rules out a unit
root at 1%, KPSS must also reject with the long-run variance of an AR(1) model. A second difference
needs the same evidence from the differences, and their autocorrelation at lag 1 must exceed 0.9.
The bar is high because two differences and a drift bend forecasts into a parabola. The rule was
picked on M3.
"""

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.lagged_products import cross_products, lagged_products, row_products
from skar.estimation.seasons import seasonal_strength
from skar.estimation.working_series import RaggedBatch, WorkingSeries, leading

# Upper-tail probabilities and critical values: Kwiatkowski, Phillips, Schmidt and Shin (1992).
KPSS_TABLE = {0.10: 0.347, 0.05: 0.463, 0.025: 0.574, 0.01: 0.739}

# Under a unit root, n (1 - lag-one autocorrelation) stays below this in 99% of samples.
DICKEY_FULLER_BOUND = 20.7
# A second difference with drift bends forecasts into a parabola, which is costly when wrong. So it
# also takes differences whose lag-one autocorrelation is above this; an AR model serves the rest.
NEARLY_A_WALK = 0.9
FEWEST_VALUES = 6
# A season that explains more than this share of what the trend leaves is differenced away.
_STRONG_SEASON = 0.5


def partial_sum_energy(centred: Array) -> Array:
    """The numerator of the KPSS statistic."""
    sums = np.cumsum(centred, axis=0)
    return np.asarray(dot(sums, sums) / len(centred) ** 2)


def bartlett_variance(acov: Array) -> Array:
    """The long-run variance from autocovariances at lags 0..L, under triangular weights."""
    weights = 1 - np.arange(len(acov)) / len(acov)
    return np.asarray(2 * (weights @ acov) - acov[0])


def choose_diff(levels: Array) -> int:
    """How many differences the series needs by KPSS tests: 0, 1 or 2."""
    rejects, _ = _kpss_and_lag_one(WorkingSeries(levels))
    if not rejects:
        return 0
    rejects_again, lag_one = _kpss_and_lag_one(WorkingSeries(levels, 1))
    return 2 if rejects_again and lag_one > NEARLY_A_WALK else 1


def choose_diffs(rows: Array, levels: RaggedBatch) -> Array:
    """`choose_diff` for each of the (series, time) ``rows``; -1 where rounding could decide."""
    diffs = np.where(levels.varies(levels), _ragged_kpss_and_lag_one(levels)[0], -1)
    which = np.flatnonzero(diffs == 1)
    if len(which):
        changes = RaggedBatch.of(rows[which], 1)
        again, lag_one = _ragged_kpss_and_lag_one(changes)
        is_clear = changes.varies(levels.select(which))
        diffs[which] = np.where(is_clear, 1 + (again & (lag_one > NEARLY_A_WALK)), -1)
    return diffs


def choose_seasonal_diff(levels: Array, period: int) -> int:
    """How many seasonal differences the series needs: 1 if its season is strong, else 0."""
    return int(seasonal_strength(levels, period) > _STRONG_SEASON)


def _kpss_and_lag_one(series: WorkingSeries) -> tuple[bool, float]:
    """Whether KPSS rejects stationarity, and the lag-one autocorrelation."""
    n = series.n_observed
    if n < FEWEST_VALUES:
        return False, 0.0
    # Partial sums run over the observed values; closing a hole does not change their limit.
    observed = series.values
    if not series.is_complete:
        observed = observed[series.run_length > 0]
    centred = observed - series.mean
    lags = int(3 * np.sqrt(n) / 13)
    acov = lagged_products(centred, max(lags, 1)) / n
    varies = acov[0] > series.rounding**2
    rho = acov[1] / np.where(varies, acov[0], 1)
    rejects = kpss_rejects(
        energy=partial_sum_energy(centred),
        long_run_variance=bartlett_variance(acov[: lags + 1]),
        variance=acov[0],
        rho=rho,
        n=n,
    )
    return bool(varies & rejects), float(rho)


def _ragged_kpss_and_lag_one(batch: RaggedBatch) -> tuple[Array, Array]:
    """For each series of a batch, whether KPSS rejects, and its lag-one autocorrelation."""
    n = batch.n_observed
    n_lags = (3 * np.sqrt(n) / 13).astype(int)
    acov = cross_products(batch.values, batch.values, max(n_lags.max(), 1)) / n
    triangle = np.maximum(1 - np.arange(len(acov))[:, None] / (n_lags + 1), 0)
    sums = np.cumsum(batch.values, axis=1) * leading(n)
    energy, rho = row_products(sums, sums) / n**2, acov[1] / acov[0]
    rejects = kpss_rejects(energy, 2 * dot(triangle, acov) - acov[0], acov[0], rho, n)
    return (n >= FEWEST_VALUES) & rejects, rho


def kpss_rejects(
    energy: Array, long_run_variance: Array, variance: Array, rho: Array, n: int | Array
) -> Array:
    """Whether KPSS rejects stationarity at the 5% level.

    The series have n values, and the lag-one autocorrelation ``rho``.
    """
    critical = KPSS_TABLE[0.05]
    rejects = energy > critical * long_run_variance
    # So few lags understate the long-run variance of a persistent stationary series. Where a unit
    # root is ruled out, ask again with the long-run variance of an AR(1).
    has_no_unit_root = n * (1 - rho) > DICKEY_FULLER_BOUND
    passes_as_ar1 = energy * (1 - rho) < critical * variance * (1 + rho)
    return np.asarray(rejects & ~(has_no_unit_root & passes_as_ar1))
