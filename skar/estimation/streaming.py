"""Working series that are known by sums alone, because their values are not all at hand.

A series that is too long for memory is read in chunks, across which its lagged products add up.

A series that keeps growing has a running summary. Each of its rows has a window: a constant, its
own value and the known values just before it. The methods use only sums of squares of combinations
within windows. The R factor of many windows has the same sums as they have, so a few rows can
replace any number.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from skar.arguments import MAX_SIZE, MIN_SIZE
from skar.arrays import EPS, Array, full_nan, observed_span, run_lengths
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.lagged_products import lagged_products
from skar.estimation.working_series import SufficientStatistics, WorkingSeries
from skar.storage.state import stored_as

# How many values are known, their mean, and their sum of squares about it.
Moments = tuple[int, float, float]


class Chunked(Protocol):
    """A series that is read a chunk at a time."""

    def __len__(self) -> int: ...

    def read(self, start: int, stop: int) -> Array:
        """A few values, as float64."""

    def map(self, function: Callable[[Array, int], Any], overlap: int) -> list[Any]:
        """``function(values, n_shared)`` for each chunk, led by ``overlap`` values before it."""


class NeedsMemoryError(ValueError):
    """The fit cannot be made from lagged products alone."""


class StreamedSeries(WorkingSeries):
    """A series in chunks, known only by its sufficient statistics.

    Asking for its values raises NeedsMemoryError.
    """

    def __init__(self, chunks: Chunked, tail: Array, diff: int, fit_intercept: bool) -> None:
        # Only the tail of the levels is at hand, so a differenced series takes its marginal
        # moments from that.
        super().__init__(tail, diff, fit_intercept)
        self.chunks = chunks
        self.n = self.n_observed = len(chunks) - diff
        per_chunk = chunks.map(partial(_sum_and_extremes, diff=diff), diff)
        sums, lows, highs, sizes = np.array(per_chunk).T
        if not np.isfinite(sums).all():
            raise NeedsMemoryError("it holds missing or infinite values")
        if not MIN_SIZE < sizes.max() < MAX_SIZE and sizes.max() != 0:
            raise NeedsMemoryError("its squares would not fit float64, so it must be rescaled")
        is_constant = lows.min() == highs.max()
        self.mean = lows[0] if is_constant else sums.sum() / self.n
        self.centre = self.mean if fit_intercept else 0.0
        self.rounding = 4 * EPS * sizes.max()
        self._statistics: SufficientStatistics | None = None
        self._sum = 0.0

    @property
    def values(self) -> Array:
        raise NeedsMemoryError(
            "it is too ill-conditioned (smooth, or close to a unit root) for lagged products to "
            "keep enough digits; a higher diff or a lower order may cure that"
        )

    @property
    def variance(self) -> Any:
        return self.sufficient_statistics(0).products[0] / self.n

    def sufficient_statistics(self, order: int) -> SufficientStatistics:
        if self._statistics is None or len(self._statistics.head) < order:
            n_shared = order + self.diff
            summarise = partial(_chunk_products, order=order, diff=self.diff, centre=self.centre)
            sums = np.sum(self.chunks.map(summarise, n_shared), axis=0)
            n_levels = len(self.chunks)
            self._sum = sums[-1]
            self._statistics = SufficientStatistics(
                products=sums[:-1],
                head=self._read_centred(0, n_shared),
                tail=self._read_centred(n_levels - n_shared, n_levels),
            )
        return self._statistics.up_to(order)

    def centred_sum(self) -> Any:
        self.sufficient_statistics(0)
        return self._sum

    def _read_centred(self, start: int, stop: int) -> Array:
        return np.asarray(np.diff(self.chunks.read(start, stop), self.diff) - self.centre)


def _sum_and_extremes(chunk: Array, n_shared: int, diff: int) -> list[float]:
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.diff(chunk, diff) if len(chunk) > diff else np.empty(0)
        low = values.min(initial=np.inf)
        high = values.max(initial=-np.inf)
        return [values.sum(), low, high, np.abs(chunk).max(initial=0)]


def _chunk_products(chunk: Array, n_shared: int, order: int, diff: int, centre: float) -> Array:
    """The chunk's own share of the lagged products, followed by its sum."""
    centred = np.diff(chunk, diff) - centre
    shared = centred[: max(n_shared - diff, 0)]
    products = lagged_products(centred, order) - lagged_products(shared, order)
    return np.append(products, centred[len(shared) :].sum())


@stored_as("running_summary", reference="origin")
@dataclass(frozen=True)
class RunningSummary:
    """All that an AR fit needs of a growing series, in a size that does not grow."""

    diff: int  # how many differences are taken first
    reference: float  # a level that is subtracted from the differences, to keep their digits
    windows: Array  # (summary rows, order + 2) with the columns [constant, lag 0, lag 1, ...]
    depths: Array  # (summary rows,) the last lag that is known in each
    counts: Array  # (order + 1,) how many rows of the series have had each depth
    tail: Array  # (order + diff,) the last undifferenced values
    levels: Moments  # the moments of the undifferenced series
    largest: float = 0.0  # its largest absolute value
    n_rows: int = 0  # how many rows have been summarised

    @classmethod
    def of(cls, levels: Array, order: int, diff: int, reference: float | None = None) -> Self:
        """The summary of a first stretch. The reference is its mean, unless one is given."""
        if reference is None:
            reference = float(WorkingSeries(levels, diff).mean)
        empty = cls(
            diff=diff,
            reference=reference,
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

    def emptied(self) -> Self:
        """A summary like this one, of no rows."""
        return self.of(np.empty(0), self.order, self.diff, self.reference)

    def extended(self, levels: Array) -> Self:
        """The summary after more rows."""
        if len(levels) == 0:
            return self
        order = self.order
        joined = np.concatenate([self.tail, levels])
        values = np.diff(joined, self.diff) - self.reference
        # A missing row has the depth -1, and no window.
        depths = np.minimum(run_lengths(~np.isnan(values))[order:] - 1, order)
        new_counts = np.bincount(depths[depths >= 0], minlength=order + 1)

        parts = [(self.windows, self.depths)]
        is_listed = depths >= 0
        if new_counts[order] > 4 * order + 100:
            # So many full windows are summarised faster than they are listed.
            r_factor = _r_factor_of_full_windows(values, order)
            parts.append((r_factor, np.full(len(r_factor), order)))
            is_listed &= depths < order
        rows = np.flatnonzero(is_listed)
        listed = np.ones((len(rows), order + 2))
        listed[:, 1:] = np.nan_to_num(values)[rows[:, None] + order - np.arange(order + 1)]
        parts.append((listed, depths[rows]))
        windows, window_depths = _compress_windows(parts)

        known = levels[~np.isnan(levels)]
        return replace(
            self,
            windows=windows,
            depths=window_depths,
            counts=self.counts + new_counts,
            tail=joined[len(joined) - len(self.tail) :].copy(),
            levels=pooled_moments(self.levels, moments_of(known)),
            largest=max(self.largest, float(np.abs(known).max(initial=0))),
            n_rows=self.n_rows + len(levels),
        )

    def joined(self, other: Self) -> Self:
        """The summary of two separate series, which have the same order, diff and reference."""
        parts = [(self.windows, self.depths), (other.windows, other.depths)]
        windows, depths = _compress_windows(parts)
        return replace(
            other,
            windows=windows,
            depths=depths,
            counts=self.counts + other.counts,
            levels=pooled_moments(self.levels, other.levels),
            largest=max(self.largest, other.largest),
            n_rows=self.n_rows + other.n_rows,
        )


def _r_factor_of_full_windows(values: Array, order: int) -> Array:
    series = WorkingSeries(values)
    r_factor = lag_r_factor(series, np.arange(1, order + 1))
    # A window has lag 0 before the other lags, and is not centred.
    constant = r_factor[:, :1]
    centred_lags = np.roll(r_factor[:, 1:], 1, axis=1)
    return np.hstack([constant, centred_lags + series.centre * constant])


def _compress_windows(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Join (windows, depths) in at most as many rows of each depth as that depth has columns."""
    windows = np.vstack([part[0] for part in parts])
    depths = np.concatenate([part[1] for part in parts])
    counts = np.bincount(depths)
    widths = np.arange(len(counts)) + 2
    is_kept = np.ones(len(depths), bool)
    for depth in np.flatnonzero(counts > widths):
        rows = np.flatnonzero(depths == depth)
        width = widths[depth]
        r_factor = np.linalg.qr(windows[rows, :width], mode="r")
        windows[rows[:width]] = 0
        windows[rows[:width], :width] = r_factor
        is_kept[rows[width:]] = False
    return windows[is_kept], depths[is_kept]


def moments_of(values: Array) -> Moments:
    """The count, the mean and the sum of squares about the mean, of values without holes."""
    n = len(values)
    if n == 0:
        return 0, 0.0, 0.0
    return n, float(values.mean()), float(values.var()) * n


def pooled_moments(one: Moments, other: Moments) -> Moments:
    """The moments of two samples together."""
    n_one, mean_one, squares_one = one
    n_other, mean_other, squares_other = other
    n = n_one + n_other
    shift = mean_other - mean_one
    share = n_other / max(n, 1)
    squares_between = shift**2 * n_one * share
    return n, mean_one + shift * share, squares_one + squares_other + squares_between


class SummarisedWindows(WorkingSeries):
    """A working series that is known by its running summary.

    One series comes with the levels that have been ``kept``. A pool of several has none.
    """

    def __init__(
        self, summary: RunningSummary, fit_intercept: bool, kept: Array | None = None
    ) -> None:
        self.summary = summary
        self.diff = summary.diff
        self.fit_intercept = fit_intercept
        self.n = self.n_observed = int(summary.counts.sum())
        self.pooled = kept is None
        self.is_complete = not summary.has_holes
        self.levels = np.empty(0)
        self._kept = np.empty(0) if kept is None else kept

        # With the deepest first, the windows that serve any order are the leading rows.
        deepest_first = np.argsort(-summary.depths, kind="stable")
        self._depths = summary.depths[deepest_first]
        self._windows = summary.windows[deepest_first]
        constant = self._windows[:, 0]
        mean_less_reference = constant @ self._windows[:, 1] / max(self.n, 1)
        self.mean = summary.reference + mean_less_reference
        self.centre = self.mean if fit_intercept else 0.0
        centre_less_reference = mean_less_reference if fit_intercept else -summary.reference
        self._windows[:, 1:] -= constant[:, None] * centre_less_reference
        self._squares = self._windows[:, 1] @ self._windows[:, 1]
        size = summary.largest if self.diff else abs(self.mean)
        self.rounding = 4 * EPS * size

    @property
    def n_bridged(self) -> int:
        return self.n_observed

    def latest(self, n: int) -> Array:
        # Twice the rows allow for holes at the end, without a pass over all that are kept.
        values = np.diff(self._kept[-2 * n :], self.diff)
        if np.isnan(values).all():
            return full_nan(1)
        return values[observed_span(values)][-n:]

    def windows(self, order: int) -> Array:
        """Rows of [constant, lag 0, ..., lag ``order``], with the Gram matrix of all windows."""
        n_deep_enough = np.count_nonzero(self._depths >= order)
        return self._windows[:n_deep_enough, : order + 2]

    def r_factor(self, order: int) -> Array:
        """The R factor of the columns [constant, lags, series], for least squares."""
        windows = self.windows(order)
        columns = [windows[:, : int(self.fit_intercept)], windows[:, 2:], windows[:, 1:2]]
        return np.asarray(np.linalg.qr(np.hstack(columns), mode="r"))

    def n_complete_rows(self, order: int) -> int:
        return int(self.summary.counts[order:].sum())

    def sufficient_statistics(self, order: int) -> SufficientStatistics:
        is_known = self._depths[:, None] >= np.arange(order + 1)
        products = self._windows[:, 1] @ (self._windows[:, 1 : order + 2] * is_known)
        return SufficientStatistics(products, head=np.empty(0), tail=np.empty(0))

    def marginal_moments(self) -> tuple[Any, Any]:
        if self.fit_intercept and not self.diff:
            return self.centre, self.variance
        n, mean, squares = self.summary.levels
        return mean, squares / n
