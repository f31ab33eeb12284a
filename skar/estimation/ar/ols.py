"""Least squares: the regression of each value on a constant and the p values before it.

    minimise  sum over t >= p of (y[t] - constant - coef . y[t-1..t-p])**2  +  alpha |coef|**2

Each order uses all the rows that it can; the noise variance is the mean squared residual. To be
compared, all orders use the rows of the largest.

The normal equations serve where they are well conditioned, and an R factor serves elsewhere.
``weights`` are the constant, if there is one, followed by the coefficients of the lags.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from skar.arrays import Array, dot, full_nan
from skar.estimation.ar.notes import SPIKE_ROWS, can_explode, ends_in_spike
from skar.estimation.ar.order_family import OrderFamily, Solution, keeps_digits, log_variance
from skar.estimation.lag_regression import (
    LagGram,
    add_rows,
    complete_rows,
    lag_gram,
    lag_r_factor,
    regression_triangle,
)
from skar.estimation.streaming import SummarisedWindows
from skar.estimation.working_series import MAX_CONDITION, RESOLUTION, RaggedBatch, WorkingSeries

# Series of a ragged batch are solved together if their orders lie in the same band of this width.
_ORDER_BAND = 8


class _LeastSquares(NamedTuple):
    coef: Array  # (order,) from lag 1
    constant: float  # of the centred series
    sigma2: float  # the mean squared residual

    def as_solution(self) -> Solution:
        return Solution(self.coef[:, None], np.array([self.constant]), np.array([self.sigma2]))


def ols(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """The least-squares models of orders 0..``order`` for one series."""
    if alpha:
        return ols_by_qr(series, order, alpha)
    if not series.is_complete:
        r_factor = lag_r_factor(series, np.arange(1, order + 1))
        return _family_from_r_factor(series, order, r_factor, alpha)
    gram = lag_gram(series, order)
    cholesky_factor = gram.r_factor()
    if cholesky_factor is None:
        return ols_by_qr(series, order)
    return OrderFamily(
        solve=partial(_solve_each_order, series, gram),
        compare=partial(_compare_nested, series, order, cholesky_factor),
    )


def ols_by_qr(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """The least-squares models by QR, which does not square the condition number."""
    lags = np.arange(1, order + 1)
    r_factor = add_rows(None, series, complete_rows(series, lags), lags)
    return _family_from_r_factor(series, order, r_factor, alpha)


def subset_ols(series: WorkingSeries, lags: Array, alpha: float = 0.0) -> Solution:
    """The model with the given lags alone."""
    rows = complete_rows(series, lags)
    r_factor = add_rows(None, series, rows, lags)
    fit = _solve_r_factor(series, r_factor, len(rows), alpha)
    coef = np.zeros(lags.max(initial=0))
    coef[lags - 1] = fit.coef
    return fit._replace(coef=coef).as_solution()


def running_ols(series: SummarisedWindows, order: int) -> OrderFamily:
    """Orders 0..``order`` of a series that is known by its running summary."""

    def solve(orders: Array) -> Solution:
        (k,) = orders.tolist()
        fit = _solve_r_factor(series, series.r_factor(k), series.n_complete_rows(k), alpha=0.0)
        return fit.as_solution()

    def compare() -> tuple[Array, int]:
        return _compare_nested(series, order, series.r_factor(order))

    return OrderFamily(solve, compare)


def summarised_ols(batch: WorkingSeries, order: int) -> OrderFamily:
    """Orders 0..``order`` of a batch that is known by its sufficient statistics."""
    gram = lag_gram(batch, order)
    r_factors, is_accurate = gram.r_factors()

    def solve(orders: Array) -> Solution:
        weights = np.zeros((len(orders), gram.first_lag + orders.max()))
        squares = full_nan(len(orders))
        for k in set(orders.tolist()):
            which = np.flatnonzero((orders == k) & is_accurate)
            size = gram.first_lag + k + 1
            extra_rows = gram.early_rows[which, k:, :size]
            matrix = gram.matrix[which, :size, :size] + extra_rows.swapaxes(1, 2) @ extra_rows
            own_weights = np.linalg.solve(matrix[:, 1:, 1:], matrix[:, 1:, :1])
            explained = matrix[:, :1, 1:] @ own_weights
            weights[which, : size - 1] = own_weights[..., 0]
            squares[which] = matrix[:, 0, 0] - explained[:, 0, 0]
        return _split_weights(weights.T, squares / (batch.n - orders), batch.fit_intercept)

    return OrderFamily(solve, compare=partial(_compare_nested, batch, order, r_factors))


def ragged_ols(batch: RaggedBatch, max_orders: Array, compares: bool) -> OrderFamily:
    """The least-squares models of each series of a batch, up to its entry of ``max_orders``."""
    largest_weights, variances = _regress_ragged(batch, max_orders)

    def solve(orders: Array) -> Solution:
        n_weights = batch.fit_intercept + orders.max()
        weights = largest_weights[:n_weights] * (orders == max_orders)
        sigma2 = variances[-1].copy()
        # A lower order has more rows than the largest, so it needs a regression of its own.
        is_lower = (orders < max_orders) & ~np.isnan(sigma2)
        bands = orders // _ORDER_BAND
        for band in np.unique(bands[is_lower]):
            which = np.flatnonzero(is_lower & (bands == band))
            own_weights, own_variances = _regress_ragged(batch.select(which), orders[which])
            weights[: len(own_weights), which] = own_weights
            sigma2[which] = own_variances[-1]
        solution = _split_weights(weights, sigma2, batch.fit_intercept)

        # The series for which `spike_notes` may have a note are fitted alone.
        last_rows = batch.n_observed - np.arange(1, SPIKE_ROWS + 1)[:, None]
        last_values = batch.take(np.arange(len(batch)), last_rows)
        solution.sigma2[can_explode(solution.coef) & ends_in_spike(batch, last_values)] = np.nan
        return solution

    def compare() -> tuple[Array, Array]:
        return np.log(variances), batch.n_complete_rows(max_orders)

    return OrderFamily(solve, compare)


def _solve_each_order(series: WorkingSeries, gram: LagGram, orders: Array) -> Solution:
    """Solve the normal equations of one series for each of ``orders``.

    It goes from the highest down, since each order has the rows of the next one, and more.
    """
    weights = np.zeros((len(orders), gram.first_lag + orders.max()))
    squares = np.empty(len(orders))
    matrix = gram.matrix
    previous_order = len(gram.early_rows)
    for i in np.argsort(-orders).tolist():
        k = int(orders[i])
        size = gram.first_lag + k + 1
        extra_rows = gram.early_rows[k:previous_order, :size]
        matrix = matrix[:size, :size] + np.dot(extra_rows.T, extra_rows)
        if size > 1:
            _, weights[i, : size - 1], _ = dposv(matrix[1:, 1:].T, matrix[0, 1:], lower=True)
        squares[i] = matrix[0, 0] - matrix[0, 1:] @ weights[i, : size - 1]
        previous_order = k
    return _split_weights(weights.T, squares / (series.n - orders), series.fit_intercept)


def _split_weights(weights: Array, sigma2: Array, fit_intercept: bool) -> Solution:
    if fit_intercept:
        return Solution(coef=weights[1:], constant=weights[0], sigma2=sigma2)
    return Solution(coef=weights, constant=np.zeros(len(sigma2)), sigma2=sigma2)


def _compare_nested(series: WorkingSeries, order: int, r_factor: Array) -> tuple[Array, int]:
    # What the first k lags leave unexplained is the rest of the last column.
    last_column = r_factor[..., int(series.fit_intercept) :, -1].T
    squares = np.cumsum(last_column[::-1] ** 2, axis=0)[::-1]
    n_rows = series.n_complete_rows(order)
    return log_variance(series, squares / n_rows), n_rows


def _family_from_r_factor(
    series: WorkingSeries, order: int, full_r_factor: Array, alpha: float
) -> OrderFamily:
    def first_lags(r_factor: Array, k: int) -> Array:
        return np.column_stack([r_factor[:, : series.fit_intercept + k], r_factor[:, -1]])

    def extra_rows(k: int, higher_order: int) -> Array:
        """The rows that order k can use and a higher order cannot."""
        if series.is_complete:
            return np.arange(k, higher_order)
        return np.flatnonzero((series.run_length > k) & (series.run_length <= higher_order))

    def solve(orders: Array) -> Solution:
        coef = np.zeros((orders.max(), len(orders)))
        constant = np.zeros(len(orders))
        sigma2 = np.zeros(len(orders))
        r_factor = full_r_factor
        previous_order = order
        for k in np.unique(orders)[::-1]:
            rows = extra_rows(k, previous_order)
            r_factor = add_rows(first_lags(r_factor, k), series, rows, np.arange(1, k + 1))
            fit = _solve_r_factor(series, r_factor, series.n_complete_rows(k), alpha)
            coef[:k, orders == k] = fit.coef[:, None]
            constant[orders == k] = fit.constant
            sigma2[orders == k] = fit.sigma2
            previous_order = k
        return Solution(coef, constant, sigma2)

    def compare() -> tuple[Array, int]:
        if not alpha:
            return _compare_nested(series, order, full_r_factor)
        n_rows = series.n_complete_rows(order)
        variances = np.empty(order + 1)
        for k in range(order + 1):
            fit = _solve_r_factor(series, first_lags(full_r_factor, k), n_rows, alpha)
            variances[k] = fit.sigma2
        return log_variance(series, variances), n_rows

    return OrderFamily(solve, compare)


def _solve_r_factor(
    series: WorkingSeries, r_factor: Array, n_rows: int, alpha: float
) -> _LeastSquares:
    # Below the constant's row, the factor is that of the lags and the series less their means.
    first_lag = int(series.fit_intercept)
    lagged = r_factor[first_lag:, first_lag:-1]
    target = r_factor[first_lag:, -1]
    left, singular, right = np.linalg.svd(lagged, full_matrices=False)
    # Directions that hold only rounding are left out, which gives the shortest solution.
    rounding = RESOLUTION * singular.max(initial=0) + series.rounding * np.sqrt(n_rows)
    keep = singular > rounding
    ridge_gains = 1 / (singular[keep] + alpha / singular[keep])
    coef = right[keep].T @ (ridge_gains * (target @ left[:, keep]))
    constant = 0.0
    if series.fit_intercept:
        constant = (r_factor[0, -1] - r_factor[0, 1:-1] @ coef) / r_factor[0, 0]
    residuals = target - lagged @ coef
    return _LeastSquares(coef, constant, sigma2=float(residuals @ residuals) / n_rows)


def _regress_ragged(batch: RaggedBatch, orders: Array) -> tuple[Array, Array]:
    """The weights of each series, and the variances that its first 0..p lags leave.

    The variances of an ill-conditioned series are NaN.
    """
    first_lag = int(batch.fit_intercept)
    lower = regression_triangle(batch, orders, batch.fit_intercept)
    n_weights = len(lower) - 1
    # The triangle turns into its Cholesky factor in place, a column of all series at a time.
    inverse = np.zeros((n_weights, n_weights, len(batch)))
    for j in range(n_weights):
        column = lower[j:, j] - np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
        # A lag beyond a series' own order gets a column of zeros, and so no weight.
        pivot = np.where(j < first_lag + orders, 1 / np.sqrt(column[0]), 0.0)
        lower[j:, j] = column * pivot
        inverse[j, :j] = np.einsum("kn,kin->in", lower[j, :j] * -pivot, inverse[:j, :j])
        inverse[j, j] = pivot
    projections = lower[-1, :-1]
    weights = np.einsum("kn,kin->in", projections, inverse)
    explained = np.cumsum(np.vstack([np.zeros(len(batch)), projections**2]), axis=0)
    residual_squares = lower[-1, -1] - explained[first_lag:]

    # The diagonal of the inverse, times the sum of squares, stands for the condition number.
    condition = dot(inverse, inverse)[first_lag:].max(axis=0, initial=0) * batch.squares
    is_accurate = condition < MAX_CONDITION
    is_accurate &= keeps_digits(batch.squares, weights[first_lag:], residual_squares[-1])
    variances = residual_squares / batch.n_complete_rows(orders)
    return weights, np.where(is_accurate, variances, np.nan)
