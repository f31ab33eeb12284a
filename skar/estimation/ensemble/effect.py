"""What the regressors add to the series. It is estimated once, and the members model the rest."""

from dataclasses import dataclass, replace

import numpy as np

from skar.arrays import Array
from skar.estimation.arma.fit import fit_arma
from skar.estimation.inference.standard_errors import standard_errors
from skar.estimation.records import ARMASettings
from skar.estimation.regression import Regression, regression_effect
from skar.estimation.seasons import detrended, find_period, find_season, latest_rows, phase_means
from skar.filtering.ahead import predict_after
from skar.filtering.model import ARIMAModel
from skar.storage.state import stored_as

_MAX_ROWS, _RECENT_ROWS = 20_000, 500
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

    def departures(self, regressors: Array, start: int) -> Array:
        """The regressors from row ``start``, less their usual values."""
        phases = np.arange(start, start + len(regressors)) % len(self.usual)
        return np.asarray(regressors - self.usual[phases])

    def at(self, regressors: Array, start: int) -> Array:
        """What they add to each row; NaN where one is missing."""
        return regression_effect(self.departures(regressors, start), self.coef)

    def variance(self, departures: Array, is_hole: Array, first: int, horizon: int) -> Array:
        """What the error of ``coef`` adds to the variance of predictions from row ``first``.

        It acts only on the part of each regressor that the filter does not carry over itself.
        """
        model, start = replace(self.errors, centre=0.0, marginal_mean=0.0), first - _RECENT_ROWS
        seen = np.where(is_hole[:, None], np.nan, departures)
        new = departures[first:].copy()
        for j in np.flatnonzero(self.coef):
            before, values = seen[max(start - horizon, 0) : first, j], seen[first:, j]
            new[:, j] -= predict_after(model, before, values, False, horizon).mean
        return np.asarray(np.maximum(((new @ self.covariance) * new).sum(axis=1), 0))


def fit_effect(y: Array, regressors: Array, period: int | None) -> Effect:
    """A regression with ARIMA(1, d, 1) errors, after any season has been taken from all columns."""
    table = np.column_stack([y, regressors])
    table[np.isnan(table).any(axis=1)] = np.nan
    rows = latest_rows(table[:, 0], _MAX_ROWS)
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
    y, regressors = adjusted[:, 0], adjusted[:, 1:]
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
