"""The closed-form AR models of many ranges of one series at once, such as the folds of a search.

The errors of a regression are a combination of the columns [series, regressors, 1]. So the lagged
cross-products of those columns, with their first and last rows, are all that the AR step and the
GLS step need. Neither then depends on the length of the series.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from skar.arrays import EPS, Array, full_nan
from skar.estimation.ar.fit import METHODS
from skar.estimation.ar.order_family import Solution
from skar.estimation.criteria import criterion_values
from skar.estimation.regression import Regression
from skar.estimation.settings import ARSettings
from skar.estimation.working_series import MAX_CONDITION, SufficientStatistics, WorkingSeries
from skar.process.polynomials import ar_polynomial, padded

_MAX_ROUNDS = 15
_TOLERANCE = 1e-10
_FEW_RANGES = 20
_BATCH_VALUES = 1 << 22


class RangeFits(NamedTuple):
    """Arrays whose last two axes are (ranges, orders). ``sigma2`` is NaN where a fit is unsafe."""

    coef: Array
    exog_coef: Array
    centre: Array
    constant: Array
    sigma2: Array


class _CrossProducts(NamedTuple):
    """For each range, of the columns w = [series, regressors, 1]."""

    products: Array  # (ranges, lags, columns, columns): the sums of w[t] w[t - lag]'
    head: Array  # (ranges, order, columns)
    tail: Array
    n: Array
    size: Array  # the largest sum of squares that went into the series' own

    def take(self, ranges: Array | slice) -> "_CrossProducts":
        return _CrossProducts(*(field[ranges] for field in self))


class SummarisedSeries(WorkingSeries):
    """A batch of centred series without holes, which are known by their sufficient statistics."""

    def __init__(
        self, settings: ARSettings, n: Any, statistics: SufficientStatistics | None = None
    ) -> None:
        self.n = self.n_observed = n
        self.diff, self.fit_intercept = int(settings.diff), settings.fit_intercept
        self.is_batch = self.is_complete = True
        self.pooled, self.rounding, self.statistics = False, 0.0, statistics
        self._squares = None if statistics is None else statistics.products[0]

    def n_complete_rows(self, order: int) -> Any:
        return np.maximum(self.n - order, 0)

    def sufficient_statistics(self, order: int) -> SufficientStatistics:
        assert self.statistics is not None
        products, head, tail = self.statistics
        return SufficientStatistics(products[: order + 1], head[:order], tail[len(tail) - order :])

    def centred_sum(self) -> Any:
        return 0.0


def fit_ranges(
    settings: ARSettings, y: Array, regressors: Array, starts: Array, stops: Array, orders: Array
) -> RangeFits:
    """The model of each order for each range of rows, none of which may have a missing value.

    If ``settings.order`` is a criterion, ``orders`` holds only the largest that it may choose.
    """
    span, diff = slice(starts.min(), stops.max()), int(settings.diff)
    regression = Regression(y[span], regressors[span], diff, settings.fit_intercept)
    levels = np.column_stack([regression.errors(regression.ols_exog_coef), regression.basis])
    starts, stops = starts - span.start, stops - span.start - diff
    columns = np.ones((len(levels) - diff, levels.shape[1] + 1))
    columns[:, :-1] = np.diff(levels, diff, axis=0)
    offset = columns[starts[0] : stops[0], 0].mean() if settings.fit_intercept else 0.0
    columns[:, 0] -= offset
    order, width = int(orders.max()), columns.shape[1]
    size = max(_BATCH_VALUES // ((order + 1) * (order + width) * max(width, len(orders))), 1)
    parts = []
    for first in range(0, len(starts), size):
        ranges = slice(first, first + size)
        statistics = _cross_products(columns, starts[ranges], stops[ranges], order)
        with np.errstate(all="ignore"):
            parts.append(_iterated_gls(settings, statistics, orders))
    weights = np.concatenate([part[0] for part in parts])
    coef, constant, sigma2 = (
        np.concatenate([part[1][i] for part in parts], axis=-2) for i in range(3)
    )
    # The weights are those of the errors, so the coefficients are their opposites.
    n_linear = regression.rank + settings.fit_intercept
    change = -weights[..., 1 : n_linear + 1] @ regression.to_original().T
    rounding = 4 * EPS * np.abs(y[span]).max()
    return RangeFits(
        coef=coef,
        exog_coef=np.moveaxis(regression.ols_exog_coef + change[..., :-1], -1, 0),
        centre=offset + change[..., -1],
        constant=constant,
        sigma2=np.where(sigma2 > MAX_CONDITION * rounding**2, sigma2, np.nan),
    )


def _cross_products(columns: Array, starts: Array, stops: Array, order: int) -> _CrossProducts:
    width = columns.shape[1]
    products = np.zeros((len(starts), order + 1, width, width))
    if len(starts) > _FEW_RANGES:
        base = starts.min()
        used = columns[base : stops.max()]
        for lag in range(order + 1):
            sums = np.zeros((len(used) + 1, width, width))
            np.cumsum(
                used[lag:, :, None] * used[: len(used) - lag, None, :], 0, out=sums[lag + 1 :]
            )
            products[:, lag] = sums[stops - base] - sums[starts - base + lag]
            if lag == 0:
                size = sums[stops - base, 0, 0]
    else:
        for i, (start, stop) in enumerate(zip(starts, stops, strict=True)):
            # A range that extends the one before it adds only its new rows.
            extends = i > 0 and start == starts[i - 1] and stop >= stops[i - 1]
            products[i] = _sums_over(
                columns[start:stop], stops[i - 1] - start if extends else 0, order
            )
            products[i] += products[i - 1] if extends else 0
        size = products[:, 0, 0, 0]
    return _CrossProducts(
        products=products,
        head=columns[starts[:, None] + np.arange(order)],
        tail=columns[stops[:, None] + np.arange(-order, 0)],
        n=stops - starts,
        size=size,
    )


def _sums_over(columns: Array, first: int, order: int) -> Array:
    """The sums of w[t] w[t - lag]' over the rows t from ``first`` on, at lags 0..order."""
    # BLAS is slow on so few columns, so fold several rows into one. A block of the product of two
    # folded matrices then belongs to the lag between its two rows.
    width, fold = columns.shape[1], 4 if order > 8 else 1
    n_shifts, n_folded = math.ceil(order / fold), math.ceil((len(columns) - first) / fold)
    past = np.zeros(((n_shifts + n_folded) * fold, width))
    known = columns[max(first - n_shifts * fold, 0) :]
    stop = n_shifts * fold + len(columns) - first
    past[stop - len(known) : stop] = known
    folded = past.reshape(-1, fold * width)
    sums = np.zeros((n_shifts * fold + 2 * fold, width, width))
    for shift in range(n_shifts + 1):
        product = folded[n_shifts:].T @ folded[n_shifts - shift : len(folded) - shift]
        blocks = product.reshape(fold, width, fold, width).transpose(0, 2, 1, 3)
        for row in range(fold):
            lowest = shift * fold + row + 1  # the lag of the last block, plus `fold`
            sums[lowest : lowest + fold] += blocks[row, ::-1]
    return sums[fold : fold + order + 1]


def _iterated_gls(
    settings: ARSettings, statistics: _CrossProducts, orders: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The weights of the columns in the errors, and the AR models of those errors."""
    n_ranges, width = len(statistics.n), statistics.products.shape[-1]
    shape, free = (n_ranges, len(orders)), slice(1, width - 1 + settings.fit_intercept)
    weights = np.zeros((*shape, width))
    weights[..., 0] = 1
    coef, constant, sigma2 = np.zeros((orders.max(), *shape)), np.zeros(shape), full_nan(*shape)
    active = np.flatnonzero(_are_independent(statistics.products[:, 0, free, free]))
    current = np.repeat(_least_squares(statistics.products[active, :1], free), len(orders), axis=1)
    conditional = settings.method == "ols"
    ends = _end_rows(statistics.take(active), conditional) if width > 2 else np.empty(0)
    for _ in range(_MAX_ROUNDS):
        if len(active) == 0:
            break
        own = statistics if len(active) == n_ranges else statistics.take(active)
        if settings.fit_intercept:  # the AR methods centre the errors on their plain mean
            sums = own.products[:, 0, :-1, -1]
            current[..., -1] = -np.einsum("fkc,fc->fk", current[..., :-1], sums) / own.n[:, None]
        solution = _solve(settings, own, current, orders)
        coef[:, active], constant[active], weights[active] = (
            solution.coef,
            solution.constant,
            current,
        )
        if width == 2:
            sigma2[active] = solution.sigma2
            break
        gram = _whitened_gram(own, ends, np.nan_to_num(solution.coef), orders, conditional)
        better = _least_squares(gram, free)
        step = (better - current)[..., 1:-1]
        change = (step**2 * np.diagonal(gram, 0, -2, -1)[..., 1:-1]).sum(axis=-1)
        is_settled = change <= _TOLERANCE**2 * solution.sigma2 * own.n[:, None]
        sigma2[active] = np.where(is_settled, solution.sigma2, np.nan)
        goes_on = (~is_settled & ~np.isnan(solution.sigma2)).any(axis=1)
        active, current = active[goes_on], better[goes_on]
        ends = ends if goes_on.all() else ends[goes_on]
    return weights, (coef, constant, sigma2)


def _are_independent(grams: Array) -> Array:
    if grams.shape[-1] <= 1:
        return np.asarray((grams > 0).all(axis=(-2, -1)))
    lengths = np.sqrt(np.maximum(np.diagonal(grams, 0, -2, -1), 1e-300))
    correlations = grams / lengths[:, :, None] / lengths[:, None, :]
    return np.asarray(np.linalg.eigvalsh(correlations)[:, 0] > 1e-5)


def _least_squares(grams: Array, free: slice) -> Array:
    """The weights, 1 for the series, that give the smallest sum of squares."""
    weights = np.zeros(grams.shape[:-1])
    weights[..., 0] = 1
    inner = grams[..., free, free]
    inner = inner + 1e-300 * np.eye(inner.shape[-1])
    weights[..., free] = -np.linalg.solve(inner, grams[..., free, :1])[..., 0]
    return weights


def _solve(
    settings: ARSettings, statistics: _CrossProducts, weights: Array, orders: Array
) -> Solution:
    """The AR model of the errors that each of the (ranges, orders) ``weights`` gives."""
    (n_ranges, n_lags), shape = statistics.products.shape[:2], weights.shape[:2]
    pairs = (weights[..., :, None] * weights[..., None, :]).reshape(*shape, -1)
    products = statistics.products.reshape(n_ranges, n_lags, -1) @ pairs.swapaxes(1, 2)
    head, tail = (rows @ weights.swapaxes(1, 2) for rows in (statistics.head, statistics.tail))
    coef, constant, sigma2 = np.zeros((n_lags - 1, *shape)), np.zeros(shape), np.zeros(shape)
    # A batch costs the square or the cube of its largest order, so keep like orders together.
    n_groups = min(len(orders), n_lags // (10 if settings.method == "ols" else 30) + 1)
    for group in np.array_split(np.argsort(orders), n_groups):
        parts = (
            part[..., group].swapaxes(0, 1).reshape(part.shape[1], n_ranges * len(group))
            for part in (products, head, tail)
        )
        series = SummarisedSeries(
            settings, np.repeat(statistics.n, len(group)), SufficientStatistics(*parts)
        )
        top = int(orders[group].max())
        family, wanted = (
            METHODS[settings.method](series, top, 0.0),
            np.tile(orders[group], n_ranges),
        )
        if isinstance(settings.order, str):
            log_variance, n_rows = family.compare()
            n_coef = np.arange(top + 1) + settings.fit_intercept
            wanted = criterion_values(
                settings.order, log_variance.T, n_coef, np.asarray(n_rows)[:, None]
            ).argmin(axis=1)
        found = family.solve(wanted)
        coef[..., group] = padded(found.coef, n_lags - 1).reshape(n_lags - 1, n_ranges, len(group))
        constant[:, group] = found.constant.reshape(n_ranges, -1)
        sigma2[:, group] = found.sigma2.reshape(n_ranges, -1)
    # Sums that were found as the difference of far larger ones have lost their digits.
    size = statistics.size[:, None] * (1 + (coef**2).sum(axis=0))
    is_accurate = size < MAX_CONDITION * statistics.n[:, None] * sigma2
    return Solution(coef, constant, np.where(is_accurate, sigma2, np.nan))


def _end_rows(statistics: _CrossProducts, conditional: bool) -> Array:
    """For each range and each coefficient of a filter, the rows that it meets at the two ends."""
    n_ranges, order, width = statistics.head.shape
    # Entry [i, j] picks the row that meets coefficient i in output j, or else a row of zeros.
    apart = np.arange(order + 1)[:, None] - np.arange(order)
    late = np.where(apart > 0, order - apart, -1)
    early = (
        np.where(apart <= 0, order - apart, -1)
        if conditional
        else np.where(apart > 0, order + apart - 1, -1)
    )
    ends = np.concatenate(
        [statistics.tail, statistics.head, np.zeros((n_ranges, 1, width))], axis=1
    )
    return ends.take(np.hstack([late, early]), axis=1).reshape(
        n_ranges, order + 1, 2 * order * width
    )


def _whitened_gram(
    statistics: _CrossProducts, ends: Array, coef: Array, orders: Array, conditional: bool
) -> Array:
    """Inner products of the columns after each AR filter, of shape (ranges, orders, c, c).

    Filtering a column with zeros on both sides gives a sum over its lagged products. The outputs
    beyond the end are then taken out. So are the first outputs, for the conditional likelihood,
    or for the exact one those that the reversed filter gives before the start.
    """
    (n_ranges, n_lags, width, _), order = statistics.products.shape, len(coef)
    polynomial = np.moveaxis(ar_polynomial(coef), 0, -1)
    size = fft.next_fast_len(2 * n_lags, real=True)
    weights = fft.irfft(np.abs(fft.rfft(polynomial, size)) ** 2, size)[..., :n_lags]
    weights[..., 0] /= 2
    gram = (weights @ statistics.products.reshape(n_ranges, n_lags, -1)).reshape(
        n_ranges, -1, width, width
    )
    gram = gram + gram.swapaxes(-1, -2)
    outputs = (polynomial @ ends).reshape(n_ranges, len(orders), 2 * order, width)
    if conditional:
        outputs[:, :, order:] *= (np.arange(order) < orders[:, None])[..., None]
    return np.asarray(gram - outputs.swapaxes(-1, -2) @ outputs)
