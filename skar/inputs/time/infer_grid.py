"""Find the grid that labels lie on, even where some of its rows are absent."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array
from skar.inputs.time.codes import CODES, decode
from skar.inputs.time.grids import (
    FLOAT_TOLERANCE,
    MONDAY_TO_FRIDAY,
    MONTH_END,
    CalendarGrid,
    CodedGrid,
    Grid,
    OffsetGrid,
    UniformGrid,
)
from skar.inputs.time.index import TimeIndex

# Markets close for up to this many working days in a row.
LONGEST_CLOSURE = 7
_NO_JUMPS = np.empty(0, np.int64)


class GridFit(NamedTuple):
    """A grid, if there is one, and the steps from each row to the next unless they are all 1."""

    grid: Grid | None
    jumps: Array = _NO_JUMPS

    @property
    def is_even(self) -> bool:
        """Whether every step of the grid has its row."""
        return self.grid is not None and len(self.jumps) == 0

    @property
    def share_absent(self) -> float:
        """The share of the grid's steps that have no row."""
        return 1 - len(self.jumps) / int(self.jumps.sum()) if len(self.jumps) else 0.0

    @property
    def is_regular(self) -> bool:
        """Whether the rows are even, or are working days that lack only holidays."""
        if self.grid is None or self.is_even:
            return self.is_even
        are_few = self.share_absent <= max(0.1, 3 / (len(self.jumps) + 1))
        return self.grid.is_business and are_few and self.jumps.max() <= LONGEST_CLOSURE + 1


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
        if freq is not None:
            return GridFit(OffsetGrid(freq))
    return best if best.share_absent <= 0.5 else GridFit(None)


def _coded(labels: TimeIndex) -> GridFit | None:
    for code in CODES:
        # Up to four quarters look no different from row numbers.
        dates = decode(labels, code) if len(labels) > (4 if code == "YYYYQ" else 1) else None
        fit = GridFit(None) if dates is None else infer_grid(replace(dates, library=""))
        if isinstance(fit.grid, CalendarGrid):
            return GridFit(CodedGrid(code, fit.grid), fit.jumps)
    return None


def _declared(labels: TimeIndex) -> Grid | None:
    """The grid of a pandas index that names its frequency."""
    freq = labels.freq
    if freq is None or labels.kind == "integer":
        return freq and UniformGrid(freq)
    if labels.kind == "period":
        return UniformGrid(freq.n) if (np.diff(labels.values) == freq.n).all() else None
    import pandas as pd

    name = type(freq).__name__
    if name == "Day" and labels.kind == "date":
        # Under pandas 2, a day in a zone may be a calendar day or 24 hours.
        return CalendarGrid("day", freq.n) if labels.zone is None or len(labels) < 2 else None
    if name == "Day" or isinstance(freq, pd.offsets.Tick):
        return UniformGrid(
            np.timedelta64(freq.n, "D") if name == "Day" else pd.Timedelta(freq).to_timedelta64()
        )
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
    if labels.kind == "date" and apart.min() >= np.timedelta64(22, "h"):
        local = labels.local_times()
        days = local.astype("M8[D]")
        time_of_day = np.sort((local - days)[-5:])[min(len(days), 5) // 2]
        for grid in _calendar_grids(days, apart.min()):
            numbers = grid.number(labels, local, time_of_day)
            size, jumps = (0, None) if numbers is None else _in_steps(np.diff(numbers))
            if jumps is not None and (size == 1 or grid.unit != "business day" or len(jumps) == 0):
                yield GridFit(replace(grid, size=int(size), time_of_day=time_of_day), jumps)
    size, jumps = _in_steps(apart)
    if jumps is not None:
        yield GridFit(UniformGrid(size), jumps)
    if labels.kind == "date" and apart.min() >= np.timedelta64(24, "D"):
        # Such as the last trading day of each month.
        size, jumps = _in_steps(np.diff(labels.local_times().astype("M8[M]").astype(np.int64)))
        if jumps is not None and len(jumps) == 0:
            yield GridFit(CalendarGrid("any day", int(size)))


def _in_steps(apart: Array) -> tuple[Any, Array | None]:
    """The smallest distance, and each distance as a multiple of it if they all are."""
    size = apart.min()
    if not size:
        return size, None
    if size == apart.max():
        return size, _NO_JUMPS
    return size, None if (apart % size).any() else apart // size


def _float_fits(values: Array, apart: Array) -> Iterator[GridFit]:
    single_steps = apart[apart < 1.5 * apart.min()]
    jumps = np.rint(apart / single_steps.mean())
    positions = np.append(0, np.cumsum(jumps))
    size = float((values[-1] - values[0]) / positions[-1])
    if np.abs((values - values[0]) / size - positions).max() <= FLOAT_TOLERANCE:
        yield GridFit(UniformGrid(size), jumps.astype(np.int64) if jumps.max() > 1 else _NO_JUMPS)


def _calendar_grids(days: Array, shortest: np.timedelta64) -> Iterator[CalendarGrid]:
    if shortest >= np.timedelta64(7, "D"):
        months = days.astype("M8[M]")
        day_of_month = (days - months).astype(np.int64) + 1
        yield CalendarGrid("month", days=(MONTH_END,))
        yield CalendarGrid("month", days=(int(day_of_month.max()),))
        yield from map(CalendarGrid, ("first weekday", "last weekday"))
        is_month_end = (days + 1).astype("M8[M]") > months
        usual_days = np.unique(np.where(is_month_end, MONTH_END, day_of_month)).tolist()
        if 1 < len(usual_days) <= min(3, len(days) // 2):
            yield CalendarGrid("month", days=tuple(usual_days))
    yield CalendarGrid("day")
    yield CalendarGrid("business day")
    if days[-1] - days[0] >= np.timedelta64(28, "D"):
        # Day 0 was a Thursday.
        weekmask = _weekmask(np.bincount((days.astype(np.int64) + 3) % 7, minlength=7))
        if weekmask != MONDAY_TO_FRIDAY and 1 < weekmask.count("1") < 7:
            yield CalendarGrid("business day", weekmask=weekmask)


def _weekmask(is_working: Array) -> str:
    return "".join("1" if each else "0" for each in is_working)
