"""What the value columns of a long frame are: the series itself, or regressors."""

from dataclasses import replace
from typing import Any

import numpy as np

from skar.arrays import Array, full_nan
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded
from skar.inputs.containers.reading import LabelledArray
from skar.inputs.roles.calendar import require_dates
from skar.inputs.roles.columns import ColumnRoles, Encoding
from skar.inputs.roles.recognition import SeriesColumn
from skar.panels.long_frames.layout import Layout, unclear_id_error
from skar.panels.long_frames.regressors import ColumnFacts, regressors_in, with_facts
from skar.panels.long_frames.rows import PanelRows
from skar.panels.long_frames.table import Table, read_table

# The roles of the columns are learnt from one series, which is picked among this many.
_N_SAMPLED = 20


def read_panel(X: Any, y: Any, id_column: Any) -> tuple[Layout, Table]:
    """The layout of a training frame, and its rows. Their ``target`` is the series."""
    layout = Layout.learn(X, id_column)
    table = with_target(read_table(layout, X, y))
    check_guessed_id(layout, len(table.times), len(table.series))
    return layout, table


def check_guessed_id(layout: Layout, n_times: int, n_rows: int) -> None:
    """Refuse a guessed id column if no time repeats, as it is then likelier a regressor."""
    if layout.id_is_guessed and n_times == n_rows:
        raise unclear_id_error([layout.id_name, *layout.value_names])


def with_target(table: Table) -> Table:
    """The table with its ``target``: y, the only column of numbers, or the one named "y"."""
    if table.target is not None:
        return table
    names = [name for name in table.columns if name not in table.categories] or list(table.columns)
    if len(names) != 1 and "y" not in table.columns:
        raise ValueError(
            f"Beside the id and the time, X has the columns {names}, so which is the series? That "
            "requires y to be passed, but the target y is None. Call fit(X, y), or name it 'y'."
        )
    name = "y" if "y" in table.columns else names[0]
    column = table.column(name)
    if isinstance(column, Coded) and column.is_text:
        raise ValueError(
            f"Column {name!r} would be the series, but it holds text, such as "
            f"{column.levels[0]!r}. Convert it to numbers, or call fit(X, y)."
        )
    return table._replace(target=table.columns[name])


def training_rows(
    table: Table, observed: Any, encoding: Encoding, is_pooled: bool
) -> tuple[ColumnRoles, PanelRows]:
    """The roles of the columns, and the series."""
    roles = learn_roles(table, observed, encoding.calendar)
    roles = with_facts(roles, [ColumnFacts.of(roles, table)], encoding.coding, is_pooled)
    return roles, rows_of(table, roles, encoding)


def rows_of(table: Table, roles: ColumnRoles, encoding: Encoding) -> PanelRows:
    """The series in training rows whose columns have these roles."""
    assert table.target is not None
    _check_series_columns(roles, table)
    rows = PanelRows.of(table, table.target, regressors_in(roles, table, is_new=False))
    return replace(rows, may_lack_regressors=encoding.may_take_missing)


def series_in(roles: ColumnRoles, table: Table) -> Array | None:
    """The series in y's units, if the table has a column of it."""
    for i, name in zip(roles.observed, roles.names_of(roles.observed), strict=True):
        if name in table.columns:
            return roles.observed[i].in_units_of_y(roles.numbers_in(i, table.column(name)))
    return None


def observations_in(roles: ColumnRoles, table: Table, name: str = "X") -> Array:
    """The value of the series at each row: from y, or else from the table's own column."""
    if table.target is not None:
        return table.target
    values = series_in(roles, table)
    if values is None:
        raise ValueError(f"{name} does not hold the series itself, so y is needed too.")
    return values


def without_infinity(table: Table) -> Table:
    """The table with NaN in place of infinity, so that one series does not stop the others."""

    def finite(column: Array) -> Array:
        is_infinite = np.isinf(column)
        if not is_infinite.any():
            return column
        example = table.ids[table.series[is_infinite.argmax()]]
        warn_of_input(
            f"Some new rows hold infinity (inf), such as of series {example!r}, and it is taken as "
            "missing. Replace it, with NaN if the value is missing.",
        )
        return np.where(is_infinite, np.nan, column)

    return table._replace(
        columns={name: finite(column) for name, column in table.columns.items()},
        target=None if table.target is None else finite(table.target),
    )


def learn_roles(table: Table, observed: Any, calendar: tuple[str, ...]) -> ColumnRoles:
    """The roles of the columns, as one long series shows them. The levels are yet to be added."""
    require_dates(calendar, table.times)
    assert table.target is not None
    names = tuple(table.columns)
    columns = list(table.columns.values())
    copies = {
        i: SeriesColumn(0)
        for i, column in enumerate(columns)
        if column is table.target or np.array_equal(column, table.target, equal_nan=True)
    }
    if isinstance(observed, str) and len(copies) == len(columns):
        return ColumnRoles(
            observed=copies, regressors=(), names=names, calendar=calendar, library=table.library
        )
    rows = _telling_series(table)
    sample = full_nan(len(rows), len(columns) + 1)
    for j, column in enumerate([*columns, table.target]):
        # Values that are too large are hidden, so that one bad series does not stop the others.
        sample[:, j] = np.where(np.abs(column[rows]) < 1e100, column[rows], np.nan)
    X = LabelledArray(
        values=sample[:, :-1],
        names=names,
        labels=table.times[table.time_indices[rows]],
        library=table.library,
        categories={names.index(name): each[rows] for name, each in table.categories.items()},
        dtypes={names.index(name): each for name, each in table.dtypes.items()},
    )
    roles = ColumnRoles.without_levels(X, sample[:, -1], observed, calendar)
    if lagged := {names[i]: each.lag for i, each in roles.observed.items() if each.lag}:
        raise ValueError(
            f"These columns are the series at these lags: {lagged}. The estimator makes its own "
            "lags within each series, so drop them, and keep the series itself in X."
        )
    found = roles.observed
    if isinstance(observed, str):
        found = found | copies
    regressors = tuple(i for i in range(len(names)) if i not in found)
    return replace(roles, observed=found, regressors=regressors)


def _telling_series(table: Table) -> Array:
    """The rows, in time order, of the series with most distinct values among the longest."""
    assert table.target is not None
    target = table.target
    n = len(table.ids)
    counts = np.bincount(table.series[np.isfinite(target) & (target != 0)], minlength=n)
    is_long = np.zeros(n, bool)
    is_long[np.argsort(-counts, kind="stable")[:_N_SAMPLED]] = True
    rows = np.flatnonzero(is_long[table.series])
    rows_by_series = [rows[table.series[rows] == i] for i in np.flatnonzero(is_long)]
    rows = max(rows_by_series, key=lambda own: len(np.unique(target[own])))
    return np.asarray(rows[np.argsort(table.time_indices[rows], kind="stable")])


def _check_series_columns(roles: ColumnRoles, table: Table) -> None:
    """Refuse a column that was taken for y from one series, but is not y in the others."""
    y = table.target
    assert y is not None
    for name, reading in zip(roles.names_of(roles.observed), roles.observed.values(), strict=True):
        if table.columns[name] is y:
            continue
        shown = reading.in_units_of_y(table.columns[name])
        with np.errstate(invalid="ignore"):
            size = np.abs(y) + abs(reading.shift) + abs(reading.scale)
            differs = np.abs(shown - y) > 1e-4 * size
        if differs.mean() > 0.01:
            raise ValueError(
                f"Column {name!r} follows y exactly in some series, but differs from it in others, "
                f"such as {table.ids[table.series[differs.argmax()]]!r}. Pass it in y's own units, "
                "or drop it. If it is a regressor, give the estimator observed={}."
            )
