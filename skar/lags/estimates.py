"""Any scikit-learn estimator, fitted to the lags of a series."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn import config_context, get_config

from skar.arrays import Array
from skar.inputs.roles.categories import UNSEEN
from skar.inputs.roles.columns import ColumnRoles
from skar.lags.features import Features, TermUnits, fit_estimator
from skar.lags.recursion import LagRecursion, LagTerms
from skar.storage.state import stored_as

# The training table is filled in blocks that fit the cache, which also spares it any copy.
_ROWS_AT_ONCE = 4096


@stored_as("lag_estimates")
@dataclass(frozen=True)
class LagEstimates:
    """A fitted estimator, and the values that are imputed where no row shows one."""

    estimator: Any  # the fitted clone
    terms: LagTerms
    mean: float  # the mean of the series
    regressor_means: Array  # (k,) or, for categories and whole numbers, a usual value
    notes: tuple[str, ...] = ()
    scale: float = 1.0  # a pooled estimator was fitted to the series divided by this
    regressor_scales: Array | None = None  # (k,) and the regressors by these
    # The least and the greatest target, and the lowest value of a path. Older models lack them.
    limits: tuple[float, float, float] = (-np.inf, np.inf, -np.inf)
    # Older models lack this too. Their estimator gets the table as it is, and no missing value.
    features: Features | None = None
    offset: float = 0.0  # a pool took this from the series before it divided it by `scale`
    period: int = 1  # the rows in a cycle of the dates, at whose phases the errors may differ
    transform_output: str | None = None  # scikit-learn's setting in the fit. Older models lack it

    @classmethod
    def fit(
        cls,
        estimator: Any,
        terms: LagTerms,
        roles: ColumnRoles,
        series: tuple[Array, Array],
        period: int,
        units: TermUnits | None = None,
    ) -> Self:
        """Fit a clone of ``estimator`` to the rows of y and regressors that have all the terms."""
        y, regressors = series
        table, target, _ = training_table(terms, y, regressors)
        n_observed = int(np.count_nonzero(~np.isnan(y)))
        if len(target) < 2:
            raise ValueError(
                f"The series is too short: it has n_samples={n_observed} values, and a fit needs "
                f"2 rows whose {terms.depth} earlier values are known. Use smaller lags and "
                "windows, or supply more data."
            )
        features = Features.of(estimator, terms, roles, table, units)
        fitted, features, rows = fit_estimator(
            estimator, features, table, target, len(roles.calendar)
        )
        target = target[rows]
        notes: tuple[str, ...] = ()
        if len(target) < (n_observed - terms.depth) / 4:
            notes = (
                f"The holes leave only {len(target)} of {n_observed} rows with all their lags and "
                "windows known, and the model is fitted to those. Use fewer lags or shorter "
                "windows.",
            )
        return cls(
            estimator=fitted,
            terms=terms,
            mean=float(np.nanmean(y)),
            regressor_means=_usual_values(table[rows], terms.width, features),
            notes=notes,
            limits=(float(target.min()), float(target.max()), float(floor_of(np.nanmin(y)))),
            features=features,
            period=period,
            transform_output=get_config()["transform_output"],
        )

    @property
    def recursion(self) -> LagRecursion:
        """The model as a rule for the next value."""
        return LagRecursion(self.terms, self._regress, self.mean)

    def inputs(self, table: Array) -> Any:
        """What the estimator gets for rows of [terms, regressors]."""
        if self.regressor_scales is not None:
            width = self.terms.width
            table = np.hstack([table[:, :width] - self.offset, table[:, width:]])
            table /= np.append(np.full(width, self.scale), self.regressor_scales)
        return table if self.features is None else self.features.make(table)

    def as_in_fit(self) -> Any:
        """A context in which the estimator's steps hand on frames or arrays as in `fit`."""
        return config_context(transform_output=self.transform_output)

    def usable(self, regressors: Array) -> Array:
        """The regressors, with a usual value in place of each that the estimator cannot take."""
        is_unknown = np.isnan(regressors)
        for j in self.features.handed_over if self.features else ():
            is_unknown[:, j - self.terms.width] |= regressors[:, j - self.terms.width] == UNSEEN
        if not is_unknown.any():
            return regressors
        imputed = np.where(self.takes_missing, np.nan, self.regressor_means)
        return np.where(is_unknown, imputed, regressors)

    @cached_property
    def takes_missing(self) -> Array:
        """For each regressor, whether a row that lacks it can be predicted."""
        found = np.zeros(len(self.regressor_means), bool)
        level = self.limits[1] if self.terms.diff else self.mean
        usual = np.append(np.full(self.terms.width, level), self.regressor_means)
        for j in range(len(found)) if self.features else ():
            row = usual.copy()
            row[self.terms.width + j] = np.nan
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                found[j] = np.isfinite(self._regress(row[None])).all()
        return found

    def lacks(self, regressors: Array) -> Array:
        """For each row along the last axis, whether it lacks a regressor that is required."""
        is_missing = np.isnan(regressors)
        if is_missing.any():
            is_missing &= ~self.takes_missing
        return np.asarray(is_missing.any(axis=-1))

    def _regress(self, table: Array) -> Array:
        if not np.abs(table[:, : self.terms.width]).max(initial=0) < 1e300:
            raise ValueError(
                "The model is explosive, and its predictions overflow. Forecast fewer steps, or "
                "refit with diff=1."
            )
        with self.as_in_fit():
            predicted = self.estimator.predict(self.inputs(table))
        return np.asarray(predicted, dtype=np.float64) * self.scale + self.offset


def training_table(terms: LagTerms, y: Array, regressors: Array) -> tuple[Array, Array, Array]:
    """The rows of [terms, regressors] that have all their terms.

    It also gives the differenced y at each, and its row in y.
    """
    n_steps = max(len(y) - terms.depth, 0)
    table = np.empty((n_steps, terms.width + regressors.shape[1]), order="F")  # as a frame is
    target = np.empty(n_steps)
    rows_in_y = np.empty(n_steps, np.int64)
    n = 0
    for start in range(0, n_steps, _ROWS_AT_ONCE):
        values = y[start : start + _ROWS_AT_ONCE + terms.depth]
        pasts = sliding_window_view(values[:-1], terms.depth)
        lagged = terms.features(pasts)
        changes = values[terms.depth :] - terms.baseline(pasts)
        complete = np.flatnonzero(~np.isnan(lagged).any(axis=1) & ~np.isnan(changes))
        rows = slice(n, n + len(complete))
        table[rows, : terms.width] = lagged[complete]
        rows_in_y[rows] = start + terms.depth + complete
        table[rows, terms.width :] = regressors[rows_in_y[rows]]
        target[rows] = changes[complete]
        n = rows.stop
    return table[:n], target[:n], rows_in_y[:n]


def _usual_values(table: Array, n_terms: int, features: Features) -> Array:
    """The mean of each regressor. One that may be a code gets a value that it really takes."""
    usual = np.zeros(table.shape[1] - n_terms)
    for j in range(n_terms, table.shape[1]):
        values = table[~np.isnan(table[:, j]), j]
        if j in features.categories:
            usual[j - n_terms] = np.bincount(values[values >= 0].astype(int), minlength=1).argmax()
        elif len(values):
            is_whole = (values == np.round(values)).all()
            mean = values.mean()
            usual[j - n_terms] = values[np.abs(values - mean).argmin()] if is_whole else mean
    return usual


def floor_of(lowest: Array) -> Array:
    """The lowest value of a path, given that of its series: a tenth of it, or -inf if negative."""
    return np.where(lowest >= 0, lowest / 10, -np.inf)
