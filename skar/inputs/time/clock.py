"""The one clock on which every call places its rows.

A row's offset is its distance from the end of the known rows: 0 for the row right after them, -1
for the last of them, and above 0 after a gap. A jump is the number of steps from one row to the
next, so it is 1 where no row is absent.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arguments import MAX_STEPS
from skar.arrays import Array
from skar.exceptions import ABSENT_ROWS, UNCOUNTED_GAP, warn_of_input
from skar.inputs.time.grids import (
    FLOAT_TOLERANCE,
    LONGEST_CLOSURE,
    CalendarGrid,
    CodedGrid,
    Grid,
    GridFit,
    OffsetGrid,
    UniformGrid,
    infer_grid,
)
from skar.inputs.time.index import TimeIndex
from skar.storage.state import stored_as

# Up to this many absent working days between the known rows and new ones are holidays, not a gap.
HOLIDAYS_IN_A_ROW = 2
FUTURE_ADVICE = (
    "K-fold cross-validation, which is scikit-learn's default, trains on the future of the rows "
    "that it tests, so its errors are too small. Pass cv=TimeSeriesSplit()."
)


class Located(NamedTuple):
    """Where new rows lie."""

    offsets: Array  # (new rows,) from the end of the known rows; 0 is the row right after them
    # (new rows,) set only if some new rows fall between known ones. The offsets then merely count
    # the new rows, and this has the offset of the known row with each one's label, or 0 if there is
    # none.
    matches: Array | None = None


@stored_as("clock")
@dataclass(frozen=True)
class Clock:
    """The labels of the known rows, and the grid of time steps that they lie on."""

    labels: TimeIndex  # a label for each known row; only the last, if the rows are even
    grid: Grid | None  # None if the labels lie on no grid
    is_even: bool  # whether every step of the grid has its row

    @classmethod
    def of(cls, labels: TimeIndex | None, *, warn: bool = True) -> Self | None:
        """The clock of rows with these labels. The rows count as consecutive even across gaps."""
        if labels is None or len(labels) == 0:
            return None
        fit = infer_grid(labels)
        # A closure among working days can have the size of a small fold. If it was one, that shows
        # when its rows are predicted.
        is_doubtful = warn and len(labels) > 1 and not fit.is_regular
        if is_doubtful and _lacks_one_fold(fit):
            warn_of_input(
                "One long stretch of rows is absent, as from a training set of K-fold, and the "
                f"rows on its two sides are joined. {FUTURE_ADVICE} If the stretch is simply "
                "missing, give it rows of NaN.",
                ABSENT_ROWS,
            )
        elif is_doubtful:
            warn_of_absent_rows(labels)
        if labels.utc_offsets is not None and isinstance(fit.grid, CalendarGrid):
            local = labels.local_times()
            if (local == local.astype("M8[D]")).all():  # plain dates, written with offsets
                labels = replace(labels.with_values(local), zone=None)
        kept = labels[-1:] if fit.is_even else labels[:]
        return cls(kept, fit.grid, fit.is_even)

    def regridded(self, labels: TimeIndex | None) -> Self | None:
        """The clock of other rows of the same series, on this grid if they fit it.

        A few rows are not enough to infer a grid of their own.
        """
        if labels is None or len(labels) == 0:
            return None
        is_alike = labels.kind == self.labels.kind and labels.zone == self.labels.zone
        if labels.kind == "period" and labels.freq != self.labels.freq:
            is_alike = False
        if self.grid is not None and is_alike:
            steps = self.grid.count(labels[-1:], labels)
            if steps is not None and steps[0] == 1 - len(labels):
                return replace(self, labels=labels[-1:], is_even=True)
        own = self.of(labels)
        if own is not None and own.is_even and len(labels) > 3:
            self._warn_of_other_step(own)
        return own

    def _warn_of_other_step(self, history: "Clock") -> None:
        if self.grid is None or history.grid is None or self.grid.is_business:
            return
        if history.labels.is_numeric or history.labels.kind != self.labels.kind:
            return
        given = history.grid.describe(history.labels)
        fitted = self.grid.describe(self.labels)
        if given != fitted:
            warn_of_input(
                f"The time step of history is {given}, and the model was fitted to steps of "
                f"{fitted}. Its rows are taken as such steps all the same. Resample it, or "
                "pass bare values.",
            )

    def understands(self, new: TimeIndex | None) -> bool:
        """Whether ``new`` can be compared with the known labels. Mismatched dates are refused."""
        old = self.labels
        if new is None or len(new) == 0:
            return False
        if {old.kind, new.kind} - {"date", "period"}:
            return old.kind == new.kind or (old.is_numeric and new.is_numeric)
        same_zoning = (new.zone is None) == (old.zone is None) or new.utc_offsets is not None
        same_periods = old.kind != "period" or new.freq == old.freq
        if new.kind != old.kind or not same_zoning or not same_periods:
            raise ValueError(
                f"The earlier rows had {old.describe()}, and the new rows have {new.describe()}. "
                "Convert them to the same kind."
            )
        return True

    def locate(self, new: TimeIndex, *, allow_holidays: bool = False) -> Located | None:
        """The offset of each new row. None for plain numbers that lie off the grid."""
        new = self._in_own_terms(new)
        if not self.is_even:
            return self._locate_among_uneven(new)
        assert self.grid is not None
        steps = self.grid.count(self.labels, new)
        if steps is None:
            if new.is_numeric:
                return None
            return self._locate_off_grid(new)
        n_inside = int(np.searchsorted(steps, 0, side="right"))
        jumps = np.diff(steps[n_inside:], prepend=0)
        if self.grid.is_business and len(jumps):
            # An index that declares its frequency says that it has no unnamed holidays.
            is_declared = new.freq is not None and not allow_holidays
            most_at_start = 0 if is_declared else HOLIDAYS_IN_A_ROW
            jumps = _without_holidays(jumps, most_at_start)
        _warn_of_missing_steps(jumps)
        offsets = np.concatenate([steps[:n_inside], np.cumsum(jumps)]) - 1
        return Located(_within_limit(offsets))

    def extended(self, n_known: int, offsets: Array, new: TimeIndex | None) -> Self | None:
        """The clock after new rows at ``offsets`` have joined the ``n_known`` rows.

        ``new`` has their labels, if they have any.
        """
        n_rows = int(offsets[-1]) + 1
        last = self.labels[-1:]
        if new is None:
            first_step = n_rows if self.is_even else 1  # an even clock keeps only its last label
            added = self._advance(np.arange(first_step, n_rows + 1))
            if added is None:
                return None
            return self._with(added)
        new = self._in_own_terms(new)
        if self.is_even:
            assert self.grid is not None
            steps_to_end = self.grid.count(last, new[-1:])
            if steps_to_end is None:
                return self.of(new, warn=False)
            if steps_to_end[0] == n_rows:
                return self._with(new)
        if self.grid is None and len(self.labels) == 1:  # a single row showed no step
            return self.of(last.with_values(np.append(last.values, new.values)), warn=False)
        return self._uneven(n_known)._with_rows_at(offsets, new)

    def _uneven(self, n_rows: int) -> Self:
        """The clock with a label stored for each of the last ``n_rows`` rows."""
        if not self.is_even:
            return self
        labels = self.labels_before(n_rows)
        if not labels:
            labels = self.labels
        return replace(self, labels=labels, is_even=False)

    def last(self, n_rows: int) -> Self:
        """The clock of the last rows alone."""
        return replace(self, labels=self.labels[-max(n_rows, 1) :])

    def labels_before(self, n: int) -> TimeIndex | None:
        """The labels of up to n of the last known rows."""
        if self.is_even:
            return self._advance(np.arange(1 - n, 1))
        return self.labels[max(len(self.labels) - n, 0) :]

    def labels_after(self, n: int, *, guess: bool = False) -> TimeIndex | None:
        """The next n labels, if they can be told. With ``guess``, no holiday is expected."""
        if self.grid is None:
            return None
        has_holidays = self.grid.is_business and not self.is_even
        if has_holidays and not guess:
            return None
        after = self._advance(np.arange(1, n + 1))
        if after is None:
            return None
        previous = np.append(self.labels.values[-1], after.values[:-1])
        if not (after.values > previous).all():
            return None  # the dates ran past what their type can hold
        return after

    @property
    def seasonal_period(self) -> int | None:
        """The steps in the shortest usual cycle of the calendar; 1 for years; None if unknown."""
        if self.grid is None:
            return None
        return _seasonal_period(self.grid, self.labels)

    @property
    def even_period(self) -> int:
        """The `seasonal_period`, or 1 if there is none or rows that were closed up shift it."""
        return (self.seasonal_period or 1) if self.is_even else 1

    def describe(self) -> str:
        """The time step, in words."""
        if self.grid is None:
            return f"one row, as the {self.labels.describe()} are not evenly spaced"
        step = self.grid.describe(self.labels)
        return step if self.is_even else f"{step}, with absent rows closed up"

    def _advance(self, steps: Array) -> TimeIndex | None:
        if self.grid is None:
            return None
        try:
            return self.grid.advance(self.labels[-1:], steps)
        except (OverflowError, ValueError):
            return None

    def _in_own_terms(self, new: TimeIndex) -> TimeIndex:
        """Dates that are written with offsets become local times, if the known ones are those."""
        if self.labels.zone is None and new.utc_offsets is not None:
            return replace(new.with_values(new.local_times()), zone=None)
        return new

    def _with(self, added: TimeIndex) -> Self:
        """The clock after rows with the labels ``added``."""
        if self.is_even:
            values = added.values[-1:].copy()
        else:
            values = np.append(self.labels.values, added.values)
        labels = self.labels.with_values(values)
        if added.utc_offsets is not None:
            labels = replace(labels, zone=added.zone)
        return replace(self, labels=labels)

    def _with_rows_at(self, offsets: Array, new: TimeIndex) -> Self | None:
        """The clock after ``new`` rows at ``offsets``. The rows of a gap get the grid's labels."""
        clock = self
        start = 0
        jumps = np.diff(offsets, prepend=-1)
        for row in np.flatnonzero(jumps > 1).tolist():
            if row > start:
                clock = clock._with(new[start:row])
            gap = clock._advance(np.arange(1, jumps[row]))
            if gap is None:
                return self.of(new[row:], warn=False)
            clock = clock._with(gap)
            start = row
        return clock._with(new[start:])

    def _locate_off_grid(self, new: TimeIndex) -> Located:
        assert self.grid is not None
        start = self.grid.count(self.labels, new[:1])
        if start is None:
            raise ValueError(
                f"The new rows start at {new.text(0)}, which is no whole number of steps from the "
                f"end of the earlier rows, {self.labels.text(-1)}. Use the same frequency, or pass "
                "bare values to have them follow directly."
            )
        warn_of_input(
            f"The new rows do not keep to the time step of {self.grid.describe(self.labels)}, and "
            "are taken as consecutive steps all the same. Resample them to that step, or mark "
            "absent rows with asfreq.",
        )
        offsets = _within_limit(start[0] - 1 + np.arange(len(new)))
        return Located(offsets, matches=np.zeros(len(new), np.int64))

    def _locate_among_uneven(self, new: TimeIndex) -> Located:
        known = self.labels.values
        n = len(known)
        slack = known[0] - known[0]  # a zero of the right type
        if known.dtype.kind == "f" and isinstance(self.grid, UniformGrid):
            slack = FLOAT_TOLERANCE * self.grid.size
        rows = np.searchsorted(known, new.values - slack)
        n_before = int(np.searchsorted(new.values, known[0] - slack))
        n_inside = int(np.count_nonzero(rows < n))
        among = slice(n_before, n_inside)  # the new rows within the span of the known ones
        is_known = np.abs(known[rows[among]] - new.values[among]) <= slack
        jumps = self._jumps_beyond(new[n_inside:])
        if is_known.all():
            before = np.arange(-n_before, 0) - n
            beyond = np.cumsum(jumps) - 1
            return Located(_within_limit(np.concatenate([before, rows[among] - n, beyond])))
        # Some new rows fall between known ones, so the new rows are counted on from the first.
        matches = np.zeros(len(new), np.int64)
        matches[among] = np.where(is_known, rows[among] - n, 0)
        first = rows[0] - n_before - n
        steps = np.concatenate([np.ones(n_inside, np.int64), jumps])
        return Located(_within_limit(first - 1 + np.cumsum(steps)), matches)

    def _jumps_beyond(self, new: TimeIndex) -> Array:
        """The jump to each of the ``new`` rows, which come after uneven known ones."""
        consecutive = np.ones(len(new), np.int64)
        if len(new) == 0:
            return consecutive
        last = self.labels[-1:]
        steps = None if self.grid is None else self.grid.count(last, new)
        if self.grid is None or steps is None:
            self._warn_of_uncounted_gap(new)
            return consecutive
        jumps = np.diff(steps, prepend=0)
        if jumps.max() == 1:
            return jumps
        known_steps = self.grid.count(last, self.labels)
        known = GridFit(self.grid, np.ones(1, np.int64))
        if known_steps is not None and len(known_steps) > 1:
            known = GridFit(self.grid, np.diff(known_steps))
        if self.grid.is_business and known.is_regular:
            # A closure as long as one among the known rows is no gap either.
            longest_closure = int(known.jumps.max()) - 1
            jumps = _without_holidays(jumps, max(HOLIDAYS_IN_A_ROW, longest_closure))
            _warn_of_missing_steps(jumps)
            return jumps
        # The known rows were closed up, so the new ones are too. Only the gap between them counts.
        if not is_usual_break(int(jumps[0]), known):
            consecutive[0] = jumps[0]
        if (jumps[1:] > 1).any() and not GridFit(self.grid, jumps[1:]).is_regular:
            warn_of_absent_rows(new)
        return consecutive

    def _warn_of_uncounted_gap(self, new: TimeIndex) -> None:
        known = self.labels.values
        if len(known) > 1 and new.values[0] - known[-1] > 3 * np.diff(known).max():
            warn_of_input(
                f"The new rows start at {new.text(0)}, long after the earlier rows end at "
                f"{self.labels.text(-1)}. Uneven labels cannot count the steps between, so the "
                "rows are taken to follow directly. Pass the rows before them as history=, or "
                "give the series a regular index.",
                UNCOUNTED_GAP,
            )


def _without_holidays(jumps: Array, most_at_start: int) -> Array:
    """The jumps between working days, with those over holidays set to 1.

    Up to ``most_at_start`` days may be absent before the first row, and up to `LONGEST_CLOSURE`
    between later ones.
    """
    most = np.full(len(jumps), LONGEST_CLOSURE)
    most[0] = most_at_start
    n_absent = jumps - 1
    return np.where(n_absent <= most, 1, jumps)


def _warn_of_missing_steps(jumps: Array) -> None:
    if (jumps[1:] > 1).any():
        warn_of_input(
            "Some steps are absent among the new rows, and are taken as missing values. To say so, "
            "give them rows of NaN, as asfreq does. If the rows are consecutive, pass bare values.",
        )


def is_usual_break(jump: int, known: GridFit) -> bool:
    """Whether such a jump is usual among the known rows, as a night is in opening hours."""
    n_absent = jump - 1
    if known.grid is not None and known.grid.is_business and n_absent <= HOLIDAYS_IN_A_ROW:
        return True
    n_breaks = int(np.count_nonzero(known.jumps > 1))
    n_alike = int(np.count_nonzero(known.jumps == jump))
    return n_absent > 1 and n_alike >= 3 and n_alike > n_breaks / 2


def _within_limit(offsets: Array) -> Array:
    n_missing = int(offsets[-1]) + 1 - len(offsets) - min(int(offsets[0]), 0)
    if n_missing > MAX_STEPS:
        raise ValueError(
            f"By their index the new rows leave a gap of {n_missing:,} steps, above the limit of "
            f"{MAX_STEPS:,}. Check the index, or pass history=."
        )
    return offsets


def warn_if_uneven(labels: TimeIndex | None) -> None:
    """Warn if rows with these labels are not evenly spaced, for a caller that closes them up."""
    if labels is not None and len(labels) > 1 and not infer_grid(labels).is_regular:
        warn_of_absent_rows(labels)


def warn_of_absent_rows(labels: TimeIndex) -> None:
    """Say that rows with these labels were closed up."""
    if labels.is_numeric:
        warn_of_input(
            "The index has gaps, as after dropna(), and the rows are taken as consecutive time "
            "steps all the same. If steps are missing, keep their rows, with NaN as the value. If "
            "the index does not tell the time, drop it with reset_index(drop=True).",
            ABSENT_ROWS,
        )
    else:
        grid = infer_grid(labels).grid
        step = "the right step" if grid is None else f"the step of {grid.describe(labels)}"
        warn_of_input(
            "The dates are not evenly spaced, and the rows are taken as consecutive time steps "
            "all the same, which shifts any season. If rows are absent, put them back as NaN, by "
            f"pandas' asfreq or polars' upsample at {step}. If they are consecutive, pass bare "
            "values.",
            ABSENT_ROWS,
        )


def _lacks_one_fold(fit: GridFit) -> bool:
    """Whether the one long gap has the size and the place of an inner fold among 3 to 20."""
    if len(fit.jumps) == 0:
        return False
    n = len(fit.jumps) + 1
    row = int(fit.jumps.argmax())
    gap = int(fit.jumps[row]) - 1
    other_jumps = np.delete(fit.jumps, row)
    n_absent_elsewhere = other_jumps.sum() - len(other_jumps)
    n_folds = round(n / gap)  # those that are present
    if gap < 5 or not 2 <= n_folds < 20 or n_absent_elsewhere > 0.1 * n:
        return False
    fold_size = n / n_folds
    n_before = row + 1
    nearest_edge = fold_size * round(n_before / fold_size)
    is_at_an_edge = abs(n_before - nearest_edge) <= n_folds / 2
    # Holidays inside the absent fold lengthen the gap, at about their rate elsewhere.
    slack = 1 + 2 * fold_size * (other_jumps.mean() - 1)
    return bool(is_at_an_edge and abs(gap - fold_size) <= slack)


# The rest of this module finds the seasonal period that a time step suggests.
_MINUTE = 60
_HOUR = 3600
_DAY = 86400
_PER_YEAR = (2, 4, 6, 12, 24, 52)
_OFFSETS_PER_YEAR = {
    "SemiMonth": 24,
    "Month": 12,
    "Quarter": 4,
    "HalfYear": 2,
    "Year": 1,
    "FY5253": 1,
}


def _seasonal_period(grid: Grid, labels: TimeIndex) -> int | None:
    """The period of a grid, such as 12 for months or 24 for hours. None for plain numbers."""
    if isinstance(grid, CodedGrid):
        return _of_calendar(grid.calendar)
    if isinstance(grid, CalendarGrid):
        return _of_calendar(grid)
    if isinstance(grid, OffsetGrid):
        return _of_offset(grid.offset)
    if labels.kind == "period":
        return _of_periods(grid, labels)
    if labels.kind == "float":
        return _of_fractional_years(grid, labels)
    if labels.is_numeric:
        return None
    return _of_seconds(grid.size / np.timedelta64(1, "s"))


def _steps_in(cycle: float, step: float) -> int:
    """The number of steps in a cycle, or 1 if that is not a whole number."""
    if cycle % step:
        return 1
    return int(cycle // step)


def _of_fractional_years(grid: UniformGrid, labels: TimeIndex) -> int | None:
    """The period of labels such as 1949.083, which R's time series have."""
    if 1000 < labels.values[-1] < 3000:
        for per_year in _PER_YEAR:
            if abs(per_year * grid.size - 1) < 0.01:
                return per_year
    return None


def _of_calendar(grid: CalendarGrid) -> int:
    if grid.unit == "business day":
        return _steps_in(grid.weekmask.count("1"), grid.size)
    if grid.unit == "day":
        cycle = 7 if grid.size < 7 else 364  # a week, or a year of 52 weeks
        return _steps_in(cycle, grid.size)
    return _steps_in(12 * max(len(grid.days), 1), grid.size)


def _of_seconds(step: float) -> int:
    if step < _MINUTE:
        cycle = _MINUTE
    elif step < 5 * _MINUTE:
        cycle = _HOUR
    elif step < _DAY:
        cycle = _DAY
    elif step < 7 * _DAY:
        cycle = 7 * _DAY
    else:
        cycle = 364 * _DAY
    return _steps_in(cycle, step)


def _of_periods(grid: UniformGrid, labels: TimeIndex) -> int | None:
    """The seasonal period of pandas periods, which is that of the dates on which they start."""
    last_periods = labels.with_values(labels.values[-1] + grid.size * np.arange(-4, 1))
    starts = TimeIndex(last_periods.native().start_time.to_numpy(), "date", library="")
    grid_of_starts = infer_grid(starts).grid
    if grid_of_starts is None:
        return None
    return _seasonal_period(grid_of_starts, starts)


def _of_offset(offset: Any) -> int | None:
    name = type(offset).__name__
    if name.endswith("BusinessHour"):
        minutes_open = 0
        for start, end in zip(offset.start, offset.end, strict=True):
            minutes = 60 * (end.hour - start.hour) + end.minute - start.minute
            minutes_open += minutes % (24 * 60)  # a shift may run past midnight
        return _steps_in(minutes_open, 60 * offset.n)
    if name.endswith("BusinessDay"):
        return _steps_in(5, offset.n)
    for part, per_year in _OFFSETS_PER_YEAR.items():
        if part in name:
            return _steps_in(per_year, offset.n)
    return None
