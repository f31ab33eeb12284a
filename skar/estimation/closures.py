"""Zeros that mean "closed": a long run of them, a part of each cycle, or the rows of a flag.

Each kind counts only if chance would seldom give it, at the rate at which the other rows are zero.
So the zeros of small counts stay ordinary values. A closed row says nothing about the level while
open, so it is a hole to the models.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, full_nan, run_lengths, runs
from skar.storage.state import stored_as

_SELDOM = 0.05
_FEWEST_ZEROS = 3
# A part of the cycle that has been open must since have been zero this often.
_ZEROS_AFTER_OPEN = 8
_NEVER = 2**62


class OpenRows(NamedTuple):
    """A series without its closures."""

    y: Array  # (rows,) NaN where the series is closed
    in_run: Array  # (rows,) whether it is closed by a run of zeros, and not by a schedule
    n_closed: Array  # for each origin from 0 to len(y), how long a run of zeros has closed it
    revisions: Array  # the origins at which some earlier zeros turn out to be a closure


@stored_as("closures")
@dataclass(frozen=True)
class Closures:
    """The rules that tell when a series is closed, so that its zeros say nothing of its level."""

    shortest_run: int = _NEVER  # so many zeros in a row, or more, are a closure
    phases: tuple[Array, ...] = ()  # for each cycle, whether each of its rows is closed
    flags: tuple[tuple[int, float], ...] = ()  # a regressor, and its value on closed rows

    def open_rows(self, y: Array, regressors: Array, start: int) -> OpenRows:
        """Put holes where y is closed. Its first row has the time step ``start``."""
        n_closed = np.zeros(len(y) + 1, np.int64)
        in_run = np.zeros(len(y), bool)
        if not (y == 0).any():
            return OpenRows(y, in_run, n_closed, revisions=np.empty(0, np.int64))
        y = self._without_schedule(y, regressors, start)
        observed = np.flatnonzero(~np.isnan(y))
        is_zero = y[observed] == 0
        lengths = np.append(0, run_lengths(is_zero))
        lengths = lengths[np.searchsorted(observed, np.arange(len(y) + 1))]
        n_closed = np.where(lengths >= self.shortest_run, lengths, 0)
        revisions = []
        for first, stop in runs(is_zero).tolist():
            if stop - first >= self.shortest_run:
                in_run[observed[first:stop]] = True
                revisions.append(observed[first + self.shortest_run - 1] + 1)
        y[in_run] = np.nan
        return OpenRows(y, in_run, n_closed, np.array(revisions, np.int64))

    def are_scheduled(
        self, y: Array, start: int, origins: Array, steps: Array, future: Array
    ) -> Array:
        """Whether each of the (leads, origins) time ``steps`` is closed by its phase or a flag.

        A phase has opened again once its last two observations before the origin are not zero.
        """
        is_closed = self._are_flagged(future)
        for closed in self.phases:
            period = len(closed)
            leads, columns = np.nonzero(closed[steps % period])
            ends = origins[columns]
            latest = ends - period + (steps[leads, columns] - start - ends) % period
            stays_closed = ~_has_opened(y, period)[latest + period]
            is_closed[leads[stays_closed], columns[stays_closed]] = True
        return is_closed

    def _without_schedule(self, y: Array, regressors: Array, start: int) -> Array:
        is_closed = self._are_flagged(regressors)
        for closed in self.phases:
            is_closed |= closed[np.arange(start, start + len(y)) % len(closed)]
        return np.where(is_closed & (y <= 0), np.nan, y)

    def _are_flagged(self, regressors: Array) -> Array:
        is_flagged = np.zeros(regressors.shape[:-1], bool)
        for column, value in self.flags:
            is_flagged |= regressors[..., column] == value
        return is_flagged


def find_closures(y: Array, regressors: Array, periods: Sequence[int]) -> Closures:
    """The closures of a series that begins at time step 0, and may have these periods."""
    if not (y == 0).any():
        return Closures(_shortest_run(y))
    # A long closure must not make every phase and flag within it look closed.
    rest = Closures(_shortest_run(y)).open_rows(y, regressors, 0).y
    has_opened = np.cumsum(y > 0) > 0
    phases = []
    for period in periods:
        is_idle = _in_run_of_zeros(y, period) | ~has_opened
        closed = _closed_phases(np.where(is_idle, np.nan, y), period)
        if closed.any():
            phases.append(closed)
            y = Closures(phases=(closed,)).open_rows(y, regressors, 0).y
    rest = np.where(np.isnan(y), np.nan, rest)
    flags = tuple(_closing_flags(y, rest, regressors))
    y = Closures(flags=flags).open_rows(y, regressors, 0).y
    return Closures(_shortest_run(y), tuple(phases), flags)


def _has_opened(y: Array, period: int) -> Array:
    """For each row from -period on, whether the last two observations at its phase are positive."""
    cycles = np.concatenate([np.zeros(period), y, full_nan(-len(y) % period)]).reshape(-1, period)
    n_open = np.cumsum(cycles > 0, axis=0)
    n_before_last_zero = np.maximum.accumulate(np.where(cycles <= 0, n_open, 0), axis=0)
    return np.asarray(n_open - n_before_last_zero >= 2).ravel()


def _in_run_of_zeros(y: Array, length: int) -> Array:
    return np.isnan(Closures(length).open_rows(y, np.empty((len(y), 0)), 0).y)


def _shortest_run(y: Array) -> int:
    """The fewest zeros in a row that chance would seldom give anywhere in the series."""
    observed = y[~np.isnan(y)]
    n_open = np.count_nonzero(observed)
    if n_open < _FEWEST_ZEROS:
        return _NEVER
    lengths = np.diff(runs(observed == 0), axis=1)
    length = _FEWEST_ZEROS
    while length <= 10 * len(observed):
        # Longer runs count only up to this length, or one closure would make zeros seem common.
        n_zeros = max(np.minimum(lengths, length).sum(), length)
        if n_open * (n_zeros / (n_zeros + n_open)) ** length < _SELDOM:
            return length
        length += 1 + length // 10
    return _NEVER


def _closed_phases(y: Array, period: int) -> Array:
    """Whether each phase is zero in all of the latest cycles, but for at most one."""
    cycles = np.append(y, np.full(-len(y) % period, np.nan)).reshape(-1, period)
    n_open_since = np.cumsum(cycles[::-1] > 0, axis=0)
    n_zeros = ((cycles[::-1] == 0) & (n_open_since < 2)).sum(axis=0)
    is_candidate = n_zeros >= np.where(n_open_since[-1] > 0, _ZEROS_AFTER_OPEN, _FEWEST_ZEROS)
    others = cycles[:, ~is_candidate]
    if np.count_nonzero(others > 0) < _FEWEST_ZEROS:
        return np.zeros(period, bool)
    # The one open value may lie anywhere among the zeros, and any phase might have been the one.
    chance = _share_of_zeros(others) ** n_zeros * n_zeros * period
    return np.asarray(is_candidate & (chance < _SELDOM))


def _closing_flags(y: Array, rest: Array, regressors: Array) -> list[tuple[int, float]]:
    """The values of two-valued regressors at which y is zero. ``rest`` lacks the long closures."""
    flags = []
    for j, column in enumerate(regressors.T):
        values = np.unique(column[~np.isnan(column)])
        for value in values.tolist() if len(values) == 2 else []:
            flagged = y[column == value]
            others = rest[column != value]
            if (flagged > 0).any() or np.count_nonzero(others > 0) < _FEWEST_ZEROS:
                continue
            if _share_of_zeros(others) ** np.count_nonzero(flagged == 0) < _SELDOM / 5:
                flags.append((j, value))
    return flags


def _share_of_zeros(values: Array) -> float:
    """The posterior mean share of zeros under Jeffreys' prior, so it is never 0."""
    return float((np.count_nonzero(values == 0) + 0.5) / (np.count_nonzero(values >= 0) + 1))
