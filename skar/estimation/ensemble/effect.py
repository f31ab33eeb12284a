"""What the regressors add to the series. It is estimated once, and the members model the rest."""

from dataclasses import dataclass, replace

import numpy as np

from skar.arrays import Array
from skar.estimation.arma.fit import fit_arma
from skar.estimation.inference.standard_errors import standard_errors
from skar.estimation.records import ARMASettings
from skar.estimation.regression import Regression, regression_effect
from skar.estimation.seasons import detrended, find_period, find_season, latest_rows, phase_means
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import forecast_series
from skar.process.polynomials import matrix_square_root
from skar.storage.state import stored_as

_MOST_ROWS_FITTED = 20_000
_ROWS_FILTERED = 500
_FEWEST_ROWS_FOR_ARMA = 12


@stored_as("ensemble_effect")
@dataclass(frozen=True)
class Effect:
    """The regressors act by how far they lie from ``usual``, so the rest keeps y's level."""

    coef: Array
    covariance: Array
    usual: Array  # (period, regressors): their mean at each phase; one row without a season
    errors: ARIMAModel  # the model of the errors under which ``coef`` was estimated
    notes: tuple[str, ...] = ()

    def departures(self, regressors: Array, steps: Array) -> Array:
        """The regressors at these time steps, less their usual values."""
        return np.asarray(regressors - self.usual[steps % len(self.usual)])

    def at(self, regressors: Array, start: int) -> Array:
        """What they add to each row from the time step ``start``; NaN where one is missing."""
        steps = np.arange(start, start + len(regressors))
        return regression_effect(self.departures(regressors, steps), self.coef)

    def loadings(self, past: Array, future: Array, origins: Array, leads: Array) -> Array:
        """What the error of ``coef`` adds to the (leads, origins) forecasts, as their loadings.

        ``past`` and ``future`` are departures. Only the part of each that the filter does not
        carry over from the past counts.
        """
        model = replace(self.errors, centre=0.0, marginal_mean=0.0)
        start = max(int(origins[0]) - _ROWS_FILTERED - 1, 0)
        unexpected = future.copy()
        for j in np.flatnonzero(self.coef):
            unexpected[..., j] -= forecast_series(
                model, past[start:, j], origins - start, leads
            ).mean
        return np.asarray(unexpected @ matrix_square_root(self.covariance))


def fit_effect(y: Array, regressors: Array, period: int | None) -> Effect:
    """A regression with ARIMA(1, d, 1) errors, after any season has been taken from all columns."""
    table = np.column_stack([y, regressors])
    table[np.isnan(table).any(axis=1)] = np.nan
    rows = latest_rows(table[:, 0], _MOST_ROWS_FITTED)
    table = table[rows]
    rough = Regression(table[:, 0], table[:, 1:], "auto", fit_intercept=True)
    rest = rough.errors(rough.ols_exog_coef)
    period = find_period(rest) if period is None else period
    usual = np.nanmean(table, axis=0)[None]
    if period > 1 and find_season(rest, period, may_multiply=False):
        patterns = [phase_means(detrended(column, period), period) for column in table.T]
        usual = usual + np.column_stack(patterns)
    adjusted = table - usual[np.arange(len(table)) % len(usual)]
    # What is left of a column that only repeats with the season is rounding.
    is_spent = np.nanstd(adjusted, axis=0) <= 1e-8 * np.nanstd(table, axis=0)
    adjusted[:, is_spent] *= 0
    y = adjusted[:, 0]
    regressors = adjusted[:, 1:]
    order = int(np.count_nonzero(~np.isnan(y)) - rough.rank >= _FEWEST_ROWS_FOR_ARMA)
    settings = ARMASettings(order=order, ma_order=order, method="mle", diff="auto")
    estimates = fit_arma(settings, y, regressors)
    regression = Regression(y, regressors, estimates.model.diff, fit_intercept=True)
    series = regression.working_series(estimates.exog_coef)
    covariance = standard_errors(estimates, regression, series).exog_covariance
    return Effect(
        coef=estimates.exog_coef,
        covariance=np.nan_to_num(covariance),
        usual=np.roll(usual[:, 1:], rows.start, axis=0),
        errors=estimates.model,
        notes=regression.notes,
    )
