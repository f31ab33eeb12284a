"""What every AR method returns: the nested models of orders 0..p."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.working_series import MAX_CONDITION, RaggedBatch, WorkingSeries
from skar.process.levinson import innovation_variance_ratios, nested_coefficients, pacf_to_ar


class Solution(NamedTuple):
    """Models of the centred series, along the last axis.

    In a batch, a series has NaN variance if it must be fitted alone, because it is
    ill-conditioned or may be due a note.
    """

    coef: Array  # (largest order, models) from lag 1, padded with zeros
    constant: Array  # (models,)
    sigma2: Array  # (models,) the noise variance
    notes: tuple[str, ...] = ()  # what the user should be warned of


class OrderFamily(NamedTuple):
    """Orders 0..p of one method. The work that they share is done; the rest is on request.

    ``solve(orders)`` gives a model per entry: distinct orders of one series, or an order for each
    series of a batch. ``compare()`` gives the log noise variance of orders 0..p, all judged on
    the same rows, and the number of those rows. In a batch, each series has its own such rows.
    """

    solve: Callable[[Array], Solution]
    compare: Callable[[], tuple[Array, Any]]


def log_variance(series: WorkingSeries, variance: Array) -> Array:
    """The logarithm, floored so that all exact fits tie and rounding cannot choose one."""
    return np.asarray(np.log(np.maximum(variance, series.noise_floor)))


def keeps_digits(squares: Array, coef: Array, error_squares: Array) -> Array:
    """Whether a sum of squared errors is accurate, if it was found from lagged products.

    It is then a difference of terms about as large as ``squares`` (1 + |coef|**2), where
    ``squares`` is the series' own sum of squares.
    """
    return np.asarray(squares * (1 + dot(coef, coef)) < MAX_CONDITION * error_squares)


def family_from_pacf(series: WorkingSeries, pacf: Array, variances: Array) -> OrderFamily:
    """The family of a method that estimates one partial autocorrelation after another."""
    max_order = len(pacf)

    def solve(orders: Array) -> Solution:
        if pacf.ndim > 1:
            return _model_of_each_series(pacf, variances, orders)
        return _model_of_each_order(pacf, variances, orders)

    def compare() -> tuple[Array, int]:
        if series.is_complete:
            return log_variance(series, variances), series.n
        r_factor = lag_r_factor(series, np.arange(1, max_order + 1))
        return compare_on_shared_rows(series, solve(np.arange(max_order + 1)).coef, r_factor)

    return OrderFamily(solve, compare)


def compare_on_shared_rows(
    series: WorkingSeries, coef: Array, r_factor: Array
) -> tuple[Array, int]:
    """The log variance of each model's errors on the rows of ``r_factor``, and their number.

    With holes each order is estimated from other rows, so its own variance cannot be compared.
    """
    lagged = r_factor[:, int(series.fit_intercept) : -1]
    errors = r_factor[:, -1:] - lagged @ coef
    n_rows = series.n_complete_rows(len(coef))
    return log_variance(series, (errors**2).sum(axis=0) / n_rows), n_rows


def ragged_family_from_pacf(
    batch: RaggedBatch,
    max_orders: Array,
    pacf: Array,
    *,
    shared_squares: list[Array],
    smallest_squares: Array,
) -> OrderFamily:
    """The family of a ragged batch. ``pacf`` is 0 beyond each series' entry of ``max_orders``.

    ``shared_squares`` has each order's squared errors on the rows of the largest, if series with
    holes are to be compared. ``smallest_squares`` is the least divisor of any estimate.
    """
    variances = batch.variance * innovation_variance_ratios(pacf)
    compared = variances
    n_rows = batch.n_observed
    if shared_squares:
        n_rows = np.where(batch.has_holes, batch.n_complete_rows(max_orders), n_rows)
        compared = np.where(batch.has_holes, np.array(shared_squares) / n_rows, variances)
        smallest_squares = np.minimum(smallest_squares, compared.min(axis=0) * n_rows)
    is_accurate = keeps_digits(batch.squares, pacf_to_ar(pacf), smallest_squares)
    variances = np.where(is_accurate, variances, np.nan)
    return OrderFamily(
        solve=lambda orders: _model_of_each_series(pacf, variances, orders),
        compare=lambda: (np.log(compared), n_rows),
    )


def _model_of_each_order(pacf: Array, variances: Array, orders: Array) -> Solution:
    largest = int(orders.max())
    coef = np.zeros((largest, len(orders)))
    column_of = {order: i for i, order in enumerate(orders.tolist())}
    for order, own_coef in enumerate(nested_coefficients(pacf[:largest])):
        if order in column_of:
            coef[:order, column_of[order]] = own_coef
    return Solution(coef, constant=np.zeros(len(orders)), sigma2=variances[orders])


def _model_of_each_series(pacf: Array, variances: Array, orders: Array) -> Solution:
    largest = int(orders.max())
    is_used = np.arange(largest)[:, None] < orders
    return Solution(
        coef=pacf_to_ar(pacf[:largest] * is_used),
        constant=np.zeros(len(orders)),
        sigma2=variances[orders, np.arange(len(orders))],
    )
