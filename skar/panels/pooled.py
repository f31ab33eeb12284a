"""One model for all series, each of which is divided by its own scale."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skar.arguments import generator
from skar.arrays import Array, full_nan
from skar.estimation.records import Estimates
from skar.filtering.many_series import ARModels
from skar.filtering.predict import Prediction
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.rows import ranges
from skar.inputs.placement import Aligned
from skar.inputs.roles.columns import ColumnRoles
from skar.panels.batched import BatchedModels
from skar.panels.models import Answers, Outlook, PanelModels, Trained, no_forecasts
from skar.panels.scales import FLAT, Gauge
from skar.panels.separate import SeparateModels
from skar.panels.stretches import Stretches
from skar.results.fitted_arima import FittedARIMA
from skar.results.fitted_ensemble import FittedEnsemble
from skar.results.fitted_lags import FittedLags, LagEstimates, held_out_errors, training_table
from skar.results.fitted_regressor import FittedRegressor
from skar.storage.state import stored_as

# The weight of the pooled model in the average of an AutoForecaster.
POOLED_WEIGHT = 1 / 3
_SERIES_AT_ONCE, _N_PATHS = 5000, 2000
# How each size of a model grows with the scale of its series.
_POWERS = {"sigma2": 2, "centre": 1, "constant": 1, "marginal_mean": 1, "marginal_variance": 2}


@dataclass(frozen=True)
class PooledModels(PanelModels):
    """A series that was not in the pool is scaled by its own past, anew at each call.

    One that is flat would be thrown far off by a model of series that move, so it keeps its last
    value.
    """

    gauge: Gauge
    scales: Array  # NaN for a series that was not in the pool

    @abstractmethod
    def at_scale(self, scale: float, roles: ColumnRoles, known: KnownRows) -> FittedRegressor:
        """The model of a series of that scale."""

    @abstractmethod
    def _at(self, scales: Array, trained: Trained) -> PanelModels:
        """Models that are numbered by ``scales``."""

    def scales_of(self, numbers: Array) -> Array:
        """Those that the series had in the pool, or NaN."""
        return np.append(self.scales, np.nan)[np.where(numbers < len(self.scales), numbers, -1)]

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedRegressor:
        n, number = np.array([len(known.y)]), np.array([i])
        own = Stretches(known.y, known.regressors, 0 * n, n, n, number, 0 * n)
        _, (scale,), _ = self.gauge.parts(own, self.scales_of(number))
        if scale == FLAT:
            return _walks(own).single(0, roles, replace(known, n_fitted=0))
        return self.at_scale(float(scale), roles, known)

    def predict(
        self, trained: Trained, stretches: Stretches, horizon: int, out: Prediction
    ) -> dict[int, str]:
        errors = {}
        for models, parts, sources in self._split(trained, stretches):
            found = models.predict(trained.without_rows(), parts, horizon, out)
            errors.update({int(sources[j]): reason for j, reason in found.items()})
        return errors

    def forecast(self, trained: Trained, stretches: Stretches, outlook: Outlook) -> Answers:
        answers = no_forecasts(outlook)
        for models, parts, sources in self._split(trained, stretches):
            answers.fill(
                sources, models.forecast(trained.without_rows(), parts, outlook.take(sources))
            )
        return answers

    def _split(
        self, trained: Trained, stretches: Stretches
    ) -> Iterator[tuple[PanelModels, Stretches, Array]]:
        """The flat parts and the others, each with their models and the stretches they are of."""
        parts, scales, sources = self.gauge.parts(stretches, self.scales_of(stretches.numbers))
        for is_flat in (True, False):
            if len(which := np.flatnonzero((scales == FLAT) == is_flat)):
                own = parts.take(which)._replace(numbers=np.arange(len(which)))
                yield (
                    _walks(own) if is_flat else self._at(scales[which], trained),
                    own,
                    sources[which],
                )


def _walks(stretches: Stretches) -> BatchedModels:
    """A random walk without drift for each past."""
    n = len(stretches.begins)
    sigma2, zeros = np.empty(n), np.zeros(n)
    for which in stretches.blocks():
        squares = np.diff(stretches.take(which).pasts(), axis=0) ** 2
        sigma2[which] = np.nansum(squares, axis=0) / np.maximum((squares >= 0).sum(axis=0), 1)
    models = ARModels(
        coef=np.zeros((0, n)),
        order=np.zeros(n, int),
        diff=np.ones(n, int),
        sigma2=sigma2,
        centre=zeros,
        constant=zeros,
        marginal_mean=zeros,
        marginal_variance=sigma2,
    )
    return BatchedModels({}, {}, models, full_nan(0, n), "ols", fit_intercept=False)


@stored_as("pooled_ar")
@dataclass(frozen=True)
class PooledAR(PooledModels):
    """``estimates`` describe a series of scale 1."""

    estimates: Estimates

    def at_scale(self, scale: float, roles: ColumnRoles, known: KnownRows) -> FittedARIMA:
        model = self.estimates.model
        sizes = {name: getattr(model, name) * scale**power for name, power in _POWERS.items()}
        exog_coef = self.estimates.exog_coef * scale / self.gauge.divisors(scale)
        estimates = replace(self.estimates, model=replace(model, **sizes), exog_coef=exog_coef)
        # Standard errors and the likelihood would need the other series too.
        return FittedARIMA(estimates, roles, replace(known, n_fitted=0))

    def _at(self, scales: Array, trained: Trained) -> PanelModels:
        estimates, model, n = self.estimates, self.estimates.model, len(scales)
        if len(estimates.exog_coef) or model.seasonal_diff:
            return _Rescaled({}, {}, self, scales)
        models = ARModels(
            coef=np.broadcast_to(model.coef[:, None], (len(model.coef), n)),
            order=np.full(n, len(model.coef)),
            diff=np.full(n, model.diff),
            **{name: getattr(model, name) * scales**power for name, power in _POWERS.items()},
        )
        return BatchedModels(
            {}, {}, models, full_nan(0, n), estimates.method, estimates.fit_intercept
        )


@dataclass(frozen=True)
class _Rescaled(PanelModels):
    pooled: PooledModels
    scales: Array

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedRegressor:
        return self.pooled.at_scale(float(self.scales[i]), roles, known)


@stored_as("pooled_lags")
@dataclass(frozen=True)
class PooledLags(PooledModels):
    """``estimates`` describe a series of scale 1."""

    estimates: LagEstimates
    statistics: dict[str, Any]  # filled on first use

    def at_scale(self, scale: float, roles: ColumnRoles, known: KnownRows) -> FittedLags:
        errors = {"errors": self.statistics["errors"] * scale}
        estimates = self.estimates.scaled(scale, self.gauge.divisors(scale))
        return FittedLags(estimates, roles, known, statistics=errors)

    def find_errors(self, trained: Trained) -> None:
        """Work out the held-out errors, which take three more fits, unless that has been done."""
        if "errors" not in self.statistics:
            terms = self.estimates.terms
            table, target = training_table(
                terms, *self.gauge.joined(trained.rows, self.scales, terms.depth)
            )
            self.statistics["errors"] = held_out_errors(self.estimates.estimator, table, target)

    def _at(self, scales: Array, trained: Trained) -> PanelModels:
        return _Together({}, {}, self, scales, trained)


@dataclass(frozen=True)
class _Together(_Rescaled):
    """All series advance together, so that h steps take about h calls of the regressor."""

    pooled: PooledLags
    pool: Trained

    def predict(
        self, trained: Trained, stretches: Stretches, horizon: int, out: Prediction
    ) -> dict[int, str]:
        with_variance = len(out.variance) > 0
        fitted = self._fitted(with_variance)
        for which in _chunks(len(self.scales)):
            series = [self._divided(stretches.aligned(j), j) for j in which.tolist()]
            mean, variance = fitted.predict_together(series, with_variance, horizon)
            lengths = (stretches.stops - stretches.firsts)[which]
            rows, sizes = (
                ranges(stretches.firsts[which], lengths),
                np.repeat(self.scales[which], lengths),
            )
            out.mean[rows] = mean * sizes
            if with_variance:
                out.variance[rows] = variance * sizes**2
        return {}

    def forecast(self, trained: Trained, stretches: Stretches, outlook: Outlook) -> Answers:
        fitted, steps = self._fitted(with_errors=True), outlook.steps
        series = [
            self._divided(stretches.aligned(j)._replace(y=full_nan(steps), regressors=future), j)
            for j, future in enumerate(outlook.regressors)
        ]
        means = [
            fitted.predict_together(series[which[0] : which[-1] + 1], False, 1).mean
            for which in _chunks(len(series))
        ]
        mean = np.concatenate(means).reshape(-1, steps).T
        # The series share the model and its errors, so they share the simulated paths too.
        sample = series[:: math.ceil(len(series) / _N_PATHS)]
        rng = generator(0 if outlook.random_state is None else outlook.random_state)
        centre, paths = fitted.simulate(sample, rng, math.ceil(_N_PATHS / len(sample)))
        errors = np.hstack(np.split(paths - centre[:, None], len(sample)))
        shares = [share for level in outlook.levels for share in ((1 - level) / 2, (1 + level) / 2)]
        answers = no_forecasts(outlook)
        answers.values[0], answers.values[1] = mean, errors.std(axis=1)[:, None]
        answers.values[2:] = mean + np.quantile(errors, shares, axis=1)[..., None]
        return answers._replace(values=answers.values * self.scales)

    def _fitted(self, with_errors: bool) -> FittedLags:
        pooled, pool = self.pooled, self.pool
        if with_errors:
            pooled.find_errors(pool)
        return FittedLags(
            pooled.estimates, pool.roles, pool.known(-1), statistics=pooled.statistics
        )

    def _divided(self, series: Aligned, j: int) -> Aligned:
        scale, divisors = self.scales[j], self.pooled.gauge.divisors(self.scales[j])
        return series._replace(
            past_y=series.past_y / scale,
            past_regressors=series.past_regressors / divisors,
            y=series.y / scale,
            regressors=series.regressors / divisors,
        )


def _chunks(n: int) -> Iterator[Array]:
    return (np.arange(i, min(i + _SERIES_AT_ONCE, n)) for i in range(0, n, _SERIES_AT_ONCE))


@stored_as("pooled_average")
@dataclass(frozen=True)
class PooledAverage(PanelModels):
    """Each series' own average with one more member. That member alone serves any other series."""

    own: SeparateModels
    pooled: PooledAR

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedRegressor:
        number = np.array([i])
        if not self._has_own(number)[0]:
            return self.pooled.single(i, roles, known)
        average, (scale,) = self.own.single(i, roles, known), self.pooled.scales_of(number)
        assert isinstance(average, FittedEnsemble)
        if np.isnan(scale):  # a flat series is best left to its own average
            return average
        return average.with_member(
            "pooled AR", self.pooled.at_scale(scale, roles, known), POOLED_WEIGHT
        )

    def predict(
        self, trained: Trained, stretches: Stretches, horizon: int, out: Prediction
    ) -> dict[int, str]:
        has_own, errors = self._has_own(stretches.numbers), {}
        for mask, predict in ((has_own, super().predict), (~has_own, self.pooled.predict)):
            if len(which := np.flatnonzero(mask)):
                found = predict(trained, stretches.take(which), horizon, out)
                errors.update({int(which[j]): reason for j, reason in found.items()})
        return errors

    def forecast(self, trained: Trained, stretches: Stretches, outlook: Outlook) -> Answers:
        has_own, answers = self._has_own(stretches.numbers), no_forecasts(outlook)
        for mask, forecast in ((has_own, super().forecast), (~has_own, self.pooled.forecast)):
            if len(which := np.flatnonzero(mask)):
                answers.fill(which, forecast(trained, stretches.take(which), outlook.take(which)))
        return answers

    def _has_own(self, numbers: Array) -> Array:
        is_trained = (numbers >= 0) & (numbers < len(self.own.records))
        return np.asarray(is_trained & ~np.isin(numbers, list(self.own.failures)))
