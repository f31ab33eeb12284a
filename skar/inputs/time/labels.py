"""Read an index or a column as a `TimeIndex`, and check that it runs forwards."""

import re
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np

from skar.exceptions import warn_of_input
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.infer_grid import infer_grid
from skar.inputs.time.multi_index import PANEL_ADVICE, time_level
from skar.inputs.time.text import is_iso, looks_like_a_date, readings

_CONVERT = "Convert them first, such as with pandas.to_datetime(..., format=...)."


def from_pandas_index(
    index: Any, date_format: str | None = None, where: str = "The index"
) -> TimeIndex | None:
    """The labels of a pandas index, or None if they do not tell the time."""
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        index = time_level(index)
    if index is None or len(index) == 0:
        return None
    if isinstance(index, pd.RangeIndex):
        values = np.arange(index.start, index.stop, index.step)
        labels = TimeIndex(values, "integer", freq=index.step)
        return labels if index.step > 0 else _in_order(labels, where)
    if isinstance(index, pd.IntervalIndex):
        index = index.left
    elif isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), name=index.name)
    if index.dtype.kind in "iuf":
        return None if index.hasnans else _from_numbers(index.to_numpy(), where)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "Mm":
        column = nw.from_native(index.to_series(name=index.name), series_only=True)
        return _from_typed_column(column, "pandas", where)
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        _refuse_missing(index.hasnans, where)
        if isinstance(index, pd.PeriodIndex):
            return _in_order(
                TimeIndex(index.asi8, "period", name=index.name, freq=index.freq), where
            )
        zone, kind = getattr(index, "tz", None), "date" if index.dtype.kind == "M" else "duration"
        values = (index if zone is None else index.tz_convert(None)).to_numpy()
        labels = TimeIndex(values, kind, name=index.name, zone=zone, freq=index.freq)
        return _in_order(labels, where)
    return _from_other_index(index, date_format, where)


def _from_other_index(index: Any, date_format: str | None, where: str) -> TimeIndex | None:
    """An index of text or of Python objects."""
    import pandas as pd

    first = index[0]
    if isinstance(first, pd.Period | timedelta | int | float | np.number | np.datetime64):
        typed = pd.Index(index.tolist(), name=index.name)
        is_typed = typed.dtype.kind in "iufMm" or isinstance(typed, pd.PeriodIndex)
        return from_pandas_index(typed, None, where) if is_typed else None
    if isinstance(first, str) and re.fullmatch(r"-?\d+(\.\d+)?", first):
        numbers = pd.to_numeric(index.astype(object), errors="coerce")
        return None if numbers.hasnans else _from_numbers(numbers.to_numpy(), where)
    if hasattr(first, "calendar") and not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError(f"{where} has dates that descend or repeat. Sort the rows, oldest first.")
    if not _is_date(first):
        return None
    labels = _from_objects(index.tolist(), "pandas", index.name, date_format, where)
    if labels is None:
        warn_of_input(
            "spelling",
            f"{where} seems to hold dates, such as {first!r}, but their spelling is ambiguous or "
            f"unknown, so the rows are taken as consecutive, oldest first. {_CONVERT}",
        )
    return labels


def from_column(column: Any, name: Any, date_format: str | None) -> TimeIndex | None:
    """The labels in a narwhals Series, or None if it does not hold times."""
    native, library, where = column.to_native(), column.implementation.value, f"Column {name!r}"
    if library == "pandas" and (native.dtype.kind in "Mm" or hasattr(native.dtype, "freq")):
        import pandas as pd

        return from_pandas_index(pd.Index(native, name=name), None, where)
    if column.dtype in (nw.Datetime, nw.Date, nw.Duration):
        return _from_typed_column(column, library, where)
    if column.dtype.is_numeric() or not any(map(_is_date, column.head(10).to_list())):
        return None
    items = column.to_list()
    labels = _from_objects(items, library, name, date_format, where)
    if labels is None:
        raise ValueError(
            f"{where} seems to hold dates, such as {items[0]!r}, but their spelling is ambiguous "
            f"or unknown. ISO dates, such as '2024-03-31', are always read. {_CONVERT}"
        )
    return labels


def _is_date(item: Any) -> bool:
    return isinstance(item, date) or (isinstance(item, str) and looks_like_a_date(item))


def _from_numbers(values: Any, where: str) -> TimeIndex | None:
    values = np.asarray(values)
    if values.dtype.kind in "iu":
        return _in_order(TimeIndex(values.astype(np.int64), "integer"), where)
    values = values.astype(np.float64)
    if not np.isfinite(values).all():
        return None
    return _in_order(TimeIndex(values, "float"), where)


def _from_typed_column(column: Any, library: str, where: str) -> TimeIndex | None:
    _refuse_missing(column.null_count() > 0, where)
    name, zone = column.name, getattr(column.dtype, "time_zone", None)
    kind = "duration" if column.dtype == nw.Duration else "date"
    if zone is not None:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    values = np.asarray(column.to_numpy())
    if values.dtype.kind not in "Mm":
        values = values.astype("M8[us]" if kind == "date" else "m8[us]")
    return _in_order(TimeIndex(values, kind, library, name, zone=_named_zone(zone)), where)


def _named_zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    return datetime.strptime(name, "%z").tzinfo if name[0] in "+-" else ZoneInfo(name)


def _from_objects(
    items: list[Any], library: str, name: Any, date_format: str | None, where: str
) -> TimeIndex | None:
    """From Python dates or text. None if there is no telling how the text is to be read."""
    if any(isinstance(item, date) or is_iso(str(item)) for item in items[:10]):
        moments = [_as_datetime(item, where) for item in items]
        return _in_order(_from_datetimes(moments, library, name, where), where)
    found = [
        TimeIndex(np.array(moments, "M8[us]"), "date", library, name, date_format=spelling)
        for spelling, moments in readings([str(item) for item in items], date_format).items()
    ]
    if len(found) == 1:
        return _in_order(found[0], where)
    rising = [each for each in found if (each.values[1:] > each.values[:-1]).all()]
    if found and not rising:
        return _in_order(found[0], where)
    even = [each for each in rising if len(each) > 2 and infer_grid(each).is_regular]
    if len(even) != 1:
        return None
    warn_of_input(
        "spelling",
        f"{where} holds dates that can be read with the day or with the month first. They are read "
        f"so that they are evenly spaced, with {items[1]!r} as {even[0].text(1)}. {_CONVERT}",
    )
    return even[0]


def _as_datetime(item: Any, where: str) -> datetime:
    _refuse_missing(item is None or type(item).__name__ in ("NaTType", "NAType"), where)
    if isinstance(item, datetime):
        return item
    text = item.isoformat() if isinstance(item, date) else str(item)
    try:
        return datetime.fromisoformat(text + "-01" if len(text) == 7 else text)
    except ValueError:
        raise ValueError(
            f"{where} holds dates, but {item!r} is not an ISO date such as '2024-03-31'. "
            "Correct it, or convert the dates first, such as with pandas.to_datetime."
        ) from None


def _from_datetimes(moments: list[datetime], library: str, name: Any, where: str) -> TimeIndex:
    zone = moments[-1].tzinfo
    if any((moment.tzinfo is None) != (zone is None) for moment in moments):
        raise ValueError(f"{where} mixes dates with and without a time zone. Use one kind.")
    local = np.array([moment.replace(tzinfo=None) for moment in moments], "M8[us]")
    if zone is None:
        return TimeIndex(local, "date", library, name)
    offsets = np.array([moment.utcoffset() for moment in moments], "m8[s]")
    # A bare offset changes with the season, so only each label's own gives its local time.
    own = offsets if isinstance(zone, timezone) else None
    return TimeIndex(local - offsets, "date", library, name, zone=zone, utc_offsets=own)


def _refuse_missing(has_missing: bool, where: str) -> None:
    if has_missing:
        raise ValueError(f"{where} has missing dates. Fill them in, or drop those rows.")


def _in_order(labels: TimeIndex, where: str) -> TimeIndex | None:
    """``labels`` if they rise. Otherwise times are refused, and plain numbers are set aside."""
    values = labels.values
    is_fault = values[1:] <= values[:-1]
    if not is_fault.any():
        return labels
    row, repeats = int(is_fault.argmax()) + 1, len(np.unique(values)) < len(values)
    is_shuffled = 0.25 < np.mean(values[1:] < values[:-1]) < 0.75 and len(values) > 4
    cause = ""
    if is_shuffled:
        cause = (
            " The rows look shuffled or resampled, as by train_test_split without shuffle=False "
            "or by bagging, which destroys a time series."
        )
    if labels.is_numeric:
        warn_of_input(
            "order",
            f"{where} {'repeats' if repeats else 'descends'}, first at row {row}, but the rows are "
            f"taken as consecutive time steps in the order given.{cause} If the labels tell the "
            "time, sort by them with sort_index(). If not, drop them with reset_index(drop=True).",
        )
        return None
    if repeats:
        raise ValueError(
            f"{where} has dates that repeat, and row {row} is the first that is out of order."
            f"{cause} Keep one row per date. {PANEL_ADVICE}"
        )
    raise ValueError(
        f"{where} has dates that descend, first at row {row}.{cause} Sort the rows by date, "
        "oldest first."
    )
