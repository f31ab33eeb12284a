"""The working series, which is what a model is fitted to: trimmed, differenced and summarised.

Holes cut a series into runs of known values. `WorkingSeries` is one series, and `RaggedBatch` is
many, of any lengths.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arrays import EPS, Array, interpolate_holes, observed_span, run_lengths
from skar.estimation.lagged_products import lagged_products, row_products
from skar.process.polynomials import difference_polynomial, differenced

# A shortcut through lagged products multiplies rounding errors by about the condition number.
# Up to this one it keeps ten digits.
MAX_CONDITION = 1e6

# Relative to the series' standard deviation, anything smaller than this is rounding.
RESOLUTION = 1e-13

# Unless the standard deviation is this many times the rounding of the mean, that rounding shows in
# the eighth digit of a fit.
_CLEARANCE = 1e8

# Below this many values, setting up the sums over runs takes longer than it saves.
_FEWEST_FOR_RUNS = 4000


class SufficientStatistics(NamedTuple):
    """All that the closed forms need of a centred series without holes, for orders up to p."""

    products: Array  # (p + 1,) the sums of lagged products, from lag 0
    head: Array  # (p,) the first values
    tail: Array  # (p,) the last values

    def up_to(self, order: int) -> "SufficientStatistics":
        """The statistics for the orders up to a lower ``order``."""
        return SufficientStatistics(
            products=self.products[: order + 1],
            head=self.head[:order],
            tail=self.tail[len(self.tail) - order :],
        )


class WorkingSeries:
    """One series, which may have holes.

    With ``pooled``, the stretches between holes are independent trials.
    """

    seasonal_lag = 0  # the lag of the seasonal difference, if there is one

    def __init__(
        self,
        levels: Array,
        diff: int = 0,
        fit_intercept: bool = True,
        *,
        pooled: bool = False,
        magnitude: float = 0.0,
        seasonal_lag: int = 0,
    ) -> None:
        self.levels = levels[observed_span(levels)]
        self.diff = diff
        self.seasonal_lag = seasonal_lag
        self.fit_intercept = fit_intercept
        self.pooled = pooled
        self._values = differenced(self.levels, diff, seasonal_lag)
        self._squares: Any = None
        self.n = self.n_observed = len(self._values)

        known = self._values
        total = known.sum()
        self.is_complete = not np.isnan(total)
        if not self.is_complete:
            known = known[~np.isnan(known)]
            self.n_observed = len(known)
            if self.n_observed == 0:
                known = self._bridged_values()
            total = known.sum()
        self.mean: Any = total / max(len(known), 1)
        if len(known) and known[0] == known[-1] and known.min() == known.max():
            # The rounding in the mean of equal values would look like a signal.
            self.mean = known[0]
        self.centre: Any = self.mean if fit_intercept else np.float64(0)

        # Differences carry the rounding of the levels, and centred values that of the mean.
        size = abs(self.mean)
        if self.diff_lags and self.n:
            size = np.nanmax(np.abs(self.levels))
        self.rounding: Any = 4 * EPS * (size + magnitude)

    @property
    def values(self) -> Array:
        """The differenced series, not centred."""
        return self._values

    @property
    def diff_lags(self) -> int:
        """How many rows the differences use up."""
        return self.diff + self.seasonal_lag

    @property
    def differences(self) -> Array:
        """The polynomial of all the differences."""
        return difference_polynomial(self.diff, self.seasonal_lag)

    @cached_property
    def run_length(self) -> Array:
        """For each row, how many values in a row are known up to and including it."""
        return run_lengths(~np.isnan(self.values))

    @property
    def is_broken(self) -> bool:
        """Whether this is one series, whose known values are cut into several runs by holes."""
        if self.is_complete or self.pooled:
            return False
        return self.n_complete_rows(1) < self.n_observed - 1

    def has_long_runs(self, order: int) -> bool:
        """Whether the holes are so few that sums are best taken over whole runs.

        Such sums are then corrected for the ``order`` values at either end of each run.
        """
        if order == 0 or self.n_observed < _FEWEST_FOR_RUNS:
            return False
        n_runs = self.n_observed - self.n_complete_rows(1)
        return 2 * order * n_runs <= self.n_observed

    def as_batch(self) -> "RaggedBatch":
        """The centred values as a batch of one series."""
        return RaggedBatch.of((self.values - self.centre)[None], fit_intercept=False)

    def latest(self, n: int) -> Array:
        """The last ``n`` rows of ``values``, up to the last that is known."""
        return self.values[observed_span(self.values)][-n:]

    @property
    def n_bridged(self) -> int:
        """How many values an exact likelihood has, which also counts the changes across holes."""
        if self.is_complete or self.pooled or not self.diff_lags:
            return self.n_observed
        present = ~np.isnan(self.levels)
        n_levels = int(np.count_nonzero(present))
        if self.seasonal_lag:
            # The first known value of each season has nothing to be compared with.
            n_seasons = len(np.unique(np.flatnonzero(present) % self.seasonal_lag))
            return max(n_levels - n_seasons - self.diff, 0)
        # Predictions start from ``diff`` values in a row.
        if run_lengths(present).max() < self.diff:
            return 0
        return n_levels - self.diff

    def interpolated(self) -> Array:
        """The differenced series, after straight lines have been drawn across the holes."""
        # The seasonal difference comes first, because a straight line would flatten the season.
        levels = differenced(self.levels, 0, self.seasonal_lag)
        if np.isnan(levels).all():
            return differenced(np.zeros(len(levels)), self.diff)
        return differenced(interpolate_holes(levels), self.diff)

    def n_complete_rows(self, order: int) -> int:
        """How many rows are known along with the ``order`` rows before them."""
        if self.is_complete:
            return max(self.n - order, 0)
        return int(np.count_nonzero(self.run_length > order))

    def sufficient_statistics(self, order: int) -> SufficientStatistics:
        """The summary of a series without holes that serves orders up to ``order``."""
        products = lagged_products(self.values, order, self.centre)
        self._squares = products[0]
        return SufficientStatistics(
            products=products,
            head=self.values[:order] - self.centre,
            tail=self.values[self.n - order :] - self.centre,
        )

    def centred_sum(self) -> Any:
        """The sum of the centred values. It is not 0, even about the mean, which is rounded."""
        total = 0.0
        for start in range(0, self.n, 65536):
            total += (self.values[start : start + 65536] - self.centre).sum()
        return total

    @property
    def variance(self) -> Any:
        """Mean square about ``centre``."""
        if self._squares is None:
            if self.n_observed == 0:
                return np.mean((self._bridged_values() - self.centre) ** 2)
            known = self.values if self.is_complete else self.values[self.run_length > 0]
            self._squares = lagged_products(known, 0, self.centre)[0]
        return self._squares / self.n_observed

    @property
    def noise_floor(self) -> Any:
        """The variance below which a fit is exact, as far as float64 can tell."""
        return RESOLUTION**2 * self.variance + self.rounding**2 + 1e-300

    def marginal_moments(self) -> tuple[Any, Any]:
        """Mean and variance of the undifferenced series."""
        if self.fit_intercept and not self.diff_lags:
            return self.centre, self.variance
        plain = WorkingSeries(self.levels)
        return plain.centre, plain.variance

    def _bridged_values(self) -> Array:
        """The changes across the holes, for a series in which holes spoil every difference."""
        return bridged_differences(self.levels[:, None], self.diff, self.seasonal_lag)[:, 0]


def bridged_differences(levels: Array, diff: int, seasonal_lag: int = 0) -> Array:
    """Differences per step between the rows of (time, column) ``levels`` that are complete.

    Across a hole they are divided differences, so a polynomial trend gives the same value there.
    """
    times = np.flatnonzero(~np.isnan(levels).any(axis=1))
    rows = levels[times]
    if seasonal_lag:
        # Each row is compared with the last complete one of its own season.
        by_season = times[np.argsort(times % seasonal_lag, kind="stable")]
        earlier = np.full(len(levels), -1)
        is_pair = np.diff(by_season) % seasonal_lag == 0
        earlier[by_season[1:][is_pair]] = by_season[:-1][is_pair]
        times = np.flatnonzero(earlier >= 0)
        cycles = (times - earlier[times]) / seasonal_lag
        rows = (levels[times] - levels[earlier[times]]) / cycles[:, None]
    for k in range(1, diff + 1):
        mean_steps = (times[k:] - times[:-k]) / k
        rows = np.diff(rows, axis=0) / mean_steps[:, None]
    return rows


@dataclass
class RaggedBatch:
    """The working series of many series of any lengths, with their holes squeezed out.

    Series lie along the first axis, as BLAS prefers. Time steps count from the first column of the
    input.
    """

    values: Array  # (series, most known) the known values less `centre`, and then zeros
    present: Array  # (series, time steps) whether each differenced value is known
    first: Array  # (series,) the time step at which each series begins
    n: Array  # (series,) its length from there, with the holes
    n_observed: Array  # (series,) how many of its values are known
    centre: Array  # (series,) its mean, or 0 without an intercept
    variance: Array  # (series,) its mean square about `centre`
    fit_intercept: bool
    run_series: Array  # (runs,) the series index of each run, in order of series and then of time
    run_start: Array  # (runs,) the column of `values` at which the run starts
    run_length: Array  # (runs,) how many values it has

    @classmethod
    def of(cls, levels: Array, diff: int = 0, fit_intercept: bool = True) -> Self:
        """From (series, time) ``levels``, in which NaN is a hole or padding."""
        rows = np.diff(levels, diff)
        n_series, width = rows.shape
        present = ~np.isnan(rows)
        # The starts and stops of the runs alternate, as positions in rows of width + 1.
        edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
        run_series = edges[::2] // (width + 1)
        run_length = edges[1::2] - edges[::2]
        n_observed = np.bincount(run_series, run_length, n_series).astype(int)
        in_earlier_runs = np.cumsum(run_length) - run_length
        in_earlier_series = np.cumsum(n_observed) - n_observed

        is_filled = leading(n_observed)
        values = np.zeros(is_filled.shape)
        values[is_filled] = rows[present]
        divisor = np.maximum(n_observed, 1)
        centre = np.zeros(n_series)
        if fit_intercept:
            centre = values.sum(axis=1) / divisor
            np.subtract(values, centre[:, None], out=values, where=is_filled)

        has_level = ~np.isnan(levels) if diff else present
        first = has_level.argmax(axis=1)
        stop = levels.shape[1] - has_level[:, ::-1].argmax(axis=1)
        return cls(
            values=values,
            present=present,
            first=first,
            n=stop - first - diff,
            n_observed=n_observed,
            centre=centre,
            variance=row_products(values, values) / divisor,
            fit_intercept=fit_intercept,
            run_series=run_series,
            run_start=in_earlier_runs - in_earlier_series[run_series],
            run_length=run_length,
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def squares(self) -> Array:
        """For each series, the sum of squares of its ``values``."""
        return np.asarray(self.n_observed * self.variance)

    @property
    def n_runs(self) -> Array:
        """For each series, how many runs it has."""
        return np.bincount(self.run_series, minlength=len(self))

    @property
    def has_holes(self) -> Array:
        """For each series, whether a value is missing between its ends."""
        return np.asarray(self.n_observed < self.n)

    @property
    def is_broken(self) -> Array:
        """For each series, whether its known values are cut into several runs."""
        return self.n_runs > 1

    def select(self, which: Array) -> Self:
        """The series at the increasing positions ``which``."""
        if len(which) == len(self):
            return self
        position = np.full(len(self), -1)
        position[which] = np.arange(len(which))
        kept = np.flatnonzero(position[self.run_series] >= 0)
        return replace(
            self,
            values=self.values[which, : self.n_observed[which].max(initial=0)],
            present=self.present[which],
            first=self.first[which],
            n=self.n[which],
            n_observed=self.n_observed[which],
            centre=self.centre[which],
            variance=self.variance[which],
            run_series=position[self.run_series[kept]],
            run_start=self.run_start[kept],
            run_length=self.run_length[kept],
        )

    def sum_runs(self, terms: Array) -> Array:
        """For each series, the sum of a term for each of its runs."""
        return np.bincount(self.run_series, terms, len(self))

    def n_complete_rows(self, orders: Array) -> Array:
        """How many rows of each series are known along with as many before them as its order."""
        return self.sum_runs(np.maximum(self.run_length - orders[self.run_series], 0))

    def take(self, series: Array, positions: Array) -> Array:
        """Entries of ``values``. A position outside its row gives an arbitrary finite number."""
        return np.asarray(self.values.take(series * self.values.shape[1] + positions, mode="clip"))

    def varies(self, levels: "RaggedBatch") -> Array:
        """Whether each series stands well clear of the rounding in its centred ``levels``."""
        largest = np.abs(levels.centre) + np.sqrt(levels.squares)  # no level can exceed this
        rounding = 4 * EPS * largest
        return np.asarray(self.variance > (_CLEARANCE * rounding) ** 2 + 1e-280)


def leading(counts: Array) -> Array:
    """A mask with a row for each count, that is True in as many leading places."""
    # Narrow integers compare several times faster.
    width = int(counts.max(initial=0))
    narrow = np.min_scalar_type(width)
    return np.asarray(np.arange(width, dtype=narrow) < counts.astype(narrow)[:, None])
