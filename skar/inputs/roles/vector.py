"""What each column of X is, for a model that predicts several series at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skar.arrays import Array, has_nan
from skar.inputs.containers.reading import LabelledArray
from skar.inputs.roles.columns import ColumnRoles, Predictors, find_column
from skar.inputs.roles.recognition import SeriesColumn, match_column
from skar.storage.state import stored_as


@stored_as("vector_roles")
@dataclass(frozen=True)
class VectorRoles(ColumnRoles):
    """How to read X for several series at once.

    ``observed`` has the column of each series, in the order of the series, or else is empty.
    """

    series_names: tuple[Any, ...] = ()  # the name of each series, or else its position

    @classmethod
    def of_table(cls, X: LabelledArray, Y: LabelledArray | None, observed: Any) -> Self:
        """Work out the columns of training data.

        Without Y, the series are the columns that ``observed`` names, or else all columns of
        numbers.
        """
        columns = _stated_columns(X, observed)
        if Y is None:
            names = None if X.is_flat else X.value_names
            found = dict.fromkeys(columns, SeriesColumn(0))
            series_names = [names[i] if names else j for j, i in enumerate(columns)]
            values = X.values[:, columns]
        else:
            series_names = (None if Y.is_flat else Y.value_names) or [*range(Y.values.shape[1])]
            found = _matching_columns(X, columns, Y.values, series_names)
            values = Y.values
        if X.is_flat and X.library is None and not found:
            raise ValueError(
                "X is 1-D but is not the series y. Reshape your data with X.reshape(-1, 1) if X is "
                "a regressor."
            )
        if not series_names:
            raise ValueError("X has no column of numbers. Pass the series as its columns.")
        if len(set(series_names)) < len(series_names):
            raise ValueError(f"The series need distinct names; got {series_names[:10]}.")
        roles = cls(
            observed=found,
            regressors=tuple(i for i in range(X.values.shape[1]) if i not in found),
            names=None if X.is_flat else X.names,
            date_column=X.date_column,
            date_format=None if X.labels is None else X.labels.date_format,
            series_names=tuple(series_names),
        )
        if roles.regressors and isinstance(observed, str):
            for series in values.T:
                roles._check_regressors(X, series)
        return roles.with_levels(X, ~has_nan(values), "contrasts")

    @property
    def series_shape(self) -> tuple[int, ...]:
        return (len(self.series_names),)

    @property
    def labels(self) -> list[str]:
        """The series as a message names them."""
        return [repr(name) for name in self.series_names]

    def values_of(self, target: LabelledArray) -> Array:
        names = None if target.is_flat else target.value_names
        is_named = self.series_names != tuple(range(len(self.series_names)))
        is_other = is_named and names is not None and tuple(names) != self.series_names
        if is_other or target.values.shape[1] != len(self.series_names):
            raise ValueError(
                f"The series must be the columns {list(self.series_names[:10])}, in that order; "
                f"got {names or target.values.shape[1]}."
            )
        return target.values

    def split(self, X: LabelledArray, *, is_new: bool = False) -> Predictors:
        rows = super().split(X, is_new=is_new)
        if not self.observed:
            return rows
        series = [
            each.in_units_of_y(self.numbers_in(i, X.column(i))) for i, each in self.observed.items()
        ]
        return rows._replace(lagged={0: np.column_stack(series)})

    def describe(self) -> str:
        parts = [f"The series are {', '.join(map(repr, self.series_names))}"]
        if not self.observed:
            parts.append("X does not hold them, so new rows are forecast")
        if self.regressors:
            parts.append(f"the regressors are {', '.join(map(repr, self.regressor_names))}")
        return "; ".join(parts)


def _stated_columns(X: LabelledArray, observed: Any) -> list[int]:
    """The columns that may be series."""
    if isinstance(observed, str) and observed == "auto":
        return [i for i in range(X.values.shape[1]) if i not in X.categories]
    if not isinstance(observed, Mapping) or any(lag != 0 for lag in observed.values()):
        raise ValueError(
            "observed must be 'auto', or a dict of {column: 0} for the columns that are the "
            f"series. The model makes its own lags; got {observed!r}."
        )
    return [find_column(X, key) for key in observed]


def _matching_columns(
    X: LabelledArray, candidates: list[int], Y: Array, names: list[Any]
) -> dict[int, SeriesColumn]:
    """The column that shows each series, up to a linear rescaling. All have one, or none has."""
    found: dict[int, SeriesColumn] = {}
    absent = []
    for j, series in enumerate(Y.T):
        # The column at the series' own position is the likeliest, so it is tried first.
        free = sorted((i for i in candidates if i not in found), key=lambda i: i != j)
        for i in free:
            if match := match_column(X.values[:, i], series, 0):
                found[i] = match.reading
                break
        else:
            absent.append(names[j])
    if found and absent:
        raise ValueError(
            f"X holds some of the series, but not {absent[:10]}. Each prediction needs the past "
            "of them all, so give X a column for each, with the same transform as y."
        )
    return found
