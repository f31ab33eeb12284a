"""One model for all the series of a panel. Each is scaled on the way in, and on the way out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from skar.arima.fitted import FittedARIMA
from skar.arrays import Array, blocks_of_like_length, full_nan, ranges, side_by_side
from skar.base.fitted import FittedModel, Groups, PoolUnits, forecast_groups
from skar.base.subclasses import overrides
from skar.estimation.ar.fit_many import BLOCK_VALUES
from skar.estimation.pool import Gather, Pool, PoolPart
from skar.estimation.records import Estimates
from skar.exceptions import warn_of_input
from skar.filtering.distributions import Distribution
from skar.filtering.many_series import ARModels, forecast_many
from skar.filtering.origins import Origins, Series
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles
from skar.panels.long_frames.rows import PanelRows
from skar.panels.models import (
    NO_ROWS,
    Change,
    PanelModels,
    PanelSettings,
    SeparateModels,
    TrainingRows,
    data_faults,
)
from skar.panels.scaling import (
    FLAT,
    Scaling,
    Sizes,
    means_of_ranges,
    training_sizes,
    votes_on_means,
)
from skar.storage.state import stored_as

_FLAT_NOTE = (
    "The series moves far less, for its level, than the others do. It would distort the pooled "
    "model, so it is left out, and its forecast is its last value. Fit it with pooled=False."
)

# A series' error factor comes from up to this many of its last errors, and so many of the pool's.
_ERRORS_FOR_FACTOR = 60
_PRIOR_ERRORS = 2
# Beyond this many times the median, a series' mean squared error says nothing of the others'.
_OUTLYING_SQUARES = 10

# The fields of `PooledModels` that have a value for each series.
_OF_EACH_SERIES = ("scales", "offsets", "error_factors")

# Applies a function to the rows of each partition of a panel, and returns the results.
OnPartitions = Callable[[Callable[[PanelRows], Any]], list[Any]]


@stored_as("pooled_models", error_factors="spreads")
@dataclass(frozen=True)
class PooledModels(PanelModels):
    """One model that serves all series of a panel, each divided by its own scale.

    A series that was not in the pool is scaled by its own past, anew at each call. One that is flat
    would be thrown far off by a model of series that move, so it keeps its last value.
    """

    scaling: Scaling  # how a series' scale is measured
    scales: Array  # (series,) NaN for a series that was not in the pool
    model: Any  # a `FittedModel` of a series of scale 1, without known rows
    # (series,) how wide each one's errors are beside those of the pool. Older models lack them, and
    # so does a model that knows the size of its errors only after further fits.
    error_factors: Array | None = None
    offsets: Array | None = None  # (series,) what is taken from each first. Older models lack them
    first_step: int = 0  # the pool's time step at 0 of `PanelRows.common_steps`
    # Whether a new series that lacks some lags is moved to a mean of 0. A model without a constant
    # would otherwise impute those lags near 0, and forecast a deep trough.
    centres_short: bool = False

    is_pooled: ClassVar = True

    def scales_of(self, indices: Array) -> Array:
        """The scale that each of these series had in the pool, or NaN if it was not in it."""
        return _of_series(self.scales, indices)

    def single(self, i: int, training: TrainingRows, known: KnownRows) -> FittedModel:
        series = Series.single(known.y, known.regressors)._replace(indices=np.array([i]))
        stops = np.array([len(known.y)])
        end = Origins.after(series, stops, np.arange(1), full_nan(1, known.regressors.shape[1]))
        end, scales = self.scaling.with_scales(end, self.scales_of(series.indices))
        if scales[0] == FLAT:
            walk = _random_walks(known.y, series.first_rows, stops).single(0, exact=False)
            estimates = Estimates(walk, exog_coef=np.empty(0), method="ols", fit_intercept=False)
            return FittedARIMA(estimates, training.roles, replace(known, n_fitted=0))
        scaled, offsets = self._in_pool(end, scales, training)
        units = PoolUnits(
            offset=float(offsets[0]),
            scale=float(scales[0]),
            regressor_scales=self.scaling.regressor_scales(scales)[0],
            first_step=int(scaled.series.first_steps[0]),
            error_factor=float(self._error_factors(scaled, training)[0]),
        )
        return self._with_rows(training, known).rescaled(units)

    def forecast(self, origins: Origins, training: TrainingRows) -> Distribution:
        origins, scales = self.scaling.with_scales(origins, self.scales_of(origins.series.indices))
        model = self._with_rows(training, NO_ROWS)

        def pooled(own: Origins, which: Array) -> Distribution:
            scaled, offsets = self._in_pool(own, scales[which], training)

            @cache
            def error_factors() -> Array:
                return np.repeat(self._error_factors(scaled, training), own.counts)

            of_origins = np.repeat([scales[which], offsets], own.counts, axis=1)
            forecast = model.forecast(scaled).in_units(of_origins[0], of_origins[1], error_factors)
            return model.bounded(forecast, own, partial(self._training_values, own, training))

        def flat(own: Origins, which: Array) -> Distribution:
            firsts = own.rows[own.bounds[:-1]]
            return forecast_many(_random_walks(own.series.y, own.series.first_rows, firsts), own)

        return forecast_groups(origins, [(scales != FLAT, pooled), (scales == FLAT, flat)])

    def with_error_factors(self, training: TrainingRows) -> Self:
        """The models with the error factor of each series, if those take no further fits."""
        if np.isnan(self.model.sigma2):
            return self
        return replace(self, error_factors=self._training_factors(training))

    def take(self, indices: Array) -> Self:
        own = indices[indices < len(self.scales)]  # the others came after the fit
        arrays = {name: getattr(self, name) for name in _OF_EACH_SERIES}
        taken = {name: each[own] for name, each in arrays.items() if each is not None}
        return replace(super().take(indices), **taken)

    def reduced_to(self, indices: Array, training: TrainingRows) -> Self:
        if np.isnan(self.model.sigma2) and np.isnan(self.scales_of(indices)).all():
            raise ValueError(
                "That would drop the last of the series that the pooled model was fitted to, and "
                "its intervals are simulated from those. Fit it again to the series that remain."
            )
        factors = None
        with suppress(ValueError):  # the rows may be too few for any interval
            factors = self._known_factors(training)
        first = indices[training.rows.clock_of[indices].argmin()]
        first_step = int(self._pool_steps(first[None], training)[0])
        return replace(self, error_factors=factors, first_step=first_step).take(indices)

    def revised(self, indices: Array, training: TrainingRows, settings: PanelSettings) -> Self:
        rows = rows_for_pool(settings, training.part(indices).rows)
        scales = self.scaling.training_scales(training_sizes(self.scaling.period, rows))
        offsets = self.scaling.training_offsets(rows, scales)
        own = replace(self, scales=scales, offsets=offsets, error_factors=None)
        own = own.with_error_factors(training._replace(rows=rows))
        changed: dict[str, Any] = dict.fromkeys(_OF_EACH_SERIES)
        for name in _OF_EACH_SERIES:
            if getattr(self, name) is not None and getattr(own, name) is not None:
                changed[name] = getattr(self, name).copy()
                changed[name][indices] = getattr(own, name)
        return replace(self, model=self.model.revised(), **changed)

    def _in_pool(
        self, origins: Origins, scales: Array, training: TrainingRows
    ) -> tuple[Origins, Array]:
        """The origins in the pool's units and on its time steps, and each series' offset."""
        series = origins.series
        offsets = _of_series(self._training_offsets, series.indices)
        new = np.flatnonzero(np.isnan(self.scales_of(series.indices)))
        stops = origins.rows[origins.bounds[new]]
        offsets[new] = self.scaling.offsets(series.take(new), stops, scales[new])
        if self.centres_short and len(new):
            n_before = np.append(0, np.cumsum(~np.isnan(series.y)))
            is_short = n_before[stops] - n_before[series.first_rows[new]] < self.model.n_lags
            means = means_of_ranges(series.y, series.first_rows[new[is_short]], stops[is_short])
            offsets[new[is_short]] = np.nan_to_num(means)
        first_steps = series.first_steps + self._pool_steps(series.indices, training)
        origins = origins._replace(series=series._replace(first_steps=first_steps))
        return origins.rescaled(offsets, scales, self.scaling.regressor_scales(scales)), offsets

    def _training_values(self, origins: Origins, training: TrainingRows) -> tuple[Array, Array]:
        """The series' training values, or a new one's past, end to end, and their lengths."""
        series = origins.series
        rows = training.rows
        is_member = ~np.isnan(self.scales_of(series.indices))
        members = series.indices[is_member]
        lengths = origins.rows[origins.bounds[:-1]] - series.first_rows
        lengths[is_member] = rows.n_fitted[members]
        values = np.empty(lengths.sum())
        of_member = np.repeat(is_member, lengths)
        values[of_member] = rows.y[ranges(rows.bounds[members], lengths[is_member])]
        values[~of_member] = series.y[ranges(series.first_rows[~is_member], lengths[~is_member])]
        return values, lengths

    def _error_factors(self, scaled: Origins, training: TrainingRows) -> Array:
        """The error factor of each series. One that is new gets it from its own past."""
        known = self._known_factors(training)
        if known is None:
            return np.ones(scaled.n_series)
        factors = _of_series(known, scaled.series.indices)
        new = np.flatnonzero(np.isnan(factors))
        if len(new):
            model = self._with_rows(training, NO_ROWS)
            stops = scaled.rows[scaled.bounds[new]]
            factors[new] = _factors_from(*_recent_errors(model, scaled.series.take(new), stops))
        return factors

    def _known_factors(self, training: TrainingRows) -> Array | None:
        """`error_factors`, which are found on first use if they take further fits."""
        if self.error_factors is not None or not np.isnan(self.model.sigma2):
            return self.error_factors
        if "error_factors" not in self.model.statistics:
            self.model.statistics["error_factors"] = self._training_factors(training)
        found: Array = self.model.statistics["error_factors"]
        return found

    def _pool_steps(self, indices: Array, training: TrainingRows) -> Array:
        """The pool's time step at the first training row of each of these series."""
        return training.rows.common_steps(indices) + self.first_step

    def _training_factors(self, training: TrainingRows) -> Array:
        """The error factor of each series of the panel, or NaN if it was not in the pool."""
        members = np.flatnonzero(~np.isnan(self.scales))
        part = self.scaling.scaled_rows(training.rows, self.scales, self._training_offsets)
        stops = np.cumsum(part.lengths)
        series = Series(part.y, part.regressors, stops - part.lengths, 0 * members, members)
        squares, counts = _recent_errors(self._with_rows(training, NO_ROWS), series, stops)
        if np.isnan(self.model.sigma2):  # its errors here may be far smaller than those held out
            squares = _relative(squares, counts)
        factors = full_nan(len(self.scales))
        factors[members] = _factors_from(squares, counts)
        return factors

    @property
    def _training_offsets(self) -> Array:
        return np.zeros(len(self.scales)) if self.offsets is None else self.offsets

    def _with_rows(self, training: TrainingRows, known: KnownRows) -> FittedModel:
        def pooled_rows() -> tuple[Array, Array, Array]:
            part = self.scaling.scaled_rows(training.rows, self.scales, self._training_offsets)
            gap = self.model.n_lags
            first_steps = self._pool_steps(np.flatnonzero(~np.isnan(self.scales)), training)
            return *part.joined(gap), ranges(first_steps - gap, part.lengths + gap)

        model: FittedModel = self.model
        return replace(model, roles=training.roles, known=known, pooled_rows=pooled_rows)


@stored_as("pooled_average")
@dataclass(frozen=True)
class PooledAverage(PanelModels):
    """Each series' own model, averaged with the pooled one. A new series gets that alone."""

    own: SeparateModels
    pooled: PooledModels
    # (series,) the weight of the pooled model. Older models lack it, and use the prior.
    weights: Array | None = None

    is_pooled: ClassVar = True

    def single(self, i: int, training: TrainingRows, known: KnownRows) -> FittedModel:
        series_index = np.array([i])
        if not self._has_own(series_index)[0]:
            return self.pooled.single(i, training, known)
        own = self.own.single(i, training, known)
        is_flat = np.isnan(self.pooled.scales_of(series_index)[0])
        if is_flat:
            return own
        weight = None if self.weights is None else float(self.weights[i])
        return own.with_pooled(self.pooled.single(i, training, known), weight)

    def with_each(self, change: Change) -> Self:
        return replace(self, own=self.own.with_each(change))

    def take(self, indices: Array) -> Self:
        weights = self.weights
        if weights is not None:
            weights = weights[indices[indices < len(weights)]]
        own, pooled = self.own.take(indices), self.pooled.take(indices)
        return replace(super().take(indices), own=own, pooled=pooled, weights=weights)

    def revised(self, indices: Array, training: TrainingRows, settings: PanelSettings) -> Self:
        pooled = self.pooled.revised(indices, training, settings)
        models = replace(super().revised(indices, training, settings), pooled=pooled)
        if self.weights is None or not self.weights.any():
            return models
        weights = self.weights.copy()
        weights[indices] = models.take(indices).with_weights(training.part(indices)).weights
        return replace(models, weights=weights)

    def with_weights(self, training: TrainingRows) -> Self:
        """The models with the weight that each series' own model gives to the pooled one."""
        weights = np.zeros(len(self.own.records))
        indices = np.arange(len(weights))
        in_both = self._has_own(indices) & ~np.isnan(self.pooled.scales)
        for i in np.flatnonzero(in_both).tolist():
            known = training.known(i)
            own = self.own.single(i, training, known)
            weights[i] = own.weight_of_pooled(self.pooled.single(i, training, known))
        return replace(self, weights=weights)

    def forecast(self, origins: Origins, training: TrainingRows) -> Distribution:
        has_own = self._has_own(origins.series.indices)
        each = super().forecast
        groups: Groups = [
            (has_own, lambda own, _: each(own, training)),
            (~has_own, lambda own, _: self.pooled.forecast(own, training)),
        ]
        return forecast_groups(origins, groups)

    def _has_own(self, indices: Array) -> Array:
        is_trained = (indices >= 0) & (indices < len(self.own.records))
        return np.asarray(is_trained & ~np.isin(indices, list(self.own.failures)))


class SharedModel(NamedTuple):
    """The pooled model, and how the series are scaled for it."""

    model: Any
    scaling: Scaling
    n_series: int  # how many were pooled

    @classmethod
    def fit(
        cls, settings: PanelSettings, training: TrainingRows, sizes: Sizes, period: int
    ) -> "SharedModel":
        """Fit the pooled model of a panel in memory."""
        roles, rows = training
        histograms = sizes.histograms()
        scaling = Scaling.of(period, histograms, roles.n_regressors)
        if _has_mean(settings.estimator):
            scaling = scaling.with_own_means(histograms, votes_on_means(period, rows, sizes))
        scales = scaling.training_scales(sizes)
        scaling = scaling.with_units_of(rows, scales, roles.are_quantities)
        scaling = scaling.with_effects(rows, scales, roles.are_quantities)
        part = scaling.scaled_rows(rows, scales, scaling.training_offsets(rows, scales))
        return cls._fit(settings, roles, scaling, part)

    @classmethod
    def fit_partitions(
        cls, settings: PanelSettings, roles: ColumnRoles, on: OnPartitions
    ) -> "SharedModel":
        """Fit the pooled model of a panel on Dask, whose partitions ``on`` reaches."""
        period = on(partial(scaling_period, settings.estimator))[0]
        histograms = np.sum(on(partial(_histograms, period)), axis=0)
        scaling = Scaling.of(period, histograms, roles.n_regressors)
        if _has_mean(settings.estimator):
            votes = np.sum(on(partial(_votes_on_means, period)), axis=0)
            scaling = scaling.with_own_means(histograms, votes)
        return cls._fit(
            settings, roles, scaling, lambda work: on(partial(_on_scaled, scaling, work))
        )

    @classmethod
    def _fit(
        cls, settings: PanelSettings, roles: ColumnRoles, scaling: Scaling, parts: PoolPart | Gather
    ) -> "SharedModel":
        estimator = settings.estimator
        pool = Pool(parts, roles.n_regressors, scaling.period)
        if pool.counts.longest < 2:
            raise ValueError(
                "No series has values that vary, so there is nothing to pool. Supply some."
            )
        if overrides(estimator, ["fit"]):
            warn_of_input(
                f"A pooled model is fitted to all series at once, so the fit method of "
                f"{type(estimator).__name__} is not called. Use pooled=False to have it called for "
                "each series, or do its work on the frame beforehand.",
            )
        fitted = estimator._fit_pooled(settings.estimator_settings, pool, roles, NO_ROWS)
        return cls(replace(fitted, roles=None, known=None), scaling, int(pool.counts.lengths.sum()))


def fit_pooled_models(
    settings: PanelSettings, training: TrainingRows, shared: SharedModel | None
) -> PanelModels:
    """The models of a panel; or of one partition, given the model that all partitions share."""
    estimator = settings.estimator
    pool = training._replace(rows=rows_for_pool(settings, training.rows))
    rows = pool.rows
    period = scaling_period(estimator, rows) if shared is None else shared.scaling.period
    sizes = training_sizes(period, rows)
    model, scaling, n_pooled = shared or SharedModel.fit(settings, pool, sizes, period)
    _warn_of_mixed_steps(rows)
    scales = scaling.training_scales(sizes)
    offsets = scaling.training_offsets(rows, scales)
    failures = data_faults(rows)
    notes = {-1: model.notes} if model.notes else {}
    if not estimator._keeps_own_models:
        left_out = np.flatnonzero(np.isnan(scales) & (sizes.change > 0))
        notes.update(dict.fromkeys(left_out.tolist(), (_FLAT_NOTE,)))
        pooled = PooledModels(failures, notes, scaling, scales, model, offsets=offsets)
        return pooled.with_error_factors(pool)
    own = SeparateModels.fit(settings, training)
    if len(own.failures) == len(own.records) > 20:  # a setting suits no series, so report that
        return own
    pooled = PooledModels(failures, notes, scaling, scales, model, centres_short=True)
    pooled = pooled.with_error_factors(pool)
    average = PooledAverage(failures, own.notes | notes, own, pooled, np.zeros(len(rows.ids)))
    # A series that is alone in the pool has nothing to learn from it.
    return average.with_weights(training) if n_pooled > 1 else average


def rows_for_pool(settings: PanelSettings, rows: PanelRows) -> PanelRows:
    """The rows with holes for outliers, which would distort the model of all the other series."""
    estimator = settings.estimator
    if not estimator._keeps_own_models:
        return rows
    period = scaling_period(estimator, rows)
    faults = data_faults(rows)
    y = rows.y.copy()
    for i, (start, stop) in enumerate(pairwise(rows.bounds.tolist())):
        if i not in faults:
            own = (rows.y[start:stop], rows.regressors[start:stop])
            outliers = estimator._outliers_for_pool(settings.estimator_settings, *own, period)
            y[start + outliers] = np.nan
    return replace(rows, y=y)


def scaling_period(estimator: Any, rows: PanelRows) -> int:
    """The estimator's own period, or else that of the dates."""
    period = getattr(estimator, "period", "auto")
    if not isinstance(period, str):
        return int(period)
    return rows.clocks[0].even_period


def _has_mean(estimator: Any) -> bool:
    """Whether the pooled model has a mean, which the series may then each have for themselves."""
    return not estimator._keeps_own_models and bool(getattr(estimator, "fit_intercept", True))


def _of_series(values: Array, indices: Array) -> Array:
    """The values of these series, with NaN for those that the panel did not have."""
    is_known = (indices >= 0) & (indices < len(values))
    return np.asarray(np.append(values, np.nan)[np.where(is_known, indices, -1)])


def _recent_errors(model: FittedModel, series: Series, stops: Array) -> tuple[Array, Array]:
    """The sum of squares and the count of each series' last one-step errors before ``stops``.

    Each error is divided by the size that the model expects of it.
    """
    firsts = np.maximum(series.first_rows + max(model.n_lags, 1), stops - _ERRORS_FOR_FACTOR)
    lengths = np.maximum(stops - firsts, 0)
    rows = ranges(firsts, lengths)
    squares = np.empty(0)
    if len(rows):
        one_step = model.forecast(Origins.within(series, rows, np.arange(1)))
        sizes = model.error_sizes(one_step)
        squares = ((series.y[rows] - one_step.mean[0]) / np.where(sizes > 0, sizes, np.nan)) ** 2
    is_known = np.isfinite(squares)
    series_indices = np.repeat(np.arange(len(stops)), lengths)[is_known]
    return np.bincount(series_indices, squares[is_known], len(stops)), np.bincount(
        series_indices, None, len(stops)
    )


def _relative(squares: Array, counts: Array) -> Array:
    """The series' sums of squared errors, scaled so that the usual error has a square of 1."""
    is_used = squares > 0
    if not is_used.any():
        return counts
    most = _OUTLYING_SQUARES * np.median(squares[is_used] / counts[is_used]) * counts
    return np.asarray(squares * counts.sum() / np.minimum(squares, most).sum())


def _factors_from(squares: Array, counts: Array) -> Array:
    """The error factor of each series, from the sum of its squared errors and their count.

    The pool's own errors count as a few more of each series, which steadies a short one.
    """
    return np.asarray(np.sqrt((squares + _PRIOR_ERRORS) / (counts + _PRIOR_ERRORS)))


def _votes_on_means(period: int, rows: PanelRows) -> Array:
    return votes_on_means(period, rows, training_sizes(period, rows))


def _histograms(period: int, rows: PanelRows) -> Array:
    return training_sizes(period, rows).histograms()


def _on_scaled(scaling: Scaling, work: Callable[[PoolPart], Any], rows: PanelRows) -> Any:
    scales = scaling.training_scales(training_sizes(scaling.period, rows))
    return work(scaling.scaled_rows(rows, scales, scaling.training_offsets(rows, scales)))


def _random_walks(y: Array, first_rows: Array, stops: Array) -> ARModels:
    """A random walk without drift for each range of y."""
    n = len(first_rows)
    sigma2 = np.empty(n)
    for which in blocks_of_like_length(stops - first_rows, BLOCK_VALUES):
        squares = np.diff(side_by_side(y, first_rows[which], stops[which]), axis=0) ** 2
        sigma2[which] = np.nansum(squares, axis=0) / np.maximum((squares >= 0).sum(axis=0), 1)
    return ARModels(
        coef=np.zeros((0, n)),
        order=np.zeros(n, int),
        diff=np.ones(n, int),
        sigma2=sigma2,
        centre=np.zeros(n),
        constant=np.zeros(n),
        marginal_mean=np.zeros(n),
        marginal_variance=sigma2,
    )


def _warn_of_mixed_steps(rows: PanelRows) -> None:
    steps = sorted({rows.clocks[c].describe().split(",")[0] for c in np.unique(rows.clock_of)})
    if len(steps) > 1:
        warn_of_input(
            f"The series have different time steps, {steps[:4]}, and one model is fitted to them "
            "all. Pool the series of each step apart. If a sparse series does have the step of "
            "the others, give its absent rows a value or NaN.",
        )
