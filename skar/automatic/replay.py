"""Forecast a series again from its earlier origins, to weigh the models against the baselines.

The errors are those on the series that the members share, as it is judged at the last origin.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, full_nan, observed_span
from skar.automatic.baselines import forecast_baselines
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
    y = past.with_closed_runs
    period = shortest_period(ensemble.seasons, ensemble.closures)
    # A forecast after some holes is judged as one of more steps from the last observation.
    latest = origins.after_last_observation()
    wanted_leads = origins.leads[:, None] + origins.rows - latest
    leads = judged_leads(max(int(wanted_leads.max()), period - 1))
    for_weights, for_width = origins_needed(leads)
    first_weighed = max(int(latest[0]) - for_width, 0)
    rows = np.arange(max(first_weighed - for_weights, 0), latest[-1] + 1)
    weighed = slice(first_weighed - rows[0], None)
    wanted = latest - first_weighed
    targets = rows + leads[:, None]
    actual = np.append(y, full_nan(int(leads[-1]) + 1))[targets]
    is_closed = past.n_closed[rows] > 0

    models = _replay_models(ensemble, past, origins.start, rows, leads)
    mean = models.forecast.mean * ~is_closed
    baselines = forecast_baselines(ensemble, y, rows, leads[:, None]).forecasts
    if ensemble.has_floor and ensemble.effect is None:
        floor = np.where(rows <= past.n_positive, 0.0, -np.inf)
        mean = np.maximum(mean, floor)
        baselines = np.maximum(baselines, floor)
    candidates = np.concatenate([mean[None], baselines])
    is_available = ~np.isnan(candidates)
    errors = actual - np.where(is_available, candidates, mean)

    judged = errors.copy()
    judged[0] *= np.where(origins.start + targets < n_fitted, _optimism(ensemble), 1.0)
    weights = candidate_weights(
        judged,
        is_available[..., weighed],
        period,
        for_mean=ensemble.keeps_mean,
        resolution=max(1e-8 * ensemble.width, 1e-150),
    )
    shares = np.zeros(mean.shape)
    shares[:, weighed] = 1 - weights[0]
    se = np.sqrt(models.variance(shares))
    se = np.where((se > 0) & ~is_closed, se, np.nan)
    standardised = (weights * errors[..., weighed]).sum(axis=0) / se[:, weighed]
    widths = width_factors(standardised, for_mean=ensemble.keeps_mean)
    one_step = standardised[0].copy()
    one_step_widths = widths[0, wanted]

    @cache
    def shape() -> ErrorShape:
        quantiles, shares = error_quantiles(one_step, wanted)
        return ErrorShape(quantiles / one_step_widths, shares)

    names: list[str] = []
    forecasts = np.empty((0, *wanted_leads.shape))
    if weights[1:, :, wanted].any():
        ahead = np.maximum(origins.steps - origins.start - latest, 0)
        names, forecasts = forecast_baselines(ensemble, y, latest, ahead)
        if ensemble.extent is not None:  # a profile at a burst's level may exceed every value
            forecasts = Bounds.of(ensemble.extent, ensemble.period, y, origins).damped(forecasts)
    return Verdict(
        names=names,
        forecasts=_with_effect(ensemble, forecasts, origins),
        weights=at_leads(weights[1 : 1 + len(names)], wanted_leads, wanted),
        widths=at_leads(widths, wanted_leads, wanted),
        shape=None if ensemble.keeps_mean else shape,
    )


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


def _with_effect(ensemble: Ensemble, shared: Array, origins: LocalOrigins) -> Array:
    """Forecasts of the shared series with the regressors' effect put back, but for closures."""
    effect = ensemble.effect
    if effect is None:
        return shared
    change = effect.departures(origins.future, origins.steps) @ effect.coef
    if effect.is_proportional:
        return np.asarray(shared * np.exp(change))
    return np.asarray(shared + change * ((shared != 0) | (ensemble.closures is None)))


def _optimism(ensemble: Ensemble) -> float:
    """How many times larger the members' errors are on new rows than on those of their fit."""
    ratios = [2 * member.n_rows / residual_rows(member) - 1 for member in ensemble.members]
    return float(ensemble.weights @ np.sqrt(ratios) ** _OPTIMISM_POWER)
