"""Results, and parts of the input, in the kind of container that the user's data came in."""

from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.inputs.containers.categories import Coded
from skar.inputs.containers.reading import LabelledArray, as_frame_or_series, in_memory, is_from


def make_frame(values: Array, columns: list[Any], index: Any, library: str | None) -> Any:
    """A frame of ``values``. Libraries without an index get it as a first column.

    Columns that are pairs become two levels in pandas, and are joined by "_" elsewhere.
    """
    if not library:
        library = installed_library()
    if library == "pandas":
        import pandas as pd

        return pd.DataFrame(values, index=index, columns=pd.Index(columns))
    names = [_as_text(each) for each in columns]
    data = dict(zip(names, values.T, strict=True))
    if index is not None:
        index_name = getattr(index, "name", "") or "step"
        data = {index_name: index, **data}
    return nw.from_dict(data, backend=library).to_native()  # type: ignore[arg-type]


def frame_of_columns(columns: dict[Any, Array | Coded], library: str) -> Any:
    """A pandas or polars frame, in which each column keeps its dtype."""
    if library == "pandas":
        import pandas as pd

        data = {
            name: pd.Categorical.from_codes(each.codes, each.levels, each.is_ordered)
            if isinstance(each, Coded)
            else each
            for name, each in columns.items()
        }
        return pd.DataFrame(data)
    import polars as pl

    series = []
    for name, each in columns.items():
        if isinstance(each, Coded):
            levels = [str(level) for level in each.levels]
            with_null = pl.Series(name, [*levels, None], pl.Enum(levels))
            series.append(with_null.gather(each.codes % len(with_null)))
        else:
            series.append(pl.Series(name, each))
    return pl.DataFrame(series)


def _as_text(column: Any) -> str:
    if isinstance(column, tuple):
        return "_".join(map(str, column))
    return str(column)


def installed_library() -> str:
    for library in ("pandas", "polars"):
        if find_spec(library):
            return library
    raise ImportError("A frame needs pandas or polars. Install one: pip install pandas")


def like_input(values: Array, data: Any, array: LabelledArray) -> Any:
    """``values`` with the column names and dates of ``data``, if that is a frame."""
    frame = as_frame_or_series(data)
    if not isinstance(frame, nw.DataFrame):
        return values
    index = nw.maybe_get_index(frame)
    result = make_frame(values, array.value_names or [], index, array.library)
    if array.date_column is None:
        return result
    dates = frame[:, array.date_column]
    return nw.from_native(result).with_columns(dates)[:, frame.columns].to_native()


def take_rows(data: Any, rows: Array | slice) -> Any:
    """The given rows of an array, Series or frame, in the same kind of container."""
    picked = rows if isinstance(rows, slice) else as_slice(rows)
    if is_from(data, "pandas", "DataFrame", "Series"):
        return data.iloc[picked]
    if is_from(data, "xarray", "DataArray"):
        return data[picked]
    wrapped = as_frame_or_series(data)
    if wrapped is None:
        return np.asanyarray(data)[picked]
    return wrapped[picked].to_native()


def as_slice(rows: Array) -> Any:
    """Rising row numbers as a slice if they have no gap, which spares a copy."""
    if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows


def as_columns(data: Any) -> Any:
    """1-D input as a single column, which is what other estimators expect."""
    data = in_memory(data)
    if is_from(data, "xarray", "DataArray"):
        data = data.to_pandas()
    wrapped = as_frame_or_series(data)
    if wrapped is None:
        values = np.asanyarray(data)
        return values.reshape(-1, 1) if values.ndim == 1 else values
    if is_from(data, "pandas", "Series"):
        return data.to_frame()
    if isinstance(wrapped, nw.Series):
        return wrapped.to_frame().to_native()
    return data


def with_column(data: Any, position: int, values: Array) -> Any:
    """A copy of a 2-D array or a frame with one column replaced."""
    if is_from(data, "pandas", "DataFrame"):
        changed = data.copy()
        changed.isetitem(position, values)
        return changed
    frame = as_frame_or_series(data)
    if frame is None:
        copy = np.array(data)
        if copy.dtype.kind in "fiub":
            copy = copy.astype(np.float64)
        copy[:, position] = values
        return copy
    column = nw.new_series(frame.columns[position], values, backend=frame.implementation)
    return frame.with_columns(column).to_native()
