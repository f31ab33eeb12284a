"""The rows that a fitted estimator has seen.

`KnownRows` holds them. `Breaks` records where a table of lags has lost rows.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skar.arrays import Array, full_nan
from skar.exceptions import warn_of_input
from skar.inputs.roles.columns import Predictors
from skar.inputs.spare_room import SpareRoom, written
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.storage.state import NOT_STORED, stored_as


@stored_as("breaks")
@dataclass(frozen=True)
class Breaks:
    """The rows of a table of lags that do not follow from the row before, as after dropna().

    Each row after a break brings its own past, in its lags. `separated` moves the rows apart to
    make room for that past, and for one missing value before it, so that no lag reaches across.
    """

    rows: Array  # (breaks,) the first row after each break, from the first kept row
    pasts: Array  # (breaks, largest lag) the values before each such row, the oldest first

    @classmethod
    def find(cls, lagged: dict[int, Array], y: Array) -> Self | None:
        """The breaks in a training table, with row 0 as the first. None if it has no others."""
        if 1 not in lagged:
            return None
        is_break = find_breaks(lagged | {0: y}, tolerance_for(y))
        if not is_break.any():
            return None
        is_break[0] = True
        rows = np.flatnonzero(is_break)
        depth = max(lagged)
        pasts = full_nan(len(rows), depth)
        for lag in lagged.keys() - {0}:
            pasts[:, depth - lag] = lagged[lag][rows]
        return cls(rows, pasts)

    def from_row(self, start: int) -> Self:
        """The breaks of the rows from ``start`` on."""
        kept = self.rows >= start
        return type(self)(self.rows[kept] - start, self.pasts[kept])

    @property
    def depth(self) -> int:
        """The largest lag of the table."""
        return int(self.pasts.shape[1])

    def positions(self, n: int) -> Array:
        """The time step of each of the first n rows, once they have been moved apart."""
        n_breaks = np.searchsorted(self.rows, np.arange(n), side="right")
        return np.asarray(np.arange(n) + n_breaks * (self.depth + 1))

    def separated(self, y: Array, regressors: Array) -> tuple[Array, Array]:
        """y and the regressors with room made at each break, and its past filled in."""
        if len(y) == 0:
            return y, regressors
        positions = self.positions(len(y))
        series = scatter(y, positions)
        inside = self.rows < len(y)
        past_positions = positions[self.rows[inside], None] + np.arange(-self.depth, 0)
        series[past_positions] = self.pasts[inside]
        return series, scatter(regressors, positions)


def find_breaks(lagged: dict[int, Array], tolerance: float) -> Array:
    """For each row, whether a lag differs from what the row before shows one lag earlier."""
    is_break = np.zeros(len(next(iter(lagged.values()))), bool)
    for lag, column in lagged.items():
        if lag - 1 in lagged:
            is_break[1:] |= np.abs(column[1:] - lagged[lag - 1][:-1]) > tolerance
    return is_break


def scatter(values: Array, positions: Array) -> Array:
    """``values`` at the rising ``positions``, with NaN between them."""
    result = full_nan(int(positions[-1]) + 1, *values.shape[1:])
    result[positions] = values
    return result


def tolerance_for(series: Array) -> float:
    """How far two copies of a value may differ by float32 rounding."""
    recent = series[-10_000:]
    low = np.fmin.reduce(recent, initial=np.inf)
    high = np.fmax.reduce(recent, initial=-np.inf)
    if low > high:  # no value is observed
        return 0.0
    size = max(abs(low), abs(high))
    # A series that varies little around a high level must not have all its values taken as equal.
    limit = max(0.05 * (high - low), 1e-14 * size)
    return float(min(1e-6 * size, limit))


# When old rows are dropped, this many of the first stay, to recognise the training data by.
OPENING_ROWS = 8


@stored_as("known_rows")
@dataclass(frozen=True)
class KnownRows:
    """The rows given to `fit` and `update`, less the oldest if ``max_history`` drops them.

    It owns its arrays.
    """

    y: Array  # (kept rows,), or (kept rows, series)
    regressors: Array  # (kept rows, n_regressors)
    # X's column of the series, in y's units; `y` itself if they are equal.
    series_in_x: Array | None
    clock: Clock | None  # None if the rows have no labels
    library: str | None  # "pandas", "polars" or the like, if the data were a frame or a Series
    n_fitted: int  # how many rows, from the very first, the estimates come from
    n_dropped: int = 0  # how many of the first rows are no longer kept
    # The first `OPENING_ROWS` of `series_in_x` and `regressors`, once rows have been dropped.
    opening: tuple[Array | None, Array] | None = None
    breaks: Breaks | None = None  # where a table of lags has lost rows
    label_shift: int = 0  # how many steps the labels of y lie after those of X
    is_dated_by_y: bool = False  # whether X came without the dates, as from a pipeline
    name: str | None = None  # the name of the series, for plots
    # The buffers that the arrays lie in.
    room: SpareRoom | None = field(default=None, metadata=NOT_STORED)

    @property
    def n_rows(self) -> int:
        """How many rows there have been, the dropped ones included."""
        return self.n_dropped + len(self.y)

    @property
    def starts_at_zero(self) -> bool:
        """Whether the labels count from 0, as they do where nobody has set them."""
        if self.clock is None or not self.clock.labels.is_numeric:
            return False
        labels = self.clock.labels_before(self.n_rows)
        return labels is not None and len(labels) > 0 and labels.may_be_default

    def series(self, stop: int | None = None) -> tuple[Array, Array]:
        """y and the regressors of the kept rows up to ``stop``, as consecutive time steps."""
        y = self.y[:stop]
        regressors = self.regressors[:stop]
        if self.breaks is None:
            return y, regressors
        return self.breaks.separated(y, regressors)

    def at_rows(self, values: Array) -> Array:
        """Pick the known rows from ``values``, which has an entry for each step of `series`."""
        return values if self.breaks is None else values[self.breaks.positions(len(self.y))]

    def warn_of_lost_season(self, period: int) -> None:
        """Warn if the breaks of a lag table may have moved later rows to another season."""
        if self.breaks is not None and period >= 2 and not self._keeps_season(self.breaks, period):
            warn_of_input(
                "Rows are absent from the table of lags, as after dropna(), so the later rows may "
                f"be taken for another point of the season of {period} rows. Pass the series "
                "itself, with NaN at its holes: the estimator makes its own lags.",
            )

    def _keeps_season(self, breaks: Breaks, period: int) -> bool:
        """Whether the labels show that making room moves each row by whole seasons."""
        if self.clock is None or self.clock.grid is None:
            return False
        labels = self.clock.labels_before(len(self.y))
        if not labels:
            return False
        steps = self.clock.grid.count(labels[:1], labels)
        if steps is None:
            return False
        displacements = breaks.positions(len(steps)) - steps
        return bool(np.ptp(displacements % period) == 0)

    def merged(
        self, X: Predictors, y: Array, offsets: Array, labels: TimeIndex | None
    ) -> tuple[Self, int]:
        """The known rows with new ones, which lie at ``offsets`` from their end.

        A new value replaces a known one, and a NaN does not. ``labels`` are those of the new rows,
        and must fit the clock. It also returns how many rows, from the very first, are unchanged.
        """
        n_kept = len(self.y)
        start = n_kept + min(int(offsets[0]), 0)
        rows = offsets + (n_kept - start)  # counted from `start`
        n_rows = max(n_kept - start, int(rows[-1]) + 1)

        old = [self.y, self.regressors]
        given = [y, X.regressors]
        # X's column of the series needs an array of its own only once it differs from y.
        if self.series_in_x is not None:
            in_x = y if X.latest is None else X.latest
            if self.series_in_x is not self.y or not np.array_equal(in_x, y, equal_nan=True):
                old.append(self.series_in_x)
                given.append(in_x)
        ends = [full_nan(n_rows, *each.shape[1:]) for each in old]
        for end, known, new in zip(ends, old, given, strict=True):
            end[: n_kept - start] = known[start:]
            end[rows] = np.where(np.isnan(new), end[rows], new)
        # The lags of a table fill in what they can of a gap.
        for lag, column in X.lagged.items():
            if lag > 0:
                is_gap = (rows >= lag) & np.isnan(ends[0][np.maximum(rows - lag, 0)])
                ends[0][rows[is_gap] - lag] = column[is_gap]

        n_same = start + min(_n_equal(a[start:], b) for a, b in zip(old, ends, strict=True))
        room, arrays = written(self.room, old, n_same, [end[n_same - start :] for end in ends])
        y, regressors, *separate = arrays
        series_in_x = None
        if self.series_in_x is not None:
            series_in_x = separate[0] if separate else y
        clock = self.clock
        later = slice(int(np.searchsorted(offsets, 0)), None)
        if clock is not None and offsets[-1] >= 0:
            clock = clock.extended(
                n_kept, offsets[later], None if labels is None else labels[later]
            )
        merged = replace(
            self, y=y, regressors=regressors, series_in_x=series_in_x, clock=clock, room=room
        )
        return merged, self.n_dropped + n_same

    def last(self, n: int) -> Self:
        """The last n known rows. The others count as dropped."""
        start = len(self.y) - n
        if start <= 0:
            return self
        in_x = self.series_in_x
        opening = self.opening
        if opening is None:
            opening_in_x = None if in_x is None else in_x[:OPENING_ROWS].copy()
            opening = (opening_in_x, self.regressors[:OPENING_ROWS].copy())
        y = self.y[start:].copy()
        if in_x is self.y:
            in_x = y
        elif in_x is not None:
            in_x = in_x[start:].copy()
        return replace(
            self,
            y=y,
            regressors=self.regressors[start:].copy(),
            series_in_x=in_x,
            clock=None if self.clock is None else self.clock.last(n),
            n_dropped=self.n_dropped + start,
            opening=opening,
            room=None,
            breaks=None if self.breaks is None else self.breaks.from_row(start),
        )


def _n_equal(old: Array, new: Array) -> int:
    """How many of the first rows of ``new`` are those of ``old``."""
    if old.size == 0:
        return len(old)
    differs = has_changed(old, new[: len(old)]).reshape(len(old), -1).any(axis=1)
    return int(differs.argmax()) if differs.any() else len(old)


def has_changed(old: Array, new: Array) -> Array:
    """For each value, whether a revision has replaced it or has filled it in."""
    return np.asarray((old != new) & ~np.isnan(new))
