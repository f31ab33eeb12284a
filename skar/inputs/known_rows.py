"""The rows that a fitted estimator knows, and where new rows sit among them."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skar.arrays import Array, full_nan
from skar.inputs.roles.columns import Rows
from skar.inputs.time.timeline import Place, Timeline
from skar.storage.state import stored_as

# Of rows that are dropped, this many stay, to recognise the training data by.
OPENING_ROWS = 8

_AMBIGUOUS = (
    "These rows begin with the whole training X, so they get the training rows' fitted values. "
    "But that X is constant or repeats itself, so the rows after it would look the same. To "
    "predict those, call forecast(), give X a pandas index, or add the series to X."
)


@stored_as("record")
@dataclass(frozen=True)
class KnownRows:
    """The training rows and any later ones, less the ``n_dropped`` oldest. It owns its arrays."""

    y: Array  # 2-D where there are many series
    regressors: Array
    shown: Array | None  # X's own view of the series; `y` itself if they are the same
    timeline: Timeline | None
    library: str | None
    n_fitted: int
    n_dropped: int = 0
    opening: tuple[Array | None, Array] | None = None

    @property
    def n_rows(self) -> int:
        """How many rows there have been."""
        return self.n_dropped + len(self.y)

    def place(self, rows: Rows) -> Place:
        """By the index; else at the start, if they begin with the training X; else right after."""
        located = None if self.timeline is None else self.timeline.locate(rows.stamps)
        if located is not None:
            return located
        for n in dict.fromkeys((self.n_rows, self.n_fitted)):
            if self._begins(rows, n):
                if self.shown is None and _repeats(rows.regressors[:n]):
                    warnings.warn(_AMBIGUOUS, UserWarning, stacklevel=4)
                return Place(-self.n_rows, n)
        return Place(0)

    def before(self, place: Place) -> tuple[Array, Array]:
        """y and the regressors up to ``place``; NaN in a gap."""
        if place.offset <= 0:
            stop = max(len(self.y) + place.offset, 0)
            return self.y[:stop], self.regressors[:stop]
        return _with_gap(self.y, place.offset), _with_gap(self.regressors, place.offset)

    def at(self, place: Place, n: int) -> Array:
        """What is known of y for n rows at ``place``."""
        values, start = full_nan(n), len(self.y) + place.offset
        first, stop = max(-start, 0), min(place.n_known, n)
        if first < stop:
            values[first:stop] = self.y[start + first : start + stop]
        return values

    def appended(self, rows: Rows, y: Array) -> Self:
        """The record with more rows, after whatever gap their index shows."""
        place = (self.timeline and self.timeline.locate(rows.stamps)) or Place(0)
        if place.offset < 0:
            raise ValueError(
                "update appends observations, but by their dates these rows start "
                f"{-place.offset} steps before the end of the known ones. Pass only the new rows."
            )

        def joined(old: Array, new: Array) -> Array:
            return np.concatenate([_with_gap(old, place.offset), new])

        series, shown = joined(self.y, y), None
        if self.shown is not None:
            new = y if rows.shown is None else rows.shown
            same = self.shown is self.y and np.array_equal(new, y, equal_nan=True)
            shown = series if same else joined(self.shown, new)
        return replace(
            self,
            y=series,
            regressors=joined(self.regressors, rows.regressors),
            shown=shown,
            timeline=self.timeline and self.timeline.extended(place.offset + len(y), rows.stamps),
        )

    def last(self, n: int) -> Self:
        """The record with only its last n rows."""
        start = len(self.y) - n
        if start <= 0:
            return self
        opening = self.opening or (
            None if self.shown is None else self.shown[:OPENING_ROWS].copy(),
            self.regressors[:OPENING_ROWS].copy(),
        )
        y, shown = self.y[start:].copy(), None
        if self.shown is not None:
            shown = y if self.shown is self.y else self.shown[start:].copy()
        return replace(
            self,
            y=y,
            regressors=self.regressors[start:].copy(),
            shown=shown,
            timeline=self.timeline and self.timeline.last(n),
            n_dropped=self.n_dropped + start,
            opening=opening,
        )

    def _begins(self, rows: Rows, n: int) -> bool:
        """Whether the first n of ``rows`` are the first n ever known."""
        if len(rows.regressors) < n or (self.shown is None and rows.regressors.shape[1] == 0):
            return False
        kept = max(n - self.n_dropped, 0)
        parts = zip(
            (rows.shown, rows.regressors),
            (self.shown, self.regressors),
            self.opening or (None, None),
            strict=True,
        )
        return all(
            _same(new[self.n_dropped : n], old[:kept])
            and (opening is None or _same(new[: min(n, len(opening))], opening[:n]))
            for new, old, opening in parts
            if new is not None and old is not None
        )


def _with_gap(values: Array, gap: int) -> Array:
    return np.concatenate([values, full_nan(gap, *values.shape[1:])])


def _repeats(values: Array) -> bool:
    """Whether ``values`` are whole copies of a shorter stretch."""
    n = len(values)
    divisors = {d for k in range(1, math.isqrt(n) + 1) if n % k == 0 for d in (k, n // k)} - {n}
    return any(
        np.allclose(values[d], values[0]) and _same(values[d:], values[:-d]) for d in divisors
    )


def _same(new: Array, old: Array) -> bool:
    """Equal but for rounding, by which a transformer's `transform` and `fit_transform` differ."""
    if old.size == 0 or np.array_equal(new, old, equal_nan=True):
        return True
    low, high = np.fmin.reduce(old, axis=0), np.fmax.reduce(old, axis=0)
    tolerance = 1e-6 * (high - low) + 1e-14 * np.abs(high)
    return bool(((np.abs(new - old) <= tolerance) | (np.isnan(new) & np.isnan(old))).all())
