"""Many series as one (time, series) table."""

from typing import Any

import numpy as np

from skar.arrays import full_nan
from skar.inputs.containers.table import Table, read_table


def read_many(X: Any, name: str = "X", *, min_rows: int = 1) -> Table:
    """Read a table, or a list of series, which are padded in front so that they end together.

    Sizes are not checked, as a bad series must not stop the others.
    """
    if not isinstance(X, list | tuple) or len(X) == 0 or np.ndim(X[0]) == 0:
        return read_table(X, name, min_rows=min_rows, check=False)
    tables = [read_table(each, f"{name}[{i}]", min_rows=0, check=False) for i, each in enumerate(X)]
    if any(table.values.shape[1] != 1 for table in tables):
        raise ValueError(f"Each item of the list {name} must be one series, 1-D or one column.")
    longest = max(tables, key=lambda table: len(table.values))
    n = len(longest.values)
    if n < min_rows:
        raise ValueError(f"Every series in {name} is empty. Supply some values.")
    values = full_nan(len(tables), n).T
    for column, table in zip(values.T, tables, strict=True):
        column[n - len(table.values) :] = table.values[:, 0]
    names = tuple(table.value_names[0] if table.value_names else None for table in tables)
    is_named = all(names) and len(set(names)) == len(names)
    share_dates = all(_ends_with(longest, table) for table in tables)
    stamps = longest.stamps if share_dates else None
    return Table(values, False, names if is_named else None, None, stamps, longest.library)


def _ends_with(longest: Table, other: Table) -> bool:
    if longest.stamps is None or other.stamps is None or longest.stamps.kind != other.stamps.kind:
        return False
    ending = longest.stamps.values[len(longest.stamps) - len(other.stamps) :]
    return np.array_equal(ending, other.stamps.values)
