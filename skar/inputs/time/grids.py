"""Grids of time steps. Each counts the steps between labels, and continues past a label.

`infer_grid` finds the grid that labels lie on, even where some of its rows are absent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array
from skar.exceptions import counted
from skar.inputs.time.index import CODES, TimeIndex, decode, encode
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

    size: Any  # a number, or a timedelta64
    is_business = False

    def count(self, anchor: TimeIndex, labels: TimeIndex) -> Array | None:
        """The steps from the one label ``anchor`` to each of ``labels``; None if one is off it."""
        elapsed = labels.values - anchor.values[0]
        if elapsed.dtype.kind != "f":
            if (elapsed % self.size).any():
                return None
            return np.asarray(elapsed // self.size)
        exact: Array = elapsed / self.size
        steps = np.rint(exact)
        if (np.abs(exact - steps) <= FLOAT_TOLERANCE).all():
            return steps.astype(np.int64)
        return None

    def advance(self, anchor: TimeIndex, steps: Array) -> TimeIndex | None:
        """The labels that lie ``steps`` after ``anchor``; None if the grid cannot name them."""
        return anchor.with_values(anchor.values[0] + steps * self.size)

    def describe(self, like: TimeIndex) -> str:
        """One step, in words."""
        if like.kind == "period":
            return f"{self.size // like.freq.n} of the {like.describe()}"
        if like.is_numeric:
            return f"{self.size:g} in the index"
        seconds = self.size / np.timedelta64(1, "s")
        for length, name in ((86400, "day"), (3600, "hour"), (60, "minute"), (1, "second")):
            if seconds % length == 0:
                return counted(int(seconds // length), name)
        return f"{seconds:g} seconds"


@stored_as("calendar_grid")
@dataclass(frozen=True)
class CalendarGrid:
    """Steps of ``size`` units of the local calendar."""

    # "day", "business day", "month", or a month's "first weekday", "last weekday" or "any day".
    unit: str
    size: int = 1
    # For "month", the days of each month, from 1; `MONTH_END` is the last.
    days: tuple[int, ...] = ()
    weekmask: str = MONDAY_TO_FRIDAY  # "1" for each working day, from Monday
    holidays: Array | None = None  # datetime64 days that are not working days
    # The time of each step; by default, that of the anchor.
    time_of_day: np.timedelta64 | None = None

    @property
    def is_business(self) -> bool:
        """Whether rows are working days, among which holidays are usual."""
        return self.unit == "business day" and self.size == 1 and self.weekmask.count("1") > 3

    def count(self, anchor: TimeIndex, labels: TimeIndex) -> Array | None:
        """The steps from the one label ``anchor`` to each of ``labels``; None if one is off it."""
        start = anchor.local_times()
        if labels.utc_offsets is None:
            labels = replace(labels, zone=anchor.zone)
        numbers = self.number(labels, labels.local_times(), self._time_of_day(start))
        if numbers is None:
            return None
        steps, rest = np.divmod(numbers - self._numbers(start.astype("M8[D]")), self.size)
        if rest.any():
            return None
        return steps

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
            if labels.zone is None:
                return None
            # Another time is excused on a day whose clock skips the usual one. Such days are rare,
            # so it is enough to try the first few.
            usual = days[is_off][:9] + time_of_day
            exists = labels.at_local_times(usual).local_times() == usual
            if exists.any():
                return None
        return numbers

    def advance(self, anchor: TimeIndex, steps: Array) -> TimeIndex | None:
        """The labels that lie ``steps`` after ``anchor``; None if the grid cannot name them."""
        if self.unit == "any day":
            return None
        start = anchor.local_times()
        dates = self._dates(self._numbers(start.astype("M8[D]")) + steps * self.size)
        return anchor.at_local_times(dates + self._time_of_day(start))

    def describe(self, like: TimeIndex) -> str:
        """One step, in words."""
        if len(self.days) > 1:
            return f"1/{len(self.days)} of a month"
        if self.unit == "business day":
            return counted(self.size, self.unit)
        if self.unit == "day":
            if self.size % 7 == 0:
                return counted(self.size // 7, "week")
            return counted(self.size, "day")
        if self.size % 12 == 0:
            return counted(self.size // 12, "year")
        if self.size == 3:
            return "1 quarter"
        return counted(self.size, "month")

    def _time_of_day(self, start: Array) -> Any:
        if self.time_of_day is not None:
            return self.time_of_day
        return (start - start.astype("M8[D]"))[0]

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
            day_of_month = np.array(self.days)[part]
            return np.asarray(np.minimum(first + (day_of_month - 1) * _ONE_DAY, last))
        if self.unit == "first weekday":
            return np.asarray(np.busday_offset(first, 0, roll="forward"))
        return np.asarray(np.busday_offset(last, 0, roll="backward"))


@stored_as("offset_grid")
@dataclass(frozen=True)
class OffsetGrid:
    """A pandas frequency that no other grid covers, such as business hours."""

    offset: Any  # a pandas DateOffset

    @property
    def is_business(self) -> bool:
        """Whether rows are working days, among which holidays are usual."""
        return type(self.offset).__name__.endswith("BusinessDay") and self.offset.n == 1

    def count(self, anchor: TimeIndex, labels: TimeIndex) -> Array | None:
        """The steps from the one label ``anchor`` to each of ``labels``; None if one is off it."""
        import pandas as pd

        start = _in_pandas(anchor)[0]
        dates = _in_pandas(anchor.with_values(labels.values))
        points = pd.date_range(min(start, dates[0]), max(start, dates[-1]), freq=self.offset)
        found = points.get_indexer(dates.insert(0, start))
        if (found < 0).any():
            return None
        return np.asarray(found[1:] - found[0])

    def advance(self, anchor: TimeIndex, steps: Array) -> TimeIndex | None:
        """The labels that lie ``steps`` after ``anchor``, which must be consecutive."""
        import pandas as pd

        first = _in_pandas(anchor)[0]
        if len(steps) and steps[0]:
            first = first + int(steps[0]) * self.offset
        dates = pd.date_range(first, periods=len(steps), freq=self.offset)
        if dates.tz is not None:
            dates = dates.tz_convert(None)
        return anchor.with_values(dates.to_numpy().astype(anchor.values.dtype))

    def describe(self, like: TimeIndex) -> str:
        """One step, in words."""
        return f"the pandas frequency {self.offset.freqstr}"


@stored_as("coded_grid")
@dataclass(frozen=True)
class CodedGrid:
    """A calendar grid whose dates are written as integers, such as 202403."""

    code: str  # a key of `CODES`, such as "YYYYMM"
    calendar: CalendarGrid  # the grid of the decoded dates

    @property
    def is_business(self) -> bool:
        """Whether rows are working days, among which holidays are usual."""
        return self.calendar.is_business

    def count(self, anchor: TimeIndex, labels: TimeIndex) -> Array | None:
        """The steps from the one label ``anchor`` to each of ``labels``; None if one is off it."""
        start = decode(anchor, self.code)
        dates = decode(labels, self.code)
        if start is None or dates is None:
            return None
        return self.calendar.count(start, dates)

    def advance(self, anchor: TimeIndex, steps: Array) -> TimeIndex | None:
        """The labels that lie ``steps`` after ``anchor``; None if the grid cannot name them."""
        start = decode(anchor, self.code)
        if start is None:
            return None
        dates = self.calendar.advance(start, steps)
        if dates is None:
            return None
        return anchor.with_values(encode(dates.values, self.code))

    def describe(self, like: TimeIndex) -> str:
        """One step, in words."""
        return f"{self.calendar.describe(like)}, with the index read as {self.code}"


Grid = UniformGrid | CalendarGrid | OffsetGrid | CodedGrid


def _in_pandas(labels: TimeIndex) -> Any:
    return replace(labels, library="pandas").native()


# Markets close for up to this many working days in a row.
LONGEST_CLOSURE = 7
_NO_JUMPS = np.empty(0, np.int64)


class GridFit(NamedTuple):
    """The grid that labels lie on, and how they fill it."""

    grid: Grid | None  # None if they lie on none
    # (rows - 1,) the steps from each row to the next; empty if they are all 1.
    jumps: Array = _NO_JUMPS

    @property
    def is_even(self) -> bool:
        """Whether every step of the grid has its row."""
        return self.grid is not None and len(self.jumps) == 0

    @property
    def share_absent(self) -> float:
        """The share of the grid's steps that have no row."""
        if len(self.jumps) == 0:
            return 0.0
        return 1 - len(self.jumps) / int(self.jumps.sum())

    @property
    def is_regular(self) -> bool:
        """Whether the rows are even, or are working days that lack only holidays."""
        if self.is_even:
            return True
        if self.grid is None or not self.grid.is_business:
            return False
        n_rows = len(self.jumps) + 1
        are_few = self.share_absent <= max(0.1, 3 / n_rows)
        most_absent = int(self.jumps.max()) - 1
        return are_few and most_absent <= LONGEST_CLOSURE


def infer_grid(labels: TimeIndex) -> GridFit:
    """The coarsest grid that the labels fill, or else the one that they fill best."""
    if labels.kind == "integer" and (coded := _coded(labels)):
        return coded
    declared = _declared(labels)
    if declared is not None or len(labels) < 2:
        return GridFit(declared)
    fits = []
    for fit in _fits(labels):
        if fit.is_even:
            return fit
        fits.append(fit)
    best = min(fits, key=lambda fit: fit.share_absent, default=GridFit(None))
    if not best.is_regular and labels.kind == "date" and labels.library == "pandas":
        freq = labels.native().freq
        # pandas infers business hours for any eight hours a day, even from 08:00 or at weekends.
        if freq is not None and OffsetGrid(freq).count(labels[:1], labels) is not None:
            return GridFit(OffsetGrid(freq))
    if best.share_absent > 0.5:
        return GridFit(None)
    return best


def _coded(labels: TimeIndex) -> GridFit | None:
    """The grid of integers that stand for dates, if they do."""
    for code in CODES:
        # Up to four quarters look no different from row numbers.
        fewest = 5 if code == "YYYYQ" else 2
        if len(labels) < fewest:
            continue
        dates = decode(labels, code)
        if dates is None:
            continue
        fit = infer_grid(replace(dates, library=""))
        if isinstance(fit.grid, CalendarGrid):
            return GridFit(CodedGrid(code, fit.grid), fit.jumps)
    return None


def _declared(labels: TimeIndex) -> Grid | None:
    """The grid of a pandas index that names its frequency."""
    freq = labels.freq
    if freq is None:
        return None
    if labels.kind == "integer":
        return UniformGrid(freq)
    if labels.kind == "period":
        # Periods have a frequency even where some of them are absent.
        is_even = (np.diff(labels.values) == freq.n).all()
        return UniformGrid(freq.n) if is_even else None
    import pandas as pd

    name = type(freq).__name__
    if name == "Day" and labels.kind == "date":
        # Under pandas 2, a day in a zone may be a calendar day or 24 hours.
        if labels.zone is not None and len(labels) > 1:
            return None
        return CalendarGrid("day", freq.n)
    if name == "Day":
        return UniformGrid(np.timedelta64(freq.n, "D"))
    if isinstance(freq, pd.offsets.Tick):
        return UniformGrid(pd.Timedelta(freq).to_timedelta64())
    if name == "Week":
        return CalendarGrid("day", 7 * freq.n)
    if name == "BusinessDay" and not freq.offset:
        return CalendarGrid("business day", freq.n)
    if name == "CustomBusinessDay" and not freq.offset:
        weekmask = _weekmask(freq.calendar.weekmask)
        holidays = np.array(freq.calendar.holidays)
        return CalendarGrid("business day", freq.n, weekmask=weekmask, holidays=holidays)
    for span, n_months in (("Month", 1), ("Quarter", 3), ("Year", 12)):
        if name in (f"{span}Begin", f"{span}End"):
            day = 1 if name.endswith("Begin") else MONTH_END
            return CalendarGrid("month", n_months * freq.n, days=(day,))
    return OffsetGrid(freq)


def _fits(labels: TimeIndex) -> Iterator[GridFit]:
    """The grids that the labels lie on, the coarsest first."""
    apart = np.diff(labels.values)
    if labels.kind == "float":
        yield from _float_fits(labels.values, apart)
        return
    # A calendar day is shorter than 24 hours when the clocks go forward.
    if labels.kind == "date" and apart.min() >= np.timedelta64(22, "h"):
        yield from _calendar_fits(labels, apart.min())
    size, jumps = _in_steps(apart)
    if jumps is not None:
        yield GridFit(UniformGrid(size), jumps)
    if labels.kind == "date" and apart.min() >= np.timedelta64(24, "D"):
        # Such as the last trading day of each month.
        months = labels.local_times().astype("M8[M]").astype(np.int64)
        size, jumps = _in_steps(np.diff(months))
        if jumps is not None and len(jumps) == 0:
            yield GridFit(CalendarGrid("any day", int(size)))


def _calendar_fits(labels: TimeIndex, shortest: np.timedelta64) -> Iterator[GridFit]:
    local = labels.local_times()
    days = local.astype("M8[D]")
    # The median of the last few times passes over one that a change of the clocks has moved.
    last_times = np.sort((local - days)[-5:])
    time_of_day = last_times[len(last_times) // 2]
    for grid in _calendar_grids(days, shortest):
        numbers = grid.number(labels, local, time_of_day)
        if numbers is None:
            continue
        size, jumps = _in_steps(np.diff(numbers))
        if jumps is None:
            continue
        # A step of several business days is believed only if no row is absent.
        if grid.unit == "business day" and size > 1 and len(jumps) > 0:
            continue
        yield GridFit(replace(grid, size=int(size), time_of_day=time_of_day), jumps)


def _in_steps(apart: Array) -> tuple[Any, Array | None]:
    """The smallest distance, and all distances in units of it; None unless they are whole."""
    size = apart.min()
    if not size:
        return size, None
    if size == apart.max():
        return size, _NO_JUMPS
    if (apart % size).any():
        return size, None
    return size, apart // size


def _float_fits(values: Array, apart: Array) -> Iterator[GridFit]:
    single_steps = apart[apart < 1.5 * apart.min()]
    jumps = np.rint(apart / single_steps.mean())
    positions = np.append(0, np.cumsum(jumps))
    size = float((values[-1] - values[0]) / positions[-1])
    misses = np.abs((values - values[0]) / size - positions)
    if misses.max() <= FLOAT_TOLERANCE:
        if jumps.max() > 1:
            yield GridFit(UniformGrid(size), jumps.astype(np.int64))
        else:
            yield GridFit(UniformGrid(size))


def _calendar_grids(days: Array, shortest: np.timedelta64) -> Iterator[CalendarGrid]:
    if shortest >= np.timedelta64(7, "D"):
        months = days.astype("M8[M]")
        day_of_month = (days - months).astype(np.int64) + 1
        yield CalendarGrid("month", days=(MONTH_END,))
        yield CalendarGrid("month", days=(int(day_of_month.max()),))
        yield CalendarGrid("first weekday")
        yield CalendarGrid("last weekday")
        is_month_end = (days + 1).astype("M8[M]") > months
        usual_days = np.unique(np.where(is_month_end, MONTH_END, day_of_month)).tolist()
        if 1 < len(usual_days) <= min(3, len(days) // 2):
            yield CalendarGrid("month", days=tuple(usual_days))
    yield CalendarGrid("day")
    yield CalendarGrid("business day")
    if days[-1] - days[0] >= np.timedelta64(28, "D"):
        weekdays = (days.astype(np.int64) + 3) % 7  # day 0 was a Thursday
        weekmask = _weekmask(np.bincount(weekdays, minlength=7))
        if weekmask != MONDAY_TO_FRIDAY and 1 < weekmask.count("1") < 7:
            yield CalendarGrid("business day", weekmask=weekmask)


def _weekmask(is_working: Array) -> str:
    return "".join("1" if each else "0" for each in is_working)
