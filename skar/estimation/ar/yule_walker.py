"""Yule-Walker: the AR model whose first p autocovariances are the sample's.

    c[k] = coef[0] c[k-1] + ... + coef[p-1] c[k-p],   k = 1..p

The Levinson-Durbin recursion solves these for every order in turn. They are the normal equations
of the lag matrix of the series padded with zeros, so a ridge penalty adds to c[0]. With holes,
each lag uses the pairs of values that it has.
"""

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.ar.order_family import (
    OrderFamily,
    Solution,
    family_from_pacf,
    ragged_family_from_pacf,
)
from skar.estimation.lag_regression import ragged_lag_gram
from skar.estimation.lagged_products import cross_products, lagged_products, pairwise_acf
from skar.estimation.working_series import MAX_CONDITION, RaggedBatch, WorkingSeries, leading
from skar.process.levinson import (
    innovation_variance_ratios,
    levinson,
    nested_coefficients,
    pacf_to_ar,
)
from skar.process.polynomials import ar_polynomial

# With more noise than this from the holes, the estimates are biased and far from normal.
_TOLERABLE_NOISE = 0.25


def sample_acovf(series: WorkingSeries, nlags: int) -> Array:
    """Autocovariances with divisor n. With holes, each lag uses the pairs that it has."""
    if series.is_complete:
        return series.sufficient_statistics(nlags).products / series.n
    correlations = pairwise_acf(series.values, nlags, series.centre)
    if np.isnan(correlations).any():
        lag = int(np.argmax(np.isnan(correlations)))
        raise ValueError(
            f"No two observed values lie {lag} steps apart, so the autocovariance at that lag is "
            f"unknown. Use fewer than {lag} lags; a model can be fitted with method='mle'."
        )
    return np.asarray(series.variance * correlations)


def yule_walker(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """The Yule-Walker models of orders 0..``order``.

    For a series without holes, it needs only the sufficient statistics.
    """
    acov = sample_acovf(series, order)
    penalty = alpha / series.n_observed
    acov[0] += penalty
    raw_pacf = levinson(acov)  # NaN from the lag at which no stationary model fits
    pacf = np.where(np.isnan(raw_pacf), 0.0, raw_pacf)
    variances = acov[0] * innovation_variance_ratios(pacf)
    if alpha:
        # The recursion's variance includes the penalty, which is no part of the noise.
        squared_norms = [1 + (coef**2).sum(axis=0) for coef in nested_coefficients(pacf)]
        variances = np.maximum(variances - penalty * np.array(squared_norms), 0)
    family = family_from_pacf(series, pacf, variances)
    if series.is_complete or acov[0] == 0:
        return family

    def solve(orders: Array) -> Solution:
        notes = _notes_on_holes(series, acov / acov[0], raw_pacf[: orders.max()])
        return family.solve(orders)._replace(notes=notes)

    return OrderFamily(solve, family.compare)


def ragged_yule_walker(batch: RaggedBatch, max_orders: Array, compares: bool) -> OrderFamily:
    """The Yule-Walker models of each series of a batch, up to its entry of ``max_orders``."""
    order = int(max_orders.max())
    has_holes = batch.has_holes
    lags = np.arange(order + 1)[:, None]
    if has_holes.any():
        correlations, pairs = _ragged_pairwise_acf(batch, order)
    else:
        products = cross_products(batch.values, batch.values, order)
        correlations = products / products[0]
        pairs = batch.n - lags
    raw_pacf = np.where(lags[1:] <= max_orders, levinson(correlations), 0.0)
    pacf = np.nan_to_num(raw_pacf)

    shared_squares = []
    if compares and has_holes.any():
        shared_squares = _squares_on_shared_rows(batch, max_orders, pacf)
    # A smallest sum of 0 marks a series as inaccurate, so that it is fitted alone.
    smallest_squares = batch.squares * innovation_variance_ratios(pacf)[-1]
    lacks_a_lag = (np.isnan(correlations) & (lags <= max_orders)).any(axis=0)
    smallest_squares[lacks_a_lag] = 0
    smallest_squares[_on_the_boundary(correlations, raw_pacf)] = 0
    family = ragged_family_from_pacf(
        batch, max_orders, pacf, shared_squares=shared_squares, smallest_squares=smallest_squares
    )

    def solve(orders: Array) -> Solution:
        # The series for which `_notes_on_holes` may have a note are fitted alone.
        is_undefined = np.isnan(raw_pacf) & (lags[1:] <= orders)
        may_warn = np.asarray(is_undefined.any(axis=0))
        for k in np.unique(orders[has_holes & (orders > 1)]):
            which = np.flatnonzero(has_holes & (orders == k))
            noise = _noise_from_holes(
                pacf[:k, which], correlations[:, which], pairs[:, which], batch.n[which]
            )
            may_warn[which] |= noise > _TOLERABLE_NOISE - 1e-4  # a margin for rounding
        solution = family.solve(orders)
        solution.sigma2[may_warn] = np.nan
        return solution

    return OrderFamily(solve, family.compare)


def _notes_on_holes(series: WorkingSeries, correlations: Array, pacf: Array) -> tuple[str, ...]:
    """What to tell the user if the holes spoil the model with these partial autocorrelations."""
    if np.isnan(pacf).any():
        return (
            "With these holes the sample autocovariances fit no stationary model of order "
            f"{np.argmax(np.isnan(pacf)) + 1} or more, so Yule-Walker left the further "
            "coefficients at zero. Use method='burg' or 'mle'.",
        )
    if len(pacf) <= 1:
        return ()
    present = (series.run_length > 0).astype(np.float64)
    pairs = lagged_products(present, len(pacf))
    noise = _noise_from_holes(pacf[:, None], correlations[:, None], pairs[:, None], series.n)
    if noise[0] > _TOLERABLE_NOISE:
        return (
            "With these holes Yule-Walker is unreliable: each autocovariance comes from other "
            "pairs of values, and this model magnifies their disagreement. Use method='burg' or "
            "'mle'.",
        )
    return ()


def _noise_from_holes(pacf: Array, correlations: Array, pairs: Array, n: Array | int) -> Array:
    """Roughly, the standard deviation that the holes add to the last partial autocorrelation.

    The arrays are (lag, series). ``correlations`` and their numbers of ``pairs`` start at lag 0.
    """
    order = len(pacf)
    lags = np.arange(1, order + 1)
    # A correlation from m pairs has a variance of about (1 - rho**2)**2 / m.
    lost_precision = np.maximum(1 / pairs[lags] - 1 / (n - lags[:, None]), 0)
    added_variances = (1 - correlations[lags] ** 2) ** 2 * lost_precision
    # The partial autocorrelation is the covariance of the forward and backward errors, over their
    # variance. That covariance weights the correlations by the square of the AR polynomial.
    polynomial = ar_polynomial(pacf_to_ar(pacf[:-1]))
    squared = np.zeros((2 * order + 1, pacf.shape[1]))
    for power, coef in enumerate(polynomial):
        squared[power : power + order] += coef * polynomial
    weights = squared[order - lags] + squared[order + lags]
    deviation = np.sqrt(dot(weights**2, added_variances))
    return np.asarray(deviation / innovation_variance_ratios(pacf[:-1])[-1])


def _on_the_boundary(correlations: Array, pacf: Array) -> Array:
    """The series in which rounding may have decided at which lag ``pacf`` turns to NaN."""
    which = np.flatnonzero(np.isnan(pacf).any(axis=0))
    if len(which) == 0:
        return which
    nudged = correlations[:, which]
    nudged[0] += 1 / MAX_CONDITION
    is_rescued = np.isnan(pacf[:, which]) & ~np.isnan(levinson(nudged))
    return which[is_rescued.any(axis=0)]


def _squares_on_shared_rows(batch: RaggedBatch, max_orders: Array, pacf: Array) -> list[Array]:
    """The sum of squared errors of each order, over the rows of the largest."""
    # With its diagonal halved, the triangle gives half of the Gram matrix's quadratic form.
    triangle, _ = ragged_lag_gram(batch, max_orders)
    triangle[np.diag_indices(len(triangle))] /= 2
    squares = []
    for k, coef in enumerate(nested_coefficients(pacf)):
        polynomial = ar_polynomial(coef)
        product = np.einsum("ijn,jn->in", triangle[: k + 1, : k + 1], polynomial)
        squares.append(2 * dot(polynomial, product))
    return squares


def _ragged_pairwise_acf(batch: RaggedBatch, nlags: int) -> tuple[Array, Array]:
    """`pairwise_acf` of each series, NaN where it is unknown or inaccurate, and the pair counts.

    The sums over pairs are those over all values, less the terms at the holes and the ends.
    """
    n_series, width = batch.present.shape
    # Put the values back at their times, with a margin of zeros that no lag reaches beyond.
    present = np.pad(batch.present, ((0, 0), (nlags, nlags)))
    centred = np.zeros(present.shape)
    centred[present] = batch.values[:, : batch.n_observed.max()][leading(batch.n_observed)]
    inner = centred[:, nlags : nlags + width]
    products = cross_products(inner, inner, nlags)

    # The ends and the holes of each series, as positions in the flattened arrays.
    first = np.arange(n_series) * present.shape[1] + nlags + batch.first
    last = first + batch.n - 1
    absent = np.flatnonzero(~present)
    series_index = absent // present.shape[1]
    is_hole = (absent >= first[series_index]) & (absent <= last[series_index])
    holes = absent[is_hole]
    series_index = series_index[is_hole]

    squares_at_ends, squares_at_holes, n_unpaired = np.zeros((3, nlags + 1, n_series))
    n_near_start = np.zeros(n_series)
    for lag in range(1, nlags + 1):
        from_start = first + lag - 1
        from_end = last - lag + 1
        squares_at_ends[lag] = centred.take(from_start) ** 2 + centred.take(from_end) ** 2
        partner_squares = centred.take(holes - lag) ** 2 + centred.take(holes + lag) ** 2
        squares_at_holes[lag] = np.bincount(series_index, partner_squares, n_series)
        n_near_start += present.take(from_start)
        n_unpaired[lag] = n_near_start + np.bincount(
            series_index, present.take(holes + lag), n_series
        )

    missing_share = 1 - batch.n_observed / batch.n
    unpaired_squares = squares_at_holes + missing_share * np.cumsum(squares_at_ends, axis=0)
    paired_squares = products[0] - unpaired_squares / 2
    pairs = batch.n_observed - n_unpaired
    is_known = (pairs > 0) & (MAX_CONDITION * paired_squares > products[0])
    correlations = np.clip(products / paired_squares, -1, 1)
    return np.where(is_known, correlations, np.nan), pairs
