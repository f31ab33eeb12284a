"""The lags and the moving averages that describe a row's past to any regressor."""

from dataclasses import dataclass

import numpy as np

from skar.arrays import Array
from skar.process.polynomials import ar_polynomial
from skar.storage.state import stored_as


@stored_as("lag_terms")
@dataclass(frozen=True)
class LagTerms:
    """Values at the ``lags``, then means over the ``windows``, of the series after ``diff``."""

    lags: tuple[int, ...]
    windows: tuple[int, ...] = ()
    diff: int = 0
    window_lag: int = 1  # the lag of each window's latest value

    @property
    def depth(self) -> int:
        """How many earlier values the terms use."""
        return max([*self.lags, *(self.window_lag - 1 + size for size in self.windows)]) + self.diff

    def features(self, pasts: Array) -> Array:
        """The terms for each past of shape (..., depth), whose oldest value comes first."""
        lags = np.array(self.lags, dtype=int)
        features = np.zeros((*pasts.shape[:-1], len(lags) + len(self.windows)))
        for shift, weight in enumerate(ar_polynomial(np.empty(0), self.diff)):
            features[..., : len(lags)] += weight * pasts[..., self.depth - shift - lags]
            stop = self.depth - shift - self.window_lag + 1
            for i, size in enumerate(self.windows, len(lags)):
                features[..., i] += weight * pasts[..., stop - size : stop].mean(axis=-1)
        return features

    def baseline(self, pasts: Array) -> Array:
        """What the next value is if its difference is zero."""
        weights = -ar_polynomial(np.empty(0), self.diff)[:0:-1]
        return np.asarray(pasts[..., self.depth - self.diff :] @ weights)

    def names(self, series: str) -> list[str]:
        """Such as "sales_lag1" and "sales_mean7"."""
        lags = [f"{series}_lag{lag}" for lag in self.lags]
        return lags + [f"{series}_mean{size}" for size in self.windows]
