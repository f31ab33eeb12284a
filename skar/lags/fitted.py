"""Any scikit-learn estimator, fitted to the lags of a series."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.base import clone

from skar.arrays import Array, full_nan, last_complete_window, run_lengths
from skar.base.fitted import FittedModel
from skar.exceptions import warn
from skar.filtering.distributions import PATH_NUMBERS, Distribution, Paths, SharedErrors
from skar.filtering.origins import Origins
from skar.inputs.roles.categories import UNSEEN
from skar.inputs.roles.columns import ColumnRoles
from skar.lags.features import Features, TermUnits, fit_estimator
from skar.lags.recursion import LagRecursion, LagTerms, Noise
from skar.storage.state import stored_as

MAX_SIMULATED_STEPS = 10_000
_N_SIMULATED = 1000
# The series of a pool share the model and its errors, so they share this many paths among them.
_N_SHARED_PATHS = 2000
# The rows are held out in this many blocks, or in the next number if that leaves too few to fit.
_BLOCK_COUNTS = (3, 20)
_FEWEST_HELD_OUT = 6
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

    @classmethod
    def fit(
        cls,
        estimator: Any,
        terms: LagTerms,
        roles: ColumnRoles,
        series: tuple[Array, Array],
        units: TermUnits | None = None,
    ) -> Self:
        """Fit a clone of ``estimator`` to the rows of y and regressors that have all the terms."""
        y, regressors = series
        table, target = training_table(terms, y, regressors)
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
            limits=(float(target.min()), float(target.max()), _floor_of(y)),
            features=features,
        )

    @property
    def recursion(self) -> LagRecursion:
        """The model as a rule for the next value."""
        return LagRecursion(self.terms, self._regress, self.mean)

    def inputs(self, table: Array) -> Any:
        """What the estimator gets for rows of [terms, regressors]."""
        if self.regressor_scales is not None:
            table = table / np.append(np.full(self.terms.width, self.scale), self.regressor_scales)
        return table if self.features is None else self.features.make(table)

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
        predicted = self.estimator.predict(self.inputs(table))
        return np.asarray(predicted, dtype=np.float64) * self.scale


def training_table(terms: LagTerms, y: Array, regressors: Array) -> tuple[Array, Array]:
    """The rows of [terms, regressors] that have all their terms, and the differenced y at each."""
    n_steps = max(len(y) - terms.depth, 0)
    table = np.empty((n_steps, terms.width + regressors.shape[1]), order="F")  # as a frame is
    target = np.empty(n_steps)
    n = 0
    for start in range(0, n_steps, _ROWS_AT_ONCE):
        values = y[start : start + _ROWS_AT_ONCE + terms.depth]
        pasts = sliding_window_view(values[:-1], terms.depth)
        lagged = terms.features(pasts)
        changes = values[terms.depth :] - terms.baseline(pasts)
        complete = np.flatnonzero(~np.isnan(lagged).any(axis=1) & ~np.isnan(changes))
        rows = slice(n, n + len(complete))
        table[rows, : terms.width] = lagged[complete]
        table[rows, terms.width :] = regressors[start + terms.depth + complete]
        target[rows] = changes[complete]
        n = rows.stop
    return table[:n], target[:n]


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


def _floor_of(y: Array) -> float:
    """The lowest value of a path: a tenth of the least of y, or -inf if y has been negative."""
    lowest = float(np.nanmin(y))
    return lowest / 10 if lowest >= 0 else -np.inf


def held_out_errors(estimates: LagEstimates, table: Array, target: Array) -> Array:
    """One-step errors of models that did not see those rows, since a forest's own are too small."""
    if len(target) < _FEWEST_HELD_OUT:
        raise ValueError(
            f"Intervals come from the errors on held-out rows, which takes {_FEWEST_HELD_OUT} "
            f"complete rows, and the model was fitted to {len(target)}. Supply more data."
        )
    estimator = estimates.estimator
    inputs = estimates.inputs
    for n_blocks in _BLOCK_COUNTS:
        errors = full_nan(len(target))
        for block in np.array_split(np.arange(len(target)), min(n_blocks, len(target))):
            # A part of the rows may be too few for the estimator, or may lack a rare category.
            with suppress(Exception):
                others = inputs(np.delete(table, block, 0))
                model = clone(estimator).fit(others, np.delete(target, block))
                errors[block] = target[block] - _predict_what_can_be(model, inputs, table[block])
        errors = errors[np.isfinite(errors)]
        if len(errors) > len(target) / 2:
            break
    else:
        warn(
            "The estimator cannot be fitted to fewer rows, so the intervals come from its errors "
            "on the rows that it was fitted to, and may be too narrow. Supply more data.",
            UserWarning,
        )
        errors = target - np.ravel(estimator.predict(inputs(table)))
    # The errors are centred, since their bias need not last, and widened to their old mean square.
    centred = errors - errors.mean()
    return np.asarray(centred * np.sqrt(errors @ errors / max(centred @ centred, 1e-300)))


def _predict_what_can_be(
    model: Any, inputs: Callable[[Array], Any], table: Array, n_halvings: int = 5
) -> Array:
    """The predictions, with NaN around any row that the model refuses."""
    try:
        return np.ravel(model.predict(inputs(table)))
    except Exception:
        if n_halvings == 0 or len(table) == 1:
            return full_nan(len(table))
    halves = np.array_split(table, 2)
    return np.concatenate(
        [_predict_what_can_be(model, inputs, half, n_halvings - 1) for half in halves]
    )


class _EndToEnd(NamedTuple):
    """Series one after another. Padding keeps the lags of each from the one before it."""

    values: Array  # (rows,)
    regressors: Array  # (rows, k)
    rows: Array  # (origins,) the row of `values` of each origin
    has_past: Array  # (origins,) whether any value is known at each origin


@stored_as("fitted_lags")
@dataclass(frozen=True)
class FittedLags(FittedModel):
    """The state of a `LagRegressor`. Each step takes one call of its estimator for all origins."""

    estimates: LagEstimates

    @property
    def notes(self) -> tuple[str, ...]:
        return self.estimates.notes

    @property
    def n_lags(self) -> int:
        return self.estimates.terms.depth

    def forecast(self, origins: Origins) -> Distribution:
        is_lacking = self.estimates.lacks(origins.future_regressors())
        origins = origins._replace(future=self.estimates.usable(origins.future))
        recursion = self.estimates.recursion
        joined = self._end_to_end([self._padded(own) for own, _ in origins.each_series()])
        filled = recursion.fill(joined.values, joined.regressors)
        mean = recursion.ahead(filled, joined.rows, joined.has_past, origins)[0]
        mean[is_lacking] = np.nan
        variance = partial(self._variance, joined, origins)
        if self.pooled_rows is not None:
            floor = np.minimum(mean, self.estimates.limits[2])
            return SharedErrors(mean, partial(self._shared_errors, origins), variance, floor)
        return Paths(mean, partial(self._own_paths, origins), variance)

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        return last_complete_window(y, self.n_lags)

    def rescaled(self, scale: float, regressor_scales: Array, error_factor: float) -> Self:
        lowest, highest, floor = self.estimates.limits
        estimates = replace(
            self.estimates,
            mean=self.estimates.mean * scale,
            regressor_means=self.estimates.regressor_means * regressor_scales,
            scale=scale,
            regressor_scales=regressor_scales,
            limits=(lowest * scale, highest * scale, floor * scale),
        )
        statistics = {"errors": self.held_out_errors() * scale * error_factor}
        return replace(self, estimates=estimates, statistics=statistics, pooled_rows=None)

    def held_out_errors(self) -> Array:
        """One-step errors on held-out rows. They take three more fits, on first use."""
        if "errors" not in self.statistics:
            self.statistics["errors"] = held_out_errors(self.estimates, *self.training_rows())
        found: Array = self.statistics["errors"]
        return found

    def training_rows(self) -> tuple[Array, Array]:
        """The table and the target that the estimator was fitted to."""
        if self.pooled_rows is None:
            y, regressors = self.known.series(self.known.n_fitted)
        else:
            y, regressors = self.pooled_rows()
        table, target = training_table(self.estimates.terms, y, regressors)
        is_usable = ~self.estimates.lacks(table[:, self.estimates.terms.width :])
        return table[is_usable], target[is_usable]

    def _padded(self, origins: Origins) -> _EndToEnd:
        """One series, from the first row that matters to its last origin."""
        y = origins.series.y
        first_origin = int(origins.rows[0])
        start = last_complete_window(y[:first_origin], self.n_lags)
        if np.isnan(y[start:]).all():  # with no observation at all, the path starts from the mean
            start = first_origin
            values = np.append(np.full(self.n_lags, self.estimates.mean), y[start:])
            first_known = -1
        else:
            values, first_known = self.estimates.recursion.padded(y[start:])
        regressors = origins.series.regressors[start:]
        regressors = np.concatenate([full_nan(self.n_lags, regressors.shape[1]), regressors])
        rows = origins.rows - start
        return _EndToEnd(values, regressors, self.n_lags + rows, rows > first_known)

    def _end_to_end(self, parts: list[_EndToEnd]) -> _EndToEnd:
        lengths = [len(part.values) for part in parts]
        offsets = np.cumsum(lengths) - lengths
        values = np.concatenate([part.values for part in parts])
        regressors = np.concatenate([part.regressors for part in parts])
        is_hole = np.isnan(values)  # no other row is predicted from these regressors
        regressors[is_hole] = self.estimates.usable(regressors[is_hole])
        return _EndToEnd(
            values=values,
            regressors=regressors,
            rows=np.concatenate([part.rows + at for part, at in zip(parts, offsets, strict=True)]),
            has_past=np.concatenate([part.has_past for part in parts]),
        )

    def _variance(self, joined: _EndToEnd, origins: Origins) -> Array:
        """The variance of the next error, plus that of a prediction from imputed lags."""
        errors = self.held_out_errors()
        variance = np.full((len(origins.leads), len(joined.rows)), errors.var())
        has_all_lags = run_lengths(~np.isnan(joined.values))[joined.rows - 1] >= self.n_lags
        unsure = np.flatnonzero(~has_all_lags | (origins.n_steps > 1))
        if len(unsure):
            recursion = self.estimates.recursion
            noise = self._noise(np.random.default_rng(0))
            n_paths = 1 + min(max(PATH_NUMBERS // len(joined.values), 20), _N_SIMULATED // 4)
            paths = recursion.fill(joined.values, joined.regressors, n_paths, noise)
            some = origins._replace(future_rows=origins.future_rows[unsure])
            ahead = recursion.ahead(
                paths, joined.rows[unsure], joined.has_past[unsure], some, noise
            )
            variance[:, unsure] += ahead[1:].var(axis=0)
        return variance

    def _own_paths(self, origins: Origins) -> Iterator[Array]:
        """The (leads, origins, paths) futures, for some origins at a time.

        Every origin gets the same draws, so its paths do not depend on the other origins.
        """
        n_origins = len(origins.rows)
        size = max(PATH_NUMBERS // (_N_SIMULATED * (self.n_lags + origins.n_steps)), 1)
        for first in range(0, n_origins, size):
            which = np.arange(first, min(first + size, n_origins))
            noise = self._noise(origins.generator(), same_for_all=True)
            yield self._simulate(origins, which, _N_SIMULATED, noise)[..., 1:]

    def _shared_errors(self, origins: Origins) -> Array:
        """The (leads, paths) errors of the forecasts from a sample of the origins."""
        n_origins = len(origins.rows)
        which = np.arange(0, n_origins, math.ceil(n_origins / _N_SHARED_PATHS))
        noise = self._noise(origins.generator())
        paths = self._simulate(origins, which, math.ceil(_N_SHARED_PATHS / len(which)), noise)
        return (paths[..., 1:] - paths[..., :1]).reshape(len(origins.leads), -1)

    def _noise(self, rng: np.random.Generator, *, same_for_all: bool = False) -> Noise:
        errors = self.held_out_errors()

        def draw(shape: tuple[int, ...]) -> Array:
            return rng.choice(errors, (shape[0], 1) if same_for_all else shape)

        return Noise(draw, float(errors.std()), *self.estimates.limits)

    def _simulate(self, origins: Origins, which: Array, n_paths: int, noise: Noise) -> Array:
        """The (leads, origins, 1 + n_paths) futures. The first path has no errors."""
        parts = []
        for alone in origins.each_origin(which):
            part = self._padded(alone)
            future = alone.future[alone.future_rows[0] :][: origins.n_steps]
            values = np.append(part.values, full_nan(origins.n_steps))
            parts.append(
                part._replace(values=values, regressors=np.vstack([part.regressors, future]))
            )
        joined = self._end_to_end(parts)
        try:
            paths = self.estimates.recursion.fill(
                joined.values, joined.regressors, 1 + n_paths, noise
            )
        except Exception as error:  # of whatever kind the estimator raises
            raise ValueError(f"The estimator failed on the simulated paths: {error}") from error
        return np.asarray(paths.T[origins.leads[:, None] + joined.rows])
