"""Arrays, lists, Series and frames as one array of numbers with its labels.

The numbers are float64, with NaN for each way of marking a missing value.
"""

import math
import sys
from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skar.arguments import MAX_SIZE, MIN_SIZE
from skar.arrays import Array, full_nan, observed_span
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded, read_coded
from skar.inputs.time.clock import warn_if_uneven
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import (
    PANEL_ADVICE,
    from_column,
    from_pandas_index,
    is_iso,
    spells_a_date,
)

_LAZY_FRAME = "A lazy frame holds no values yet. Call .collect() or .compute() on it."
_DTYPES = {"i": "int64", "u": "int64", "b": "bool"}


class LabelledArray(NamedTuple):
    """The user's input as an array of floats, with what its container said about it."""

    # (rows, columns) without the date column. A category has its levels here if they are numbers,
    # and else NaN.
    values: Array
    is_flat: bool = False  # whether the input was 1-D
    names: tuple[Any, ...] | None = None  # the names of all the input's columns, the dates included
    date_column: int | None = None  # the position of the dates among the input's columns
    labels: TimeIndex | None = None  # from the date column, or else from the index
    library: str | None = None  # "pandas", "polars" or the like; None for arrays and lists
    categories: Mapping[int, Coded] = MappingProxyType({})  # by column of `values`
    # By column of `values`: "int64" or "bool", where it is not a float.
    dtypes: Mapping[int, str] = MappingProxyType({})

    def column(self, i: int) -> Array | Coded:
        """Column i of ``values``, or its categories."""
        return self.categories[i] if i in self.categories else self.values[:, i]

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
        if self.names is None:
            return None
        return [self.names[i] for i in self.positions]


def is_from(data: Any, library: str, *classes: str) -> bool:
    """Whether ``data`` is of one of a library's classes. It is not imported to find out."""
    module = sys.modules.get(library)
    return module is not None and any(isinstance(data, getattr(module, name)) for name in classes)


def in_memory(data: Any) -> Any:
    """Compute a Dask Series, and put time first in an xarray. Other input is unchanged."""
    if is_from(data, "dask.dataframe", "Series"):
        return data.compute()
    if is_from(data, "xarray", "DataArray") and data.ndim == 2:
        is_time = [dim == "time" or data[dim].dtype.kind in "Mm" for dim in data.dims]
        if is_time == [False, True]:
            return data.T
    return data


def as_frame_or_series(data: Any) -> Any:
    """``data`` wrapped by narwhals, or None if it is of no frame library.

    narwhals refuses repeated column names, so such columns are numbered instead.
    """
    if isinstance(data, np.ndarray | list | tuple):
        return None
    if is_from(data, "pandas", "DataFrame") and not data.columns.is_unique:
        data = data.set_axis(range(data.shape[1]), axis=1)
    # narwhals would need a plug-in to recognise a Dask frame.
    if is_from(data, "dask.dataframe", "DataFrame"):
        raise TypeError(_LAZY_FRAME)
    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(_LAZY_FRAME)
    if isinstance(wrapped, nw.DataFrame | nw.Series):
        return wrapped
    return None


def read_array(
    data: Any,
    name: str = "X",
    *,
    min_rows: int = 1,
    min_columns: int = 1,
    check: bool = True,
    date_format: str | None = None,
    categories: Collection[Any] | None = None,
) -> LabelledArray:
    """Read 1-D or 2-D input. With ``check``, infinity and the like are refused.

    ``date_format`` is how earlier dates were spelled, which settles ambiguous ones.

    Text is refused, unless ``categories`` is given. It names the columns that are known to be
    categories, however much they look like dates.
    """
    if type(data) is np.ndarray:
        array = _read_plain(data, name)
    else:
        array = _read_container(in_memory(data), name, date_format, categories)
    shape = (len(array.values), array.n_columns)
    if shape[0] < min_rows:
        raise ValueError(f"{name} is empty: it has 0 samples (shape={shape}). Supply some values.")
    if shape[1] < min_columns:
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
    warn_if_uneven(array.labels)
    return values[observed_span(values)]


def check_series(values: Array, name: str) -> None:
    """Refuse a series that nothing can be estimated from."""
    if math.isnan(values[0]) and np.isnan(values).all():
        raise ValueError(f"{name} has no observed value: all are NaN. Supply some values.")
    check_sizes(values, name)


def numeric_columns(data: Any) -> dict[int, Array]:
    """The columns that hold numbers, by position. A pipeline may encode the others."""
    frame = as_frame_or_series(data)
    if isinstance(frame, nw.DataFrame):
        columns: Iterator[Any] = frame.iter_columns()
    elif frame is not None:
        columns = iter([frame])
    else:
        columns = iter(np.asanyarray(data).reshape(len(data), -1).T)
    found = {}
    for position, column in enumerate(columns):
        try:
            if frame is None:
                found[position] = as_floats(column, "X")
            else:
                found[position] = column_floats(column, "X")
        except (TypeError, ValueError):
            continue
    return found


def _read_container(
    data: Any, name: str, date_format: str | None, categories: Collection[Any] | None
) -> LabelledArray:
    if is_from(data, "xarray", "DataArray"):
        array = _read_plain(data.to_numpy(), name)
        index = data.indexes.get(data.dims[0])
        if index is None:
            return array
        return array._replace(labels=from_pandas_index(index, date_format))
    if is_from(data, "pandas", "DataFrame", "Series"):
        names: tuple[Any, ...]
        if data.ndim == 1:
            dtypes = [data.dtype]
            names = (data.name,)
        else:
            dtypes = data.dtypes.tolist()
            names = tuple(data.columns.tolist())
        # Plain numeric columns convert in one step, which is far quicker than one by one.
        if dtypes and all(isinstance(each, np.dtype) and each.kind in "fiub" for each in dtypes):
            return LabelledArray(
                values=data.to_numpy(np.float64).reshape(len(data), len(dtypes)),
                is_flat=data.ndim == 1,
                names=names,
                labels=from_pandas_index(data.index, date_format),
                library="pandas",
                dtypes={i: _DTYPES[each.kind] for i, each in enumerate(dtypes) if each.kind != "f"},
            )
    wrapped = as_frame_or_series(data)
    if wrapped is None:
        return _read_plain(data, name)
    if isinstance(wrapped, nw.DataFrame):
        # A pandas frame may have repeated names, which the wrapped one has lost.
        columns = data.columns if is_from(data, "pandas", "DataFrame") else wrapped.columns
        return _read_frame(wrapped, tuple(columns), name, date_format, categories)
    coded = None if categories is None else read_coded(wrapped)
    values = column_floats(wrapped, name) if coded is None else coded.numbers()
    return LabelledArray(
        values=values[:, None],
        is_flat=True,
        names=(wrapped.name,),
        labels=_index_of(wrapped, date_format),
        library=wrapped.implementation.value,
        categories={} if coded is None else {0: coded},
    )


def _read_plain(data: Any, name: str) -> LabelledArray:
    if data is None:
        raise ValueError(f"{name} is None. Pass an array, a list, a Series or a frame.")
    values = as_floats(data, name)
    if values.ndim not in (1, 2):
        hint = ""
        if values.ndim == 0:
            hint = " To predict so many steps ahead, call forecast(steps)."
        raise ValueError(
            f"{name} must be 1-D, or 2-D with a row per time step; got {values.ndim}-D, of shape "
            f"{values.shape}.{hint}"
        )
    if values.ndim == 1:
        return LabelledArray(values[:, None], is_flat=True)
    return LabelledArray(values)


def _index_of(wrapped: Any, date_format: str | None) -> TimeIndex | None:
    index = nw.maybe_get_index(wrapped)
    if index is None:
        return None
    return from_pandas_index(index, date_format)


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


def whole_dtype(column: Any) -> str | None:
    """The NumPy dtype for a narwhals Series of integers or of booleans."""
    if column.dtype == nw.Boolean:
        return "bool"
    return "int64" if column.dtype.is_integer() else None


def _read_frame(
    frame: Any,
    names: tuple[Any, ...],
    name: str,
    date_format: str | None,
    categories: Collection[Any] | None,
) -> LabelledArray:
    dates = _date_columns(frame, names, date_format, categories)
    if len(dates) > 1:
        raise ValueError(
            f"{name} has several date columns, {[names[i] for i in dates]}, and only one can be "
            "the timeline. Drop the others, or turn them into numbers."
        )
    columns: list[Array] = []
    found = {}
    dtypes = {}
    for position, column in enumerate(frame.iter_columns()):
        if position in dates:
            continue
        coded = None if categories is None else read_coded(column)
        if coded is not None:
            found[len(columns)] = coded
            columns.append(coded.numbers())
            continue
        if dtype := whole_dtype(column):
            dtypes[len(columns)] = dtype
        try:
            columns.append(column_floats(column, f"Column {names[position]!r} of {name}"))
        except ValueError as error:
            raise ValueError(f"{error} {PANEL_ADVICE}") from None
    date_column = None
    labels: TimeIndex | None
    if dates:
        date_column, labels = dates.popitem()
    else:
        labels = _index_of(frame, date_format)
    return LabelledArray(
        values=np.array(columns).T if columns else np.empty((len(frame), 0)),
        names=names,
        date_column=date_column,
        labels=labels,
        library=frame.implementation.value,
        categories=found,
        dtypes=dtypes,
    )


def _date_columns(
    frame: Any, names: tuple[Any, ...], date_format: str | None, categories: Collection[Any] | None
) -> dict[int, TimeIndex]:
    """The labels in each column of times, by position.

    If the frame has typed dates, text that merely looks like dates is left to be a category.
    """
    index = nw.maybe_get_index(frame)
    has_dated_index = is_from(index, "pandas", "DatetimeIndex", "PeriodIndex")
    has_dated_column = any(dtype in (nw.Datetime, nw.Date) for dtype in frame.schema.dtypes())
    dates = {}
    for position, column in enumerate(frame.iter_columns()):
        if categories is not None and names[position] in categories:
            continue
        try:
            labels = from_column(column, names[position], date_format)
        except ValueError:
            coded = None if categories is None else read_coded(column)
            if coded is None or not (has_dated_index or has_dated_column or _are_names(coded)):
                raise
            continue
        if labels is not None:
            dates[position] = labels
    return dates


def _are_names(coded: Coded) -> bool:
    """Whether the text repeats and only resembles dates, as "market1" does."""
    if not coded.is_text or len(coded.levels) > len(coded.codes) / 2:
        return False
    return not any(is_iso(level) or spells_a_date(level) for level in coded.levels[:10])


def read_many(
    X: Any, name: str = "X", *, min_rows: int = 1, date_format: str | None = None
) -> LabelledArray:
    """Read a table, or a list of series, which are padded in front so that they end together.

    Sizes are not checked, as a bad series must not stop the others.
    """
    if not isinstance(X, list | tuple) or len(X) == 0 or np.ndim(X[0]) == 0:
        return read_array(X, name, min_rows=min_rows, check=False, date_format=date_format)
    items = [
        read_array(each, f"{name}[{i}]", min_rows=0, check=False, date_format=date_format)
        for i, each in enumerate(X)
    ]
    if any(item.values.shape[1] != 1 for item in items):
        raise ValueError(f"Each item of the list {name} must be one series, 1-D or one column.")
    longest = max(items, key=lambda item: len(item.values))
    n = len(longest.values)
    if n < min_rows:
        raise ValueError(f"Every series in {name} is empty. Supply some values.")
    values = full_nan(len(items), n).T
    for column, item in zip(values.T, items, strict=True):
        column[n - len(item.values) :] = item.values[:, 0]
    names = tuple(item.value_names[0] for item in items if item.value_names)
    is_named = all(names) and len(set(names)) == len(items)
    misaligned = [i for i, item in enumerate(items) if not _ends_with(longest, item)]
    for i in misaligned:
        labels = items[i].labels
        warn_if_uneven(labels)
        if not labels or not longest.labels:
            continue
        if not (labels.may_be_default and longest.labels.may_be_default):
            warn_of_input(
                f"The series in the list {name} are taken to end together, but {name}[{i}] ends at "
                f"{labels.text(-1)} and the longest at {longest.labels.text(-1)}, or their steps "
                "differ. To align them by their labels, pass pandas.concat(series, axis=1). To "
                "continue each from its own end, pass bare values.",
            )
    return LabelledArray(
        values=values,
        names=names if is_named else None,
        labels=None if misaligned else longest.labels,
        library=longest.library,
    )


def _ends_with(longest: LabelledArray, other: LabelledArray) -> bool:
    if longest.labels is None or other.labels is None:
        return False
    if longest.labels.kind != other.labels.kind:
        return False
    ending = longest.labels.values[len(longest.labels) - len(other.labels) :]
    return np.array_equal(ending, other.labels.values)


def as_floats(data: Any, name: str) -> Array:
    """``data`` as float64. The result may share memory with it, and must not be written to."""
    if sparse.issparse(data):
        raise TypeError(f"{name} is sparse, and sparse input is not supported. Call .toarray().")
    library = type(data).__module__.partition(".")[0]
    if library == "dask":
        data = data.compute()  # NumPy's own conversion would drop a mask
    elif library == "pyarrow" and hasattr(data, "to_pylist") and data.null_count:
        # NumPy's own conversion would fill the nulls of a dictionary array with other values.
        data = np.array(data.to_pylist(), object)
    if isinstance(data, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(data)
        return np.where(mask, np.nan, as_floats(data.filled(0), name))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length: {error}") from error
    kind = array.dtype.kind
    if kind in "fiub":
        return array.astype(np.float64, copy=False)
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind == "O":
        return np.array([_as_float(item, name) for item in array.flat]).reshape(array.shape)
    if kind in "Mm":
        raise TypeError(
            f"{name} holds dates or durations, not numbers. Put dates in a frame's index or in a "
            "column of it."
        )
    raise ValueError(f"{name} holds text, not numbers. Convert it, such as with .astype(float).")


def _as_float(item: Any, name: str) -> float:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return np.nan
    if isinstance(item, str | bytes):
        raise ValueError(
            f"{name} holds text, such as {item!r}, not numbers. Convert or drop it. Text is a "
            "category only where it fills a column of a frame of regressors."
        )
    try:
        return float(item)
    except TypeError as error:
        raise TypeError(f"{name} must hold numbers: {error}.") from error


def size_fault(values: Array, *, allow_tiny: bool = False) -> str | None:
    """What is wrong with the sizes of ``values``, if anything."""
    flat = values.ravel(order="K")
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        squares = flat @ flat  # one quick pass clears nearly all input
    if MIN_SIZE < squares < MAX_SIZE:
        return None
    largest = np.fmax.reduce(np.abs(flat), initial=0.0)
    if largest == np.inf:
        return "holds infinity (inf). Replace it, with NaN if the value is missing."
    is_tiny = 0 < largest < MIN_SIZE
    if largest > MAX_SIZE or (is_tiny and not allow_tiny):
        return f"has values of size {largest:.1e}, whose squares do not fit float64. Rescale it."
    return None


def check_sizes(values: Array, name: str, *, allow_tiny: bool = False) -> None:
    """Refuse infinity, and values too large or too small to square."""
    fault = size_fault(values, allow_tiny=allow_tiny)
    if fault:
        raise ValueError(f"{name} {fault}")
