"""The largest order that a series has enough rows for."""

import math

from skar.estimation.settings import ARSettings
from skar.estimation.working_series import WorkingSeries

# Least squares is free to explode, and on a few scattered stretches a criterion rewards that. So
# with holes, its largest order must leave this many complete rows for each lag and the constant.
OLS_ROWS_PER_COEF = 5


def default_nlags(n: int) -> int:
    """The customary number of lags to look at in n values: 10 log10(n)."""
    return int(10 * math.log10(n))


def _rows_needed(settings: ARSettings, order: int) -> tuple[int, bool]:
    """How many rows an order needs, and whether all their lags must be known."""
    if settings.method == "ols" and not settings.alpha:
        n_coef = order if settings.lags is None else len(settings.lags)
        return max(n_coef + settings.fit_intercept + 1, 2), True
    chooses = isinstance(settings.order, str) and settings.method != "mle"
    return 2, chooses or settings.method in ("burg", "ols")


def has_enough_rows(series: WorkingSeries, settings: ARSettings, order: int) -> bool:
    """Whether ``series`` has enough rows for ``order``."""
    needed, needs_all_lags = _rows_needed(settings, order)
    needs_all_lags = needs_all_lags or series.pooled
    if needs_all_lags:
        return series.n_complete_rows(order) >= needed
    return _n_usable(series, settings.method == "mle") - order >= needed


def _n_usable(series: WorkingSeries, bridges: bool) -> int:
    return series.n_bridged if bridges else series.n_observed


def too_few_rows_error(series: WorkingSeries, settings: ARSettings, order: int) -> ValueError:
    """The error for an order that ``series`` is too short for."""
    needed, _ = _rows_needed(settings, order)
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
    asked += f" and diff={series.diff}" if series.diff else ""
    remedy = "Lower the order, or supply more data" if can_lower else "Supply more data"
    if series.seasonal_lag:
        asked += f" and a seasonal difference at lag {series.seasonal_lag}"
        remedy += ", or set seasonal_diff=0"
    return ValueError(
        f"The series is too short: it has n={n} usable values (n_samples={n}), and {asked} needs "
        f"at least {needed + series.diff_lags}. {remedy}."
    )


def default_max_order(series: WorkingSeries, settings: ARSettings) -> int:
    """10 log10(n), at most n/3, and low enough to leave a quarter of the rows free of holes."""
    n = max(series.n_observed, 1)
    if settings.method == "mle" and series.n_complete_rows(1) < series.n_bridged / 4:
        # Hardly two values stand in a row, and the exact likelihood needs none that do.
        return default_arma_order(series)
    order = min(default_nlags(n), n // 3)
    per_coef = OLS_ROWS_PER_COEF if settings.method == "ols" and series.is_broken else 0
    while order and not (
        has_enough_rows(series, settings, order)
        and series.n_complete_rows(order) >= max(n / 4, 2 * order, per_coef * (order + 1))
    ):
        order -= 1
    return order


def default_arma_order(series: WorkingSeries) -> int:
    """The largest AR or MA order that an ARMA search tries unasked: 5, and at most n/10."""
    return min(5, series.n_bridged // 10)


def largest_order_to_fit(series: WorkingSeries, settings: ARSettings) -> int:
    """The largest order that a fit has to consider. Raises if the series is too short for it."""
    order = settings.largest_order
    if order is None:
        order = default_max_order(series, settings)
    if not has_enough_rows(series, settings, order):
        raise too_few_rows_error(series, settings, order)
    return order
