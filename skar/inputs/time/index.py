"""Row labels that tell the time, in one form whatever library they came from.

Integer labels may stand for dates, as 20240331, 202403, 20241 and the ISO week 202413 do. `decode`
and `encode` convert between the two.
"""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.storage.labels import zone_name
from skar.storage.state import stored_as

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@stored_as("time_index")
@dataclass(frozen=True)
class TimeIndex:
    """Row labels that rise with time."""

    values: Array  # (rows,) dates are datetime64, in UTC if there is a zone. Periods are ordinals
    kind: str  # "date", "period", "duration", "integer" or "float"
    library: str = "pandas"  # the library to give them back in
    name: Any = None  # of the index or the column
    zone: tzinfo | None = None
    freq: Any = None  # what a pandas index declared: an offset, or the step of a range
    utc_offsets: Array | None = None  # (rows,) for text that has them but names no zone
    date_format: str | None = None  # for text that is not ISO

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> Self:
        offsets = None if self.utc_offsets is None else self.utc_offsets[rows].copy()
        return replace(self, values=self.values[rows].copy(), utc_offsets=offsets)

    @property
    def is_numeric(self) -> bool:
        """Whether the labels are plain numbers, which may be times or may be left over."""
        return self.kind in ("integer", "float")

    @property
    def may_be_default(self) -> bool:
        """Whether the labels start at 0, as they do where nobody has set them."""
        return self.is_numeric and bool(self.values[0] == 0)

    def with_values(self, values: Array) -> Self:
        """Other labels of the same kind."""
        return replace(self, values=values, utc_offsets=None)

    def local_times(self) -> Array:
        """What the local clock shows at each date."""
        if self.utc_offsets is not None:
            return np.asarray(self.values + self.utc_offsets)
        if self.zone is None:
            return self.values
        seconds = self.values.astype("M8[s]").astype(np.int64)
        # Clocks do not change and change back within a fortnight, so where the first and the last
        # label of one have the same offset, so do those between.
        fortnights = seconds // (14 * 86400)
        firsts = np.flatnonzero(np.diff(fortnights, prepend=fortnights[:1] - 1))
        sizes = np.diff(firsts, append=len(seconds))
        lasts = firsts + sizes - 1
        at_first = self._offsets(seconds[firsts])
        offsets = np.repeat(at_first, sizes)
        is_long = sizes > 1
        changes = np.zeros(len(firsts), bool)
        changes[is_long] = self._offsets(seconds[lasts[is_long]]) != at_first[is_long]
        is_unsure = np.repeat(changes, sizes)
        offsets[is_unsure] = self._offsets(seconds[is_unsure])
        return np.asarray(self.values + offsets)

    def _offsets(self, seconds: Array) -> Array:
        """The zone's offset from UTC at each of these seconds since 1970."""
        offsets = []
        for second in seconds.tolist():
            moment = _EPOCH + timedelta(seconds=second)
            offset = moment.astimezone(self.zone).utcoffset() or timedelta()
            offsets.append(offset // timedelta(seconds=1))
        return np.array(offsets, np.int64).astype("m8[s]")

    def at_local_times(self, local: Array) -> Self:
        """Labels at these local times of the zone.

        A time that the clock skips moves later, and a time that it repeats is taken as the earlier
        one.
        """
        if self.zone is not None:
            day = np.timedelta64(1, "D")
            before = self._utc_offsets_at(local - day)
            after = self._utc_offsets_at(local + day)
            fits_before = self._utc_offsets_at(local - before) == before
            fits_after = self._utc_offsets_at(local - after) == after
            local = local - np.where(fits_after & ~fits_before, after, before)
        return self.with_values(local.astype(self.values.dtype))

    def _utc_offsets_at(self, instants: Array) -> Array:
        return np.asarray(self.with_values(instants).local_times() - instants)

    def native(self) -> Any:
        """The labels as the user's library holds them; plain numbers as an array."""
        if self.is_numeric:
            return self.values
        if self.library != "pandas":
            series = nw.new_series(self.name or "", self.values, backend=self.library)  # type: ignore[arg-type]
            if self.zone is not None:
                series = series.dt.replace_time_zone("UTC").dt.convert_time_zone(self._zone_name())
            return series.to_native()
        import pandas as pd

        if self.kind == "period":
            return pd.PeriodIndex.from_ordinals(self.values, freq=self.freq, name=self.name)
        index = pd.Index(self.values, name=self.name)
        if self.zone is not None:
            index = index.tz_localize("UTC").tz_convert(self.zone)
        try:
            return type(index)(index, freq="infer")
        except (ValueError, OverflowError):  # pandas infers only within the years 1678..2261
            return index

    def _zone_name(self) -> str:
        assert self.zone is not None
        name = zone_name(self.zone)
        if name:
            return name
        offset = self.zone.utcoffset(None)
        if not offset:
            return "UTC"
        hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
        is_east = offset > timedelta(0)
        if self.library == "pyarrow":
            return f"{'+' if is_east else '-'}{hours:02}:{minutes:02}"
        # polars takes named zones only. Those of fixed offsets count hours westwards.
        if minutes:
            return "UTC"
        return f"Etc/GMT{'-' if is_east else '+'}{hours}"

    def describe(self) -> str:
        """The kind of label, in words."""
        if self.kind == "period":
            return f"periods of {self.native().freqstr}"
        if self.kind == "date":
            return f"dates {'without' if self.zone is None else 'with'} a time zone"
        return f"{self.kind}s"

    def text(self, row: int) -> str:
        """One label, for a message."""
        label = self.with_values(self.values[[row]]).native()[0]
        return str(label).removesuffix(" 00:00:00")


# For each code, what the year is multiplied by.
CODES = {"YYYYMMDD": 10_000, "YYYYMM": 100, "YYYYWW": 100, "YYYYQ": 10}
_YEARS = range(1700, 2200)


def decode(labels: TimeIndex, code: str) -> TimeIndex | None:
    """The dates that ``labels`` stand for, or None if any is not a valid ``code``."""
    if labels.kind != "integer":
        return None
    first_year = int(labels.values[0]) // CODES[code]
    last_year = int(labels.values[-1]) // CODES[code]
    if first_year not in _YEARS or last_year not in _YEARS:
        return None
    year, rest = np.divmod(labels.values, CODES[code])
    january = (year - 1970).astype("M8[Y]").astype("M8[M]")
    if code == "YYYYWW":
        # The first ISO week is the one that holds the 4th of January.
        monday = np.busday_offset(january.astype("M8[D]"), 0, "forward", "Thu") - 3
        days = monday + 7 * (rest - 1)
    elif code == "YYYYMMDD":
        month, day = np.divmod(rest, 100)
        days = (january + (month - 1)).astype("M8[D]") + (day - 1)
    else:
        n_months = 3 if code == "YYYYQ" else 1
        days = (january + (rest - 1) * n_months).astype("M8[D]")
    # An invalid code, such as a 13th month, has run over into a date with another code.
    if not np.array_equal(encode(days, code), labels.values):
        return None
    return TimeIndex(days, "date")


def encode(days: Array, code: str) -> Array:
    """The integers that stand for ``days``."""
    if code == "YYYYWW":
        days = days + 3  # a week belongs to the year of its Thursday
    years = days.astype("M8[Y]")
    months = days.astype("M8[M]")
    month = (months - years).astype(np.int64) + 1
    if code == "YYYYMMDD":
        day = (days - months).astype(np.int64) + 1
        rest = 100 * month + day
    elif code == "YYYYMM":
        rest = month
    elif code == "YYYYWW":
        rest = (days - years).astype(np.int64) // 7 + 1
    else:
        rest = (month - 1) // 3 + 1
    return np.asarray((years.astype(np.int64) + 1970) * CODES[code] + rest)
