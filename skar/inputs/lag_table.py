"""A table of lags whose rows are not all consecutive, as after dropna() on a series with holes.

Each row after a break brings its own past. Spreading the rows out makes room for that past, and
for one missing value before it, so that no lag reaches across the break.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skar.arrays import Array, full_nan
from skar.storage.state import stored_as


@stored_as("breaks")
@dataclass(frozen=True)
class Breaks:
    """The rows that do not follow from the row before them, and the values before each."""

    rows: Array
    pasts: Array  # (breaks, largest lag), the oldest value first

    @classmethod
    def find(cls, lagged: dict[int, Array], y: Array) -> Self | None:
        """The breaks in a training table, led by its first row. None if it has no others."""
        if 1 not in lagged:
            return None
        is_break = find_breaks(lagged | {0: y}, tolerance_for(y))
        if not is_break.any():
            return None
        is_break[0] = True
        rows, depth = np.flatnonzero(is_break), max(lagged)
        pasts = full_nan(len(rows), depth)
        for lag in lagged.keys() - {0}:
            pasts[:, depth - lag] = lagged[lag][rows]
        return cls(rows, pasts)

    def from_row(self, start: int) -> Self:
        """The breaks of the rows from ``start`` on."""
        kept = self.rows >= start
        return type(self)(self.rows[kept] - start, self.pasts[kept])

    def positions(self, n: int) -> Array:
        """Where each of the first n rows lies, once they are spread out."""
        n_breaks = np.searchsorted(self.rows, np.arange(n), side="right")
        return np.asarray(np.arange(n) + n_breaks * (self.pasts.shape[1] + 1))

    def spread(self, y: Array, regressors: Array) -> tuple[Array, Array]:
        """The first rows spread out, with the past of each break filled in."""
        if len(y) == 0:
            return y, regressors
        positions, depth = self.positions(len(y)), self.pasts.shape[1]
        series = scatter(y, positions)
        inside = self.rows < len(y)
        series[positions[self.rows[inside], None] + np.arange(-depth, 0)] = self.pasts[inside]
        return series, scatter(regressors, positions)


def find_breaks(lagged: dict[int, Array], tolerance: float) -> Array:
    """For each row, whether a lag differs from what the row before shows one lag earlier."""
    is_break = np.zeros(len(next(iter(lagged.values()))), bool)
    for lag, column in lagged.items():
        if lag - 1 in lagged:
            is_break[1:] |= np.abs(column[1:] - lagged[lag - 1][:-1]) > tolerance
    return is_break


def scatter(values: Array, positions: Array) -> Array:
    """``values`` at the rising ``positions``, with NaN between them."""
    result = full_nan(int(positions[-1]) + 1, *values.shape[1:])
    result[positions] = values
    return result


def tolerance_for(series: Array) -> float:
    """How far two copies of a value may differ by float32 rounding."""
    recent = series[-10_000:]
    low, high = np.fmin.reduce(recent, initial=np.inf), np.fmax.reduce(recent, initial=-np.inf)
    size = max(abs(low), abs(high)) if low <= high else 0.0
    return float(min(1e-6 * size, max(0.05 * (high - low), 1e-14 * size)))
