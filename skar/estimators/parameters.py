"""Checks of the estimators' parameters, which turn them into settings."""

from collections.abc import Iterable
from typing import Any

from skar.arguments import MAX_ORDER, flag, one_of, real_number, whole_number
from skar.estimation.ar.fit import METHODS
from skar.estimation.criteria import CRITERIA
from skar.estimation.settings import ARMASettings, ARSettings
from skar.filtering.lag_terms import LagTerms

# An ARMA search costs a likelihood evaluation per coefficient and step.
MAX_ARMA_ORDER = 100


def ar_settings(
    order: Any,
    method: Any,
    diff: Any,
    max_order: Any,
    fit_intercept: Any = True,
    lags: Any = None,
    alpha: Any = 0.0,
) -> ARSettings:
    """The settings of an AR model."""
    order, alpha = _order("order", order, MAX_ORDER), real_number("alpha", alpha, low=0)
    method = one_of("method", method, ("auto", *METHODS))
    if lags is not None:
        lags = _lags(lags)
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
    )


def arma_settings(estimator: Any, method: str, d: float | None) -> ARMASettings:
    """The settings of an ARMA or ARFIMA estimator."""
    order = _order("order", estimator.order, MAX_ARMA_ORDER)
    ma_order = _order("ma_order", estimator.ma_order, MAX_ARMA_ORDER)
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


def lag_terms(order: Any, lags: Any, windows: Any) -> LagTerms:
    """The lags and the windows of `LagFeatures` or `LagRegressor`."""
    sizes = () if windows is None else _distinct("windows", windows, "sizes, such as [7, 28]")
    if lags is None:
        lags = range(1, whole_number("order", order, low=0 if sizes else 1, high=MAX_ORDER) + 1)
    terms = LagTerms(_lags(lags), sizes)
    if not (terms.lags or sizes):
        raise ValueError("lags and windows are both empty. Name at least one lag or window.")
    return terms


def optional_count(name: str, value: Any, *, high: int | None = None) -> int | None:
    """None, or an integer from 0."""
    return None if value is None else whole_number(name, value, high=high)


def _order(name: str, value: Any, limit: int) -> int | str:
    if isinstance(value, str):
        return one_of(f"{name}, if it is not an integer,", value, CRITERIA)
    if isinstance(value, Iterable):
        raise ValueError(
            f"{name} is one integer or a criterion; got {value!r}. For ARIMA's (p, d, q), use "
            "ARRegressor(p, diff=d) or ARMARegressor(p, q, diff=d). For chosen lags, use lags=."
        )
    return whole_number(name, value, high=limit)


def checked_diff(value: Any) -> int | str:
    """0, 1, 2 or "auto"."""
    if isinstance(value, str):
        return one_of("diff, if it is not 0, 1 or 2,", value, ("auto",))
    return whole_number("diff", value, high=2)


def _lags(value: Any) -> tuple[int, ...]:
    return _distinct("lags", value, "lags, such as [1, 7] (for all lags up to p, use order=p)")


def _distinct(name: str, value: Any, example: str) -> tuple[int, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of {example}; got {value!r}.")
    counts = sorted(whole_number(f"each of {name}", each, low=1, high=MAX_ORDER) for each in value)
    if len(set(counts)) < len(counts):
        raise ValueError(f"{name} names a value twice: {counts}. Name each once.")
    return tuple(counts)
