"""Run any regression on lags over a series. Where a value is unknown, its prediction stands in.

A call of the regressor is costly and a row is cheap, so every step that can be taken at the same
time goes into one call: those of all holes, all origins and all simulated paths.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skar.arrays import Array, run_lengths
from skar.filtering.lag_terms import LagTerms

# From a shape, random errors of that shape.
Noise = Callable[[tuple[int, ...]], Array]


@dataclass(frozen=True)
class LagRecursion:
    """``regress`` takes rows of [terms, regressors] and predicts the differenced series."""

    terms: LagTerms
    regress: Callable[[Array], Array]
    mean: float  # what stands in for the past of a row that has none

    def step(self, pasts: Array, regressors: Array) -> Array:
        """The next value after each of the (..., rows, depth) ``pasts``."""
        features = self.terms.features(pasts)
        regressors = np.broadcast_to(regressors, (*features.shape[:-1], regressors.shape[-1]))
        table = np.concatenate([features, regressors], axis=-1)
        predicted = self.regress(table.reshape(-1, table.shape[-1])).reshape(table.shape[:-1])
        return np.asarray(predicted + self.terms.baseline(pasts))

    def padded(self, values: Array) -> tuple[Array, int]:
        """``values`` after copies of their first observation, and the row of that observation."""
        is_known = ~np.isnan(values)
        first = int(is_known.argmax()) if is_known.any() else len(values)
        start = values[first] if first < len(values) else self.mean
        return np.concatenate([np.full(self.terms.depth + first, start), values[first:]]), first

    def fill(
        self, padded: Array, regressors: Array, n_paths: int = 1, noise: Noise | None = None
    ) -> Array:
        """(paths, rows) copies of a padded series, in which each hole holds its prediction."""
        depth = self.terms.depth
        paths = np.tile(padded, (n_paths, 1))
        pasts = sliding_window_view(paths, depth, axis=1)
        holes = np.flatnonzero(np.isnan(padded)) - depth
        # A hole waits for the one before it only if that lies within its past.
        turns = run_lengths(np.diff(holes, prepend=-depth - 1) <= depth)
        by_turn = np.argsort(turns, kind="stable")
        for rows in np.split(holes[by_turn], np.flatnonzero(np.diff(turns[by_turn])) + 1):
            if len(rows):
                predicted = self.step(pasts[:, rows], regressors[rows])
                paths[:, rows + depth] = (
                    predicted if noise is None else predicted + noise(predicted.shape)
                )
        return paths

    def ahead(
        self,
        paths: Array,
        first: int | Array,
        regressors: Array,
        rows: Array,
        horizon: int,
        noise: Noise | None = None,
    ) -> Array:
        """(paths, rows) predictions from filled ``paths``, each made ``horizon`` steps before.

        ``first`` is the row of the first observation, in the series of each row.
        """
        has_no_past = rows + 1 - horizon <= first
        depth, parts = self.terms.depth, [np.empty((len(paths), 0))]
        size = max(10_000_000 // (len(paths) * depth), 1)  # which bounds the memory
        for start in range(0, len(rows), size):
            origins = rows[start : start + size] + 1 - horizon
            pasts = sliding_window_view(paths, depth, axis=1)[:, np.maximum(origins, 0)]
            pasts[:, has_no_past[start : start + size]] = self.mean
            for step in range(horizon):
                predicted = self.step(pasts, regressors[np.maximum(origins + step, 0)])
                if step < horizon - 1:
                    value = predicted if noise is None else predicted + noise(predicted.shape)
                    pasts = np.concatenate([pasts[..., 1:], value[..., None]], axis=-1)
            parts.append(predicted)
        return np.hstack(parts)


def relevant_past(y: Array, depth: int, horizon: int) -> int:
    """The first row of ``y`` that bears on the predictions for the rows after it."""
    stop, n = max(len(y) + 1 - horizon, 0), 4 * depth
    while True:
        start = max(stop - n, 0)
        complete = np.flatnonzero(run_lengths(~np.isnan(y[start:stop])) >= depth)
        if len(complete) or start == 0:
            return start + int(complete[-1]) + 1 - depth if len(complete) else 0
        n *= 8
