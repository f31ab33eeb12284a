"""Checks of the parameters that several families have."""

from collections.abc import Iterable
from typing import Any

from skar.arguments import MAX_ORDER, one_of, real_number, whole_number
from skar.estimation.criteria import CRITERIA
from skar.exceptions import warn_of_input

# The likelihood and the filter work on square matrices of the longest lag.
MAX_PERIOD = 2_000
_MAX_POWER = 5


def checked_period(value: Any) -> int | str:
    """Check that ``period`` is an integer from 1, or "auto"."""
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
    """Check that ``box_cox`` is a power, "auto" or None."""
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


def optional_count(name: str, value: Any, *, high: int | None = None) -> int | None:
    """Check that a parameter is None, or an integer from 0."""
    return None if value is None else whole_number(name, value, high=high)


def checked_order(name: str, value: Any, limit: int) -> int | str:
    """Check that an order is an integer from 0, or the name of a criterion."""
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
    """Check that ``diff`` is 0, 1, 2 or "auto"."""
    if isinstance(value, str):
        return one_of("diff, if it is not 0, 1 or 2,", value, ("auto",))
    return whole_number("diff", value, high=2)


def checked_lags(lags: Any, order: Any) -> tuple[int, ...]:
    """Check and sort ``lags``. Warn if ``order`` is set too, since they override it."""
    example = "lags, such as [1, 7] (for all lags up to p, use order=p)"
    checked = distinct_counts("lags", lags, example)
    if order not in (1, max(checked, default=0)):
        warn_of_input(
            f"order={order!r} has no effect, because lags={list(checked)} overrides it. Set only "
            "one of the two, and in a search try several lists of lags.",
        )
    return checked


def distinct_counts(name: str, value: Any, example: str) -> tuple[int, ...]:
    """Check and sort a list of different integers from 1. ``example`` goes in the error."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of {example}; got {value!r}.")
    counts = sorted(whole_number(f"each of {name}", each, low=1, high=MAX_ORDER) for each in value)
    if len(set(counts)) < len(counts):
        raise ValueError(f"{name} names a value twice: {counts}. Name each once.")
    return tuple(counts)
