"""The rows that a fitted estimator has seen."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.lag_table import Breaks, scatter
from skar.inputs.roles.columns import Predictors
from skar.inputs.spare_room import SpareRoom
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.storage.state import NOT_STORED, stored_as

# Of rows that are dropped, this many stay, to recognise the training data by.
OPENING_ROWS = 8


@stored_as("known_rows")
@dataclass(frozen=True)
class KnownRows:
    """The training rows and any later ones, less the ``n_dropped`` oldest. It owns its arrays."""

    y: Array  # 2-D where there are many series
    regressors: Array
    series_in_x: Array | None  # X's column of the series; `y` itself if they are the same
    clock: Clock | None
    library: str | None
    n_fitted: int
    n_dropped: int = 0
    opening: tuple[Array | None, Array] | None = None  # the first `series_in_x` and `regressors`
    breaks: Breaks | None = None
    label_shift: int = 0  # how many steps the labels of y lie after those of X
    room: SpareRoom | None = field(default=None, metadata=NOT_STORED)

    @property
    def n_rows(self) -> int:
        """How many rows there have been."""
        return self.n_dropped + len(self.y)

    @property
    def starts_at_zero(self) -> bool:
        """Whether the labels count from 0, as they do where nobody has set them."""
        first = (
            self.clock and self.clock.labels.is_numeric and self.clock.labels_before(self.n_rows)
        )
        return bool(first and first.may_be_default)

    def series(self, stop: int | None = None) -> tuple[Array, Array]:
        """y and the regressors of the kept rows up to ``stop``, as consecutive time steps."""
        y, regressors = self.y[:stop], self.regressors[:stop]
        return (y, regressors) if self.breaks is None else self.breaks.spread(y, regressors)

    def warn_of_lost_season(self, period: int) -> None:
        """Warn if the breaks of a lag table may have moved later rows to another season."""
        clock, breaks = self.clock, self.breaks
        if breaks is None or period < 2:
            return
        labels = clock and clock.labels_before(len(self.y))
        steps = clock and clock.grid and labels and clock.grid.count(labels[:1], labels)
        if not isinstance(steps, np.ndarray) or np.ptp(
            (breaks.positions(len(steps)) - steps) % period
        ):
            warn_of_input(
                "season",
                "Rows are absent from the table of lags, as after dropna(), so the later rows may "
                f"be taken for another point of the season of {period} rows. Pass the series "
                "itself, with NaN at its holes: the estimator makes its own lags.",
            )

    def appended(self, X: Predictors, y: Array, offsets: Array, labels: TimeIndex | None) -> Self:
        """The known rows with more at ``offsets`` from their end. ``labels`` must fit the clock."""
        clock = self.clock and self.clock.extended(len(self.y), offsets, labels)
        series = scatter(y, offsets)
        for lag, column in X.lagged.items():
            # The lags of a table fill in what they can of a gap.
            rows = offsets - lag
            is_gap = (rows >= 0) & np.isnan(series[np.maximum(rows, 0)]) & (lag > 0)
            series[rows[is_gap]] = column[is_gap]
        old, new = [self.y, self.regressors], [series, scatter(X.regressors, offsets)]
        if self.series_in_x is not None:
            in_x = y if X.latest is None else X.latest
            if self.series_in_x is not self.y or not np.array_equal(in_x, y, equal_nan=True):
                old.append(self.series_in_x)
                new.append(scatter(in_x, offsets))
        room, n_rows = self.room, len(self.y) + len(series)
        if room is None or not room.can_extend(old, n_rows):
            room = SpareRoom(old, n_rows)
        y, regressors, *separate = room.extend(new)
        series_in_x = None if self.series_in_x is None else next(iter(separate), y)
        return replace(
            self, y=y, regressors=regressors, series_in_x=series_in_x, clock=clock, room=room
        )

    def last(self, n: int) -> Self:
        """Only the last n rows."""
        start = len(self.y) - n
        if start <= 0:
            return self
        in_x = self.series_in_x
        opening = self.opening or (
            None if in_x is None else in_x[:OPENING_ROWS].copy(),
            self.regressors[:OPENING_ROWS].copy(),
        )
        y = self.y[start:].copy()
        if in_x is not None:
            in_x = y if in_x is self.y else in_x[start:].copy()
        return replace(
            self,
            y=y,
            regressors=self.regressors[start:].copy(),
            series_in_x=in_x,
            clock=self.clock and self.clock.last(n),
            n_dropped=self.n_dropped + start,
            opening=opening,
            room=None,
            breaks=self.breaks and self.breaks.from_row(start),
        )
