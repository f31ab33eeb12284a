"""What a panel's models are asked about: some rows of each series, and the past of those rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.ar.fit_many import BLOCK_VALUES
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.rows import PanelRows
from skar.inputs.placement import Aligned


class Stretches(NamedTuple):
    """Each has its past from row ``begins``, and is asked about from ``firsts`` to ``stops``."""

    y: Array
    regressors: Array
    begins: Array
    firsts: Array
    stops: Array
    numbers: Array  # of the series in the fitted panel; -1 for one that it does not have
    shifts: Array  # how many steps after its first training row the past begins

    @classmethod
    def after(cls, rows: PanelRows, numbers: Array | None = None) -> "Stretches":
        """Every series as a past."""
        return cls(
            y=rows.y,
            regressors=rows.regressors,
            begins=rows.bounds[:-1],
            firsts=rows.bounds[1:],
            stops=rows.bounds[1:],
            numbers=np.arange(len(rows.ids)) if numbers is None else numbers,
            shifts=rows.starts - rows.origins,
        )

    def take(self, which: Array) -> "Stretches":
        """Some of the stretches."""
        return Stretches(self.y, self.regressors, *(each[which] for each in self[2:]))

    def aligned(self, j: int) -> Aligned:
        """Stretch j, as the model of one series takes it."""
        past, own = slice(self.begins[j], self.firsts[j]), slice(self.firsts[j], self.stops[j])
        return Aligned(
            self.y[past], self.regressors[past], self.y[own], self.regressors[own], slice(None)
        )

    def past(self, j: int) -> KnownRows:
        """The past of stretch j, without labels."""
        y, regressors = self.aligned(j)[:2]
        return KnownRows(y, regressors, series_in_x=None, clock=None, library=None, n_fitted=0)

    def blocks(self) -> Iterator[Array]:
        """Which stretches to put side by side: those of like length, as many as fill a block."""
        lengths = self.stops - self.begins
        order, start = np.argsort(-lengths, kind="stable"), 0
        while start < len(order):
            width = max(BLOCK_VALUES // max(int(lengths[order[start]]), 1), 1)
            yield order[start : start + width]
            start += width

    def pasts(self) -> Array:
        """The pasts as a (time, stretch) block in which they end together."""
        n = max(int((self.firsts - self.begins).max()), 1)
        block = full_nan(len(self.begins), n)
        for row, begin, first in zip(
            block, self.begins.tolist(), self.firsts.tolist(), strict=True
        ):
            row[n - first + begin :] = self.y[begin:first]
        return np.ascontiguousarray(block.T)
