"""Everything that a fitted regressor knows, and the statistics that it works out on request."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from skar.arrays import Array, observed_span
from skar.estimation.estimates import Estimates
from skar.estimation.inference.log_likelihood import LogLikelihood, log_likelihood
from skar.estimation.inference.standard_errors import StandardErrors, standard_errors
from skar.estimation.regression import Regression, regression_errors
from skar.estimation.working_series import WorkingSeries
from skar.filtering.predict import first_relevant_row, predict_rows
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.roles.evidence import lags_of_regressors, warn_of_horizon
from skar.storage.state import stored_as


@stored_as("fitted_model")
@dataclass(frozen=True)
class FittedModel:
    """The estimates, how to read X, and the known rows."""

    estimates: Estimates
    roles: ColumnRoles
    known: KnownRows
    max_history: int | None = None
    statistics: dict[str, Any] = field(default_factory=dict)  # filled on first use

    @property
    def errors(self) -> Array:
        """The kept rows of the series, less the regressors' effect."""
        return regression_errors(*self.known.series(), self.estimates.exog_coef)

    @property
    def needs_regressors(self) -> bool:
        """Whether predictions depend on any regressor."""
        return bool(self.estimates.exog_coef.any())

    @property
    def residuals(self) -> Array:
        """One-step errors of the kept rows; NaN where the model lacks values to start from."""
        errors, model = self.errors, self.estimates.model
        residuals = errors - predict_rows(model, errors).mean
        residuals[: observed_span(errors).start + model.n_lags] = np.nan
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

    def describe_input(self) -> str:
        """How the columns and the labels of X were read, in words."""
        clock = self.known.clock
        step = "one row" if clock is None else clock.describe()
        return f"{self.roles.describe()}. The time step is {step}."

    def warn_of_horizon(self, horizon: int) -> None:
        """Warn if a regressor is made from values of y that are unknown so many steps ahead."""
        if horizon > 1 and self.roles.regressors:
            warn_of_horizon(self._lags_of_regressors(), self.roles.regressor_names, horizon)

    def _lags_of_regressors(self) -> dict[int, int]:
        if "lags_of_regressors" not in self.statistics:
            y, regressors = self.known.series()
            self.statistics["lags_of_regressors"] = lags_of_regressors(regressors, y)
        found: dict[int, int] = self.statistics["lags_of_regressors"]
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
        regression = Regression(y, regressors, estimates.model.diff, estimates.fit_intercept)
        return regression, regression.working_series(estimates.exog_coef)

    def with_known_rows(self, known: KnownRows) -> Self:
        """The model with other known rows, less those beyond ``max_history``."""
        fitted = replace(self, known=known)
        if self.max_history is None or len(known.y) <= self.max_history:
            return fitted
        if not known.n_dropped and known.n_fitted:
            # These need the training rows, so work them out before any are dropped.
            fitted.log_likelihood()
            fitted.standard_errors()
            if self.roles.regressors:
                fitted._lags_of_regressors()
        errors = fitted.errors
        origin = max(len(errors) + 1 - self.roles.horizon, 0)
        needed = len(errors) - first_relevant_row(self.estimates.model, errors, origin)
        return replace(self, known=known.last(max(self.max_history, needed, 1)))
