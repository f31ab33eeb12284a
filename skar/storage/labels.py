"""Dates, zones, frequencies and indexes as data, so that no version of pandas is built in.

`describe` gives a kind and its fields, which may need describing in their turn. `build` is its
inverse. A library is imported only to rebuild one of its own objects.
"""

import re
import sys
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np

Description = tuple[str, dict[str, Any]]


def describe(value: Any) -> Description | None:
    """The kind and the fields of ``value``, or None if it is nothing that this module knows."""
    if isinstance(value, tzinfo):
        return _describe_zone(value)
    if type(value) in (Decimal, UUID):  # as ids
        return type(value).__name__.lower(), {"text": str(value)}
    library = _library_of(value)
    if library == "datetime":
        return _describe_standard(value)
    if library == "pandas":
        return _describe_pandas(value)
    if library == "dateutil":
        return _describe_weekday(value)
    if library in ("polars", "pyarrow"):
        return _describe_column(value)
    return None


def build(kind: str, fields: dict[str, Any]) -> Any:
    """The value that `describe` described."""
    builders: dict[str, Callable[..., Any]] = {
        "zone": _build_zone,
        "fixed_zone": lambda offset: timezone(offset),
        "date": lambda text: date.fromisoformat(text),
        "time": lambda text: time.fromisoformat(text),
        "datetime": lambda text, zone: datetime.fromisoformat(text).replace(tzinfo=zone),
        "timedelta": timedelta,
        "decimal": lambda text: Decimal(text),
        "uuid": lambda text: UUID(text),
        "weekday": _build_weekday,
        "column": _build_column,
    }
    if kind in builders:
        return builders[kind](**fields)
    return _build_pandas(kind, fields)


def zone_name(zone: tzinfo) -> str | None:
    """The name of a zone of zoneinfo or of pytz, such as "Europe/Paris"."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _describe_zone(zone: Any) -> Description | None:
    library = _library_of(zone)
    name = zone_name(zone)
    if name and (library, name) != ("pytz", "UTC"):
        return "zone", {"name": name, "library": "zoneinfo"}
    if library == "dateutil":
        if type(zone).__name__ == "tzlocal":
            return "zone", {"name": None, "library": library}
        # dateutil tells a zone's name only as part of the path of its file.
        if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/|(?=\w))([\w/+-]+)'\)", repr(zone)):
            return "zone", {"name": found[1], "library": library}
    offset = zone.utcoffset(None)
    if offset is None:
        return None
    return "fixed_zone", {"offset": offset}


def _build_zone(name: str | None, library: str) -> Any:
    if library == "dateutil":
        from dateutil import tz

        return tz.tzlocal() if name is None else tz.gettz(name)
    return ZoneInfo(str(name))


def _describe_standard(value: Any) -> Description | None:
    if isinstance(value, datetime):
        return "datetime", {"text": value.replace(tzinfo=None).isoformat(), "zone": value.tzinfo}
    if isinstance(value, date | time):
        return type(value).__name__, {"text": value.isoformat()}
    if isinstance(value, timedelta):
        return "timedelta", {
            "days": value.days,
            "seconds": value.seconds,
            "microseconds": value.microseconds,
        }
    return None


def _describe_weekday(value: Any) -> Description | None:
    """The ``weekday=MO(2)`` of a ``DateOffset``."""
    if type(value).__name__ != "weekday":
        return None
    return "weekday", {"day": value.weekday, "n": value.n}


def _build_weekday(day: int, n: int | None) -> Any:
    from dateutil.relativedelta import weekdays

    return weekdays[day](n)


def _describe_pandas(value: Any) -> Description | None:
    pd = sys.modules["pandas"]
    if isinstance(value, pd.offsets.BaseOffset):
        return "frequency", _describe_frequency(value)
    if isinstance(value, pd.Timestamp):
        return "timestamp", {"instant": value.to_datetime64(), "zone": value.tz}
    if isinstance(value, pd.Timedelta):
        return "duration", {"length": value.to_timedelta64()}
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "freq": value.freq}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if not isinstance(value, pd.Index):
        return None
    fields = {"name": value.name, "freq": getattr(value, "freq", None)}
    if isinstance(value, pd.PeriodIndex):
        return "period_index", fields | {"values": value.asi8}
    if isinstance(value, pd.DatetimeIndex):
        instants = value if value.tz is None else value.tz_convert(None)
        return "date_index", fields | {"values": instants.to_numpy(), "zone": value.tz}
    if isinstance(value, pd.TimedeltaIndex):
        return "duration_index", fields | {"values": value.to_numpy()}
    return "index", {"name": value.name, "values": value.tolist()}


def _describe_frequency(offset: Any) -> dict[str, Any]:
    """By its class and arguments, as the short names changed between pandas 2 and pandas 3."""
    options = {name: value for name, value in offset.kwds.items() if value is not None}
    calendar = options.pop("calendar", None)
    if calendar is not None:
        options["holidays"] = np.array(calendar.holidays)
        if not np.array_equal(np.busdaycalendar(offset.weekmask).weekmask, calendar.weekmask):
            options["weekmask"] = "".join(str(int(works)) for works in calendar.weekmask)
    return {
        "name": type(offset).__name__,
        "n": offset.n,
        "normalize": offset.normalize,
        "options": options,
    }


def _build_pandas(kind: str, fields: dict[str, Any]) -> Any:
    import pandas as pd

    if kind == "frequency":
        options = dict(fields["options"])
        if "holidays" in options:
            options["holidays"] = list(options["holidays"])
        return getattr(pd.offsets, fields["name"])(fields["n"], fields["normalize"], **options)
    if kind == "timestamp":
        return _in_zone(pd.Timestamp(fields["instant"]), fields["zone"])
    if kind == "duration":
        return pd.Timedelta(fields["length"])
    if kind == "period":
        return pd.Period(**fields)
    if kind == "interval":
        return pd.Interval(**fields)
    values = fields["values"]
    name = fields["name"]
    if kind == "period_index":
        return pd.PeriodIndex.from_ordinals(values, freq=fields["freq"], name=name)
    if kind == "index":
        return pd.Index(values, name=name)
    index = _in_zone(pd.Index(values, name=name), fields.get("zone"))
    try:
        return type(index)(index, freq=fields["freq"])
    except ValueError:  # a day is 24 hours in pandas 2, and a calendar day in pandas 3
        return index


def _in_zone(instants: Any, zone: tzinfo | None) -> Any:
    if zone is None:
        return instants
    return instants.tz_localize("UTC").tz_convert(zone)


def _describe_column(value: Any) -> Description | None:
    """A polars Series, or a pyarrow array."""
    import narwhals.stable.v2 as nw

    column = nw.from_native(value, allow_series=True, pass_through=True)
    if not isinstance(column, nw.Series):
        return None
    zone = getattr(column.dtype, "time_zone", None)
    if zone is not None:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return "column", {
        "library": column.implementation.value,
        "name": column.name,
        "values": np.array(column.to_numpy()),
        "zone": zone,
    }


def _build_column(library: Any, name: str, values: Any, zone: str | None) -> Any:
    import narwhals.stable.v2 as nw

    column = nw.new_series(name, np.array(values), backend=library)
    if zone is not None:
        column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
    return column.to_native()
