"""The regression of a series on its own lags, compressed so that no n x p matrix is built.

An R factor is the triangle of a QR factorisation of the columns [constant, lags..., series]. It
gives the sum of squares of any combination of them. Without an intercept there is no constant.

It is also the Cholesky factor of their Gram matrix, which follows from the lagged products in a
fraction of the time. That route squares the condition number, so its result is checked.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from skar.arrays import Array
from skar.estimation.lagged_products import cross_products
from skar.estimation.working_series import MAX_CONDITION, RaggedBatch, WorkingSeries


def lag_r_factor(series: WorkingSeries, lags: Array) -> Array:
    """The R factor for one series, by the fastest route that is accurate."""
    order = int(lags.max(initial=0))
    r_factor = None
    if len(lags) == order:
        if series.is_complete:
            r_factor = lag_gram(series, order).r_factor()
        elif series.has_long_runs(order):
            r_factor = _r_factor_of_runs(series, order)
    if r_factor is None:
        r_factor = add_rows(None, series, complete_rows(series, lags), lags)
    return r_factor


def complete_rows(series: WorkingSeries, lags: Array) -> Array:
    """The rows that are known along with all their ``lags``."""
    n = len(series.values)
    order = int(lags.max(initial=0))
    if series.is_complete or order >= n:
        return np.arange(order, n)
    if len(lags) == order:
        return np.flatnonzero(series.run_length > order)
    present = series.run_length > 0
    usable = present[order:].copy()
    for lag in lags:
        usable &= present[order - lag : n - lag]
    return np.flatnonzero(usable) + order


def add_rows(r_factor: Array | None, series: WorkingSeries, rows: Array, lags: Array) -> Array:
    """The R factor after ``rows`` of the series, with their ``lags``, join the regression."""
    first_lag = int(series.fit_intercept)
    offsets = np.append(lags, 0)
    width = first_lag + len(offsets)
    if r_factor is None:
        r_factor = np.empty((0, width))
    chunk_size = max(2048, 2 * width)
    for start in range(0, max(len(rows), 1), chunk_size):
        chunk = rows[start : start + chunk_size]
        n_old = len(r_factor)
        block = np.ones((n_old + len(chunk), width), order="F")
        block[:n_old] = r_factor
        block[n_old:, first_lag:] = series.values[chunk[:, None] - offsets] - series.centre
        r_factor = np.asarray(np.linalg.qr(block, mode="r"))
    return r_factor


class LagGram(NamedTuple):
    """Inner products of the columns [series, constant, lags 1..p] over the rows from p on.

    For a batch, the series are on the first axis.
    """

    matrix: Array  # (..., columns, columns)
    early_rows: Array  # (..., p, columns) rows 0..p-1, with zeros before the start
    squares: Array  # the sum of squares of the whole series
    first_lag: int  # the column of lag 1 in an R factor

    def r_factor(self) -> Array | None:
        """The R factor of one series, or None if it would be inaccurate."""
        return checked_cholesky(self._series_last(), self.squares, self.first_lag)

    def r_factors(self) -> tuple[Array, Array]:
        """The R factors of a batch, and whether each is accurate."""
        lower = _cholesky_of_each(self._series_last())
        inverse = _inverse_of_each(lower)
        return lower.swapaxes(1, 2), _is_well_conditioned(inverse, self.squares, self.first_lag)

    def _series_last(self) -> Array:
        columns = np.arange(1, self.matrix.shape[-1] + 1)
        columns[-1] = 0
        return self.matrix[..., columns[:, None], columns]


def lag_gram(series: WorkingSeries, order: int) -> LagGram:
    """The Gram matrix of a series without holes, from its lagged products."""
    products, head, tail = series.sufficient_statistics(order)
    first_lag = int(series.fit_intercept)
    # The lag of each column. The constant's column starts as lag 0, and is overwritten below.
    lags = np.maximum(np.arange(-first_lag, order + 1), 0)
    # With zeros on both sides of the series the matrix is Toeplitz. Subtract the rows that
    # reach into those zeros: p after the end, and p at the start.
    matrix = products.T[..., np.abs(lags[:, None] - lags)]
    ends = np.concatenate([tail, np.zeros(head.shape), head])
    edge_rows = ends.T[..., np.arange(order, 3 * order)[:, None] - lags]
    if series.fit_intercept:
        edge_rows[..., 1] = 1
        matrix[..., 1, :] = matrix[..., :, 1] = series.centred_sum()
        matrix[..., 1, 1] = series.n + order
    matrix -= edge_rows.swapaxes(-1, -2) @ edge_rows
    early_rows = edge_rows[..., order:, :]
    return LagGram(matrix, early_rows, squares=products[0], first_lag=first_lag)


def ragged_lag_gram(batch: RaggedBatch, orders: Array) -> tuple[Array, Array]:
    """The inner products of lags 0..p over the rows whose lags are all known, and their sums.

    Only the lower triangle is filled in. Entries beyond a series' own order are arbitrary.

    The first column takes a pass over the series. A step down a diagonal moves every row one back
    in time, so each run gains a product at its head and loses one at its tail.
    """
    order = int(orders.max())
    lags = np.arange(order)
    n_incomplete = np.minimum(batch.run_length, orders[batch.run_series])

    # The first rows of each run lack some lags. Zeros leave them out of the sums.
    targets = batch.values.copy()
    run_offsets = batch.run_series * targets.shape[1] + batch.run_start
    first_rows = run_offsets[:, None] + lags
    targets.put(first_rows[lags < n_incomplete[:, None]], 0.0)
    gram = np.zeros((order + 1, order + 1, len(batch)))
    gram[:, 0] = cross_products(targets, batch.values, order)

    # For each run that has a complete row: the values before the first such row, and the last
    # values, both backwards in time.
    is_used = batch.run_length > n_incomplete
    series = batch.run_series[is_used]
    rank_in_series = np.arange(len(series)) - np.searchsorted(series, series)
    most_runs = rank_in_series.max() + 1
    ends = np.zeros((len(batch), 2, most_runs, order))
    for side, reach in enumerate([n_incomplete, batch.run_length]):
        last = (batch.run_start + reach - 1)[is_used]
        positions = np.maximum(last[:, None] - lags, 0)
        ends[series, side, rank_in_series] = batch.take(series[:, None], positions)
    ends = ends.reshape(len(batch), 2 * most_runs, order)
    signed_ends = ends * np.repeat([1.0, -1.0], most_runs)[:, None]

    changes = signed_ends.swapaxes(1, 2) @ ends
    for i in range(order):
        np.add(gram[i, : i + 1], changes[:, i, : i + 1].T, out=gram[i + 1, 1 : i + 2])
    sum_changes = np.einsum("nrk->kn", signed_ends)
    sums = np.cumsum(np.vstack([targets.sum(axis=1), sum_changes]), axis=0)
    return gram, sums


def regression_triangle(batch: RaggedBatch, orders: Array, fit_intercept: bool) -> Array:
    """The lower triangle of the Gram matrix of [constant, lags..., series], for each series."""
    gram, sums = ragged_lag_gram(batch, orders)
    first_lag = int(fit_intercept)
    size = first_lag + len(gram)
    lower = np.zeros((size, size, len(batch)))
    lower[first_lag:-1, first_lag:-1] = gram[1:, 1:]
    lower[-1, first_lag:-1] = gram[1:, 0]
    lower[-1, -1] = gram[0, 0]
    if fit_intercept:
        lower[0, 0] = batch.n_complete_rows(orders)
        lower[1:-1, 0] = sums[1:]
        lower[-1, 0] = sums[0]
    return lower


def _r_factor_of_runs(series: WorkingSeries, order: int) -> Array | None:
    batch = series.as_batch()
    triangle = regression_triangle(batch, np.array([order]), series.fit_intercept)
    return checked_cholesky(triangle[..., 0], batch.squares[0], int(series.fit_intercept))


def checked_cholesky(gram: Array, squares: Array, first_lag: int) -> Array | None:
    """The R factor from the lower triangle of ``gram``, or None if it would be inaccurate."""
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    inverse, _ = dtrtri(lower, lower=True)
    return lower.T if _is_well_conditioned(inverse, squares, first_lag) else None


def _is_well_conditioned(inverse_factor: Array, squares: Array, first_lag: int) -> Array:
    # The diagonal of the inverse Gram matrix, times the sum of squares, stands for the condition
    # number. Scaling before squaring avoids overflow.
    scaled = inverse_factor[..., first_lag:] * np.sqrt(squares)[..., None, None]
    condition = (scaled * scaled).sum(axis=-2).max(axis=-1)
    return np.asarray(condition < MAX_CONDITION)


def _cholesky_of_each(grams: Array) -> Array:
    """The lower Cholesky factors; NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(grams)
    except np.linalg.LinAlgError:
        if len(grams) == 1:
            return np.full_like(grams, np.nan)
        # One bad matrix fails the whole call. Halve the batch until it stands alone.
        return np.concatenate([_cholesky_of_each(half) for half in np.array_split(grams, 2)])


def _inverse_of_each(lower: Array) -> Array:
    # For many small triangles, a row of them all at a time beats a LAPACK call for each.
    inverse = np.zeros_like(lower)
    pivots = 1 / np.diagonal(lower, axis1=1, axis2=2)
    for i in range(lower.shape[1]):
        row = lower[:, i, None, :i] @ inverse[:, :i, :i]
        inverse[:, i, :i] = -pivots[:, [i]] * row[:, 0]
        inverse[:, i, i] = pivots[:, i]
    return inverse
