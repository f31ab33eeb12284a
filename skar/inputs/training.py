"""The arguments of `fit`, `update` and `history=`, read into records."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import DataConversionWarning

from skar.arrays import Array, full_nan
from skar.inputs.containers.table import Table, check_series, read_series, read_table
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import Columns, Rows
from skar.inputs.time.stamps import Stamps
from skar.inputs.time.timeline import Timeline


class History(NamedTuple):
    """The rows just before those to predict."""

    y: Array
    regressors: Array
    stamps: Stamps | None


def read_training(X: Any, y: Any, observed: Any) -> tuple[Columns, KnownRows]:
    """What the columns of X are, and a record of the rows."""
    if X is None:
        X, y = y, None
    table = read_table(X)
    target = None if y is None or y is X else read_target(y, table)
    if target is None and table.values.shape[1] != 1 and isinstance(observed, str):
        raise ValueError(
            f"X has {table.values.shape[1]} numeric columns, so which is the series? That "
            "requires y to be passed, but the target y is None. Call fit(X, y), or pass a single "
            "column. For a model per column, use MultiSeriesARRegressor."
        )
    values = None if target is None else target.values[:, 0]
    if values is not None:
        check_series(values, "y")
    columns = Columns.learn(table, values, observed)
    rows = columns.split(table)
    series = np.array(rows.lagged[0] if values is None else values)
    if values is None:
        check_series(series, "The series")
    shown = rows.shown
    if shown is not None:
        is_series = values is None or np.array_equal(shown, series, equal_nan=True)
        shown = series if is_series else shown.copy()
    timeline = Timeline.of(_stamps(table, target, 0 in rows.lagged or not rows.lagged))
    library = table.library or (target and target.library)
    return columns, KnownRows(series, rows.regressors, shown, timeline, library, len(series))


def read_target(y: Any, table: Table | None = None) -> Table:
    """Read y, which must go with the rows of ``table``."""
    target = read_table(y, "y")
    if target.values.shape[1] != 1:
        raise ValueError(
            f"y must be one series, but has {target.values.shape[1]} columns. The arguments are "
            "fit(X, y): were they swapped? For many series, use MultiSeriesARRegressor."
        )
    if table is not None and len(target.values) != len(table.values):
        raise ValueError(
            f"X has {len(table.values)} rows and y has {len(target.values)}. They must have the "
            "same number of samples, a row per time step."
        )
    is_column = not target.is_flat and target.date_column is None
    if table is not None and is_column and not table.is_flat and table.values.shape[1] > 1:
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. Pass y.ravel().",
            DataConversionWarning,
            stacklevel=4,
        )
    return target


def read_labelled(
    columns: Columns, X: Any, y: Any, owner: str, name: str = "X"
) -> tuple[Rows, Array]:
    """New rows with the value of the series at each: from y, or else from X's own column."""
    if X is None:
        target = read_target(y)
        if columns.regressors:
            raise ValueError(f"This model has regressors, so it needs {name} beside y.")
        values = target.values[:, 0]
        lagged = {0: values} if any(each.lag == 0 for each in columns.observed.values()) else {}
        return Rows(lagged, np.empty((len(values), 0)), target.stamps), values
    rows = columns.read(X, owner, name)
    if y is None:
        if 0 not in rows.lagged:
            raise ValueError(f"{name} does not hold the series itself, so y is needed too.")
        return rows, rows.lagged[0]
    target = read_target(y, Table(rows.regressors, True))
    return rows._replace(stamps=rows.stamps or target.stamps), target.values[:, 0]


def read_history(columns: Columns, history: Any, needs_regressors: bool, owner: str) -> History:
    """``history`` is values of y; rows like those of X; or a pair (X, y)."""
    is_pair = isinstance(history, tuple) and len(history) == 2 and np.ndim(history[1]) > 0
    if not is_pair:
        table = read_table(history, "history", min_rows=0)
        n, k = table.values.shape
        if n == 0 or (k == 1 and not needs_regressors):
            values = read_series(history, "history", min_rows=0).values[:, 0] if n else full_nan(0)
            return History(values, np.zeros((n, len(columns.regressors))), table.stamps)
        if k == 1:
            raise ValueError(
                "This model has regressors, so the history needs their values too. Pass "
                "history=(X_before, y_before), or rows with all the columns of X."
            )
    X, y = history if is_pair else (history, None)
    rows, values = read_labelled(columns, X, y, owner, "history")
    return History(values, rows.regressors, rows.stamps)


def _stamps(table: Table, target: Table | None, is_aligned: bool) -> Stamps | None:
    """Dates before integers; X's before y's, unless X holds earlier values, labelled as such."""
    of_x, of_y = table.stamps, target and target.stamps
    candidates = [each for each in ((of_x, of_y) if is_aligned else (of_y, of_x)) if each]
    return min(candidates, key=lambda each: each.kind == "integer", default=None)
