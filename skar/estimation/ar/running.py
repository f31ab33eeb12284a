"""A summary of a growing series, from which the closed forms can be worked out again at any time.

Each row of the series has a window: a constant, its own value and the known values just before it.
The methods use only sums of squares of combinations within windows. An R factor has the same sums
as the windows that it stands for, so a few rows can stand for any number.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skar.arrays import EPS, Array, full_nan, observed_span, run_lengths
from skar.estimation.ar.fit import fit_working_series
from skar.estimation.ar.ols import ols_from_r_factors
from skar.estimation.ar.order_family import OrderFamily, family_from_pacf, log_variance
from skar.estimation.ar.yule_walker import yule_walker
from skar.estimation.estimates import Estimates
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.settings import ARSettings
from skar.estimation.working_series import SufficientStatistics, WorkingSeries
from skar.process.levinson import innovation_variance_ratios, levinson_step
from skar.storage.state import stored_as

# How many values are known, their mean, and their sum of squares about it.
Moments = tuple[int, float, float]


@stored_as("running_summary")
@dataclass(frozen=True)
class RunningSummary:
    """Of the series after ``diff`` and less ``origin``. It serves orders up to ``order``."""

    diff: int
    origin: float
    windows: Array  # the columns are [constant, lag 0, lag 1, ...]
    depths: Array  # for each of those rows, the last lag that is known
    counts: Array  # how many rows of the series there have been of each depth
    tail: Array  # the last order + diff levels
    levels: Moments
    largest: float = 0.0
    n_rows: int = 0

    @classmethod
    def of(cls, levels: Array, order: int, diff: int, origin: float | None = None) -> Self:
        """The summary of a first stretch. The origin is its mean, unless one is given."""
        empty = cls(
            diff=diff,
            origin=float(WorkingSeries(levels, diff).mean) if origin is None else origin,
            windows=np.empty((0, order + 2)),
            depths=np.empty(0, int),
            counts=np.zeros(order + 1, int),
            tail=full_nan(order + diff),
            levels=(0, 0.0, 0.0),
        )
        return empty.extended(levels)

    @property
    def order(self) -> int:
        """The largest order that the summary serves."""
        return len(self.counts) - 1

    @property
    def has_holes(self) -> bool:
        """Whether the series has started afresh after a missing value."""
        return self.order > 0 and bool(self.counts[0] > 1)

    def extended(self, levels: Array) -> Self:
        """The summary after more rows."""
        order, joined = self.order, np.concatenate([self.tail, levels])
        values = np.diff(joined, self.diff) - self.origin
        depths = np.minimum(run_lengths(~np.isnan(values))[order:] - 1, order)
        added = np.bincount(depths[depths >= 0], minlength=order + 1)
        # Many full windows are summarised faster than they are built.
        are_many = added[order] > 4 * order + 100
        rows = np.flatnonzero((depths >= 0) & ((depths < order) | (not are_many)))
        new = np.nan_to_num(values[rows[:, None] + order - np.arange(order + 1)])
        windows = [self.windows, np.column_stack([np.ones(len(rows)), new])]
        all_depths = [self.depths, depths[rows]]
        if are_many:
            windows.append(_full_windows(values, order))
            all_depths.append(np.full(len(windows[-1]), order))
        compressed, kept_depths = _compressed(np.vstack(windows), np.concatenate(all_depths))
        known = levels[~np.isnan(levels)]
        return replace(
            self,
            windows=compressed,
            depths=kept_depths,
            counts=self.counts + added,
            tail=joined[len(joined) - len(self.tail) :].copy(),
            levels=pooled_moments(self.levels, moments_of(known)),
            largest=max(self.largest, float(np.abs(known).max(initial=0))),
            n_rows=self.n_rows + len(levels),
        )

    def joined(self, other: Self) -> Self:
        """The summary of two separate series, which have the same order, diff and origin."""
        windows, depths = _compressed(
            np.vstack([self.windows, other.windows]), np.concatenate([self.depths, other.depths])
        )
        return replace(
            other,
            windows=windows,
            depths=depths,
            counts=self.counts + other.counts,
            levels=pooled_moments(self.levels, other.levels),
            largest=max(self.largest, other.largest),
            n_rows=self.n_rows + other.n_rows,
        )


def _full_windows(values: Array, order: int) -> Array:
    series = WorkingSeries(values[observed_span(values)])
    r_factor = lag_r_factor(series, np.arange(1, order + 1))
    constant = r_factor[:, :1]
    return np.hstack([constant, np.roll(r_factor[:, 1:], 1, axis=1) + series.centre * constant])


def _compressed(windows: Array, depths: Array) -> tuple[Array, Array]:
    """The same sums in at most as many rows of each depth as that depth has columns."""
    counts = np.bincount(depths)
    for depth in np.flatnonzero(counts > np.arange(len(counts)) + 2).tolist():
        is_own = depths == depth
        r_factor = np.zeros((depth + 2, windows.shape[1]))
        r_factor[:, : depth + 2] = np.linalg.qr(windows[is_own, : depth + 2], mode="r")
        windows = np.vstack([windows[~is_own], r_factor])
        depths = np.append(depths[~is_own], np.full(depth + 2, depth))
    return windows, depths


def moments_of(values: Array) -> Moments:
    """Those of values without holes."""
    n = len(values)
    return (n, float(values.mean()), float(values.var()) * n) if n else (0, 0.0, 0.0)


def pooled_moments(one: Moments, other: Moments) -> Moments:
    """The moments of two samples together."""
    n, shift = one[0] + other[0], other[1] - one[1]
    share = other[0] / max(n, 1)
    return n, one[1] + shift * share, one[2] + other[2] + shift**2 * one[0] * share


class SummarisedWindows(WorkingSeries):
    """A working series that is known by its running summary.

    One series comes with the levels that have been ``kept``. A pool of several has none.
    """

    def __init__(
        self, summary: RunningSummary, fit_intercept: bool, kept: Array | None = None
    ) -> None:
        self.summary, self.diff, self.fit_intercept = summary, summary.diff, fit_intercept
        self.n = self.n_observed = int(summary.counts.sum())
        self.is_batch, self.pooled, self.is_complete = False, kept is None, not summary.has_holes
        self._kept = np.empty(0) if kept is None else kept
        self.levels = np.empty(0)
        constant, values = summary.windows[:, :2].T
        shift = constant @ values / max(self.n, 1)
        self.mean = summary.origin + shift
        self.centre = self.mean if fit_intercept else 0.0
        self._windows = summary.windows.copy()
        self._windows[:, 1:] -= constant[:, None] * (shift if fit_intercept else -summary.origin)
        self._squares = self._windows[:, 1] @ self._windows[:, 1]
        self.rounding = 4 * EPS * (summary.largest if self.diff else abs(self.mean))

    @property
    def n_bridged(self) -> int:
        return self.n_observed

    def latest(self, n: int) -> Array:
        # Twice the rows allow for holes at the end, without a pass over all that are kept.
        values = np.diff(self._kept[-2 * n :], self.diff)
        return full_nan(1) if np.isnan(values).all() else values[observed_span(values)][-n:]

    def windows(self, order: int) -> Array:
        """Rows of [constant, lag 0, ..., lag ``order``] with the sums of all such windows."""
        return self._windows[self.summary.depths >= order, : order + 2]

    def r_factor(self, order: int) -> Array:
        """That of the columns [constant, lags, series], as least squares takes it."""
        windows = self.windows(order)
        columns = [windows[:, : int(self.fit_intercept)], windows[:, 2:], windows[:, 1:2]]
        return np.asarray(np.linalg.qr(np.hstack(columns), mode="r"))

    def n_complete_rows(self, order: int) -> int:
        return int(self.summary.counts[order:].sum())

    def sufficient_statistics(self, order: int) -> SufficientStatistics:
        is_known = self.summary.depths[:, None] >= np.arange(order + 1)
        products = self._windows[:, 1] @ (self._windows[:, 1 : order + 2] * is_known)
        return SufficientStatistics(products, head=np.empty(0), tail=np.empty(0))

    def marginal_moments(self) -> tuple[Any, Any]:
        n, mean, squares = self.summary.levels
        return (
            (self.centre, self.variance)
            if self.fit_intercept and not self.diff
            else (mean, squares / n)
        )


def fit_summary(settings: ARSettings, series: SummarisedWindows) -> Estimates:
    """What a fit to all the rows would give. Yule-Walker needs a series without holes."""

    def method(_: WorkingSeries, order: int, alpha: float) -> OrderFamily:
        if settings.method == "ols":
            return ols_from_r_factors(series, order, series.r_factor)
        return _burg(series, order) if settings.method == "burg" else yule_walker(series, order)

    return fit_working_series(settings, series, method=method)


def _burg(series: SummarisedWindows, order: int) -> OrderFamily:
    coef, pacf = np.zeros(order), np.zeros(order)
    for k in range(order):
        windows, polynomial = series.windows(k + 1)[:, 1:], np.append(1, -coef[:k])
        forward, backward = windows[:, :-1] @ polynomial, windows[:, :0:-1] @ polynomial
        squares = (forward @ forward + backward @ backward) / 2
        if squares <= series.noise_floor * series.n_complete_rows(k + 1):
            break
        pacf[k] = min(max(forward @ backward / squares, EPS - 1), 1 - EPS)
        levinson_step(coef, k, pacf[k])
    family = family_from_pacf(series, pacf, series.variance * innovation_variance_ratios(pacf))
    if series.is_complete:
        return family

    def compare_on_shared_rows() -> tuple[Array, int]:
        windows, n_rows = series.windows(order), series.n_complete_rows(order)
        errors = windows[:, 1:2] - windows[:, 2:] @ family.solve(np.arange(order + 1)).coef
        return log_variance(series, (errors**2).sum(axis=0) / n_rows), n_rows

    return OrderFamily(family.solve, compare_on_shared_rows)
