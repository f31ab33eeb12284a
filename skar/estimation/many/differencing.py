"""How often to difference each series of a ragged batch, by the rule of `choose_diff`."""

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.differencing import DICKEY_FULLER, FEWEST_VALUES, KPSS_TABLE, NEARLY_A_WALK
from skar.estimation.many.ragged_batch import RaggedBatch, cross_products, leading, row_products

# These are explained where one series is tested.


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
    n, critical = batch.n_observed, KPSS_TABLE[0.05]
    n_lags = (3 * np.sqrt(n) / 13).astype(int)
    acov = cross_products(batch.values, batch.values, max(n_lags.max(), 1)) / n
    triangle = np.maximum(1 - np.arange(len(acov))[:, None] / (n_lags + 1), 0)
    sums = np.cumsum(batch.values, axis=1) * leading(n)
    energy, rho = row_products(sums, sums) / n**2, acov[1] / acov[0]
    rejects = energy > critical * (2 * dot(triangle, acov) - acov[0])
    excused = (n * (1 - rho) > DICKEY_FULLER) & (
        energy * (1 - rho) < critical * acov[0] * (1 + rho)
    )
    return (n >= FEWEST_VALUES) & rejects & ~excused, rho
