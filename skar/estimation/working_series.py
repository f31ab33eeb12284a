"""The working series, which is what a model is fitted to: trimmed, differenced and summarised."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import EPS, Array, interpolate_holes, observed_span, run_lengths
from skar.estimation.lagged_products import lagged_products
from skar.process.polynomials import difference_polynomial, differenced

# A shortcut through lagged products multiplies rounding errors by about the condition number.
# Up to this one it keeps ten digits.
MAX_CONDITION = 1e6

# Relative to the series' spread, anything smaller than this is rounding.
RESOLUTION = 1e-13


class SufficientStatistics(NamedTuple):
    """All that the closed forms need of a centred series without holes, for orders up to p."""

    products: Array  # lags 0..p
    head: Array  # the first p values
    tail: Array  # the last p values


class WorkingSeries:
    """One series, which may have holes, or a (time, series) block without any.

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
        self.levels = levels[observed_span(levels)] if levels.ndim == 1 else levels
        self.diff, self.fit_intercept, self.pooled = diff, fit_intercept, pooled
        self.is_batch, self.seasonal_lag = levels.ndim > 1, seasonal_lag
        self._values = differenced(self.levels, diff, seasonal_lag)
        self.n = self.n_observed = len(self._values)
        total = self._values.sum(axis=0)
        self.is_complete = bool(self.is_batch or not np.isnan(total))
        present = self._values
        if not self.is_complete:
            present = present[~np.isnan(present)]
            self.n_observed = len(present)
            if self.n_observed == 0:
                present = bridged_differences(self.levels[:, None], diff, seasonal_lag)[:, 0]
            total = present.sum()
        self.mean: Any = _exact_if_constant(total / max(len(present), 1), present)
        self.centre: Any = self.mean if fit_intercept else np.zeros_like(self.mean)[()]
        largest = (
            np.nanmax(np.abs(self.levels), axis=0) if self.diff_lags and self.n else abs(self.mean)
        )
        self.rounding: Any = 4 * EPS * (largest + magnitude)
        self._squares: Any = None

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

    def latest(self, n: int) -> Array:
        """The last ``n`` rows of ``values``, up to the last that is known."""
        return self.values[observed_span(self.values)][-n:]

    @property
    def n_bridged(self) -> int:
        """How many values an exact likelihood has, which also counts the changes across holes."""
        if self.is_complete or self.pooled or not self.diff_lags:
            return self.n_observed
        present = ~np.isnan(self.levels)
        if self.seasonal_lag:
            n_seasons = len(np.unique(np.flatnonzero(present) % self.seasonal_lag))
            return max(int(np.count_nonzero(present)) - n_seasons - self.diff, 0)
        # Predictions start from ``diff`` values in a row.
        if run_lengths(present).max() < self.diff:
            return 0
        return int(np.count_nonzero(present)) - self.diff

    def interpolated(self) -> Array:
        """The differenced series, after straight lines have been drawn across the holes."""
        # After the seasonal difference, as a line would cut through the season.
        levels = differenced(self.levels, 0, self.seasonal_lag)
        filled = np.zeros(len(levels)) if np.isnan(levels).all() else interpolate_holes(levels)
        return differenced(filled, self.diff)

    def n_complete_rows(self, order: int) -> int:
        """How many rows are known along with the ``order`` rows before them."""
        if self.is_complete:
            return max(self.n - order, 0)
        return int(np.count_nonzero(self.run_length > order))

    def sufficient_statistics(self, order: int) -> SufficientStatistics:
        """The summary of a series without holes that serves orders up to ``order``."""
        values, centre = self.values, self.centre
        products = lagged_products(values, order, centre)
        self._squares = products[0]
        return SufficientStatistics(
            products, values[:order] - centre, values[self.n - order :] - centre
        )

    def centred_sum(self) -> Any:
        """The sum of the centred values. Under a large offset the mean's rounding shows in it."""
        starts = range(0, self.n, 65536)
        return sum((self.values[i : i + 65536] - self.centre).sum(axis=0) for i in starts)

    @property
    def variance(self) -> Any:
        """Mean square about ``centre``."""
        if self._squares is None:
            present = self.values if self.is_complete else self.values[self.run_length > 0]
            if self.n_observed == 0:
                present = bridged_differences(self.levels[:, None], self.diff, self.seasonal_lag)[
                    :, 0
                ]
                return np.mean((present - self.centre) ** 2)
            self._squares = lagged_products(present, 0, self.centre)[0]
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
        rows = np.diff(rows, axis=0) / ((times[k:] - times[:-k]) / k)[:, None]
    return rows


def _exact_if_constant(mean: Any, values: Array) -> Any:
    """The mean of equal values must be that value, or its rounding would look like a signal."""
    if len(values) == 0 or not (values[0] == values[-1]).any():
        return mean
    return np.where(values.min(axis=0) == values.max(axis=0), values[0], mean)[()]
