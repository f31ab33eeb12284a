"""What each column of X is: an observation of the series, a regressor or the dates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arguments import MAX_ORDER, whole_number
from skar.arrays import Array, full_nan
from skar.inputs.containers.table import Table, read_table
from skar.inputs.roles.leaks import find_leak
from skar.inputs.roles.recognition import Observation, match_column, recognise
from skar.inputs.time.stamps import Stamps
from skar.storage.state import stored_as


class Rows(NamedTuple):
    """Rows of X, split by what they hold. Observations are in y's units."""

    lagged: dict[int, Array]  # by lag, rising
    regressors: Array
    stamps: Stamps | None

    @property
    def shown(self) -> Array | None:
        """The column of observations that is nearest in time."""
        return next(iter(self.lagged.values()), None)

    def series(self) -> tuple[Array, Array]:
        """The values that the columns show of the series: before the rows, and at them."""
        n, depth = len(self.regressors), max(self.lagged, default=0)
        values = full_nan(depth + n)
        for lag, column in self.lagged.items():
            target = values[depth - lag : depth - lag + n]
            np.copyto(target, column, where=np.isnan(target))
        return values[:depth], values[depth:]


@stored_as("columns")
@dataclass(frozen=True)
class Columns:
    """How to read X. ``observed`` and ``regressors`` count columns without the date column."""

    observed: dict[int, Observation]
    regressors: tuple[int, ...]
    names: tuple[Any, ...] | None = None  # of a frame's columns, all of them
    date_column: int | None = None

    @classmethod
    def learn(cls, table: Table, y: Array | None, observed: Any) -> Self:
        """Work out the columns of training data. Without ``y``, the table is the series."""
        k = table.values.shape[1]
        if isinstance(observed, Mapping):
            found = _stated(table, y, observed)
        elif not (isinstance(observed, str) and observed == "auto"):
            raise ValueError(
                f"observed must be 'auto' or a dict of {{column: lag}}; got {observed!r}."
            )
        else:
            found = {0: Observation(0)} if y is None else recognise(table.values, y)
        names = None if table.is_flat else table.names
        columns = cls(found, tuple(i for i in range(k) if i not in found), names, table.date_column)
        if table.is_flat and columns.lags != {0: 0}:
            raise ValueError(
                "X is 1-D but is not the series y. The arguments are fit(X, y): were they "
                "swapped? Call fit(series) for the series alone. Reshape your data with "
                "X.reshape(-1, 1) if X is a regressor or holds earlier values of y."
            )
        if isinstance(observed, str) and y is not None:
            columns._refuse_leak(table, y)
        return columns

    @property
    def n_values(self) -> int:
        """How many numeric columns X has."""
        return len(self.observed) + len(self.regressors)

    @property
    def n_features(self) -> int:
        """How many columns X has."""
        return self.n_values + (self.date_column is not None)

    @property
    def lags(self) -> dict[int, int]:
        """The lag of each observed column, by its position in X."""
        return {self.position(i): each.lag for i, each in self.observed.items()}

    def position(self, i: int) -> int:
        """The position in X of column ``i``."""
        return i + (self.date_column is not None and i >= self.date_column)

    def label(self, i: int) -> str:
        """A name for column ``i``."""
        return f"x{self.position(i)}" if self.names is None else str(self.names[self.position(i)])

    def read(self, X: Any, owner: str, name: str = "X") -> Rows:
        """Read new rows, which must have the training columns."""
        table = read_table(X, name)
        names = self.names and [self.names[self.position(i)] for i in range(self.n_values)]
        check_columns(table, names or None, self.n_values, owner, name)
        return self.split(table)

    def split(self, table: Table) -> Rows:
        """Sort the columns of ``table`` by what they hold."""
        lagged: dict[int, Array] = {}
        for i, observation in sorted(self.observed.items(), key=lambda item: item[1].lag):
            lagged.setdefault(observation.lag, observation.in_units_of_y(table.values[:, i]))
        return Rows(lagged, table.values[:, list(self.regressors)], table.stamps)

    def future_regressors(self, table: Table, owner: str) -> Array:
        """The regressors in a table that holds either them alone or all the training columns."""
        if table.value_names is not None and self.names is not None and not table.is_flat:
            wanted = [self.names[self.position(i)] for i in self.regressors]
            if absent := [name for name in wanted if name not in table.value_names]:
                raise ValueError(f"X lacks the regressors {absent}. Supply their future values.")
            return table.values[:, [table.value_names.index(name) for name in wanted]]
        if table.values.shape[1] == len(self.regressors):
            return table.values
        check_columns(table, None, self.n_values, owner, "X")
        return self.split(table).regressors

    def _refuse_leak(self, table: Table, y: Array) -> None:
        leak = find_leak(table.values[:, list(self.regressors)], y) if self.regressors else None
        if leak is not None:
            raise ValueError(
                f"Column {self.label(self.regressors[leak])!r} of X is a function of the same "
                "row's y, so it would leak the answer into each prediction. Drop it, or transform "
                "y too and pass the transformed series as both X and y. If it is a true "
                f"regressor, known in advance, say so with observed={self.lags}."
            )


def check_columns(
    table: Table, names: list[Any] | None, n_values: int, owner: str, name: str
) -> None:
    """Refuse new rows whose numeric columns are not those of training."""
    given = None if table.is_flat else table.value_names
    if names is not None and given is not None and given != names:
        raise ValueError(
            "The feature names should match those that were passed during fit, in the same "
            f"order: {name} has {given[:10]}, and {owner} was fitted on {names[:10]}."
        )
    if table.values.shape[1] != n_values:
        hint = " Reshape your data to a row per time step." if table.is_flat else ""
        raise ValueError(
            f"{name} has {table.values.shape[1]} features, but {owner} is expecting {n_values} "
            f"features as input.{hint}"
        )


def _stated(table: Table, y: Array | None, observed: Mapping[Any, Any]) -> dict[int, Observation]:
    found = {}
    for key, lag in observed.items():
        i, lag = _find_column(table, key), whole_number(f"observed[{key!r}]", lag, high=MAX_ORDER)
        column = table.values[:, i]
        match = None if y is None else match_column(column, y, lag)
        if match is None and y is not None and not _has_the_range_of(column, y):
            raise ValueError(
                f"observed= says that column {key!r} is y at lag {lag}, but it is neither in y's "
                "units nor a linear rescaling of that. Correct the lag, or leave the column out "
                "of observed= to use it as a regressor."
            )
        found[i] = Observation(lag) if match is None else match[0]
    if y is None and not any(each.lag == 0 for each in found.values()):
        raise ValueError(
            "Without y, X must hold the series, but observed= names no column at lag 0. Pass y."
        )
    return dict(sorted(found.items()))


def _find_column(table: Table, key: Any) -> int:
    names = table.value_names or []
    if isinstance(key, int | np.integer) and key in table.positions:
        return table.positions.index(int(key))
    if key in names:
        return names.index(key)
    raise ValueError(
        f"observed= names the column {key!r}, but the numeric columns of X are "
        f"{names or table.positions}. Use one of those."
    )


def _has_the_range_of(column: Array, y: Array) -> bool:
    if np.isnan(column).all():
        return True
    spread = np.nanstd(y)
    is_centred = abs(np.nanmean(column) - np.nanmean(y)) <= spread
    return bool(is_centred and spread / 2 <= np.nanstd(column) <= 2 * spread)
