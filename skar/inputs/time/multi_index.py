"""Tell a MultiIndex that labels one series from one that stacks many."""

import re
from typing import Any

import numpy as np

from skar.exceptions import warn_of_input
from skar.inputs.time.text import looks_like_a_date

PANEL_ADVICE = (
    "If the rows belong to several series, use PanelRegressor, which takes such a long frame."
)

ID_NAMES = re.compile(r"(.*[_ ])?id|series", re.IGNORECASE)
_PART_NAMES = re.compile(r"quarter|month|week|day|hour|minute|second", re.IGNORECASE)
_PART_VALUES = re.compile(
    r"q[1-4]|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
    r"|\d\d?:\d\d(:\d\d)?",
    re.IGNORECASE,
)


def time_level(index: Any) -> Any:
    """The level that tells the time, or None where several do so together. Refuses a panel."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    times = [level for level in levels if _holds_times(level)]
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) <= 1:
        if times and varying and not _holds_times(varying[0]):
            raise _panel_error(index)
        numbers = [level for level in levels[::-1] if level.dtype.kind in "iuf"]
        return next(iter([*varying, *times, *numbers]), None)
    for level in [*times, *levels]:
        if level.is_unique and (_holds_times(level) or level.dtype.kind in "iuf"):
            return level
    outer, *inner = varying
    if not all(_is_calendar_part(level, outer) for level in inner):
        raise _panel_error(index)
    if not (outer.is_monotonic_increasing and index.is_unique):
        warn_of_input(
            "order",
            "The index descends or repeats, but the rows are taken as consecutive time steps in "
            "the order given. Sort them with sort_index(), or give them one index of dates.",
        )
    return None


def _holds_times(level: Any) -> bool:
    if level.inferred_type == "string":
        return len(level) > 0 and looks_like_a_date(str(level[0]))
    return level.inferred_type in ("datetime64", "datetime", "date", "period", "timedelta64")


def _is_calendar_part(level: Any, outer: Any) -> bool:
    """Whether ``level`` subdivides ``outer``, as months do years and hours do dates."""
    if _PART_NAMES.fullmatch(str(level.name)) and not _is_an_id(outer):
        return True
    values = level.unique()
    if all(_PART_VALUES.fullmatch(str(value)) for value in values):
        return not _is_an_id(outer)
    if values.dtype.kind not in "iu":
        return False
    if _holds_times(outer):
        return len(values) in (24, 48, 96) and np.ptp(values) == len(values) - 1
    are_years = outer.dtype.kind in "iu" and outer.min() >= 1000 and outer.max() < 3000
    return bool(are_years and values.min() == 1 and values.max() in (4, 12, 52, 53))


def _is_an_id(level: Any) -> bool:
    if _holds_times(level):
        return False
    if level.name is None:
        return bool(level.inferred_type == "string")
    return not (
        _PART_NAMES.fullmatch(str(level.name)) or re.search("(?i)y(ea)?r|date", str(level.name))
    )


def _panel_error(index: Any) -> ValueError:
    return ValueError(
        f"The index has labels such as {index[0]}, whose times repeat, so the rows are not one "
        f"series. {PANEL_ADVICE} If they are one series, give them a single index of dates."
    )
