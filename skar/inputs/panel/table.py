"""A long frame as arrays, in the frame's own row order."""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.numbers import as_floats
from skar.inputs.containers.reading import as_frame_or_series, column_floats, is_from
from skar.inputs.panel.layout import Layout, index_levels, own_columns
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import from_column
from skar.inputs.time.text import is_iso


class Table(NamedTuple):
    """The distinct ids and times, both rising, and for each row the position of its own."""

    ids: list[Any]
    series: Array
    times: TimeIndex
    moments: Array
    columns: dict[Any, Array]  # those of the layout's value columns that the frame has
    target: Array | None = None

    def take(self, rows: Array) -> "Table":
        """Some of the rows, with only their own ids and times."""
        used_ids, series = compacted(self.series[rows], len(self.ids))
        used_times, moments = compacted(self.moments[rows], len(self.times))
        return Table(
            ids=[self.ids[i] for i in used_ids.tolist()],
            series=series,
            times=self.times[used_times],
            moments=moments,
            columns={name: column[rows] for name, column in self.columns.items()},
            target=None if self.target is None else self.target[rows],
        )

    def among(self, times: TimeIndex) -> "Table":
        """The same rows on more times, such as those of all the partitions of a frame."""
        moments = np.searchsorted(times.values, self.times.values)[self.moments]
        return self._replace(times=times, moments=moments)


def read_table(layout: Layout, X: Any, y: Any = None, name: str = "X") -> Table:
    """Read the columns that the layout names. Others are passed over."""
    columns = index_levels(X) | own_columns(X, name)
    if absent := [key for key in (layout.id_name, layout.time_name) if key not in columns]:
        raise ValueError(
            f"{name} lacks {absent}. Each row needs its id and its time, named as in training."
        )
    n = len(columns[layout.id_name])
    if n == 0:
        raise ValueError(f"{name} is empty: it has 0 samples. Supply some rows.")
    ids, series = _factorised(columns[layout.id_name], layout.id_name)
    times, moments = read_times(columns[layout.time_name], layout.time_name)
    values = {key: _numbers(columns[key], key) for key in layout.value_names if key in columns}
    target = None if y is None or y is X else _target(X, y, n)
    return Table(ids.to_list(), series, times, moments, values, target)


def read_times(column: Any, name: Any) -> tuple[TimeIndex, Array]:
    """The distinct times of a narwhals Series, and the position of each row's."""
    distinct, codes = _factorised(column, name)
    if distinct.dtype.is_numeric():
        kind, dtype = ("integer", np.int64) if distinct.dtype.is_integer() else ("float", float)
        return TimeIndex(distinct.to_numpy().astype(dtype), kind, name=name), codes
    first = distinct.head(1).to_list()[0]
    # Other spellings do not sort by time.
    times = (
        None if isinstance(first, str) and not is_iso(first) else from_column(distinct, name, None)
    )
    if times is None:
        raise ValueError(
            f"Column {name!r} must hold dates or numbers, and holds values such as {first!r}. "
            "Convert it, such as with pandas.to_datetime(..., format=...)."
        )
    return times, codes


def compacted(codes: Array, n: int) -> tuple[Array, Array]:
    """Those of the codes below n that occur, and the position of each of ``codes`` among them."""
    is_used = np.zeros(n, bool)
    is_used[codes] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[codes]


def _factorised(column: Any, name: Any) -> tuple[Any, Array]:
    """The distinct values as a rising narwhals Series, and the position of each row's."""
    if column.implementation.is_pandas():
        import pandas as pd

        codes, found = pd.factorize(column.to_native())
        _refuse_missing(codes.min() < 0, name)
        if isinstance(found, pd.CategoricalIndex):
            found = found.astype(found.categories.dtype)
        try:
            found, order = found.infer_objects().sort_values(return_indexer=True)
        except TypeError:
            raise TypeError(f"Column {name!r} mixes kinds of value. Convert it to one.") from None
        distinct = nw.from_native(pd.Series(found, name=name), series_only=True)
        return distinct, np.argsort(order).astype(np.int32)[codes]
    _refuse_missing(column.null_count() > 0, name)
    if column.dtype in (nw.Categorical, nw.Enum):
        column = column.cast(nw.String)
    distinct = column.unique().sort()
    if column.dtype == nw.String:
        numbers = list(range(len(distinct)))
        codes = column.replace_strict(distinct.to_list(), numbers, return_dtype=nw.Int32)
        return distinct, codes.to_numpy()
    _refuse_missing(column.dtype.is_float() and distinct.is_nan().any(), name)
    return distinct, np.searchsorted(distinct.to_numpy(), column.to_numpy()).astype(np.int32)


def _refuse_missing(has_missing: bool, name: Any) -> None:
    if has_missing:
        raise ValueError(f"Column {name!r} has missing values. Fill them in, or drop those rows.")


def _numbers(column: Any, name: Any) -> Array:
    try:
        return column_floats(column, f"Column {name!r}")
    except ValueError as error:
        raise ValueError(
            f"{error} Every column but the id and the time is the series or a regressor, so "
            "encode categories as numbers."
        ) from None


def _target(X: Any, y: Any, n: int) -> Array:
    wrapped = as_frame_or_series(y)
    if isinstance(wrapped, nw.DataFrame) and wrapped.shape[1] == 1:
        wrapped = wrapped[:, 0]
    values = column_floats(wrapped, "y") if isinstance(wrapped, nw.Series) else as_floats(y, "y")
    if values.shape not in ((n,), (n, 1)):
        raise ValueError(f"y must have one value for each of the {n} rows; got {values.shape}.")
    are_indexed = all(is_from(each, "pandas", "DataFrame", "Series") for each in (X, y))
    if are_indexed and not X.index.equals(y.index):
        warn_of_input(
            "pairing",
            "X and y have different indexes, and their rows are paired by position all the same. "
            "To pair them by label, pass y.loc[X.index]. To pair them by position, pass y.values.",
        )
    return values.ravel()
