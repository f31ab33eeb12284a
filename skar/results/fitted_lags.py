"""Any scikit-learn regressor, fitted to the lags of a series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.base import clone

from skar.arrays import Array, run_lengths
from skar.filtering.lag_recursion import LagRecursion, Noise, relevant_past
from skar.filtering.lag_terms import LagTerms
from skar.filtering.predict import Prediction
from skar.inputs.future import Future
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import Aligned
from skar.results.extrapolation import from_paths
from skar.results.fitted_regressor import FittedRegressor
from skar.results.forecast import Forecast
from skar.storage.state import stored_as

N_PATHS = 1000
MAX_SIMULATED_STEPS = 10_000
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

    def scaled(self, scale: float, regressor_scales: Array) -> Self:
        """The model of a series and regressors that are so many times as large."""
        return replace(
            self,
            mean=self.mean * scale,
            regressor_means=self.regressor_means * regressor_scales,
            scale=scale,
            regressor_scales=regressor_scales,
        )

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
    # A bias among them is no guide to the next error's sign, but it belongs to its size.
    centred = errors - errors.mean()
    return np.asarray(centred * np.sqrt(errors @ errors / max(centred @ centred, 1e-300)))


@stored_as("fitted_lags")
@dataclass(frozen=True)
class FittedLags(FittedRegressor):
    """The state of a `LagRegressor`."""

    estimates: LagEstimates

    @property
    def notes(self) -> tuple[str, ...]:
        return self.estimates.notes

    def errors(self) -> Array:
        """The held-out errors. They take three more fits, so they are worked out on first use."""
        if "errors" not in self.statistics:
            data = self.known.series(self.known.n_fitted)
            table, target = training_table(self.estimates.terms, *data)
            self.statistics["errors"] = held_out_errors(self.estimates.estimator, table, target)
        found: Array = self.statistics["errors"]
        return found

    def predict_series(self, series: Aligned, with_variance: bool, horizon: int) -> Prediction:
        return self.predict_together([series], with_variance, horizon)

    def predict_together(
        self, series: Sequence[Aligned], with_variance: bool, horizon: int
    ) -> Prediction:
        """The predictions for several series, end to end, in as few calls as one series takes."""
        recursion, depth = self.estimates.recursion, self.estimates.terms.depth
        padded, regressors, rows, first = self._joined(series, horizon)
        filled = recursion.fill(padded, regressors)
        mean = filled[0, depth + rows]
        # One step ahead, a hole already holds its prediction.
        is_open = ~np.isnan(padded[depth + rows]) | (horizon > 1)
        mean[is_open] = recursion.ahead(filled, first[is_open], regressors, rows[is_open], horizon)[
            0
        ]
        if not with_variance:
            return Prediction(mean, np.empty(0))
        variance = np.full(len(rows), self.errors().var())
        unsure = (run_lengths(~np.isnan(padded))[depth - 1 + rows] < depth) | (horizon > 1)
        if unsure.any():
            noise = self._noise(np.random.default_rng(0))
            n_paths = min(max(20_000_000 // len(padded), 20), N_PATHS // 4)
            paths = recursion.fill(padded, regressors, n_paths, noise)
            spread = recursion.ahead(paths, first[unsure], regressors, rows[unsure], horizon, noise)
            variance[unsure] += spread.var(axis=0)
        return Prediction(mean, variance)

    def simulate(
        self, series: Sequence[Aligned], rng: np.random.Generator, n_paths: int = N_PATHS
    ) -> tuple[Array, Array]:
        """The forecast for rows of NaN, and (rows, n_paths) futures with resampled errors."""
        recursion, draw = self.estimates.recursion, self._noise(rng)
        padded, regressors, rows, _ = self._joined(series, 1)

        def noise(shape: tuple[int, ...]) -> Array:
            errors = draw(shape)
            errors[0] = 0  # the first path is the forecast itself
            return errors

        paths = recursion.fill(padded, regressors, n_paths + 1, noise)
        future = paths[:, recursion.terms.depth + rows].T
        return future[:, 0].copy(), future[:, 1:]

    def forecast_rows(
        self, known: KnownRows, future: Future, level: float, rng: np.random.Generator
    ) -> Forecast:
        """The forecast for rows that have been read."""
        mean, paths = self.simulate([future.after(known)], rng)
        mean, paths = mean[future.offsets], paths[future.offsets]
        is_missing = np.isnan(future.regressors).any(axis=1)
        mean[is_missing] = paths[is_missing] = np.nan
        return from_paths(mean, paths, level, known, future)

    def _noise(self, rng: np.random.Generator) -> Noise:
        errors = self.errors()
        return lambda shape: rng.choice(errors, shape)

    def _joined(self, series: Sequence[Aligned], horizon: int) -> tuple[Array, Array, Array, Array]:
        """The padded series end to end; their regressors; the new rows; each one's first row.

        The padding keeps any series from the lags of the next.
        """
        recursion, depth = self.estimates.recursion, self.estimates.terms.depth
        parts, start = [], horizon - 1
        for each in series:
            values, regressors = self._relevant(each, horizon)
            padded, first = recursion.padded(values)
            padded = np.concatenate([padded[:1].repeat(horizon - 1), padded])
            regressors = np.vstack([regressors[:1].repeat(depth + horizon - 1, axis=0), regressors])
            rows = start + np.arange(len(values) - len(each.y), len(values))
            parts.append((padded, regressors, rows, np.full(len(rows), start + first)))
            start += len(padded)
        padded, regressors, rows, firsts = map(np.concatenate, zip(*parts, strict=True))
        regressors = np.where(np.isnan(regressors), self.estimates.regressor_means, regressors)
        return padded, regressors[depth:], rows, firsts

    def _relevant(self, series: Aligned, horizon: int) -> tuple[Array, Array]:
        """The values and the regressors from the first row that matters."""
        depth = self.estimates.terms.depth
        start = relevant_past(series.past_y, depth, horizon)
        values, past = (
            np.concatenate([series.past_y[start:], series.y]),
            series.past_regressors[start:],
        )
        if np.isnan(values).all():  # with no observation at all, the path starts from the mean
            values = np.concatenate([np.full(depth, self.estimates.mean), series.y])
            past = np.full((depth, series.regressors.shape[1]), np.nan)
        return values, np.vstack([past, series.regressors])
