"""Which column of a long frame names the series, and which tells the time."""

import re
from dataclasses import dataclass
from datetime import date
from numbers import Integral, Number
from typing import Any, Self

import narwhals.stable.v2 as nw

from skar.inputs.containers.reading import as_frame_or_series, is_from
from skar.inputs.time.multi_index import ID_NAMES
from skar.inputs.time.text import looks_like_a_date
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
    id_is_guessed: bool = False  # nothing but being the only integer column speaks for it

    @classmethod
    def learn(cls, X: Any, id_column: Any) -> Self:
        """Work out the parts of training data."""
        columns, levels = own_columns(X), index_levels(X)
        everything = levels | columns
        if len(next(iter(everything.values()), ())) == 0:
            raise ValueError("X is empty: it has 0 samples. Supply some rows.")
        kinds = {name: _kind(column) for name, column in everything.items()}
        is_stated = not (isinstance(id_column, str) and id_column == "auto")
        if is_stated and (isinstance(id_column, list) or id_column not in kinds):
            raise ValueError(
                f"id_column must name one of {list(kinds)}; got {id_column!r}. If several columns "
                "tell the series together, join them into one."
            )
        time_name = _time_name({k: v for k, v in kinds.items() if k != id_column}, list(levels))
        del kinds[time_name]
        id_name, is_guessed = (id_column, False) if is_stated else _id_name(kinds, list(levels))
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


def own_columns(X: Any, name: str = "X") -> dict[Any, Any]:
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


def index_levels(X: Any) -> dict[Any, Any]:
    """The levels of a pandas index, unless it merely numbers the rows."""
    if not is_from(X, "pandas", "DataFrame", "Series"):
        return {}
    import pandas as pd

    index, levels = X.index, {}
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iuf":
        return {}
    for i, name in enumerate(index.names):
        level = pd.Series(index.get_level_values(i))
        levels[f"level_{i}" if name is None else name] = nw.from_native(level, series_only=True)
    return levels


def _kind(column: Any) -> str:
    """ "time", "text", "integer" or "number"."""
    native, dtype = column.to_native(), column.dtype
    if dtype.is_temporal() or hasattr(getattr(native, "dtype", None), "freq"):
        return "time"
    if dtype.is_numeric() or dtype == nw.Boolean:
        return "integer" if dtype.is_integer() else "number"
    first = next(iter(column.head(100).drop_nulls().to_list()), None)
    if isinstance(first, date) or (isinstance(first, str) and looks_like_a_date(first)):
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
    found = dates or last_level or named
    if len(found) != 1:
        cause = (
            f"several columns that may tell the time, {found}" if found else "no column of dates"
        )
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
    in_index = [name for name in levels if name in kinds] if len(levels) > 1 else []
    named = [name for name in integers if ID_NAMES.fullmatch(str(name))]
    found = in_index or texts or named or integers
    if len(found) != 1 or (len(kinds) == 1 and not (in_index or texts or named)):
        raise unclear_id_error(found or list(kinds))
    return found[0], not (in_index or texts or named)


def unclear_id_error(names: list[Any]) -> ValueError:
    """The error for a frame that does not show which column holds the ids."""
    return ValueError(
        f"It is not plain which column tells the series apart, among {names}. Name it with "
        "id_column=. If several do so together, join them into one. A frame with a single series "
        "needs no PanelRegressor."
    )
