"""A batch of working series of any lengths, each cut by its holes into runs of known values."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skar.arrays import EPS, Array

# Rounding in the mean shows in the eighth digit of a fit if the spread is not this much larger.
_CLEARANCE = 1e8


@dataclass
class RaggedBatch:
    """What `WorkingSeries` is to one series. Series lie along the first axis, as BLAS prefers."""

    values: Array  # the known values side by side, less ``centre``, and then zeros
    present: Array  # where in time they stood
    first: Array  # the time at which each series begins
    n: Array  # its length from there, with the holes
    n_observed: Array
    centre: Array
    variance: Array
    fit_intercept: bool
    # An entry for each run, in order of series and then of time.
    run_series: Array
    run_start: Array  # in ``values``
    run_length: Array

    @classmethod
    def of(cls, levels: Array, diff: int = 0, fit_intercept: bool = True) -> Self:
        """From (series, time) ``levels``, in which NaN is a hole or padding."""
        rows = np.diff(levels, diff) if diff else levels
        present = ~np.isnan(rows)
        edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
        run_series, run_length = edges[::2] // (rows.shape[1] + 1), edges[1::2] - edges[::2]
        n_observed = np.bincount(run_series, run_length, len(rows)).astype(int)
        earlier = np.cumsum(n_observed) - n_observed
        is_filled = leading(n_observed)
        values = np.zeros(is_filled.shape)
        values[is_filled] = rows[present]
        divisor = np.maximum(n_observed, 1)
        centre = values.sum(axis=1) / divisor if fit_intercept else np.zeros(len(rows))
        np.subtract(values, centre[:, None], out=values, where=is_filled)
        has_level = ~np.isnan(levels) if diff else present
        first = has_level.argmax(axis=1)
        return cls(
            values=values,
            present=present,
            first=first,
            n=levels.shape[1] - has_level[:, ::-1].argmax(axis=1) - first - diff,
            n_observed=n_observed,
            centre=centre,
            variance=row_products(values, values) / divisor,
            fit_intercept=fit_intercept,
            run_series=run_series,
            run_start=np.cumsum(run_length) - run_length - earlier[run_series],
            run_length=run_length,
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def has_holes(self) -> Array:
        """For each series, whether a value is missing between its ends."""
        return np.asarray(self.n_observed < self.n)

    @property
    def is_broken(self) -> Array:
        """For each series, whether its known values are cut into several runs."""
        return np.asarray(np.bincount(self.run_series, minlength=len(self)) > 1)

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
        largest = np.abs(levels.centre) + np.sqrt(levels.n_observed * levels.variance)
        return np.asarray(self.variance > (_CLEARANCE * 4 * EPS * largest) ** 2 + 1e-280)


def leading(counts: Array) -> Array:
    """A mask with a row for each count, that is True in as many leading places."""
    # Narrow integers compare several times faster.
    width = int(counts.max(initial=0))
    narrow = np.min_scalar_type(width)
    return np.asarray(np.arange(width, dtype=narrow) < counts.astype(narrow)[:, None])


def row_products(a: Array, b: Array) -> Array:
    """The inner product of each row of ``a`` with the same row of ``b``."""
    return np.asarray((a[:, None] @ b[:, :, None])[:, 0, 0])


def cross_products(later: Array, earlier: Array, nlags: int) -> Array:
    """c[k, i] = sum over t of later[i, t] earlier[i, t - k], for k = 0..nlags."""
    n, products = later.shape[1], np.zeros((nlags + 1, len(later)))
    for lag in range(min(nlags + 1, n)):
        products[lag] = row_products(later[:, lag:], earlier[:, : n - lag])
    return products
