"""Least squares: the regression of each value on a constant and the p values before it.

    minimise  sum over t >= p of (y[t] - constant - coef . y[t-1..t-p])**2  +  alpha |coef|**2

Each order uses all the rows that it can; the noise variance is the mean squared residual. To be
compared, all orders use the rows of the largest.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.lapack import dposv

from skar.estimation.family import OrderFamily, Solution, log_variance
from skar.estimation.sample import RESOLUTION, Sample
from skar.estimation.windows import Gram, add_rows, lag_gram, rows_with
from skar.process.arrays import Array, unknown

_Model = tuple[Array, float, float]  # coefficients, constant, noise variance


def ols(sample: Sample, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``."""
    if sample.is_complete and not alpha:
        gram = lag_gram(sample, order)
        if sample.is_batch or gram.is_accurate:
            solve = _solve_each_series if sample.is_batch else _solve_each_order
            compare = _comparison(sample, order, gram.triangle)
            return OrderFamily(partial(solve, sample, gram), compare)
    return ols_by_qr(sample, order, alpha)


def ols_by_qr(sample: Sample, order: int, alpha: float = 0.0) -> OrderFamily:
    """The same without squaring the condition number, and with holes and a penalty."""
    lags = np.arange(1, order + 1)
    top = add_rows(None, sample, rows_with(sample, lags), lags)
    start = int(sample.fit_intercept)

    def solve(orders: Array) -> Solution:
        coef, models = np.zeros((orders.max(), len(orders))), np.zeros((2, len(orders)))
        triangle, above = top, order
        for k in np.unique(orders)[::-1]:
            triangle = add_rows(
                _first_lags(triangle, start + k), sample, gained(k, above), lags[:k]
            )
            own, *rest = _solve_triangle(sample, triangle, sample.n_windows(k), alpha)
            coef[:k, orders == k], models[:, orders == k] = own[:, None], np.array(rest)[:, None]
            above = k
        return Solution(coef, models[0], models[1])

    def gained(k: int, above: int) -> Array:
        """The rows that order k can use and a higher order cannot."""
        if sample.is_complete:
            return np.arange(k, above)
        return np.flatnonzero((sample.depth > k) & (sample.depth <= above))

    def compare_penalised() -> tuple[Array, int]:
        n_rows = sample.n_windows(order)
        nested = (_first_lags(top, start + k) for k in range(order + 1))
        variances = [_solve_triangle(sample, part, n_rows, alpha)[2] for part in nested]
        return log_variance(sample, np.array(variances)), n_rows

    return OrderFamily(solve, compare_penalised if alpha else _comparison(sample, order, top))


def subset_ols(sample: Sample, lags: Array, alpha: float = 0.0) -> Solution:
    """The model with the given lags alone."""
    rows = rows_with(sample, lags)
    triangle = add_rows(None, sample, rows, lags)
    chosen, constant, sigma2 = _solve_triangle(sample, triangle, len(rows), alpha)
    coef = np.zeros((lags.max(initial=0), 1))
    coef[lags - 1, 0] = chosen
    return Solution(coef, np.array([constant]), np.array([sigma2]))


def _first_lags(triangle: Array, n_columns: int) -> Array:
    return np.column_stack([triangle[:, :n_columns], triangle[:, -1]])


def _comparison(sample: Sample, order: int, triangle: Array) -> Callable[[], tuple[Array, int]]:
    def compare() -> tuple[Array, int]:
        # What the first k lags leave unexplained is the rest of the last column.
        last = triangle[..., int(sample.fit_intercept) :, -1].T
        squares = np.cumsum(last[::-1] ** 2, axis=0)[::-1]
        n_rows = sample.n_windows(order)
        return log_variance(sample, squares / n_rows), n_rows

    return compare


def _solve_each_order(sample: Sample, gram: Gram, orders: Array) -> Solution:
    """The normal equations of one series. Each order has the rows of the next, and more."""
    start, matrix, above = int(sample.fit_intercept), gram.matrix, len(gram.early_rows)
    weights, squares = np.zeros((len(orders), start + orders.max())), np.empty(len(orders))
    for i in np.argsort(-orders).tolist():
        k = int(orders[i])
        gained = gram.early_rows[k:above, : start + k + 1]
        matrix, above = matrix[: start + k + 1, : start + k + 1] + np.dot(gained.T, gained), k
        if start + k:
            weights[i, : start + k] = dposv(matrix[1:, 1:].T, matrix[0, 1:], lower=True)[1]
        squares[i] = matrix[0, 0] - matrix[0, 1:] @ weights[i, : start + k]
    return _from_weights(sample, weights, squares, orders)


def _solve_each_series(sample: Sample, gram: Gram, orders: Array) -> Solution:
    """The normal equations of a batch. Series of the same order are solved together."""
    start = int(sample.fit_intercept)
    weights, squares = np.zeros((len(orders), start + orders.max())), unknown(len(orders))
    for k in set(orders.tolist()):
        which, size = np.flatnonzero((orders == k) & gram.is_accurate), start + k + 1
        early = gram.early_rows[which, k:, :size]
        matrix = gram.matrix[which, :size, :size] + early.swapaxes(1, 2) @ early
        solution = np.linalg.solve(matrix[:, 1:, 1:], matrix[:, 1:, :1])
        weights[which, : size - 1] = solution[..., 0]
        squares[which] = matrix[:, 0, 0] - (matrix[:, :1, 1:] @ solution)[:, 0, 0]
    return _from_weights(sample, weights, squares, orders)


def _from_weights(sample: Sample, weights: Array, squares: Array, orders: Array) -> Solution:
    start = int(sample.fit_intercept)
    constant = weights[:, 0] if start else np.zeros(len(orders))
    return Solution(weights[:, start:].T, constant, squares / (sample.n - orders))


def _solve_triangle(sample: Sample, triangle: Array, n_rows: int, alpha: float) -> _Model:
    start = int(sample.fit_intercept)
    lagged, series = triangle[start:, start:-1], triangle[start:, -1]
    left, singular, right = np.linalg.svd(lagged, full_matrices=False)
    # Directions that hold only rounding are left out, which gives the shortest solution.
    keep = singular > RESOLUTION * singular.max(initial=0) + sample.rounding * np.sqrt(n_rows)
    gains = 1 / (singular[keep] + alpha / singular[keep])
    coef = right[keep].T @ (gains * (series @ left[:, keep]))
    constant = (triangle[0, -1] - triangle[0, 1:-1] @ coef) / triangle[0, 0] if start else 0.0
    residuals = series - lagged @ coef
    return coef, constant, float(residuals @ residuals) / n_rows
