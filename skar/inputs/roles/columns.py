"""What each column of X is: the series, one of its lags, a regressor, a category or the dates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arguments import MAX_ORDER, whole_number
from skar.arrays import Array, full_nan
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded
from skar.inputs.containers.reading import LabelledArray, read_array
from skar.inputs.leaks.checks import check_category, check_regressors
from skar.inputs.leaks.functions_of_y import partial_copies
from skar.inputs.roles.calendar import calendar_at, calendar_values, plain_name
from skar.inputs.roles.categories import Category, Coding
from skar.inputs.roles.recognition import SeriesColumn, match_column, recognise
from skar.inputs.roles.stacked import warn_if_stacked
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.storage.state import stored_as


class Predictors(NamedTuple):
    """Rows of X, split by what they hold."""

    lagged: dict[int, Array]  # the columns that show the series, in y's units, by rising lag
    regressors: Array  # (rows, n_regressors)
    labels: TimeIndex | None  # None if the rows have none
    is_labelled_as_y: bool = False  # whether the labels are y's, which may be shifted from X's

    def take(self, rows: Array | slice) -> "Predictors":
        """Some of the rows, without their labels."""
        lagged = {lag: column[rows] for lag, column in self.lagged.items()}
        return Predictors(lagged, self.regressors[rows], None)

    @property
    def latest(self) -> Array | None:
        """The column that shows the series at the smallest lag, if there is one."""
        return next(iter(self.lagged.values()), None)


class Encoding(NamedTuple):
    """The regressors that an estimator wants to have made from categories and from dates."""

    coding: Coding = "contrasts"  # how each category becomes regressors
    calendar: tuple[str, ...] = ()  # the names of the features to make from the dates
    may_take_missing: bool = False  # whether a row may do without some of its regressors


DEFAULT_ENCODING = Encoding()


@stored_as("column_roles")
@dataclass(frozen=True)
class ColumnRoles:
    """How to read X.

    Columns count from 0 and skip the date column, so `position` is needed to index X itself. A
    model gets `n_regressors` numbers for each row: first those of X's ``regressors``, of which a
    category may have several, and then those of the ``calendar``.
    """

    observed: dict[int, SeriesColumn]  # the columns that show the series, and how
    regressors: tuple[int, ...]  # all other columns
    # The names of all of a frame's columns, the dates included.
    names: tuple[Any, ...] | None = None
    date_column: int | None = None  # the position of the dates in X
    date_format: str | None = None  # how the training dates were spelled, if not as ISO dates
    # The regressors that are categories, by column.
    categories: dict[int, Category] = field(default_factory=dict)
    calendar: tuple[str, ...] = ()  # the names of the features that are made from the dates
    static: tuple[int, ...] = ()  # the regressors that are constant within each series of a panel
    library: str | None = None  # the library of X, if it was a frame
    # By column: "int64" or "bool", where it is not a float.
    dtypes: dict[int, str] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, X: LabelledArray, y: Array | None, observed: Any, encoding: Encoding = DEFAULT_ENCODING
    ) -> Self:
        """Work out the columns of training data. Without ``y``, X is the series."""
        roles = cls.without_levels(X, y, observed, encoding.calendar)
        if not X.categories:
            return roles
        series = X.values[:, next(iter(roles.observed))] if y is None else y
        return roles.with_levels(X, ~np.isnan(series), encoding.coding)

    def with_levels(self, X: LabelledArray, is_observed: Array, coding: Coding) -> Self:
        """The roles with the levels that each category takes in the rows that have a y."""
        categories = {
            i: Category.learn(self.label(i), each, each[is_observed].counts(), coding)
            for i, each in sorted(X.categories.items())
            if i in self.regressors
        }
        return replace(self, categories=categories)

    @classmethod
    def without_levels(
        cls, X: LabelledArray, y: Array | None, observed: Any, calendar: tuple[str, ...]
    ) -> Self:
        """Work out the roles, but leave the categories' levels for later.

        A panel learns the roles from one series, and the levels from all of them.
        """
        found = _series_columns(X, y, observed)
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
            calendar=calendar,
            library=X.library if calendar or X.categories or not X.is_flat else None,
            dtypes=dict(X.dtypes),
        )
        for i in found:
            roles.numbers_in(i, X.column(i))
        if repeated := [name for name in calendar if name in (X.value_names or ())]:
            raise ValueError(
                f"X has the columns {repeated}, which calendar= would make again. Drop them from "
                "one of the two."
            )
        if roles.regressors and isinstance(observed, str) and y is not None:
            roles._check_regressors(X, y)
        return roles

    def _check_regressors(self, X: LabelledArray, y: Array) -> None:
        warn_if_stacked(X, self.regressors)
        numeric = [i for i in self.regressors if i not in X.categories]
        if numeric:
            check_regressors(
                X.values[:, numeric] if len(numeric) < self.n_values else X.values,
                y,
                names=[self.label(i) for i in numeric],
                positions=[self.position(i) for i in numeric],
                has_series=bool(self.observed),
            )
        for i in self.regressors:
            if i in X.categories:
                check_category(X.categories[i], y, self.label(i))

    @property
    def n_values(self) -> int:
        """How many columns X has, beside the dates."""
        return len(self.observed) + len(self.regressors)

    @property
    def series_shape(self) -> tuple[int, ...]:
        """The shape of one row of y."""
        return ()

    def values_of(self, target: LabelledArray) -> Array:
        """The values in new rows of y."""
        return single_series(target)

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
        """The smallest lag at which X shows the series, and at least 1."""
        nearest = min((each.lag for each in self.observed.values()), default=1)
        return max(nearest, 1)

    @property
    def n_regressors(self) -> int:
        """How many regressors the model gets."""
        extra = sum(each.width - 1 for each in self.categories.values())
        return len(self.regressors) + extra + len(self.calendar)

    @property
    def regressor_names(self) -> list[str]:
        """A name for each regressor that the model gets."""
        return self.names_for({i: self.label(i) for i in self.regressors})

    @property
    def sources(self) -> Array:
        """For each regressor that the model gets, its column of X; -1 for the calendar."""
        widths = [self.categories[i].width if i in self.categories else 1 for i in self.regressors]
        columns = np.repeat(np.array(self.regressors, np.int64), widths)
        return np.append(columns, np.full(len(self.calendar), -1))

    @property
    def are_quantities(self) -> Array:
        """For each regressor, whether it stands for neither a category nor the calendar."""
        return ~np.isin(self.sources, [-1, *self.categories])

    @property
    def varying(self) -> list[int]:
        """The columns of X whose future values a forecast needs."""
        return [i for i in self.regressors if i not in self.static]

    def names_for(self, labels: Mapping[int, str]) -> list[str]:
        """The name of each regressor that the model gets, if X's columns have these labels."""
        names = []
        for i in self.regressors:
            names += self.categories[i].names(labels[i]) if i in self.categories else [labels[i]]
        return [*names, *map(plain_name, self.calendar)]

    def labels_given(self, input_features: Any) -> dict[int, str]:
        """A label for each column, from the argument of ``get_feature_names_out``."""
        if input_features is None:
            return {i: self.label(i) for i in range(self.n_values)}
        given = [str(name) for name in np.ravel(input_features)]
        has_names = self.names is not None and all(isinstance(name, str) for name in self.names)
        if has_names and tuple(given) != self.names:
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(given) != self.n_features:
            raise ValueError(
                f"input_features should have length equal to {self.n_features}, the number of "
                f"features; got {len(given)}."
            )
        return {i: given[self.position(i)] for i in range(self.n_values)}

    def series_name(self, labels: Mapping[int, str]) -> str:
        """The label of the column that is the series itself, or else "y"."""
        return next((labels[i] for i, each in self.observed.items() if each.lag == 0), "y")

    def units_at(self, lag: int) -> SeriesColumn:
        """The column that shows the series at this lag, or else at the smallest lag."""
        by_lag = sorted(self.observed.values(), key=lambda each: (each.lag != lag, each.lag))
        return by_lag[0] if by_lag else SeriesColumn(lag)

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

    def read_columns(self, X: Any, name: str = "X", *, min_rows: int = 1) -> LabelledArray:
        """Read new rows without checking their columns. Text and dates are read as in `fit`."""
        categories = self.names_of(self.categories) if self.names else ()
        return read_array(
            X,
            name,
            min_rows=min_rows,
            min_columns=0 if self.calendar else 1,
            date_format=self.date_format,
            categories=categories,
        )

    def read(self, X: Any, estimator_name: str, name: str = "X") -> Predictors:
        """Read new rows, which must have the training columns."""
        array = self.read_columns(X, name)
        names = None
        if self.names and self.n_values:
            names = self.names_of(range(self.n_values))
        check_columns(array, names, self.n_values, estimator_name, name)
        self._warn_of_other_name(array, name)
        return self.split(array, is_new=True)

    def split(self, X: LabelledArray, *, is_new: bool = False) -> Predictors:
        """Sort the columns of X by what they hold. Only new rows can have unseen levels."""
        lagged: dict[int, Array] = {}
        for i, column in sorted(self.observed.items(), key=lambda item: item[1].lag):
            lagged.setdefault(column.lag, column.in_units_of_y(self.numbers_in(i, X.column(i))))
        columns = {i: X.column(i) for i in self.regressors}
        return Predictors(lagged, self.encode(columns, X.labels, len(X.values), is_new), X.labels)

    def encode(
        self, columns: Mapping[int, Array | Coded], labels: TimeIndex | None, n: int, is_new: bool
    ) -> Array:
        """The (n, n_regressors) values. They are NaN where ``columns`` or the dates are absent."""
        regressors = np.empty((n, self.n_regressors), order="F")
        start = 0
        for i in self.regressors:
            values = self.encode_column(i, columns[i] if i in columns else full_nan(n), is_new)
            regressors[:, start : start + values.shape[1]] = values
            start += values.shape[1]
        if self.calendar:
            regressors[:, start:] = calendar_values(self.calendar, labels, n)
        return regressors

    def encode_column(self, i: int, column: Array | Coded, is_new: bool) -> Array:
        """The regressors that stand for column i, side by side."""
        if i not in self.categories:
            return self.numbers_in(i, column)[:, None]
        category = self.categories[i]
        return category.encode(category.codes_of(self.label(i), column, is_new=is_new))

    def decode(self, y: Array, regressors: Array) -> list[Array | Coded]:
        """The columns of an X that gives this series and these regressors, without the dates."""
        columns: dict[int, Array | Coded] = {
            i: each.in_own_units(y) for i, each in self.observed.items()
        }
        sources = self.sources
        for i in self.regressors:
            values = regressors[:, sources == i]
            category = self.categories.get(i)
            columns[i] = values[:, 0] if category is None else category.decode(values)
        return [columns[i] for i in range(self.n_values)]

    def numbers_in(self, i: int, column: Array | Coded) -> Array:
        """The values of column i, which must not be text."""
        if not isinstance(column, Coded):
            return column
        if column.is_text and column.counts().any():
            raise ValueError(
                f"Column {self.label(i)!r} holds text, such as {column.levels[0]!r}, where numbers "
                "are needed. Convert it, such as with .astype(float)."
            )
        return column.numbers()

    def completed(
        self, regressors: Array, clock: Clock | None, offsets: Array, known: Array
    ) -> Array:
        """The regressors of one series, with missing calendar and static values filled in.

        The calendar follows from the rows' ``offsets`` on the clock, and the static columns from
        the ``known`` regressors.
        """
        if not np.isnan(regressors).any():
            return regressors
        sources = self.sources
        implied = full_nan(*regressors.shape)
        if self.calendar:
            implied[:, sources < 0] = calendar_at(self.calendar, clock, offsets)
        for j in np.flatnonzero(np.isin(sources, self.static)):
            implied[:, j] = np.append(np.nan, known[~np.isnan(known[:, j]), j])[-1]
        return np.where(np.isnan(regressors), implied, regressors)

    def future_regressors(self, X: LabelledArray, estimator_name: str) -> Array:
        """The regressors in rows that hold either them alone or all the training columns."""
        columns = {i: X.column(j) for i, j in self._future_columns(X, estimator_name).items()}
        return self.encode(columns, X.labels, len(X.values), is_new=True)

    def _future_columns(self, X: LabelledArray, estimator_name: str) -> dict[int, int]:
        """For each regressor's column in training, its column in the future X."""
        given = X.value_names
        if given is not None and self.names is not None:
            wanted = self.names_of(self.regressors)
            if not X.is_flat:
                if absent := [name for name in self.names_of(self.varying) if name not in given]:
                    raise ValueError(
                        f"X lacks the regressors {absent}. Supply their future values."
                    )
                # Names pick the columns only if none is repeated.
                if all(given.count(name) <= 1 == wanted.count(name) for name in wanted):
                    pairs = zip(self.regressors, wanted, strict=True)
                    return {i: given.index(name) for i, name in pairs if name in given}
            elif given[0] in self.names and given[0] not in wanted:
                raise ValueError(f"X is {given[0]!r}, and the regressors are {wanted}. Pass those.")
        for columns in (self.regressors, self.varying):
            if X.values.shape[1] == len(columns):
                self._warn_of_other_name(X, "X")
                return {i: j for j, i in enumerate(columns)}
        check_columns(X, None, self.n_values, estimator_name, "X")
        return {i: i for i in self.regressors}

    def _warn_of_other_name(self, X: LabelledArray, name: str) -> None:
        """Warn if a Series is taken for the only regressor, but bears another name."""
        if not (X.is_flat and X.names and self.names and len(self.regressors) == 1):
            return
        given = X.names[0]
        wanted = self.names_of(self.regressors)[0]
        if isinstance(given, str) and isinstance(wanted, str) and given not in ("", wanted):
            warn_of_input(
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
        names = [repr(self.label(i)) for i in self.regressors if i not in self.categories]
        if len(names) == 1:
            parts.append(f"{names[0]} is a regressor")
        elif names:
            more = f" and {len(names) - 10} more" if len(names) > 10 else ""
            parts.append(f"{', '.join(names[:10])}{more} are regressors")
        for i, category in self.categories.items():
            part = f"{self.label(i)!r} is a category of {len(category.levels)} levels"
            if category.coding == "contrasts" and len(category.levels) > 1:
                part += f", whose effects count from {category.levels[0]!r}"
            parts.append(part)
        if self.names is not None and self.date_column is not None:
            parts.append(f"{str(self.names[self.date_column])!r} tells the time")
        return f"In X, {'; '.join(parts)}"


def check_columns(
    array: LabelledArray, names: list[Any] | None, n_values: int, estimator_name: str, name: str
) -> None:
    """Refuse new rows whose numeric columns are not those of training."""
    given = None if array.is_flat else array.value_names
    if names is not None and given is not None and given != names:
        raise ValueError(
            "The feature names should match those that were passed during fit, in the same "
            f"order: {name} has {given[:10]}, and {estimator_name} was fitted on {names[:10]}."
        )
    if array.values.shape[1] != n_values:
        hint = ""
        if array.is_flat:
            hint = " Were X and y swapped? If not: Reshape your data to a row per time step."
        raise ValueError(
            f"{name} has {array.values.shape[1]} features, but {estimator_name} is expecting "
            f"{n_values} features as input.{hint}"
        )


def single_series(target: LabelledArray) -> Array:
    """The values of a y that must be one series."""
    if target.values.shape[1] != 1:
        raise ValueError(
            f"y must be one series, but has {target.values.shape[1]} columns. The arguments are "
            "fit(X, y): were they swapped? For many series, use MultiSeriesARRegressor or "
            "VARRegressor."
        )
    return target.values[:, 0]


def _series_columns(X: LabelledArray, y: Array | None, observed: Any) -> dict[int, SeriesColumn]:
    if isinstance(observed, Mapping):
        return _stated(X, y, observed)
    if not (isinstance(observed, str) and observed == "auto"):
        raise ValueError(f"observed must be 'auto' or a dict of {{column: lag}}; got {observed!r}.")
    if y is None:
        return {0: SeriesColumn(0)}
    if not X.categories:
        return recognise(X.values, y)
    numeric = [
        i for i in range(X.values.shape[1]) if i not in X.categories or not X.categories[i].is_text
    ]
    return {numeric[j]: each for j, each in recognise(X.values[:, numeric], y).items()}


def _stated(
    X: LabelledArray, y: Array | None, observed: Mapping[Any, Any]
) -> dict[int, SeriesColumn]:
    found = {}
    for key, lag in observed.items():
        i = find_column(X, key)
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
    # Failing that, a column with about y's mean and deviation is taken to be in y's units.
    deviation = np.nanstd(y)
    is_centred = abs(np.nanmean(column) - np.nanmean(y)) <= deviation
    if is_centred and deviation / 2 <= np.nanstd(column) <= 2 * deviation:
        return SeriesColumn(lag)
    return None


def _rough_rescaling(column: Array, y: Array, lag: int) -> SeriesColumn | None:
    """The line that gives a column y's mean and deviation, if that brings it near to y.

    A rounded copy of y behind a scaler needs this.
    """
    both = ~np.isnan(column + y)
    column = column[both]
    y = y[both]
    if len(y) <= 2 or column.std() == 0 or y.std() == 0:
        return None
    scale = float(y.std() / column.std())
    line = SeriesColumn(lag, centre=float(column.mean()), scale=scale, shift=float(y.mean()))
    misfit = np.mean((line.in_units_of_y(column) - y) ** 2)
    plain_misfit = np.mean((column - y) ** 2)
    if misfit < 0.2 * y.var() and plain_misfit > 2 * misfit:
        return line
    return None


def find_column(X: LabelledArray, key: Any) -> int:
    """The column that a key of ``observed`` names."""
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
