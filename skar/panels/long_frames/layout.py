"""Which columns of a long frame name the series, and which tells the time.

The `Layout` finds them in training data, and lays results out in the same way.
"""

import re
from dataclasses import dataclass, replace
from datetime import date
from numbers import Integral, Number
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.inputs.containers.reading import as_frame_or_series, is_from
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import ID_NAMES, is_iso, spells_a_date
from skar.panels.long_frames.dtypes import ColumnType
from skar.storage.state import stored_as

_TIME_NAMES = re.compile(
    r"t|time|timestamp|time_idx|date|period|step|year|quarter|month|week|day|hour", re.IGNORECASE
)
# The kinds of column that hold dates, from the surest to the least sure.
_DATE_KINDS = ("time", "iso text", "dated text")


@stored_as("panel_layout")
@dataclass(frozen=True)
class Layout:
    """The names of a long frame's parts. The levels of a pandas index count as columns."""

    id_name: Any  # the column of ids; a list of columns, if the ids are tuples
    time_name: Any  # the column of times
    value_names: tuple[Any, ...]  # all other columns: the series and the regressors
    names: tuple[Any, ...]  # all of the frame's own columns, without its index
    library: str  # "pandas", "polars" or "pyarrow"
    id_is_category: bool = False  # set only by older models, which lack `id_types`
    id_is_guessed: bool = False  # whether it was chosen just for being the only integer column
    # The dtype of each column of ids. Older models lack this and the next, and leave the dtypes to
    # the library.
    id_types: tuple[ColumnType, ...] = ()
    time_type: ColumnType | None = None
    text_names: tuple[Any, ...] = ()  # on Dask, the value columns whose text is never numbers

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
        if is_stated:
            id_name = _stated_id(id_column, list(kinds))
            for name in _as_names(id_name):
                del kinds[name]
        time_name = _time_name(kinds, list(levels))
        del kinds[time_name]
        is_guessed = False
        if not is_stated:
            id_name, is_guessed = _id_name(kinds, list(levels))
        id_names = _as_names(id_name)
        times = everything[time_name]
        return cls(
            id_name=id_name,
            time_name=time_name,
            value_names=tuple(name for name in columns if name not in (*id_names, time_name)),
            names=tuple(columns),
            library=times.implementation.value,
            id_is_guessed=is_guessed,
            id_types=tuple(ColumnType.of(everything[name]) for name in id_names),
            time_type=ColumnType.of_times(times, _first_value(times)),
        )

    @property
    def has_tuple_ids(self) -> bool:
        """Whether a list of columns tells the series apart."""
        return isinstance(self.id_name, list)

    @property
    def id_names(self) -> list[Any]:
        """The names of the one or more columns of ids."""
        return _as_names(self.id_name)

    @property
    def key_names(self) -> list[Any]:
        """The names of the ids and of the time."""
        return [*self.id_names, self.time_name]

    @property
    def index_names(self) -> list[Any]:
        """The names of those ids and times that were in the index."""
        return [name for name in self.key_names if name not in self.names]

    def with_ids(self, id_name: Any, are_own: bool) -> Self:
        """The layout of groups of the series. Their ids are some of its own, or a new column."""
        if are_own:
            positions = [self.id_names.index(name) for name in _as_names(id_name)]
            id_types = tuple(self.id_types[j] for j in positions if self.id_types)
            return replace(self, id_name=id_name, id_types=id_types)
        id_name = free_name(id_name, [self.time_name])
        is_in_index = self.id_names[0] in self.index_names
        names = self.names if is_in_index else (*self.names, id_name)
        return replace(self, id_name=id_name, names=names, id_types=(), id_is_category=False)

    def for_partitions(self) -> Self:
        """The layout of results on Dask.

        They have no index, categories or columns of objects. Dask's index has only one level, each
        partition would have categories of its own, and Dask takes objects for text.
        """
        has_objects = self.time_type is not None and self.time_type.name in ("object", "date")
        return replace(
            self,
            names=(*self.names, *self.index_names),
            id_is_category=False,
            id_types=tuple(each.without_categories() for each in self.id_types),
            time_type=None if has_objects else self.time_type,
        )

    def id_columns(self, ids: list[Any], positions: Array) -> dict[Any, Any]:
        """The native columns, by name, in which row i has the id ``ids[positions[i]]``."""
        types = self.id_types or (ColumnType(self.library, is_category=self.id_is_category),)
        columns = {}
        for j, (name, dtype) in enumerate(zip(self.id_names, types, strict=True)):
            values = [key[j] for key in ids] if self.has_tuple_ids else list(ids)
            columns[name] = dtype.ids(values, positions)
        return columns

    def time_column(self, times: TimeIndex, positions: Array) -> Any:
        """The native column in which row i has the time ``times[positions[i]]``."""
        used, positions = compacted(positions, len(times))
        labels = replace(times.with_values(times.values[used]), library=self.library).native()
        column = (self.time_type or ColumnType(self.library)).times(labels)
        if self.library == "pandas":
            return column.take(positions).reset_index(drop=True)
        return nw.from_native(column, series_only=True)[positions].to_native()

    def frame(self, keys: dict[Any, Any], values: dict[str, Any]) -> Any:
        """A frame of native columns. A value that is named like a key gets a trailing "_"."""
        columns = dict(keys)
        for name, column in values.items():
            columns[free_name(name, list(columns))] = column
        if self.library == "pandas":
            import pandas as pd

            return pd.DataFrame(columns)
        backend: Any = self.library
        return nw.from_dict(columns, backend=backend).to_native()


def free_name(name: str, taken: list[Any]) -> str:
    """``name``, with as many trailing underscores as it takes to be new."""
    while name in taken:
        name += "_"
    return name


def compacted(codes: Array, n: int) -> tuple[Array, Array]:
    """Renumber ``codes``, which lie below n, without gaps.

    It returns the distinct codes, and the position of each of ``codes`` among them.
    """
    is_used = np.zeros(n, bool)
    is_used[codes] = True
    new_codes = np.cumsum(is_used, dtype=np.int32) - 1
    return np.flatnonzero(is_used), new_codes[codes]


def named_columns(X: Any, name: str = "X") -> dict[Any, Any]:
    """Each column and each level of the index as a narwhals Series, by name."""
    return _index_levels(X) | _own_columns(X, name)


def time_name_of(X: Any) -> Any:
    """The column that tells the time, whatever the ids are."""
    kinds = {name: _column_kind(column) for name, column in named_columns(X).items()}
    return _time_name(kinds, list(_index_levels(X)))


def _own_columns(X: Any, name: str = "X") -> dict[Any, Any]:
    """Each column as a narwhals Series, by name."""
    if is_from(X, "pandas", "Series"):
        X = X.to_frame("y" if X.name is None else X.name)
    if is_from(X, "pandas", "DataFrame"):
        if not X.columns.is_unique:
            raise ValueError(f"{name} has several columns of one name. Rename or drop them.")
        return {key: _wrapped(column) for key, column in X.items()}
    frame = as_frame_or_series(X)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            f"{name} must be a long frame, with a column of ids and one of times; got "
            f"{type(X).__name__}. In a pipeline, call set_output(transform='pandas'). For an array "
            "with a column per series, use MultiSeriesARRegressor."
        )
    return {column.name: column for column in frame.iter_columns()}


def _wrapped(column: Any) -> Any:
    """A pandas Series as a narwhals one, which knows no sparse dtype."""
    if is_from(column.dtype, "pandas", "SparseDtype"):
        column = column.sparse.to_dense()
    return nw.from_native(column, series_only=True)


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
        key = f"level_{i}" if name is None else name
        levels[key] = _wrapped(pd.Series(index.get_level_values(i)))
    return levels


def _first_value(column: Any) -> Any:
    """The first value that is not missing, if there is one."""
    for part in (column.head(100), column):
        for value, is_missing in zip(part.to_list(), part.is_null().to_list(), strict=True):
            if not is_missing:
                return value
    return None


def _column_kind(column: Any) -> str:
    """What a column holds: one of the `_DATE_KINDS`, "text", "integer" or "number"."""
    native = column.to_native()
    dtype = column.dtype
    if dtype.is_temporal() or hasattr(getattr(native, "dtype", None), "freq"):
        return "time"
    if dtype.is_numeric() or dtype == nw.Boolean:
        return "integer" if dtype.is_integer() else "number"
    first = _first_value(column)
    if isinstance(first, date):
        return "time"
    if isinstance(first, str) and is_iso(first):
        return "iso text"
    if isinstance(first, str) and spells_a_date(first):
        return "dated text"
    if dtype in (nw.Object, nw.Unknown) and isinstance(first, Number):
        return "integer" if isinstance(first, Integral) else "number"
    return "text"


def _as_names(id_name: Any) -> list[Any]:
    return list(id_name) if isinstance(id_name, list) else [id_name]


def _stated_id(id_column: Any, names: list[Any]) -> Any:
    """The name of the ids, or a new list of names. A tuple may be a name itself."""
    is_many = isinstance(id_column, list) or np.ndim(id_column) == 1
    if isinstance(id_column, tuple) and id_column in names:
        is_many = False
    id_name = list(id_column) if is_many else id_column
    stated = _as_names(id_name)
    if not stated or any(name not in names or stated.count(name) > 1 for name in stated):
        raise ValueError(
            f"id_column must name one of {names}, or list several of them, each once; got "
            f"{id_column!r}."
        )
    return id_name


def _time_name(kinds: dict[Any, str], levels: list[Any]) -> Any:
    if "ds" in kinds:
        return "ds"
    dates = [
        [name for name, kind in kinds.items() if kind == wanted and name != "unique_id"]
        for wanted in _DATE_KINDS
    ]
    numbers = [name for name, kind in kinds.items() if kind in ("integer", "number")]
    named = [name for name in numbers if _TIME_NAMES.fullmatch(str(name))]
    last_level = [name for name in levels[1:] if name in numbers][-1:]
    found = next(filter(None, [*dates, last_level]), named)  # in order of preference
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
    like_dates = [name for name, kind in kinds.items() if kind in ("iso text", "dated text")]
    integers = [name for name, kind in kinds.items() if kind == "integer" and name != "y"]
    in_index = []
    if len(levels) > 1:
        in_index = [name for name in levels if name in kinds]
    named = [name for name in integers if ID_NAMES.fullmatch(str(name))]
    for found in (in_index, texts, named, like_dates):  # in order of preference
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
        "id_column=. If several do so together, list them there. A frame with a single series "
        "needs no PanelRegressor."
    )
