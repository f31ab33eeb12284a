"""The step between rows: inferred from stamps, counted between them and continued past them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.inputs.time.stamps import Stamps, from_pandas_index
from skar.storage.state import stored_as

_A_MONDAY = np.datetime64("1970-01-05")
_MONTH_END = 31


@stored_as("grid_step")
@dataclass(frozen=True)
class GridStep:
    """``size`` ticks of a grid that numbers its points.

    The grids are "plain" (integers, or elapsed time), and these of the local calendar: "day",
    "weekday", "month" (on a given ``day``), "first weekday" and "last weekday" of the month.
    """

    grid: str
    size: Any = 1
    day: int = 0

    @property
    def skips_weekends(self) -> bool:
        """Whether rows are business days, among which holidays are usual."""
        return self.grid == "weekday"

    def ticks(self, stamps: Stamps) -> Array | None:
        """Where the stamps lie on the grid, or None if they do not."""
        if self.grid == "plain":
            return stamps.values
        wall = stamps.wall_clock()
        days = wall.astype("M8[D]")
        if self.grid == "weekday":
            ticks = np.asarray(np.busday_count(_A_MONDAY, days))
        else:
            ticks = days.astype("M8[D]" if self.grid == "day" else "M8[M]").astype(np.int64)
        return ticks if (self._days(ticks) + (wall[0] - days[0]) == wall).all() else None

    def count(self, origin: Stamps, other: Stamps) -> int | None:
        """Steps from one stamp to another, or None if no whole number of them leads there."""
        ticks = self.ticks(replace(origin, values=np.concatenate([origin.values, other.values])))
        if ticks is None or (ticks[1] - ticks[0]) % self.size:
            return None
        return int((ticks[1] - ticks[0]) // self.size)

    def advance(self, origin: Stamps, counts: range) -> Stamps:
        """The stamps that lie ``counts`` steps after the one of ``origin``."""
        ticks = self.ticks(origin) + np.arange(counts.start, counts.stop) * self.size
        if self.grid == "plain":
            return replace(origin, values=ticks)
        wall = origin.wall_clock()
        return origin.at_wall_clock(self._days(ticks) + (wall - wall.astype("M8[D]")))

    def _days(self, ticks: Array) -> Array:
        if self.grid == "day":
            return ticks.astype("M8[D]")
        if self.grid == "weekday":
            return np.asarray(np.busday_offset(_A_MONDAY, ticks))
        one_day = np.timedelta64(1, "D")
        first = ticks.astype("M8[M]").astype("M8[D]")
        last = (ticks + 1).astype("M8[M]").astype("M8[D]") - one_day
        if self.grid == "month":
            return np.asarray(np.minimum(first + (self.day - 1) * one_day, last))
        if self.grid == "first weekday":
            return np.asarray(np.busday_offset(first, 0, roll="forward"))
        return np.asarray(np.busday_offset(last, 0, roll="backward"))


@stored_as("offset_step")
@dataclass(frozen=True)
class OffsetStep:
    """A pandas frequency, such as business days with their holidays."""

    offset: Any

    @property
    def skips_weekends(self) -> bool:
        """Whether rows are business days, among which holidays are usual."""
        return "Business" in type(self.offset).__name__

    def count(self, origin: Stamps, other: Stamps) -> int | None:
        """Steps from one stamp to another, or None if no whole number of them leads there."""
        import pandas as pd

        start, end = (replace(origin, values=each.values).native()[0] for each in (origin, other))
        low, high = sorted([start, end])
        between = pd.date_range(low, high, freq=self.offset)
        if len(between) == 0 or between[0] != low or between[-1] != high:
            return None
        return (len(between) - 1) * (1 if end >= start else -1)

    def advance(self, origin: Stamps, counts: range) -> Stamps:
        """The stamps that lie ``counts`` steps after the one of ``origin``."""
        import pandas as pd

        start = origin.native()[0]
        first = start + counts.start * self.offset if counts.start else start
        stamps = from_pandas_index(pd.date_range(first, periods=len(counts), freq=self.offset))
        assert stamps is not None
        return replace(origin, values=stamps.values.astype(origin.values.dtype))


Step = GridStep | OffsetStep


def infer_step(stamps: Stamps) -> tuple[Step | None, float]:
    """The step, if there is one, and the share of its points from first to last that are absent."""
    declared = _declared(stamps)
    if declared is not None or len(stamps) < 2:
        return declared, 0.0
    fits = []
    for grid in _grids(stamps):
        ticks = grid.ticks(stamps)
        if ticks is not None:
            apart = np.diff(ticks)
            size = apart.min()
            if (apart == size).all():
                return replace(grid, size=size), 0.0
            if not (apart % size).any() and not (grid.skips_weekends and size > 1):
                fits.append((replace(grid, size=size), 1 - len(apart) / (apart.sum() / size)))
    named = _named_by_pandas(stamps)
    if named is not None:
        return named, 0.0
    step, absent = min(fits, key=lambda fit: fit[1], default=(None, 1.0))
    return (step, float(absent)) if absent <= 0.5 else (None, 1.0)


def _declared(stamps: Stamps) -> Step | None:
    if stamps.freq is None:
        return None
    import pandas as pd

    if stamps.kind == "period":
        apart = np.diff(stamps.values)
        return GridStep("plain", stamps.freq.n) if (apart == stamps.freq.n).all() else None
    if isinstance(stamps.freq, pd.offsets.Day):
        return None if len(stamps) > 1 else GridStep("day", stamps.freq.n)
    if isinstance(stamps.freq, pd.offsets.Tick):
        return GridStep("plain", pd.Timedelta(stamps.freq).to_timedelta64())
    return OffsetStep(stamps.freq)


def _grids(stamps: Stamps) -> Iterator[GridStep]:
    """The grids that the stamps might lie on, the coarsest first."""
    if stamps.kind == "date" and np.diff(stamps.values).min() >= np.timedelta64(22, "h"):
        days = stamps.wall_clock().astype("M8[D]")
        yield GridStep("month", day=_MONTH_END)
        yield GridStep("month", day=int((days - days.astype("M8[M]")).astype(np.int64).max()) + 1)
        yield from map(GridStep, ("first weekday", "last weekday", "day", "weekday"))
    yield GridStep("plain")


def _named_by_pandas(stamps: Stamps) -> OffsetStep | None:
    if stamps.kind != "date" or stamps.library != "pandas":
        return None
    freq = stamps.native().freq
    return None if freq is None else OffsetStep(freq)
