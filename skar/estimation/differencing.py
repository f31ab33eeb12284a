"""The KPSS statistic, and the choice of how often to difference."""

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.lagged_products import lagged_products
from skar.estimation.working_series import WorkingSeries

# Upper-tail probabilities and critical values: Kwiatkowski, Phillips, Schmidt and Shin (1992).
KPSS_TABLE = {0.10: 0.347, 0.05: 0.463, 0.025: 0.574, 0.01: 0.739}

# Under a unit root, n (1 - lag-one autocorrelation) stays below this in 99% of samples.
_DICKEY_FULLER = 20.7
# A second difference with drift bends forecasts into a parabola, which is costly when wrong. So it
# also takes differences whose lag-one autocorrelation is above this; an AR model serves the rest.
_NEARLY_A_WALK = 0.9
_SHORTEST = 6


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
    return np.asarray(first.astype(int) + (first & second & (lag_one > _NEARLY_A_WALK)))


def _needs_difference(series: WorkingSeries) -> tuple[Array, Array]:
    """Whether KPSS rejects stationarity, and the lag-one autocorrelation."""
    n = series.n_observed
    if n < _SHORTEST:
        return np.zeros(np.shape(series.mean), bool), np.zeros(np.shape(series.mean))
    # Partial sums run over the observed values; closing a hole does not change their limit.
    centred = (
        series.values if series.is_complete else series.values[series.run_length > 0]
    ) - series.mean
    lags = int(3 * np.sqrt(n) / 13)
    acov = lagged_products(centred, max(lags, 1)) / n
    energy = partial_sum_energy(centred)
    varies = acov[0] > series.rounding**2
    rejects = energy > KPSS_TABLE[0.05] * bartlett_variance(acov[: lags + 1])
    # So few lags understate the long-run variance of a persistent stationary series. Where a unit
    # root is ruled out, ask again with the long-run variance of an AR(1).
    rho = acov[1] / np.where(varies, acov[0], 1)
    excused = (n * (1 - rho) > _DICKEY_FULLER) & (
        energy * (1 - rho) < KPSS_TABLE[0.05] * acov[0] * (1 + rho)
    )
    return np.asarray(varies & rejects & ~excused), np.asarray(rho)
