"""The regression of a series on its own lags, compressed so that no n x p matrix is built.

An R factor is the triangle of a QR factorisation of the columns [constant, lags..., series]. It
gives the sum of squares of any combination of them. Without an intercept there is no constant.
"""

from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.working_series import MAX_CONDITION, WorkingSeries


class LagGram(NamedTuple):
    """Inner products of the columns [series, constant, lags 1..p] over the rows from p on.

    For a batch, the series are on the first axis.
    """

    matrix: Array
    early_rows: Array  # the same columns for rows 0..p-1, with zeros before the start
    r_factor: Array
    is_accurate: Array


def lag_gram(series: WorkingSeries, order: int) -> LagGram:
    """The Gram matrix of a series without holes, from its lagged products."""
    products, head, tail = series.sufficient_statistics(order)
    start = int(series.fit_intercept)
    lags = np.maximum(np.arange(-start, order + 1), 0)
    # With zeros on both sides of the series the matrix is Toeplitz. Subtract the rows that
    # reach into those zeros.
    matrix = products.T[..., np.abs(lags[:, None] - lags)]
    ends = np.concatenate([tail, np.zeros_like(head), head])
    edges = ends.T[..., np.arange(order, 3 * order)[:, None] - lags]
    if start:
        edges[..., 1] = 1
        matrix[..., 1, :] = matrix[..., :, 1] = np.asarray(series.centred_sum())[..., None]
        matrix[..., 1, 1] = series.n + order
    matrix -= edges.swapaxes(-1, -2) @ edges
    return LagGram(matrix, edges[..., order:, :], *_factorise(matrix, products[0], start))


def _factorise(matrix: Array, squares: Array, start: int) -> tuple[Array, Array]:
    series_last = np.arange(1, matrix.shape[-1] + 1)
    series_last[-1] = 0
    matrix = matrix[..., series_last[:, None], series_last]
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return matrix, np.asarray(False)
        # One bad series fails the whole call. Halve the batch until it stands alone.
        if len(matrix) == 1:
            return np.eye(matrix.shape[-1])[None], np.array([False])
        restore = np.argsort(series_last)
        halves = np.array_split(matrix[:, restore[:, None], restore], 2)
        parts = map(_factorise, halves, np.array_split(squares, 2), (start, start))
        r_factors, flags = zip(*parts, strict=True)
        return np.concatenate(r_factors), np.concatenate(flags)
    # The diagonal of the inverse, times the sum of squares, stands for the condition number.
    inverse = _inverse_of_lower(lower)[..., start:] * np.sqrt(squares)[..., None, None]
    condition = (inverse * inverse).sum(axis=-2).max(axis=-1)
    return lower.swapaxes(-1, -2), condition < MAX_CONDITION


def _inverse_of_lower(lower: Array) -> Array:
    if lower.ndim == 2:
        return np.asarray(np.linalg.inv(lower))
    # For many small triangles, a row of them all at a time beats a LAPACK call for each.
    inverse, pivots = np.zeros_like(lower), 1 / np.diagonal(lower, 0, 1, 2)
    for i in range(lower.shape[1]):
        inverse[:, i, :i] = (lower[:, i, None, :i] @ inverse[:, :i, :i])[:, 0] * -pivots[:, [i]]
        inverse[:, i, i] = pivots[:, i]
    return inverse


def add_rows(r_factor: Array | None, series: WorkingSeries, rows: Array, lags: Array) -> Array:
    """The R factor after ``rows`` of the series, with their ``lags``, join the regression."""
    values, start = series.values, int(series.fit_intercept)
    offsets = np.append(lags, 0)
    width = start + len(offsets)
    result = np.empty((0, width)) if r_factor is None else r_factor
    step = max(2048, 2 * width)
    for first in range(0, max(len(rows), 1), step):
        chunk = rows[first : first + step]
        block = np.ones((len(result) + len(chunk), width), order="F")
        block[: len(result)] = result
        block[len(result) :, start:] = values[chunk[:, None] - offsets] - series.centre
        result = np.asarray(np.linalg.qr(block, mode="r"))
    return result


def complete_rows(series: WorkingSeries, lags: Array) -> Array:
    """The rows that are known along with all their ``lags``."""
    n, order = len(series.values), int(lags.max(initial=0))
    if series.is_complete or order >= n:
        return np.arange(order, n)
    if len(lags) == order:
        return np.flatnonzero(series.run_length > order)
    present = series.run_length > 0
    usable = present[order:].copy()
    for lag in lags:
        usable &= present[order - lag : n - lag]
    return np.flatnonzero(usable) + order


def lag_r_factor(series: WorkingSeries, lags: Array) -> Array:
    """The R factor for one series, by the fastest route that is accurate."""
    order = int(lags.max(initial=0))
    if series.is_complete and len(lags) == order:
        gram = lag_gram(series, order)
        if gram.is_accurate:
            return gram.r_factor
    return add_rows(None, series, complete_rows(series, lags), lags)
