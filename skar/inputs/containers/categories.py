"""A column of categories or text, as its distinct levels and a code for each row."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array, full_nan


@dataclass(frozen=True)
class Coded:
    """A column of categories, as its levels and a code for each row."""

    levels: list[Any]  # all numbers or all text, in their declared order or else sorted
    codes: Array  # (rows,) the position in `levels` of each row's level, or -1 if it is missing
    is_declared: bool = False  # whether the dtype is one of categories, and not plain text
    is_ordered: bool = False  # whether the dtype declares an order of the levels

    @classmethod
    def of_numbers(cls, values: Array) -> Self:
        """Numbers as the levels of a category."""
        levels, codes = np.unique(values, return_inverse=True)
        return cls(levels[~np.isnan(levels)].tolist(), np.where(np.isnan(values), -1, codes))

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(self, codes=self.codes[rows])

    @property
    def is_text(self) -> bool:
        """Whether the levels are text."""
        return bool(self.levels) and isinstance(self.levels[0], str)

    def by_row(self, values: Any) -> Array:
        """Look up each row's level in ``values``, which go by level. A missing one gets NaN."""
        return np.asarray(np.append(np.asarray(values, np.float64), np.nan)[self.codes])

    def numbers(self) -> Array:
        """The rows' own values if those are numbers, and else NaN."""
        return full_nan(len(self.codes)) if self.is_text else self.by_row(self.levels)

    def counts(self) -> Array:
        """How many rows have each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]


def read_coded(column: Any) -> Coded | None:
    """The categories in a narwhals Series, or None if it holds something else."""
    dtype = column.dtype
    if dtype.is_numeric() or dtype.is_temporal() or dtype.is_nested() or dtype == nw.Boolean:
        return None
    if column.implementation.is_pandas():
        return _from_pandas(column.to_native())
    if column.implementation.is_pyarrow():
        return _from_arrow(column.to_native())
    if dtype not in (nw.String, nw.Categorical, nw.Enum):
        return None
    text = column.cast(nw.String).to_native()
    is_enum = dtype == nw.Enum
    levels = list(dtype.categories) if is_enum else sorted(text.drop_nulls().unique().to_list())
    codes = np.full(len(text), -1)
    if levels:
        codes = text.replace_strict(levels, range(len(levels))).fill_null(-1).to_numpy()
    return Coded(levels, codes.astype(np.int32), is_declared=dtype != nw.String)


def _from_pandas(column: Any) -> Coded | None:
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _as_levels(column.cat.categories.tolist())
        codes = column.cat.codes.to_numpy().astype(np.int32)
        return Coded(levels, codes, is_declared=True, is_ordered=bool(column.cat.ordered))
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow as pa

        return _from_arrow(pa.chunked_array(pa.table({"values": column.array})["values"]))
    try:
        codes, found = pd.factorize(column)
    except TypeError:  # its items are lists or the like
        return None
    levels = found.tolist()
    if not levels or not all(isinstance(level, str) for level in levels):
        return None
    return _sorted(Coded(levels, codes))


def _from_arrow(column: Any) -> Coded | None:
    import pyarrow as pa

    is_declared = pa.types.is_dictionary(column.type)
    is_ordered = is_declared and column.type.ordered
    if not is_declared:
        if "string" not in str(column.type):
            return None
        column = pa.chunked_array([pa.array(column.to_pylist(), pa.string())]).dictionary_encode()
    array = column.unify_dictionaries().combine_chunks()
    levels = array.dictionary.to_pylist()
    codes = array.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    # A null may also stand in the dictionary.
    present = [i for i, level in enumerate(levels) if level is not None and level == level]
    new_codes = np.full(len(levels) + 1, -1, np.int32)
    new_codes[present] = np.arange(len(present))
    levels = _as_levels([levels[i] for i in present])
    coded = Coded(levels, new_codes[codes], is_declared, is_ordered)
    return coded if is_ordered else _sorted(coded)


def _as_levels(values: list[Any]) -> list[Any]:
    """The values as Python numbers or text, which can be stored. Intervals become text."""
    values = [each.item() if isinstance(each, np.generic) else each for each in values]
    if all(isinstance(each, Real) for each in values):
        return values
    return [str(each) for each in values]


def _sorted(coded: Coded) -> Coded:
    order = sorted(range(len(coded.levels)), key=coded.levels.__getitem__)
    new_codes = np.append(np.argsort(order), -1).astype(np.int32)
    return replace(coded, levels=[coded.levels[i] for i in order], codes=new_codes[coded.codes])
