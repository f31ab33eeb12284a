"""What a fitted model is asked: from these origins in these series, the next so many steps.

An origin is named by the first row that is not known at it. A forecast from the origin at row t may
use the series before row t, and the regressors of the rows that it forecasts.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from skar.arguments import Seed, generator
from skar.arrays import Array, full_nan, ranges


class Series(NamedTuple):
    """Consecutive time steps of one series, or of several end to end. NaN is a missing value."""

    y: Array
    regressors: Array
    # The rest have a value for each series.
    begins: Array  # its first row in `y`
    starts: Array  # the time step of that row, where the first training row is step 0
    numbers: Array  # its position in the fitted panel, or -1 if the panel does not have it

    @classmethod
    def single(cls, y: Array, regressors: Array, start: int = 0) -> "Series":
        """One series, whose first row lies ``start`` steps after the first training row."""
        zero = np.zeros(1, np.int64)
        return cls(y, regressors, begins=zero, starts=zero + start, numbers=zero)

    def take(self, which: Array) -> "Series":
        """Some of the series. The rows of the others stay in the arrays."""
        return Series(
            self.y, self.regressors, self.begins[which], self.starts[which], self.numbers[which]
        )

    def padded(self, n: int) -> "Series":
        """The series with n missing rows before each."""
        at = np.repeat(self.begins, n)
        return Series(
            y=np.insert(self.y, at, np.nan, axis=0),
            regressors=np.insert(self.regressors, at, np.nan, axis=0),
            begins=self.begins + n * np.arange(len(self.begins)),
            starts=self.starts - n,
            numbers=self.numbers,
        )


class Origins(NamedTuple):
    """The origins of forecasts, and the steps that are wanted from each."""

    series: Series
    rows: Array  # of the origins, rising within each series
    bounds: Array  # series i has the origins from bounds[i] to bounds[i + 1], and at least one
    leads: Array  # the wanted steps, rising; lead 0 is one step ahead
    future: Array  # rows of regressors
    future_rows: Array  # for each origin, the row of `future` that belongs to lead 0
    random_state: Seed = None  # for a model that simulates; see `frozen_seed`
    bootstrap: bool = False

    @classmethod
    def within(cls, series: Series, rows: Array, leads: Array) -> "Origins":
        """Origins at the rising ``rows``, whose steps all lie within their series."""
        firsts = np.searchsorted(rows, series.begins)
        bounds = np.append(firsts, len(rows))
        has_origins = bounds[1:] > firsts
        if not has_origins.all():
            series = series.take(np.flatnonzero(has_origins))
            bounds = np.unique(bounds)
        return cls(series, rows, bounds, leads, future=series.regressors, future_rows=rows)

    @classmethod
    def after(cls, series: Series, stops: Array, leads: Array, future: Array) -> "Origins":
        """An origin at the end of each series. ``future`` has all their steps, end to end."""
        bounds = np.arange(len(stops) + 1)
        future_rows = bounds[:-1] * (int(leads[-1]) + 1)
        return cls(series, stops, bounds, leads, future, future_rows)

    @property
    def n_series(self) -> int:
        """How many series there are."""
        return len(self.bounds) - 1

    @property
    def n_steps(self) -> int:
        """How many steps ahead the last lead lies."""
        return int(self.leads[-1]) + 1

    @property
    def counts(self) -> Array:
        """How many origins each series has."""
        return np.asarray(self.bounds[1:] - self.bounds[:-1])

    @property
    def stops(self) -> Array:
        """For each series, the row of its last origin. No later value may be used."""
        return np.asarray(self.rows[self.bounds[1:] - 1])

    def generator(self) -> np.random.Generator:
        """A source of random numbers that starts in the same state at every call."""
        return generator(0 if self.random_state is None else deepcopy(self.random_state))

    def future_regressors(self) -> Array:
        """The regressors of the wanted steps, with shape (leads, origins, regressors)."""
        if self.future.shape[1] == 0:
            return np.empty((len(self.leads), len(self.rows), 0))
        return np.asarray(self.future[self.leads[:, None] + self.future_rows])

    def lacks_regressors(self) -> Array:
        """For each lead and origin, whether a regressor of that step is missing."""
        return np.asarray(np.isnan(self.future_regressors()).any(axis=2))

    def with_spare_rows(self, n: int) -> "Origins":
        """The same with n more rows of missing regressors, for steps beyond the last row."""
        return self._replace(future=np.vstack([self.future, full_nan(n, self.future.shape[1])]))

    def part(self, positions: slice) -> "Origins":
        """A run of the origins."""
        bounds = np.clip(self.bounds, positions.start, positions.stop) - positions.start
        return self._replace(
            series=self.series.take(np.flatnonzero(bounds[1:] > bounds[:-1])),
            rows=self.rows[positions],
            bounds=np.unique(bounds),
            future_rows=self.future_rows[positions],
        )

    def take(self, which: Array) -> tuple["Origins", Array]:
        """The origins of the series ``which``, and their positions among all the origins."""
        counts = self.counts[which]
        positions = ranges(self.bounds[which], counts)
        taken = self._replace(
            series=self.series.take(which),
            rows=self.rows[positions],
            bounds=np.append(0, np.cumsum(counts)),
            future_rows=self.future_rows[positions],
        )
        return taken, positions

    def each_series(self) -> Iterator[tuple["Origins", slice]]:
        """The origins of each series alone, and their positions among all the origins."""
        for i in range(self.n_series):
            positions = slice(int(self.bounds[i]), int(self.bounds[i + 1]))
            yield self._alone(i, positions), positions

    def each_origin(self, which: Array) -> Iterator["Origins"]:
        """Each of the origins ``which`` alone."""
        owners = np.searchsorted(self.bounds, which, "right") - 1
        for i, position in zip(owners.tolist(), which.tolist(), strict=True):
            yield self._alone(i, slice(position, position + 1))

    def rescaled(self, scales: Array, regressor_scales: Array) -> "Origins":
        """The same origins in copies of the series, which are divided by a scale for each."""
        series = self.series
        lengths = self.stops - series.begins
        rows = ranges(series.begins, lengths)
        begins = np.cumsum(lengths) - lengths
        divided = series._replace(
            y=series.y[rows] / np.repeat(scales, lengths),
            regressors=series.regressors[rows] / np.repeat(regressor_scales, lengths, axis=0),
            begins=begins,
        )
        firsts = self.future_rows[self.bounds[:-1]]
        spans = self.future_rows[self.bounds[1:] - 1] + self.n_steps - firsts
        future = self.future[ranges(firsts, spans)] / np.repeat(regressor_scales, spans, axis=0)
        return self._replace(
            series=divided,
            rows=self.rows + np.repeat(begins - series.begins, self.counts),
            future=future,
            future_rows=self.future_rows
            + np.repeat(np.cumsum(spans) - spans - firsts, self.counts),
        )

    def _alone(self, i: int, positions: slice) -> "Origins":
        """Some origins of series i, which then begins at row 0 and ends at the last of them."""
        series = self.series
        rows = self.rows[positions]
        known = slice(series.begins[i], rows[-1])
        alone = Series(
            y=series.y[known],
            regressors=series.regressors[known],
            begins=np.zeros(1, np.int64),
            starts=series.starts[i : i + 1],
            numbers=series.numbers[i : i + 1],
        )
        return self._replace(
            series=alone,
            rows=rows - known.start,
            bounds=np.array([0, len(rows)]),
            future_rows=self.future_rows[positions],
        )
