"""Results, and parts of the input, in the kind of container that the user's data came in."""

from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.inputs.containers.table import Table, as_frame_or_series


def make_frame(values: Array, columns: list[Any], index: Any, library: str | None) -> Any:
    """A frame of ``values``. Libraries without an index get it as a first column.

    Columns that are pairs become two levels in pandas, and are joined by "_" elsewhere.
    """
    library = library or next((each for each in ("pandas", "polars") if find_spec(each)), None)
    if library is None:
        raise ImportError("A frame needs pandas or polars. Install one: pip install pandas")
    if library == "pandas":
        import pandas as pd

        return pd.DataFrame(values, index=index, columns=pd.Index(columns))
    names = ["_".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in columns]
    data = dict(zip(names, values.T, strict=True))
    if index is not None:
        data = {getattr(index, "name", "") or "step": index, **data}
    return nw.from_dict(data, backend=library).to_native()  # type: ignore[arg-type]


def like_input(values: Array, data: Any, table: Table) -> Any:
    """``values`` with the column names and dates of ``data``, if that is a frame."""
    frame = as_frame_or_series(data)
    if not isinstance(frame, nw.DataFrame):
        return values
    result = make_frame(values, table.value_names or [], nw.maybe_get_index(frame), table.library)
    if table.date_column is None:
        return result
    dates = frame[:, table.date_column]
    return nw.from_native(result).with_columns(dates)[:, frame.columns].to_native()


def take_rows(data: Any, rows: Array) -> Any:
    """The given rows of an array, Series or frame, in the same kind of container."""
    wrapped = as_frame_or_series(data)
    picked = as_slice(rows)
    if wrapped is None:
        return np.asanyarray(data)[picked]
    return wrapped[picked].to_native()


def as_slice(rows: Array) -> Any:
    """Rising row numbers as a slice if they have no gap, which spares a copy."""
    is_run = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows


def as_columns(data: Any) -> Any:
    """1-D input as a single column, which is what other estimators expect."""
    wrapped = as_frame_or_series(data)
    if wrapped is None:
        return np.asanyarray(data).reshape(-1, 1) if np.ndim(data) == 1 else data
    return data.to_frame() if isinstance(wrapped, nw.Series) else data


def with_column(data: Any, position: int, values: Array) -> Any:
    """A copy of a 2-D array or a frame with one column replaced."""
    frame = as_frame_or_series(data)
    if frame is None:
        copy = np.array(data, dtype=np.float64)
        copy[:, position] = values
        return copy
    column = nw.new_series(frame.columns[position], values, backend=frame.implementation)
    return frame.with_columns(column).to_native()
