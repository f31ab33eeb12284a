"""A panel on Dask: a `FittedPanel` for each partition, which stays on its worker."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.base.tasks import compute
from skar.inputs.roles.columns import ColumnRoles, Encoding
from skar.inputs.time.index import TimeIndex
from skar.panels.changes import updated, without
from skar.panels.fitted import FittedPanel, ForecastRequest, SeriesEnds, refuse_unknown_ids
from skar.panels.lazy_forecast import LazyForecast
from skar.panels.long_frames.layout import Layout
from skar.panels.long_frames.regressors import ColumnFacts, with_facts
from skar.panels.long_frames.rows import PanelRows
from skar.panels.long_frames.table import Table, read_table, read_times
from skar.panels.long_frames.training import (
    check_guessed_id,
    learn_roles,
    observations_in,
    rows_of,
    with_target,
)
from skar.panels.models import PanelSettings, TrainingRows
from skar.panels.partitions import (
    PARTITION,
    ROW,
    TARGET,
    Partitions,
    as_delayed,
    by_series,
    distinct_times,
    persist,
    refuse_lost,
    results,
    task,
    text_columns,
    with_own_names,
)
from skar.panels.pooled import SharedModel, rows_for_pool
from skar.storage.state import stored_as

History = tuple[Any, Any] | None


@stored_as("distributed_panel")
@dataclass(frozen=True)
class DistributedPanel:
    """The state of a `PanelRegressor` that was fitted on Dask."""

    layout: Layout
    roles: ColumnRoles
    is_pooled: bool
    parts: list[Any]  # a `FittedPanel` for each partition: delayed, or itself after unpickling
    verbose: int = 0

    @classmethod
    def fit(cls, settings: PanelSettings, X: Any, y: Any, id_column: Any) -> Self:
        """Bring each series into one partition, and fit it there."""
        source = Partitions.of_dask(X, y).persisted()
        head = source.first_rows()
        learnt = Layout.learn(head.drop(columns=TARGET, errors="ignore"), id_column)
        learnt = replace(learnt, text_names=text_columns(head, learnt))
        layout = replace(learnt.for_partitions(), names=learnt.names)
        frame = source.keyed(layout)
        distinct = nw.from_native(distinct_times(frame, layout), series_only=True)
        times = read_times(distinct.alias(layout.time_name), layout.time_name)[0]
        n_partitions = X.npartitions
        tables = [
            task(_training_table, (layout, n_partitions, times), each)
            for each in by_series(frame, n_partitions)
        ]
        tables = persist(tables)
        del source, frame  # so that the workers can let go of each partition once it is shuffled
        sizes = results(compute([task(_size, (), each) for each in tables]))
        check_guessed_id(layout, len(times), sum(sizes))
        encoding = settings.encoding
        stated = (settings.estimator.observed, encoding.calendar)
        (roles,) = results(compute([task(_roles, stated, tables[int(np.argmax(sizes))])]))
        if roles.regressors:
            used = [each for each, size in zip(tables, sizes, strict=True) if size]
            facts = results(compute([task(ColumnFacts.of, (roles,), each) for each in used]))
            roles = with_facts(roles, facts, encoding.coding, settings.pooled)
        rows = [task(_training_rows, (roles, encoding), each) for each in tables]
        shared = None
        if settings.pooled:
            rows = persist(rows)
            filled = [each for each, size in zip(rows, sizes, strict=True) if size]
            screen = partial(rows_for_pool, settings)
            filled = persist([task(_call, (screen,), each) for each in filled])

            def on_partitions(work: Callable[[PanelRows], Any]) -> list[Any]:
                return results(compute([task(_call, (work,), each) for each in filled]))

            shared = SharedModel.fit_partitions(settings, roles, on_partitions)
        fixed = (settings._replace(n_jobs=None, verbose=0), layout, roles, shared)
        # A partition without series borrows the calendar of another, to refuse or take new ones.
        spare = task(_emptied, (), rows[int(np.argmax(sizes))])
        parts = [
            task(_fit_partition, fixed, each if size else spare)
            for each, size in zip(rows, sizes, strict=True)
        ]
        return cls(layout, roles, settings.pooled, persist(parts), settings.verbose)

    def report(self) -> tuple[dict[Any, str], dict[Any, tuple[str, ...]], int]:
        """Wait for the fits. Only the failures and the notes come back."""
        tasks = [task(FittedPanel.report, (), each) for each in self.parts]
        reports = results(compute(tasks, "Partitions" if self.verbose else None))
        failures = {key: reason for each in reports for key, reason in each[0].items()}
        notes = {key: note for each in reports for key, note in each[1].items()}
        return dict(sorted(failures.items())), notes, sum(each[2] for each in reports)

    def predict(
        self, X: Any, y: Any, history: History, with_std: bool, *, with_actual: bool = False
    ) -> tuple[Array, Array, Array]:
        """The means, standard deviations and values of X's rows, in its order, on the client."""
        frames = self._split((X, y), numbered=True), self._split(history)
        fixed = (len(self.parts), with_std, with_actual)
        found = results(compute(self._each(_predict_partition, fixed, *frames)))
        partition, row, *columns = np.hstack(found)
        mean, std, actual = np.array(columns)[:, np.lexsort((row, partition))]
        return mean, std, actual

    def forecast(self, request: ForecastRequest, X: Any, history: History) -> LazyForecast:
        """X and the history are read and checked now. The models are run later."""
        frames = self._split(None if X is None else (X, None)), self._split(history)
        if request.series is not None:
            found = results(compute(self._each(_ids_of, (), frames[1])))
            refuse_unknown_ids(request.series, set(chain.from_iterable(found)))
        ends = persist(self._each(_partition_ends, (len(self.parts), request), *frames))
        return LazyForecast.of(request, self._delayed_parts(), ends)

    def refreshed(self, estimator: Any) -> Self:
        """`FittedPanel.refreshed` of each part, for a panel that has just been loaded."""
        return replace(self, parts=[each.refreshed(estimator) for each in self.parts])

    def updated(self, X: Any, y: Any, settings: PanelSettings, revise: bool) -> Self:
        """The panel with further rows, once every partition has accepted its own."""
        fixed = (len(self.parts), settings, revise)
        return self._with_parts(self._each(_update_partition, fixed, self._split((X, y))))

    def without(self, ids: list[Any]) -> Self:
        """The panel without these series."""
        return self._with_parts(self._each(_partition_without, (ids,)))

    @property
    def ids(self) -> list[Any]:
        """The ids of all series, which come to the client."""
        found = results(compute(self._each(_ids_of, (), self._split(None))))
        return list(chain.from_iterable(found))

    def part_with(self, key: Any) -> FittedPanel | None:
        """The partition that has this series, which comes to the client."""
        found = results(compute(self._each(_if_it_has, (key,))))
        return next((each for each in found if each is not None), None)

    def gathered(self) -> Self:
        """The panel with every partition brought to the client."""
        return replace(self, parts=results(compute(self._each(_itself, ()))))

    def _with_parts(self, tasks: list[Any]) -> Self:
        parts = persist(tasks)
        results(compute([task(_check, (), each) for each in parts]))
        return replace(self, parts=parts)

    def _split(self, data: History, *, numbered: bool = False) -> list[Any]:
        if data is None:
            return [None] * len(self.parts)
        refuse_lost(self.parts[0])
        frame = Partitions.of(*data, self.layout).keyed(self.layout, numbered=numbered)
        return by_series(frame, len(self.parts))

    def _delayed_parts(self) -> list[Any]:
        refuse_lost(self.parts[0])
        return [as_delayed(each) if isinstance(each, FittedPanel) else each for each in self.parts]

    def _each(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], *frames: list[Any]
    ) -> list[Any]:
        return [
            task(function, fixed, *each, is_new_call=True)
            for each in zip(self._delayed_parts(), *frames, strict=True)
        ]


def _table(layout: Layout, n_partitions: int, frame: Any) -> Table | None:
    if frame is None or len(frame) == 0:
        return None
    frame = with_own_names(layout, frame)
    return read_table(layout, frame, frame.get(TARGET))._replace(n_partitions=n_partitions)


def _training_table(
    layout: Layout, n_partitions: int, times: TimeIndex, frame: Any
) -> Table | None:
    table = _table(layout, n_partitions, frame)
    return None if table is None else with_target(table).among(times)


def _size(table: Table | None) -> int:
    return 0 if table is None else len(table.series)


def _roles(observed: Any, calendar: tuple[str, ...], table: Table) -> ColumnRoles:
    return learn_roles(table, observed, calendar)


def _training_rows(roles: ColumnRoles, encoding: Encoding, table: Table | None) -> PanelRows | None:
    return None if table is None else rows_of(table, roles, encoding)


def _call(work: Callable[[PanelRows], Any], rows: PanelRows) -> Any:
    return work(rows)


def _emptied(rows: PanelRows) -> PanelRows:
    return rows.take([])


def _fit_partition(
    settings: PanelSettings,
    layout: Layout,
    roles: ColumnRoles,
    shared: SharedModel | None,
    rows: PanelRows,
) -> FittedPanel:
    return FittedPanel.fit(settings, layout.for_partitions(), TrainingRows(roles, rows), shared)


def _predict_partition(
    n_partitions: int,
    with_std: bool,
    with_actual: bool,
    panel: FittedPanel,
    frame: Any,
    history: Any,
) -> Array:
    table = _table(panel.layout, n_partitions, frame)
    if table is None:
        return np.empty((5, 0))
    placed = panel.place(table, _table(panel.layout, n_partitions, history))
    mean, std = panel.predict(placed, with_std)
    actual = observations_in(panel.roles, table) if with_actual else mean
    return np.array([frame[PARTITION], frame[ROW], mean, std if with_std else mean, actual])


def _partition_ends(
    n_partitions: int, request: ForecastRequest, panel: FittedPanel, future: Any, history: Any
) -> SeriesEnds | None:
    if request.series is not None:
        own = set(_ids_of(panel, history))
        request = request._replace(series=[key for key in request.series if key in own])
        if not request.series:
            return None
    elif not (len(panel.rows.ids) if history is None else len(history)):
        return None
    tables = [_table(panel.layout, n_partitions, each) for each in (future, history)]
    # An older model has categories in the layout of its partitions.
    return replace(panel.ends(request, *tables), layout=panel.layout.for_partitions())


def _ids_of(panel: FittedPanel, history: Any) -> list[Any]:
    table = _table(panel.layout, 1, history)
    return panel.rows.ids if table is None else [*panel.rows.ids, *table.ids]


def _update_partition(
    n_partitions: int, settings: PanelSettings, revise: bool, panel: FittedPanel, frame: Any
) -> FittedPanel:
    table = _table(panel.layout, n_partitions, frame)
    return panel if table is None else updated(panel, table, settings, revise)


def _partition_without(ids: list[Any], panel: FittedPanel) -> FittedPanel:
    return without(panel, ids)


def _check(panel: FittedPanel) -> None:
    """Return nothing, so that only the errors and warnings of the earlier tasks come back."""


def _itself(panel: FittedPanel) -> FittedPanel:
    return panel


def _if_it_has(key: Any, panel: FittedPanel) -> FittedPanel | None:
    return panel if key in panel.rows.index_of else None
