"""Many series that share one model, and the AR model that is fitted to them all.

The series are joined by gaps that no lag can cross. Where they lie in several places, as on Dask,
each part works out sums of its own, and those are added up.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array, blocks_of_like_length, full_nan, ranges, run_lengths, side_by_side
from skar.estimation.ar.fit import fit_autoregression, fit_summary, fit_working_series
from skar.estimation.ar.fit_many import BLOCK_VALUES, fit_columns
from skar.estimation.criteria import default_max_order, default_nlags
from skar.estimation.records import ARSettings, Estimates
from skar.estimation.streaming import (
    Moments,
    RunningSummary,
    SummarisedWindows,
    moments_of,
    pooled_moments,
)
from skar.estimation.working_series import WorkingSeries
from skar.process.polynomials import differenced

# The counts of a pool tell lengths apart up to this one.
LONGEST_COUNTED = 200


class PoolPart(NamedTuple):
    """Some of the pool's series, end to end."""

    y: Array  # (rows,)
    regressors: Array  # (rows, n_regressors)
    lengths: Array  # (series,) the rows of each

    @classmethod
    def of_columns(cls, values: Array) -> "PoolPart":
        """The columns of a (time, series) block."""
        n_rows, n_series = values.shape
        return cls(values.T.ravel(), np.empty((values.size, 0)), np.full(n_series, n_rows))

    def joined(self, gap: int) -> tuple[Array, Array]:
        """y and the regressors, with ``gap`` rows of NaN before each series."""
        rows = ranges(np.cumsum(self.lengths + gap) - self.lengths, self.lengths)
        n = len(rows) + gap * max(len(self.lengths), 1)
        y = full_nan(n)
        y[rows] = self.y
        regressors = full_nan(n, self.regressors.shape[1])
        regressors[rows] = self.regressors
        return y, regressors


class PoolCounts(NamedTuple):
    """How long the series of a pool are. The counts of its parts can be added."""

    lengths: Array  # entry n: how many series have n values. The last entry also counts longer ones
    depths: Array  # entry n: how many rows end a run of n values, likewise
    longest: int  # the most values that a series has
    widest: int  # the most rows that a series has, holes included
    levels: Moments  # the moments of all values

    def __add__(self, other: Any) -> "PoolCounts":
        return PoolCounts(
            lengths=self.lengths + other.lengths,
            depths=self.depths + other.depths,
            longest=max(self.longest, other.longest),
            widest=max(self.widest, other.widest),
            levels=pooled_moments(self.levels, other.levels),
        )


# Applies a function to each part of a pool, and returns the results.
Gather = Callable[[Callable[[PoolPart], Any]], list[Any]]


class Pool:
    """The series to fit one model to.

    ``parts`` is one part with all the series, or a function that reaches each part where it lies.
    """

    def __init__(self, parts: PoolPart | Gather, n_regressors: int = 0, period: int = 1) -> None:
        self.parts = parts
        self.n_regressors = n_regressors
        self.period = period

    @property
    def is_in_memory(self) -> bool:
        """Whether all rows are at hand."""
        return isinstance(self.parts, PoolPart)

    def gather(self, work: Callable[[PoolPart], Any]) -> list[Any]:
        """The result of ``work`` on each part."""
        return [work(self.parts)] if isinstance(self.parts, PoolPart) else self.parts(work)

    def joined(self, gap: int, needed_by: str) -> tuple[Array, Array]:
        """y and the regressors of all the series, with ``gap`` rows of NaN before each."""
        if not isinstance(self.parts, PoolPart):
            raise ValueError(
                f"Pooling with {needed_by} needs all rows in one place. Call .compute() on the "
                "frame, or on a sample of its series, or use pooled=False."
            )
        return self.parts.joined(gap)

    @cached_property
    def counts(self) -> PoolCounts:
        """The counts of all parts together."""
        total: PoolCounts = reduce(PoolCounts.__add__, self.gather(_counts_of))
        return total

    def settled_diff(self, diff: int | str) -> int:
        """``diff``, or for "auto" the number of differences that most series need."""
        if not isinstance(diff, str):
            return diff
        return int(np.sum(self.gather(_votes_on_diff), axis=0).argmax())


def fit_pooled(settings: ARSettings, pool: Pool, highest_order: int | None = None) -> Estimates:
    """One AR model for all the series. A criterion tries up to ``highest_order`` by default."""
    diff = pool.settled_diff(settings.diff)
    seasonal_lag = int(settings.period) if settings.seasonal_diff else 0
    settings = settings._replace(diff=diff)
    longest = pool.counts.longest
    order = settings.largest_order
    if order is None:
        order = highest_order or min(default_nlags(longest), longest // 3)
    gap = min(order, pool.counts.widest) + 1 + diff + seasonal_lag

    is_plain = settings.lags is None and not settings.alpha and not pool.n_regressors
    if is_plain and settings.method in ("burg", "ols") and not pool.is_in_memory:
        return _fit_where_they_lie(settings, pool, order, seasonal_lag, gap)

    y, regressors = pool.joined(gap, "regressors, lags, alpha or method='yule-walker'")
    series = WorkingSeries(y, diff, settings.fit_intercept, pooled=True, seasonal_lag=seasonal_lag)
    if settings.largest_order is None:
        settings = settings._replace(max_order=min(order, default_max_order(series, settings)))
    if not pool.n_regressors:
        return fit_working_series(settings, series)
    if settings.method != "ols":
        raise ValueError(
            "A pooled model with regressors is fitted by least squares. Set method='ols'."
        )
    # The series are differenced first, so that no estimate bridges the gap between two of them.
    estimates = fit_autoregression(
        settings._replace(diff=0, seasonal_diff=0),
        differenced(y, diff, seasonal_lag),
        differenced(regressors, diff, seasonal_lag),
    )
    return _with_differences(estimates, diff, seasonal_lag)


def _fit_where_they_lie(
    settings: ARSettings, pool: Pool, order: int, seasonal_lag: int, gap: int
) -> Estimates:
    """Fit the pooled model from a running summary of each part."""
    diff = int(settings.diff)
    n, mean, squares = pool.counts.levels
    is_differenced = bool(diff or seasonal_lag)
    reference = 0.0 if is_differenced else mean
    parts = pool.gather(partial(_summarise, order, diff, seasonal_lag, gap, reference))
    series = SummarisedWindows(reduce(RunningSummary.joined, parts), settings.fit_intercept)
    estimates = fit_summary(settings._replace(diff=0, seasonal_diff=0), series)
    if not is_differenced:
        return estimates
    model = replace(estimates.model, marginal_mean=mean, marginal_variance=squares / n)
    return _with_differences(replace(estimates, model=model), diff, seasonal_lag)


def _with_differences(estimates: Estimates, diff: int, seasonal_lag: int) -> Estimates:
    """The model of a series, given the model of its differences."""
    model = replace(
        estimates.model, diff=diff, period=seasonal_lag or 1, seasonal_diff=int(seasonal_lag > 0)
    )
    return replace(estimates, model=model)


def _summarise(
    order: int, diff: int, seasonal_lag: int, gap: int, reference: float, part: PoolPart
) -> RunningSummary:
    return RunningSummary.of(
        differenced(part.joined(gap)[0], diff, seasonal_lag), order, 0, reference
    )


def _counts_of(part: PoolPart) -> PoolCounts:
    is_known = ~np.isnan(part.y)
    stops = np.cumsum(part.lengths)
    n_values = np.diff(np.append(0, np.cumsum(is_known))[np.append(0, stops)])
    depths = run_lengths(np.insert(is_known, stops, False))
    limit = LONGEST_COUNTED + 1
    return PoolCounts(
        lengths=np.bincount(np.minimum(n_values, limit), minlength=limit + 1),
        depths=np.bincount(np.minimum(depths, limit), minlength=limit + 1),
        longest=int(n_values.max(initial=1)),
        widest=int(part.lengths.max(initial=1)),
        levels=moments_of(part.y[is_known]),
    )


def _votes_on_diff(part: PoolPart) -> Array:
    """How many of the part's series need 0, 1 and 2 differences."""
    votes = np.zeros(3, np.int64)
    stops = np.cumsum(part.lengths)
    for which in blocks_of_like_length(part.lengths, BLOCK_VALUES):
        block = side_by_side(part.y, stops[which] - part.lengths[which], stops[which])
        models = fit_columns(ARSettings(0, "burg", diff="auto"), block).models
        votes += np.bincount(models.diff[models.order >= 0], minlength=3)
    return votes
