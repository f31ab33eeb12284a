"""Plain autoregressions share their sums: all orders of a fold, or one order of many folds."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skar.arima.fitted import FittedARIMA
from skar.arrays import Array
from skar.base.estimator import SeriesRegressor
from skar.estimation.ar.fit import METHODS, model_from_solution
from skar.estimation.ar.ranges import RangeFits, SummarisedSeries, fit_ranges
from skar.estimation.criteria import default_max_order, has_enough_rows
from skar.estimation.records import ARSettings, Estimates
from skar.estimation.regression import Regression
from skar.filtering.model import ARIMAModel, intercept_of
from skar.inputs.containers.frames import as_slice
from skar.inputs.known_rows import Breaks
from skar.model_selection.dataset import Dataset, FoldArrays
from skar.model_selection.splits import Fold
from skar.process.polynomials import ar_polynomial

_CHUNK_VALUES = 1 << 17
# With fewer folds than this, or longer ones, a loop over the folds is as quick.
_MANY_FOLDS = 10
_SHORT_TEST = 50


class OrderFits(NamedTuple):
    """The AR models of several orders on one fold."""

    which: Array  # (models,) their positions among the orders that were asked for
    coef: Array  # (largest order, models) from lag 1, padded with zeros
    exog_coef: Array  # (n_regressors, models)
    centre: Array  # (models,) as are the next two. They mean what they do in `ARIMAModel`
    constant: Array
    sigma2: Array
    diff: int
    model: Callable[[int], ARIMAModel]  # builds the `ARIMAModel` at a position along that last axis
    notes: tuple[str, ...] = ()

    def fitted(self, j: int, settings: ARSettings, fold: FoldArrays) -> FittedARIMA:
        """Model j as a `FittedARIMA` of the fold."""
        exog_coef = self.exog_coef[:, j]
        estimates = Estimates(self.model(j), exog_coef, settings.method, settings.fit_intercept)
        return FittedARIMA(estimates, fold.roles, fold.known)


def shared_settings(estimator: Any) -> ARSettings | None:
    """The settings of an estimator whose fits can share their sums."""
    if not isinstance(estimator, SeriesRegressor):
        return None
    settings: ARSettings = estimator._settings()
    return settings if estimator._is_plain_autoregression(settings) else None


def can_fit_orders(settings: ARSettings, fold: FoldArrays) -> bool:
    """Whether `fit_orders` takes this fold. With regressors it needs rows without holes."""
    known = fold.known
    if not fold.roles.regressors:
        return True
    has_holes = np.isnan(known.y.sum() + known.regressors.sum())
    return _suits_ranges(settings) and known.breaks is None and not has_holes


def fit_orders(settings: ARSettings, fold: FoldArrays, orders: Array) -> OrderFits | None:
    """The orders that can be fitted together. The others are left to plain fits."""
    settings = settings._replace(order=0)
    y, regressors = fold.known.series()
    if fold.roles.regressors:
        return _fit_regressions(settings, y, regressors, [slice(0, len(y))], orders)[0]
    regression = Regression(y, regressors, settings.diff, settings.fit_intercept)
    series = regression.working_series(np.empty(0))
    which = np.flatnonzero([has_enough_rows(series, settings, k) for k in orders.tolist()])
    if len(which) == 0:
        return None
    try:
        family = METHODS[settings.method](series, int(orders[which].max()), settings.alpha)
        solution = family.solve(orders[which])
    except ValueError:
        return None  # fitting the orders one by one tells which of them fail, and why

    def model(j: int) -> ARIMAModel:
        exact = settings.method == "mle"
        return model_from_solution(series, solution, j, orders[which[j]], exact=exact)

    return OrderFits(
        which=which,
        coef=solution.coef,
        exog_coef=np.empty((0, len(which))),
        centre=np.full(len(which), series.centre),
        constant=solution.constant,
        sigma2=solution.sigma2,
        diff=series.diff,
        model=model,
        notes=solution.notes,
    )


def fit_orders_of_folds(
    settings: ARSettings, dataset: Dataset, folds: list[Fold], orders: Array
) -> Sequence[OrderFits | None]:
    """`fit_orders` for all folds at once, where they are ranges of the same regressors."""
    X = dataset.predictors
    if X is None or not X.regressors.size or not all(fold.is_range for fold in folds):
        return [None] * len(folds)
    parts = [as_slice(fold.train) for fold in folds]
    span = slice(min(part.start for part in parts), max(part.stop for part in parts))
    if np.isnan(dataset.values[span].sum() + X.regressors[span].sum()):
        return [None] * len(folds)
    return _fit_regressions(settings._replace(order=0), dataset.values, X.regressors, parts, orders)


def _fit_regressions(
    settings: ARSettings, y: Array, regressors: Array, parts: list[slice], orders: Array
) -> Sequence[OrderFits | None]:
    """Fit a regression for each order and range of rows, from one set of cross-products."""
    starts = np.array([part.start for part in parts])
    stops = np.array([part.stop for part in parts])
    shortest = int((stops - starts).min())
    can_fit = [can_fit_range(settings, shortest, k, regressors.shape[1]) for k in orders.tolist()]
    tried = np.flatnonzero(can_fit)
    if len(tried) == 0:
        return [None] * len(parts)
    found = fit_ranges(settings, y, regressors, starts, stops, orders[tried])
    diff = int(settings.diff)
    results = []
    for i, part in enumerate(parts):
        is_safe = ~np.isnan(found.sigma2[i])
        fits = RangeFits(*(field[..., i, is_safe] for field in found))
        which = tried[is_safe]
        model = partial(_model_of_range, fits, orders[which], diff, y[part], regressors[part])
        results.append(OrderFits(which, **fits._asdict(), diff=diff, model=model))
    return results


def _model_of_range(
    fits: RangeFits, orders: Array, diff: int, y: Array, regressors: Array, j: int
) -> ARIMAModel:
    disturbances = y - regressors @ fits.exog_coef[:, j]
    return ARIMAModel(
        coef=fits.coef[: orders[j], j],
        sigma2=float(fits.sigma2[j]),
        centre=float(fits.centre[j]),
        marginal_mean=float(disturbances.mean()),
        marginal_variance=float(disturbances.var()),
        constant=float(fits.constant[j]),
        diff=diff,
    )


def errors_of_orders(
    fits: OrderFits, y: Array, regressors: Array, n_test: int, horizon: int
) -> Iterator[tuple[slice, Array]]:
    """The errors of all orders on the last ``n_test`` rows, as (rows, errors) chunks.

    The rows begin with the first lag of the first test row. A prediction is linear in y and in each
    regressor, so each of those takes one matrix product for all orders.
    """
    weights, constant = weights_ahead(fits.coef, fits.diff, fits.centre, fits.constant, horizon)
    if not fits.diff:
        # Each column is taken less its first value, which keeps the digits of a large level.
        level = y[0] - regressors[0] @ fits.exog_coef - fits.centre
        constant = constant + level * (weights.sum(axis=0) - 1)
    backwards = np.ascontiguousarray(weights[::-1])
    columns = [column - column[0] for column in (y, *regressors.T)]

    def filtered(column: Array, rows: slice) -> Array:
        pasts = np.ascontiguousarray(sliding_window_view(column, len(weights))[rows])
        errors: Array = pasts @ backwards
        errors -= column[len(column) - n_test :][rows, None]
        return errors

    size = max(_CHUNK_VALUES // max(weights.shape), 1)
    for start in range(0, n_test, size):
        rows = slice(start, min(start + size, n_test))
        errors = filtered(columns[0], rows)
        errors += constant
        for column, coef in zip(columns[1:], fits.exog_coef, strict=True):
            errors -= coef * filtered(column, rows)
        yield rows, errors


def _suits_ranges(settings: ARSettings) -> bool:
    is_plain = settings.lags is None and not settings.alpha and not isinstance(settings.diff, str)
    return is_plain and settings.method in ("yule-walker", "burg", "ols")


def can_fit_range(settings: ARSettings, n_rows: int, order: int, n_regressors: int) -> bool:
    """Whether so many rows leave the order room enough for the ends not to overlap."""
    series = SummarisedSeries(settings, n_rows - int(settings.diff))
    return series.n > 2 * order + n_regressors + 2 and has_enough_rows(series, settings, order)


def rolling_predictions(
    dataset: Dataset, estimator: Any, folds: list[Fold], horizon: int
) -> list[Array | None]:
    """The predictions of many short folds. A fold that has to be fitted by itself gets None."""
    results: list[Array | None] = [None] * len(folds)
    settings = shared_settings(estimator)
    X = dataset.predictors
    y = dataset.values
    if settings is None or not _suits_ranges(settings):
        return results
    if X is None or dataset.roles is None or not dataset.roles.observed:
        return results
    n_regressors = X.regressors.shape[1]
    sizes = np.array([len(fold.test) for fold in folds])
    if len(folds) < _MANY_FOLDS or sizes.mean() > _SHORT_TEST or Breaks.find(X.lagged, y):
        return results
    if n_regressors and isinstance(settings.order, str):
        return results
    starts = np.array([fold.train[0] for fold in folds])
    stops = np.array([fold.train[-1] + 1 for fold in folds])
    lengths = np.array([len(fold.train) for fold in folds])
    firsts = np.array([fold.test[0] for fold in folds])
    lasts = np.array([fold.test[-1] for fold in folds])
    n_missing = np.append(0, np.cumsum(np.isnan(y + X.regressors.sum(axis=1))))
    is_range = (stops - starts == lengths) & (stops <= firsts)
    is_range &= n_missing[lasts + 1] == n_missing[starts]
    orders = _largest_orders_by_length(settings, lengths, n_regressors)
    is_range &= (orders >= 0) & (firsts - horizon - orders - settings.diff >= starts)
    if settings.method == "ols":
        is_range &= ~_ends_in_a_spike(y, stops, lengths)  # of which a plain fit would warn
    # Ranges on the two sides of a hole, or with other candidate orders, are batches of their own.
    batches = np.where(is_range, n_missing[starts] * (orders.max() + 1) + orders, -1)
    for batch in np.unique(batches[is_range]):
        which = np.flatnonzero(batches == batch)
        fits = fit_ranges(settings, y, X.regressors, starts[which], stops[which], orders[which[:1]])
        rows = np.concatenate([folds[i].test for i in which])
        range_indices = np.repeat(np.arange(len(which)), sizes[which])
        diff = int(settings.diff)
        predictions = _predict_by_range(fits, range_indices, diff, y, X.regressors, rows, horizon)
        edges = np.append(0, np.cumsum(sizes[which])).tolist()
        for j in np.flatnonzero(~np.isnan(fits.sigma2[:, 0])).tolist():
            results[which[j]] = predictions[edges[j] : edges[j + 1]]
    return results


def _largest_orders_by_length(settings: ARSettings, lengths: Array, n_regressors: int) -> Array:
    """For each length, the largest order that a fit considers; -1 if it is too short."""

    def largest(n: int) -> int:
        order = settings.largest_order
        if order is None:
            order = default_max_order(SummarisedSeries(settings, n - int(settings.diff)), settings)
        return order if can_fit_range(settings, n, order, n_regressors) else -1

    distinct, inverse = np.unique(lengths, return_inverse=True)
    orders = np.empty(len(distinct), int)
    spans = [(0, len(distinct) - 1)]
    while spans:  # the order rises with the length, so equal ends settle all that lie between
        low, high = spans.pop()
        at_low = largest(int(distinct[low]))
        if low == high or at_low == largest(int(distinct[high])):
            orders[low : high + 1] = at_low
        else:
            spans += [(low, (low + high) // 2), ((low + high) // 2 + 1, high)]
    return orders[inverse]


def _ends_in_a_spike(y: Array, stops: Array, lengths: Array) -> Array:
    steps = np.append(0, np.nancumsum(np.diff(y, prepend=y[0]) ** 2))
    of_last_rows = steps[stops] - steps[np.maximum(stops - 3, 0)]
    of_all_rows = steps[stops] - steps[stops - lengths]
    return np.asarray(of_last_rows > of_all_rows / 10)


def _predict_by_range(
    fits: RangeFits,
    range_indices: Array,
    diff: int,
    y: Array,
    regressors: Array,
    rows: Array,
    horizon: int,
) -> Array:
    """Predict each of ``rows`` by the model of its range, which ``range_indices`` names."""
    centre = fits.centre[:, 0]
    exog_coef = fits.exog_coef[:, range_indices, 0].T
    weights, constant = weights_ahead(fits.coef[..., 0], diff, centre, fits.constant[:, 0], horizon)
    pasts = rows[:, None] - horizon - np.arange(len(weights))
    disturbances = y[pasts] - np.einsum("rlk,rk->rl", regressors[pasts], exog_coef)
    base = disturbances[:, 0] if diff else centre[range_indices]
    predicted = (
        np.einsum("rl,lr->r", disturbances - base[:, None], weights[:, range_indices])
        + constant[range_indices]
    )
    return np.asarray(predicted + base + np.einsum("rk,rk->r", regressors[rows], exog_coef))


def weights_ahead(
    coef: Array, diff: int, centre: Any, constant: Array, horizon: int
) -> tuple[Array, Array]:
    """The (lags, models) weights and the constants of predictions ``horizon`` steps ahead.

    They apply to the series less its ``centre`` or, with differences, less any level.
    """
    weights = step_weights = -ar_polynomial(coef, diff)[1:]
    constant = step_constant = intercept_of(coef, centre if diff else 0.0, constant)
    # One step further ahead, the newest value is imputed by the model's own prediction.
    for _ in range(horizon - 1 if len(weights) else 0):
        constant = constant + weights[0] * step_constant
        weights = np.vstack([weights[1:], np.zeros_like(weights[:1])]) + weights[0] * step_weights
    return weights, constant
