"""The folds of a panel. They are cut by time, and each series is predicted from its own past."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from skar.arrays import Array
from skar.base.subclasses import PREDICTING, ThroughPredict, overrides
from skar.exceptions import warn
from skar.filtering.distributions import Distribution
from skar.filtering.origins import Origins
from skar.inputs.containers.frames import take_rows
from skar.inputs.containers.reading import is_from
from skar.model_selection.dataset import Dataset, FoldData, FoldModel, orders_for
from skar.model_selection.pipelines import (
    earlier_steps,
    final_estimator,
    fit_transform,
    is_plain,
    last_step,
    series_positions,
    transformed,
    unwrapped,
)
from skar.model_selection.splits import Fold, PanelSplit, make_folds, rows_at
from skar.panels.estimator import PanelRegressor
from skar.panels.fitted import FittedPanel, PlacedRows
from skar.panels.long_frames.layout import Layout
from skar.panels.long_frames.rows import PanelRows, calendar_of, spans
from skar.panels.long_frames.table import Table, read_table
from skar.panels.long_frames.training import read_panel
from skar.panels.models import TrainingRows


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
        steps, last = unwrapped(estimator, is_fitted=False)
        last._settings()
        shown = X
        for step in steps:  # only for the ids, the times and the series
            shown = fit_transform(clone(step), shown, y)
        layout, table = read_panel(shown, y, last.id_column)
        assert table.target is not None
        return cls(X, y, table.target, layout=layout, table=table)

    def folds(self, cv: Any, groups: Any = None) -> list[Fold]:
        """``cv`` splits the distinct times, as if they were one series."""
        if groups is not None:
            raise ValueError("A panel is split by time, so it has no use for groups. Leave it out.")
        if isinstance(cv, PanelSplit):
            cv = cv._over_times()
        times = np.arange(len(self.table.times))
        if isinstance(cv, list | tuple) and any(np.max(test) >= len(times) for _, test in cv):
            raise ValueError(
                f"A panel is split by time, so the pairs in cv must number its {len(times)} "
                "distinct times, and not its rows."
            )
        rows = partial(rows_at, self.table.time_indices, n_times=len(times))
        return [
            Fold(rows(train), rows(test)) for train, test in make_folds(cv, times[:, None], times)
        ]

    def later_rows(self, fold: Fold) -> Array:
        time_indices = self.table.time_indices
        is_later = (time_indices > time_indices[fold.train].max()) & (
            time_indices <= time_indices[fold.test].max()
        )
        is_later[fold.test] = True
        return np.flatnonzero(is_later)

    def n_test_steps(self, fold: Fold) -> int:
        return (
            int(np.ptp(calendar_of(self.table.times).offsets[self.table.time_indices[fold.test]]))
            + 1
        )

    def is_in_time_order(self, fold: Fold) -> bool:
        times = Fold(*(np.unique(self.table.time_indices[rows]) for rows in fold))
        return super().is_in_time_order(times)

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
        inner = last_step(estimator)._settings().estimator
        return orders_for(inner, [np.arange(float(n))], calendar_of(self.table.times).clock)

    def fold_data(self, estimator: Any, fold: Fold, *, shares_steps: bool = True) -> FoldData:
        return _PanelFold(self, fold, estimator)

    def can_be_scored(self, fold: Fold, model: FoldModel, predictions: Array) -> Array:
        """Which test rows have a value and a prediction."""
        return np.asarray(np.isfinite(self.values[fold.test]) & ~np.isnan(predictions))

    def warn_of_horizon(self, estimator: Any, horizon: int) -> None:
        """The model of each fold does this, since it knows the regressors."""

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


@dataclass(frozen=True)
class _PanelFold(FoldData):
    dataset: PanelDataset
    fold: Fold
    estimator: Any  # whose earlier steps all the fits share

    def fit(self, estimator: Any) -> FoldModel:
        if not (
            isinstance(last_step(estimator), PanelRegressor) and is_plain(estimator, PREDICTING)
        ):
            return self._fit_by_own_method(estimator)
        training, table = self._tables
        panel = FittedPanel.fit(last_step(estimator)._settings(), self.dataset.layout, training)
        failures, notes, n_series = panel.report()
        if len(failures) == n_series:
            raise ValueError(
                f"No series could be fitted. The first: {next(iter(failures.values()))}"
            )
        all_notes = tuple(note for each in notes.values() for note in each)
        return self._model(panel, panel.place(table, is_strict=False))._replace(notes=all_notes)

    def _fit_by_own_method(self, estimator: Any) -> FoldModel:
        fitted = self.dataset.fit(estimator, self.fold.train)
        steps, last = unwrapped(fitted)
        steps += earlier_steps(last)
        last = last_step(last)
        panel = last._panel
        X = transformed(steps, take_rows(self.dataset.X, self._later))
        placed = panel.place(read_table(panel.layout, X), is_strict=False)
        model = self._model(panel, placed)._replace(estimator=fitted)
        if not overrides(last, ["predict"]):
            return model
        series = placed.series._replace(indices=np.arange(len(placed.ids)))
        series_indices = np.searchsorted(series.first_rows, placed.positions, "right") - 1
        time_steps = placed.positions + (series.first_steps - series.first_rows)[series_indices]
        lags = dict.fromkeys(series_positions(last), 0)
        through = ThroughPredict(last, X, lags, series_indices, time_steps, follows_training=True)
        return model._replace(forecast=through.forecast, series=series)

    def _model(self, panel: FittedPanel, placed: PlacedRows) -> FoldModel:
        def forecast(origins: Origins) -> Distribution:
            panel.warn_of_horizon(origins.n_steps)
            return panel.forecast(origins, PREDICTING)

        return FoldModel(
            forecast=forecast,
            series=placed.series,
            test=placed.positions[np.searchsorted(self._later, self.fold.test)],
            shows_series=lambda: bool(panel.roles.observed),
        )

    @cached_property
    def _later(self) -> Array:
        return self.dataset.later_rows(self.fold)

    @cached_property
    def _tables(self) -> tuple[TrainingRows, Table]:
        """The training rows and the later ones, after any earlier steps."""
        dataset = self.dataset
        train = self.fold.train
        steps = earlier_steps(self.estimator)
        if steps:
            y = dataset.values[train]
            X_train = take_rows(dataset.X, train)
            X_later = take_rows(dataset.X, self._later)
            for step in map(clone, steps):
                X_train = fit_transform(step, X_train, y)
                X_later = step.transform(X_later)
            given_y = None if dataset.y is None else y
            layout, training = read_panel(X_train, given_y, dataset.layout.id_name)
            later = read_table(layout, X_later)
        else:
            training = dataset.table.take(train)
            later = dataset.table.take(self._later)
        return last_step(self.estimator)._settings().read(training), later


def read_dataset(estimator: Any, X: Any, y: Any) -> Dataset:
    """X and y as a long frame if the estimator is a panel, and else as one series."""
    reader = PanelDataset if isinstance(final_estimator(estimator), PanelRegressor) else Dataset
    return reader.read(estimator, X, y)
