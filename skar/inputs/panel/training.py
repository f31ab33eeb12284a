"""What the value columns of a long frame are: the series itself, or regressors."""

from dataclasses import replace
from typing import Any

import numpy as np

from skar.arrays import Array, full_nan
from skar.exceptions import warn_of_input
from skar.inputs.containers.reading import LabelledArray
from skar.inputs.panel.layout import Layout, unclear_id_error
from skar.inputs.panel.rows import PanelRows
from skar.inputs.panel.table import Table, read_table
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.roles.recognition import SeriesColumn

# The roles of the columns are learnt from one series, which is picked among this many.
_N_SAMPLED = 20


def read_panel(X: Any, y: Any, id_column: Any) -> tuple[Layout, Table]:
    """The layout of a training frame, and its rows. Their ``target`` is the series."""
    layout = Layout.learn(X, id_column)
    table = with_target(read_table(layout, X, y))
    check_guessed_id(layout, len(table.times), len(table.series))
    return layout, table


def check_guessed_id(layout: Layout, n_times: int, n_rows: int) -> None:
    """Where no time repeats, a column of integers is more likely a regressor of a single series."""
    if layout.id_is_guessed and n_times == n_rows:
        raise unclear_id_error([layout.id_name, *layout.value_names])


def with_target(table: Table) -> Table:
    """Without y, the series is the only value column, or the one named "y"."""
    names = list(table.columns)
    if table.target is not None:
        return table
    if len(names) != 1 and "y" not in names:
        raise ValueError(
            f"Beside the id and the time, X has the columns {names}, so which is the series? That "
            "requires y to be passed, but the target y is None. Call fit(X, y), or name it 'y'."
        )
    name = "y" if "y" in names else names[0]
    return table._replace(target=table.columns[name])


def training_rows(
    table: Table, observed: Any, roles: ColumnRoles | None = None
) -> tuple[ColumnRoles, PanelRows]:
    """The roles of the columns, unless they are known, and the series."""
    assert table.target is not None
    if roles is None:
        roles = learn_roles(table, observed)
    _check_series_columns(roles, table)
    return roles, PanelRows.of(table, table.target, regressors_in(roles, table))


def regressors_in(roles: ColumnRoles, table: Table, name: str = "X") -> list[Array]:
    """The columns of the regressors."""
    wanted = roles.names_of(roles.regressors)
    if absent := [key for key in wanted if key not in table.columns]:
        raise ValueError(f"{name} lacks the regressors {absent}. Supply their values.")
    return [table.columns[key] for key in wanted]


def series_in(roles: ColumnRoles, table: Table) -> Array | None:
    """The series in y's units, if the table has a column of it."""
    for name, reading in zip(roles.names_of(roles.observed), roles.observed.values(), strict=True):
        if name in table.columns:
            return reading.in_units_of_y(table.columns[name])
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
    """New rows, in which one series' infinity does not stop the others."""

    def finite(column: Array) -> Array:
        is_infinite = np.isinf(column)
        if not is_infinite.any():
            return column
        example = table.ids[table.series[is_infinite.argmax()]]
        warn_of_input(
            "infinity",
            f"Some new rows hold infinity (inf), such as of series {example!r}, and it is taken as "
            "missing. Replace it, with NaN if the value is missing.",
        )
        return np.where(is_infinite, np.nan, column)

    return table._replace(
        columns={name: finite(column) for name, column in table.columns.items()},
        target=None if table.target is None else finite(table.target),
    )


def learn_roles(table: Table, observed: Any) -> ColumnRoles:
    """The roles of the columns, as one long series shows them."""
    assert table.target is not None
    names = tuple(table.columns)
    columns = list(table.columns.values())
    copies = {
        i: SeriesColumn(0)
        for i, column in enumerate(columns)
        if column is table.target or np.array_equal(column, table.target, equal_nan=True)
    }
    if isinstance(observed, str) and len(copies) == len(columns):
        return ColumnRoles(observed=copies, regressors=(), names=names)
    rows = _telling_series(table)
    sample = full_nan(len(rows), len(columns) + 1)
    for j, column in enumerate([*columns, table.target]):
        # Values that are too large are hidden, so that one bad series does not stop the others.
        sample[:, j] = np.where(np.abs(column[rows]) < 1e100, column[rows], np.nan)
    X = LabelledArray(sample[:, :-1], names=names)
    roles = ColumnRoles.learn(X, sample[:, -1], observed)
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
    """The rows, in time order, of the most varied among the longest series."""
    assert table.target is not None
    target = table.target
    n = len(table.ids)
    counts = np.bincount(table.series[np.isfinite(target) & (target != 0)], minlength=n)
    is_long = np.zeros(n, bool)
    is_long[np.argsort(-counts, kind="stable")[:_N_SAMPLED]] = True
    rows = np.flatnonzero(is_long[table.series])
    rows_by_series = [rows[table.series[rows] == i] for i in np.flatnonzero(is_long)]
    rows = max(rows_by_series, key=lambda own: len(np.unique(target[own])))
    return np.asarray(rows[np.argsort(table.moments[rows], kind="stable")])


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
