"""The clocks of a panel. Most series share one, on which an absent row is a missing value."""

from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.exceptions import collected_doubts, warn_of_input
from skar.inputs.panel.table import Table, compacted
from skar.inputs.time.clock import Clock, is_usual_break, warn_of_absent_rows
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.infer_grid import infer_grid

# A series that fills less of its span may have a step of its own, such as six days in seven.
_SPARSE = 0.87
# So many rows show a step of their own, if they are evenly spaced and if they are not.
_FEWEST_EVEN, _FEWEST_UNEVEN = 4, 8
# A series that would have more holes than this for each row is not on the shared calendar.
_MOST_HOLES = 500


class Calendar(NamedTuple):
    """A clock, and the offset from its end of each of the times that it was made from."""

    clock: Clock
    offsets: Array
    is_regular: bool


def calendar_of(times: TimeIndex) -> Calendar:
    """Absent times leave holes, unless they are holidays or nights, or there is no grid."""
    fit = infer_grid(times)
    if fit.grid is not None and not fit.is_regular:
        longer = fit.jumps[fit.jumps > 1]
        steps = fit.grid.count(times[-1:], times)
        is_nightly = not fit.grid.is_business and is_usual_break(int(np.median(longer)), fit)
        if steps is not None and not is_nightly:
            return Calendar(Clock(times[-1:], fit.grid, is_even=True), steps - 1, True)
    clock = Clock.of(times, warn=False)
    assert clock is not None
    return Calendar(clock, np.arange(-len(times), 0), fit.is_regular or len(times) == 1)


def find_calendars(table: Table) -> tuple[list[Clock], Array, Array]:
    """The clocks, of which the first is the shared one; that of each series; each row's offset."""
    shared, n = calendar_of(table.times), len(table.ids)
    clocks, clock_of = [shared.clock], np.zeros(n, np.int64)
    offsets = shared.offsets[table.moments]
    first, last = spans(table.series, offsets, n)
    counts = np.bincount(table.series, minlength=n)
    fill = counts / (last - first + 1)
    suspects = (
        (fill < _SPARSE) & (counts >= _FEWEST_EVEN)
        if shared.is_regular
        else counts < len(table.times)
    )
    numbers: dict[bytes, tuple[int, Calendar]] = {}
    for rows in groups(table.series, np.flatnonzero(suspects[table.series])):
        i = table.series[rows[0]]
        moments, positions = np.unique(table.moments[rows], return_inverse=True)
        times = table.times[moments]
        if moments.tobytes() not in numbers:
            is_holed = shared.is_regular and fill[i] > 1 / _MOST_HOLES
            if is_holed and not _has_own_step(times, shared.offsets[moments], shared.clock):
                continue
            own = calendar_of(times)
            if not own.is_regular:
                warn_of_absent_rows(times)
            numbers[moments.tobytes()] = len(clocks), own
            clocks.append(own.clock)
        clock_of[i], own = numbers[moments.tobytes()]
        offsets[rows] = own.offsets[positions]
    if not shared.is_regular and (clock_of == 0).any():
        warn_of_absent_rows(table.times)
    return clocks, clock_of, offsets


def _has_own_step(times: TimeIndex, offsets: Array, shared: Clock) -> bool:
    fit = infer_grid(times)
    if fit.is_regular and fit.grid is not None and shared.grid is not None:
        # Working days with holidays are regular too, and those are holes on a like calendar.
        on_shared = shared.grid.count(times[-1:], times)
        return on_shared is None or not np.array_equal(on_shared, fit.grid.count(times[-1:], times))  # type: ignore[arg-type]
    return len(times) >= _FEWEST_UNEVEN and np.diff(offsets).min() > 1 and fit.grid is not None


def locate_rows(
    clocks: tuple[Clock, ...], clock_of_row: Array, table: Table, n_known: int
) -> tuple[tuple[Clock, ...], Array, Array]:
    """The clocks after new rows, how many steps each has grown, and the rows' offsets on them."""
    extended, growth = list(clocks), np.zeros(len(clocks), np.int64)
    offsets = np.empty(len(clock_of_row), np.int64)
    for rows in groups(clock_of_row, np.arange(len(offsets))):
        c = int(clock_of_row[rows[0]])
        moments, positions = compacted(table.moments[rows], len(table.times))
        times = table.times[moments]
        located = _locate(clocks[c], times, table.ids[table.series[rows[0]]])
        n_before = int(np.searchsorted(located, 0))
        if n_before < len(located):
            n_labelled = max(n_known, -int(located[0]))
            clock = clocks[c].extended(n_labelled, located[n_before:], times[n_before:])
            assert clock is not None
            extended[c], growth[c] = clock, located[-1] + 1
        offsets[rows] = located[positions] - growth[c]
    return tuple(extended), growth, offsets


def spans(series: Array, offsets: Array, n: int) -> tuple[Array, Array]:
    """The least and the greatest offset of each of n series."""
    limits = np.iinfo(np.int32)
    first, last = np.full(n, limits.max, np.int64), np.full(n, limits.min, np.int64)
    np.minimum.at(first, series, offsets)
    np.maximum.at(last, series, offsets)
    return first, last


def groups(keys: Array, rows: Array) -> list[Array]:
    """``rows``, split by their keys."""
    rows = rows[np.argsort(keys[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(keys[rows])) + 1) if len(rows) else []


def _locate(clock: Clock, times: TimeIndex, example: object) -> Array:
    if not clock.understands(times):
        raise ValueError(
            f"The training rows had {clock.labels.describe()} as times, and the new rows have "
            f"{times.describe()}. Convert them to the same kind."
        )
    with collected_doubts() as doubts:  # absent rows are usual in a panel
        try:
            located = clock.locate(times)
        except ValueError:
            if clock.grid is None or clock.grid.count(clock.labels[-1:], times) is not None:
                raise
            located = None
    if "gap" in doubts:
        warn_of_input("gap", doubts["gap"])
    if located is None or located.matches is not None:
        raise ValueError(
            f"Some of the times from {times.text(0)} to {times.text(-1)} lie between the steps of "
            f"the training rows, of series such as {example!r}. The step is {clock.describe()}. "
            "Resample the new rows to it."
        )
    return located.offsets
