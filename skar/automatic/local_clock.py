"""Time steps as the local clock counts them. It skips some in spring and repeats some in autumn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skar.arrays import Array, full_nan
from skar.inputs.time.clock import Clock
from skar.inputs.time.grids import UniformGrid
from skar.inputs.time.index import TimeIndex
from skar.storage.state import stored_as


@stored_as("local_clock")
@dataclass(frozen=True)
class LocalClock:
    """Evenly spaced instants in a time zone. Time step 0 is also local step 0."""

    first: TimeIndex  # the label of time step 0
    seconds: float  # the length of a time step

    @classmethod
    def of(cls, clock: Clock | None, n_rows: int) -> Self | None:
        """For the last rows of ``clock``, if they lie less than a day apart in a time zone."""
        if clock is None or clock.labels.zone is None or not clock.is_even:
            return None
        if not isinstance(clock.grid, UniformGrid) or clock.grid.size >= np.timedelta64(1, "D"):
            return None
        if clock.labels.zone.utcoffset(None) is not None:  # the zone has one offset for ever
            return None
        labels = clock.labels_before(n_rows)
        if not labels:
            return None
        return cls(labels[:1], float(clock.grid.size / np.timedelta64(1, "s")))

    def steps(self, start: int, n: int) -> Array:
        """The local steps of n time steps from ``start``."""
        steps = np.arange(start, start + n)
        elapsed = np.round(steps * self.seconds).astype("m8[s]")
        labels = self.first.with_values(self.first.values.astype("M8[s]") + elapsed)
        offsets = labels.local_times() - labels.values
        changes = offsets - (self.first.local_times() - self.first.values)
        return np.asarray(steps + np.round(changes / np.timedelta64(1, "s") / self.seconds), int)


def at_local_rows(values: Array, rows: Array, n: int) -> Array:
    """Put ``values`` at their ``rows`` of an array of n rows.

    A row that the clock skips is NaN. A row that it repeats gets the first of its values.
    """
    rows, firsts = np.unique(rows[: len(values)], return_index=True)
    is_inside = (rows >= 0) & (rows < n)
    result = full_nan(n, *values.shape[1:])
    result[rows[is_inside]] = values[firsts[is_inside]]
    return result
