"""One model for all the series of a panel. Each is scaled on the way in, and on the way out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skar.arrays import Array, blocks_of_like_length, side_by_side
from skar.estimation.ar.fit_many import BLOCK_VALUES
from skar.estimation.pool import Gather, Pool, PoolPart
from skar.estimation.records import Estimates
from skar.estimators.subclasses import overrides
from skar.exceptions import warn_of_input
from skar.filtering.distributions import Distribution, Rescaled
from skar.filtering.many_series import ARModels, forecast_many
from skar.filtering.origins import Origins
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.rows import PanelRows
from skar.inputs.roles.columns import ColumnRoles
from skar.models.arima import FittedARIMA
from skar.models.base import FittedRegressor, Groups, forecast_groups
from skar.panels.models import NO_ROWS, PanelModels, SeparateModels, TrainingRows, data_faults
from skar.panels.scaling import FLAT, Scaling, Sizes, training_sizes
from skar.storage.state import stored_as

_FLAT_NOTE = (
    "The series moves far less, for its level, than the others do. It would distort the pooled "
    "model, so it is left out, and its forecast is its last value. Fit it with pooled=False."
)

# Applies a function to the rows of each partition of a panel, and returns the results.
OnPartitions = Callable[[Callable[[PanelRows], Any]], list[Any]]


@stored_as("pooled_models")
@dataclass(frozen=True)
class PooledModels(PanelModels):
    """``model`` describes a series of scale 1, and lacks its rows.

    A series that was not in the pool is scaled by its own past, anew at each call. One that is flat
    would be thrown far off by a model of series that move, so it keeps its last value.
    """

    scaling: Scaling
    scales: Array  # NaN for a series that was not in the pool
    model: Any

    is_pooled: ClassVar = True

    def scales_of(self, numbers: Array) -> Array:
        """Those that the series had in the pool, or NaN."""
        is_known = (numbers >= 0) & (numbers < len(self.scales))
        return np.asarray(np.append(self.scales, np.nan)[np.where(is_known, numbers, -1)])

    def single(self, i: int, training: TrainingRows, known: KnownRows) -> FittedRegressor:
        begins = np.zeros(1, np.int64)
        stops = np.array([len(known.y)])
        (scale,) = self.scales_of(np.array([i]))
        if np.isnan(scale):
            (scale,) = self.scaling.scales(Sizes.of(known.y, begins, stops, self.scaling.period))
        if scale == FLAT:
            walk = _random_walks(known.y, begins, stops).single(0, exact=False)
            estimates = Estimates(walk, exog_coef=np.empty(0), method="ols", fit_intercept=False)
            return FittedARIMA(estimates, training.roles, replace(known, n_fitted=0))
        model = self._with_rows(training, known)
        return model.rescaled(float(scale), self.scaling.regressor_scales(scale))

    def forecast(self, origins: Origins, training: TrainingRows) -> Distribution:
        origins, scales = self.scaling.with_scales(origins, self.scales_of(origins.series.numbers))
        model = self._with_rows(training, NO_ROWS)

        def pooled(own: Origins, which: Array) -> Distribution:
            scaled = own.rescaled(scales[which], self.scaling.regressor_scales(scales[which]))
            return Rescaled(model.forecast(scaled), np.repeat(scales[which], own.counts))

        def flat(own: Origins, which: Array) -> Distribution:
            firsts = own.rows[own.bounds[:-1]]
            return forecast_many(_random_walks(own.series.y, own.series.begins, firsts), own)

        return forecast_groups(origins, [(scales != FLAT, pooled), (scales == FLAT, flat)])

    def _with_rows(self, training: TrainingRows, known: KnownRows) -> FittedRegressor:
        def pooled_rows() -> tuple[Array, Array]:
            return self.scaling.scaled_rows(training.rows, self.scales).joined(self.model.n_lags)

        model: FittedRegressor = self.model
        return replace(model, roles=training.roles, known=known, pooled_rows=pooled_rows)


@stored_as("pooled_average")
@dataclass(frozen=True)
class PooledAverage(PanelModels):
    """Each series' own model, averaged with the pooled one. That alone serves any other series."""

    own: SeparateModels
    pooled: PooledModels

    is_pooled: ClassVar = True

    def single(self, i: int, training: TrainingRows, known: KnownRows) -> FittedRegressor:
        number = np.array([i])
        if not self._has_own(number)[0]:
            return self.pooled.single(i, training, known)
        own = self.own.single(i, training, known)
        if np.isnan(self.pooled.scales_of(number)[0]):  # a flat series is best left to its own
            return own
        return own.with_pooled(self.pooled.single(i, training, known))

    def forecast(self, origins: Origins, training: TrainingRows) -> Distribution:
        has_own = self._has_own(origins.series.numbers)
        each = super().forecast
        groups: Groups = [
            (has_own, lambda own, _: each(own, training)),
            (~has_own, lambda own, _: self.pooled.forecast(own, training)),
        ]
        return forecast_groups(origins, groups)

    def _has_own(self, numbers: Array) -> Array:
        is_trained = (numbers >= 0) & (numbers < len(self.own.records))
        return np.asarray(is_trained & ~np.isin(numbers, list(self.own.failures)))


class SharedModel(NamedTuple):
    """The pooled model, and how the series are scaled for it."""

    model: Any
    scaling: Scaling

    @classmethod
    def fit(
        cls, estimator: Any, training: TrainingRows, sizes: Sizes, period: int
    ) -> "SharedModel":
        """For a panel in memory."""
        roles, rows = training
        scaling = Scaling.of(period, sizes.histograms(), len(roles.regressors))
        scales = scaling.training_scales(sizes)
        scaling = scaling.with_units_of(rows, scales)
        return cls._fit(estimator, roles, scaling, scaling.scaled_rows(rows, scales))

    @classmethod
    def fit_partitions(cls, estimator: Any, roles: ColumnRoles, on: OnPartitions) -> "SharedModel":
        """For a panel whose partitions lie elsewhere."""
        period = on(partial(scaling_period, estimator))[0]
        histograms = np.sum(on(partial(_histograms, period)), axis=0)
        scaling = Scaling.of(period, histograms, len(roles.regressors))
        return cls._fit(
            estimator, roles, scaling, lambda work: on(partial(_on_scaled, scaling, work))
        )

    @classmethod
    def _fit(
        cls, estimator: Any, roles: ColumnRoles, scaling: Scaling, parts: PoolPart | Gather
    ) -> "SharedModel":
        pool = Pool(parts, len(roles.regressors), scaling.period)
        if pool.counts.longest < 2:
            raise ValueError(
                "No series has values that vary, so there is nothing to pool. Supply some."
            )
        if overrides(estimator, ["fit"]):
            warn_of_input(
                "subclass",
                f"A pooled model is fitted to all series at once, so the fit method of "
                f"{type(estimator).__name__} is not called. Use pooled=False to have it called for "
                "each series, or do its work on the frame beforehand.",
            )
        fitted = estimator._fit_pooled(pool, roles, NO_ROWS)
        return cls(replace(fitted, roles=None, known=None), scaling)


def fit_pooled_models(
    estimator: Any,
    training: TrainingRows,
    shared: SharedModel | None,
    n_jobs: int | None,
    verbose: int,
) -> PanelModels:
    """The models of a panel; or of one partition, given the model that all partitions share."""
    rows = training.rows
    period = scaling_period(estimator, rows) if shared is None else shared.scaling.period
    sizes = training_sizes(period, rows)
    model, scaling = shared or SharedModel.fit(estimator, training, sizes, period)
    _warn_of_mixed_steps(rows)
    scales = scaling.training_scales(sizes)
    failures = data_faults(rows)
    notes = {-1: model.notes} if model.notes else {}
    if not estimator._keeps_own_models:
        left_out = np.flatnonzero(np.isnan(scales) & (sizes.change > 0))
        notes.update(dict.fromkeys(left_out.tolist(), (_FLAT_NOTE,)))
        return PooledModels(failures, notes, scaling, scales, model)
    own = SeparateModels.fit(estimator, training, n_jobs, verbose)
    if len(own.failures) == len(own.records) > 20:  # a setting suits no series, so report that
        return own
    pooled = PooledModels(failures, notes, scaling, scales, model)
    return PooledAverage(failures, own.notes | notes, own, pooled)


def scaling_period(estimator: Any, rows: PanelRows) -> int:
    """The estimator's own period, or else that of the dates."""
    period = getattr(estimator, "period", "auto")
    if not isinstance(period, str):
        return int(period)
    clock = rows.clocks[0]
    # Rows that have been closed up would shift the season.
    return (clock.seasonal_period or 1) if clock.is_even else 1


def _histograms(period: int, rows: PanelRows) -> Array:
    return training_sizes(period, rows).histograms()


def _on_scaled(scaling: Scaling, work: Callable[[PoolPart], Any], rows: PanelRows) -> Any:
    scales = scaling.training_scales(training_sizes(scaling.period, rows))
    return work(scaling.scaled_rows(rows, scales))


def _random_walks(y: Array, begins: Array, stops: Array) -> ARModels:
    """A random walk without drift for each range of y."""
    n = len(begins)
    sigma2 = np.empty(n)
    for which in blocks_of_like_length(stops - begins, BLOCK_VALUES):
        squares = np.diff(side_by_side(y, begins[which], stops[which]), axis=0) ** 2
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
            "steps",
            f"The series have different time steps, {steps[:4]}, and one model is fitted to them "
            "all. Pool the series of each step apart. If a sparse series does have the step of "
            "the others, give its absent rows a value or NaN.",
        )
