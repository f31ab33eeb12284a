"""A long frame as arrays, in the frame's own row order.

The `Layout` says which columns name the series and which tells the time. The `Table` has the rows.
"""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded, read_coded
from skar.inputs.containers.reading import (
    as_floats,
    as_frame_or_series,
    column_floats,
    is_from,
    whole_dtype,
)
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import from_column, from_iso_texts, is_iso
from skar.panels.long_frames.layout import Layout, compacted, named_columns, time_name_of


class Table(NamedTuple):
    """The rows of a long frame, in the frame's own order."""

    ids: list[Any]  # the distinct ids, rising
    series: Array  # (rows,) each row's series index, which is the position of its id in `ids`
    times: TimeIndex  # the distinct times, rising
    time_indices: Array  # (rows,) the position of each row's time in `times`
    # The value columns that the frame has, by name. A category has its levels here if they are
    # numbers, and else NaN.
    columns: dict[Any, Array]
    categories: dict[Any, Coded]  # the value columns that are categories, by name
    dtypes: dict[Any, str]  # by name: "int64" or "bool", where a column is not a float
    library: str  # "pandas", "polars" or "pyarrow"
    target: Array | None = None  # (rows,) y, if it is known
    n_partitions: int = 1  # how many the Dask frame has, if these rows are one of them

    def column(self, name: Any) -> Array | Coded:
        """A value column, or its categories."""
        return self.categories[name] if name in self.categories else self.columns[name]

    def take(self, rows: Array) -> "Table":
        """Some of the rows, with only their own ids and times."""
        used_ids, series = compacted(self.series[rows], len(self.ids))
        used_times, time_indices = compacted(self.time_indices[rows], len(self.times))
        return self._replace(
            ids=[self.ids[i] for i in used_ids.tolist()],
            series=series,
            times=self.times[used_times],
            time_indices=time_indices,
            columns={name: column[rows] for name, column in self.columns.items()},
            categories={name: column[rows] for name, column in self.categories.items()},
            target=None if self.target is None else self.target[rows],
        )

    def among(self, times: TimeIndex) -> "Table":
        """The table with ``times`` as its distinct times, such as those of all partitions."""
        time_indices = np.searchsorted(times.values, self.times.values)[self.time_indices]
        return self._replace(times=times, time_indices=time_indices)


def read_table(layout: Layout, X: Any, y: Any = None, name: str = "X") -> Table:
    """Read the columns that the layout names. Others are passed over."""
    columns = named_columns(X, name)
    refuse_absent_keys(layout, columns, name)
    n = len(columns[layout.time_name])
    if n == 0:
        raise ValueError(f"{name} is empty: it has 0 samples. Supply some rows.")
    ids, series = _read_ids(layout, columns)
    times, time_indices = read_times(columns[layout.time_name], layout.time_name)
    values = {}
    categories = {}
    dtypes = {}
    for key in (key for key in layout.value_names if key in columns):
        if (coded := read_coded(columns[key])) is not None:
            categories[key] = coded
        elif dtype := whole_dtype(columns[key]):
            dtypes[key] = dtype
        values[key] = coded.numbers() if coded else column_floats(columns[key], f"Column {key!r}")
    target = None
    if y is not None and y is not X:
        target = read_target_of(X, y, n)
    return Table(
        ids=ids,
        series=series,
        times=times,
        time_indices=time_indices,
        columns=values,
        categories=categories,
        dtypes=dtypes,
        library=layout.library,
        target=target,
    )


def refuse_absent_keys(layout: Layout, columns: dict[Any, Any], name: str = "X") -> None:
    """Raise unless the ids and the time are among ``columns``."""
    if absent := [key for key in layout.key_names if key not in columns]:
        raise ValueError(
            f"{name} lacks {absent}. Each row needs its id and its time, named as in training."
        )


def read_times(column: Any, name: Any) -> tuple[TimeIndex, Array]:
    """The distinct times of a narwhals Series, and the position of each row's."""
    column = _decoded(column)
    if column.dtype in (nw.Int128, nw.UInt128):
        column = column.cast(nw.Int64)
    elif column.dtype == nw.Decimal:
        column = column.cast(nw.Float64)
    distinct, codes = _factorised(column, name)
    if distinct.dtype.is_integer():
        return TimeIndex(distinct.to_numpy().astype(np.int64), "integer", name=name), codes
    if distinct.dtype.is_numeric():
        return TimeIndex(distinct.to_numpy().astype(float), "float", name=name), codes
    first = distinct.head(1).to_list()[0]
    if isinstance(first, str) and is_iso(first):
        instants, positions = from_iso_texts(distinct.to_list(), column.implementation.value, name)
        return instants, positions.astype(np.int32)[codes]
    times = None if isinstance(first, str) else from_column(distinct, name, date_format=None)
    if times is None:
        raise ValueError(
            f"Column {name!r} must hold dates or numbers, and holds values such as {first!r}. "
            "Convert it, such as with pandas.to_datetime(..., format=...)."
        )
    return times, codes


def _read_ids(layout: Layout, columns: dict[Any, Any]) -> tuple[list[Any], Array]:
    """The distinct ids, rising, and the position of each row's."""
    if not layout.has_tuple_ids:
        column = columns[layout.id_name]
        # A model of an earlier release knows the ids of an Arrow dictionary as text.
        were_text = layout.id_is_category and layout.library == "pyarrow"
        if were_text and column.implementation.is_pyarrow() and column.dtype == nw.Categorical:
            column = column.cast(nw.String)
        return _distinct_values(column, layout.id_name)
    ids: list[Any] = [()]
    series = np.zeros(len(columns[layout.time_name]), np.int64)
    for name in layout.id_names:
        values, codes = _distinct_values(columns[name], name)
        # Only the pairs that occur are numbered, so that many columns cannot overflow.
        pairs, series = np.unique(series * len(values) + codes, return_inverse=True)
        ids = [(*ids[pair // len(values)], values[pair % len(values)]) for pair in pairs.tolist()]
    return ids, series.astype(np.int32)


def _distinct_values(column: Any, name: Any) -> tuple[list[Any], Array]:
    """The distinct values as a rising list, and the position of each row's."""
    column = _decoded(column)
    dtype = column.dtype
    fits_numpy = dtype.is_numeric() and dtype not in (nw.Int128, nw.UInt128, nw.Decimal)
    if column.implementation.is_pandas() or fits_numpy or dtype in (nw.String, nw.Datetime):
        distinct, codes = _factorised(column, name)
        return distinct.to_list(), codes
    if dtype.is_nested():
        raise TypeError(
            f"Column {name!r} holds {type(dtype).__name__} values. Give each part of the id a "
            "column of its own, and list those in id_column=."
        )
    _refuse_missing(column.null_count() > 0, name)
    items = column.to_list()
    values = sorted(set(items))
    positions = {value: i for i, value in enumerate(values)}
    return values, np.array([positions[item] for item in items], np.int32)


def _decoded(column: Any) -> Any:
    """The values of a column, in a dtype that its library can sort."""
    native = column.to_native()
    if column.implementation.is_pyarrow():
        return nw.from_native(_decoded_arrow(native), series_only=True).alias(column.name)
    if column.implementation.is_pandas() and is_from(native.dtype, "pandas", "ArrowDtype"):
        import pandas as pd

        array = pd.arrays.ArrowExtensionArray(_decoded_arrow(native.array.__arrow_array__()))
        return nw.from_native(pd.Series(array, name=native.name), series_only=True)
    if not column.implementation.is_pandas() and column.dtype in (nw.Categorical, nw.Enum):
        return column.cast(nw.String)
    return column


def _decoded_arrow(array: Any) -> Any:
    import pyarrow as pa

    is_dictionary = pa.types.is_dictionary(array.type)
    value_type = array.type.value_type if is_dictionary else array.type
    if pa.types.is_string_view(value_type):  # which older versions cannot even cast
        return pa.chunked_array([pa.array(array.to_pylist(), pa.large_string())])
    if is_dictionary:
        array = array.cast(value_type)
    return array.cast(pa.date32()) if pa.types.is_date64(value_type) else array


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


def read_target_of(X: Any, y: Any, n: int) -> Array:
    """The value of y at each of the n rows of X."""
    wrapped = as_frame_or_series(y)
    if isinstance(wrapped, nw.DataFrame) and wrapped.shape[1] == 1:
        wrapped = wrapped[:, 0]
    is_column = isinstance(wrapped, nw.Series)
    values = column_floats(wrapped, "y") if is_column else as_floats(y, "y")
    if values.shape not in ((n,), (n, 1)):
        raise ValueError(f"y must have one value for each of the {n} rows; got {values.shape}.")
    are_indexed = all(is_from(each, "pandas", "DataFrame", "Series") for each in (X, y))
    if are_indexed and not X.index.equals(y.index):
        warn_of_input(
            "X and y have different indexes, and their rows are paired by position all the same. "
            "To pair them by label, pass y.loc[X.index]. To pair them by position, pass y.values.",
        )
    return values.ravel()


def time_codes(X: Any) -> tuple[TimeIndex, Array]:
    """The distinct times of a long frame, whatever its ids, and the position of each row's."""
    name = time_name_of(X)
    return read_times(named_columns(X)[name], name)
