"""A series too long for memory. Lagged products add up across chunks."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from skar.arguments import MAX_SIZE, MIN_SIZE
from skar.arrays import EPS, Array
from skar.estimation.lagged_products import lagged_products
from skar.estimation.working_series import SufficientStatistics, WorkingSeries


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
    """It has sufficient statistics only. Asking for the values raises NeedsMemoryError."""

    def __init__(self, chunks: Chunked, tail: Array, diff: int, fit_intercept: bool) -> None:
        # With the tail as the levels, `marginal_moments` of a differenced series describes it.
        super().__init__(tail, diff, fit_intercept)
        self.chunks = chunks
        self.n = self.n_observed = len(chunks) - diff
        sums, lows, highs, sizes = np.array(
            chunks.map(partial(_sum_and_extremes, diff=diff), diff)
        ).T
        if not np.isfinite(sums).all():
            raise NeedsMemoryError("it holds missing or infinite values")
        if not MIN_SIZE < sizes.max() < MAX_SIZE and sizes.max() != 0:
            raise NeedsMemoryError("its squares would not fit float64, so it must be rescaled")
        self.mean = lows[0] if lows.min() == highs.max() else sums.sum() / self.n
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
            n_lags, n = order + self.diff, len(self.chunks)
            summarise = partial(_chunk_products, order=order, diff=self.diff, centre=self.centre)
            sums = np.sum(self.chunks.map(summarise, n_lags), axis=0)
            head, tail = (
                np.diff(self.chunks.read(start, start + n_lags), self.diff) - self.centre
                for start in (0, n - n_lags)
            )
            self._statistics, self._sum = SufficientStatistics(sums[:-1], head, tail), sums[-1]
        products, head, tail = self._statistics
        return SufficientStatistics(products[: order + 1], head[:order], tail[len(tail) - order :])

    def centred_sum(self) -> Any:
        self.sufficient_statistics(0)
        return self._sum


def _sum_and_extremes(chunk: Array, n_shared: int, diff: int) -> list[float]:
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.diff(chunk, diff) if len(chunk) > diff else np.empty(0)
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        return [values.sum(), low, high, np.abs(chunk).max(initial=0)]


def _chunk_products(chunk: Array, n_shared: int, order: int, diff: int, centre: float) -> Array:
    """The chunk's own share of the lagged products, followed by its sum."""
    centred = np.diff(chunk, diff) - centre
    shared = centred[: max(n_shared - diff, 0)]
    products = lagged_products(centred, order) - lagged_products(shared, order)
    return np.append(products, centred[len(shared) :].sum())
