"""The features that the estimator of a `LagRegressor` gets, from a table of [terms, regressors].

No tag says reliably what an estimator takes, least of all a pipeline. So it is offered the forms
from the richest to the plainest, and keeps the first that it can be fitted to: a frame with its
categories, a frame with indicators in their place, and an array.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded
from skar.inputs.containers.frames import frame_of_columns, make_frame
from skar.inputs.roles.categories import UNSEEN, Category
from skar.inputs.roles.columns import ColumnRoles
from skar.lags.recursion import LagTerms
from skar.storage.state import stored_as

_TRIAL_ROWS = 100


@stored_as("term_units")
@dataclass(frozen=True)
class TermUnits:
    """The map from y's units to the units in which X brought the series."""

    scales: Array  # (terms,) each term is multiplied by its scale
    shifts: Array  # (terms,) and then its shift is added

    @classmethod
    def of(cls, terms: LagTerms, roles: ColumnRoles) -> Self | None:
        """The map for these terms, or None if X shows the series in y's own units."""
        if all(each.is_plain for each in roles.observed.values()):
            return None
        lags = [*terms.lags, *(terms.window_lag for _ in terms.windows)]
        readings = [roles.units_at(lag) for lag in lags]
        scales = np.array([1 / each.scale for each in readings])
        shifts = np.array([each.in_own_units(np.zeros(())) for each in readings])
        return cls(scales, 0 * shifts if terms.diff else shifts)  # a shift cancels in a difference

    def apply(self, table: Array) -> Array:
        """The table with its first columns, the terms, in X's units."""
        n_terms = len(self.scales)
        return np.hstack([table[:, :n_terms] * self.scales + self.shifts, table[:, n_terms:]])


@stored_as("features")
@dataclass(frozen=True)
class Features:
    """How the estimator gets each column of the table.

    The keys of the dicts are positions in the table of [terms, regressors].
    """

    names: tuple[str, ...]  # of the table's columns
    library: str | None = None  # the library of the frame to make, or None for an array
    # The columns that hold the codes of a category.
    categories: dict[int, Category] = field(default_factory=dict)
    # The calendar features that are given as indicators, with a level for each value.
    calendar: dict[int, Category] = field(default_factory=dict)
    # "int64" or "bool", for columns that are not floats; "object" or "string" for plain text.
    dtypes: dict[int, str] = field(default_factory=dict)
    units: TermUnits | None = None
    # Indicators stand only for the levels that occur in the table, as does a constant category.
    # These are the rising codes that X has for them.
    present_codes: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        estimator: Any,
        terms: LagTerms,
        roles: ColumnRoles,
        table: Array,
        units: TermUnits | None,
    ) -> Self:
        """The richest form: a frame with its categories and dtypes, if X was a frame."""
        names = column_names(terms, roles, roles.labels_given(None))
        categories = {}
        dtypes = {}
        for j, i in enumerate(roles.sources.tolist() if roles.n_regressors else (), terms.width):
            dtype = "int64" if i < 0 else roles.dtypes.get(i)
            if i in roles.categories:
                categories[j] = roles.categories[i]
            elif dtype and _fits_dtype(table[:, j], dtype):
                dtypes[j] = dtype
        library = _frame_library(roles, estimator) if len(set(names)) == len(names) else None
        features = cls(tuple(names), library, categories, dtypes=dtypes, units=units)
        return features._with_text(estimator, table[:1])

    def _with_text(self, estimator: Any, row: Array) -> Self:
        """The form with plain text for each category that the estimator selects only as that."""
        selectors = [part for part in _parts(estimator) if hasattr(part, "dtype_include")]
        if not selectors or self.library != "pandas" or not self.categories:
            return self

        def selected(features: Self) -> set[str]:
            return {name for select in selectors for name in select(features.make(row))}

        dtypes = dict(self.dtypes)
        for dtype in ("string", "object"):
            texts = {j: dtype for j, each in self.categories.items() if each.is_text}
            gained = selected(replace(self, dtypes=self.dtypes | texts)) - selected(self)
            dtypes |= {j: dtype for j in texts if self.names[j] in gained}
        return replace(self, dtypes=dtypes)

    def names_out(self, names: tuple[str, ...]) -> list[str]:
        """The name of each feature, if the columns of the table have these."""
        expanded = self.categories | self.calendar
        found = []
        for j, name in enumerate(names):
            found += expanded[j].names(name) if j in expanded else [name]
        return found

    def make(self, table: Array) -> Any:
        """The X that the estimator gets. An `UNSEEN` level of a category becomes missing."""
        if self.units is not None:
            table = self.units.apply(table)
        if not (self.categories or self.calendar):
            if self.library is None:
                return table
            if not self.dtypes:
                return make_frame(table, list(self.names), None, self.library)
        columns: list[Any] = []
        for j, values in enumerate(table.T):
            category = self.categories.get(j)
            if j in self.calendar:
                category = self.calendar[j]
                values = category.codes_of(self.names[j], values, is_new=True)
            elif j in self.present_codes:
                present = self.present_codes[j]
                others = np.where(np.isnan(values), np.nan, UNSEEN)
                values = np.where(
                    np.isin(values, present), np.searchsorted(present, values), others
                )
            if category is None:
                is_whole = j in self.dtypes and _fits_dtype(values, self.dtypes[j])
                columns.append(values.astype(self.dtypes[j]) if is_whole else values)
            elif category.coding == "codes":
                columns.append(category.column_of(values))
            else:
                columns.extend(category.encode(values).T)
        if self.library is None:
            return np.column_stack(columns).astype(np.float64)
        names = self.names_out(self.names)
        frame = frame_of_columns(dict(zip(names, columns, strict=True)), self.library)
        texts = {self.names[j]: self.dtypes[j] for j in self.handed_over if j in self.dtypes}
        return frame.astype(texts) if texts else frame

    @property
    def handed_over(self) -> list[int]:
        """The columns that the estimator gets as categories."""
        return [j for j, each in self.categories.items() if each.coding == "codes"]

    def forms(self, estimator: Any, table: Array, target: Array, n_calendar: int) -> Iterator[Self]:
        """The forms to offer, in order. The estimator must never take a level for a number."""
        calendar = {}
        first = len(self.names) - n_calendar
        # A slope on the hour is of no use to a linear model, unless it picks the hour out itself.
        if (
            n_calendar
            and _is_linear(estimator)
            and _last_picked(estimator, len(self.names)) < first
        ):
            for j in range(first, len(self.names)):
                if self.names[j] != "year":
                    calendar[j] = _as_category(self.names[j], table[:, j])
        if not self.categories and not calendar:
            yield self
            if self.library is not None:
                yield replace(self, library=None)
            return
        is_frame = self.library is not None
        is_taken = False
        for named in self._spellings() if is_frame else ():
            if is_taken := named._takes_categories(estimator, table, target, calendar):
                yield named._without_idle_levels(table)
                break
        indicated = replace(self._with_indicators(table), calendar=calendar)
        yield indicated
        if is_frame:
            yield replace(indicated, library=None)
        if is_frame and not is_taken:  # it asks for these columns by name, but not as categories
            yield self

    def _spellings(self) -> Iterator[Self]:
        """The form itself, and then with plain names. LightGBM refuses brackets and commas."""
        yield self
        plain = tuple(re.sub(r"\W", "_", name) for name in self.names)
        if plain != self.names and len(set(plain)) == len(plain):
            yield replace(self, names=plain)

    def _without_idle_levels(self, table: Array) -> Self:
        """The form in which a constant category has one level, of the many that a panel has."""
        constant = [j for j in self.categories if (table[:, j] == table[0, j]).all()]
        return self._with_present_levels(table, constant)

    def _with_indicators(self, table: Array) -> Self:
        present = self._with_present_levels(table, list(self.categories))
        categories = {
            j: replace(each, coding="contrasts") for j, each in present.categories.items()
        }
        for j, category in categories.items():
            category.check_width(self.names[j])
        return replace(present, categories=categories)

    def _with_present_levels(self, table: Array, columns: list[int]) -> Self:
        categories = dict(self.categories)
        present_codes = {}
        for j in columns:
            codes = table[table[:, j] >= 0, j].astype(np.int64)
            present_codes[j], counts = np.unique(codes, return_counts=True)
            if len(counts):
                categories[j] = categories[j].among(present_codes[j], counts)
        return replace(self, categories=categories, present_codes=present_codes)

    def _takes_categories(
        self, estimator: Any, table: Array, target: Array, calendar: dict[int, Category]
    ) -> bool:
        """Whether the estimator can be fitted to a few rows whose levels are made text."""
        rows = np.linspace(0, len(table) - 1, min(len(table), _TRIAL_ROWS)).astype(int)
        sample = table[rows]
        disguised = {}
        for j, category in (self.categories | calendar).items():
            levels, sample[:, j] = np.unique(np.nan_to_num(sample[:, j]), return_inverse=True)
            names = tuple(f"level {i}" for i in range(len(levels)))
            disguised[j] = replace(category, levels=names, coding="codes")
        sample = np.nan_to_num(sample)
        try:
            with warnings.catch_warnings(action="ignore"):
                clone(estimator).fit(replace(self, categories=disguised).make(sample), target[rows])
        except Exception:  # of whatever kind the estimator raises
            return False
        return True


def column_names(terms: LagTerms, roles: ColumnRoles, labels: Mapping[int, str]) -> list[str]:
    """The names of the table's columns, if the columns of X have these labels."""
    return terms.names(roles.series_name(labels)) + roles.names_for(labels)


def fit_estimator(
    estimator: Any, richest: Features, table: Array, target: Array, n_calendar: int
) -> tuple[Any, Features, Array | slice]:
    """Fit a clone in the first form that it accepts.

    It returns the clone, that form, and the rows that were used. Those are the complete rows alone
    if the estimator refuses missing regressors.
    """
    is_complete = np.asarray(~np.isnan(table).any(axis=1))
    row_sets: list[Array | slice] = [slice(None)]
    if not is_complete.all() and is_complete.sum() >= 2:
        row_sets.append(is_complete)
    failures: list[Exception] = []
    for features in richest.forms(estimator, table, target, n_calendar):
        for rows in row_sets:
            try:
                fitted = clone(estimator).fit(features.make(table[rows]), target[rows])
            except Exception as error:  # of whatever kind the estimator raises
                failure = error
            else:
                if failures and features.handed_over:
                    _warn_of_numbers(features)
                return fitted, features, rows
        failures.append(failure)
    if is_complete.sum() < 2:
        raise ValueError(
            "Nearly every row lacks a regressor, and the estimator cannot be fitted to such rows. "
            "Drop the column that is mostly missing, or fill it in."
        ) from failures[0]
    raise failures[0]


def _warn_of_numbers(features: Features) -> None:
    names = [features.names[j] for j in features.handed_over if not features.categories[j].is_text]
    if names:
        warn_of_input(
            f"The estimator cannot do with indicators in place of the categories {names}, nor with "
            "other levels, so it may be taking their levels for numbers. Have it encode them, as "
            "with a OneHotEncoder(), or make them numbers in X.",
        )


def _as_category(name: str, values: Array) -> Category:
    coded = replace(Coded.of_numbers(values), is_declared=True)
    coded = replace(coded, levels=[int(level) for level in coded.levels])
    return Category.learn(name, coded, coded.counts(), "contrasts")


def _fits_dtype(values: Array, dtype: str) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((values.astype(dtype) == values).all())


def _frame_library(roles: ColumnRoles, estimator: Any) -> str | None:
    """The user's own library, or pandas where the estimator may not take its frames.

    Few take an Arrow table. Polars' categories are safe only with scikit-learn's own estimators:
    LightGBM 4.7 aborts the process on them.
    """
    if roles.library == "polars" and (not roles.categories or _is_all_scikit_learn(estimator)):
        return "polars"
    return "pandas" if roles.library and find_spec("pandas") else None


def _parts(estimator: Any) -> Iterator[Any]:
    """An estimator, its parameters, and theirs in turn, such as the steps of a pipeline."""
    yield estimator
    if isinstance(estimator, list | tuple):
        inner = list(estimator)
    elif hasattr(estimator, "get_params") and not isinstance(estimator, type):
        inner = list(estimator.get_params(deep=False).values())
    else:
        return
    for each in inner:
        yield from _parts(each)


def _is_all_scikit_learn(estimator: Any) -> bool:
    estimators = [part for part in _parts(estimator) if hasattr(part, "fit")]
    return all(type(each).__module__.startswith("sklearn.") for each in estimators)


def _is_linear(estimator: Any) -> bool:
    """Whether each model that ends the pipelines, searches, votes and such is a linear one."""
    if any(cls.__module__.startswith("sklearn.linear_model") for cls in type(estimator).__mro__):
        return True
    if hasattr(estimator, "regressor"):  # a transformed target, whose default is least squares
        return estimator.regressor is None or _is_linear(estimator.regressor)
    inner = [member for _, member in getattr(estimator, "estimators", ()) if member != "drop"]
    inner += [step for _, step in getattr(estimator, "steps", ())[-1:]]
    if getattr(estimator, "estimator", None) is not None:
        inner.append(estimator.estimator)
    return bool(inner) and all(map(_is_linear, inner))


def _last_picked(estimator: Any, n_columns: int) -> int:
    """The last column that a `ColumnTransformer` in the estimator picks by its position, or -1."""
    picked = [-1]
    for part in _parts(estimator):
        for _, _, columns in getattr(part, "transformers", ()):
            with suppress(IndexError, TypeError):  # they are names, or a function
                picked += np.ravel(np.arange(n_columns)[columns]).tolist()
    return max(picked)
