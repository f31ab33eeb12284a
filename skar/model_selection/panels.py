"""Folds of a panel. They are cut by time, and each series is predicted from its own past."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from skar.arrays import Array, full_nan
from skar.exceptions import collected_doubts, warn, warn_of_convergence, warn_of_input
from skar.inputs.containers.frames import take_rows
from skar.inputs.containers.reading import is_from
from skar.inputs.panel.rows import calendar_of
from skar.inputs.panel.table import Layout, Table, read_table
from skar.inputs.panel.training import read_panel, training_rows
from skar.model_selection.candidates import default_orders
from skar.model_selection.dataset import Dataset
from skar.model_selection.fold_scores import FoldScores, OrderSearch, score_held_out
from skar.model_selection.held_out import HeldOut
from skar.model_selection.pipelines import earlier_steps, fit_transform, last_step
from skar.model_selection.recursion import refuse_horizon
from skar.model_selection.splits import Fold, make_folds
from skar.panels.fitted import FittedPanel
from skar.panels.models import Trained
from skar.panels.regressor import PanelRegressor


class PanelData(NamedTuple):
    """A long frame, read once for all the folds."""

    dataset: Dataset
    layout: Layout
    table: Table

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any) -> "PanelData":
        """``estimator`` is a `PanelRegressor`, or a pipeline that ends in one."""
        if is_from(X, "dask.dataframe", "DataFrame"):
            raise TypeError(
                "Folds need the frame in memory. Call .compute() on a sample of series."
            )
        last, shown = last_step(estimator), X
        last._plan()
        for step in earlier_steps(estimator):  # only for the ids, the times and the series
            shown = fit_transform(clone(step), shown, y)
        layout, table = read_panel(shown, y, last.id_column)
        assert table.target is not None
        return cls(Dataset(X, y, table.target), layout, table)

    def folds(self, cv: Any) -> list[Fold]:
        """The rows of each fold. ``cv`` splits the distinct times, as if they were one series."""
        steps = np.arange(len(self.table.times))
        if isinstance(cv, list | tuple) and any(np.max(test) >= len(steps) for _, test in cv):
            raise ValueError(
                f"A panel is split by time, so the pairs in cv must number its {len(steps)} "
                "distinct times, and not its rows."
            )
        return [
            Fold(*(np.flatnonzero(np.isin(steps, part)[self.table.moments]) for part in fold))
            for fold in make_folds(cv, steps[:, None], steps)
        ]

    def default_orders(self, estimator: Any, folds: list[Fold]) -> Array:
        """Those that nine series in ten have the rows for, in the shortest fold."""
        train = min((fold.train for fold in folds), key=len)
        counts = np.bincount(self.table.series[train[~np.isnan(self.dataset.values[train])]])
        n = int(np.quantile(counts[counts > 0], 0.1)) if counts.any() else 1
        steps, inner = np.arange(n), last_step(estimator)._plan().estimator
        return default_orders(
            inner, steps.astype(float), [Fold(steps, steps)], calendar_of(self.table.times).clock
        )

    def hold_out(
        self, estimators: list[Any], fold: Fold, horizon: int
    ) -> Iterator[HeldOut | ValueError]:
        """What each estimator makes of the fold. They differ only in their last step's model."""
        moments = self.table.moments
        # The rows of a splitter's gap are known by the time of the test rows.
        is_later = (moments > moments[fold.train].max()) & (moments <= moments[fold.test].max())
        is_later[fold.test] = True
        later = np.flatnonzero(is_later)
        wanted = np.searchsorted(later, fold.test)
        train, test = self._tables(estimators[0], fold.train, later)
        trained = Trained(
            *training_rows(train, last_step(estimators[0])._plan().estimator.observed)
        )
        placed = None
        for estimator in estimators:
            try:
                panel = FittedPanel(
                    self.layout, *trained, last_step(estimator)._plan().models(trained)
                )
            except ValueError as error:
                yield error
                continue
            failures, notes, n_series = panel.report()
            if len(failures) == n_series:
                yield ValueError(
                    f"No series could be fitted. The first: {next(iter(failures.values()))}"
                )
                continue
            if placed is None:
                if not trained.roles.observed:
                    refuse_horizon(horizon)
                panel.warn_of_horizon(horizon)
                placed = panel.place(test, is_strict=False)
            own = placed._replace(positions=placed.positions[wanted])
            mean = panel.predict(own, False, horizon).mean
            yield HeldOut(
                predictions=mean,
                usable=~np.isnan(mean) & np.isfinite(self.dataset.values[fold.test]),
                std=lambda panel=panel, own=own: np.sqrt(
                    panel.predict(own, True, horizon).variance
                ),  # type: ignore[misc]
                notes=tuple(note for each in notes.values() for note in each),
            )

    def _tables(self, estimator: Any, train: Array, later: Array) -> tuple[Table, Table]:
        if not earlier_steps(estimator):
            return self.table.take(train), self.table.take(later)
        X, y = self.dataset.X, self.dataset.values[train]
        X_train, X_later = take_rows(X, train), take_rows(X, later)
        for step in earlier_steps(estimator):
            step = clone(step)
            X_train, X_later = fit_transform(step, X_train, y), step.transform(X_later)
        layout, table = read_panel(
            X_train, None if self.dataset.y is None else y, self.layout.id_name
        )
        return table, read_table(layout, X_later)


def is_panel(estimator: Any) -> bool:
    """Whether ``estimator`` is a `PanelRegressor`, or a pipeline that ends in one."""
    return isinstance(last_step(estimator), PanelRegressor)


def with_inner_estimator(estimator: Any) -> Any:
    """A clone whose panel names its estimator, so that the order is among its parameters."""
    estimator = clone(estimator)
    last = last_step(estimator)
    last.estimator = last._plan().estimator
    return estimator


def backtest_panel(estimator: Any, X: Any, y: Any, cv: Any, horizon: int) -> Array:
    """`backtest` for a panel."""
    data = PanelData.read(estimator, X, y)
    predictions = full_nan(len(data.dataset.values))
    notes: list[str] = []
    is_tested = np.zeros(len(predictions), bool)
    for fold in data.folds(cv):
        (result,) = data.hold_out([estimator], fold, horizon)
        if isinstance(result, ValueError):
            raise result
        predictions[fold.test], is_tested[fold.test] = result.predictions, True
        notes += result.notes
    warn_of_convergence(notes)
    is_lost = is_tested & np.isnan(predictions) & ~np.isnan(data.dataset.values)
    if is_lost.any():
        warn(
            f"{is_lost.sum()} of the {is_tested.sum()} test rows get NaN, such as of series "
            f"{data.table.ids[data.table.series[is_lost.argmax()]]!r}. Their series could not be "
            "fitted to the rows before their fold, or they lack a regressor.",
            UserWarning,
        )
    return predictions


def score_panel_fold(
    search: OrderSearch, data: PanelData, fold: Fold, orders: Array
) -> list[FoldScores]:
    """All orders are scored on the same rows, so that none gains by failing on hard series.

    An order that leaves out over a tenth of the rows that another predicts is not scored.
    """
    scores, results, start = FoldScores.empty(len(orders)), {}, time.perf_counter()
    with collected_doubts() as doubts:
        estimators = [search.at(order) for order in orders.tolist()]
        for i, result in enumerate(data.hold_out(estimators, fold, search.horizon)):
            scores.fit_time[i], start = time.perf_counter() - start, time.perf_counter()
            if isinstance(result, ValueError):
                scores.failures[int(orders[i])] = str(result)
            else:
                results[i] = result
        most = max((result.usable.sum() for result in results.values()), default=0)
        for i in [i for i, result in results.items() if result.usable.sum() < 0.9 * most]:
            scores.failures[int(orders[i])] = "Too many series are too short for the order."
            del results[i]
        usable = np.logical_and.reduce([result.usable for result in results.values()])
        is_lost = ~usable & np.isfinite(data.dataset.values[fold.test])
        if results and is_lost.any():
            warn_of_input(
                "unscored",
                f"Some test rows are left out of every order's score, such as those of series "
                f"{data.table.ids[data.table.series[fold.test[is_lost.argmax()]]]!r}. They lack a "
                "regressor, or their series has too few rows before their fold for the highest "
                "order. Try lower orders or later folds, or drop the short series.",
            )
        for i, result in results.items():
            start, order = time.perf_counter(), int(orders[i])
            try:
                scores.score[i] = score_held_out(
                    search, order, fold, result._replace(usable=usable)
                )
            except ValueError as error:
                scores.failures[order] = str(error)
            scores.score_time[i], scores.notes = (
                time.perf_counter() - start,
                scores.notes + result.notes,
            )
    return [replace(scores, doubts=doubts)]
