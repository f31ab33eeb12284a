"""A fitted vector autoregression, and what its `summary()` says."""

from dataclasses import dataclass

import numpy as np

from skar.arrays import Array, full_nan, has_nan, last_complete_window, run_lengths
from skar.base.fitted import FittedModel
from skar.base.summary import Row, Summary, describe_ljung_box, summary_row
from skar.diagnostics.hypothesis_tests import ljung_box
from skar.exceptions import warn
from skar.filtering.distributions import Distribution
from skar.filtering.origins import Origins
from skar.inputs.roles.vector import VectorRoles
from skar.process.var import growth_rate
from skar.storage.state import stored_as
from skar.var.design import Design
from skar.var.fit import VAREstimates, with_lags_filled
from skar.var.forecast import forecast_vector
from skar.var.inference import GrangerResult, LeastSquares, bootstrap_responses

_LJUNG_BOX_LAGS = 10
# In a model fitted to a random walk, a shock seldom falls by e to this power over the rows.
_DECAY_OF_A_WALK = 16
_IMPUTED_LAGS = (
    "Missing lags were imputed, which makes a series look helpful to others that move with it. So "
    "the p-values are too small. Use a lower order, or leave out the series with most holes."
)


@stored_as("fitted_var")
@dataclass(frozen=True)
class FittedVAR(FittedModel):
    """The state of a `VARRegressor`. Its forecasts have a last axis of series."""

    estimates: VAREstimates
    roles: VectorRoles

    @property
    def n_lags(self) -> int:
        return self.estimates.model.n_lags

    @property
    def notes(self) -> tuple[str, ...]:
        return self.estimates.notes

    @property
    def sigma2(self) -> float:
        return float(np.diagonal(self.estimates.model.sigma).mean())

    def forecast(self, origins: Origins) -> Distribution:
        past = slice(origins.rows[0])
        start = self.first_relevant_row(origins.series.y[past], origins.series.regressors[past])
        return forecast_vector(self.estimates.model, origins, start)

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        return last_complete_window(y, max(self.n_lags, 1))

    @property
    def n_start_rows(self) -> int:
        return self.n_lags

    def granger(self, causes: list[int], effects: list[int]) -> GrangerResult:
        """Granger's test without shrinkage, on the training rows whose lags were all observed."""
        model = self.estimates.model
        if growth_rate(model.coef) > np.exp(-_DECAY_OF_A_WALK / self.known.n_fitted):
            warn(
                "The series may not be stationary: a shock lasts about as long as in a random "
                "walk. Granger's test then finds links that are not there, so its p-value is too "
                f"small. Refit with diff={model.diff + 1}, or supply longer series.",
                UserWarning,
            )
        design = self._design()
        order = len(model.coef)
        try:
            fit = LeastSquares(design, order, self.roles.labels)
        except ValueError:
            fit = self._least_squares()
            warn(f"Too few rows have all their lags. {_IMPUTED_LAGS}", UserWarning)
        return fit.granger(causes, effects)

    def response_bands(
        self, n_steps: int, orthogonal: bool, level: float, rng: np.random.Generator
    ) -> Array:
        """The lower and the upper percentile bounds of the impulse responses."""
        responses = bootstrap_responses(self.estimates, self._design(), n_steps, orthogonal, rng)
        return np.asarray(np.quantile(responses, [(1 - level) / 2, (1 + level) / 2], axis=0))

    def summary(self) -> Summary:
        """The estimates of each equation in turn, and a test of each series' residuals."""
        estimates = self.estimates
        model = estimates.model
        title = f"VAR({len(model.coef)}) of {len(model.sigma)} series"
        if model.diff:
            title += f" with diff={model.diff}"
        title += f", alpha={estimates.alpha:g}" if estimates.alpha else " by ols"
        notes = [
            self.describe_input(),
            f"The most lasting effect of a shock changes by a factor of "
            f"{growth_rate(model.coef):.3f} a step, which should be below 1.",
            *self._residual_tests(),
            *estimates.notes,
        ]
        if self._design().needs_imputed_lags(len(model.coef)):
            notes.append(_IMPUTED_LAGS)
        if estimates.alpha:
            notes.append("Shrunken estimates are biased, so they get no standard errors.")
        return Summary(f"{title}, {self.known.n_fitted} rows", self._rows(), tuple(notes))

    def _rows(self) -> tuple[Row, ...]:
        model = self.estimates.model
        series = self.roles.series_names
        lags = [f"{name}[{lag}]" for lag in range(1, len(model.coef) + 1) for name in series]
        terms = ["intercept", *self.roles.regressor_names, *lags]
        weights = np.vstack([model.intercept, model.exog_coef.T, *model.coef.swapaxes(1, 2)])
        se = full_nan(*weights.shape)
        if not self.estimates.alpha:
            se = self._least_squares().standard_errors()
            se[se == 0] = np.nan  # of a regressor that does not vary
        return tuple(
            summary_row(f"{name}: {terms[j]}", weights[j, i], se[j, i])
            for i, name in enumerate(series)
            for j in range(0 if self.estimates.fit_intercept else 1, len(terms))
        )

    def _residual_tests(self) -> list[str]:
        model = self.estimates.model
        has_lags = run_lengths(~has_nan(self.known.y)) > self.n_lags
        residuals = np.where(has_lags[:, None], self.residuals, np.nan)
        lags = len(model.coef) + _LJUNG_BOX_LAGS
        lines = []
        for i, name in enumerate(self.roles.series_names):
            try:
                test = ljung_box(residuals[:, i], lags, n_params=len(model.coef))
                finding = describe_ljung_box(test, lags)
            except ValueError:
                finding = "Too few residuals have all their lags for a Ljung-Box test"
            lines.append(f"{name}: sigma {np.sqrt(model.sigma[i, i]):.5g}. {finding}")
        return lines

    def _least_squares(self) -> LeastSquares:
        """Refit the training rows without shrinkage, with any lags imputed as in the fit."""
        order = len(self.estimates.model.coef)
        filled = with_lags_filled(self._design(), order, 0, self.roles.labels)
        return LeastSquares(filled, order, self.roles.labels)

    def _design(self) -> Design:
        y, regressors = self.known.series(self.known.n_fitted)
        diff = self.estimates.model.diff
        return Design.of(y, regressors, diff, self.estimates.fit_intercept, self.roles.labels)
