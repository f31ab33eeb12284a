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

    y: Array  # (rows,), or (rows, k) for a model that predicts k series at once
    regressors: Array  # (rows, n_regressors)
    first_rows: Array  # (series,) the row of `y` at which each series begins
    first_steps: Array  # (series,) the time step of that row. The first training row is step 0
    indices: Array  # (series,) each series' index in the fitted panel, or -1 if it is new

    @classmethod
    def single(cls, y: Array, regressors: Array, start: int = 0) -> "Series":
        """One series, whose first row lies ``start`` steps after the first training row."""
        zero = np.zeros(1, np.int64)
        return cls(y, regressors, first_rows=zero, first_steps=zero + start, indices=zero)

    def take(self, which: Array) -> "Series":
        """The series at the positions ``which``. The rows of the others stay in the arrays."""
        return Series(
            self.y,
            self.regressors,
            self.first_rows[which],
            self.first_steps[which],
            self.indices[which],
        )

    def padded(self, n: int) -> "Series":
        """The series with n missing rows before each."""
        at = np.repeat(self.first_rows, n)
        return Series(
            y=np.insert(self.y, at, np.nan, axis=0),
            regressors=np.insert(self.regressors, at, np.nan, axis=0),
            first_rows=self.first_rows + n * np.arange(len(self.first_rows)),
            first_steps=self.first_steps - n,
            indices=self.indices,
        )


class Origins(NamedTuple):
    """The origins of forecasts, and the steps that are wanted from each."""

    series: Series
    rows: Array  # (origins,) the row of `series.y` of each origin, rising within each series
    # (series + 1,) series i has the origins bounds[i]:bounds[i + 1], and at least one.
    bounds: Array
    # (leads,) the wanted steps, rising. Lead 0 is the origin's own row, one step ahead.
    leads: Array
    future: Array  # (any number of rows, n_regressors) the regressors of the wanted steps
    future_rows: Array  # (origins,) the row of `future` that belongs to lead 0 of each origin
    random_state: Seed = None  # for a model that simulates; see `frozen_seed`
    bootstrap: bool = False  # whether the intervals are to come from a bootstrap

    @classmethod
    def within(cls, series: Series, rows: Array, leads: Array) -> "Origins":
        """Origins at the rising ``rows``, whose steps all lie within their series."""
        firsts = np.searchsorted(rows, series.first_rows)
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
        """The origins with n rows of NaN added to ``future``, for steps beyond the last row."""
        return self._replace(future=np.vstack([self.future, full_nan(n, self.future.shape[1])]))

    def part(self, positions: slice) -> "Origins":
        """The consecutive origins at ``positions``, with only the series that they lie in."""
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

    def rescaled(self, offsets: Array, scales: Array, regressor_scales: Array) -> "Origins":
        """The origins in copies of their series, each less its offset and divided by its scale."""
        series = self.series
        lengths = self.stops - series.first_rows
        rows = ranges(series.first_rows, lengths)
        first_rows = np.cumsum(lengths) - lengths
        divided = series._replace(
            y=(series.y[rows] - np.repeat(offsets, lengths)) / np.repeat(scales, lengths),
            regressors=series.regressors[rows] / np.repeat(regressor_scales, lengths, axis=0),
            first_rows=first_rows,
        )
        firsts = self.future_rows[self.bounds[:-1]]
        spans = self.future_rows[self.bounds[1:] - 1] + self.n_steps - firsts
        future = self.future[ranges(firsts, spans)] / np.repeat(regressor_scales, spans, axis=0)
        return self._replace(
            series=divided,
            rows=self.rows + np.repeat(first_rows - series.first_rows, self.counts),
            future=future,
            future_rows=self.future_rows
            + np.repeat(np.cumsum(spans) - spans - firsts, self.counts),
        )

    def _alone(self, i: int, positions: slice) -> "Origins":
        """Some origins of series i, which then begins at row 0 and ends at the last of them."""
        series = self.series
        rows = self.rows[positions]
        known = slice(series.first_rows[i], rows[-1])
        alone = Series(
            y=series.y[known],
            regressors=series.regressors[known],
            first_rows=np.zeros(1, np.int64),
            first_steps=series.first_steps[i : i + 1],
            indices=series.indices[i : i + 1],
        )
        return self._replace(
            series=alone,
            rows=rows - known.start,
            bounds=np.array([0, len(rows)]),
            future_rows=self.future_rows[positions],
        )
