"""The ids and the times of a panel's forecast, in which each series continues from its own end."""

from dataclasses import dataclass
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.inputs.panel.rows import PanelRows
from skar.inputs.panel.table import Layout
from skar.inputs.time.index import TimeIndex
from skar.storage.state import stored_as

# Where the next dates of some series cannot be told, those of the others still can.
_NOT_A_TIME = np.iinfo(np.int64).min


@stored_as("panel_labels")
@dataclass(frozen=True)
class PanelLabels:
    """``times`` runs through each clock in turn. Without it, steps are numbered from 1."""

    layout: Layout
    times: TimeIndex | None
    firsts: Array  # for each series, the position in ``times`` of its first step
    n_before: Array  # how many labels of its own rows come before that

    @classmethod
    def after(cls, layout: Layout, rows: PanelRows, steps: int) -> Self:
        """The labels of the steps after each series."""
        ends, like, n_clocks = rows.ends, rows.clocks[0].labels, len(rows.clocks)
        depth, reach, zeros = np.zeros((3, n_clocks), np.int64)
        np.maximum.at(depth, rows.clock_of, -rows.starts)
        np.maximum.at(reach, rows.clock_of, ends + steps)
        parts, is_told, position = [], [], 0
        for c in np.unique(rows.clock_of).tolist():
            before = rows.clocks[c].labels_before(int(depth[c]))
            after = rows.clocks[c].labels_after(max(int(reach[c]), 1), guess=True)
            is_told.append(after is not None or reach[c] == 0)
            values = np.full(depth[c] + max(reach[c], 1), _NOT_A_TIME).astype(like.values.dtype)
            if before is not None:
                values[depth[c] - len(before) : depth[c]] = before.values
            if after is not None:
                values[depth[c] :] = after.values
            parts.append(values)
            zeros[c], position = position + depth[c], position + len(values)
        if not (all(is_told) if like.is_numeric else any(is_told)):
            return cls(layout, None, np.zeros(len(ends), np.int64), rows.lengths)
        times = like.with_values(np.concatenate(parts))
        return cls(layout, times, zeros[rows.clock_of] + ends, rows.lengths)

    def index(self, steps: int) -> Array:
        """The (steps, series) labels."""
        positions = self.firsts + np.arange(steps)[:, None]
        if self.times is None:
            return np.asarray(positions + 1)
        if self.times.kind != "period" and self.times.zone is None:
            return np.asarray(self.times.values[positions])
        used, positions = np.unique(positions.ravel(), return_inverse=True)
        labels = self._native(used)
        items = labels.to_pylist() if hasattr(labels, "to_pylist") else labels.to_list()
        return np.array(items, object)[positions].reshape(steps, -1)

    def of_series(self, i: int, steps: int, n_recent: int) -> tuple[Any, Any]:
        """The labels of up to ``n_recent`` last rows of series i, and those of its steps."""
        first, n = int(self.firsts[i]), min(n_recent, int(self.n_before[i]))
        before, after = np.arange(-n, 0), np.arange(steps)
        if (
            self.times is not None
            and self.times.values[first + steps - 1].astype(np.int64) == _NOT_A_TIME
        ):
            return before + 1, after + 1
        return self._native(first + before), self._native(first + after)

    def long_frame(self, ids: list[Any], statistics: dict[str, Array]) -> Any:
        """A row per series and step, laid out as the training frame was."""
        layout, steps = self.layout, len(next(iter(statistics.values())))
        time_name = "step" if self.times is None else layout.time_name
        series = np.repeat(np.arange(len(ids)), steps)
        times = self._native((self.firsts[:, None] + np.arange(steps)).ravel())
        values = {name: each.T.ravel() for name, each in statistics.items()}
        if layout.library == "pandas":
            import pandas as pd

            keys = pd.CategoricalIndex(ids) if layout.id_is_category else pd.Index(ids)
            frame = pd.DataFrame({layout.id_name: keys[series], time_name: times, **values})
            index = [time_name if name == layout.time_name else name for name in layout.index_names]
            return frame.set_index(index) if index else frame
        backend: Any = layout.library
        column = nw.new_series(layout.id_name, ids, backend=backend)[series]
        column = column.cast(nw.Categorical) if layout.id_is_category else column
        data = {layout.id_name: column.to_native(), time_name: times, **values}
        return nw.from_dict(data, backend=backend).to_native()

    def _native(self, positions: Array) -> Any:
        if self.times is None:
            return positions + 1
        return self.times.with_values(self.times.values[positions]).native()
