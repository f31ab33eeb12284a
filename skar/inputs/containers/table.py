"""Arrays, lists, Series and frames as one table of numbers with its labels."""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array, observed_span
from skar.inputs.containers.numbers import as_floats, check_sizes
from skar.inputs.time.stamps import Stamps, from_column, from_pandas_index


class Table(NamedTuple):
    """``values`` has a column for each of the input's, but for a date column."""

    values: Array
    is_flat: bool = False  # whether the input was 1-D
    names: tuple[Any, ...] | None = None  # of all the input's columns
    date_column: int | None = None
    stamps: Stamps | None = None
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


def as_frame_or_series(data: Any) -> Any:
    """``data`` wrapped by narwhals, or None if it is of no frame library."""
    if isinstance(data, np.ndarray | list | tuple):
        return None
    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("A lazy frame holds no values yet. Call .collect() or .compute() on it.")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def read_table(data: Any, name: str = "X", *, min_rows: int = 1, check: bool = True) -> Table:
    """Read 1-D or 2-D input. With ``check``, infinity and the like are refused."""
    wrapped = as_frame_or_series(data)
    if isinstance(wrapped, nw.DataFrame):
        table = _read_frame(wrapped, name)
    elif wrapped is not None:
        values = as_floats(wrapped.to_numpy(), name)[:, None]
        library = wrapped.implementation.value
        table = Table(values, True, (wrapped.name,), None, _index_stamps(wrapped), library)
    else:
        table = _read_array(data, name)
    shape = (len(table.values), table.n_columns)
    if shape[0] < min_rows:
        raise ValueError(f"{name} is empty: it has 0 samples (shape={shape}). Supply some values.")
    if shape[1] == 0:
        raise ValueError(
            f"{name} has 0 feature(s) (shape={shape}) while a minimum of 1 is required. "
            "Pass the series itself as X."
        )
    if check:
        check_sizes(table.values, name, allow_tiny=True)
    return table


def read_series(data: Any, name: str = "x", *, min_rows: int = 1) -> Table:
    """Read input that must be a single series."""
    table = read_table(data, name, min_rows=min_rows)
    if table.values.shape[1] != 1:
        raise ValueError(
            f"{name} must be one series, 1-D or a single column; got {table.values.shape[1]} "
            "columns. Pass one of them."
        )
    return table


def observed_values(data: Any, name: str = "x") -> Array:
    """One series from its first observation to its last. Holes keep their place."""
    values = read_series(data, name).values[:, 0]
    check_series(values, name)
    return values[observed_span(values)]


def check_series(values: Array, name: str) -> None:
    """Refuse a series that nothing can be estimated from."""
    if np.isnan(values[0]) and np.isnan(values).all():
        raise ValueError(f"{name} has no observed value: all are NaN. Supply some values.")
    check_sizes(values, name)


def _read_array(data: Any, name: str) -> Table:
    if data is None:
        raise ValueError(f"{name} is None. Pass an array, a list, a Series or a frame.")
    values = as_floats(data, name)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be 1-D, or 2-D with a row per time step; got {values.ndim}-D, of shape "
            f"{values.shape}."
        )
    return Table(values[:, None], True) if values.ndim == 1 else Table(values)


def _index_stamps(wrapped: Any) -> Stamps | None:
    index = nw.maybe_get_index(wrapped)
    return None if index is None else from_pandas_index(index)


def _read_frame(frame: Any, name: str) -> Table:
    names, library = tuple(frame.columns), frame.implementation.value
    if names and all(dtype.is_numeric() for dtype in frame.schema.values()):
        values = as_floats(frame.to_numpy(), name)
        return Table(values, False, names, None, _index_stamps(frame), library)
    columns, dates = [], {}
    for position, column in enumerate(frame.iter_columns()):
        stamps = from_column(column)
        if stamps is not None:
            dates[position] = stamps
            continue
        try:
            columns.append(as_floats(column.to_numpy(), f"Column {column.name!r} of {name}"))
        except ValueError as error:
            hint = "Dates held as text must be ISO, such as '2024-03-31'; encode categories."
            raise ValueError(f"{error} {hint}") from None
    if len(dates) > 1:
        raise ValueError(
            f"{name} has several date columns, {[names[i] for i in dates]}, and only one can be "
            "the timeline. Drop the others, or turn them into numbers."
        )
    date_column, stamps = dates.popitem() if dates else (None, _index_stamps(frame))
    values = np.column_stack(columns) if columns else np.empty((len(frame), 0))
    return Table(values, False, names, date_column, stamps, library)
