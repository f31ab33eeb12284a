"""The seasonal period that a time step suggests: 12 for months, 7 for days, 24 for hours."""

from typing import Any

import numpy as np

from skar.inputs.time.grids import CalendarGrid, CodedGrid, Grid, OffsetGrid, UniformGrid
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.infer_grid import infer_grid

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_PER_YEAR = (2, 4, 6, 12, 24, 52)
_OFFSETS_PER_YEAR = {
    "SemiMonth": 24,
    "Month": 12,
    "Quarter": 4,
    "HalfYear": 2,
    "Year": 1,
    "FY5253": 1,
}


def seasonal_period(grid: Grid, labels: TimeIndex) -> int | None:
    """None where the labels do not tell, as for plain integers."""
    if isinstance(grid, CodedGrid):
        return _of_calendar(grid.calendar)
    if isinstance(grid, CalendarGrid):
        return _of_calendar(grid)
    if isinstance(grid, OffsetGrid):
        return _of_offset(grid.offset)
    if labels.kind == "period":
        return _of_periods(grid, labels)
    if labels.kind == "float":  # years with fractions, as R's time series have them
        are_years = 1000 < labels.values[-1] < 3000
        return next((m for m in _PER_YEAR if are_years and abs(m * grid.size - 1) < 0.01), None)
    return None if labels.is_numeric else _of_seconds(grid.size / np.timedelta64(1, "s"))


def _steps_in(cycle: float, step: float) -> int:
    """1 unless a whole number of steps fills the cycle."""
    return int(cycle // step) if cycle % step == 0 else 1


def _of_calendar(grid: CalendarGrid) -> int:
    if grid.unit == "business day":
        return _steps_in(grid.weekmask.count("1"), grid.size)
    if grid.unit == "day":
        return _steps_in(7 if grid.size < 7 else 364, grid.size)
    return _steps_in(12 * max(len(grid.days), 1), grid.size)


def _of_seconds(step: float) -> int:
    if step >= _DAY:
        return _steps_in((7 if step < 7 * _DAY else 364) * _DAY, step)
    return _steps_in(_MINUTE if step < _MINUTE else _HOUR if step < 5 * _MINUTE else _DAY, step)


def _of_periods(grid: UniformGrid, labels: TimeIndex) -> int | None:
    starts = (
        labels.with_values(labels.values[-1] + grid.size * np.arange(-4, 1)).native().start_time
    )
    dates = TimeIndex(starts.to_numpy(), "date", library="")
    own = infer_grid(dates).grid
    return None if own is None else seasonal_period(own, dates)


def _of_offset(offset: Any) -> int | None:
    name = type(offset).__name__
    if name.endswith("BusinessHour"):
        minutes = [
            60 * (end.hour - start.hour) + end.minute - start.minute
            for start, end in zip(offset.start, offset.end, strict=True)
        ]
        return _steps_in(sum(each % (24 * 60) for each in minutes), 60 * offset.n)
    if name.endswith("BusinessDay"):
        return _steps_in(5, offset.n)
    return next(
        (_steps_in(m, offset.n) for part, m in _OFFSETS_PER_YEAR.items() if part in name), None
    )
