"""Everything that a fitted regressor knows, and the statistics that it works out on request."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from skar.estimation.fit import Fit
from skar.estimation.inference import Evidence, Uncertainty, evidence, uncertainty
from skar.estimation.regression import Regression, regression_errors
from skar.estimation.sample import Sample
from skar.inputs.columns import Columns
from skar.inputs.record import Record
from skar.process.arrays import Array, observed_span
from skar.process.filtering import predict_rows, relevant_start


@dataclass(frozen=True)
class Fitted:
    """The estimates, how to read X, and the known rows."""

    fit: Fit
    columns: Columns
    record: Record
    max_history: int | None = None
    statistics: dict[str, Any] = field(default_factory=dict)  # filled on first use

    @property
    def errors(self) -> Array:
        """The kept rows of the series, less the regressors' effect."""
        return regression_errors(self.record.y, self.record.regressors, self.fit.exog_coef)

    @property
    def needs_regressors(self) -> bool:
        """Whether predictions depend on any regressor."""
        return bool(self.fit.exog_coef.any())

    @property
    def residuals(self) -> Array:
        """One-step errors of the kept rows; NaN where the model lacks values to start from."""
        errors, model = self.errors, self.fit.dynamics
        residuals = errors - predict_rows(model, errors).mean
        residuals[: observed_span(errors).start + model.reach] = np.nan
        return np.asarray(residuals)

    @property
    def evidence(self) -> Evidence:
        """The likelihood of the training data."""
        if "evidence" not in self.statistics:
            self.statistics["evidence"] = evidence(self.fit, *self.training("The likelihood"))
        found: Evidence = self.statistics["evidence"]
        return found

    @property
    def uncertainty(self) -> Uncertainty:
        """The standard errors of the estimates."""
        if "uncertainty" not in self.statistics:
            self.statistics["uncertainty"] = uncertainty(
                self.fit, *self.training("A standard error")
            )
        found: Uncertainty = self.statistics["uncertainty"]
        return found

    def training(self, wanted: str) -> tuple[Regression, Sample]:
        """The data that the estimates came from."""
        record, fit = self.record, self.fit
        if record.n_dropped or not record.n_fitted:
            raise ValueError(
                f"{wanted} needs the whole training series, which this model does not hold. Fit "
                "an ARRegressor to the series in memory, without max_history."
            )
        rows = slice(record.n_fitted)
        regression = Regression(
            record.y[rows], record.regressors[rows], fit.dynamics.diff, fit.fit_intercept
        )
        return regression, regression.sample(fit.exog_coef)

    def with_record(self, record: Record) -> Self:
        """The model with other known rows, less those beyond ``max_history``."""
        fitted = replace(self, record=record)
        if self.max_history is None or len(record.y) <= self.max_history:
            return fitted
        if not record.n_dropped and record.n_fitted:
            _ = fitted.evidence, fitted.uncertainty  # the last chance to work these out
        needed = len(record.y) - relevant_start(self.fit.dynamics, fitted.errors, len(record.y))
        return replace(self, record=record.last(max(self.max_history, needed, 1)))
