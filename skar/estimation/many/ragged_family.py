"""What every method returns for a ragged batch: the nested models of each series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.ar.order_family import Solution
from skar.estimation.many.ragged_batch import RaggedBatch
from skar.estimation.working_series import MAX_CONDITION
from skar.process.levinson import innovation_variance_ratios, pacf_to_ar


class RaggedFamily(NamedTuple):
    """What `OrderFamily` is to one series. Each series has a largest order of its own.

    ``solve`` takes an order for each series. It gives NaN variance to one that must be fitted
    alone, because it is ill-conditioned or may be due a note.
    """

    solve: Callable[[Array], Solution]
    variances: Array  # of orders 0..p on the same rows, if a comparison was asked for
    n_rows: Array


def ragged_family_from_pacf(
    batch: RaggedBatch, max_orders: Array, pacf: Array, shared: list[Array], smallest: Array
) -> RaggedFamily:
    """The family with these partial autocorrelations, which are 0 beyond ``max_orders``.

    Series with holes are compared by ``shared``, each order's squared errors on the same rows.
    ``smallest`` is the least sum of squares that the estimates were divided by.
    """
    variances = compared = batch.variance * innovation_variance_ratios(pacf)
    n_rows = batch.n_observed
    if shared:
        n_rows = np.where(batch.has_holes, batch.n_complete_rows(max_orders), n_rows)
        compared = np.where(batch.has_holes, np.array(shared) / n_rows, variances)
        smallest = np.minimum(smallest, compared.min(axis=0) * n_rows)
    largest = pacf_to_ar(pacf)
    squares = batch.variance * batch.n_observed
    is_accurate = squares * (1 + dot(largest, largest)) < MAX_CONDITION * smallest

    def solve(orders: Array) -> Solution:
        used = pacf[: orders.max()]
        coef = pacf_to_ar(used * (np.arange(len(used))[:, None] < orders))
        sigma2 = np.where(is_accurate, variances[orders, np.arange(len(orders))], np.nan)
        return Solution(coef=coef, constant=np.zeros(len(orders)), sigma2=sigma2)

    return RaggedFamily(solve=solve, variances=compared, n_rows=n_rows)
