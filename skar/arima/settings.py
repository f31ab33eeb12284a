"""The parameters of the AR, ARMA and ARFIMA estimators, checked and turned into settings."""

from typing import Any

from skar.arguments import MAX_ORDER, flag, one_of, real_number, whole_number
from skar.base.parameters import (
    checked_box_cox,
    checked_diff,
    checked_lags,
    checked_order,
    checked_period,
    optional_count,
)
from skar.estimation.ar.fit import METHODS
from skar.estimation.records import ARMASettings, ARSettings

# An ARMA search costs a likelihood evaluation per coefficient and step.
MAX_ARMA_ORDER = 100
# The likelihood and the filter work on square matrices of the longest lag.
MAX_SEASONAL_ORDER = 10


def ar_settings(
    order: Any,
    method: Any,
    diff: Any,
    max_order: Any,
    fit_intercept: Any = True,
    lags: Any = None,
    alpha: Any = 0.0,
    period: Any = "auto",
    seasonal_diff: Any = 0,
    box_cox: Any = None,
    max_history: Any = None,
) -> ARSettings:
    """Check the parameters of an AR model, and replace method="auto" by the method."""
    order = checked_order("order", order, MAX_ORDER)
    alpha = real_number("alpha", alpha, low=0)
    method = one_of("method", method, ("auto", *METHODS))
    if lags is not None:
        lags = checked_lags(lags, order)
        order = max(lags, default=0)
        if method not in ("auto", "ols"):
            raise ValueError(
                f"method={method!r} cannot leave lags out. With lags=, use method='ols' or 'auto'."
            )
    if method == "auto":
        method = "ols" if alpha or lags is not None else "burg"
    return ARSettings(
        order=order,
        method=method,
        max_order=optional_count("max_order", max_order, high=MAX_ORDER),
        fit_intercept=flag("fit_intercept", fit_intercept),
        diff=checked_diff(diff),
        lags=lags,
        alpha=alpha,
        period=checked_period(period),
        seasonal_diff=_seasonal_diff(seasonal_diff),
        box_cox=checked_box_cox(box_cox),
        max_history=optional_count("max_history", max_history),
    )


def arma_settings(estimator: Any, method: str, d: float | None) -> ARMASettings:
    """Check the parameters that the ARMA and ARFIMA estimators share."""
    order = checked_order("order", estimator.order, MAX_ARMA_ORDER)
    ma_order = checked_order("ma_order", estimator.ma_order, MAX_ARMA_ORDER)
    if isinstance(order, str) and isinstance(ma_order, str) and order != ma_order:
        raise ValueError(
            f"The two orders are chosen together, by one criterion; got order={order!r} and "
            f"ma_order={ma_order!r}. Name the same one for both."
        )
    return ARMASettings(
        order=order,
        ma_order=ma_order,
        method=method,
        fit_intercept=flag("fit_intercept", estimator.fit_intercept),
        diff=checked_diff(estimator.diff),
        max_order=optional_count("max_order", estimator.max_order, high=MAX_ARMA_ORDER),
        max_ma_order=optional_count("max_ma_order", estimator.max_ma_order, high=MAX_ARMA_ORDER),
        d=d,
    )


def seasonal_arma_settings(estimator: Any, method: str) -> ARMASettings:
    """Check the parameters of an `ARMARegressor`, with its season and its transform."""
    settings = arma_settings(estimator, method, 0.0)._replace(
        period=checked_period(estimator.period),
        seasonal_order=checked_order(
            "seasonal_order", estimator.seasonal_order, MAX_SEASONAL_ORDER
        ),
        seasonal_ma_order=checked_order(
            "seasonal_ma_order", estimator.seasonal_ma_order, MAX_SEASONAL_ORDER
        ),
        seasonal_diff=_seasonal_diff(estimator.seasonal_diff),
        box_cox=checked_box_cox(estimator.box_cox),
    )
    chosen = {name: value for name, value in settings.orders.items() if isinstance(value, str)}
    if len(set(chosen.values())) > 1:
        given = ", ".join(f"{name}={value!r}" for name, value in chosen.items())
        raise ValueError(
            f"The orders are chosen together, by one criterion; got {given}. Name the same one "
            "for all."
        )
    return settings


def _seasonal_diff(value: Any) -> int | str:
    if isinstance(value, str):
        return one_of("seasonal_diff, if it is not 0 or 1,", value, ("auto",))
    if whole_number("seasonal_diff", value) > 1:
        raise ValueError(
            f"seasonal_diff counts the seasonal differences, and is 0, 1 or 'auto'; got {value}. "
            f"For a difference at lag {value}, use seasonal_diff=1 with period={value}."
        )
    return int(value)
