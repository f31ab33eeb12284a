"""The rows that a panel has seen: each series as consecutive steps, and all of them end to end."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skar.arrays import Array, full_nan
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.calendars import find_calendars, locate_rows, spans
from skar.inputs.panel.table import Table
from skar.inputs.time.clock import Clock
from skar.storage.state import stored_as


@stored_as("panel_rows")
@dataclass(frozen=True)
class PanelRows:
    """Series i has the rows from ``bounds[i]`` to ``bounds[i + 1]``. It owns its arrays."""

    ids: list[Any]
    y: Array
    regressors: Array
    bounds: Array
    clocks: tuple[Clock, ...]
    # The rest have a value per series. Offsets count from the end of the series' clock.
    clock_of: Array
    starts: Array  # the offset of the first row
    origins: Array  # that of the first training row
    n_fitted: Array

    @classmethod
    def of(cls, table: Table, y: Array, regressors: list[Array]) -> Self:
        """The series in a table of training rows."""
        clocks, clock_of, offsets = find_calendars(table)
        starts, last = spans(table.series, offsets, len(table.ids))
        bounds = np.append(0, np.cumsum(last + 1 - starts))
        rows = cls(
            ids=table.ids,
            y=full_nan(bounds[-1]),
            regressors=full_nan(bounds[-1], len(regressors)),
            bounds=bounds,
            clocks=tuple(clocks),
            clock_of=clock_of,
            starts=starts,
            origins=starts,
            n_fitted=np.diff(bounds),
        )
        offsets += (bounds[:-1] - starts)[table.series]
        rows._write(table, offsets, y, regressors)
        return rows

    @property
    def lengths(self) -> Array:
        """How many steps each series spans."""
        return np.diff(self.bounds)

    @property
    def ends(self) -> Array:
        """The offset of the step after each series."""
        return np.asarray(self.starts + self.lengths)

    @cached_property
    def numbers(self) -> dict[Any, int]:
        """The position of each id."""
        return {key: i for i, key in enumerate(self.ids)}

    def numbers_of(self, ids: list[Any]) -> Array:
        """The position of each of ``ids``, or -1 for one that the panel does not have."""
        return np.array([self.numbers.get(key, -1) for key in ids], np.int64)

    def take(self, ids: list[Any], is_kept: Array | bool = True) -> Self:
        """The series with these ids. Those that are new, or not kept, have no rows."""
        numbers = self.numbers_of(ids)

        def of_each(values: Array) -> Array:
            return np.append(values, 0)[numbers]  # a new id, at -1, gets the zero

        lengths = of_each(self.lengths) * is_kept
        rows = ranges(of_each(self.bounds[:-1]), lengths)
        return replace(
            self,
            ids=ids,
            y=self.y[rows],
            regressors=self.regressors[rows],
            bounds=np.append(0, np.cumsum(lengths)),
            clock_of=of_each(self.clock_of),
            starts=of_each(self.starts),
            origins=of_each(self.origins),
            n_fitted=of_each(self.n_fitted),
        )

    def located(self, table: Table) -> tuple[Self, Array, Array]:
        """The panel on clocks that reach the rows of ``table``; their series; their offsets."""
        series = self.numbers_of(table.ids)[table.series]
        n_known = -int(self.starts.min(initial=-1))
        clocks, growth, offsets = locate_rows(self.clocks, self.clock_of[series], table, n_known)
        moves = growth[self.clock_of]
        moved = replace(
            self, clocks=clocks, starts=self.starts - moves, origins=self.origins - moves
        )
        return moved, series, offsets

    def merged(self, table: Table, y: Array | None, regressors: list[Array]) -> tuple[Self, Array]:
        """The panel with the rows of ``table`` laid over it, and the position of each of those."""
        old, series, offsets = self.located(table)
        first, last = spans(series, offsets, len(self.ids))
        has_rows, is_touched = old.lengths > 0, last >= first
        starts = np.where(has_rows | ~is_touched, np.minimum(old.starts, first), first)
        ends = np.where(has_rows | ~is_touched, np.maximum(old.ends, last + 1), last + 1)
        bounds = np.append(0, np.cumsum(ends - starts))
        rows = replace(
            old,
            y=full_nan(bounds[-1]),
            regressors=full_nan(bounds[-1], old.regressors.shape[1]),
            bounds=bounds,
            starts=starts,
        )
        kept = ranges(bounds[:-1] + old.starts - starts, old.lengths)
        rows.y[kept], rows.regressors[kept] = old.y, old.regressors
        positions = offsets + (bounds[:-1] - starts)[series]
        rows._write(table, positions, y, regressors)
        return rows, positions

    def known(
        self, i: int, has_series: bool, clock: Clock | None, library: str | None
    ) -> KnownRows:
        """Series i as the regressors of one series hold it."""
        rows = slice(self.bounds[i], self.bounds[i + 1])
        y = self.y[rows]
        return KnownRows(
            y=y,
            regressors=self.regressors[rows],
            series_in_x=y if has_series else None,
            clock=clock,
            library=library,
            n_fitted=int(self.n_fitted[i]),
        )

    def own_clock(self, i: int) -> Clock | None:
        """The clock of series i, which ends with its last row."""
        clock, start, end = (
            self.clocks[int(self.clock_of[i])],
            int(self.starts[i]),
            int(self.ends[i]),
        )
        labels = clock.labels_before(-start)
        if labels is None or len(labels) < -start:
            return None
        stop = end - start
        return replace(clock, labels=labels[stop - 1 if clock.is_even else 0 : stop])

    def _write(
        self, table: Table, positions: Array, y: Array | None, regressors: list[Array]
    ) -> None:
        refuse_repeats(table, positions, len(self.y))
        if y is not None:
            self.y[positions] = y
        for j, column in enumerate(regressors):
            self.regressors[positions, j] = column


def ranges(starts: Array, lengths: Array) -> Array:
    """The rows of many ranges, one range after another."""
    stops = np.cumsum(lengths)
    return np.asarray(np.repeat(starts - (stops - lengths), lengths) + np.arange(lengths.sum()))


def refuse_repeats(table: Table, positions: Array, n: int) -> None:
    """Raise if two rows of the table have one position among n."""
    is_taken = np.zeros(n, bool)
    is_taken[positions] = True
    if np.count_nonzero(is_taken) == len(positions):
        return
    _, rows, counts = np.unique(positions, return_index=True, return_counts=True)
    rows = rows[counts > 1]
    pairs = [
        f"({table.ids[table.series[i]]!r}, {table.times.text(table.moments[i])})" for i in rows[:5]
    ]
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    raise ValueError(
        f"Some pairs of id and time have several rows: {', '.join(pairs)}{more}. Keep one row of "
        "each, or add them up. If another column tells them apart, join it to the id."
    )
