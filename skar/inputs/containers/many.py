"""Many series as one (time, series) array."""

from typing import Any

import numpy as np

from skar.arrays import full_nan
from skar.exceptions import warn_of_input
from skar.inputs.containers.reading import LabelledArray, read_array
from skar.inputs.time.clock import Clock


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
    names = tuple(item.value_names[0] if item.value_names else None for item in items)
    is_named = all(names) and len(set(names)) == len(names)
    strays = [i for i, item in enumerate(items) if not _ends_with(longest, item)]
    for i in strays:
        labels = items[i].labels
        Clock.of(labels)  # which warns if rows are absent
        if (
            labels
            and longest.labels
            and not (labels.may_be_default and longest.labels.may_be_default)
        ):
            warn_of_input(
                "alignment",
                f"The series in the list {name} are taken to end together, but {name}[{i}] ends at "
                f"{labels.text(-1)} and the longest at {longest.labels.text(-1)}, or their steps "
                "differ. To align them by their labels, pass pandas.concat(series, axis=1). To "
                "continue each from its own end, pass bare values.",
            )
    return LabelledArray(
        values=values,
        names=names if is_named else None,
        labels=None if strays else longest.labels,
        library=longest.library,
    )


def _ends_with(longest: LabelledArray, other: LabelledArray) -> bool:
    if longest.labels is None or other.labels is None or longest.labels.kind != other.labels.kind:
        return False
    ending = longest.labels.values[len(longest.labels) - len(other.labels) :]
    return np.array_equal(ending, other.labels.values)
