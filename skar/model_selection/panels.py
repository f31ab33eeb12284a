"""The folds of a panel. They are cut by time, and each series is predicted from its own past."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn
from skar.inputs.containers.frames import take_rows
from skar.inputs.containers.reading import is_from, numeric_columns
from skar.inputs.roles.recognition import match_column
from skar.model_selection.dataset import Dataset, orders_for, refuse_learnt_transform
from skar.model_selection.held_out import HeldOutRows, NewRows, held_out_rows
from skar.model_selection.splits import Fold, PanelSplit, are_pairs, make_folds, rows_at
from skar.model_selection.wrappers import Unwrapped
from skar.panels.long_frames.layout import Layout
from skar.panels.long_frames.rows import PanelRows, calendar_of, spans
from skar.panels.long_frames.table import Table
from skar.panels.long_frames.training import read_panel


@dataclass(frozen=True, kw_only=True)
class PanelDataset(Dataset):
    """A long frame, read once for all the folds."""

    layout: Layout
    table: Table

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any) -> Self:
        """``estimator`` is a `PanelRegressor`, or a pipeline or a search around one."""
        if is_from(X, "dask.dataframe", "DataFrame"):
            raise TypeError(
                "Folds need the frame in memory. Call .compute() on a sample of series."
            )
        parts = Unwrapped.before_fit(estimator)
        parts.model._settings()

        def read(X: Any) -> tuple[Layout, Table]:  # only for the ids, the times and the series
            return read_panel(parts.fit_transformed(X, y), y, parts.model.id_column)

        layout, table = read(X)
        values = table.target
        assert values is not None
        if y is None and parts.steps:
            # As for one series, the errors are in X's units if the steps merely rescale them.
            columns = [each for each in numeric_columns(X).values() if len(each) == len(values)]
            if not any(np.array_equal(each, values, equal_nan=True) for each in columns):
                y = next((each for each in columns if match_column(values, each, 0)), None)
                if y is not None:
                    return cls(X, y, y, layout=layout, table=table)
                half = np.flatnonzero(table.time_indices <= len(table.times) // 2)
                refuse_learnt_transform(
                    np.asarray(read(take_rows(X, half))[1].target), values[half]
                )
        return cls(X, y, values, layout=layout, table=table)

    def folds(self, cv: Any, groups: Any = None) -> list[Fold]:
        """``cv`` splits the distinct times, as if they were one series."""
        if groups is not None:
            raise ValueError("A panel is split by time, so it has no use for groups. Leave it out.")
        if isinstance(cv, PanelSplit):
            cv = cv._pairs_of_times(len(self.table.times))
        times = np.arange(len(self.table.times))
        if are_pairs(cv) and any(np.max(test) >= len(times) for _, test in cv):
            raise ValueError(
                f"A panel is split by time, so the pairs in cv must number its {len(times)} "
                "distinct times, and not its rows."
            )
        rows = partial(rows_at, self.table.time_indices, n_times=len(times))
        folds = make_folds(cv, times[:, None], times, lambda: self.table.times)
        return [Fold(rows(train), rows(test)) for train, test in folds]

    def n_gap_steps(self, fold: Fold) -> int:
        return super().n_gap_steps(self._times_of(fold))

    def n_test_steps(self, fold: Fold) -> int:
        return (
            int(np.ptp(calendar_of(self.table.times).offsets[self.table.time_indices[fold.test]]))
            + 1
        )

    def is_in_time_order(self, fold: Fold) -> bool:
        return super().is_in_time_order(self._times_of(fold))

    def _times_of(self, fold: Fold) -> Fold:
        return Fold(*(np.unique(self.table.time_indices[rows]) for rows in fold))

    def _rows_before_origins(self, fold: Fold, horizon: int) -> Array:
        train, test = fold
        time_indices = self.table.time_indices
        if time_indices[train].max() >= time_indices[test].min():
            return train
        # Each clock counts its own steps. The earliest origin of all ends the training rows.
        clocks, offsets = self._steps
        firsts, _ = spans(clocks[test], offsets[test], int(clocks.max()) + 1)
        is_late = offsets[train] > firsts[clocks[train]] - horizon
        if not is_late.any():
            return train
        return np.asarray(train[time_indices[train] < time_indices[train[is_late]].min()])

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The clock of each row, and its offset on that clock."""
        rows, series, offsets = PanelRows.of(self.table, self.values, []).located(self.table)
        return rows.clock_of[series], offsets

    def default_orders(self, estimator: Any, folds: list[Fold]) -> Array:
        """The orders that nine series in ten have the rows for, in the shortest fold."""
        train = min((fold.train for fold in folds), key=len)
        observed = train[~np.isnan(self.values[train])]
        counts = np.bincount(self.table.series[observed])
        n = int(np.quantile(counts[counts > 0], 0.1)) if counts.any() else 1
        inner = Unwrapped.before_fit(estimator).model._settings().estimator
        return orders_for(inner, [np.arange(float(n))], calendar_of(self.table.times).clock)

    def held_out(self, fitted: Any, fold: Fold, methods: Sequence[str]) -> HeldOutRows:
        time_indices = self.table.time_indices
        is_later = time_indices > time_indices[fold.train].max()
        is_later &= time_indices <= time_indices[fold.test].max()
        is_later[fold.test] = True
        rows = np.flatnonzero(is_later)
        y = None if self.y is None else take_rows(self.y, rows)
        new = NewRows(take_rows(self.X, rows), y, np.searchsorted(rows, fold.test), methods)
        return held_out_rows(fitted, new)

    def can_be_scored(self, fold: Fold, held_out: HeldOutRows, predictions: Array) -> Array:
        """Which test rows have a value and a prediction."""
        return np.asarray(np.isfinite(self.values[fold.test]) & ~np.isnan(predictions))

    def warn_of_lost_rows(self, is_tested: Array, predictions: Array) -> None:
        is_lost = is_tested & np.isnan(predictions) & ~np.isnan(self.values)
        if is_lost.any():
            warn(
                f"{is_lost.sum()} of the {is_tested.sum()} test rows get NaN, such as of series "
                f"{self.id_of(int(is_lost.argmax()))!r}. Their series could not be fitted to the "
                "rows before their fold, or they lack a regressor.",
                UserWarning,
            )

    def id_of(self, row: int) -> Any:
        """The id of a row's series."""
        return self.table.ids[self.table.series[row]]


def read_dataset(estimator: Any, X: Any, y: Any) -> Dataset:
    """X and y as a long frame if the estimator is a panel, and else as one series."""
    reader = PanelDataset if Unwrapped.before_fit(estimator).is_panel else Dataset
    return reader.read(estimator, X, y)
