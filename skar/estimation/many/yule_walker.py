"""Yule-Walker for a ragged batch. With holes, each lag uses the pairs that it has."""

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.ar.order_family import Solution
from skar.estimation.ar.yule_walker import TOLERABLE_NOISE
from skar.estimation.many.ols import ragged_lag_gram
from skar.estimation.many.ragged_batch import RaggedBatch, cross_products, leading
from skar.estimation.many.ragged_family import RaggedFamily, ragged_family_from_pacf
from skar.estimation.working_series import MAX_CONDITION
from skar.process.levinson import (
    innovation_variance_ratios,
    levinson,
    nested_coefficients,
    pacf_to_ar,
)
from skar.process.polynomials import ar_polynomial

# Just under the noise from holes at which the fit of one series gives a note.
_DOUBTFUL_NOISE = TOLERABLE_NOISE - 1e-4


def yule_walker(batch: RaggedBatch, max_orders: Array, compares: bool) -> RaggedFamily:
    """Orders 0..p from the autocorrelations."""
    order, has_holes = int(max_orders.max()), batch.has_holes
    lags = np.arange(order + 1)[:, None]
    if has_holes.any():
        correlations, pairs = _pairwise_acf(batch, order)
    else:
        products = cross_products(batch.values, batch.values, order)
        correlations, pairs = products / products[0], batch.n - lags
    found = np.where(lags[1:] <= max_orders, levinson(correlations), 0.0)
    pacf = np.nan_to_num(found)
    shared = _shared_squares(batch, max_orders, pacf) if compares and has_holes.any() else []
    smallest = batch.n_observed * batch.variance * innovation_variance_ratios(pacf)[-1]
    smallest[(np.isnan(correlations) & (lags <= max_orders)).any(axis=0)] = 0
    smallest[_on_the_boundary(correlations, found)] = 0
    family = ragged_family_from_pacf(batch, max_orders, pacf, shared, smallest)

    def solve(orders: Array) -> Solution:
        solution = family.solve(orders)
        solution.sigma2[(np.isnan(found) & (lags[1:] <= orders)).any(axis=0)] = np.nan
        lost = np.maximum(1 / pairs - 1 / (batch.n - lags), 0)
        variances = (1 - correlations**2) ** 2 * lost
        for k in np.unique(orders[has_holes & (orders > 1)]):
            which = np.flatnonzero(has_holes & (orders == k))
            noise = _noise_from_holes(pacf[: k - 1, which], variances[1 : k + 1, which])
            solution.sigma2[which[noise > _DOUBTFUL_NOISE]] = np.nan
        return solution

    return family._replace(solve=solve)


def _on_the_boundary(correlations: Array, pacf: Array) -> Array:
    """The series in which rounding may have decided at which lag ``pacf`` turns to NaN."""
    which = np.flatnonzero(np.isnan(pacf).any(axis=0))
    if len(which) == 0:
        return which
    raised = correlations[:, which]
    raised[0] += 1 / MAX_CONDITION
    return which[(np.isnan(pacf[:, which]) & ~np.isnan(levinson(raised))).any(axis=0)]


def _shared_squares(batch: RaggedBatch, max_orders: Array, pacf: Array) -> list[Array]:
    """The sum of squared errors of each order, over the rows of the largest."""
    triangle, _ = ragged_lag_gram(batch, max_orders)
    triangle[np.diag_indices(len(triangle))] /= 2
    return [
        2 * dot(weights, np.einsum("ijn,jn->in", triangle[: k + 1, : k + 1], weights))
        for k, weights in enumerate(map(ar_polynomial, nested_coefficients(pacf)))
    ]


def _pairwise_acf(batch: RaggedBatch, nlags: int) -> tuple[Array, Array]:
    """`pairwise_acf` of each series, NaN where it is unknown or inaccurate, and the pair counts.

    The sums over pairs are those over all values, less the terms at the holes and the ends.
    """
    n_series, width = len(batch), batch.present.shape[1]
    present = np.pad(batch.present, ((0, 0), (nlags, nlags)))
    centred = np.zeros(present.shape)
    centred[present] = batch.values[:, : batch.n_observed.max()][leading(batch.n_observed)]
    inner = centred[:, nlags : nlags + width]
    products = cross_products(inner, inner, nlags)
    first = np.arange(n_series) * present.shape[1] + nlags + batch.first
    last = first + batch.n - 1
    absent = np.flatnonzero(~present)
    series = absent // present.shape[1]
    is_hole = (absent >= first[series]) & (absent <= last[series])
    holes, series = absent[is_hole], series[is_hole]
    ends, at_holes, unpaired = np.zeros((3, nlags + 1, n_series))
    n_leading = np.zeros(n_series)
    for lag in range(1, nlags + 1):
        ends[lag] = centred.take(first + lag - 1) ** 2 + centred.take(last - lag + 1) ** 2
        squares = centred.take(holes - lag) ** 2 + centred.take(holes + lag) ** 2
        at_holes[lag] = np.bincount(series, squares, n_series)
        n_leading += present.take(first + lag - 1)
        unpaired[lag] = n_leading + np.bincount(series, present.take(holes + lag), n_series)
    lost = at_holes + (1 - batch.n_observed / batch.n) * np.cumsum(ends, axis=0)
    energy, pairs = products[0] - lost / 2, batch.n_observed - unpaired
    is_known = (pairs > 0) & (MAX_CONDITION * energy > products[0])
    return np.where(is_known, np.clip(products / energy, -1, 1), np.nan), pairs


def _noise_from_holes(lower_pacf: Array, variances: Array) -> Array:
    """The deviation of the next partial autocorrelation, from the variances at lags 1..k."""
    order, polynomial = len(variances), ar_polynomial(pacf_to_ar(lower_pacf))
    square = np.zeros((2 * order + 1, variances.shape[1]))
    for power, coef in enumerate(polynomial):
        square[power : power + order] += coef * polynomial
    weights = square[order - 1 :: -1] + square[order + 1 :]
    deviation = np.sqrt(dot(weights**2, variances))
    return np.asarray(deviation / innovation_variance_ratios(lower_pacf)[-1])
