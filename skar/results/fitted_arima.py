"""A fitted AR, ARMA or ARFIMA regressor, and the statistics that it works out on request."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skar.arrays import Array, observed_span
from skar.estimation.box_cox import box_cox, inverse_box_cox, variance_in_units
from skar.estimation.inference.log_likelihood import LogLikelihood, log_likelihood
from skar.estimation.inference.standard_errors import StandardErrors, standard_errors
from skar.estimation.records import Estimates, Settings, needs_period, with_period
from skar.estimation.regression import Regression, regression_effect, regression_errors
from skar.estimation.streaming import RunningSummary
from skar.estimation.working_series import WorkingSeries
from skar.filtering.ahead import predict_after
from skar.filtering.predict import Prediction, first_relevant_row, predict_rows
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import Aligned
from skar.results.fitted_regressor import FittedRegressor
from skar.storage.state import stored_as


@stored_as("fitted_model")
@dataclass(frozen=True)
class FittedARIMA(FittedRegressor):
    """A regression with AR, ARMA or ARFIMA errors."""

    estimates: Estimates
    running: RunningSummary | None = None  # of all rows so far, for `partial_fit`

    @property
    def errors(self) -> Array:
        """The kept rows of the series, as `errors_of` gives them."""
        return self.errors_of(*self.known.series())

    def errors_of(self, y: Array, regressors: Array) -> Array:
        """What the time-series model describes: y after Box-Cox, less the regressors' effect."""
        estimates = self.estimates
        return regression_errors(box_cox(y, estimates.box_cox), regressors, estimates.exog_coef)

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

    def predict_series(self, series: Aligned, with_variance: bool, horizon: int) -> Prediction:
        return self.in_units(
            self.predict_transformed(series, with_variance, horizon), with_variance
        )

    def in_units(self, transformed: Prediction, with_variance: bool) -> Prediction:
        """The median and the variance of y, from those of its Box-Cox transform."""
        (mean, variance), power = transformed, self.estimates.box_cox
        if with_variance:
            variance = variance_in_units(mean, variance, power)
        return Prediction(inverse_box_cox(mean, power), variance)

    def predict_transformed(self, series: Aligned, with_variance: bool, horizon: int) -> Prediction:
        """`predict_series` on the scale of the Box-Cox transform, where the errors are normal."""
        model, exog_coef = self.estimates.model, self.estimates.exog_coef
        before = self.recent_errors(series.past_y, series.past_regressors, horizon)
        errors = self.errors_of(series.y, series.regressors)
        mean, variance = predict_after(model, before, errors, with_variance, horizon)
        if len(exog_coef):
            mean = mean + regression_effect(series.regressors, exog_coef)
        return Prediction(mean, variance)

    def recent_errors(self, y: Array, regressors: Array, horizon: int = 1) -> Array:
        """The last rows less the regressors' effect, as far back as bears on later rows."""
        n = 256
        while True:
            errors = self.errors_of(y[-n:], regressors[-n:])
            origin = max(len(errors) + 1 - horizon, 0)
            start = first_relevant_row(self.estimates.model, errors, origin)
            if start or n >= len(y):
                return errors[start:]
            n *= 8

    @property
    def residuals(self) -> Array:
        """One-step errors of the kept rows; NaN where the model lacks values to start from."""
        errors, model = self.errors, self.estimates.model
        residuals = errors - predict_rows(model, errors).mean
        residuals[: observed_span(errors).start + len(model.coef) + model.diff_lags] = np.nan
        return np.asarray(residuals)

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
        """The data that the estimates came from. ``wanted`` names what needs them."""
        known, estimates = self.known, self.estimates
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

    def with_known_rows(self, known: KnownRows) -> Self:
        """The model with other known rows, less those beyond ``max_history``."""
        # A new value that the transform cannot take is refused before it is stored.
        box_cox(known.y[max(self.known.n_rows - known.n_dropped, 0) :], self.estimates.box_cox)
        fitted = replace(self, known=known)
        if self.running is not None and self.running.n_rows < known.n_rows:
            running = self.running.extended(known.y[self.running.n_rows - known.n_dropped :])
            fitted = replace(fitted, running=running)
        if self.max_history is None or len(known.y) <= self.max_history:
            return fitted
        if not known.n_dropped and known.n_fitted:
            # These need the training rows, so work them out before any are dropped.
            fitted.log_likelihood()
            fitted.standard_errors()
            if self.roles.regressors:
                fitted._lags_of_regressors()
        needed = len(self.recent_errors(*known.series(), self.roles.horizon))
        return replace(fitted, known=known.last(max(self.max_history, needed, 1)))


def with_period_of(known: KnownRows, settings: Settings) -> Settings:
    """The settings with period="auto" settled by the dates of ``known``, where it matters."""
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
