"""Notice several series stacked in one frame, where no repeated dates give that away."""

import re

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded
from skar.inputs.containers.reading import LabelledArray
from skar.inputs.roles.calendar import are_dates
from skar.inputs.time.labels import ID_NAMES, PANEL_ADVICE

_COUNTS_TIME = re.compile(r"t|ds|time|timestamp|time_idx|date|period|step|year", re.IGNORECASE)
# A year beside one of these, as in 2024 and "Mar", tells the time of a single series.
_PART_OF_YEAR = re.compile(r".*(season|quarter|qtr|mon|week|day|hour|year).*", re.IGNORECASE)


def warn_if_stacked(X: LabelledArray, regressors: tuple[int, ...]) -> None:
    """Warn of a column that is named like ids, or within whose levels the time starts anew."""
    names = X.value_names
    if not names:
        return
    times = [X.values[:, i] for i in regressors if _COUNTS_TIME.fullmatch(str(names[i]))]
    for i in regressors:
        name = str(names[i])
        column = X.column(i)
        if not isinstance(column, Coded):
            is_id = bool(ID_NAMES.fullmatch(name)) and _has_repeats(column)
        elif are_dates(X.labels):  # which rise, so the rows are one series
            is_id = False
        elif ID_NAMES.fullmatch(name):
            is_id = _has_repeats(column.codes)
        else:
            is_id = not _PART_OF_YEAR.fullmatch(name) and any(
                _restarts(time, column.codes) for time in times
            )
        if is_id:
            warn_of_input(
                f"Column {names[i]!r} looks like the ids of several series, but it is taken for a "
                f"regressor, and the rows for one series. {PANEL_ADVICE} If it is a regressor, "
                "rename it.",
            )


def _has_repeats(values: Array) -> bool:
    return 1 < len(np.unique(values)) <= len(values) / 2


def _restarts(times: Array, codes: Array) -> bool:
    """Whether the times repeat, but rise within each level."""
    order = np.argsort(codes, kind="stable")
    rises = np.diff(times[order]) > 0
    is_same_level = np.diff(codes[order]) == 0
    return len(np.unique(times)) < 0.8 * len(times) and bool(rises[is_same_level].all())
