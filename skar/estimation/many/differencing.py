"""How often to difference each series of a ragged batch, by the rule of `choose_diff`."""

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.differencing import FEWEST_VALUES, NEARLY_A_WALK, kpss_rejects
from skar.estimation.lagged_products import cross_products, row_products
from skar.estimation.working_series import RaggedBatch, leading


def choose_diffs(rows: Array, levels: RaggedBatch) -> Array:
    """0, 1 or 2 for the (series, time) ``rows``; -1 where rounding may have a say."""
    diffs = np.where(levels.varies(levels), _needs_difference(levels)[0], -1)
    which = np.flatnonzero(diffs == 1)
    if len(which):
        changes = RaggedBatch.of(rows[which], 1)
        again, lag_one = _needs_difference(changes)
        is_clear = changes.varies(levels.select(which))
        diffs[which] = np.where(is_clear, 1 + (again & (lag_one > NEARLY_A_WALK)), -1)
    return diffs


def _needs_difference(batch: RaggedBatch) -> tuple[Array, Array]:
    """Whether KPSS rejects stationarity, and the lag-one autocorrelation."""
    n = batch.n_observed
    n_lags = (3 * np.sqrt(n) / 13).astype(int)
    acov = cross_products(batch.values, batch.values, max(n_lags.max(), 1)) / n
    triangle = np.maximum(1 - np.arange(len(acov))[:, None] / (n_lags + 1), 0)
    sums = np.cumsum(batch.values, axis=1) * leading(n)
    energy, rho = row_products(sums, sums) / n**2, acov[1] / acov[0]
    rejects = kpss_rejects(energy, 2 * dot(triangle, acov) - acov[0], acov[0], rho, n)
    return (n >= FEWEST_VALUES) & rejects, rho
