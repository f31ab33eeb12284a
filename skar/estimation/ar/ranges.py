"""The closed-form AR models of many ranges of one series at once, such as the folds of a search.

A regression's disturbances are a combination of the columns [series, regressors, 1]. So the lagged
cross-products of those columns, with their first and last rows, are all that the AR step and the
GLS step need. Neither then depends on the length of the series.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from skar.arrays import EPS, Array, full_nan
from skar.estimation.ar.burg import summarised_burg
from skar.estimation.ar.ols import summarised_ols
from skar.estimation.ar.order_family import OrderFamily, Solution, keeps_digits
from skar.estimation.ar.yule_walker import yule_walker
from skar.estimation.criteria import criterion_values
from skar.estimation.records import ARSettings
from skar.estimation.regression import Regression
from skar.estimation.working_series import MAX_CONDITION, SufficientStatistics, WorkingSeries
from skar.process.polynomials import ar_polynomial, padded

_SUMMARISED_METHODS: dict[str, Callable[[WorkingSeries, int], OrderFamily]] = {
    "yule-walker": yule_walker,
    "burg": summarised_burg,
    "ols": summarised_ols,
}

# A range that has not settled after this many rounds is left to a fit of its own.
_GLS_ROUNDS = 15
_GLS_TOLERANCE = 1e-10
# For more ranges than this, cumulative sums over all rows beat a pass over each range.
_FEW_RANGES = 20
# The work arrays of the ranges that are fitted together hold about this many values each.
_RANGE_BATCH_VALUES = 1 << 22


class RangeFits(NamedTuple):
    """The AR regression of each range and order. The fields mean what they do in `ARIMAModel`."""

    coef: Array  # (largest order, ranges, orders) padded with zeros
    exog_coef: Array  # (n_regressors, ranges, orders)
    centre: Array  # (ranges, orders)
    constant: Array  # (ranges, orders)
    sigma2: Array  # (ranges, orders) NaN where the fit is inaccurate, and must be made by itself


class _CrossProducts(NamedTuple):
    """The sufficient statistics of the columns w = [series, regressors, 1] in each range."""

    products: Array  # (ranges, lags, columns, columns): the sums of w[t] w[t - lag]'
    head: Array  # (ranges, order, columns) the first rows
    tail: Array  # (ranges, order, columns) the last rows
    n: Array  # (ranges,) the number of rows
    largest_sum: Array  # (ranges,) the largest sum that the sum of squares was taken from

    def take(self, ranges: Array | slice) -> "_CrossProducts":
        return _CrossProducts(*(field[ranges] for field in self))


class SummarisedSeries(WorkingSeries):
    """A batch of centred series without holes, which are known by their sufficient statistics."""

    def __init__(
        self, settings: ARSettings, n: Any, statistics: SufficientStatistics | None = None
    ) -> None:
        self.n = self.n_observed = n
        self.diff = int(settings.diff)
        self.fit_intercept = settings.fit_intercept
        self.is_complete = True
        self.pooled = False
        self.rounding = 0.0
        self.statistics = statistics
        self._squares = None if statistics is None else statistics.products[0]

    def n_complete_rows(self, order: int) -> Any:
        return np.maximum(self.n - order, 0)

    def sufficient_statistics(self, order: int) -> SufficientStatistics:
        assert self.statistics is not None
        return self.statistics.up_to(order)

    def centred_sum(self) -> Any:
        return 0.0


def fit_ranges(
    settings: ARSettings, y: Array, regressors: Array, starts: Array, stops: Array, orders: Array
) -> RangeFits:
    """The model of each order for each range of rows, none of which may have a missing value.

    If ``settings.order`` is a criterion, ``orders`` holds only the largest that it may choose.
    """
    diff = int(settings.diff)
    span = slice(starts.min(), stops.max())
    regression = Regression(y[span], regressors[span], diff, settings.fit_intercept)
    levels = np.column_stack([regression.disturbances(regression.ols_exog_coef), regression.basis])
    width = levels.shape[1] + 1
    columns = np.ones((len(levels) - diff, width))
    columns[:, :-1] = np.diff(levels, diff, axis=0)
    starts = starts - span.start
    stops = stops - span.start - diff
    # Sums about a rough mean keep more digits than sums about zero.
    offset = 0.0
    if settings.fit_intercept:
        offset = columns[starts[0] : stops[0], 0].mean()
    columns[:, 0] -= offset

    order = int(orders.max())
    values_per_range = (order + 1) * (order + width) * max(width, len(orders))
    batch_size = max(_RANGE_BATCH_VALUES // values_per_range, 1)
    weights = []
    solutions = []
    for first in range(0, len(starts), batch_size):
        batch = slice(first, first + batch_size)
        statistics = _range_statistics(columns, starts[batch], stops[batch], order)
        with np.errstate(all="ignore"):
            own_weights, solution = _gls_from_products(settings, statistics, orders)
        weights.append(own_weights)
        solutions.append(solution)

    # The disturbances are y less the regression, so its coefficients are the negated weights.
    n_linear = regression.rank + settings.fit_intercept
    linear = -np.concatenate(weights)[..., 1 : n_linear + 1]
    change = linear @ regression.to_original().T
    sigma2 = np.concatenate([solution.sigma2 for solution in solutions])
    rounding = 4 * EPS * np.abs(y[span]).max()
    return RangeFits(
        coef=np.concatenate([solution.coef for solution in solutions], axis=1),
        exog_coef=np.moveaxis(regression.ols_exog_coef + change[..., :-1], -1, 0),
        centre=offset + change[..., -1],
        constant=np.concatenate([solution.constant for solution in solutions]),
        sigma2=np.where(sigma2 > MAX_CONDITION * rounding**2, sigma2, np.nan),
    )


def _range_statistics(columns: Array, starts: Array, stops: Array, order: int) -> _CrossProducts:
    width = columns.shape[1]
    products = np.zeros((len(starts), order + 1, width, width))
    if len(starts) > _FEW_RANGES:
        base = starts.min()
        used = columns[base : stops.max()]
        for lag in range(order + 1):
            terms = used[lag:, :, None] * used[: len(used) - lag, None, :]
            sums = np.zeros((len(used) + 1, width, width))
            np.cumsum(terms, axis=0, out=sums[lag + 1 :])
            products[:, lag] = sums[stops - base] - sums[starts - base + lag]
            if lag == 0:
                largest_sum = sums[stops - base, 0, 0]
    else:
        for i, (start, stop) in enumerate(zip(starts, stops, strict=True)):
            n_summed = 0
            if i > 0 and start == starts[i - 1] and stop >= stops[i - 1]:
                # A range that extends the one before it adds only its new rows.
                products[i] = products[i - 1]
                n_summed = stops[i - 1] - start
            products[i] += _lagged_outer_products(columns[start:stop], n_summed, order)
        largest_sum = products[:, 0, 0, 0]
    return _CrossProducts(
        products=products,
        head=columns[starts[:, None] + np.arange(order)],
        tail=columns[stops[:, None] + np.arange(-order, 0)],
        n=stops - starts,
        largest_sum=largest_sum,
    )


def _lagged_outer_products(columns: Array, first: int, order: int) -> Array:
    """The sums of w[t] w[t - lag]' over the rows t from ``first`` on, at lags 0..order."""
    # BLAS is slow on so few columns, so fold several rows into one. A block of the product of two
    # folded matrices then belongs to the lag between its two rows.
    width = columns.shape[1]
    fold = 4 if order > 8 else 1
    n_new = len(columns) - first
    n_shifts = math.ceil(order / fold)
    n_before = n_shifts * fold

    # The new rows, after those that their lags reach, with zeros to fill both ends.
    rows = np.zeros((n_before + math.ceil(n_new / fold) * fold, width))
    known = columns[max(first - n_before, 0) :]
    stop = n_before + n_new
    rows[stop - len(known) : stop] = known
    folded = rows.reshape(-1, fold * width)

    # Entry i is for the lag i - fold, because the blocks also cover a few negative lags.
    sums = np.zeros((n_before + 2 * fold, width, width))
    for shift in range(n_shifts + 1):
        product = folded[n_shifts:].T @ folded[n_shifts - shift : len(folded) - shift]
        blocks = product.reshape(fold, width, fold, width).transpose(0, 2, 1, 3)
        for row in range(fold):
            lowest = shift * fold + row + 1
            sums[lowest : lowest + fold] += blocks[row, ::-1]
    return sums[fold : fold + order + 1]


def _gls_from_products(
    settings: ARSettings, statistics: _CrossProducts, orders: Array
) -> tuple[Array, Solution]:
    """The weights of the columns in the disturbances, and the AR models of those.

    It alternates between the two, as the fit of one series does. Ranges drop out as they settle.
    """
    n_ranges, _, width, _ = statistics.products.shape
    shape = (n_ranges, len(orders))
    has_regressors = width > 2
    conditional = settings.method == "ols"
    free = slice(1, width - 1 + settings.fit_intercept)  # the columns with a coefficient
    weights = np.zeros((*shape, width))
    weights[..., 0] = 1
    coef = np.zeros((orders.max(), *shape))
    constant = np.zeros(shape)
    sigma2 = full_nan(*shape)

    active = np.flatnonzero(_are_independent(statistics.products[:, 0, free, free]))
    ols_weights = _least_squares_weights(statistics.products[active, :1], free)
    current = np.repeat(ols_weights, len(orders), axis=1)
    if has_regressors:
        ends = _end_rows(statistics.take(active), conditional)
    for _ in range(_GLS_ROUNDS):
        if len(active) == 0:
            break
        own = statistics if len(active) == n_ranges else statistics.take(active)
        if settings.fit_intercept:
            # The AR methods centre the disturbances on their plain mean, and not on the GLS one.
            column_sums = own.products[:, 0, :-1, -1]
            disturbance_sums = np.einsum("fkc,fc->fk", current[..., :-1], column_sums)
            current[..., -1] = -disturbance_sums / own.n[:, None]
        solution = _fit_disturbances(settings, own, current, orders)
        coef[:, active] = solution.coef
        constant[active] = solution.constant
        weights[active] = current
        if not has_regressors:
            sigma2[active] = solution.sigma2
            break

        gram = _whitened_gram(own, ends, np.nan_to_num(solution.coef), orders, conditional)
        better = _least_squares_weights(gram, free)
        step = (better - current)[..., 1:-1]
        regressor_squares = np.diagonal(gram, axis1=-2, axis2=-1)[..., 1:-1]
        change = (step**2 * regressor_squares).sum(axis=-1)
        is_settled = change <= _GLS_TOLERANCE**2 * solution.sigma2 * own.n[:, None]
        sigma2[active] = np.where(is_settled, solution.sigma2, np.nan)
        goes_on = (~is_settled & ~np.isnan(solution.sigma2)).any(axis=1)
        active = active[goes_on]
        current = better[goes_on]
        if not goes_on.all():
            ends = ends[goes_on]
    return weights, Solution(coef, constant, sigma2)


def _are_independent(grams: Array) -> Array:
    """For each Gram matrix, whether its columns are well clear of collinearity."""
    if grams.shape[-1] <= 1:
        return np.asarray((grams > 0).all(axis=(-2, -1)))
    squares = np.diagonal(grams, axis1=-2, axis2=-1)
    lengths = np.sqrt(np.maximum(squares, 1e-300))
    correlations = grams / lengths[:, :, None] / lengths[:, None, :]
    return np.asarray(np.linalg.eigvalsh(correlations)[:, 0] > 1e-5)


def _least_squares_weights(grams: Array, free: slice) -> Array:
    """The weights, 1 for the series, that give the smallest sum of squares."""
    weights = np.zeros(grams.shape[:-1])
    weights[..., 0] = 1
    inner = grams[..., free, free]
    inner = inner + 1e-300 * np.eye(inner.shape[-1])  # a column of zeros must not fail the batch
    weights[..., free] = -np.linalg.solve(inner, grams[..., free, :1])[..., 0]
    return weights


def _fit_disturbances(
    settings: ARSettings, statistics: _CrossProducts, weights: Array, orders: Array
) -> Solution:
    """The AR model of the disturbances that each of the (ranges, orders) ``weights`` gives."""
    n_ranges, n_lags = statistics.products.shape[:2]
    max_order = n_lags - 1
    shape = (n_ranges, len(orders))
    # The sufficient statistics of the disturbances, each of shape (ranges, lags, orders).
    weight_pairs = (weights[..., :, None] * weights[..., None, :]).reshape(*shape, -1)
    products = statistics.products.reshape(n_ranges, n_lags, -1) @ weight_pairs.swapaxes(1, 2)
    head = statistics.head @ weights.swapaxes(1, 2)
    tail = statistics.tail @ weights.swapaxes(1, 2)

    coef = np.zeros((max_order, *shape))
    constant = np.zeros(shape)
    sigma2 = np.zeros(shape)
    # A batch costs the square or the cube of its largest order, so keep like orders together.
    # The recursions have a cost for each lag besides, which only a large batch outweighs.
    orders_per_group = 10 if settings.method == "ols" else max(30, 60 // n_ranges)
    n_groups = min(len(orders), n_lags // orders_per_group + 1)
    for group in np.array_split(np.argsort(orders), n_groups):
        of_group = SufficientStatistics(
            products=_side_by_side(products[..., group]),
            head=_side_by_side(head[..., group]),
            tail=_side_by_side(tail[..., group]),
        )
        batch = SummarisedSeries(settings, np.repeat(statistics.n, len(group)), of_group)
        solution = _solve_summarised(settings, batch, np.tile(orders[group], n_ranges))
        group_shape = (n_ranges, len(group))
        coef[..., group] = padded(solution.coef, max_order).reshape(max_order, *group_shape)
        constant[:, group] = solution.constant.reshape(group_shape)
        sigma2[:, group] = solution.sigma2.reshape(group_shape)
    error_squares = statistics.n[:, None] * sigma2
    is_accurate = keeps_digits(statistics.largest_sum[:, None], coef, error_squares)
    return Solution(coef, constant, np.where(is_accurate, sigma2, np.nan))


def _side_by_side(values: Array) -> Array:
    """(ranges, lags, orders) as (lags, series), with a series for each order of each range."""
    n_ranges, n_lags, n_orders = values.shape
    return values.swapaxes(0, 1).reshape(n_lags, n_ranges * n_orders)


def _solve_summarised(settings: ARSettings, batch: SummarisedSeries, orders: Array) -> Solution:
    """The model of each series: of its entry of ``orders``, or of a criterion's choice."""
    max_order = int(orders.max())
    family = _SUMMARISED_METHODS[settings.method](batch, max_order)
    if isinstance(settings.order, str):
        log_variance, n_rows = family.compare()
        n_coef = np.arange(max_order + 1)[:, None] + settings.fit_intercept
        orders = criterion_values(settings.order, log_variance, n_coef, n_rows).argmin(axis=0)
    return family.solve(orders)


def _end_rows(statistics: _CrossProducts, conditional: bool) -> Array:
    """For each range and each coefficient of a filter, the rows that it meets at the two ends."""
    n_ranges, order, width = statistics.head.shape
    zeros = np.zeros((n_ranges, 1, width))
    ends = np.concatenate([statistics.tail, statistics.head, zeros], axis=1)
    # Entry [i, j] picks the row of ``ends`` that meets coefficient i in output j, or the zeros.
    apart = np.arange(order + 1)[:, None] - np.arange(order)
    late = np.where(apart > 0, order - apart, -1)
    if conditional:
        early = np.where(apart <= 0, order - apart, -1)
    else:
        early = np.where(apart > 0, order + apart - 1, -1)
    rows = ends.take(np.hstack([late, early]), axis=1)
    return rows.reshape(n_ranges, order + 1, 2 * order * width)


def _whitened_gram(
    statistics: _CrossProducts, ends: Array, coef: Array, orders: Array, conditional: bool
) -> Array:
    """Inner products of the columns after each AR filter, of shape (ranges, orders, c, c).

    Filtering a column with zeros on both sides gives a sum over its lagged products. The outputs
    beyond the end are then taken out. So are the first outputs, for the conditional likelihood,
    or for the exact one those that the reversed filter gives before the start.
    """
    n_ranges, n_lags, width, _ = statistics.products.shape
    order = len(coef)
    polynomial = np.moveaxis(ar_polynomial(coef), 0, -1)
    # The weight of each lag is the polynomial's own lagged product. Adding the transpose brings
    # in the negative lags, and would count lag 0 twice.
    size = fft.next_fast_len(2 * n_lags, real=True)
    squared_gain = np.abs(fft.rfft(polynomial, size)) ** 2
    lag_weights = fft.irfft(squared_gain, size)[..., :n_lags]
    lag_weights[..., 0] /= 2
    half = lag_weights @ statistics.products.reshape(n_ranges, n_lags, -1)
    half = half.reshape(n_ranges, -1, width, width)
    gram = half + half.swapaxes(-1, -2)

    outputs = (polynomial @ ends).reshape(n_ranges, len(orders), 2 * order, width)
    if conditional:
        # A model drops only as many first outputs as its own order.
        is_dropped = np.arange(order) < orders[:, None]
        outputs[:, :, order:] *= is_dropped[..., None]
    return np.asarray(gram - outputs.swapaxes(-1, -2) @ outputs)
