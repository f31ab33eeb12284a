"""Any scikit-learn regressor, fitted to the lags of a series."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.base import clone

from skar.arrays import Array, full_nan, run_lengths
from skar.exceptions import warn
from skar.filtering.distributions import PATH_NUMBERS, Distribution, Paths, SharedErrors
from skar.filtering.lag_recursion import LagRecursion, LagTerms, Noise, relevant_past
from skar.filtering.origins import Origins
from skar.models.base import FittedRegressor
from skar.storage.state import stored_as

MAX_SIMULATED_STEPS = 10_000
_N_SIMULATED = 1000
# The series of a pool share the model and its errors, so they share this many paths among them.
_N_SHARED_PATHS = 2000
# The rows are held out in this many blocks, or in the next number if that leaves too few to fit.
_BLOCK_COUNTS = (3, 20)
_FEWEST_HELD_OUT = 6


@stored_as("lag_estimates")
@dataclass(frozen=True)
class LagEstimates:
    """A fitted regressor, and what stands in for values that no row shows."""

    estimator: Any
    terms: LagTerms
    mean: float
    regressor_means: Array
    notes: tuple[str, ...] = ()
    # A pooled estimator was fitted to the series and the regressors divided by these.
    scale: float = 1.0
    regressor_scales: Array | None = None
    # The least and the greatest target, and the lowest value of a path. Older models lack them.
    limits: tuple[float, float, float] = (-np.inf, np.inf, -np.inf)

    @classmethod
    def fit(cls, estimator: Any, terms: LagTerms, y: Array, regressors: Array) -> Self:
        """Fit a clone of ``estimator`` to the rows that have all their terms."""
        table, target = training_table(terms, y, regressors)
        n_observed = int(np.count_nonzero(~np.isnan(y)))
        if len(target) < 2:
            raise ValueError(
                f"The series is too short: it has n_samples={n_observed} values, and a fit needs "
                f"2 rows whose {terms.depth} earlier values are known. Use smaller lags and "
                "windows, or supply more data."
            )
        notes: tuple[str, ...] = ()
        if len(target) < (n_observed - terms.depth) / 4:
            notes = (
                f"The holes leave only {len(target)} of {n_observed} rows with all their lags and "
                "windows known, and the model is fitted to those. Use fewer lags or shorter "
                "windows.",
            )
        return cls(
            estimator=clone(estimator).fit(table, target),
            terms=terms,
            mean=float(np.nanmean(y)),
            regressor_means=table[:, table.shape[1] - regressors.shape[1] :].mean(axis=0),
            notes=notes,
            limits=(float(target.min()), float(target.max()), _floor_of(y)),
        )

    @property
    def recursion(self) -> LagRecursion:
        """The model as a rule for the next value."""
        return LagRecursion(self.terms, self._regress, self.mean)

    def _regress(self, table: Array) -> Array:
        if not np.abs(table).max(initial=0) < 1e300:
            raise ValueError(
                "The model is explosive, and its predictions overflow. Forecast fewer steps, or "
                "refit with diff=1."
            )
        if self.regressor_scales is not None:
            n_terms = table.shape[1] - len(self.regressor_scales)
            table = table / np.append(np.full(n_terms, self.scale), self.regressor_scales)
        return np.asarray(self.estimator.predict(table), dtype=np.float64) * self.scale


def training_table(terms: LagTerms, y: Array, regressors: Array) -> tuple[Array, Array]:
    """The rows of [terms, regressors] that are complete, and the differenced series at each."""
    if len(y) <= terms.depth:
        return np.empty((0, 0)), np.empty(0)
    pasts = sliding_window_view(y[:-1], terms.depth)
    table = np.hstack([terms.features(pasts), regressors[terms.depth :]])
    target = y[terms.depth :] - terms.baseline(pasts)
    is_complete = ~np.isnan(table).any(axis=1) & ~np.isnan(target)
    return table[is_complete], target[is_complete]


def _floor_of(y: Array) -> float:
    """A series that has never been negative stays so, and one that has never been 0 stays above."""
    lowest = float(np.nanmin(y))
    return lowest / 10 if lowest >= 0 else -np.inf


def held_out_errors(estimator: Any, table: Array, target: Array) -> Array:
    """One-step errors of models that did not see those rows, since a forest's own are too small."""
    if len(target) < _FEWEST_HELD_OUT:
        raise ValueError(
            f"Intervals come from the errors on held-out rows, which takes {_FEWEST_HELD_OUT} "
            f"complete rows, and the model was fitted to {len(target)}. Supply more data."
        )
    for n_blocks in _BLOCK_COUNTS:
        errors = full_nan(len(target))
        for block in np.array_split(np.arange(len(target)), min(n_blocks, len(target))):
            # A part of the rows may be too few for the regressor, or may lack a rare category.
            with suppress(Exception):
                model = clone(estimator).fit(np.delete(table, block, 0), np.delete(target, block))
                errors[block] = target[block] - _predict_what_can_be(model, table[block])
        errors = errors[np.isfinite(errors)]
        if len(errors) > len(target) / 2:
            break
    else:
        warn(
            "The regressor cannot be fitted to fewer rows, so the intervals come from its errors "
            "on the rows that it was fitted to, and may be too narrow. Supply more data.",
            UserWarning,
        )
        errors = target - np.ravel(estimator.predict(table))
    # The errors are centred, since their bias need not last, and widened to their old mean square.
    centred = errors - errors.mean()
    return np.asarray(centred * np.sqrt(errors @ errors / max(centred @ centred, 1e-300)))


def _predict_what_can_be(model: Any, table: Array, n_halvings: int = 5) -> Array:
    """The predictions, with NaN around any row that the model refuses."""
    try:
        return np.ravel(model.predict(table))
    except Exception:
        if n_halvings == 0 or len(table) == 1:
            return full_nan(len(table))
    halves = np.array_split(table, 2)
    return np.concatenate([_predict_what_can_be(model, half, n_halvings - 1) for half in halves])


class _EndToEnd(NamedTuple):
    """Series one after another. Padding keeps the lags of each from the one before it."""

    values: Array
    regressors: Array
    rows: Array  # of the origins
    has_past: Array  # whether any value is known at each origin


@stored_as("fitted_lags")
@dataclass(frozen=True)
class FittedLags(FittedRegressor):
    """The state of a `LagRegressor`. Each step takes one call of its regressor for all origins."""

    estimates: LagEstimates

    @property
    def notes(self) -> tuple[str, ...]:
        return self.estimates.notes

    @property
    def n_lags(self) -> int:
        return self.estimates.terms.depth

    def forecast(self, origins: Origins) -> Distribution:
        origins = origins._replace(future=self._imputed(origins.future))
        recursion = self.estimates.recursion
        joined = _end_to_end([self._padded(own) for own, _ in origins.each_series()])
        filled = recursion.fill(joined.values, joined.regressors)
        mean = recursion.ahead(filled, joined.rows, joined.has_past, origins)[0]
        variance = partial(self._variance, joined, origins)
        if self.pooled_rows is not None:
            floor = np.minimum(mean, self.estimates.limits[2])
            return SharedErrors(mean, partial(self._shared_errors, origins), variance, floor)
        return Paths(mean, partial(self._own_paths, origins), variance)

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        return relevant_past(y, self.n_lags)

    def rescaled(self, scale: float, regressor_scales: Array, spread: float) -> Self:
        lowest, highest, floor = self.estimates.limits
        estimates = replace(
            self.estimates,
            mean=self.estimates.mean * scale,
            regressor_means=self.estimates.regressor_means * regressor_scales,
            scale=scale,
            regressor_scales=regressor_scales,
            limits=(lowest * scale, highest * scale, floor * scale),
        )
        statistics = {"errors": self.held_out_errors() * scale * spread}
        return replace(self, estimates=estimates, statistics=statistics, pooled_rows=None)

    def held_out_errors(self) -> Array:
        """They take three more fits, so they are worked out on first use."""
        if "errors" not in self.statistics:
            if self.pooled_rows is None:
                y, regressors = self.known.series(self.known.n_fitted)
            else:
                y, regressors = self.pooled_rows()
            table, target = training_table(self.estimates.terms, y, regressors)
            self.statistics["errors"] = held_out_errors(self.estimates.estimator, table, target)
        found: Array = self.statistics["errors"]
        return found

    def _imputed(self, regressors: Array) -> Array:
        return np.where(np.isnan(regressors), self.estimates.regressor_means, regressors)

    def _padded(self, origins: Origins) -> _EndToEnd:
        """One series, from the first row that matters to its last origin."""
        y = origins.series.y
        first_origin = int(origins.rows[0])
        start = relevant_past(y[:first_origin], self.n_lags)
        if np.isnan(y[start:]).all():  # with no observation at all, the path starts from the mean
            start = first_origin
            values = np.append(np.full(self.n_lags, self.estimates.mean), y[start:])
            first_known = -1
        else:
            values, first_known = self.estimates.recursion.padded(y[start:])
        regressors = origins.series.regressors[start:]
        regressors = np.vstack([full_nan(self.n_lags, regressors.shape[1]), regressors])
        rows = origins.rows - start
        return _EndToEnd(values, self._imputed(regressors), self.n_lags + rows, rows > first_known)

    def _variance(self, joined: _EndToEnd, origins: Origins) -> Array:
        """That of the next error, plus that of the prediction where its lags are not all known."""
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
        """Every origin gets the same draws, so its paths do not depend on the other origins."""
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
        joined = _end_to_end(parts)
        try:
            paths = self.estimates.recursion.fill(
                joined.values, joined.regressors, 1 + n_paths, noise
            )
        except Exception as error:  # of whatever kind the regressor raises
            raise ValueError(f"The regressor failed on the simulated paths: {error}") from error
        return np.asarray(paths.T[origins.leads[:, None] + joined.rows])


def _end_to_end(parts: list[_EndToEnd]) -> _EndToEnd:
    lengths = [len(part.values) for part in parts]
    offsets = np.cumsum(lengths) - lengths
    return _EndToEnd(
        values=np.concatenate([part.values for part in parts]),
        regressors=np.concatenate([part.regressors for part in parts]),
        rows=np.concatenate([part.rows + at for part, at in zip(parts, offsets, strict=True)]),
        has_past=np.concatenate([part.has_past for part in parts]),
    )
