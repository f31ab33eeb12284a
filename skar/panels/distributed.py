"""A panel on Dask: a `FittedPanel` for each partition, which stays on its worker."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.inputs.panel.rows import PanelRows
from skar.inputs.panel.table import Layout, Table, read_table, read_times
from skar.inputs.panel.training import learn_roles, observations_in, training_rows, with_target
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.time.index import TimeIndex
from skar.panels.fitted import FittedPanel, ForecastRequest, PanelSettings
from skar.panels.models import TrainingRows
from skar.panels.pooled import SharedModel
from skar.parallel.partitions import PARTITION, ROW, TARGET, as_dask, by_series, results, task
from skar.parallel.tasks import compute
from skar.plots.forecast import ForecastDisplay, plot_each
from skar.results.forecast import Forecast
from skar.storage.state import stored_as

History = tuple[Any, Any] | None


@stored_as("distributed_panel")
@dataclass(frozen=True)
class DistributedPanel:
    """``parts`` are delayed, or are the panels themselves once they have been stored."""

    layout: Layout
    roles: ColumnRoles
    is_pooled: bool
    parts: list[Any]
    verbose: int = 0

    @classmethod
    def fit(cls, settings: PanelSettings, X: Any, y: Any, id_column: Any) -> Self:
        """Bring each series into one partition, and fit it there."""
        import dask

        layout = Layout.learn(_first_rows(X), id_column)
        frame = as_dask(X, y, layout)
        distinct = frame[layout.time_name].drop_duplicates(split_out=1).compute()
        times = read_times(nw.from_native(distinct, series_only=True), layout.time_name)[0]
        tables = [
            task(_training_table, (layout, times), each)
            for each in by_series(frame, layout, X.npartitions)
        ]
        tables = list(dask.persist(*tables))
        sizes = results(compute([task(_size, (), each) for each in tables]))
        observed = settings.estimator.observed
        (roles,) = results(compute([task(_roles, (observed,), tables[int(np.argmax(sizes))])]))
        rows = [task(_training_rows, (observed, roles), each) for each in tables]
        shared = None
        if settings.pooled:
            rows = list(dask.persist(*rows))
            filled = [each for each, size in zip(rows, sizes, strict=True) if size]

            def on_partitions(work: Callable[[PanelRows], Any]) -> list[Any]:
                return results(compute([task(_call, (work,), each) for each in filled]))

            shared = SharedModel.fit_partitions(settings.estimator, roles, on_partitions)
        fixed = (settings._replace(n_jobs=None, verbose=0), layout, roles, shared)
        # A partition without series borrows the calendar of another, to refuse or take new ones.
        spare = task(_emptied, (), rows[int(np.argmax(sizes))])
        parts = [
            task(_fit_partition, fixed, each if size else spare)
            for each, size in zip(rows, sizes, strict=True)
        ]
        return cls(layout, roles, settings.pooled, list(dask.persist(*parts)), settings.verbose)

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
        found = results(compute(self._each(_predict_partition, (with_std, with_actual), *frames)))
        partition, row, *columns = np.hstack(found)
        mean, std, actual = np.array(columns)[:, np.lexsort((row, partition))]
        return mean, std, actual

    def forecast(self, request: ForecastRequest, X: Any, history: History) -> "LazyForecast":
        """Nothing is computed yet."""
        frames = self._split(None if X is None else (X, None)), self._split(history)
        return LazyForecast(self._each(_forecast_partition, (request,), *frames))

    def updated(self, X: Any, y: Any) -> Self:
        """The panel with later rows, once every partition has accepted its own."""
        import dask

        parts = list(dask.persist(*self._each(_update_partition, (), self._split((X, y)))))
        results(compute([task(_check, (), each) for each in parts]))
        return replace(self, parts=parts)

    def part_with(self, key: Any) -> FittedPanel | None:
        """The partition that has this series, which comes to the client."""
        found = results(compute(self._each(_if_it_has, (key,))))
        return next((each for each in found if each is not None), None)

    def gathered(self) -> Self:
        """The same with every partition on the client."""
        return replace(self, parts=results(compute(self._each(_itself, ()))))

    def _split(self, data: History, *, numbered: bool = False) -> list[Any]:
        if data is None:
            return [None] * len(self.parts)
        return by_series(
            as_dask(*data, self.layout), self.layout, len(self.parts), numbered=numbered
        )

    def _each(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], *frames: list[Any]
    ) -> list[Any]:
        import dask

        parts = [
            dask.delayed(each, traverse=False) if isinstance(each, FittedPanel) else each
            for each in self.parts
        ]
        return [
            task(function, fixed, *each, is_new_call=True)
            for each in zip(parts, *frames, strict=True)
        ]


class LazyForecast:
    """The forecast of a panel on Dask, which its workers make when it is asked for."""

    def __init__(self, parts: list[Any]) -> None:
        self._parts = parts

    def to_frame(self) -> Any:
        """A lazy Dask DataFrame with the id, the time, mean, se, lower and upper."""
        import dask
        import dask.dataframe as dd

        # The first forecast shows the columns, and shows an error now that all would raise later.
        metas = (results(compute([task(_empty_frame, (), each)]))[0] for each in self._parts)
        meta = next((each for each in metas if each is not None), None)
        if meta is None:
            raise ValueError("history has no rows, so there is nothing to forecast.")
        frames = [dask.delayed(_frame)(each, meta) for each in self._parts]
        return dd.from_delayed(frames, meta=meta, verify_meta=False)

    def plot(self, ax: Any = None, *, series: Any = None) -> Any:
        """Draw the fan of the series with this id, or of each in a list."""
        keys = series if isinstance(series, list) else [series]
        found = results(compute([task(_displays, (keys,), each) for each in self._parts]))
        displays = {key: display for each in found for key, display in each.items()}
        if absent := [key for key in keys if key not in displays]:
            raise ValueError(f"series must be the id of one of the series; got {absent[0]!r}.")
        if keys is series:
            return plot_each([displays[key] for key in keys], keys, ax)
        return displays[series].plot(ax)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"A forecast on Dask is lazy, and has no {name}. Call to_frame(), and compute or "
            "store that."
        )

    def __repr__(self) -> str:
        return f"Lazy forecast in {len(self._parts)} partitions. Call to_frame()."


def _first_rows(X: Any) -> Any:
    heads = (X.partitions[i].map_partitions(_head).compute() for i in range(X.npartitions))
    return next((head for head in heads if len(head)), X._meta)


def _head(frame: Any) -> Any:
    return frame.head(100)


def _table(layout: Layout, frame: Any) -> Table | None:
    if frame is None or len(frame) == 0:
        return None
    return read_table(layout, frame, frame[TARGET].to_numpy() if TARGET in frame else None)


def _training_table(layout: Layout, times: TimeIndex, frame: Any) -> Table | None:
    table = _table(layout, frame)
    return None if table is None else with_target(table).among(times)


def _size(table: Table | None) -> int:
    return 0 if table is None else len(table.series)


def _roles(observed: Any, table: Table) -> ColumnRoles:
    return learn_roles(table, observed)


def _training_rows(observed: Any, roles: ColumnRoles, table: Table | None) -> PanelRows | None:
    return None if table is None else training_rows(table, observed, roles)[1]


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
    # The index of a Dask frame has one level, and a forecast has no use for it.
    flat = replace(layout, names=(*layout.names, *layout.index_names))
    return settings.fit(flat, TrainingRows(roles, rows), shared)


def _predict_partition(
    with_std: bool, with_actual: bool, panel: FittedPanel, frame: Any, history: Any
) -> Array:
    table = _table(panel.layout, frame)
    if table is None:
        return np.empty((5, 0))
    mean, std = panel.predict(panel.place(table, _table(panel.layout, history)), with_std)
    actual = observations_in(panel.roles, table) if with_actual else mean
    return np.array([frame[PARTITION], frame[ROW], mean, std if with_std else mean, actual])


def _forecast_partition(
    request: ForecastRequest, panel: FittedPanel, future: Any, history: Any
) -> Forecast | None:
    if not (len(panel.rows.ids) if history is None else len(history)):
        return None
    return panel.forecast_ends(request, _table(panel.layout, future), _table(panel.layout, history))


def _update_partition(panel: FittedPanel, frame: Any) -> FittedPanel:
    table = _table(panel.layout, frame)
    return panel if table is None else panel.updated(table)


def _check(panel: FittedPanel) -> None:
    """Nothing comes back but the errors and the warnings of the earlier tasks."""


def _itself(panel: FittedPanel) -> FittedPanel:
    return panel


def _if_it_has(key: Any, panel: FittedPanel) -> FittedPanel | None:
    return panel if key in panel.rows.numbers else None


def _displays(keys: list[Any], forecast: Forecast | None) -> dict[Any, ForecastDisplay]:
    if forecast is None or forecast.columns is None:
        return {}
    return {key: forecast._display(i) for i, key in enumerate(forecast.columns) if key in keys}


def _empty_frame(forecast: Forecast | None) -> Any:
    return None if forecast is None else _plain_ids(forecast.to_frame().iloc[:0])


def _frame(outcome: Any, meta: Any) -> Any:
    (forecast,) = results([outcome])
    return meta if forecast is None else _plain_ids(forecast.to_frame())


def _plain_ids(frame: Any) -> Any:
    """Each partition would have categories of its own."""
    ids = frame.iloc[:, 0]
    return frame.astype({ids.name: ids.cat.categories.dtype}) if ids.dtype == "category" else frame
