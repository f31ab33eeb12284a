"""Row labels that tell the time: dates, periods or integers, from any frame library."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.storage.state import stored_as

_ISO = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d.*)?)?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@stored_as("stamps")
@dataclass(frozen=True)
class Stamps:
    """Rising labels. ``values`` are datetime64 (in UTC if there is a zone), or else integers."""

    values: Array
    kind: str  # "date", "period" or "integer"
    library: str = "pandas"
    name: Any = None
    zone: tzinfo | None = None
    freq: Any = None  # the pandas offset that the index declared, if any

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> "Stamps":
        return replace(self, values=self.values[rows].copy())

    def wall_clock(self) -> Array:
        """What the local clock shows."""
        return self.values + self._offsets(self.values)

    def at_wall_clock(self, wall: Array) -> "Stamps":
        """Stamps like these, at the given local times."""
        instants = wall - self._offsets(wall - self._offsets(wall))
        return replace(self, values=instants.astype(self.values.dtype))

    def _offsets(self, instants: Array) -> Array:
        if self.zone is None:
            return np.zeros((), "m8[D]")
        seconds = instants.astype("M8[s]").astype(np.int64).tolist()
        local = ((_EPOCH + timedelta(seconds=each)).astimezone(self.zone) for each in seconds)
        return np.array([each.utcoffset() for each in local], "m8[s]")

    def native(self) -> Any:
        """The labels as the user's library holds them; integers as an array."""
        if self.kind == "integer":
            return self.values
        if self.library != "pandas":
            series = nw.new_series(self.name or "", self.values, backend=self.library)  # type: ignore[arg-type]
            if self.zone is not None:
                zone = getattr(self.zone, "key", "UTC")
                series = series.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
            return series.to_native()
        import pandas as pd

        if self.kind == "period":
            return pd.PeriodIndex.from_ordinals(self.values, freq=self.freq, name=self.name)
        index = pd.DatetimeIndex(self.values, name=self.name)
        if self.zone is not None:
            index = index.tz_localize("UTC").tz_convert(self.zone)
        return pd.DatetimeIndex(index, freq="infer")


def from_pandas_index(index: Any) -> Stamps | None:
    """The stamps of a pandas index, or None if it does not tell the time."""
    import pandas as pd

    where = "The index"
    if isinstance(index, pd.PeriodIndex):
        _refuse_missing(index.hasnans, where)
        return _rising(Stamps(index.asi8, "period", name=index.name, freq=index.freq), where)
    if isinstance(index, pd.DatetimeIndex):
        naive = index if index.tz is None else index.tz_convert(None)
        stamps = Stamps(naive.to_numpy(), "date", name=index.name, zone=index.tz, freq=index.freq)
        return _rising(stamps, where)
    if getattr(index.dtype, "kind", "O") in "iu":
        rises = not index.hasnans and index.is_monotonic_increasing and index.is_unique
        return Stamps(np.array(index, np.int64), "integer") if rises else None
    if len(index) == 0 or not _looks_like_a_date(index[0]):
        return None
    return _from_objects(index.tolist(), "pandas", index.name, where)


def from_column(column: Any) -> Stamps | None:
    """The stamps in a narwhals Series, or None if it does not hold dates."""
    native, name, library = column.to_native(), column.name, column.implementation.value
    where = f"Column {name!r}"
    if library == "pandas" and type(native.dtype).__name__ in ("PeriodDtype", "DatetimeTZDtype"):
        import pandas as pd

        return from_pandas_index(pd.Index(native))
    if column.dtype == nw.Datetime or column.dtype == nw.Date:
        _refuse_missing(column.null_count() > 0, where)
        zone = getattr(column.dtype, "time_zone", None)
        if zone is not None:
            column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        values = np.asarray(column.to_numpy())
        values = values if values.dtype.kind == "M" else values.astype("M8[us]")
        return _rising(Stamps(values, "date", library, name, zone and ZoneInfo(zone)), where)
    if column.dtype.is_numeric():
        return None
    items = column.to_list()
    if not any(map(_looks_like_a_date, items[:10])):
        return None
    return _from_objects(items, library, name, where)


def _looks_like_a_date(item: Any) -> bool:
    return isinstance(item, date) or (isinstance(item, str) and bool(_ISO.fullmatch(item)))


def _from_objects(items: list[Any], library: str, name: Any, where: str) -> Stamps:
    moments = [_as_datetime(item, where) for item in items]
    zone = moments[-1].tzinfo
    if any((moment.tzinfo is None) != (zone is None) for moment in moments):
        raise ValueError(f"{where} mixes dates with and without a time zone. Use one kind.")
    # Fixed offsets that change with the season would make local midnights look uneven.
    if zone is None or not any(moment.hour or moment.minute or moment.second for moment in moments):
        zone = None
    else:
        moments = [moment.astimezone(UTC) for moment in moments]
    values = np.array([moment.replace(tzinfo=None) for moment in moments], "M8[us]")
    return _rising(Stamps(values, "date", library, name, zone), where)


def _as_datetime(item: Any, where: str) -> datetime:
    text = item.isoformat() if isinstance(item, date) else str(item)
    try:
        return datetime.fromisoformat(text + "-01" if len(text) == 7 else text)
    except ValueError:
        raise ValueError(
            f"{where} holds dates, but {item!r} is not an ISO date such as '2024-03-31'. "
            "Correct it, or convert the dates first, such as with pandas.to_datetime."
        ) from None


def _refuse_missing(has_missing: bool, where: str) -> None:
    if has_missing:
        raise ValueError(f"{where} has missing dates. Fill them in, or drop those rows.")


def _rising(stamps: Stamps, where: str) -> Stamps:
    values = stamps.values
    _refuse_missing(stamps.kind == "date" and bool(np.isnat(values).any()), where)
    faults = np.flatnonzero(values[1:] <= values[:-1])
    if len(faults):
        row = int(faults[0]) + 1
        if values[row] == values[row - 1]:
            fault, remedy = "repeat", "Keep one row per date; several series go in columns"
        else:
            fault, remedy = "descend", "Sort the rows by date, oldest first"
        raise ValueError(f"{where} has dates that {fault}, first at row {row}. {remedy}.")
    return stamps
