"""The dtypes of a long frame's ids and times, as data, so that results can be joined to the frame.

A dtype comes back only if it can hold the values. Times that outgrow int8, or the ids of a history
that are of another kind, keep the dtype that their library gives them.
"""

from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any, Self

import narwhals.stable.v2 as nw

from skar.storage.state import stored_as

# What the libraries raise if a dtype cannot hold some values.
_MISFITS = (TypeError, ValueError, OverflowError, NotImplementedError)
_POLARS_OPTIONS = ("time_unit", "time_zone", "precision", "scale")


@stored_as("column_type")
@dataclass(frozen=True)
class ColumnType:
    """The dtype of a column, as plain data."""

    library: str  # "pandas", "polars" or "pyarrow"
    # The library's own name; "arrow"; "date" for Python's dates; None to have it inferred.
    name: str | None = None
    options: Any = None  # polars' arguments, or an Arrow schema in Arrow's own format
    is_category: bool = False  # if so, `name` is the dtype of the categories
    categories: list[Any] | None = None  # if the dtype lists them
    is_ordered: bool = False

    @classmethod
    def of(cls, column: Any) -> Self:
        """The dtype of a narwhals Series."""
        library = column.implementation.value
        native = column.to_native()
        if library == "pyarrow":
            return cls(library, "arrow", _arrow_schema(native.type))
        if library == "pandas":
            return cls._of_pandas(native.dtype)
        if library != "polars":
            return cls(library)
        dtype = native.dtype
        if column.dtype == nw.Enum:
            return cls(library, "String", {}, True, dtype.categories.to_list())
        if column.dtype == nw.Categorical:
            return cls(library, "String", {}, True)
        options = {key: getattr(dtype, key) for key in _POLARS_OPTIONS if hasattr(dtype, key)}
        return cls(library, dtype.base_type().__name__, options)

    @classmethod
    def of_times(cls, column: Any, first: Any) -> Self | None:
        """The dtype of a column whose first time is ``first``.

        It is None for text and categories, which come back as dates.
        """
        if isinstance(first, str) or column.dtype in (nw.Categorical, nw.Enum):
            return None
        found = cls.of(column)
        if found.name == "object" and isinstance(first, date) and not isinstance(first, datetime):
            return replace(found, name="date")
        return found

    @classmethod
    def _of_pandas(cls, dtype: Any) -> Self:
        import pandas as pd

        if isinstance(dtype, pd.CategoricalDtype):
            return replace(
                cls._of_pandas(dtype.categories.dtype),
                is_category=True,
                categories=dtype.categories.tolist(),
                is_ordered=bool(dtype.ordered),
            )
        if isinstance(dtype, pd.ArrowDtype):
            return cls("pandas", "arrow", _arrow_schema(dtype.pyarrow_dtype))
        if dtype.name == "string":
            return cls("pandas", f"string[{dtype.storage}]")
        # The values of other dtypes, such as periods and dates in a zone, tell them in full.
        is_named = dtype.name in ("object", "str") or dtype.kind in "iufb"
        return cls("pandas", dtype.name if is_named else None)

    def without_categories(self) -> Self:
        """The dtype of the categories themselves."""
        return replace(self, is_category=False, categories=None, is_ordered=False)

    def ids(self, values: list[Any], positions: Any) -> Any:
        """The column of ``values`` at ``positions``. A new value becomes a further category."""
        categories = None
        if self.categories is not None:
            categories = list(dict.fromkeys([*self.categories, *values]))
        if self.library == "pandas":
            import pandas as pd

            column = self._exactly(values)
            if self.is_category:
                listed = None if categories is None else pd.Index(self._exactly(categories))
                column = column.astype(pd.CategoricalDtype(listed, self.is_ordered))
            return column.take(positions).reset_index(drop=True)
        column = self._exactly(values)
        if self.library == "pyarrow":
            return _take_arrow(column, positions, is_category=self.is_category)
        wrapped = nw.from_native(column, series_only=True)
        if self.is_category and wrapped.dtype == nw.String:
            wrapped = wrapped.cast(nw.Categorical if categories is None else nw.Enum(categories))
        return wrapped[positions].to_native()

    def times(self, labels: Any) -> Any:
        """Native labels, or an array of numbers, as a column of this dtype."""
        if self.library == "pandas":
            import pandas as pd

            column = pd.Series(labels)
            if self.name == "date":
                return column.dt.date
        elif hasattr(labels, "__array_interface__"):
            column = self._inferred(labels)
        else:
            column = labels
        if self.name is None:
            return column
        try:
            cast = self._cast(column)
        except _MISFITS:
            return column
        # NumPy lets integers wrap around, and polars turns those that do not fit into nulls.
        if nw.from_native(column, series_only=True).dtype.is_integer():
            return cast if _as_list(cast) == _as_list(column) else column
        return cast

    def _exactly(self, values: list[Any]) -> Any:
        """A column of these values: in this dtype if it holds them exactly, else as inferred."""
        if self.name is not None:
            try:
                column = self._typed(values)
            except _MISFITS:
                return self._inferred(values)
            if _as_list(column) == values:
                return column
        return self._inferred(values)

    def _inferred(self, values: Any) -> Any:
        if self.library == "pandas":
            import pandas as pd

            return pd.Series(values)
        backend: Any = self.library
        return nw.new_series("", values, backend=backend).to_native()

    def _typed(self, values: list[Any]) -> Any:
        if self.library == "pandas":
            import pandas as pd

            return pd.Series(values, dtype=self._dtype())
        if self.library == "polars":
            import polars as pl

            return pl.Series(values, dtype=self._dtype(), strict=False)
        import pyarrow as pa

        return pa.chunked_array([pa.array(values, self._dtype())])

    def _cast(self, column: Any) -> Any:
        if self.library == "polars":
            return column.cast(self._dtype(), strict=False)
        if self.library == "pyarrow":
            return column.cast(self._dtype())
        if self.name == "arrow":
            import pandas as pd
            import pyarrow as pa

            cast = pa.array(column).cast(self._dtype().pyarrow_dtype)
            return pd.Series(pd.arrays.ArrowExtensionArray(cast))
        return column.astype(self._dtype())

    def _dtype(self) -> Any:
        if self.library == "polars":
            import polars as pl

            return getattr(pl, str(self.name))(**self.options)
        if self.name != "arrow":
            return self.name
        import pyarrow as pa

        arrow_type = pa.ipc.read_schema(pa.py_buffer(self.options)).types[0]
        if self.library == "pyarrow":
            return arrow_type
        import pandas as pd

        return pd.ArrowDtype(arrow_type)


def _arrow_schema(arrow_type: Any) -> bytes:
    import pyarrow as pa

    return bytes(pa.schema([("", arrow_type)]).serialize().to_pybytes())


def _take_arrow(column: Any, positions: Any, *, is_category: bool) -> Any:
    import pyarrow as pa

    if is_category:
        column = column.dictionary_encode()
    try:
        return column.take(positions)
    except NotImplementedError:  # as for views of strings
        values = column.to_pylist()
        return pa.chunked_array([pa.array([values[i] for i in positions], column.type)])


def _as_list(column: Any) -> list[Any]:
    return list(column.to_pylist() if hasattr(column, "to_pylist") else column.to_list())
