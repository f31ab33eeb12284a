"""Isolated outliers, found by one pass forwards through the series.

A value is an outlier if its change from the last ordinary value is far from the usual change at
that phase of the season. It becomes a hole. Three such values in a row are no outliers, and stay as
they are. The pass is the same in a fit and after an update.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.seasons import MAX_ROWS, above_zero, has_logarithm, latest_rows
from skar.storage.state import stored_as

# So many extreme values in a row are taken as they are.
PERSISTENCE = 3
_FEWEST_TO_JUDGE_BY = 10
# An outlier's change is this many standard deviations, as estimated from the median change.
_DEVIATIONS = 5.0
_MEDIAN_DEVIATION = 0.6745
# It also lies this far beyond all but the largest few changes, since spikes that are common are
# noise. And it lies as far beyond any recent extreme change that has lasted.
_BEYOND_TAIL = 2.5
_TAIL_SHARE = 0.05
_RECENT_CHANGES = 12
# A jump is far if it is wider than the range between jumps, or this many limits, or by this factor.
_FAR_LIMITS = 8.0
_FAR_FACTOR = 2.5
# Changes are taken as proportional unless -2 log L is lower by this much in y's own units.
_EVIDENCE_FOR_UNITS = 6.0


class Screened(NamedTuple):
    """A series without its outliers. Rows and origins count from its first row."""

    values: Array  # (rows,) NaN at the outliers
    outliers: Array  # their rows
    revisions: Array  # the origins at which earlier values come to be judged otherwise
    jumps: Array  # (rows + 1,) how far off the last value before each origin is, if an outlier
    breaks: Array  # the rows that follow a far jump, and are no outliers


class _ExtremeRun(NamedTuple):
    """Consecutive extreme values, by their positions among the observed values."""

    first: int
    stop: int
    is_hindsight: bool = False  # only the way back from them was extreme, and not the way there


@stored_as("outlier_screen")
@dataclass(frozen=True)
class Screen:
    """What is usual in a series. All sizes are on its logarithm if ``in_logs``."""

    changes: Array  # the usual one into each phase of the season
    limit: float  # on the departure from that
    # A series that travels keeps most of its jumps. So one that has not come back counts only if
    # it is this large.
    far: float
    in_logs: bool

    def apply(self, y: Array, start: int) -> Screened:
        """Screen a series whose first row has the time step ``start``."""
        scaled = np.log(above_zero(y)) if self.in_logs else y
        rows = np.flatnonzero(~np.isnan(scaled))
        usual = np.cumsum(self.changes[np.arange(start, start + len(y)) % len(self.changes)])
        path = (scaled - usual)[rows]
        # The origins that have a value as their last lie from the row after it to the next value.
        ends = np.append(rows, len(y)) + 1

        jumps = np.zeros(len(y) + 1)
        is_outlier = np.zeros(len(y), bool)
        revisions = []
        if len(rows) and 0 < np.count_nonzero(y[: rows[0]] <= 0) < PERSISTENCE:
            is_outlier[: rows[0]] = y[: rows[0]] <= 0  # these have no logarithm to be judged by
            revisions.append(ends[0])
        runs, lasting = self._extreme_runs(path, rows)
        for first, stop, is_hindsight in runs:
            errors = path[first:stop] - path[first - 1]
            is_far = abs(errors[0]) > self.far and not is_hindsight
            for i, error in enumerate(errors[: PERSISTENCE - 1] if is_far else [], first):
                jump = y[rows[i]] - np.exp(scaled[rows[i]] - error) if self.in_logs else error
                jumps[ends[i] : ends[i + 1]] = jump
            if stop - first < PERSISTENCE:
                has_come_back = stop < len(rows)
                is_outlier[rows[first:stop]] = is_far or has_come_back
                if has_come_back and not is_far:
                    revisions.append(ends[stop])
                continue
            revisions.append(ends[stop - 1])
            if first < PERSISTENCE:  # the few values before them were the outliers
                is_outlier[rows[:first]] = True
        return Screened(
            values=np.where(is_outlier, np.nan, y),
            outliers=np.flatnonzero(is_outlier),
            revisions=np.array(revisions, np.int64),
            jumps=jumps,
            breaks=rows[lasting > self.far],
        )

    def _extreme_runs(self, path: Array, rows: Array) -> tuple[list[_ExtremeRun], Array]:
        """The runs of extreme values in ``path``, whose values lie at ``rows`` of the series.

        It also gives the size of the change into each value, where that was extreme and has lasted.
        """
        changes = np.zeros(len(path))
        changes[1:] = np.diff(path) / np.sqrt(_unusual_gaps(rows, len(self.changes)))
        found = []
        settled = 0
        lasting = np.zeros(len(path))
        for first in np.flatnonzero(np.abs(changes) > self.limit).tolist():
            if first < settled:
                continue
            if abs(changes[first]) < _BEYOND_TAIL * lasting[:first][-_RECENT_CHANGES:].max():
                lasting[first] = abs(changes[first])
                continue
            if self._has_precedent(changes, rows, first):
                continue
            near = min(abs(path[first] - path[first - 1]) / 2, 1.5 * self.limit)
            if first > max(settled, 1) and abs(path[first] - path[first - 2]) < near:
                found.append(_ExtremeRun(first - 1, first, is_hindsight=True))
                settled = first + 1
                continue
            stop = first + 1
            last = min(first + PERSISTENCE, len(path))
            while stop < last and abs(path[stop] - path[first - 1]) >= near:
                stop += 1
            found.append(_ExtremeRun(first, stop))
            settled = stop + 1  # the value that ends a short run is the way back from it
            if stop - first == PERSISTENCE:
                settled = stop
                lasting[first:stop] = np.abs(changes[first:stop])
        return found, lasting

    def _has_precedent(self, changes: Array, rows: Array, i: int) -> bool:
        """Whether the series changed by about as much a cycle earlier."""
        period = len(self.changes)
        earlier = int(np.searchsorted(rows, rows[i] - period))
        if period == 1 or rows[earlier] != rows[i] - period:
            return False
        return bool(0.5 < changes[earlier] / changes[i] < 2)


def fit_screen(y: Array, periods: Sequence[int], may_multiply: bool) -> Screen | None:
    """The screen of a series that begins at time step 0, or None if nothing can be called usual."""
    n = np.count_nonzero(~np.isnan(y))
    if n <= _FEWEST_TO_JUDGE_BY:
        return None
    period = 1
    for each in periods:
        needed = each + _FEWEST_TO_JUDGE_BY + 1 if period == 1 else 3 * each
        if each % period == 0 and n >= needed:
            period = each
    rows = latest_rows(y, max(MAX_ROWS, 8 * period))
    recent = y[rows]
    changes, errors = _usual_changes(recent, period)
    if len(errors) < _FEWEST_TO_JUDGE_BY:
        return None
    in_logs = False
    if may_multiply and has_logarithm(recent):
        logs = np.log(above_zero(recent))
        log_changes, log_errors = _usual_changes(logs, period)
        slope = np.exp(np.nanmean(logs) - _EVIDENCE_FOR_UNITS / 2 / len(errors))
        in_logs = len(log_errors) > 0 and slope * _trimmed_mean(log_errors) < _trimmed_mean(errors)
        if in_logs:
            changes = log_changes
            errors = log_errors

    median = errors[len(errors) // 2]
    limit = max(
        _DEVIATIONS * median / _MEDIAN_DEVIATION, _BEYOND_TAIL * errors[-1 - _n_largest(errors)]
    )
    rounding = 1e-12 * (1000 if in_logs else np.nanmax(np.abs(recent)))
    if median <= rounding:  # with no noise to judge by, an outlier is off by half of the level
        limit = max(limit, 0.5 if in_logs else np.nanmedian(np.abs(recent)) / 2)
    if limit <= rounding:
        return None
    screen = Screen(np.roll(changes, rows.start), float(limit), far=float(limit), in_logs=in_logs)

    screened = screen.apply(y, 0)
    kept = screened.values[rows]
    kept = np.log(above_zero(kept)) if in_logs else kept
    kept = kept - np.cumsum(np.resize(changes - changes.mean(), len(kept)))
    starts = np.append(0, screened.breaks[screened.breaks > rows.start] - rows.start)
    ranges = np.fmax.reduceat(kept, starts) - np.fmin.reduceat(kept, starts)
    far = min(np.nanmax(ranges), _FAR_LIMITS * limit)
    if in_logs:
        far = min(far, np.log(_FAR_FACTOR))
    return replace(screen, far=float(max(far, limit)))


def _unusual_gaps(rows: Array, period: int) -> Array:
    """The steps between observed rows, in which a series wanders, over those of a cycle earlier.

    A hole that comes in every cycle, as a closed day does, is part of the usual change.
    """
    gaps = np.diff(rows)
    earlier = np.searchsorted(rows[1:], rows[1:] - period)
    usual = np.where(rows[1:][earlier] == rows[1:] - period, gaps[earlier], 1)
    return np.asarray(np.maximum(gaps / usual, 1) if period > 1 else gaps)


def _n_largest(errors: Array) -> int:
    """How many of the largest changes may be due to outliers. Each outlier makes two."""
    return max(int(_TAIL_SHARE * len(errors)), min(len(errors) // 5, 4))


def _trimmed_mean(errors: Array) -> float:
    return float(errors[: len(errors) - _n_largest(errors)].mean())


def _usual_changes(y: Array, period: int) -> tuple[Array, Array]:
    """The median change into each phase, and the sorted sizes of the departures from it.

    Each departure is from the median of the other cycles, as that of a new value will be.
    """
    rows = np.flatnonzero(~np.isnan(y))
    changes = np.diff(y[rows])
    table = np.full(len(y) + -len(y) % period, np.nan)
    table[rows[1:]] = changes
    table = np.sort(table.reshape(-1, period), axis=0)  # NaN goes last
    counts = np.count_nonzero(~np.isnan(table), axis=0)

    def ranked(rank: Array) -> Array:
        return np.asarray(table[np.clip(rank, 0, len(table) - 1), np.arange(period)])

    # Of two middle values the more ordinary one counts, so even two cycles outvote an outlier.
    medians = np.clip(np.median(changes), ranked((counts - 1) // 2), ranked(counts // 2))
    without_high = (ranked(counts // 2 - 1) + ranked((counts - 1) // 2)) / 2
    without_low = (ranked(counts // 2) + ranked((counts + 1) // 2)) / 2
    is_high = np.arange(len(table))[:, None] >= counts / 2
    errors = np.abs(table - np.where(is_high, without_high, without_low))[:, counts > 1]
    return np.nan_to_num(medians), np.sort(errors[~np.isnan(errors)])
