"""Any scikit-learn regressor, fitted to the lags of a series."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.base import clone

from skar.arguments import generator
from skar.arrays import Array, full_nan, run_lengths
from skar.filtering.distributions import Distribution, Paths, Spread
from skar.filtering.lag_recursion import LagRecursion, LagTerms, Noise, relevant_past
from skar.filtering.origins import Origins
from skar.models.base import FittedRegressor
from skar.storage.state import stored_as

MAX_SIMULATED_STEPS = 10_000
_N_SIMULATED = 1000
# The series of a pool share the model and its errors, so they share this many paths among them.
_N_SHARED_PATHS = 2000
# Paths are simulated in parts of about this many numbers, to bound the memory.
_PATH_NUMBERS = 20_000_000
_N_BLOCKS = 3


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


def held_out_errors(estimator: Any, table: Array, target: Array) -> Array:
    """One-step errors of models that did not see those rows, since a forest's own are too small."""
    if len(target) < 2 * _N_BLOCKS:
        raise ValueError(
            f"Intervals come from the errors on held-out rows, which takes {2 * _N_BLOCKS} "
            f"complete rows, and the model was fitted to {len(target)}. Supply more data, or call "
            "predict on rows of NaN for the forecast alone."
        )
    errors = np.empty(len(target))
    for block in np.array_split(np.arange(len(target)), _N_BLOCKS):
        model = clone(estimator).fit(np.delete(table, block, axis=0), np.delete(target, block))
        errors[block] = target[block] - np.ravel(model.predict(table[block]))
    # The errors are centred, since their bias need not last, and widened to their old mean square.
    centred = errors - errors.mean()
    return np.asarray(centred * np.sqrt(errors @ errors / max(centred @ centred, 1e-300)))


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
            return _SharedErrors(mean, variance, partial(self._shared_errors, origins))
        return _SimulatedLags(mean, variance, partial(self._own_paths, origins))

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        return relevant_past(y, self.n_lags)

    def rescaled(self, scale: float, regressor_scales: Array) -> Self:
        estimates = replace(
            self.estimates,
            mean=self.estimates.mean * scale,
            regressor_means=self.estimates.regressor_means * regressor_scales,
            scale=scale,
            regressor_scales=regressor_scales,
        )
        statistics = {"errors": self.held_out_errors() * scale}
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
            noise = partial(_resampled, np.random.default_rng(0), errors)
            n_paths = min(max(_PATH_NUMBERS // len(joined.values), 20), _N_SIMULATED // 4)
            paths = recursion.fill(joined.values, joined.regressors, n_paths, noise)
            some = origins._replace(future_rows=origins.future_rows[unsure])
            ahead = recursion.ahead(
                paths, joined.rows[unsure], joined.has_past[unsure], some, noise
            )
            variance[:, unsure] += ahead.var(axis=0)
        return variance

    def _own_paths(self, origins: Origins) -> Iterator[Array]:
        """Every origin gets the same draws, so its paths do not depend on the other origins."""
        errors = self.held_out_errors()
        n_origins = len(origins.rows)
        size = max(_PATH_NUMBERS // (_N_SIMULATED * (self.n_lags + origins.n_steps)), 1)
        for first in range(0, n_origins, size):
            rng = _generator_for(origins)
            which = np.arange(first, min(first + size, n_origins))
            draw = partial(_same_in_each_column, rng, errors)
            yield self._simulate(origins, which, _N_SIMULATED, draw)[..., 1:]

    def _shared_errors(self, origins: Origins) -> Array:
        """The (leads, paths) errors of the forecasts from a sample of the origins."""
        n_origins = len(origins.rows)
        which = np.arange(0, n_origins, math.ceil(n_origins / _N_SHARED_PATHS))
        draw = partial(_resampled, _generator_for(origins), self.held_out_errors())
        paths = self._simulate(origins, which, math.ceil(_N_SHARED_PATHS / len(which)), draw)
        return (paths[..., 1:] - paths[..., :1]).reshape(len(origins.leads), -1)

    def _simulate(self, origins: Origins, which: Array, n_paths: int, draw: Noise) -> Array:
        """The (leads, origins, 1 + n_paths) futures. The first path has no errors."""

        def noise(shape: tuple[int, ...]) -> Array:
            errors = draw(shape)
            errors[0] = 0
            return errors

        parts = []
        for alone in origins.each_origin(which):
            part = self._padded(alone)
            future = alone.future[alone.future_rows[0] :][: origins.n_steps]
            values = np.append(part.values, full_nan(origins.n_steps))
            parts.append(
                part._replace(values=values, regressors=np.vstack([part.regressors, future]))
            )
        joined = _end_to_end(parts)
        paths = self.estimates.recursion.fill(joined.values, joined.regressors, 1 + n_paths, noise)
        return np.asarray(paths.T[origins.leads[:, None] + joined.rows])


class _SimulatedLags(Paths):
    """The variance is known without paths for one step, so it has a function of its own."""

    def __init__(
        self, mean: Array, variance: Callable[[], Array], simulate: Callable[[], Iterator[Array]]
    ) -> None:
        super().__init__(mean, simulate)
        self._variance = variance

    def variance(self) -> Array:
        return self._variance()


class _SharedErrors(Distribution):
    """Forecasts that all have the same (leads, paths) errors."""

    def __init__(
        self, mean: Array, variance: Callable[[], Array], errors: Callable[[], Array]
    ) -> None:
        super().__init__(mean)
        self._variance = variance
        self._errors = errors

    def variance(self) -> Array:
        return self._variance()

    def spread(self, probabilities: Array) -> Spread:
        errors = self._errors()
        se = np.repeat(errors.std(axis=1)[:, None], self.mean.shape[1], axis=1)
        return Spread(se, self.mean + np.quantile(errors, probabilities, axis=1)[..., None])


def _end_to_end(parts: list[_EndToEnd]) -> _EndToEnd:
    lengths = [len(part.values) for part in parts]
    offsets = np.cumsum(lengths) - lengths
    return _EndToEnd(
        values=np.concatenate([part.values for part in parts]),
        regressors=np.concatenate([part.regressors for part in parts]),
        rows=np.concatenate([part.rows + at for part, at in zip(parts, offsets, strict=True)]),
        has_past=np.concatenate([part.has_past for part in parts]),
    )


def _generator_for(origins: Origins) -> np.random.Generator:
    """Unless a seed is given, the paths are the same at every call."""
    return generator(0 if origins.random_state is None else origins.random_state)


def _resampled(rng: np.random.Generator, errors: Array, shape: tuple[int, ...]) -> Array:
    return rng.choice(errors, shape)


def _same_in_each_column(rng: np.random.Generator, errors: Array, shape: tuple[int, ...]) -> Array:
    return rng.choice(errors, (shape[0], 1))
