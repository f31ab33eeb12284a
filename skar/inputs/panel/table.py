"""A long frame as arrays, in the frame's own row order.

The `Layout` says which column names the series and which tells the time. The `Table` has the rows.
"""

import re
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any, NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.reading import as_floats, as_frame_or_series, column_floats, is_from
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import ID_NAMES, from_column, is_date, is_iso
from skar.storage.state import stored_as

_TIME_NAMES = re.compile(
    r"t|time|timestamp|time_idx|date|period|step|year|quarter|month|week|day|hour", re.IGNORECASE
)


@stored_as("panel_layout")
@dataclass(frozen=True)
class Layout:
    """The names of a long frame's parts. The levels of a pandas index count as columns."""

    id_name: Any
    time_name: Any
    value_names: tuple[Any, ...]
    names: tuple[Any, ...]  # of the frame's own columns
    library: str
    id_is_category: bool = False
    id_is_guessed: bool = False  # whether it was chosen just for being the only integer column

    @classmethod
    def learn(cls, X: Any, id_column: Any) -> Self:
        """Work out the parts of training data."""
        columns = _own_columns(X)
        levels = _index_levels(X)
        everything = levels | columns
        if len(next(iter(everything.values()), ())) == 0:
            raise ValueError("X is empty: it has 0 samples. Supply some rows.")
        kinds = {name: _column_kind(column) for name, column in everything.items()}
        is_stated = not (isinstance(id_column, str) and id_column == "auto")
        if is_stated and (isinstance(id_column, list) or id_column not in kinds):
            raise ValueError(
                f"id_column must name one of {list(kinds)}; got {id_column!r}. If several columns "
                "tell the series together, join them into one."
            )
        candidates = {name: kind for name, kind in kinds.items() if name != id_column}
        time_name = _time_name(candidates, list(levels))
        del kinds[time_name]
        if is_stated:
            id_name = id_column
            is_guessed = False
        else:
            id_name, is_guessed = _id_name(kinds, list(levels))
        return cls(
            id_name=id_name,
            time_name=time_name,
            value_names=tuple(name for name in columns if name not in (id_name, time_name)),
            names=tuple(columns),
            library=everything[id_name].implementation.value,
            id_is_category=everything[id_name].dtype in (nw.Categorical, nw.Enum),
            id_is_guessed=is_guessed,
        )

    @property
    def index_names(self) -> list[Any]:
        """Those of the id and the time that were in the index."""
        return [name for name in (self.id_name, self.time_name) if name not in self.names]


def _own_columns(X: Any, name: str = "X") -> dict[Any, Any]:
    """Each column as a narwhals Series, by name."""
    if is_from(X, "pandas", "Series"):
        X = X.to_frame("y" if X.name is None else X.name)
    if is_from(X, "pandas", "DataFrame"):
        if not X.columns.is_unique:
            raise ValueError(f"{name} has several columns of one name. Rename or drop them.")
        return {key: nw.from_native(column, series_only=True) for key, column in X.items()}
    frame = as_frame_or_series(X)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            f"{name} must be a long frame, with a column of ids and one of times; got "
            f"{type(X).__name__}. In a pipeline, call set_output(transform='pandas'). For an array "
            "with a column per series, use MultiSeriesARRegressor."
        )
    return {column.name: column for column in frame.iter_columns()}


def _index_levels(X: Any) -> dict[Any, Any]:
    """The levels of a pandas index, unless it merely numbers the rows."""
    if not is_from(X, "pandas", "DataFrame", "Series"):
        return {}
    import pandas as pd

    index = X.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iuf":
        return {}
    levels = {}
    for i, name in enumerate(index.names):
        level = pd.Series(index.get_level_values(i))
        key = f"level_{i}" if name is None else name
        levels[key] = nw.from_native(level, series_only=True)
    return levels


def _column_kind(column: Any) -> str:
    """What a column holds: "time", "text", "integer" or "number"."""
    native = column.to_native()
    dtype = column.dtype
    if dtype.is_temporal() or hasattr(getattr(native, "dtype", None), "freq"):
        return "time"
    if dtype.is_numeric() or dtype == nw.Boolean:
        return "integer" if dtype.is_integer() else "number"
    first = next(iter(column.head(100).drop_nulls().to_list()), None)
    if is_date(first):
        return "time"
    if dtype == nw.Object and isinstance(first, Number):
        return "integer" if isinstance(first, Integral) else "number"
    return "text"


def _time_name(kinds: dict[Any, str], levels: list[Any]) -> Any:
    if "ds" in kinds:
        return "ds"
    dates = [name for name, kind in kinds.items() if kind == "time" and name != "unique_id"]
    numbers = [name for name, kind in kinds.items() if kind in ("integer", "number")]
    named = [name for name in numbers if _TIME_NAMES.fullmatch(str(name))]
    last_level = [name for name in levels[1:] if name in numbers][-1:]
    found = dates or last_level or named  # in order of preference
    if len(found) != 1:
        cause = "no column of dates"
        if found:
            cause = f"several columns that may tell the time, {found}"
        raise ValueError(
            f"X has {cause}. Name the one that tells the time 'ds'; it may hold dates or numbers. "
            "For a frame with a column per series, use MultiSeriesARRegressor."
        )
    return found[0]


def _id_name(kinds: dict[Any, str], levels: list[Any]) -> tuple[Any, bool]:
    """The column of ids, and whether that is a guess."""
    if "unique_id" in kinds:
        return "unique_id", False
    texts = [name for name, kind in kinds.items() if kind == "text"]
    integers = [name for name, kind in kinds.items() if kind == "integer" and name != "y"]
    in_index = []
    if len(levels) > 1:
        in_index = [name for name in levels if name in kinds]
    named = [name for name in integers if ID_NAMES.fullmatch(str(name))]
    for found in (in_index, texts, named):  # in order of preference
        if len(found) == 1:
            return found[0], False
        if found:
            raise unclear_id_error(found)
    # A lone integer column may be the ids, if it leaves another column for the values.
    if len(integers) == 1 and len(kinds) > 1:
        return integers[0], True
    raise unclear_id_error(integers or list(kinds))


def unclear_id_error(names: list[Any]) -> ValueError:
    """The error for a frame that does not show which column holds the ids."""
    return ValueError(
        f"It is not plain which column tells the series apart, among {names}. Name it with "
        "id_column=. If several do so together, join them into one. A frame with a single series "
        "needs no PanelRegressor."
    )


class Table(NamedTuple):
    """The rows of a long frame. ``ids`` and ``times`` are the distinct ones, both rising."""

    ids: list[Any]
    series: Array  # for each row, the position of its id
    times: TimeIndex
    moments: Array  # for each row, the position of its time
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
    columns = _index_levels(X) | _own_columns(X, name)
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
    target = None
    if y is not None and y is not X:
        target = _target(X, y, n)
    return Table(
        ids=ids.to_list(),
        series=series,
        times=times,
        moments=moments,
        columns=values,
        target=target,
    )


def read_times(column: Any, name: Any) -> tuple[TimeIndex, Array]:
    """The distinct times of a narwhals Series, and the position of each row's."""
    distinct, codes = _factorised(column, name)
    if distinct.dtype.is_integer():
        return TimeIndex(distinct.to_numpy().astype(np.int64), "integer", name=name), codes
    if distinct.dtype.is_numeric():
        return TimeIndex(distinct.to_numpy().astype(float), "float", name=name), codes
    first = distinct.head(1).to_list()[0]
    times = None
    # The distinct values are sorted, and text sorts by time only if it is ISO dates.
    if not isinstance(first, str) or is_iso(first):
        times = from_column(distinct, name, date_format=None)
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
    new_codes = np.cumsum(is_used, dtype=np.int32) - 1
    return np.flatnonzero(is_used), new_codes[codes]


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
    is_column = isinstance(wrapped, nw.Series)
    values = column_floats(wrapped, "y") if is_column else as_floats(y, "y")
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


def time_codes(X: Any) -> tuple[TimeIndex, Array]:
    """The distinct times of a long frame, whatever its ids, and the position of each row's."""
    levels = _index_levels(X)
    columns = levels | _own_columns(X)
    name = _time_name({key: _column_kind(each) for key, each in columns.items()}, list(levels))
    return read_times(columns[name], name)
