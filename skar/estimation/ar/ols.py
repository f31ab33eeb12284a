"""Least squares: the regression of each value on a constant and the p values before it.

    minimise  sum over t >= p of (y[t] - constant - coef . y[t-1..t-p])**2  +  alpha |coef|**2

Each order uses all the rows that it can; the noise variance is the mean squared residual. To be
compared, all orders use the rows of the largest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from skar.arrays import Array, full_nan
from skar.estimation.ar.order_family import OrderFamily, Solution, log_variance
from skar.estimation.lag_regression import LagGram, add_rows, complete_rows, lag_gram
from skar.estimation.working_series import RESOLUTION, WorkingSeries


class _LeastSquares(NamedTuple):
    coef: Array
    constant: float
    sigma2: float


def ols(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``."""
    if series.is_complete and not alpha:
        gram = lag_gram(series, order)
        if series.is_batch or gram.is_accurate:
            solve = _solve_each_series if series.is_batch else _solve_each_order
            compare = _comparison(series, order, gram.r_factor)
            return OrderFamily(partial(solve, series, gram), compare)
    return ols_by_qr(series, order, alpha)


def ols_by_qr(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """The same without squaring the condition number, and with holes and a penalty."""
    lags = np.arange(1, order + 1)
    full_r_factor = add_rows(None, series, complete_rows(series, lags), lags)
    start = int(series.fit_intercept)

    def solve(orders: Array) -> Solution:
        coef = np.zeros((orders.max(), len(orders)))
        constant, sigma2 = np.zeros(len(orders)), np.zeros(len(orders))
        r_factor, above = full_r_factor, order
        for k in np.unique(orders)[::-1]:
            r_factor = add_rows(
                _first_lags(r_factor, start + k), series, extra_rows(k, above), lags[:k]
            )
            found = _solve_r_factor(series, r_factor, series.n_complete_rows(k), alpha)
            is_order = orders == k
            coef[:k, is_order] = found.coef[:, None]
            constant[is_order], sigma2[is_order] = found.constant, found.sigma2
            above = k
        return Solution(coef, constant, sigma2)

    def extra_rows(k: int, above: int) -> Array:
        """The rows that order k can use and a higher order cannot."""
        if series.is_complete:
            return np.arange(k, above)
        return np.flatnonzero((series.run_length > k) & (series.run_length <= above))

    def compare_penalised() -> tuple[Array, int]:
        n_rows = series.n_complete_rows(order)
        nested = (_first_lags(full_r_factor, start + k) for k in range(order + 1))
        variances = [_solve_r_factor(series, part, n_rows, alpha).sigma2 for part in nested]
        return log_variance(series, np.array(variances)), n_rows

    return OrderFamily(
        solve, compare_penalised if alpha else _comparison(series, order, full_r_factor)
    )


def ols_from_r_factors(
    series: WorkingSeries, order: int, r_factor_of: Callable[[int], Array]
) -> OrderFamily:
    """The same from the R factor of each order, for a series whose values are not at hand."""

    def solve(orders: Array) -> Solution:
        (k,) = orders.tolist()
        found = _solve_r_factor(series, r_factor_of(k), series.n_complete_rows(k), 0.0)
        return Solution(found.coef[:, None], np.array([found.constant]), np.array([found.sigma2]))

    return OrderFamily(solve, lambda: _comparison(series, order, r_factor_of(order))())


def subset_ols(series: WorkingSeries, lags: Array, alpha: float = 0.0) -> Solution:
    """The model with the given lags alone."""
    rows = complete_rows(series, lags)
    r_factor = add_rows(None, series, rows, lags)
    chosen, constant, sigma2 = _solve_r_factor(series, r_factor, len(rows), alpha)
    coef = np.zeros((lags.max(initial=0), 1))
    coef[lags - 1, 0] = chosen
    return Solution(coef, np.array([constant]), np.array([sigma2]))


def _first_lags(r_factor: Array, n_columns: int) -> Array:
    return np.column_stack([r_factor[:, :n_columns], r_factor[:, -1]])


def _comparison(
    series: WorkingSeries, order: int, r_factor: Array
) -> Callable[[], tuple[Array, int]]:
    def compare() -> tuple[Array, int]:
        # What the first k lags leave unexplained is the rest of the last column.
        last = r_factor[..., int(series.fit_intercept) :, -1].T
        squares = np.cumsum(last[::-1] ** 2, axis=0)[::-1]
        n_rows = series.n_complete_rows(order)
        return log_variance(series, squares / n_rows), n_rows

    return compare


def _solve_each_order(series: WorkingSeries, gram: LagGram, orders: Array) -> Solution:
    """The normal equations of one series. Each order has the rows of the next, and more."""
    start, matrix, above = int(series.fit_intercept), gram.matrix, len(gram.early_rows)
    weights, squares = np.zeros((len(orders), start + orders.max())), np.empty(len(orders))
    for i in np.argsort(-orders).tolist():
        k = int(orders[i])
        extra_rows = gram.early_rows[k:above, : start + k + 1]
        matrix, above = (
            matrix[: start + k + 1, : start + k + 1] + np.dot(extra_rows.T, extra_rows),
            k,
        )
        if start + k:
            weights[i, : start + k] = dposv(matrix[1:, 1:].T, matrix[0, 1:], lower=True)[1]
        squares[i] = matrix[0, 0] - matrix[0, 1:] @ weights[i, : start + k]
    return _from_weights(series, weights, squares, orders)


def _solve_each_series(series: WorkingSeries, gram: LagGram, orders: Array) -> Solution:
    """The normal equations of a batch. Series of the same order are solved together."""
    start = int(series.fit_intercept)
    weights, squares = np.zeros((len(orders), start + orders.max())), full_nan(len(orders))
    for k in set(orders.tolist()):
        which, size = np.flatnonzero((orders == k) & gram.is_accurate), start + k + 1
        early = gram.early_rows[which, k:, :size]
        matrix = gram.matrix[which, :size, :size] + early.swapaxes(1, 2) @ early
        solution = np.linalg.solve(matrix[:, 1:, 1:], matrix[:, 1:, :1])
        weights[which, : size - 1] = solution[..., 0]
        squares[which] = matrix[:, 0, 0] - (matrix[:, :1, 1:] @ solution)[:, 0, 0]
    return _from_weights(series, weights, squares, orders)


def _from_weights(series: WorkingSeries, weights: Array, squares: Array, orders: Array) -> Solution:
    start = int(series.fit_intercept)
    constant = weights[:, 0] if start else np.zeros(len(orders))
    return Solution(weights[:, start:].T, constant, squares / (series.n - orders))


def _solve_r_factor(
    series: WorkingSeries, r_factor: Array, n_rows: int, alpha: float
) -> _LeastSquares:
    start = int(series.fit_intercept)
    lagged, target = r_factor[start:, start:-1], r_factor[start:, -1]
    left, singular, right = np.linalg.svd(lagged, full_matrices=False)
    # Directions that hold only rounding are left out, which gives the shortest solution.
    keep = singular > RESOLUTION * singular.max(initial=0) + series.rounding * np.sqrt(n_rows)
    gains = 1 / (singular[keep] + alpha / singular[keep])
    coef = right[keep].T @ (gains * (target @ left[:, keep]))
    constant = (r_factor[0, -1] - r_factor[0, 1:-1] @ coef) / r_factor[0, 0] if start else 0.0
    residuals = target - lagged @ coef
    return _LeastSquares(coef, constant, sigma2=float(residuals @ residuals) / n_rows)
