"""The ids and the times of a panel's forecast, in which each series has its own steps."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skar.arrays import Array
from skar.base.groups import Grouping
from skar.inputs.time.index import TimeIndex
from skar.panels.long_frames.layout import Layout, free_name
from skar.panels.long_frames.rows import PanelRows
from skar.storage.state import stored_as

# Where the next dates of some series cannot be told, those of the others still can.
_NOT_A_TIME = np.iinfo(np.int64).min


@stored_as("panel_labels")
@dataclass(frozen=True)
class PanelLabels:
    """The times of each series' last rows and next steps."""

    layout: Layout
    times: TimeIndex | None  # the times of each clock in turn. Without them, steps count from 1
    firsts: Array  # (series,) the position in `times` of each series' first step
    n_before: Array  # (series,) how many labels of its own rows come before that position
    # (series,) equal for series that end together. It is kept only where there are no `times`.
    ends: Array | None = None

    @classmethod
    def after(
        cls, layout: Layout, rows: PanelRows, steps: int, with_times: bool | None = None
    ) -> Self:
        """The labels of the steps after each series. Partitions agree on ``with_times``."""
        labels, are_told = cls.on_clocks(layout, rows, steps)
        if with_times is None:
            with_times = has_times(are_told, are_numbers=rows.clocks[0].labels.is_numeric)
        if with_times:
            return labels
        return cls(layout, None, np.zeros(len(rows.ids), np.int64), rows.lengths, labels.firsts)

    @classmethod
    def on_clocks(cls, layout: Layout, rows: PanelRows, steps: int) -> tuple[Self, list[bool]]:
        """The labels as times, and for each clock whether it could tell them."""
        ends = rows.ends
        like = rows.clocks[0].labels
        # How far each clock has to reach back, and ahead.
        back, ahead, zeros = np.zeros((3, len(rows.clocks)), np.int64)
        np.maximum.at(back, rows.clock_of, -rows.first_offsets)
        np.maximum.at(ahead, rows.clock_of, ends + steps)
        parts = []
        is_told = []
        position = 0
        for c in np.unique(rows.clock_of).tolist():
            n_before = int(back[c])
            n_after = max(int(ahead[c]), 1)
            before = rows.clocks[c].labels_before(n_before)
            after = rows.clocks[c].labels_after(n_after, guess=True)
            is_told.append(after is not None or ahead[c] == 0)
            values = np.full(n_before + n_after, _NOT_A_TIME).astype(like.values.dtype)
            if before is not None:
                values[n_before - len(before) : n_before] = before.values
            if after is not None:
                values[n_before:] = after.values
            parts.append(values)
            zeros[c] = position + n_before
            position += len(values)
        times = like.with_values(np.concatenate(parts))
        return cls(layout, times, zeros[rows.clock_of] + ends, rows.lengths), is_told

    @property
    def id_names(self) -> list[Any]:
        """The names of the columns of the ids."""
        return self.layout.id_names

    def of_groups(self, grouping: Grouping, ids: list[Any], steps: int) -> Self:
        """The labels of the totals over series. Those of one group must have the same steps."""
        members = grouping.first_members
        marks = (self.firsts if self.ends is None else self.ends)[None]
        if self.times is not None:
            times = self.times.values[self.firsts + np.array([[0], [steps - 1]])]
            marks = np.where(times.astype(np.int64) == _NOT_A_TIME, marks, times.view(np.int64))
        firsts = members[grouping.groups]
        is_apart = (marks != marks[:, firsts]).any(axis=0)
        if is_apart.any():
            i = int(is_apart.argmax())
            raise ValueError(
                f"Series that end at different times cannot be added up, such as "
                f"{ids[firsts[i]]!r} and {ids[i]!r}. Give each series a row at the last time, with "
                "NaN if its value is unknown, or leave out those that have ended."
            )
        return replace(
            self,
            layout=self.layout.with_ids(grouping.id_name, grouping.is_of_id_columns),
            firsts=self.firsts[members],
            n_before=self.n_before[members],
            ends=None if self.ends is None else self.ends[members],
        )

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
        first = int(self.firsts[i])
        n = min(n_recent, int(self.n_before[i]))
        before = np.arange(-n, 0)
        after = np.arange(steps)
        if self.times is not None:
            last = self.times.values[first + steps - 1]
            if last.astype(np.int64) == _NOT_A_TIME:
                return before + 1, after + 1
        return self._native(first + before), self._native(first + after)

    def long_frame(self, ids: list[Any], statistics: dict[str, Array]) -> Any:
        """A row per series and step, laid out as the training frame was.

        The statistics have the shape (steps, series). A last axis of paths gives a row to each.
        """
        layout = self.layout
        steps, n_series, *paths = next(iter(statistics.values())).shape
        n_paths = paths[0] if paths else 1
        keys = layout.id_columns(ids, np.repeat(np.arange(n_series), n_paths * steps))
        positions = (self.firsts[:, None] + np.tile(np.arange(steps), n_paths)).ravel()
        if self.times is None:
            time_name = free_name("step", layout.id_names)
            keys[time_name] = positions + 1
        else:
            time_name = layout.time_name
            keys[time_name] = layout.time_column(self.times, positions)
        values = {name: np.moveaxis(each, 0, -1).ravel() for name, each in statistics.items()}
        frame = layout.frame(keys, values)
        index = [time_name if name == layout.time_name else name for name in layout.index_names]
        return frame.set_index(index) if index else frame

    def _native(self, positions: Array) -> Any:
        if self.times is None:
            return positions + 1
        return self.times.with_values(self.times.values[positions]).native()


def has_times(are_told: list[bool], *, are_numbers: bool) -> bool:
    """Whether a forecast gets times, given whether each clock can tell its next ones.

    Dates can be NaT where a clock cannot tell. Numbers have no such value, so all clocks must.
    """
    return all(are_told) if are_numbers else any(are_told)
