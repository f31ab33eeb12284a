"""Arrays, lists, Series and frames as one array of numbers with its labels."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array, observed_span
from skar.inputs.containers.numbers import as_floats, check_sizes
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import from_column, from_pandas_index
from skar.inputs.time.multi_index import PANEL_ADVICE


class LabelledArray(NamedTuple):
    """``values`` has a column for each of the input's, but for a date column."""

    values: Array
    is_flat: bool = False  # whether the input was 1-D
    names: tuple[Any, ...] | None = None  # of all the input's columns
    date_column: int | None = None
    labels: TimeIndex | None = None
    library: str | None = None

    @property
    def n_columns(self) -> int:
        """How many columns the input had."""
        return int(self.values.shape[1]) + (self.date_column is not None)

    @property
    def positions(self) -> list[int]:
        """The input's position for each column of ``values``."""
        return [i for i in range(self.n_columns) if i != self.date_column]

    @property
    def value_names(self) -> list[Any] | None:
        """The name of each column of ``values``."""
        return None if self.names is None else [self.names[i] for i in self.positions]


def is_from(data: Any, library: str, *classes: str) -> bool:
    """Whether ``data`` is of one of a library's classes. It is not imported to find out."""
    module = sys.modules.get(library)
    return module is not None and any(isinstance(data, getattr(module, name)) for name in classes)


def in_memory(data: Any) -> Any:
    """A Dask Series computed, and an xarray with time first. Anything else stays as it is."""
    if is_from(data, "dask.dataframe", "Series"):
        return data.compute()
    if is_from(data, "xarray", "DataArray") and data.ndim == 2:
        is_time = [dim == "time" or data[dim].dtype.kind in "Mm" for dim in data.dims]
        return data.T if is_time == [False, True] else data
    return data


def as_frame_or_series(data: Any) -> Any:
    """``data`` wrapped by narwhals, or None if it is of no frame library.

    narwhals refuses repeated column names, so such columns are numbered instead.
    """
    if isinstance(data, np.ndarray | list | tuple):
        return None
    if is_from(data, "pandas", "DataFrame") and not data.columns.is_unique:
        data = data.set_axis(range(data.shape[1]), axis=1)
    is_lazy = is_from(data, "dask.dataframe", "DataFrame")  # narwhals needs a plug-in for it
    wrapped = None if is_lazy else nw.from_native(data, allow_series=True, pass_through=True)
    if is_lazy or isinstance(wrapped, nw.LazyFrame):
        raise TypeError("A lazy frame holds no values yet. Call .collect() or .compute() on it.")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def read_array(
    data: Any,
    name: str = "X",
    *,
    min_rows: int = 1,
    check: bool = True,
    date_format: str | None = None,
) -> LabelledArray:
    """Read 1-D or 2-D input. With ``check``, infinity and the like are refused.

    ``date_format`` is how earlier dates were spelled, which settles ambiguous ones.
    """
    if type(data) is np.ndarray:
        array = _read_plain(data, name)
    else:
        array = _read_container(in_memory(data), name, date_format)
    shape = (len(array.values), array.n_columns)
    if shape[0] < min_rows:
        raise ValueError(f"{name} is empty: it has 0 samples (shape={shape}). Supply some values.")
    if shape[1] == 0:
        raise ValueError(
            f"{name} has 0 feature(s) (shape={shape}) while a minimum of 1 is required. "
            "Pass the series itself as X."
        )
    if check:
        check_sizes(array.values, name, allow_tiny=True)
    return array


def read_series(data: Any, name: str = "x", *, min_rows: int = 1) -> LabelledArray:
    """Read input that must be a single series."""
    array = read_array(data, name, min_rows=min_rows)
    if array.values.shape[1] != 1:
        raise ValueError(
            f"{name} must be one series, 1-D or a single column; got {array.values.shape[1]} "
            "columns. Pass one of them. For many series, use PanelRegressor on a long frame."
        )
    return array


def read_weights(sample_weight: Any, n: int) -> Array:
    """A weight for each of n rows; ones if none are given."""
    if sample_weight is None:
        return np.ones(n)
    weights = read_series(sample_weight, "sample_weight").values[:, 0]
    if len(weights) != n:
        raise ValueError(f"sample_weight needs {n} values; got {len(weights)}.")
    return weights


def observed_values(data: Any, name: str = "x") -> Array:
    """One series from its first observation to its last. Holes keep their place."""
    array = read_series(data, name)
    values = array.values[:, 0]
    check_series(values, name)
    Clock.of(array.labels)  # which warns if rows are absent
    return values[observed_span(values)]


def check_series(values: Array, name: str) -> None:
    """Refuse a series that nothing can be estimated from."""
    if np.isnan(values[0]) and np.isnan(values).all():
        raise ValueError(f"{name} has no observed value: all are NaN. Supply some values.")
    check_sizes(values, name)


def numeric_columns(data: Any) -> dict[int, Array]:
    """The columns that hold numbers, by position. A pipeline may encode the others."""
    frame = as_frame_or_series(data)
    if isinstance(frame, nw.DataFrame):
        columns: Iterator[Any] = frame.iter_columns()
    else:
        columns = iter(np.asanyarray(data).reshape(len(data), -1).T)
    found = {}
    for position, column in enumerate(columns):
        try:
            found[position] = (
                as_floats(column, "X") if frame is None else column_floats(column, "X")
            )
        except (TypeError, ValueError):
            continue
    return found


def _read_container(data: Any, name: str, date_format: str | None) -> LabelledArray:
    if is_from(data, "xarray", "DataArray"):
        array = _read_plain(data.to_numpy(), name)
        labels = data.indexes.get(data.dims[0])
        return array._replace(
            labels=None if labels is None else from_pandas_index(labels, date_format)
        )
    if is_from(data, "pandas", "DataFrame", "Series"):
        dtypes = [data.dtype] if data.ndim == 1 else data.dtypes.tolist()
        if dtypes and all(isinstance(each, np.dtype) and each.kind in "fiub" for each in dtypes):
            return LabelledArray(
                values=data.to_numpy(np.float64).reshape(len(data), len(dtypes)),
                is_flat=data.ndim == 1,
                names=(data.name,) if data.ndim == 1 else tuple(data.columns.tolist()),
                labels=from_pandas_index(data.index, date_format),
                library="pandas",
            )
    wrapped = as_frame_or_series(data)
    if wrapped is None:
        return _read_plain(data, name)
    if isinstance(wrapped, nw.DataFrame):
        names = tuple(data.columns if is_from(data, "pandas", "DataFrame") else wrapped.columns)
        return _read_frame(wrapped, names, name, date_format)
    return LabelledArray(
        values=column_floats(wrapped, name)[:, None],
        is_flat=True,
        names=(wrapped.name,),
        labels=_index_of(wrapped, date_format),
        library=wrapped.implementation.value,
    )


def _read_plain(data: Any, name: str) -> LabelledArray:
    if data is None:
        raise ValueError(f"{name} is None. Pass an array, a list, a Series or a frame.")
    values = as_floats(data, name)
    if values.ndim not in (1, 2):
        hint = " To predict so many steps ahead, call forecast(steps)." if values.ndim == 0 else ""
        raise ValueError(
            f"{name} must be 1-D, or 2-D with a row per time step; got {values.ndim}-D, of shape "
            f"{values.shape}.{hint}"
        )
    return LabelledArray(values[:, None], True) if values.ndim == 1 else LabelledArray(values)


def _index_of(wrapped: Any, date_format: str | None) -> TimeIndex | None:
    index = nw.maybe_get_index(wrapped)
    return None if index is None else from_pandas_index(index, date_format)


def column_floats(column: Any, name: str) -> Array:
    """The numbers in a narwhals Series."""
    dtype = column.dtype
    if dtype.is_nested():
        raise TypeError(
            f"{name} holds {type(dtype).__name__} values, not single numbers. Give each number a "
            "column of its own."
        )
    if dtype == nw.Int128 or dtype == nw.UInt128:
        column = column.cast(nw.Float64)
    elif not (dtype.is_numeric() or dtype.is_temporal()):
        # By way of NumPy, the nulls of a dictionary-encoded column would take other rows' values.
        return as_floats(np.array(column.to_list(), object), name)
    return as_floats(column.to_numpy(), name)


def _read_frame(
    frame: Any, names: tuple[Any, ...], name: str, date_format: str | None
) -> LabelledArray:
    columns, dates = [], {}
    for position, column in enumerate(frame.iter_columns()):
        labels = from_column(column, names[position], date_format)
        if labels is not None:
            dates[position] = labels
    for position, column in enumerate(frame.iter_columns()):
        if position not in dates:
            try:
                columns.append(column_floats(column, f"Column {names[position]!r} of {name}"))
            except ValueError as error:
                raise ValueError(f"{error} Encode categories as numbers. {PANEL_ADVICE}") from None
    if len(dates) > 1:
        raise ValueError(
            f"{name} has several date columns, {[names[i] for i in dates]}, and only one can be "
            "the timeline. Drop the others, or turn them into numbers."
        )
    date_column, labels = dates.popitem() if dates else (None, _index_of(frame, date_format))
    return LabelledArray(
        values=np.array(columns).T if columns else np.empty((len(frame), 0)),
        names=names,
        date_column=date_column,
        labels=labels,
        library=frame.implementation.value,
    )
