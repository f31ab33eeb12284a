"""The rows that a panel has seen: each series as consecutive steps, and all of them end to end.

Most series share one clock, on which an absent row is a missing value. A series with a time step of
its own gets its own clock.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arguments import MAX_STEPS
from skar.arrays import Array, full_nan, ranges
from skar.exceptions import UNCOUNTED_GAP, collected_warnings, pass_on_warnings, warn_of_input
from skar.inputs.known_rows import KnownRows
from skar.inputs.time.clock import Clock, is_usual_break, warn_of_absent_rows
from skar.inputs.time.grids import infer_grid
from skar.inputs.time.index import TimeIndex
from skar.panels.long_frames.layout import compacted
from skar.panels.long_frames.table import Table
from skar.storage.state import stored_as


@stored_as("panel_rows", first_offsets="starts", training_offsets="origins")
@dataclass(frozen=True)
class PanelRows:
    """The known rows of all series, end to end. It owns its arrays.

    A series index is a position in ``ids``. An offset counts from the end of the series' clock, as
    in `inputs.time.clock`.
    """

    ids: list[Any]  # the id of each series
    y: Array  # (rows,) NaN at holes and absent rows
    regressors: Array  # (rows, n_regressors)
    bounds: Array  # (series + 1,) series i has the rows bounds[i]:bounds[i + 1]
    clocks: tuple[Clock, ...]  # the first is the shared one
    clock_of: Array  # (series,) the position in `clocks` of each series' clock
    first_offsets: Array  # (series,) the offset of each series' first row
    training_offsets: Array  # (series,) the offset of its first training row, which is time step 0
    n_fitted: Array  # (series,) how many of its first rows the estimates come from
    may_lack_regressors: bool = False  # whether the models may do without missing ones

    @classmethod
    def of(cls, table: Table, y: Array, regressors: list[Array]) -> Self:
        """The series in a table of training rows."""
        clocks, clock_of, offsets = _find_clocks(table)
        first_offsets, last = spans(table.series, offsets, len(table.ids))
        _refuse_long_gaps(table, last + 1 - first_offsets - np.bincount(table.series), table.ids)
        bounds = np.append(0, np.cumsum(last + 1 - first_offsets))
        rows = cls(
            ids=table.ids,
            y=full_nan(bounds[-1]),
            regressors=full_nan(bounds[-1], len(regressors)),
            bounds=bounds,
            clocks=tuple(clocks),
            clock_of=clock_of,
            first_offsets=first_offsets,
            training_offsets=first_offsets,
            n_fitted=np.diff(bounds),
        )
        offsets += (bounds[:-1] - first_offsets)[table.series]  # which makes them positions in y
        rows._write(table, offsets, y, regressors)
        return rows

    @property
    def lengths(self) -> Array:
        """How many steps each series spans."""
        return np.diff(self.bounds)

    @property
    def ends(self) -> Array:
        """The offset of the step after each series."""
        return np.asarray(self.first_offsets + self.lengths)

    @cached_property
    def index_of(self) -> dict[Any, int]:
        """The series index of each id."""
        return {key: i for i, key in enumerate(self.ids)}

    def indices_of(self, ids: list[Any]) -> Array:
        """The series index of each of ``ids``, or -1 for one that the panel does not have."""
        return np.array([self.index_of.get(key, -1) for key in ids], np.int64)

    def common_steps(self, indices: Array) -> Array:
        """The time step 0 of these series, counted from that of the first on the shared clock."""
        is_known = (indices >= 0) & (indices < len(self.ids))
        offsets = np.append(self.training_offsets, 0)[np.where(is_known, indices, -1)]
        first = self.training_offsets[self.clock_of.argmin()] if self.ids else 0
        return np.asarray(offsets - first)

    def take(self, ids: list[Any], is_kept: Array | bool = True) -> Self:
        """The series with these ids. Those that are new, or not kept, have no rows."""
        indices = self.indices_of(ids)

        def of_each(values: Array) -> Array:
            return np.append(values, 0)[indices]  # a new id, at -1, gets the zero

        lengths = of_each(self.lengths) * is_kept
        rows = ranges(of_each(self.bounds[:-1]), lengths)
        return replace(
            self,
            ids=ids,
            y=self.y[rows],
            regressors=self.regressors[rows],
            bounds=np.append(0, np.cumsum(lengths)),
            clock_of=of_each(self.clock_of),
            first_offsets=of_each(self.first_offsets),
            training_offsets=of_each(self.training_offsets),
            n_fitted=of_each(self.n_fitted),
        )

    def training_part(self, ids: list[Any]) -> Self:
        """The series with these ids, without the rows that were added after the fit."""
        own = self.take(ids)
        rows = ranges(own.bounds[:-1], own.n_fitted)
        bounds = np.append(0, np.cumsum(own.n_fitted))
        return replace(own, y=own.y[rows], regressors=own.regressors[rows], bounds=bounds)

    def located(self, table: Table) -> tuple[Self, Array, Array]:
        """Place the rows of ``table``, without adding them.

        It returns the panel on clocks that reach those rows, and each row's series index and
        offset.
        """
        series = self.indices_of(table.ids)[table.series]
        n_known = -int(self.first_offsets.min(initial=-1))
        clocks, growth, offsets = _locate_rows(self.clocks, self.clock_of[series], table, n_known)
        moves = growth[self.clock_of]
        moved = replace(
            self,
            clocks=clocks,
            first_offsets=self.first_offsets - moves,
            training_offsets=self.training_offsets - moves,
        )
        return moved, series, offsets

    def merged(self, table: Table, y: Array | None, regressors: list[Array]) -> tuple[Self, Array]:
        """The panel with the rows of ``table`` laid over it, and the position of each of those."""
        old, series, offsets = self.located(table)
        first, last = spans(series, offsets, len(self.ids))
        # A series that gets its first rows now has no old span to keep.
        is_new = (old.lengths <= 0) & (last >= first)
        _warn_of_longer_steps(self.ids, series, offsets, np.flatnonzero(is_new[series]))
        first_offsets = np.where(is_new, first, np.minimum(old.first_offsets, first))
        ends = np.where(is_new, last + 1, np.maximum(old.ends, last + 1))
        n_absent = ends - first_offsets - old.lengths - np.bincount(series, minlength=len(self.ids))
        _refuse_long_gaps(table, n_absent, self.ids, int(np.count_nonzero(~np.isnan(old.y))))
        bounds = np.append(0, np.cumsum(ends - first_offsets))
        rows = replace(
            old,
            y=full_nan(bounds[-1]),
            regressors=full_nan(bounds[-1], old.regressors.shape[1]),
            bounds=bounds,
            first_offsets=first_offsets,
        )
        kept = ranges(bounds[:-1] + old.first_offsets - first_offsets, old.lengths)
        rows.y[kept] = old.y
        rows.regressors[kept] = old.regressors
        positions = offsets + (bounds[:-1] - first_offsets)[series]
        rows._write(table, positions, y, regressors)
        return rows, positions

    def known(
        self, i: int, has_series: bool, clock: Clock | None, library: str | None
    ) -> KnownRows:
        """Series i as `KnownRows`, the form in which a model of one series holds its rows."""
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
        clock = self.clocks[int(self.clock_of[i])]
        n_back = -int(self.first_offsets[i])
        labels = clock.labels_before(n_back)
        if labels is None or len(labels) < n_back:
            return None
        length = int(self.bounds[i + 1] - self.bounds[i])
        first_kept = length - 1 if clock.is_even else 0
        return replace(clock, labels=labels[first_kept:length])

    def _write(
        self, table: Table, positions: Array, y: Array | None, regressors: list[Array]
    ) -> None:
        refuse_repeats(table, positions, len(self.y))
        if y is not None:
            self.y[positions] = y
        for j, column in enumerate(regressors):
            self.regressors[positions, j] = column


def refuse_repeats(table: Table, positions: Array, n: int) -> None:
    """Raise if two rows of the table have one position among n."""
    is_taken = np.zeros(n, bool)
    is_taken[positions] = True
    if np.count_nonzero(is_taken) == len(positions):
        return
    _, rows, counts = np.unique(positions, return_index=True, return_counts=True)
    rows = rows[counts > 1]
    pairs = [
        f"({table.ids[table.series[i]]!r}, {table.times.text(table.time_indices[i])})"
        for i in rows[:5]
    ]
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    raise ValueError(
        f"Some pairs of id and time have several rows: {', '.join(pairs)}{more}. Keep one row of "
        "each, or add them up. If another column tells them apart, add it to id_column."
    )


# Each absent row takes the memory of a present one. A panel may have as many as a single series,
# and so many more for each row that it is given.
_ABSENT_PER_ROW = 50


def _refuse_long_gaps(table: Table, n_absent: Array, ids: list[Any], n_known: int = 0) -> None:
    """Raise if the table leaves too many rows absent, given their number for each of ``ids``."""
    total = int(np.maximum(n_absent, 0).sum())
    limit = MAX_STEPS // table.n_partitions + _ABSENT_PER_ROW * len(table.series) + n_known
    if total > limit:
        worst = int(n_absent.argmax())
        where = "in all" if table.n_partitions == 1 else "in one partition"
        raise ValueError(
            f"By their times the rows leave gaps of {total:,} steps {where}, above the limit of "
            f"{limit:,}. Series {ids[worst]!r} alone lacks {n_absent[worst]:,}. Check the times, "
            "drop the rows on one side of the gaps, or resample to a longer step. To go on from "
            "later rows, pass them as history=."
        )


# A series that fills less of its span may have a step of its own, such as six days in seven.
_SPARSE = 0.87
# It takes this many rows to show a step of their own, and more if they are unevenly spaced.
_FEWEST_EVEN = 4
_FEWEST_UNEVEN = 8
# A series that would have more holes than this for each row is not on the shared calendar.
_MOST_HOLES = 500


class Calendar(NamedTuple):
    """The clock of some distinct times."""

    clock: Clock
    offsets: Array  # (times,) the offset of each time from the end of the clock
    is_regular: bool  # False if gaps had to be closed up that are neither holes nor holidays


def calendar_of(times: TimeIndex) -> Calendar:
    """The clock of these distinct times.

    Absent times become holes, unless they are holidays or nights, or the times lie on no grid.
    """
    fit = infer_grid(times)
    if fit.grid is not None and not fit.is_regular:
        longer = fit.jumps[fit.jumps > 1]
        steps = fit.grid.count(times[-1:], times)
        is_nightly = not fit.grid.is_business and is_usual_break(int(np.median(longer)), fit)
        if steps is not None and not is_nightly:
            holed = Clock(times[-1:], fit.grid, is_even=True)
            return Calendar(holed, offsets=steps - 1, is_regular=True)
    clock = Clock.of(times, warn=False)
    assert clock is not None
    is_regular = fit.is_regular or len(times) == 1
    return Calendar(clock, offsets=np.arange(-len(times), 0), is_regular=is_regular)


def _find_clocks(table: Table) -> tuple[list[Clock], Array, Array]:
    """The clocks, with the shared one first; the clock of each series; each row's offset."""
    n = len(table.ids)
    shared = calendar_of(table.times)
    clocks = [shared.clock]
    clock_of = np.zeros(n, np.int64)
    offsets = shared.offsets[table.time_indices]
    first, last = spans(table.series, offsets, n)
    counts = np.bincount(table.series, minlength=n)
    share_filled = counts / (last - first + 1)
    if shared.is_regular:
        may_differ = (share_filled < _SPARSE) & (counts >= _FEWEST_EVEN)
    else:
        may_differ = counts < len(table.times)
    # Series with the same times get the same clock. This has its number and its calendar.
    by_times: dict[bytes, tuple[int, Calendar]] = {}
    for rows in _rows_by_key(table.series, np.flatnonzero(may_differ[table.series])):
        i = table.series[rows[0]]
        time_indices, positions = np.unique(table.time_indices[rows], return_inverse=True)
        key = time_indices.tobytes()
        if key not in by_times:
            times = table.times[time_indices]
            can_share = shared.is_regular and share_filled[i] > 1 / _MOST_HOLES
            if can_share and not _has_own_step(times, shared.offsets[time_indices], shared.clock):
                continue
            own = calendar_of(times)
            if not own.is_regular:
                warn_of_absent_rows(times)
            by_times[key] = (len(clocks), own)
            clocks.append(own.clock)
        clock_of[i], own = by_times[key]
        offsets[rows] = own.offsets[positions]
    if not shared.is_regular and (clock_of == 0).any():
        warn_of_absent_rows(table.times)
    return clocks, clock_of, offsets


def _warn_of_longer_steps(ids: list[Any], series: Array, offsets: Array, rows: Array) -> None:
    """Warn if these ``rows``, which are all that their series have, keep to a longer step."""
    rows = rows[np.lexsort((offsets[rows], series[rows]))]
    is_within = np.diff(series[rows]) == 0
    of_jumps = series[rows][1:][is_within]
    shortest, longest = spans(of_jumps, np.diff(offsets[rows])[is_within], len(ids))
    is_even = (shortest > 1) & (longest <= 1.15 * shortest)  # months differ by a tenth
    is_even &= np.bincount(of_jumps, minlength=len(ids)) >= _FEWEST_EVEN
    if is_even.any():
        i = int(is_even.argmax())
        warn_of_input(
            f"The rows of series such as {ids[i]!r} lie {shortest[i]} of the panel's time steps "
            "apart, and the steps between are taken as missing. To give the series a step of its "
            "own, fit again with it."
        )


def _has_own_step(times: TimeIndex, offsets: Array, shared: Clock) -> bool:
    """Whether a series has another time step than the shared clock, and not just holes on it."""
    fit = infer_grid(times)
    if fit.grid is None:
        return False
    if fit.is_regular and shared.grid is not None:
        # Working days with holidays are regular too. If both grids count the same steps between
        # the rows, then the holidays are just holes on the shared clock.
        shared_steps = shared.grid.count(times[-1:], times)
        own_steps = fit.grid.count(times[-1:], times)
        if shared_steps is None or own_steps is None:
            return True
        return not np.array_equal(shared_steps, own_steps)
    return len(times) >= _FEWEST_UNEVEN and bool(np.diff(offsets).min() > 1)


def _locate_rows(
    clocks: tuple[Clock, ...], clock_of_row: Array, table: Table, n_known: int
) -> tuple[tuple[Clock, ...], Array, Array]:
    """The clocks after new rows, how many steps each has grown, and the rows' offsets on them."""
    extended = list(clocks)
    growth = np.zeros(len(clocks), np.int64)
    offsets = np.empty(len(clock_of_row), np.int64)
    found = []
    examples = []
    for rows in _rows_by_key(clock_of_row, np.arange(len(offsets))):
        time_indices, positions = compacted(table.time_indices[rows], len(table.times))
        times = table.times[time_indices]
        example = table.ids[table.series[rows[0]]]
        located = _offsets_on(clocks[clock_of_row[rows[0]]], times, example)
        found.append((rows, positions, times, located))
        examples.append(example)
    # Each clock comes to need a label for every step up to its last row.
    n_absent = np.array([located[-1] + 1 - len(located) for *_, located in found])
    _refuse_long_gaps(table._replace(n_partitions=1), n_absent, examples)
    for rows, positions, times, located in found:
        c = int(clock_of_row[rows[0]])
        n_before = int(np.searchsorted(located, 0))
        if n_before < len(located):
            n_labelled = max(n_known, -int(located[0]))
            clock = clocks[c].extended(n_labelled, located[n_before:], times[n_before:])
            assert clock is not None
            extended[c] = clock
            growth[c] = located[-1] + 1
        offsets[rows] = located[positions] - growth[c]
    return tuple(extended), growth, offsets


def spans(series: Array, offsets: Array, n: int) -> tuple[Array, Array]:
    """The least and the greatest offset of each of n series."""
    limits = np.iinfo(np.int32)
    first = np.full(n, limits.max, np.int64)
    last = np.full(n, limits.min, np.int64)
    np.minimum.at(first, series, offsets)
    np.maximum.at(last, series, offsets)
    return first, last


def _rows_by_key(keys: Array, rows: Array) -> list[Array]:
    """``rows``, split by their keys."""
    if len(rows) == 0:
        return []
    rows = rows[np.argsort(keys[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(keys[rows])) + 1)


def _offsets_on(clock: Clock, times: TimeIndex, example: object) -> Array:
    """The offsets of ``times``, which must lie on the clock. ``example`` is an id to name."""
    if not clock.understands(times):
        raise ValueError(
            f"The training rows had {clock.labels.describe()} as times, and the new rows have "
            f"{times.describe()}. Convert them to the same kind."
        )
    # Absent rows are usual in a panel, so only the warning of an uncounted gap is passed on.
    with collected_warnings() as input_warnings:
        try:
            located = clock.locate(times)
        except ValueError:
            if clock.grid is None or clock.grid.count(clock.labels[-1:], times) is not None:
                raise
            located = None
    if UNCOUNTED_GAP in input_warnings:
        pass_on_warnings({UNCOUNTED_GAP: input_warnings[UNCOUNTED_GAP]})
    if located is None or located.matches is not None:
        raise ValueError(
            f"Some of the times from {times.text(0)} to {times.text(-1)} lie between the steps of "
            f"the training rows, of series such as {example!r}. The step is {clock.describe()}. "
            "Resample the new rows to it. A working day that all rows of an earlier call lacked "
            "has become a holiday: fit again, and from then on send a NaN for a late row."
        )
    return located.offsets
