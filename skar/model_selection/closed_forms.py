"""Fit and predict many folds or orders of a closed-form AR model together."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skar.arrays import Array, full_nan
from skar.estimation.ar.order_family import Solution
from skar.estimation.ar.ranges import RangeFits, SummarisedSeries, fit_ranges
from skar.estimation.criteria import default_max_order, has_enough_rows
from skar.estimation.records import ARSettings
from skar.estimators.ar import ARRegressor
from skar.filtering.model import intercept_of
from skar.inputs.known_rows import Breaks
from skar.model_selection.dataset import Dataset
from skar.model_selection.splits import Fold
from skar.process.polynomials import ar_polynomial

_CHUNK_VALUES = 1 << 17
# With fewer folds than this, or longer ones, a loop over the folds is as quick.
_MANY_FOLDS, _SHORT_TEST = 10, 50


def has_order_family(estimator: Any) -> bool:
    """Whether one family of AR models holds the estimator's fits at all orders."""
    if type(estimator) is not ARRegressor:
        return False
    parameters = estimator.get_params()
    return parameters.get("box_cox") is None and not parameters.get("seasonal_diff")


def range_settings(estimator: Any) -> ARSettings | None:
    """The settings of an estimator whose fits `fit_ranges` can make."""
    if not has_order_family(estimator):
        return None
    settings = estimator._settings()
    is_plain = settings.lags is None and not settings.alpha and not isinstance(settings.diff, str)
    return settings if is_plain and settings.method in ("yule-walker", "burg", "ols") else None


def can_fit_range(settings: ARSettings, n_rows: int, order: int, n_regressors: int) -> bool:
    """Whether so many rows leave the order room enough for the ends not to overlap."""
    series = SummarisedSeries(settings, n_rows - int(settings.diff))
    return series.n > 2 * order + n_regressors + 2 and has_enough_rows(series, settings, order)


def rolling_predictions(
    dataset: Dataset, estimator: Any, folds: list[Fold], horizon: int
) -> list[Array | None]:
    """The predictions of many short folds. A fold that has to be fitted by itself gets None."""
    results: list[Array | None] = [None] * len(folds)
    settings, X, y = range_settings(estimator), dataset.predictors, dataset.values
    if settings is None or X is None or dataset.roles is None or not dataset.roles.observed:
        return results
    n_regressors, horizon = X.regressors.shape[1], max(horizon, dataset.roles.horizon)
    sizes = np.array([len(fold.test) for fold in folds])
    if len(folds) < _MANY_FOLDS or sizes.mean() > _SHORT_TEST or Breaks.find(X.lagged, y):
        return results
    if n_regressors and isinstance(settings.order, str):
        return results
    starts, stops, lengths, firsts, lasts = np.array(
        [
            (fold.train[0], fold.train[-1] + 1, len(fold.train), fold.test[0], fold.test[-1])
            for fold in folds
        ]
    ).T
    n_missing = np.append(0, np.cumsum(np.isnan(y + X.regressors.sum(axis=1))))
    is_range = (
        (stops - starts == lengths)
        & (stops <= firsts)
        & (n_missing[lasts + 1] == n_missing[starts])
    )
    orders = _largest_orders(settings, lengths, n_regressors)
    is_range &= (orders >= 0) & (firsts - horizon - orders - settings.diff >= starts)
    if settings.method == "ols":
        is_range &= ~_ends_in_a_spike(y, stops, lengths)  # of which a plain fit would warn
    # Ranges on the two sides of a hole, or with other candidate orders, are batches of their own.
    batches = np.where(is_range, n_missing[starts] * (orders.max() + 1) + orders, -1)
    for batch in np.unique(batches[is_range]):
        which = np.flatnonzero(batches == batch)
        fits = fit_ranges(settings, y, X.regressors, starts[which], stops[which], orders[which[:1]])
        rows = np.concatenate([folds[i].test for i in which])
        owners = np.repeat(np.arange(len(which)), sizes[which])
        predictions = _predict_rows(
            fits, owners, int(settings.diff), y, X.regressors, rows, horizon
        )
        edges = np.append(0, np.cumsum(sizes[which])).tolist()
        for j in np.flatnonzero(~np.isnan(fits.sigma2[:, 0])).tolist():
            results[which[j]] = predictions[edges[j] : edges[j + 1]]
    return results


def _largest_orders(settings: ARSettings, lengths: Array, n_regressors: int) -> Array:
    """For each length, the largest order that a fit considers; -1 if it is too short."""

    def largest(n: int) -> int:
        order = settings.largest_order
        if order is None:
            order = default_max_order(SummarisedSeries(settings, n - int(settings.diff)), settings)
        return order if can_fit_range(settings, n, order, n_regressors) else -1

    distinct, inverse = np.unique(lengths, return_inverse=True)
    orders, spans = np.empty(len(distinct), int), [(0, len(distinct) - 1)]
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
    return np.asarray(
        steps[stops] - steps[np.maximum(stops - 3, 0)]
        > (steps[stops] - steps[stops - lengths]) / 10
    )


def _predict_rows(
    fits: RangeFits,
    owners: Array,
    diff: int,
    y: Array,
    regressors: Array,
    rows: Array,
    horizon: int,
) -> Array:
    """Each of ``rows`` by the model of the range that owns it."""
    centre, exog_coef = fits.centre[:, 0], fits.exog_coef[:, owners, 0].T
    weights, constant = weights_ahead(fits.coef[..., 0], diff, centre, fits.constant[:, 0], horizon)
    pasts = rows[:, None] - horizon - np.arange(len(weights))
    errors = y[pasts] - np.einsum("rlk,rk->rl", regressors[pasts], exog_coef)
    base = errors[:, 0] if diff else centre[owners]
    predicted = np.einsum("rl,lr->r", errors - base[:, None], weights[:, owners]) + constant[owners]
    return np.asarray(predicted + base + np.einsum("rk,rk->r", regressors[rows], exog_coef))


def weights_ahead(
    coef: Array, diff: int, centre: Any, constant: Array, horizon: int
) -> tuple[Array, Array]:
    """The (lags, models) weights and the constants of predictions ``horizon`` steps ahead.

    They apply to the series less its ``centre`` or, with differences, less any level.
    """
    weights = step_weights = -ar_polynomial(coef, diff)[1:]
    constant = step_constant = intercept_of(coef, centre if diff else 0.0, constant)
    # One step further ahead, the model's own prediction stands in for the newest value.
    for _ in range(horizon - 1 if len(weights) else 0):
        constant = constant + weights[0] * step_constant
        weights = np.vstack([weights[1:], np.zeros_like(weights[:1])]) + weights[0] * step_weights
    return weights, constant


def error_chunks(
    solution: Solution, diff: int, centre: float, values: Array, n_test: int, horizon: int
) -> Iterator[tuple[slice, Array]]:
    """Errors of all orders on the last ``n_test`` values, by one matrix product per chunk."""
    weights, constant = weights_ahead(solution.coef, diff, centre, solution.constant, horizon)
    centred = values - (values[0] if diff else centre)
    windows = sliding_window_view(centred, len(weights))
    backwards, actual = np.ascontiguousarray(weights[::-1]), centred[len(centred) - n_test :]
    size = max(_CHUNK_VALUES // max(weights.shape), 1)
    for start in range(0, n_test, size):
        rows = slice(start, min(start + size, n_test))
        errors = np.ascontiguousarray(windows[rows]) @ backwards
        errors += constant
        errors -= actual[rows, None]
        yield rows, errors


def regression_error_chunks(
    fits: RangeFits, diff: int, y: Array, regressors: Array, n_test: int, horizon: int
) -> Iterator[tuple[slice, Array]]:
    """The same for the orders of one range, each of which has its own regression."""
    weights, constant = weights_ahead(fits.coef, diff, fits.centre, fits.constant, horizon)
    n_lags, size = len(weights), max(4 * _CHUNK_VALUES // weights.shape[1], 1)
    for start in range(0, n_test, size):
        rows = slice(start, min(start + size, n_test))
        needed = slice(start, rows.stop + n_lags + horizon - 1)
        series = y[needed] - fits.exog_coef.T @ regressors[needed].T
        series -= series[:, :1].copy() if diff else fits.centre[:, None]
        n = rows.stop - start
        errors = full_nan(len(series), n)
        for i, own in enumerate(series):
            used = np.trim_zeros(weights[:, i], "b")
            past = own[n_lags - len(used) : n_lags + n - 1]
            errors[i] = np.convolve(past, used, "valid") if len(used) else 0
        yield rows, (errors + constant[:, None] - series[:, series.shape[1] - n :]).T
