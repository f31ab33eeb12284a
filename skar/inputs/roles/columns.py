"""What each column of X is: the series, one of its lags, a regressor or the dates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arguments import MAX_ORDER, whole_number
from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.reading import LabelledArray, read_array
from skar.inputs.roles.evidence import check_regressors
from skar.inputs.roles.functions_of_y import partial_copies
from skar.inputs.roles.recognition import SeriesColumn, match_column, recognise
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import ID_NAMES, PANEL_ADVICE
from skar.storage.state import stored_as


class Predictors(NamedTuple):
    """Rows of X, split by what they hold."""

    lagged: dict[int, Array]  # the series in y's units, by lag, rising
    regressors: Array
    labels: TimeIndex | None
    is_labelled_as_y: bool = False  # whether the labels are y's, which may be shifted from X's

    def take(self, rows: Array | slice) -> "Predictors":
        """Some of the rows, without their labels."""
        lagged = {lag: column[rows] for lag, column in self.lagged.items()}
        return Predictors(lagged, self.regressors[rows], None)

    @property
    def latest(self) -> Array | None:
        """The column of the series that is nearest in time."""
        return next(iter(self.lagged.values()), None)


@stored_as("column_roles")
@dataclass(frozen=True)
class ColumnRoles:
    """How to read X. ``observed`` and ``regressors`` count columns without the date column."""

    observed: dict[int, SeriesColumn]
    regressors: tuple[int, ...]
    names: tuple[Any, ...] | None = None  # of a frame's columns, all of them
    date_column: int | None = None
    date_format: str | None = None  # how the training dates were spelled, if not as ISO dates

    @classmethod
    def learn(cls, X: LabelledArray, y: Array | None, observed: Any) -> Self:
        """Work out the columns of training data. Without ``y``, X is the series."""
        if isinstance(observed, Mapping):
            found = _stated(X, y, observed)
        elif not (isinstance(observed, str) and observed == "auto"):
            raise ValueError(
                f"observed must be 'auto' or a dict of {{column: lag}}; got {observed!r}."
            )
        elif y is None:
            found = {0: SeriesColumn(0)}
        else:
            found = recognise(X.values, y)
        is_lone_regressor = X.is_flat and not found
        if is_lone_regressor and X.library is None and isinstance(observed, str):
            raise ValueError(
                "X is 1-D but is not the series y. The arguments are fit(X, y): were they "
                "swapped? Call fit(series) for the series alone. Reshape your data with "
                "X.reshape(-1, 1) if X is a regressor."
            )
        is_named = True
        if X.is_flat:
            # The name of a Series matters only if it is a regressor.
            is_named = is_lone_regressor and X.names is not None and bool(X.names[0])
        roles = cls(
            observed=found,
            regressors=tuple(i for i in range(X.values.shape[1]) if i not in found),
            names=X.names if is_named else None,
            date_column=X.date_column,
            date_format=None if X.labels is None else X.labels.date_format,
        )
        if roles.regressors and isinstance(observed, str) and y is not None:
            _warn_of_ids(X, roles.regressors)
            check_regressors(
                X.values[:, list(roles.regressors)] if found else X.values,
                y,
                names=roles.regressor_names,
                positions=[roles.position(i) for i in roles.regressors],
                has_series=bool(found),
            )
        return roles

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

    @property
    def horizon(self) -> int:
        """How many steps before a row its latest known value of the series lies."""
        nearest = min((each.lag for each in self.observed.values()), default=1)
        return max(nearest, 1)

    @property
    def regressor_names(self) -> list[str]:
        """A name for each regressor."""
        return [self.label(i) for i in self.regressors]

    def position(self, i: int) -> int:
        """The position in X of column ``i``."""
        if self.date_column is not None and i >= self.date_column:
            return i + 1
        return i

    def names_of(self, columns: Iterable[int]) -> list[Any]:
        """The frame's own names for ``columns``. Training must have been on a frame."""
        assert self.names is not None
        return [self.names[self.position(i)] for i in columns]

    def label(self, i: int) -> str:
        """A name for column ``i``."""
        if self.names is None:
            return f"x{self.position(i)}"
        return str(self.names[self.position(i)])

    def read(self, X: Any, owner: str, name: str = "X") -> Predictors:
        """Read new rows, which must have the training columns."""
        array = read_array(X, name, date_format=self.date_format)
        names = None
        if self.names and self.n_values:
            names = self.names_of(range(self.n_values))
        check_columns(array, names, self.n_values, owner, name)
        self._warn_of_other_name(array, name)
        return self.split(array)

    def split(self, X: LabelledArray) -> Predictors:
        """Sort the columns of X by what they hold."""
        lagged: dict[int, Array] = {}
        for i, column in sorted(self.observed.items(), key=lambda item: item[1].lag):
            lagged.setdefault(column.lag, column.in_units_of_y(X.values[:, i]))
        return Predictors(lagged, X.values[:, list(self.regressors)], X.labels)

    def future_regressors(self, X: LabelledArray, owner: str) -> Array:
        """The regressors in rows that hold either them alone or all the training columns."""
        given = X.value_names
        if given is not None and self.names is not None:
            wanted = self.names_of(self.regressors)
            if not X.is_flat:
                if absent := [name for name in wanted if name not in given]:
                    raise ValueError(
                        f"X lacks the regressors {absent}. Supply their future values."
                    )
                # Names pick the columns only if none is repeated.
                if all(given.count(name) == 1 == wanted.count(name) for name in wanted):
                    return X.values[:, [given.index(name) for name in wanted]]
            elif given[0] in self.names and given[0] not in wanted:
                raise ValueError(f"X is {given[0]!r}, and the regressors are {wanted}. Pass those.")
        if X.values.shape[1] == len(self.regressors):
            self._warn_of_other_name(X, "X")
            return X.values
        check_columns(X, None, self.n_values, owner, "X")
        return self.split(X).regressors

    def _warn_of_other_name(self, X: LabelledArray, name: str) -> None:
        """A Series passes for any single column, but its name may show that it is another."""
        if not (X.is_flat and X.names and self.names and len(self.regressors) == 1):
            return
        given = X.names[0]
        wanted = self.names_of(self.regressors)[0]
        if isinstance(given, str) and isinstance(wanted, str) and given not in ("", wanted):
            warn_of_input(
                "name",
                f"{name} is named {given!r}, and is taken for the regressor {wanted!r} all the "
                "same. The arguments are (X, y): were they swapped? If it is that regressor, "
                "rename it.",
            )

    def describe(self) -> str:
        """What each column was taken for, in words."""
        if self.names is None and self.lags == {0: 0} and not self.regressors:
            return "X is the series"
        parts = []
        for i, column in self.observed.items():
            at_lag = f" at lag {column.lag}" if column.lag else ""
            parts.append(f"{self.label(i)!r} is the series{at_lag}")
        if len(parts) > 4:
            lags = sorted(self.lags.values())
            parts = [f"{len(lags)} columns are the series at lags {lags[0]} to {lags[-1]}"]
        if not parts:
            parts = ["no column is the series, so new rows are forecast"]
        names = [repr(name) for name in self.regressor_names]
        if len(names) == 1:
            parts.append(f"{names[0]} is a regressor")
        elif names:
            more = f" and {len(names) - 10} more" if len(names) > 10 else ""
            parts.append(f"{', '.join(names[:10])}{more} are regressors")
        if self.names is not None and self.date_column is not None:
            parts.append(f"{str(self.names[self.date_column])!r} tells the time")
        return f"In X, {'; '.join(parts)}"


def check_columns(
    array: LabelledArray, names: list[Any] | None, n_values: int, owner: str, name: str
) -> None:
    """Refuse new rows whose numeric columns are not those of training."""
    given = None if array.is_flat else array.value_names
    if names is not None and given is not None and given != names:
        raise ValueError(
            "The feature names should match those that were passed during fit, in the same "
            f"order: {name} has {given[:10]}, and {owner} was fitted on {names[:10]}."
        )
    if array.values.shape[1] != n_values:
        hint = ""
        if array.is_flat:
            hint = " Were X and y swapped? If not: Reshape your data to a row per time step."
        raise ValueError(
            f"{name} has {array.values.shape[1]} features, but {owner} is expecting {n_values} "
            f"features as input.{hint}"
        )


def _warn_of_ids(X: LabelledArray, regressors: tuple[int, ...]) -> None:
    """A long frame whose ids and times are both numbers looks like one series with regressors."""
    names = X.value_names
    if not names:
        return
    for i in regressors:
        if not ID_NAMES.fullmatch(str(names[i])):
            continue
        n_ids = len(np.unique(X.values[:, i]))
        if 1 < n_ids <= len(X.values) / 2:
            warn_of_input(
                "panel",
                f"Column {names[i]!r} looks like the ids of several series, but it is taken for a "
                f"regressor, and the rows for one series. {PANEL_ADVICE} If it is a regressor, "
                "rename it.",
            )


def _stated(
    X: LabelledArray, y: Array | None, observed: Mapping[Any, Any]
) -> dict[int, SeriesColumn]:
    found = {}
    for key, lag in observed.items():
        i = _find_column(X, key)
        lag = whole_number(f"observed[{key!r}]", lag, high=MAX_ORDER)
        if y is None:
            found[i] = SeriesColumn(lag)
            continue
        reading = _stated_reading(X.values[:, i], y, lag)
        if reading is None:
            raise ValueError(
                f"observed= says that column {key!r} is y at lag {lag}, but it is neither in y's "
                "units nor a linear rescaling of that. Correct the lag, or give the column the "
                "same transform as y."
            )
        found[i] = reading
    if y is None and not any(each.lag == 0 for each in found.values()):
        raise ValueError(
            "Without y, X must hold the series, but observed= names no column at lag 0. Pass y."
        )
    return dict(sorted(found.items()))


def _stated_reading(column: Array, y: Array, lag: int) -> SeriesColumn | None:
    """How a column that is said to be y at ``lag`` converts to y's units, if it can be y at all."""
    if match := match_column(column, y, lag):
        return match.reading
    if np.isnan(column).all():
        return SeriesColumn(lag)
    later = column[lag:]
    earlier = y[: max(len(y) - lag, 0)]
    if copy := partial_copies(later[:, None], earlier).get(0):
        return copy._replace(lag=lag)
    if line := _rough_rescaling(later, earlier, lag):
        return line
    # Failing that, a column with about y's mean and spread is taken to be in y's units.
    spread = np.nanstd(y)
    is_centred = abs(np.nanmean(column) - np.nanmean(y)) <= spread
    if is_centred and spread / 2 <= np.nanstd(column) <= 2 * spread:
        return SeriesColumn(lag)
    return None


def _rough_rescaling(column: Array, y: Array, lag: int) -> SeriesColumn | None:
    """The line that gives a column y's mean and spread, if that brings it much closer to y.

    A rounded copy of y behind a scaler needs this.
    """
    both = ~np.isnan(column + y)
    column = column[both]
    y = y[both]
    if len(y) <= 2 or column.std() == 0 or y.std() == 0:
        return None
    scale = float(y.std() / column.std())
    line = SeriesColumn(lag, origin=float(column.mean()), scale=scale, shift=float(y.mean()))
    misfit = np.mean((line.in_units_of_y(column) - y) ** 2)
    plain_misfit = np.mean((column - y) ** 2)
    if misfit < 0.2 * y.var() and plain_misfit > 2 * misfit:
        return line
    return None


def _find_column(X: LabelledArray, key: Any) -> int:
    names = X.value_names or []
    if isinstance(key, int | np.integer) and key in X.positions:
        return X.positions.index(int(key))
    if names.count(key) > 1:
        raise ValueError(f"X has several columns named {key!r}. Use positions in observed=.")
    if key in names:
        return names.index(key)
    raise ValueError(
        f"observed= names the column {key!r}, but the numeric columns of X are "
        f"{names or X.positions}. Use one of those."
    )
