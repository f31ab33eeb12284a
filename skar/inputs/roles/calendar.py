"""Regressors that follow from the dates, such as the hour and the day of the week.

They have pandas' names and values, and are read from the local clock.
"""

from collections.abc import Callable, Sequence

import numpy as np

from skar.arrays import Array, full_nan
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex, encode


def _units_passed(unit: str, within: str) -> Callable[[Array], Array]:
    """A function that counts the whole units passed in a longer one, as hours in the day."""

    def count(times: Array) -> Array:
        passed = times.astype(f"M8[{unit}]") - times.astype(f"M8[{within}]")
        return np.asarray(passed.astype(np.int64))

    return count


def _day_of_week(times: Array) -> Array:
    return np.asarray((times.astype("M8[D]").astype(np.int64) + 3) % 7)  # 1970 began on a Thursday


def _iso_week(times: Array) -> Array:
    mondays = times.astype("M8[D]") - _day_of_week(times)
    return encode(mondays, "YYYYWW") % 100


FEATURES: dict[str, Callable[[Array], Array]] = {
    "minute": _units_passed("m", within="h"),
    "hour": _units_passed("h", within="D"),
    "dayofweek": _day_of_week,
    "day": lambda times: _units_passed("D", within="M")(times) + 1,
    "dayofyear": lambda times: _units_passed("D", within="Y")(times) + 1,
    "week": _iso_week,
    "month": lambda times: _units_passed("M", within="Y")(times) + 1,
    "quarter": lambda times: _units_passed("M", within="Y")(times) // 3 + 1,
    "year": lambda times: times.astype("M8[Y]").astype(np.int64) + 1970,
}


def are_dates(labels: TimeIndex | None) -> bool:
    """Whether the labels have a place in the calendar."""
    return labels is not None and labels.kind in ("date", "period")


def require_dates(features: Sequence[str], labels: TimeIndex | None, name: str = "X") -> None:
    """Refuse rows without dates, if there are features to make."""
    if features and not are_dates(labels):
        raise ValueError(
            f"calendar={list(map(plain_name, features))} is made from the dates, and {name} has "
            "none. Give it an index or a column of dates. In a pipeline, call "
            "set_output(transform='pandas'), or the transformers drop them."
        )


def calendar_values(features: Sequence[str], labels: TimeIndex | None, n: int) -> Array:
    """The (n, features) values, which are NaN without dates."""
    if labels is None or not features or not are_dates(labels):
        return full_nan(n, len(features))
    is_period = labels.kind == "period"
    times = labels.native().start_time.to_numpy() if is_period else labels.local_times()
    columns = []
    for name in features:
        if is_period and name in FEATURES:  # pandas goes by a period's last day, and fiscal years
            columns.append(getattr(labels.native(), name.replace("dayof", "day_of_")))
        else:
            columns.append(FEATURES[plain_name(name)](times))
    return np.column_stack(columns).astype(np.float64)


def plain_name(feature: str) -> str:
    """The name of a feature, less the mark by which an older model takes periods at their start."""
    return feature.removesuffix(" at start")


def calendar_at(features: Sequence[str], clock: Clock | None, offsets: Array) -> Array:
    """The (offsets, features) values on a clock; NaN where it cannot tell the date."""
    if clock is None or len(offsets) == 0:
        return full_nan(len(offsets), len(features))
    n_before = max(-int(offsets.min()), 0)
    n_after = max(int(offsets.max()) + 1, 0)
    values = full_nan(n_before + n_after, len(features))
    if n_before and (before := clock.labels_before(n_before)):
        values[n_before - len(before) : n_before] = calendar_values(features, before, len(before))
    if n_after:
        values[n_before:] = calendar_values(
            features, clock.labels_after(n_after, guess=True), n_after
        )
    return np.asarray(values[n_before + offsets])
