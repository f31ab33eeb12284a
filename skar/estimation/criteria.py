"""The choice of an order: how high the rows of a series allow it to be, and the criteria.

The rules on rows serve one series, or a ragged batch with an order for each of its series.
"""

import math
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.estimation.records import ARSettings
from skar.estimation.working_series import RaggedBatch, WorkingSeries

CRITERIA = ("aic", "aicc", "bic", "hqic", "fpe")

# On a few scattered stretches, a criterion can prefer an explosive least-squares model. So with
# holes, the largest order must leave this many complete rows for each lag and the constant.
_OLS_ROWS_PER_COEF = 5


def penalty(criterion: str, n_params: Array | int, n: Array | int) -> Array:
    """What a criterion other than FPE adds to -2 log L. The noise variance is a parameter."""
    k = np.asarray(n_params, dtype=np.float64)
    if criterion == "aic":
        return 2 * k
    if criterion == "aicc":
        return np.where(n > k + 1, 2 * k * n / np.maximum(n - k - 1, 1), np.inf)
    if criterion == "bic":
        return np.asarray(np.log(n) * k)
    return np.asarray(2 * np.log(np.log(np.maximum(n, 3))) * k)  # Hannan-Quinn


def criterion_values(criterion: str, log_variance: Array, n_coef: Array, n: Array | int) -> Array:
    """The criterion for models with ``n_coef`` coefficients that were judged on n rows."""
    if criterion == "fpe":
        growth = np.where(n > n_coef, (n + n_coef) / np.maximum(n - n_coef, 1), np.inf)
        return np.asarray(np.exp(log_variance) * growth)
    deviance = n * (log_variance + np.log(2 * np.pi) + 1)
    return np.asarray(deviance + penalty(criterion, n_coef + 1, n))


def default_nlags(n: int) -> int:
    """The customary number of lags to look at in n values: 10 log10(n)."""
    return int(10 * math.log10(n))


def usual_max_order(n: int) -> int:
    """The largest order to try on n values without holes: 10 log10(n), and at most n/3."""
    return min(default_nlags(max(n, 1)), n // 3)


def usual_max_orders(lengths: Array) -> Array:
    """`usual_max_order` of each length."""
    distinct, position = np.unique(lengths, return_inverse=True)
    orders = np.array([usual_max_order(n) for n in distinct.tolist()], dtype=int)
    return orders[position]


def default_max_order(series: WorkingSeries, settings: ARSettings) -> int:
    """The usual largest order, lowered until it leaves a quarter of the rows free of holes."""
    if settings.method == "mle" and series.n_complete_rows(1) < series.n_bridged / 4:
        # Complete rows are scarce at any order, but the exact likelihood does not need them.
        return default_arma_order(series)
    order = usual_max_order(series.n_observed)
    while order and not _is_worth_trying(series, settings, order):
        order -= 1
    return order


def default_arma_order(series: WorkingSeries) -> int:
    """The largest AR or MA order that an ARMA search tries by default: 5, and at most n/10."""
    return min(5, series.n_bridged // 10)


def largest_order_to_fit(series: WorkingSeries, settings: ARSettings) -> int:
    """The largest order that a fit has to consider. Raises if the series is too short for it."""
    order = settings.largest_order
    if order is None:
        order = default_max_order(series, settings)
    if not has_enough_rows(series, settings, order):
        raise too_few_rows_error(series, settings, order)
    return order


def largest_orders_to_fit(batch: RaggedBatch, settings: ARSettings) -> Array:
    """The largest order to consider for each series of a batch; -1 for one that is too short."""
    if settings.largest_order is not None:
        orders = np.full(len(batch), settings.largest_order)
    else:
        orders = usual_max_orders(batch.n_observed)
        while True:
            is_too_high = (orders > 0) & ~_is_worth_trying(batch, settings, orders)
            if not is_too_high.any():
                break
            orders -= is_too_high
    return np.where(has_enough_rows(batch, settings, orders), orders, -1)


def rows_needed(settings: ARSettings, order: Any) -> Any:
    """How many rows a fit needs beyond the first ``order``."""
    if settings.method != "ols" or settings.alpha:
        return 2
    n_lags = order if settings.lags is None else len(settings.lags)
    return np.maximum(n_lags + settings.fit_intercept + 1, 2)


def has_enough_rows(series: WorkingSeries | RaggedBatch, settings: ARSettings, order: Any) -> Any:
    """Whether ``series`` has enough rows for ``order``."""
    needed = rows_needed(settings, order)
    if isinstance(series, WorkingSeries):
        if series.pooled:
            return series.n_complete_rows(order) >= needed
        if settings.method == "mle":
            return series.n_bridged - order >= needed
    # Burg and least squares use only the rows whose lags are all known, and so does a criterion.
    if settings.method in ("burg", "ols") or isinstance(settings.order, str):
        return series.n_complete_rows(order) >= needed
    return series.n_observed - order >= needed


def _is_worth_trying(series: WorkingSeries | RaggedBatch, settings: ARSettings, order: Any) -> Any:
    """Whether enough complete rows are left to compare the orders up to ``order``."""
    wanted = np.maximum(series.n_observed / 4, 2 * order)
    if settings.method == "ols":
        wanted = np.maximum(wanted, series.is_broken * _OLS_ROWS_PER_COEF * (order + 1))
    return has_enough_rows(series, settings, order) & (series.n_complete_rows(order) >= wanted)


def too_few_rows_error(series: WorkingSeries, settings: ARSettings, order: int) -> ValueError:
    """The error for an order that ``series`` is too short for."""
    needed = rows_needed(settings, order)
    name = "max_order" if isinstance(settings.order, str) and order else "order"
    asked = f"{name}={order} with method={settings.method!r}"
    if series.is_complete or series.n_bridged < order + needed:
        return too_short_error(series, asked, order + needed, can_lower=order > 0)
    remedy = "" if series.pooled else ", or use method='mle', which needs no such rows"
    return ValueError(
        f"The stretches without holes are too short: {asked} needs {needed} rows whose lags are "
        f"all known, and there are fewer. Lower the order{remedy}."
    )


def too_short_error(
    series: WorkingSeries, asked: str, needed: int, *, can_lower: bool
) -> ValueError:
    """The error for a model that needs more values, after differencing, than there are."""
    n = series.n_bridged + series.diff_lags if series.n else len(series.levels)
    if series.diff:
        asked += f" and diff={series.diff}"
    remedy = "Lower the order, or supply more data" if can_lower else "Supply more data"
    if series.seasonal_lag:
        asked += f" and a seasonal difference at lag {series.seasonal_lag}"
        remedy += ", or set seasonal_diff=0"
    return ValueError(
        f"The series is too short: it has n={n} usable values (n_samples={n}), and {asked} needs "
        f"at least {needed + series.diff_lags}. {remedy}."
    )
