"""The parameters of `LagRegressor` and `LagFeatures`, checked and turned into settings."""

from collections.abc import Iterable
from typing import Any

from skar.arguments import MAX_ORDER, one_of, whole_number
from skar.base.parameters import checked_lags, distinct_counts
from skar.inputs.roles.calendar import FEATURES
from skar.lags.recursion import LagTerms


def lag_terms(order: Any, lags: Any, windows: Any) -> LagTerms:
    """Check ``order``, ``lags`` and ``windows``, and return the terms that they ask for."""
    sizes = () if windows is None else distinct_counts("windows", windows, "sizes, such as [7, 28]")
    if lags is None:
        lags = range(1, whole_number("order", order, low=0 if sizes else 1, high=MAX_ORDER) + 1)
    else:
        lags = checked_lags(lags, order)
    terms = LagTerms(tuple(lags), sizes)
    if not (terms.lags or sizes):
        raise ValueError("lags and windows are both empty. Name at least one lag or window.")
    return terms


def checked_calendar(value: Any) -> tuple[str, ...]:
    """Check that ``calendar`` lists known features, each once."""
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(f"calendar must be a list, such as ['hour', 'dayofweek']; got {value!r}.")
    names = tuple(str(one_of("each of calendar", each, tuple(FEATURES))) for each in value)
    if len(set(names)) < len(names):
        raise ValueError(f"calendar names a feature twice: {list(names)}. Name each once.")
    return names
