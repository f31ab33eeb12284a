"""Least squares for a ragged batch, from the Gram matrix of the rows whose lags are all known.

Its first row takes a pass over the series. A step down a diagonal moves every row one back in
time, so each run gains a product at its head and loses one at its tail.
"""

from typing import NamedTuple

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.ar.order_family import Solution
from skar.estimation.many.ragged_batch import RaggedBatch, cross_products
from skar.estimation.many.ragged_family import RaggedFamily
from skar.estimation.working_series import MAX_CONDITION

# Series are solved together if their orders lie in the same band of this width.
_BAND = 8


class _Regression(NamedTuple):
    weights: Array  # the constant, if there is one, and then the lags
    variances: Array  # what 0..p lags leave; NaN if the series is ill-conditioned
    n_rows: Array


def ols(batch: RaggedBatch, max_orders: Array, compares: bool) -> RaggedFamily:
    """Each order uses all the rows that it can, and is compared on those of the largest."""
    largest, start = _regress(batch, max_orders), int(batch.fit_intercept)

    def solve(orders: Array) -> Solution:
        weights = largest.weights[: start + orders.max()] * (orders == max_orders)
        sigma2 = largest.variances[-1].copy()
        is_lower = (orders < max_orders) & ~np.isnan(sigma2)
        for band in np.unique(orders[is_lower] // _BAND):
            which = np.flatnonzero(is_lower & (orders // _BAND == band))
            own = _regress(batch.select(which), orders[which])
            weights[: len(own.weights), which], sigma2[which] = own.weights, own.variances[-1]
        coef = weights[start:]
        sigma2[_may_end_in_a_spike(batch) & (np.abs(coef).sum(axis=0) > 1)] = np.nan
        constant = weights[0] if start else np.zeros(len(orders))
        return Solution(coef=coef, constant=constant, sigma2=sigma2)

    return RaggedFamily(solve=solve, variances=largest.variances, n_rows=largest.n_rows)


def _may_end_in_a_spike(batch: RaggedBatch) -> Array:
    """The series for which `spike_notes` might have a note."""
    last = batch.take(np.arange(len(batch)), batch.n_observed - np.arange(1, 4)[:, None])
    return np.asarray((batch.n >= 9) & (dot(last, last) > batch.n_observed * batch.variance / 3))


def _regress(batch: RaggedBatch, orders: Array) -> _Regression:
    start, n_rows = int(batch.fit_intercept), batch.n_complete_rows(orders)
    gram, sums = ragged_lag_gram(batch, orders)
    size = start + len(gram) - 1
    # The lower triangle for [constant, lags..., series] turns into its Cholesky factor in place.
    lower = np.empty((size + 1, size, len(batch)))
    lower[start:-1, start:], lower[-1, start:] = gram[1:, 1:], gram[1:, 0]
    if start:
        lower[0, 0], lower[1:-1, 0], lower[-1, 0] = n_rows, sums[1:], sums[0]
    inverse = np.zeros((size, size, len(batch)))
    for j in range(size):
        column = lower[j:, j] - np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
        # A lag beyond a series' own order gets a column of zeros, and so no weight.
        pivot = np.where(j < start + orders, 1 / np.sqrt(column[0]), 0.0)
        lower[j:, j] = column * pivot
        inverse[j, :j] = np.einsum("kn,kin->in", lower[j, :j] * -pivot, inverse[:j, :j])
        inverse[j, j] = pivot
    weights = np.einsum("kn,kin->in", lower[-1], inverse)
    left = gram[0, 0] - np.cumsum(np.vstack([np.zeros(len(batch)), lower[-1] ** 2]), axis=0)
    # The diagonal of the inverse, times the sum of squares, stands for the condition number.
    diagonal = dot(inverse, inverse)[start:].max(axis=0, initial=0)
    diagonal = np.maximum(diagonal, (1 + dot(weights[start:], weights[start:])) / left[-1])
    is_accurate = (left[-1] > 0) & (diagonal * batch.variance * batch.n_observed < MAX_CONDITION)
    variances = np.where(is_accurate, left[start:] / n_rows, np.nan)
    return _Regression(weights=weights, variances=variances, n_rows=n_rows)


def ragged_lag_gram(batch: RaggedBatch, orders: Array) -> tuple[Array, Array]:
    """The lower triangle of the inner products of lags 0..p, and their sums.

    Entries beyond a series' own order are arbitrary.
    """
    order, series = int(orders.max()), batch.run_series
    lags, n_lost = np.arange(order), np.minimum(batch.run_length, orders[series])
    targets = batch.values.copy()
    heads = (series * targets.shape[1] + batch.run_start)[:, None] + lags
    targets.put(heads[lags < n_lost[:, None]], 0.0)
    gram = np.zeros((order + 1, order + 1, len(batch)))
    gram[:, 0] = cross_products(targets, batch.values, order)
    is_used = batch.run_length > n_lost
    series, run_start = series[is_used], batch.run_start[is_used]
    rank = np.arange(len(series)) - np.searchsorted(series, series)
    ends = np.zeros((len(batch), 2, rank.max() + 1, order))
    for side, reach in enumerate([n_lost[is_used], batch.run_length[is_used]]):
        positions = (run_start + reach - 1)[:, None] - lags
        ends[series, side, rank] = batch.take(series[:, None], np.maximum(positions, 0))
    shape = (len(batch), 2 * ends.shape[2], order)
    signed = (ends * np.array([1.0, -1.0])[:, None, None]).reshape(shape)
    changes = signed.swapaxes(1, 2) @ ends.reshape(shape)
    for i in range(order):
        np.add(gram[i, : i + 1], changes[:, i, : i + 1].T, out=gram[i + 1, 1 : i + 2])
    sums = np.vstack([targets.sum(axis=1), np.einsum("nrk->kn", signed)])
    return gram, np.cumsum(sums, axis=0)
