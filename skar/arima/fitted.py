"""A fitted AR, ARMA or ARFIMA regression: its forecasts, and the statistics of its fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skar.arguments import whole_number
from skar.arima.distributions import Bootstrapped, BoxCox
from skar.arrays import Array
from skar.base.fitted import FittedModel, Operation, PoolUnits, forecast_each
from skar.estimation.box_cox import box_cox
from skar.estimation.inference.bootstrap import (
    MAX_BOOTSTRAP_STEPS,
    ExogUncertainty,
    bootstrap_paths,
)
from skar.estimation.inference.log_likelihood import LogLikelihood, log_likelihood
from skar.estimation.inference.standard_errors import StandardErrors, standard_errors
from skar.estimation.records import Estimates, Settings, needs_period, with_period
from skar.estimation.regression import Regression, regression_disturbances, regression_effect
from skar.estimation.streaming import RunningSummary
from skar.estimation.working_series import WorkingSeries
from skar.filtering.distributions import Distribution, Normal, Paths
from skar.filtering.many_series import ARModels, forecast_many
from skar.filtering.origins import Origins, Series
from skar.filtering.predict import first_relevant_row, forecast_series
from skar.inputs.known_rows import KnownRows
from skar.process.polynomials import differenced
from skar.storage.state import stored_as

# When a series is multiplied by c, each of these fields of its model is multiplied by c**power.
_SIZE_POWERS = {"sigma2": 2, "centre": 1, "constant": 1, "marginal_mean": 1, "marginal_variance": 2}


@stored_as("fitted_model")
@dataclass(frozen=True)
class FittedARIMA(FittedModel):
    """A regression with AR, ARMA or ARFIMA disturbances."""

    estimates: Estimates
    running: RunningSummary | None = None  # a summary of the first rows, for `partial_fit`
    # A summary of the rows that ``max_history`` has dropped. Older models lack it.
    of_dropped: RunningSummary | None = None

    @property
    def disturbances(self) -> Array:
        """The disturbances of the known rows."""
        return self.disturbances_of(*self.known.series())

    def disturbances_of(self, y: Array, regressors: Array) -> Array:
        """What the ARIMA model describes: y after Box-Cox, less the regressors' effect."""
        estimates = self.estimates
        return regression_disturbances(
            box_cox(y, estimates.box_cox), regressors, estimates.exog_coef
        )

    @property
    def needs_regressors(self) -> bool:
        """Whether predictions depend on any regressor."""
        return bool(self.estimates.exog_coef.any())

    @property
    def notes(self) -> tuple[str, ...]:
        return self.estimates.notes

    @property
    def sigma2(self) -> float:
        return self.estimates.model.sigma2

    @property
    def n_lags(self) -> int:
        return self.estimates.model.n_lags

    def forecast(self, origins: Origins) -> Distribution:
        estimates = self.estimates
        if origins.n_series > 1 and estimates.model.seasonal_diff:
            return forecast_each(origins, self.forecast)
        normal = self._forecast_disturbances(origins)
        if len(estimates.exog_coef):
            normal = normal.shifted(origins.future_regressors() @ estimates.exog_coef)
        if origins.bootstrap:
            paths = Paths(normal.mean, lambda: [self._bootstrap(origins)])
            return Bootstrapped(normal, estimates.box_cox, paths)
        return normal if estimates.box_cox is None else BoxCox(normal, estimates.box_cox)

    def _forecast_disturbances(self, origins: Origins) -> Normal:
        """The forecasts of the disturbances."""
        estimates = self.estimates
        series = origins.series
        if origins.n_series > 1:
            disturbances = series._replace(y=self.disturbances_of(series.y, series.regressors))
            models = ARModels.of(estimates.model).select(np.zeros(origins.n_series, np.int64))
            return forecast_many(models, origins._replace(series=disturbances))
        start = 0
        if len(estimates.exog_coef) or estimates.box_cox is not None:
            past = slice(origins.rows[0])
            start = self.first_relevant_row(series.y[past], series.regressors[past])
        values = self.disturbances_of(series.y[start:], series.regressors[start:])
        return forecast_series(estimates.model, values, origins.rows - start, origins.leads)

    def _bootstrap(self, origins: Origins) -> Array:
        """The (leads, 1, paths) bootstrap futures from one origin, before undoing Box-Cox."""
        estimates = self.estimates
        model = estimates.model
        known = self.known
        steps = whole_number(
            "steps, with interval='bootstrap',", origins.n_steps, high=MAX_BOOTSTRAP_STEPS
        )
        past_y = origins.series.y[: origins.rows[0]]
        past_regressors = origins.series.regressors[: origins.rows[0]]
        future = origins.future[origins.future_rows[0] :][:steps]
        regressors = None
        if self.needs_regressors:
            changes = differenced(known.regressors, model.diff, model.seasonal_lag)
            regressors = ExogUncertainty(
                covariance=np.nan_to_num(self.standard_errors().exog_covariance),
                rows=np.vstack([past_regressors, future]),
                mean=np.nanmean(changes, axis=0) * estimates.fit_intercept,
            )
        disturbances = self.disturbances
        n_training = known.n_fitted or known.n_rows
        n_training += len(disturbances) - len(
            known.y
        )  # the rows that the breaks of a lag table add
        n_training -= int(np.isnan(disturbances[: max(n_training - known.n_dropped, 0)]).sum())
        before = self.disturbances_of(past_y, past_regressors)
        rng = origins.generator()
        paths = bootstrap_paths(estimates, disturbances, n_training, before, steps, regressors, rng)
        paths += regression_effect(future, estimates.exog_coef)[:, None]
        return paths[origins.leads, None]

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        n = 256
        while n < len(y):
            disturbances = self.disturbances_of(y[-n:], regressors[-n:])
            if start := first_relevant_row(self.estimates.model, disturbances, n):
                return len(y) - n + start
            n *= 8
        return first_relevant_row(self.estimates.model, self.disturbances_of(y, regressors), len(y))

    def rescaled(self, units: PoolUnits) -> Self:
        model = self.estimates.model
        scale = units.scale
        sizes = {name: getattr(model, name) * scale**power for name, power in _SIZE_POWERS.items()}
        sizes["sigma2"] *= units.error_factor**2
        sizes["marginal_variance"] *= units.error_factor**2
        sizes["marginal_mean"] += units.offset
        sizes["centre"] += 0.0 if model.diff_lags else units.offset
        exog_coef = self.estimates.exog_coef * scale / units.regressor_scales
        estimates = replace(self.estimates, model=replace(model, **sizes), exog_coef=exog_coef)
        # Standard errors and the likelihood would need the other series of the pool too.
        return replace(self, estimates=estimates, known=replace(self.known, n_fitted=0))

    @property
    def n_start_rows(self) -> int:
        """A seasonal AR factor uses up no rows, as the exact filter starts without them."""
        model = self.estimates.model
        return len(model.coef) + model.diff_lags

    def residual_operation(self, series: Series) -> tuple[Operation, Series]:
        def forecast(origins: Origins) -> Distribution:
            model = self.estimates.model
            return forecast_series(model, origins.series.y, origins.rows, origins.leads)

        return forecast, series._replace(y=self.disturbances_of(series.y, series.regressors))

    def log_likelihood(self) -> LogLikelihood:
        """The likelihood of the training data."""
        if "log_likelihood" not in self.statistics:
            regression, series = self.training_data("The likelihood")
            self.statistics["log_likelihood"] = log_likelihood(self.estimates, regression, series)
        found: LogLikelihood = self.statistics["log_likelihood"]
        return found

    def standard_errors(self) -> StandardErrors:
        """The standard errors of the estimates."""
        if "standard_errors" not in self.statistics:
            regression, series = self.training_data("A standard error")
            self.statistics["standard_errors"] = standard_errors(self.estimates, regression, series)
        found: StandardErrors = self.statistics["standard_errors"]
        return found

    def training_data(self, wanted: str) -> tuple[Regression, WorkingSeries]:
        """The regression and the working series of the fit.

        It raises if the model no longer holds them. ``wanted`` begins the error's message.
        """
        known = self.known
        estimates = self.estimates
        if known.n_dropped or not known.n_fitted:
            raise ValueError(
                f"{wanted} needs the whole training series, which this model does not hold. Fit "
                "an ARRegressor to the series in memory, without max_history."
            )
        y, regressors = known.series(known.n_fitted)
        regression = Regression(
            box_cox(y, estimates.box_cox),
            regressors,
            estimates.model.diff,
            estimates.fit_intercept,
            seasonal_diff=estimates.model.seasonal_diff,
            period=estimates.model.period,
        )
        return regression, regression.working_series(estimates.exog_coef)

    def with_known_rows(self, known: KnownRows, n_same: int) -> Self:
        """The model after an `update`, less the rows beyond ``max_history``."""
        # A new value that the transform cannot take is refused before it is stored.
        box_cox(known.y[n_same - known.n_dropped :], self.estimates.box_cox)
        fitted = super().with_known_rows(known, n_same)
        running = self.running
        of_dropped = self.of_dropped if known.n_dropped or running is None else running.emptied()
        if running is not None and n_same < running.n_rows:
            if of_dropped is None:
                raise ValueError(
                    "An earlier release stored this model with sums for partial_fit that cannot "
                    "follow a revision, as max_history has dropped their rows. Fit it again."
                )
            running = of_dropped
            fitted = replace(fitted, running=running)
        if self.max_history is None or len(known.y) <= self.max_history:
            return fitted
        if not known.n_dropped and known.n_fitted:
            # These need the training rows, so work them out before any are dropped.
            fitted.log_likelihood()
            fitted.standard_errors()
            if self.roles.regressors:
                fitted._lags_of_regressors()
        y, regressors = known.series()
        at_origin = slice(max(len(y) + 1 - self.roles.horizon, 0))
        needed = len(y) - self.first_relevant_row(y[at_origin], regressors[at_origin])
        kept = known.last(max(self.max_history, needed, 1))
        if of_dropped is not None:
            of_dropped = of_dropped.extended(known.y[: kept.n_dropped - known.n_dropped])
        if running is not None and running.n_rows < kept.n_dropped:
            running = of_dropped or running.extended(known.y[running.n_rows - known.n_dropped :])
        return replace(fitted, known=kept, running=running, of_dropped=of_dropped)


def with_period_of(known: KnownRows, settings: Settings) -> Settings:
    """The settings with period="auto" replaced by the period of the dates, if one is needed."""
    if not needs_period(settings):
        return settings
    clock = known.clock
    period = None if clock is None else clock.seasonal_period
    if clock is not None and not clock.is_even and (period or 1) > 1 and settings.seasonal_terms:
        raise ValueError(
            f"The dates suggest a season of {period} rows, but some rows are absent, which shifts "
            "all later ones to another season. Put them back as NaN, as pandas' asfreq does. If "
            f"the season does repeat every {period} of the rows given, pass period={period}."
        )
    return with_period(settings, period)
