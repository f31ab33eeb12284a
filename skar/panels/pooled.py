"""One model for all series, each of which is divided by its own scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skar.arguments import generator
from skar.arrays import Array, full_nan
from skar.estimation.estimates import Estimates
from skar.filtering.many_series import ARModels
from skar.filtering.predict import Prediction
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.rows import PanelRows, ranges
from skar.inputs.placement import Aligned
from skar.inputs.roles.columns import ColumnRoles
from skar.panels.batched import BatchedModels
from skar.panels.models import Answers, Outlook, PanelModels, Trained, no_forecasts
from skar.panels.scales import joined, own_scales, with_scales_of_new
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


@dataclass(frozen=True)
class PooledModels(PanelModels):
    """A series that the panel does not have is scaled by its own past."""

    scales: Array
    period: int  # the lag of the differences that measure a scale
    usual_scale: float  # for a series that shows none

    def with_new_series(self, rows: PanelRows) -> Self:
        new = Stretches.after(rows).take(np.arange(len(self.scales), len(rows.ids)))
        return replace(
            self, scales=np.append(self.scales, own_scales(new, self.period, self.usual_scale))
        )

    def _scaled(self, stretches: Stretches) -> tuple[Stretches, Array, Array]:
        return with_scales_of_new(stretches, self.scales, self.period, self.usual_scale)


@stored_as("pooled_ar")
@dataclass(frozen=True)
class PooledAR(PooledModels):
    """``estimates`` describe a series of scale 1."""

    estimates: Estimates

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedARIMA:
        scale, model = float(self.scales[i]), self.estimates.model
        sizes = {name: getattr(model, name) * scale**power for name, power in _POWERS.items()}
        exog_coef = self.estimates.exog_coef * scale
        estimates = replace(self.estimates, model=replace(model, **sizes), exog_coef=exog_coef)
        # Standard errors and the likelihood would need the other series too.
        return FittedARIMA(estimates, roles, replace(known, n_fitted=0))

    def predict(
        self, trained: Trained, stretches: Stretches, horizon: int, out: Prediction
    ) -> dict[int, str]:
        parts, scales, sources = self._scaled(stretches)
        errors = self._at(scales).predict(trained.without_rows(), _numbered(parts), horizon, out)
        return {int(sources[j]): reason for j, reason in errors.items()}

    def forecast(self, trained: Trained, stretches: Stretches, outlook: Outlook) -> Answers:
        parts, scales, _ = self._scaled(stretches)
        return self._at(scales).forecast(trained.without_rows(), _numbered(parts), outlook)

    def _at(self, scales: Array) -> PanelModels:
        """A model for each scale."""
        estimates, n = self.estimates, len(scales)
        if len(estimates.exog_coef) or estimates.model.seasonal_diff:
            return _Rescaled({}, {}, replace(self, scales=scales))
        model = estimates.model
        models = ARModels(
            coef=np.broadcast_to(model.coef[:, None], (len(model.coef), n)),
            order=np.full(n, len(model.coef)),
            diff=np.full(n, model.diff),
            **{name: getattr(model, name) * scales**power for name, power in _POWERS.items()},
        )
        return BatchedModels(
            {}, {}, models, full_nan(0, n), estimates.method, estimates.fit_intercept
        )


# How each size of a model grows with the scale of its series.
_POWERS = {"sigma2": 2, "centre": 1, "constant": 1, "marginal_mean": 1, "marginal_variance": 2}


@dataclass(frozen=True)
class _Rescaled(PanelModels):
    pooled: PooledAR

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedARIMA:
        return self.pooled.single(i, roles, known)


def _numbered(stretches: Stretches) -> Stretches:
    return stretches._replace(numbers=np.arange(len(stretches.numbers)))


@stored_as("pooled_lags")
@dataclass(frozen=True)
class PooledLags(PooledModels):
    """All series advance together, so that h steps take about h calls of the regressor."""

    estimates: LagEstimates
    statistics: dict[str, Any]  # filled on first use

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedLags:
        scale = float(self.scales[i])
        errors = {"errors": self.statistics["errors"] * scale}
        return FittedLags(self.estimates.scaled(scale), roles, known, statistics=errors)

    def find_errors(self, trained: Trained) -> None:
        """Work out the held-out errors, which take three more fits, unless that has been done."""
        if "errors" not in self.statistics:
            terms = self.estimates.terms
            data = joined(trained.rows, self.scales, terms.depth)
            table, target = training_table(terms, *data)
            self.statistics["errors"] = held_out_errors(self.estimates.estimator, table, target)

    def predict(
        self, trained: Trained, stretches: Stretches, horizon: int, out: Prediction
    ) -> dict[int, str]:
        parts, scales, _ = self._scaled(stretches)
        with_variance = len(out.variance) > 0
        fitted = self._fitted(trained, with_variance)
        for which in _chunks(len(scales)):
            series = [_divided(parts.aligned(j), scales[j]) for j in which.tolist()]
            mean, variance = fitted.predict_together(series, with_variance, horizon)
            lengths = (parts.stops - parts.firsts)[which]
            rows, sizes = ranges(parts.firsts[which], lengths), np.repeat(scales[which], lengths)
            out.mean[rows] = mean * sizes
            if with_variance:
                out.variance[rows] = variance * sizes**2
        return {}

    def forecast(self, trained: Trained, stretches: Stretches, outlook: Outlook) -> Answers:
        scales, fitted, steps = (
            self._scaled(stretches)[1],
            self._fitted(trained, True),
            outlook.steps,
        )
        series = [
            _divided(stretches.aligned(j), scale)._replace(y=full_nan(steps), regressors=regressors)
            for j, (scale, regressors) in enumerate(zip(scales, outlook.regressors, strict=True))
        ]
        means = [
            fitted.predict_together(series[which[0] : which[-1] + 1], False, 1).mean
            for which in _chunks(len(series))
        ]
        mean = np.concatenate(means).reshape(-1, steps).T
        # The series share the model and its errors, so they share the simulated paths too.
        sample = series[:: -(-len(series) // _N_PATHS)]
        rng = generator(0 if outlook.random_state is None else outlook.random_state)
        centre, paths = fitted.simulate(sample, rng, -(-_N_PATHS // len(sample)))
        errors = np.hstack(np.split(paths - centre[:, None], len(sample)))
        shares = [share for level in outlook.levels for share in ((1 - level) / 2, (1 + level) / 2)]
        answers = no_forecasts(outlook)
        answers.values[0], answers.values[1] = mean, errors.std(axis=1)[:, None]
        answers.values[2:] = mean + np.quantile(errors, shares, axis=1)[..., None]
        return answers._replace(values=answers.values * scales)

    def _fitted(self, trained: Trained, with_errors: bool) -> FittedLags:
        if with_errors:
            self.find_errors(trained)
        return FittedLags(
            self.estimates, trained.roles, trained.known(-1), statistics=self.statistics
        )


def _divided(series: Aligned, scale: float) -> Aligned:
    return series._replace(past_y=series.past_y / scale, y=series.y / scale)


def _chunks(n: int) -> Iterator[Array]:
    return (np.arange(i, min(i + _SERIES_AT_ONCE, n)) for i in range(0, n, _SERIES_AT_ONCE))


@stored_as("pooled_average")
@dataclass(frozen=True)
class PooledAverage(PanelModels):
    """Each series' own average with one more member. That member alone serves any other series."""

    own: SeparateModels
    pooled: PooledAR

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedRegressor:
        member = self.pooled.single(i, roles, known)
        if not self._has_own(np.array([i]))[0]:
            return member
        average = self.own.single(i, roles, known)
        assert isinstance(average, FittedEnsemble)
        return average.with_member("pooled AR", member, POOLED_WEIGHT)

    def with_new_series(self, rows: PanelRows) -> Self:
        return replace(self, pooled=self.pooled.with_new_series(rows))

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
