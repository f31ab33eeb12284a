"""Grids of time steps. Each counts the steps between labels, and continues past a label."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.inputs.time.codes import decode, encode
from skar.inputs.time.index import TimeIndex
from skar.storage.state import stored_as

MONTH_END = 31
MONDAY_TO_FRIDAY = "1111100"
# A float label may miss its grid point by this share of a step, as 1949.083 misses February.
FLOAT_TOLERANCE = 0.1

_ONE_DAY = np.timedelta64(1, "D")
_DAY_ZERO = np.datetime64("1970-01-01")


@stored_as("uniform_grid")
@dataclass(frozen=True)
class UniformGrid:
    """Steps of one ``size``, in numbers, periods or elapsed time."""

    size: Any
    is_business = False

    def count(self, origin: TimeIndex, labels: TimeIndex) -> Array | None:
        """The steps from the one label ``origin`` to each of ``labels``; None if one is off it."""
        elapsed = labels.values - origin.values[0]
        if elapsed.dtype.kind != "f":
            return None if (elapsed % self.size).any() else np.asarray(elapsed // self.size)
        steps = np.rint(elapsed / self.size)
        is_near = np.abs(elapsed / self.size - steps) <= FLOAT_TOLERANCE
        return steps.astype(np.int64) if is_near.all() else None

    def advance(self, origin: TimeIndex, steps: Array) -> TimeIndex | None:
        """The labels that lie ``steps`` after ``origin``; None if the grid cannot name them."""
        return origin.with_values(origin.values[0] + steps * self.size)

    def describe(self, like: TimeIndex) -> str:
        """One step, in words."""
        if like.kind == "period":
            return f"{self.size // like.freq.n} of the {like.describe()}"
        if like.is_numeric:
            return f"{self.size:g} in the index"
        seconds = self.size / np.timedelta64(1, "s")
        for length, name in ((86400, "day"), (3600, "hour"), (60, "minute"), (1, "second")):
            if seconds % length == 0:
                return _counted(int(seconds // length), name)
        return f"{seconds:g} seconds"


@stored_as("calendar_grid")
@dataclass(frozen=True)
class CalendarGrid:
    """Steps of ``size`` units of the local calendar.

    The units are "day", "business day", "month" (on the given ``days`` of each), and a month's
    "first weekday", "last weekday" or "any day".
    """

    unit: str
    size: int = 1
    days: tuple[int, ...] = ()
    weekmask: str = MONDAY_TO_FRIDAY
    holidays: Array | None = None
    time_of_day: np.timedelta64 | None = None  # by default, that of the origin

    @property
    def is_business(self) -> bool:
        """Whether rows are working days, among which holidays are usual."""
        return self.unit == "business day" and self.size == 1 and self.weekmask.count("1") > 3

    def count(self, origin: TimeIndex, labels: TimeIndex) -> Array | None:
        """The steps from the one label ``origin`` to each of ``labels``; None if one is off it."""
        start = origin.local_times()
        if labels.utc_offsets is None:
            labels = replace(labels, zone=origin.zone)
        numbers = self.number(labels, labels.local_times(), self._time_of_day(start))
        if numbers is None:
            return None
        steps, rest = np.divmod(numbers - self._numbers(start.astype("M8[D]")), self.size)
        return None if rest.any() else steps

    def number(self, labels: TimeIndex, local: Array, time_of_day: Any) -> Array | None:
        """The serial number of each label's unit, or None if a label is not where it should be."""
        days = local.astype("M8[D]")
        numbers = self._numbers(days)
        if self.unit == "any day":
            return numbers
        if (self._dates(numbers) != days).any():
            return None
        is_off = local - days != time_of_day
        if is_off.any():
            # Another time is excused on a day whose clock skips the usual one.
            usual = days[is_off] + time_of_day
            if (
                labels.zone is None
                or (labels.at_local_times(usual[:9]).local_times() == usual[:9]).any()
            ):
                return None
        return numbers

    def advance(self, origin: TimeIndex, steps: Array) -> TimeIndex | None:
        """The labels that lie ``steps`` after ``origin``; None if the grid cannot name them."""
        if self.unit == "any day":
            return None
        start = origin.local_times()
        dates = self._dates(self._numbers(start.astype("M8[D]")) + steps * self.size)
        return origin.at_local_times(dates + self._time_of_day(start))

    def describe(self, like: TimeIndex) -> str:
        """One step, in words."""
        if len(self.days) > 1:
            return f"1/{len(self.days)} of a month"
        if self.unit == "business day":
            return _counted(self.size, self.unit)
        if self.unit == "day":
            return _counted(self.size, "day") if self.size % 7 else _counted(self.size // 7, "week")
        if self.size % 12 == 0:
            return _counted(self.size // 12, "year")
        return "1 quarter" if self.size == 3 else _counted(self.size, "month")

    def _time_of_day(self, start: Array) -> Any:
        return (start - start.astype("M8[D]"))[0] if self.time_of_day is None else self.time_of_day

    def _calendar(self) -> np.busdaycalendar:
        return np.busdaycalendar(self.weekmask, [] if self.holidays is None else self.holidays)

    def _numbers(self, days: Array) -> Array:
        if self.unit == "day":
            return days.astype(np.int64)
        if self.unit == "business day":
            calendar = self._calendar()
            zero = np.busday_offset(_DAY_ZERO, 0, roll="forward", busdaycal=calendar)
            return np.asarray(np.busday_count(zero, days, busdaycal=calendar))
        months = days.astype("M8[M]")
        if len(self.days) <= 1:
            return months.astype(np.int64)
        day_of_month = (days - months).astype(np.int64) + 1
        part = np.searchsorted(self.days[:-1], day_of_month)
        return np.asarray(months.astype(np.int64) * len(self.days) + part)

    def _dates(self, numbers: Array) -> Array:
        if self.unit == "day":
            return numbers.astype("M8[D]")
        if self.unit == "business day":
            dates = np.busday_offset(_DAY_ZERO, numbers, roll="forward", busdaycal=self._calendar())
            return np.asarray(dates)
        months, part = np.divmod(numbers, max(len(self.days), 1))
        first = months.astype("M8[M]").astype("M8[D]")
        last = (months + 1).astype("M8[M]").astype("M8[D]") - _ONE_DAY
        if self.unit == "month":
            return np.asarray(np.minimum(first + (np.array(self.days)[part] - 1) * _ONE_DAY, last))
        if self.unit == "first weekday":
            return np.asarray(np.busday_offset(first, 0, roll="forward"))
        return np.asarray(np.busday_offset(last, 0, roll="backward"))


@stored_as("offset_grid")
@dataclass(frozen=True)
class OffsetGrid:
    """A pandas frequency that no other grid covers, such as business hours."""

    offset: Any

    @property
    def is_business(self) -> bool:
        """Whether rows are working days, among which holidays are usual."""
        return type(self.offset).__name__.endswith("BusinessDay") and self.offset.n == 1

    def count(self, origin: TimeIndex, labels: TimeIndex) -> Array | None:
        """The steps from the one label ``origin`` to each of ``labels``; None if one is off it."""
        import pandas as pd

        start = _in_pandas(origin)[0]
        dates = _in_pandas(origin.with_values(labels.values))
        points = pd.date_range(min(start, dates[0]), max(start, dates[-1]), freq=self.offset)
        found = points.get_indexer(dates.insert(0, start))
        return None if (found < 0).any() else np.asarray(found[1:] - found[0])

    def advance(self, origin: TimeIndex, steps: Array) -> TimeIndex | None:
        """The labels that lie ``steps`` after ``origin``, which must be consecutive."""
        import pandas as pd

        first = _in_pandas(origin)[0]
        if len(steps) and steps[0]:
            first = first + int(steps[0]) * self.offset
        dates = pd.date_range(first, periods=len(steps), freq=self.offset)
        dates = dates if dates.tz is None else dates.tz_convert(None)
        return origin.with_values(dates.to_numpy().astype(origin.values.dtype))

    def describe(self, like: TimeIndex) -> str:
        """One step, in words."""
        return f"the pandas frequency {self.offset.freqstr}"


@stored_as("coded_grid")
@dataclass(frozen=True)
class CodedGrid:
    """A calendar grid whose dates are written as integers, such as 202403."""

    code: str
    calendar: CalendarGrid

    @property
    def is_business(self) -> bool:
        """Whether rows are working days, among which holidays are usual."""
        return self.calendar.is_business

    def count(self, origin: TimeIndex, labels: TimeIndex) -> Array | None:
        """The steps from the one label ``origin`` to each of ``labels``; None if one is off it."""
        start, dates = decode(origin, self.code), decode(labels, self.code)
        return None if start is None or dates is None else self.calendar.count(start, dates)

    def advance(self, origin: TimeIndex, steps: Array) -> TimeIndex | None:
        """The labels that lie ``steps`` after ``origin``; None if the grid cannot name them."""
        start = decode(origin, self.code)
        dates = None if start is None else self.calendar.advance(start, steps)
        return None if dates is None else origin.with_values(encode(dates.values, self.code))

    def describe(self, like: TimeIndex) -> str:
        """One step, in words."""
        return f"{self.calendar.describe(like)}, with the index read as {self.code}"


Grid = UniformGrid | CalendarGrid | OffsetGrid | CodedGrid


def _in_pandas(labels: TimeIndex) -> Any:
    return replace(labels, library="pandas").native()


def _counted(n: int, unit: str) -> str:
    return f"1 {unit}" if n == 1 else f"{n} {unit}s"
