"""What the regressors do to the series. It is estimated once, and the members model the rest.

The effect adds to the series or multiplies it. That of a flag which stays on for whole cycles, as a
holiday does among hours, may also vary over the cycle. BIC chooses among these forms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skar.arrays import Array, runs
from skar.estimation.arma.fit import fit_arma
from skar.estimation.inference.standard_errors import standard_errors
from skar.estimation.records import ARMASettings
from skar.estimation.regression import Regression, regression_effect
from skar.estimation.seasons import decompose, detrended, find_seasons, latest_rows, phase_means
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import forecast_series
from skar.process.polynomials import matrix_square_root
from skar.storage.state import stored_as

_MOST_ROWS_FITTED = 20_000
_ROWS_FILTERED = 500
_FEWEST_ROWS_FOR_ARMA = 12
_MOST_HARMONICS = 4
# An effect is additive unless -2 log L is lower by this much with a proportional one.
_EVIDENCE_FOR_PROPORTION = 2.0


@stored_as("ensemble_effect")
@dataclass(frozen=True)
class Effect:
    """The regressors' effect, measured from their ``usual`` values so that y keeps its level."""

    coef: Array  # (k,) for the regressors, and then for the harmonics of each flag in `varying`
    covariance: Array  # (k, k) of the estimates in `coef`
    usual: Array  # (period, k) the mean of each column at each phase, from time step 0
    errors: ARIMAModel  # the model of the disturbances under which `coef` was estimated
    notes: tuple[str, ...] = ()
    is_proportional: bool = False  # it adds to the logarithm of y
    # The positions among the regressors of the flags whose effect varies over the cycle.
    varying: tuple[int, ...] = ()
    cycle: int = 1  # the period of those harmonics

    def departures(self, regressors: Array, steps: Array) -> Array:
        """What ``coef`` multiplies at these time steps, less its usual value."""
        columns = _with_waves(regressors, steps, self.varying, self.cycle)
        return np.asarray(columns - self.usual[steps % len(self.usual)])

    def removed(self, y: Array, regressors: Array, start: int) -> Array:
        """y, from the time step ``start``, without the effect; NaN where a regressor is missing."""
        effect = self._at(regressors, start)
        return np.asarray(y * np.exp(-effect) if self.is_proportional else y - effect)

    def restored(self, rest: Array, regressors: Array, start: int) -> Array:
        """The inverse of `removed`."""
        effect = self._at(regressors, start)
        return np.asarray(rest * np.exp(effect) if self.is_proportional else rest + effect)

    def _at(self, regressors: Array, start: int) -> Array:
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


def fit_effect(y: Array, regressors: Array, periods: Sequence[int], may_multiply: bool) -> Effect:
    """The form of the effect that leaves the least noise, for its number of coefficients."""
    y = np.where(np.isnan(regressors).any(axis=1), np.nan, y)
    rows = latest_rows(y, _MOST_ROWS_FITTED)
    n = np.count_nonzero(~np.isnan(y[rows]))

    def criterion(effect: Effect) -> float:
        rest = effect.removed(y, regressors, 0)[rows]
        log_variance = _log_variance(rest, len(effect.usual), may_multiply)
        if effect.is_proportional:
            log_variance += 2 * np.nanmean(np.log(y[rows] / rest)) + _EVIDENCE_FOR_PROPORTION / n
        return float(n * log_variance + np.log(n) * np.count_nonzero(effect.coef))

    best = _fit_form(y, regressors, periods, varying=())
    if varying := _lasting_flags(regressors[rows], ~np.isnan(y[rows]), min(periods, default=1)):
        best = min(best, _fit_form(y, regressors, periods, varying), key=criterion)
    if may_multiply and best.coef.any() and np.nanmin(y) > 0 and n >= _FEWEST_ROWS_FOR_ARMA:
        of_logs = _fit_form(np.log(y), regressors, periods, best.varying)
        best = min(best, replace(of_logs, is_proportional=True), key=criterion)
    return best


def _log_variance(y: Array, period: int, may_multiply: bool) -> float:
    """The log variance of the noise about level and season, on the better of two scales."""

    def of(values: Array) -> float:
        found = decompose(values, period) if period > 1 else None
        if found is not None:
            return found.log_variance
        observed = values[~np.isnan(values)]
        return float(np.log(min(observed.var(), np.diff(observed).var()) + 1e-300))

    if not may_multiply or np.nanmin(y) <= 0:
        return of(y)
    return min(of(y), of(np.log(y)) + 2 * float(np.nanmean(np.log(y))))


def _lasting_flags(regressors: Array, is_fitted: Array, period: int) -> tuple[int, ...]:
    """The two-valued regressors whose rarer value, as a rule, lasts for about a cycle or more."""
    flags = []
    for j, column in enumerate(regressors.T if period > 2 else []):
        values, counts = np.unique(column[is_fitted], return_counts=True)
        if len(values) == 2:
            lengths = np.diff(runs(column == values[counts.argmin()]))
            if np.median(lengths) >= period - 1:
                flags.append(j)
    return tuple(flags)


def _with_waves(regressors: Array, steps: Array, varying: tuple[int, ...], period: int) -> Array:
    """The regressors, and then each flag in ``varying`` times the first harmonics of the cycle."""
    if not varying:
        return regressors
    harmonics = np.arange(1, min(_MOST_HARMONICS, (period - 1) // 2) + 1)
    angles = np.multiply.outer(steps % period, harmonics) * (2 * np.pi / period)
    waves = np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)
    return np.concatenate([regressors, *(regressors[..., [j]] * waves for j in varying)], axis=-1)


def _fit_form(
    y: Array, regressors: Array, periods: Sequence[int], varying: tuple[int, ...]
) -> Effect:
    """A regression with ARIMA(1, d, 1) errors, after any season has been taken from all columns."""
    cycle = min(periods, default=1)
    table = np.column_stack([y, _with_waves(regressors, np.arange(len(y)), varying, cycle)])
    table[np.isnan(y)] = np.nan
    rows = latest_rows(table[:, 0], _MOST_ROWS_FITTED)
    table = table[rows]
    rough = Regression(table[:, 0], table[:, 1:], "auto", fit_intercept=True)
    rest = rough.disturbances(rough.ols_exog_coef)
    usual = np.nanmean(table, axis=0)[None]
    # The pattern of a week of hours holds that of a day. A year of days has too few cycles.
    nested = [each for each in periods if each % cycle == 0]
    if seasons := find_seasons(rest, nested, may_multiply=False):
        period = seasons[-1].period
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
        varying=varying,
        cycle=cycle,
    )
