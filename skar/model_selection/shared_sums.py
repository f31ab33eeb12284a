"""Plain autoregressions share their sums: all orders of a fold, or one order of many folds.

Each function here gives a result or None. Where it gives None, the public `fit` does the work, so
switching one off changes nothing but the speed.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skar.arrays import Array
from skar.estimation.ar.fit import METHODS, model_from_solution
from skar.estimation.ar.ranges import RangeFits, SummarisedSeries, fit_ranges
from skar.estimation.criteria import default_max_order, has_enough_rows
from skar.estimation.records import ARSettings
from skar.estimation.regression import Regression
from skar.exceptions import collected_warnings, warn_of_convergence
from skar.filtering.model import ARIMAModel, intercept_of
from skar.inputs.leaks.checks import lags_of_regressors, warn_of_horizon
from skar.model_selection.dataset import Dataset
from skar.model_selection.held_out import HeldOutRows
from skar.model_selection.splits import Fold
from skar.model_selection.wrappers import Unwrapped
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

    def held_out(self, j: int, of_order_0: Any, rows: HeldOutRows) -> HeldOutRows:
        """The ``rows`` for model j, given the fitted estimator of order 0 that placed them."""
        lowest = of_order_0._require_fit()
        estimates = replace(lowest.estimates, model=self.model(j), exog_coef=self.exog_coef[:, j])
        fitted = replace(lowest, estimates=estimates)
        return rows._replace(forecast=fitted.forecast, sigma2=fitted.sigma2)


def shared_settings(estimator: Any) -> ARSettings | None:
    """The settings of an estimator whose fits can share their sums."""
    if not Unwrapped([], estimator).is_of_one_family:
        return None
    settings: ARSettings = estimator._settings()
    return settings if estimator._is_plain_autoregression(settings) else None


def fit_orders(of_order_0: Any, orders: Array) -> OrderFits | None:
    """Fit the orders to the rows of a fitted estimator, as far as they can be fitted together."""
    settings = shared_settings(of_order_0)
    if settings is None:
        return None
    known = of_order_0._require_fit().known
    if known.n_dropped:
        return None
    y, regressors = known.series()
    if regressors.shape[1]:
        return _fit_regressions(settings, y, regressors, orders)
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
    warn_of_convergence(solution.notes)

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
    )


def _fit_regressions(
    settings: ARSettings, y: Array, regressors: Array, orders: Array
) -> OrderFits | None:
    """Fit a regression for each order from one set of cross-products, if there are no holes."""
    if not _suits_ranges(settings) or np.isnan(y.sum() + regressors.sum()):
        return None
    can_fit = [_can_fit_range(settings, len(y), k, regressors.shape[1]) for k in orders.tolist()]
    tried = np.flatnonzero(can_fit)
    if len(tried) == 0:
        return None
    found = fit_ranges(settings, y, regressors, np.array([0]), np.array([len(y)]), orders[tried])
    is_safe = ~np.isnan(found.sigma2[0])
    fits = RangeFits(*(field[..., 0, is_safe] for field in found))
    which = tried[is_safe]
    diff = int(settings.diff)
    model = partial(_model_of_range, fits, orders[which], diff, y, regressors)
    return OrderFits(which, **fits._asdict(), diff=diff, model=model) if len(which) else None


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
    fits: OrderFits, held_out: HeldOutRows, horizons: list[int]
) -> list[Iterator[tuple[slice, Array]]] | None:
    """For each horizon, the errors of all orders on the test rows, as (rows, errors) chunks.

    It gives None unless those rows are consecutive, and they and their lags are all known.
    """
    tests = held_out.tests
    first = int(tests[0]) - len(fits.coef) - fits.diff - horizons[-1] + 1
    if first < 0 or tests[-1] - tests[0] + 1 != len(tests):
        return None
    y, regressors = (each[first : tests[-1] + 1] for each in held_out.series[:2])
    if np.isnan(y.sum() + regressors.sum()):
        return None
    held_out.warn_of_horizon(horizons[-1])
    starts = [horizons[-1] - horizon for horizon in horizons]
    return [
        _errors_ahead(fits, y[start:], regressors[start:], len(tests), horizon)
        for start, horizon in zip(starts, horizons, strict=True)
    ]


def _errors_ahead(
    fits: OrderFits, y: Array, regressors: Array, n_test: int, horizon: int
) -> Iterator[tuple[slice, Array]]:
    """The errors of all orders on the last ``n_test`` rows. The rows begin with the first lag.

    A prediction is linear in y and in each regressor, so each of those takes one matrix product for
    all orders.
    """
    weights, constant = _weights_ahead(fits.coef, fits.diff, fits.centre, fits.constant, horizon)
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


def _can_fit_range(settings: ARSettings, n_rows: int, order: int, n_regressors: int) -> bool:
    """Whether so many rows leave the order room enough for the ends not to overlap."""
    series = SummarisedSeries(settings, n_rows - int(settings.diff))
    return series.n > 2 * order + n_regressors + 2 and has_enough_rows(series, settings, order)


def rolling_predictions(
    dataset: Dataset, estimator: Any, folds: list[Fold], horizon: int
) -> list[Array | None]:
    """The predictions of many short folds. A fold that has to be fitted by itself gets None."""
    results: list[Array | None] = [None] * len(folds)
    settings = shared_settings(estimator)
    sizes = np.array([len(fold.test) for fold in folds])
    if settings is None or not _suits_ranges(settings):
        return results
    if len(folds) < _MANY_FOLDS or sizes.mean() > _SHORT_TEST:
        return results
    with collected_warnings():  # which the dataset has given
        roles, known = estimator._read_training(settings, dataset.X, dataset.y)
    y = known.y
    regressors = known.regressors
    n_regressors = regressors.shape[1]
    # Each fold must learn its own levels, and place rows that are absent.
    is_even = known.breaks is None and (known.clock is None or known.clock.is_even)
    if not (roles.observed and is_even) or roles.categories:
        return results
    if n_regressors and isinstance(settings.order, str):
        return results
    if n_regressors and horizon > 1:
        warn_of_horizon(lags_of_regressors(regressors, y), roles.regressor_names, horizon)
    starts = np.array([fold.train[0] for fold in folds])
    stops = np.array([fold.train[-1] + 1 for fold in folds])
    lengths = np.array([len(fold.train) for fold in folds])
    firsts = np.array([fold.test[0] for fold in folds])
    lasts = np.array([fold.test[-1] for fold in folds])
    n_missing = np.append(0, np.cumsum(np.isnan(y + regressors.sum(axis=1))))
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
        fits = fit_ranges(settings, y, regressors, starts[which], stops[which], orders[which[:1]])
        rows = np.concatenate([folds[i].test for i in which])
        range_indices = np.repeat(np.arange(len(which)), sizes[which])
        diff = int(settings.diff)
        predictions = _predict_by_range(fits, range_indices, diff, y, regressors, rows, horizon)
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
        return order if _can_fit_range(settings, n, order, n_regressors) else -1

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
    weights, constant = _weights_ahead(
        fits.coef[..., 0], diff, centre, fits.constant[:, 0], horizon
    )
    pasts = rows[:, None] - horizon - np.arange(len(weights))
    disturbances = y[pasts] - np.einsum("rlk,rk->rl", regressors[pasts], exog_coef)
    base = disturbances[:, 0] if diff else centre[range_indices]
    predicted = (
        np.einsum("rl,lr->r", disturbances - base[:, None], weights[:, range_indices])
        + constant[range_indices]
    )
    return np.asarray(predicted + base + np.einsum("rk,rk->r", regressors[rows], exog_coef))


def _weights_ahead(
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
