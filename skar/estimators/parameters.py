"""Checks of the estimators' parameters, which turn them into settings."""

from collections.abc import Iterable
from typing import Any

from skar.arguments import MAX_ORDER, flag, one_of, real_number, whole_number
from skar.estimation.ar.fit import METHODS
from skar.estimation.criteria import CRITERIA
from skar.estimation.records import ARMASettings, ARSettings
from skar.exceptions import warn_of_input
from skar.filtering.lag_recursion import LagTerms
from skar.inputs.roles.calendar import FEATURES

# An ARMA search costs a likelihood evaluation per coefficient and step.
MAX_ARMA_ORDER = 100
# The likelihood and the filter work on square matrices of the longest lag.
MAX_SEASONAL_ORDER = 10
MAX_PERIOD = 2_000
_MAX_POWER = 5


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
) -> ARSettings:
    """The settings of an AR model."""
    order = checked_order("order", order, MAX_ORDER)
    alpha = real_number("alpha", alpha, low=0)
    method = one_of("method", method, ("auto", *METHODS))
    if lags is not None:
        lags = _lags(lags)
        _warn_of_unused_order(order, lags)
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
    )


def arma_settings(estimator: Any, method: str, d: float | None) -> ARMASettings:
    """The settings of an ARMA or ARFIMA estimator."""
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
    """The settings of an ARMA estimator, with its season and its transform."""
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


def checked_period(value: Any) -> int | str:
    """A number of rows from 1, or "auto"."""
    if isinstance(value, str):
        return one_of("period, if it is not an integer,", value, ("auto",))
    period = whole_number("period", value, low=1)
    if period > MAX_PERIOD:
        raise ValueError(
            f"period={period} is above the limit of {MAX_PERIOD:,}. Model so long a season with a "
            "few sines and cosines as regressors."
        )
    return period


def checked_box_cox(value: Any) -> float | str | None:
    """A power, "auto" or None."""
    if value is None:
        return None
    if isinstance(value, str):
        return one_of("box_cox, if it is not a power (0 is the logarithm),", value, ("auto",))
    if isinstance(value, bool):
        raise TypeError(f"box_cox is a power (0 is the logarithm), 'auto' or None; got {value!r}.")
    if abs(real_number("box_cox", value)) > _MAX_POWER:
        raise ValueError(
            f"box_cox={value} is beyond the limit of -{_MAX_POWER}..{_MAX_POWER}. The usual powers "
            "lie from 0, the logarithm, to 1."
        )
    return float(value)


def _seasonal_diff(value: Any) -> int | str:
    if isinstance(value, str):
        return one_of("seasonal_diff, if it is not 0 or 1,", value, ("auto",))
    if whole_number("seasonal_diff", value) > 1:
        raise ValueError(
            f"seasonal_diff counts the seasonal differences, and is 0, 1 or 'auto'; got {value}. "
            f"For a difference at lag {value}, use seasonal_diff=1 with period={value}."
        )
    return int(value)


def lag_terms(order: Any, lags: Any, windows: Any) -> LagTerms:
    """The lags and the windows of `LagFeatures` or `LagRegressor`."""
    sizes = () if windows is None else _distinct("windows", windows, "sizes, such as [7, 28]")
    if lags is None:
        lags = range(1, whole_number("order", order, low=0 if sizes else 1, high=MAX_ORDER) + 1)
    else:
        lags = _lags(lags)
        _warn_of_unused_order(order, lags)
    terms = LagTerms(tuple(lags), sizes)
    if not (terms.lags or sizes):
        raise ValueError("lags and windows are both empty. Name at least one lag or window.")
    return terms


def checked_calendar(value: Any) -> tuple[str, ...]:
    """The names of calendar features, each once."""
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(f"calendar must be a list, such as ['hour', 'dayofweek']; got {value!r}.")
    names = tuple(str(one_of("each of calendar", each, tuple(FEATURES))) for each in value)
    if len(set(names)) < len(names):
        raise ValueError(f"calendar names a feature twice: {list(names)}. Name each once.")
    return names


def optional_count(name: str, value: Any, *, high: int | None = None) -> int | None:
    """None, or an integer from 0."""
    return None if value is None else whole_number(name, value, high=high)


def checked_order(name: str, value: Any, limit: int) -> int | str:
    """An integer from 0, or the name of a criterion."""
    if isinstance(value, str):
        return one_of(f"{name}, if it is not an integer,", value, CRITERIA)
    if isinstance(value, Iterable) and name.startswith("seasonal"):
        raise ValueError(
            f"{name} is one integer or a criterion; got {value!r}. For SARIMA's (P, D, Q, m), use "
            "seasonal_order=P, seasonal_diff=D, seasonal_ma_order=Q and period=m."
        )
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


def _warn_of_unused_order(order: Any, lags: tuple[int, ...]) -> None:
    if order not in (1, max(lags, default=0)):
        warn_of_input(
            "order",
            f"order={order!r} has no effect, because lags={list(lags)} overrides it. Set only one "
            "of the two, and in a search try several lists of lags.",
        )


def _distinct(name: str, value: Any, example: str) -> tuple[int, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of {example}; got {value!r}.")
    counts = sorted(whole_number(f"each of {name}", each, low=1, high=MAX_ORDER) for each in value)
    if len(set(counts)) < len(counts):
        raise ValueError(f"{name} names a value twice: {counts}. Name each once.")
    return tuple(counts)
