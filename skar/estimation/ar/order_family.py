"""What every AR method returns: the nested models of orders 0..p."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import nested_coefficients, pacf_to_ar


class Solution(NamedTuple):
    """Models of the centred series, along the last axis.

    In a batch, a series that the method's fast route cannot fit accurately has NaN variance.
    """

    coef: Array  # (largest order, models), padded with zeros
    constant: Array
    sigma2: Array
    notes: tuple[str, ...] = ()  # what the user should be warned of


class OrderFamily(NamedTuple):
    """Orders 0..p of one method. The work that they share is done; the rest is on request.

    ``solve(orders)`` gives a model per entry: distinct orders of one series, or an order for each
    series of a batch. ``compare()`` gives the log noise variance of orders 0..p, all judged on
    the same rows, and the number of those rows.
    """

    solve: Callable[[Array], Solution]
    compare: Callable[[], tuple[Array, int]]


def log_variance(series: WorkingSeries, variance: Array) -> Array:
    """Logarithms on which all exact fits tie, so that rounding cannot choose among them."""
    return np.asarray(np.log(np.maximum(variance, series.noise_floor)))


def family_from_pacf(series: WorkingSeries, pacf: Array, variances: Array) -> OrderFamily:
    """The family of a method that estimates one partial autocorrelation after another."""
    max_order = len(pacf)

    def solve(orders: Array) -> Solution:
        largest = int(orders.max())
        if series.is_batch:
            coef = pacf_to_ar(pacf[:largest] * (np.arange(largest)[:, None] < orders))
            sigma2 = variances[orders, np.arange(len(orders))]
        else:
            coef, sigma2 = np.zeros((largest, len(orders))), variances[orders]
            column_of = {order: i for i, order in enumerate(orders.tolist())}
            for k, own in enumerate(nested_coefficients(pacf[:largest])):
                if k in column_of:
                    coef[:k, column_of[k]] = own
        return Solution(coef, np.zeros(len(orders)), sigma2)

    def compare() -> tuple[Array, int]:
        if series.is_complete:
            return log_variance(series, variances), series.n
        # Each order was estimated from other rows, so measure them all on the rows they share.
        r_factor = lag_r_factor(series, np.arange(1, max_order + 1))[:, int(series.fit_intercept) :]
        errors = r_factor[:, -1:] - r_factor[:, :-1] @ solve(np.arange(max_order + 1)).coef
        n_rows = series.n_complete_rows(max_order)
        return log_variance(series, (errors**2).sum(axis=0) / n_rows), n_rows

    return OrderFamily(solve, compare)
