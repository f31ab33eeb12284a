"""Read an index or a column as a `TimeIndex`, and check that it runs forwards.

Dates may be typed, or written as text. A MultiIndex may label one series, or stack many.
"""

import re
from datetime import date, datetime, timedelta, timezone, tzinfo
from itertools import product
from typing import Any
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.time.grids import infer_grid
from skar.inputs.time.index import TimeIndex

_CONVERT = "Convert them first, such as with pandas.to_datetime(..., format=...)."


def from_pandas_index(
    index: Any, date_format: str | None = None, where: str = "The index"
) -> TimeIndex | None:
    """The labels of a pandas index, or None if they do not tell the time."""
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        index = _time_level(index)
    if index is None or len(index) == 0:
        return None
    if isinstance(index, pd.RangeIndex):
        values = np.arange(index.start, index.stop, index.step)
        labels = TimeIndex(values, "integer", freq=index.step)
        if index.step > 0:
            return labels
        return _in_order(labels, where)
    if isinstance(index, pd.IntervalIndex):
        index = index.left
    elif isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), name=index.name)
    if index.dtype.kind in "iuf":
        return _from_numbers(index, where)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "Mm":
        column = nw.from_native(index.to_series(name=index.name), series_only=True)
        return _from_typed_column(column, "pandas", where)
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        _refuse_missing_dates(index.hasnans, where)
        if isinstance(index, pd.PeriodIndex):
            labels = TimeIndex(index.asi8, "period", name=index.name, freq=index.freq)
            return _in_order(labels, where)
        kind = "date" if index.dtype.kind == "M" else "duration"
        zone = getattr(index, "tz", None)
        in_utc = index if zone is None else index.tz_convert(None)
        values = in_utc.to_numpy()
        labels = TimeIndex(values, kind, name=index.name, zone=zone, freq=index.freq)
        return _in_order(labels, where)
    return _from_other_index(index, date_format, where)


def _from_other_index(index: Any, date_format: str | None, where: str) -> TimeIndex | None:
    """The labels of an index of text or of Python objects."""
    import pandas as pd

    first = index[0]
    if isinstance(first, pd.Period | timedelta | int | float | np.number | np.datetime64):
        typed = pd.Index(index.tolist(), name=index.name)
        if typed.dtype.kind in "iufMm" or isinstance(typed, pd.PeriodIndex):
            return from_pandas_index(typed, where=where)
        return None
    if isinstance(first, str) and re.fullmatch(r"-?\d+(\.\d+)?", first):
        numbers = pd.to_numeric(index.astype(object), errors="coerce")
        return _from_numbers(numbers, where)
    # cftime's dates cannot become labels, but their order can be checked.
    if hasattr(first, "calendar") and not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError(f"{where} has dates that descend or repeat. Sort the rows, oldest first.")
    if not is_date(first):
        return None
    labels = _from_objects(index.tolist(), "pandas", index.name, date_format, where)
    if labels is None:
        warn_of_input(
            f"{where} seems to hold dates, such as {first!r}, but their spelling is ambiguous or "
            f"unknown, so the rows are taken as consecutive, oldest first. {_CONVERT}",
        )
    return labels


def from_column(column: Any, name: Any, date_format: str | None) -> TimeIndex | None:
    """The labels in a narwhals Series, or None if it does not hold times."""
    native = column.to_native()
    library = column.implementation.value
    where = f"Column {name!r}"
    if library == "pandas" and (native.dtype.kind in "Mm" or hasattr(native.dtype, "freq")):
        import pandas as pd

        return from_pandas_index(pd.Index(native, name=name), where=where)
    if column.dtype in (nw.Datetime, nw.Date, nw.Duration):
        return _from_typed_column(column, library, where)
    if column.dtype.is_numeric() or not any(map(is_date, column.head(10).to_list())):
        return None
    items = column.to_list()
    labels = _from_objects(items, library, name, date_format, where)
    if labels is None:
        raise ValueError(
            f"{where} seems to hold dates, such as {items[0]!r}, but their spelling is ambiguous "
            f"or unknown. ISO dates, such as '2024-03-31', are always read. {_CONVERT}"
        )
    return labels


def from_iso_texts(texts: list[str], library: str, name: Any) -> tuple[TimeIndex, Array]:
    """The distinct instants among ISO dates in any order, and the position of each text's.

    Text does not sort by time where its offset or its spelling changes.
    """
    where = f"Column {name!r}"
    datetimes = [_as_datetime(text, where) for text in texts]
    instants = _from_datetimes(datetimes, library, name, where).values
    _, firsts, positions = np.unique(instants, return_index=True, return_inverse=True)
    return _from_datetimes([datetimes[i] for i in firsts], library, name, where), positions


def is_date(item: Any) -> bool:
    """Whether ``item`` is a date, or text that looks like one."""
    if isinstance(item, str):
        return _looks_like_a_date(item)
    return isinstance(item, date)


def _from_numbers(index: Any, where: str) -> TimeIndex | None:
    if index.hasnans:
        return None
    values = np.asarray(index.to_numpy())
    if values.dtype.kind in "iu":
        return _in_order(TimeIndex(values.astype(np.int64), "integer"), where)
    values = values.astype(np.float64)
    if not np.isfinite(values).all():
        return None
    return _in_order(TimeIndex(values, "float"), where)


def _from_typed_column(column: Any, library: str, where: str) -> TimeIndex | None:
    _refuse_missing_dates(column.null_count() > 0, where)
    name = column.name
    zone = getattr(column.dtype, "time_zone", None)
    kind = "duration" if column.dtype == nw.Duration else "date"
    if zone is not None:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    values = np.asarray(column.to_numpy())
    if values.dtype.kind not in "Mm":
        values = values.astype("M8[us]" if kind == "date" else "m8[us]")
    labels = TimeIndex(values, kind, library=library, name=name, zone=_named_zone(zone))
    return _in_order(labels, where)


def _named_zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if name[0] in "+-":
        return datetime.strptime(name, "%z").tzinfo
    return ZoneInfo(name)


def _from_objects(
    items: list[Any], library: str, name: Any, date_format: str | None, where: str
) -> TimeIndex | None:
    """The labels for Python dates or text. None if it is unclear how to read the text."""
    if any(isinstance(item, date) or is_iso(str(item)) for item in items[:10]):
        datetimes = [_as_datetime(item, where) for item in items]
        return _in_order(_from_datetimes(datetimes, library, name, where), where)
    texts = [str(item) for item in items]
    found = []
    for spelling, datetimes in _readings(texts, date_format).items():
        values = np.array(datetimes, "M8[us]")
        found.append(TimeIndex(values, "date", library=library, name=name, date_format=spelling))
    if len(found) == 1:
        return _in_order(found[0], where)
    rising = [each for each in found if (each.values[1:] > each.values[:-1]).all()]
    if found and not rising:
        return _in_order(found[0], where)  # which refuses them
    even = [each for each in rising if len(each) > 2 and infer_grid(each).is_regular]
    if len(even) != 1:
        return None
    warn_of_input(
        f"{where} holds dates that can be read with the day or with the month first. They are read "
        f"so that they are evenly spaced, with {items[1]!r} as {even[0].text(1)}. {_CONVERT}",
    )
    return even[0]


def _as_datetime(item: Any, where: str) -> datetime:
    _refuse_missing_dates(item is None or type(item).__name__ in ("NaTType", "NAType"), where)
    if isinstance(item, datetime):
        return item
    text = item.isoformat() if isinstance(item, date) else str(item)
    if len(text) == len("2024-03"):
        text += "-01"
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{where} holds dates, but {item!r} is not an ISO date such as '2024-03-31'. "
            "Correct it, or convert the dates first, such as with pandas.to_datetime."
        ) from None


def _from_datetimes(datetimes: list[datetime], library: str, name: Any, where: str) -> TimeIndex:
    zone = datetimes[-1].tzinfo
    if any((when.tzinfo is None) != (zone is None) for when in datetimes):
        raise ValueError(f"{where} mixes dates with and without a time zone. Use one kind.")
    local = np.array([when.replace(tzinfo=None) for when in datetimes], "M8[us]")
    if zone is None:
        return TimeIndex(local, "date", library, name)
    offsets = np.array([when.utcoffset() for when in datetimes], "m8[s]")
    # A bare offset changes with the season, so only each label's own gives its local time.
    own = offsets if isinstance(zone, timezone) else None
    return TimeIndex(local - offsets, "date", library, name, zone=zone, utc_offsets=own)


def _refuse_missing_dates(has_missing: bool, where: str) -> None:
    if has_missing:
        raise ValueError(f"{where} has missing dates. Fill them in, or drop those rows.")


def _in_order(labels: TimeIndex, where: str) -> TimeIndex | None:
    """``labels`` if they rise. Otherwise times are refused, and plain numbers are set aside."""
    values = labels.values
    is_fault = values[1:] <= values[:-1]
    if not is_fault.any():
        return labels
    row = int(is_fault.argmax()) + 1
    repeats = len(np.unique(values)) < len(values)
    share_falling = np.mean(values[1:] < values[:-1])
    is_shuffled = len(values) > 4 and 0.25 < share_falling < 0.75
    cause = ""
    if is_shuffled:
        cause = (
            " The rows look shuffled or resampled, as by train_test_split without shuffle=False "
            "or by bagging, which destroys a time series."
        )
    if labels.is_numeric:
        warn_of_input(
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


# Dates that are written as text.
_ISO = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d.*)?)?")
_MONTH = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_LONG_DATE_WORDS = re.compile(
    r"january|february|march|april|june|july|august|sept|(septem|octo|novem|decem)ber|[a-z]+day"
)
_QUARTER = re.compile(r"(?P<year>\d{4}) ?q(?P<quarter>[1-4])|q(?P<first>[1-4]) ?(?P<last>\d{4})")
_LIKE_A_DATE = re.compile(
    rf"\d+[-/.]\d+[-/.]\d+|\b{_MONTH.pattern}\W*\d|\d\W*{_MONTH.pattern}\b|q[1-4]\W*\d{{4}}"
    r"|\b[12]\d{3}(\W\d\d?\b|\W?[qmw]\d)|\b\d\d?\W[12]\d{3}\b"
)

# Formats of text whose separators have become single spaces, and whose months have three letters.
_DATES = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%y %m %d"),
    *("%b %d %Y", "%d %b %Y", "%Y %b %d", "%d%b%Y", "%b %d %y", "%d %b %y"),
    *("%b %Y", "%Y %b", "%m %Y", "%Y %m", "%Ym%m", "%b %y", "%G w%V %u"),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S %f", " %I:%M %p", " %I:%M:%S %p")


def is_iso(text: str) -> bool:
    """Whether ``text`` has the form of an ISO date."""
    return bool(_ISO.fullmatch(text))


def spells_a_date(text: str) -> bool:
    """Whether ``text`` can be read as a date. Ids such as "Market 2020" only resemble one."""
    words = re.findall(r"[a-z]{4,}", text.lower())
    return (
        _looks_like_a_date(text)
        and all(_LONG_DATE_WORDS.fullmatch(word) for word in words)
        and any(_parse([_normalised(text)], "".join(each)) for each in product(_DATES, _TIMES))
    )


def _looks_like_a_date(text: str) -> bool:
    """Whether a reader would take ``text`` for a date, whether or not it can be parsed."""
    return bool(_LIKE_A_DATE.search(text.lower()))


def _readings(texts: list[str], known_format: str | None) -> dict[str, list[datetime]]:
    """The distinct ways to read all of ``texts``, by format; only the known one, if that fits."""
    plain = [_normalised(text) for text in texts]
    if known_format is not None and (datetimes := _parse(plain, known_format)):
        return {known_format: datetimes}
    found: dict[str, list[datetime]] = {}
    times = _TIMES[1:] if ":" in plain[0] else _TIMES[:1]
    for date_format in map("".join, product(_DATES, times)):
        datetimes = _parse(plain, date_format)
        if datetimes and datetimes not in found.values() and _is_credible(datetimes, date_format):
            found[date_format] = datetimes
    return found


def _normalised(text: str) -> str:
    text = _WEEKDAY.sub("", text.lower().strip())
    text = _MONTH.sub(r"\1", text)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    text = re.sub(r"[-/.,\s]+", " ", text).strip()
    if found := _QUARTER.fullmatch(text):
        quarter = int(found["quarter"] or found["first"])
        year = found["year"] or found["last"]
        first_month = 3 * quarter - 2
        return f"{year} {first_month}"
    return re.sub(r"^(\d{4}) ?(w\d\d?)$", r"\1 \2 1", text)  # a week starts on its Monday


def _parse(texts: list[str], date_format: str) -> list[datetime]:
    try:
        return [datetime.strptime(text, date_format) for text in texts]
    except ValueError:
        return []


def _is_credible(datetimes: list[datetime], date_format: str) -> bool:
    """Whether a reading with a two-digit year puts the rows in order, as it might be a day."""
    if "%y" not in date_format:
        return True
    if date_format == "%b %y" and len({when.month for when in datetimes}) == 1:
        return False
    return sorted(datetimes) in (datetimes, datetimes[::-1])


# Telling a MultiIndex that labels one series from one that stacks many.
PANEL_ADVICE = (
    "If the rows belong to several series, use PanelRegressor, which takes such a long frame."
)

ID_NAMES = re.compile(r"(.*[_ ])?id|series", re.IGNORECASE)
_CALENDAR_PART_NAMES = re.compile(r"quarter|month|week|day|hour|minute|second", re.IGNORECASE)
_CALENDAR_PART_VALUES = re.compile(
    r"q[1-4]|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
    r"|\d\d?:\d\d(:\d\d)?",
    re.IGNORECASE,
)


def _time_level(index: Any) -> Any:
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
            "The index descends or repeats, but the rows are taken as consecutive time steps in "
            "the order given. Sort them with sort_index(), or give them one index of dates.",
        )
    return None


def _holds_times(level: Any) -> bool:
    if level.inferred_type == "string":
        return len(level) > 0 and _looks_like_a_date(str(level[0]))
    return level.inferred_type in ("datetime64", "datetime", "date", "period", "timedelta64")


def _is_calendar_part(level: Any, outer: Any) -> bool:
    """Whether ``level`` subdivides ``outer``, as months do years and hours do dates."""
    if _CALENDAR_PART_NAMES.fullmatch(str(level.name)) and not _is_an_id(outer):
        return True
    values = level.unique()
    if all(_CALENDAR_PART_VALUES.fullmatch(str(value)) for value in values):
        return not _is_an_id(outer)
    if values.dtype.kind not in "iu":
        return False
    if _holds_times(outer):
        # These are the hours, half hours or quarter hours of a day.
        return len(values) in (24, 48, 96) and np.ptp(values) == len(values) - 1
    are_years = outer.dtype.kind in "iu" and outer.min() >= 1000 and outer.max() < 3000
    return bool(are_years and values.min() == 1 and values.max() in (4, 12, 52, 53))


def _is_an_id(level: Any) -> bool:
    if _holds_times(level):
        return False
    if level.name is None:
        return bool(level.inferred_type == "string")
    name = str(level.name)
    return not (_CALENDAR_PART_NAMES.fullmatch(name) or re.search("(?i)y(ea)?r|date", name))


def _panel_error(index: Any) -> ValueError:
    return ValueError(
        f"The index has labels such as {index[0]}, whose times repeat, so the rows are not one "
        f"series. {PANEL_ADVICE} If they are one series, give them a single index of dates."
    )
