"""Forecast a series again from its earlier origins, to weigh the models against the baselines.

The errors are those on the series that the members share, as it is judged at the last origin.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, full_nan, observed_span
from skar.automatic.baselines import Baselines, forecast_baselines
from skar.automatic.fit import Ensemble
from skar.automatic.member_forecasts import (
    Average,
    Bounds,
    LocalOrigins,
    Past,
    replay_members,
    residual_rows,
)
from skar.automatic.past_errors import (
    at_leads,
    candidate_weights,
    error_quantiles,
    judged_leads,
    origins_needed,
    width_factors,
)
from skar.automatic.student import ErrorShape
from skar.estimation.season_search import shortest_period
from skar.filtering.distributions import Normal

# In theory this is 1 for one step. The errors of many steps are flattered more.
_OPTIMISM_POWER = 1.5
# The members' errors count from so many rows after a jump.
_ROWS_TO_SETTLE = 15


class Verdict(NamedTuple):
    """What the past errors say of the forecasts from some origins."""

    names: list[str]  # of the baselines; none if they have no weight
    forecasts: Array  # (baselines, leads, origins) NaN where a baseline has none
    weights: Array  # of the same shape. The models get what these leave of 1
    widths: Array  # (leads, origins) the factor on the standard error of the models
    shape: Callable[[], ErrorShape] | None  # the errors' own shape, if it is to be used

    @property
    def ends_closure(self) -> Array:
        """For each lead and origin, whether baselines above zero have most of the weight."""
        return np.asarray((self.weights * (self.forecasts > 0)).sum(axis=0) > 0.5)

    def applied(self, models: Average, is_closed: Array) -> Normal:
        """The forecast of the models and the baselines together, in case the series is open.

        While it is closed, the models' own forecast counts as 0.
        """
        own = models.forecast.mean * ~is_closed
        changes = np.where(np.isnan(self.forecasts), 0.0, self.forecasts - own)
        combined = own + (self.weights * changes).sum(axis=0)
        mean = np.where(is_closed & ~self.ends_closure, models.forecast.mean, combined)
        share = self.weights.sum(axis=0)
        widths = self.widths
        shape = self.shape

        def variance() -> Array:
            ratio = 1.0 if shape is None else shape().variance_ratio()
            return np.asarray(models.variance(share) * widths**2 * ratio)

        return Normal(mean, variance, models.forecast.terms)


def replay(ensemble: Ensemble, past: Past, origins: LocalOrigins, n_fitted: int) -> Verdict:
    """The verdict at ``origins``. The members were fitted to the time steps before ``n_fitted``."""
    # A forecast after some holes is judged as one of more steps from the last observation.
    latest = origins.after_last_observation()
    leads = origins.leads[:, None] + origins.rows - latest
    period = shortest_period(ensemble.seasons, ensemble.closures)
    judged = judged_leads(max(int(leads.max()), period - 1))
    for_weights, for_width = origins_needed(judged)
    first_weighed = max(int(latest[0]) - for_width, 0)
    rows = np.arange(max(first_weighed - for_weights, 0), latest[-1] + 1)
    weighed = slice(first_weighed - rows[0], None)
    wanted = latest - first_weighed

    models = _replay_models(ensemble, past, origins.start, rows, judged)
    errors, is_available = _errors(ensemble, past, models.forecast.mean, rows, judged)
    corrected = errors.copy()
    was_fitted = origins.start + rows + judged[:, None] < n_fitted
    corrected[0] *= np.where(was_fitted, _optimism(ensemble), 1.0)
    weights = candidate_weights(
        corrected,
        is_available[..., weighed],
        period,
        for_mean=ensemble.keeps_mean,
        resolution=max(1e-8 * ensemble.width, 1e-150),
    )

    share_of_baselines = np.zeros(was_fitted.shape)
    share_of_baselines[:, weighed] = 1 - weights[0]
    se = np.sqrt(models.variance(share_of_baselines))
    se = np.where((se > 0) & (past.n_closed[rows] == 0), se, np.nan)
    standardised = (weights * errors[..., weighed]).sum(axis=0) / se[:, weighed]
    widths = width_factors(standardised, for_mean=ensemble.keeps_mean)
    shape = cache(partial(_shape, standardised[0].copy(), wanted, widths[0, wanted]))

    baselines = Baselines([], np.empty((0, *leads.shape)))
    if weights[1:, :, wanted].any():
        baselines = _forecast_now(ensemble, past.with_closed_runs, origins, latest)
    return Verdict(
        names=baselines.names,
        forecasts=baselines.forecasts,
        weights=at_leads(weights[1 : 1 + len(baselines.names)], leads, wanted),
        widths=at_leads(widths, leads, wanted),
        shape=None if ensemble.keeps_mean else shape,
    )


def _errors(
    ensemble: Ensemble, past: Past, of_models: Array, rows: Array, leads: Array
) -> tuple[Array, Array]:
    """The (candidates, leads, rows) errors from the origins at ``rows``, the models' first.

    It also tells where each candidate has a forecast. Elsewhere it gets the models' error.
    """
    y = past.with_closed_runs
    baselines = forecast_baselines(ensemble, y, rows, leads[:, None]).forecasts
    candidates = np.concatenate([[of_models * (past.n_closed[rows] == 0)], baselines])
    if ensemble.has_floor and ensemble.effect is None:
        candidates = np.maximum(candidates, np.where(rows <= past.n_positive, 0.0, -np.inf))
    is_available = ~np.isnan(candidates)
    actual = np.append(y, full_nan(int(leads[-1]) + 1))[rows + leads[:, None]]
    return actual - np.where(is_available, candidates, candidates[0]), is_available


def _shape(one_step: Array, origins: Array, widths: Array) -> ErrorShape:
    quantiles, shares = error_quantiles(one_step, origins)
    return ErrorShape(quantiles / widths, shares)


def _replay_models(
    ensemble: Ensemble, past: Past, start: int, rows: Array, leads: Array
) -> Average:
    """The models' forecasts from the origins at ``rows``, NaN until all have their lags."""
    span = observed_span(past.shared)
    # Once a new level has begun, errors at the old one say nothing of members that fit the new.
    jump = ensemble.first_step - start
    n_lags = max(1, *(member.model.n_lags for member in ensemble.members))
    begin = span.start + n_lags
    if ensemble.first_step and rows[-1] > jump:
        begin = max(begin, jump + _ROWS_TO_SETTLE)
    first = int(np.searchsorted(rows, begin))
    mean, variance, disagreement = full_nan(3, len(leads), len(rows))
    if first < len(rows) and span.stop:
        found, disagreement[:, first:] = replay_members(ensemble, past, start, rows[first:], leads)
        mean[:, first:] = found.mean
        variance[:, first:] = found.variance()
    return Average(Normal(mean, variance), disagreement)


def _forecast_now(ensemble: Ensemble, y: Array, origins: LocalOrigins, latest: Array) -> Baselines:
    """The baselines' forecasts from ``origins``, with the regressors' effect put back."""
    ahead = np.maximum(origins.steps - origins.start - latest, 0)
    names, forecasts = forecast_baselines(ensemble, y, latest, ahead)
    if ensemble.extent is not None:  # a profile at a burst's level may exceed every value
        forecasts = Bounds.of(ensemble.extent, ensemble.period, y, origins).damped(forecasts)
    if (effect := ensemble.effect) is None:
        return Baselines(names, forecasts)
    change = effect.departures(origins.future, origins.steps) @ effect.coef
    if effect.is_proportional:
        return Baselines(names, forecasts * np.exp(change))
    is_closed = (forecasts == 0) & (ensemble.closures is not None)
    return Baselines(names, np.where(is_closed, 0.0, forecasts + change))


def _optimism(ensemble: Ensemble) -> float:
    """How many times larger the members' errors are on new rows than on those of their fit."""
    ratios = [2 * member.n_rows / residual_rows(member) - 1 for member in ensemble.members]
    return float(ensemble.weights @ np.sqrt(ratios) ** _OPTIMISM_POWER)
