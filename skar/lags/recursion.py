"""Run any regression on lags over a series. An unknown value is imputed by its prediction.

A call of the estimator is costly and a row is cheap, so every step that can be taken at the same
time goes into one call: those of all holes, all origins and all simulated paths.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skar.arrays import Array, run_lengths
from skar.filtering.origins import Origins
from skar.process.polynomials import ar_polynomial
from skar.storage.state import stored_as

# Work on many origins is cut into blocks of about this many numbers, to bound the memory.
_PAST_NUMBERS = 10_000_000
_RUNAWAY_SIGMAS = 5


@stored_as("lag_terms")
@dataclass(frozen=True)
class LagTerms:
    """The features that are made from the series: lagged values, and then rolling means."""

    lags: tuple[int, ...]  # rising; lag 1 is the row before
    windows: tuple[int, ...] = ()  # the number of values in each rolling mean
    diff: int = 0  # how many times the series is differenced first
    window_lag: int = 1  # the lag of each window's latest value

    @property
    def depth(self) -> int:
        """How many earlier values the terms use."""
        window_ends = [self.window_lag - 1 + size for size in self.windows]
        return max([*self.lags, *window_ends]) + self.diff

    @property
    def width(self) -> int:
        """How many terms there are."""
        return len(self.lags) + len(self.windows)

    def features(self, pasts: Array) -> Array:
        """The terms for each past of shape (..., depth), whose oldest value comes first."""
        features = self._of_levels(pasts)
        for shift, weight in enumerate(ar_polynomial(np.empty(0), self.diff)[1:], 1):
            features += weight * self._of_levels(pasts[..., :-shift])
        return features

    def _of_levels(self, pasts: Array) -> Array:
        """The terms of the undifferenced series. The terms of a difference are sums of these."""
        depth = pasts.shape[-1]
        lagged = pasts[..., depth - np.array(self.lags, dtype=int)]
        stop = depth - self.window_lag + 1
        means = [pasts[..., stop - size : stop].mean(-1, keepdims=True) for size in self.windows]
        return np.concatenate([lagged, *means], axis=-1) if means else lagged

    def baseline(self, pasts: Array) -> Array:
        """The value that would follow each of the ``pasts`` if the next difference were zero."""
        weights = -ar_polynomial(np.empty(0), self.diff)[:0:-1]
        return np.asarray(pasts[..., self.depth - self.diff :] @ weights)

    def names(self, series: str) -> list[str]:
        """The name of each term, such as "sales_lag1" and "sales_mean7"."""
        lags = [f"{series}_lag{lag}" for lag in self.lags]
        return lags + [f"{series}_mean{size}" for size in self.windows]


@dataclass(frozen=True)
class Noise:
    """The random errors that turn predictions into simulated values. The first path gets none.

    An estimator knows nothing of what lies beyond its training targets, and one with a logarithmic
    link may run away there. So once a path has left their range, and the first path, by more than a
    random walk of the errors could, all predictions of that step are kept within the range.
    """

    # Gives the errors of (paths, rows) predictions, so many steps into the paths.
    draw: Callable[[Array, int], Array]
    sigma: float  # the standard deviation of the errors
    lowest_target: float  # the least value of the differenced series in training
    highest_target: float  # the greatest
    floor: float  # the lowest value that the undifferenced series may take

    def apply(self, target: Array, baseline: Array, n_steps: int) -> Array:
        """The (paths, rows) values, from the estimator's predictions ``n_steps`` into the paths."""
        low = np.minimum(target[0], self.lowest_target)
        high = np.maximum(target[0], self.highest_target)
        margin = _RUNAWAY_SIGMAS * self.sigma * np.sqrt(n_steps)
        is_within = (target >= low - margin) & (target <= high + margin)
        predicted = np.where(is_within.all(axis=0), target, np.clip(target, low, high)) + baseline
        predicted[1:] += self.draw(predicted[1:], n_steps)
        floor = np.where(predicted[0] >= self.floor, self.floor, -np.inf)
        predicted[1:] = np.maximum(predicted[1:], 0.0 if self.floor == 0 else floor)
        return np.asarray(predicted)


@dataclass(frozen=True)
class LagRecursion:
    """A rule that gives the next value from the last ones."""

    terms: LagTerms
    # Predicts the differenced series from rows of [terms, regressors].
    regress: Callable[[Array], Array]
    mean: float  # the imputed past of a row that has no observation before it

    def predict(self, pasts: Array, regressors: Array) -> tuple[Array, Array]:
        """The next value after each of the (paths, rows, depth) ``pasts``, as two parts to add.

        They are the estimator's prediction, and what undoing the differences adds to it.
        """
        features = self.terms.features(pasts)
        regressors = np.broadcast_to(regressors, (*features.shape[:-1], regressors.shape[-1]))
        table = np.concatenate([features, regressors], axis=-1)
        target = self.regress(table.reshape(-1, table.shape[-1])).reshape(table.shape[:-1])
        return target, self.terms.baseline(pasts)

    def padded(self, values: Array) -> tuple[Array, int]:
        """Put ``depth`` copies of the first observation before ``values``.

        It also returns the row of ``values`` that holds that observation.
        """
        is_known = ~np.isnan(values)
        first = int(is_known.argmax()) if is_known.any() else len(values)
        start = values[first] if first < len(values) else self.mean
        return np.concatenate([np.full(self.terms.depth + first, start), values[first:]]), first

    def fill(
        self, padded: Array, regressors: Array, n_paths: int = 1, noise: Noise | None = None
    ) -> Array:
        """(paths, rows) copies of a padded series, in which each hole holds its prediction.

        ``regressors`` has a row for each of ``padded``.
        """
        depth = self.terms.depth
        paths = np.tile(padded, (n_paths, 1))
        holes = np.flatnonzero(np.isnan(padded))
        if len(holes) == 0:
            return paths
        pasts = sliding_window_view(paths, depth, axis=1)
        # A hole waits for the one before it only if that lies within its past.
        turns = run_lengths(np.diff(holes, prepend=-depth - 1) <= depth)
        by_turn = np.argsort(turns, kind="stable")
        each_turn = np.split(holes[by_turn], np.flatnonzero(np.diff(turns[by_turn])) + 1)
        for turn, rows in enumerate(each_turn, 1):
            target, baseline = self.predict(pasts[:, rows - depth], regressors[rows])
            paths[:, rows] = (
                target + baseline if noise is None else noise.apply(target, baseline, turn)
            )
        return paths

    def ahead(self, paths: Array, rows: Array, has_past: Array, origins: Origins) -> Array:
        """(paths, leads, origins) forecasts from origins that lie at ``rows`` of ``paths``."""
        depth = self.terms.depth
        windows = sliding_window_view(paths, depth, axis=1)
        result = np.empty((len(paths), len(origins.leads), len(rows)))
        position_of = {lead: i for i, lead in enumerate(origins.leads.tolist())}
        size = max(_PAST_NUMBERS // (len(paths) * depth), 1)
        for start in range(0, len(rows), size):
            block = slice(start, start + size)
            pasts = windows[:, rows[block] - depth]
            pasts[:, ~has_past[block]] = self.mean
            for lead in range(origins.n_steps):
                regressors = origins.future[origins.future_rows[block] + lead]
                target, baseline = self.predict(pasts, regressors)
                predicted = target + baseline
                if lead in position_of:
                    result[:, position_of[lead], block] = predicted
                if lead + 1 < origins.n_steps:
                    pasts = np.concatenate([pasts[..., 1:], predicted[..., None]], axis=-1)
        return result
