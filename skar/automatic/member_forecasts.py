"""The forecasts of the members of an average, from the cleaned series back to y's units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, run_lengths
from skar.automatic.effect import Effect
from skar.automatic.fit import Ensemble, Extent
from skar.automatic.local_clock import LocalClock, at_local_rows
from skar.automatic.members import Member
from skar.estimation.box_cox import box_cox, inverse_box_cox
from skar.estimation.closures import OpenRows
from skar.estimation.outliers import Screened
from skar.estimation.seasons import above_zero, positive_part, without_seasons
from skar.filtering.distributions import Distribution, Normal, mixture
from skar.filtering.error_terms import EVERY_ORIGIN, Innovations, Loadings, Term, scaled_terms
from skar.filtering.model import ARIMAModel
from skar.filtering.origins import Origins
from skar.filtering.predict import first_relevant_row, forecast_series
from skar.process.polynomials import largest_pole

# A history up to this long is never cut short.
_REMEMBERED_ROWS = 1000
_FORGOTTEN = 1e-10
# With more lags than this, following the error of each imputed value would take seconds.
_MOST_LAGS_FILTERED = 80
# The chance that an outlier just before the origin is the first of a new level.
_CHANCE_OF_SHIFT = 0.25


class LocalOrigins(NamedTuple):
    """Origins in one series, whose rows are steps of the clock that the seasons follow."""

    y: Array  # (rows,) up to the last origin
    regressors: Array  # (rows, k)
    start: int  # the local step of the first row
    rows: Array  # (origins,) the row of `y` of each origin
    leads: Array  # as in `Origins`
    steps: Array  # (leads, origins) the local steps that are forecast
    future: Array  # (leads, origins, k) their regressors

    @classmethod
    def of(cls, origins: Origins, clock: LocalClock | None) -> "LocalOrigins":
        """Move ``origins`` onto the local clock. Without one, the steps are the time steps."""
        rows = origins.rows
        y = origins.series.y[: rows[-1]]
        regressors = origins.series.regressors[: rows[-1]]
        start = int(origins.series.first_steps[0])
        steps = start + origins.leads[:, None] + rows
        if clock is not None:
            local = clock.steps(start, int(rows[-1]) + origins.n_steps)
            steps = local[steps - start]
            start = int(local[0])
            rows = np.maximum.accumulate(local)[rows] - start
            y = at_local_rows(y, local - start, int(rows[-1]))
            regressors = at_local_rows(regressors, local - start, int(rows[-1]))
        return cls(y, regressors, start, rows, origins.leads, steps, origins.future_regressors())

    def after_last_observation(self) -> Array:
        """For each origin, the row after the last observation before it."""
        return np.asarray(self.rows - _n_missing(self.y, self.rows))


# Forecasts a member's own series, on its own scale, from origins at some rows of it.
_OwnScale = Callable[[Member, Array, Array, LocalOrigins], Normal]


class Average(NamedTuple):
    """The weighted mean of some forecasts."""

    forecast: Normal
    disagreement: Array  # (leads, origins) the part of its variance that lies between their means

    @classmethod
    def of(cls, members: Sequence[Distribution], weights: Array) -> "Average":
        """The average under (members,) or (members, origins) ``weights``."""
        forecast = mixture(members, weights)
        squares = (np.array([each.mean for each in members]) - forecast.mean) ** 2
        return cls(forecast, (weights.reshape(len(members), 1, -1) * squares).sum(axis=0))

    def variance(self, share_of_baselines: Array) -> Array:
        """The variance, in which the members' disagreement counts only as far as they do."""
        variance = self.forecast.variance() - share_of_baselines * self.disagreement
        return np.asarray(np.maximum(variance, 0))


class Past(NamedTuple):
    """The rows before the last origin, as they are judged there."""

    shared: Array  # (rows,) the series that the members model
    opened: OpenRows | None  # which rows are open, if the series has closures
    screened: Screened | None  # its outliers, if it is screened
    n_positive: int  # how many rows come before the first negative value that is no outlier

    @classmethod
    def of(cls, ensemble: Ensemble, y: Array, regressors: Array, start: int) -> "Past":
        """Clean the rows as the ensemble does. The first has the time step ``start``."""
        shared = box_cox(y, ensemble.box_cox)
        is_negative = y < 0
        opened = None
        screened = None
        if ensemble.closures is not None:
            opened = ensemble.closures.open_rows(shared, regressors, start)
            shared = opened.y
        if ensemble.effect is not None:
            shared = ensemble.effect.removed(shared, regressors, start)
        if ensemble.screen is not None:
            screened = ensemble.screen.apply(shared, start)
            shared = screened.values
            is_negative[screened.outliers] = False
        n_positive = int(is_negative.argmax()) if is_negative.any() else len(y)
        return cls(shared, opened, screened, n_positive)

    @property
    def n_closed(self) -> Array:
        """For each origin from 0 on, how long a run of zeros has closed the series."""
        return np.zeros(len(self.shared) + 1, int) if self.opened is None else self.opened.n_closed

    @property
    def with_closed_runs(self) -> Array:
        """`shared` with the zeros of each run that is a closure, which the baselines may repeat."""
        return self.shared if self.opened is None else np.where(self.opened.in_run, 0, self.shared)

    def has_lasting_jump(self, first: int) -> bool:
        """Whether a value from row ``first`` on jumped far, and turned out to be no outlier."""
        if self.screened is None:
            return False
        return bool((self.screened.breaks >= first).any())

    @property
    def revisions(self) -> Array:
        """The origins from which the series, or some earlier rows, come to be judged otherwise."""
        found = [each.revisions for each in (self.opened, self.screened) if each is not None]
        return np.concatenate([[self.n_positive + 1], *found])


@np.errstate(over="ignore", invalid="ignore")
def forecast_members(ensemble: Ensemble, past: Past, origins: LocalOrigins) -> list[Normal]:
    """Each member's forecasts, on the scale of ``ensemble.box_cox``."""
    members = _forecast_shared(ensemble, past.shared, origins, _forecast_steps)
    if ensemble.screen is not None and past.screened is not None:
        jumps = past.screened.jumps[origins.rows]
        if jumps.any():
            doubt = np.broadcast_to(np.sqrt(_CHANCE_OF_SHIFT) * jumps, origins.steps.shape)
            members = [each.widened(partial(np.expand_dims, doubt, -1)) for each in members]
    if ensemble.effect is not None:
        members = _with_effect(members, ensemble.effect, past.shared, origins)
    if ensemble.has_floor and ensemble.extent is not None:
        # Or a member that falls far below zero would cancel those that do not.
        floor = np.where(origins.rows <= past.n_positive, 0.0, -np.inf)
        members = [each.shifted(np.maximum(floor - each.mean, 0)) for each in members]
    return members


@np.errstate(over="ignore", invalid="ignore")
def replay_members(
    ensemble: Ensemble, past: Past, start: int, rows: Array, leads: Array
) -> Average:
    """The members' average forecast of ``past.shared``, from the origins at ``rows``.

    Its variance is that of the noise and of their disagreement. It leaves out the error of the
    estimates, which the rows of the fit do not show.
    """
    steps = start + leads[:, None] + rows
    no_regressors = np.empty((*steps.shape, 0))
    origins = LocalOrigins(past.shared, no_regressors[0], start, rows, leads, steps, no_regressors)
    members = _forecast_shared(ensemble, past.shared, origins, _with_noise_alone)
    return Average.of(members, member_weights(ensemble, rows <= past.n_positive))


def member_weights(ensemble: Ensemble, is_positive: Array) -> Array:
    """Once the series has been negative, the members that cannot follow it there drop out."""
    can_follow = np.array(
        [each.box_cox is None or not each.keeps_zeros for each in ensemble.members]
    )
    if is_positive.all() or can_follow.all() or not can_follow.any():
        return ensemble.weights
    weights = ensemble.weights[:, None] * (is_positive | can_follow[:, None])
    return np.asarray(weights / weights.sum(axis=0))


def _forecast_shared(
    ensemble: Ensemble, shared: Array, origins: LocalOrigins, forecast: _OwnScale
) -> list[Normal]:
    bounds = None
    if ensemble.extent is not None:
        bounds = Bounds.of(ensemble.extent, ensemble.period, shared, origins)
    return [_forecast_member(each, shared, origins, bounds, forecast) for each in ensemble.members]


def _with_effect(
    members: list[Normal], effect: Effect, shared: Array, origins: LocalOrigins
) -> list[Normal]:
    future = effect.departures(origins.future, origins.steps)

    @cache
    def loadings() -> Array:
        steps = np.arange(origins.start, origins.start + len(shared))
        past = effect.departures(origins.regressors, steps)
        past[np.isnan(shared)] = np.nan
        return np.nan_to_num(effect.loadings(past, future, origins.rows, origins.leads))

    def with_effect(member: Normal) -> Normal:
        if not effect.is_proportional:
            return member.shifted(future @ effect.coef).widened(loadings)
        scaled = member.scaled(np.exp(future @ effect.coef))
        return scaled.widened(lambda: loadings() * np.nan_to_num(scaled.mean)[..., None])

    return [with_effect(member) for member in members]


class Bounds(NamedTuple):
    """How far a forecast may go undamped, at each lead and origin.

    That is the range of the series so far, carried on at the pace at which it was covered, so a
    straight line is never damped. Anything faster levels off within half the width of the range.
    """

    low: Array  # (leads, origins) the lower end of that range
    high: Array  # (leads, origins) its upper end
    width: Array  # the width of the range at each origin

    @classmethod
    def of(cls, extent: Extent, period: int, shared: Array, origins: LocalOrigins) -> "Bounds":
        before = np.append(np.nan, shared)
        low = np.fmin.accumulate(before)[origins.rows]
        high = np.fmax.accumulate(before)[origins.rows]
        width = np.fmax(high - low, extent.width)
        # Holes before the origin are steps ahead too, and the last peak may be a cycle old.
        ahead = origins.leads[:, None] + period + _n_missing(shared, origins.rows)
        reach = width * ahead / (extent.n_rows - 1)
        return cls(low - reach, high + reach, width)

    def damped(self, mean: Array) -> Array:
        inside = np.fmin(np.fmax(mean, self.low), self.high)
        if not (inside != mean).any():
            return mean
        room = self.width / 2 + 1e-300
        return np.asarray(inside + room * np.tanh((mean - inside) / room))


def member_series(member: Member, shared: Array, start: int) -> Array:
    """What the member's transform is applied to: the shared series less the member's seasons."""
    shared = without_seasons(shared, member.seasons, start)
    if member.box_cox is None:
        return shared
    return above_zero(shared) if member.keeps_zeros else positive_part(shared)


def _forecast_member(
    member: Member,
    shared: Array,
    origins: LocalOrigins,
    bounds: Bounds | None,
    forecast: _OwnScale,
) -> Normal:
    power = member.box_cox
    values = box_cox(member_series(member, shared, origins.start), power)
    first = _first_remembered(member.model, values, int(origins.rows[0]))
    own = forecast(member, values[first:], origins.rows - first, origins)

    factor: Array | float = 1.0
    term: Array | float = 0.0
    for season in reversed(member.seasons):
        indices = season.indices[origins.steps % season.period]
        if season.is_multiplicative:
            factor = factor * indices
            term = term * indices
        else:
            term = term + indices
    mean = inverse_box_cox(own.mean, power) * factor + term
    if bounds is not None:
        mean = bounds.damped(mean)

    def variance() -> Array:
        deviation = np.sqrt(own.variance())
        if power is not None:
            lower = inverse_box_cox(own.mean - deviation, power)
            upper = inverse_box_cox(own.mean + deviation, power)
            half_width = (upper - lower) / 2
            if bounds is not None:  # far ahead, the exponential would outgrow any data
                tangent = deviation * np.abs((mean - term) / factor) ** (1 - power)
                half_width = np.fmin(half_width, np.maximum(tangent, bounds.width))
            deviation = half_width
        return np.asarray((deviation * factor) ** 2)

    def terms() -> list[Term]:
        ratio = variance() / np.maximum(own.variance(), 1e-300)
        return scaled_terms(own.terms() or (), np.sqrt(ratio))

    return Normal(mean, variance, terms)


def _forecast_steps(member: Member, values: Array, rows: Array, origins: LocalOrigins) -> Normal:
    """Across a change of the clock, a step lies nearer to its origin than its lead, or further."""

    def forecast(leads: Array) -> Normal:
        own = forecast_series(member.model, values, rows, leads)
        if len(member.model.coef) > _MOST_LAGS_FILTERED:
            own = _without_old_holes(member.model, own.mean, values, rows, leads)
        return _with_estimation_error(member, own, values, rows, leads)

    local_leads = np.maximum(origins.steps - origins.start - origins.rows, 0)
    if (local_leads == origins.leads[:, None]).all():
        return forecast(origins.leads)
    leads = np.unique(local_leads)
    found = forecast(leads)
    picks = (np.searchsorted(leads, local_leads), np.arange(len(rows)))
    # The errors go together by the time that passes, whatever the clock shows.
    return Normal(
        mean=found.mean[picks],
        variance=lambda: found.variance()[picks],
        terms=lambda: forecast(origins.leads).terms(),
    )


def _with_noise_alone(member: Member, values: Array, rows: Array, origins: LocalOrigins) -> Normal:
    mean = forecast_series(member.model, values, rows, origins.leads).mean
    noise = _without_old_holes(member.model, mean, values, rows, origins.leads)
    return Normal(mean, member.recency * noise.variance())


def _without_old_holes(
    model: ARIMAModel, mean: Array, values: Array, rows: Array, leads: Array
) -> Normal:
    """Forecasts whose errors count from the last observation, as if all before it were known."""
    ahead = leads[:, None] + _n_missing(values, rows)
    response = np.sqrt(model.sigma2) * model.impulse_response(int(ahead.max()) + 1)

    def terms() -> list[Term]:
        return [Innovations(EVERY_ORIGIN, np.tile(response[:, None], len(rows)), leads)]

    return Normal(mean, np.cumsum(response**2)[ahead], terms)


def _n_missing(values: Array, rows: Array) -> Array:
    """How many values in a row are missing just before each origin."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return np.zeros_like(rows)
    return np.asarray(np.append(0, run_lengths(is_missing))[rows])


def _with_estimation_error(
    member: Member, own: Normal, values: Array, rows: Array, leads: Array
) -> Normal:
    """The forecasts with the errors of the coefficients, the indices and the mean or drift."""
    n = member.n_rows
    sigma2 = member.model.sigma2
    # Residuals are smaller than the errors to come, by what was fitted to them.
    scale = member.recency * n / residual_rows(member)
    widening = scale * (1 + (member.n_params - member.has_constant) / n)
    of_indices = scale * sigma2 * sum(season.n_params for season in member.seasons) / n
    of_constant = scale * sigma2 * member.constant_variance
    # A drift that counts with the share s is off by s (1 - s) drift**2 in mean square.
    of_constant += member.withheld_drift * member.model.centre

    @cache
    def slope() -> Array:
        # Forecasts are linear in the values and the constant together, so those of a series of
        # zeros under a constant of 1 are their slope in the constant.
        if not member.has_constant:
            return np.zeros(own.mean.shape)
        unit = replace(member.model, centre=1.0, marginal_mean=0.0)
        return forecast_series(unit, 0 * values, rows, leads).mean

    def variance() -> Array:
        return np.asarray(widening * own.variance() + of_indices + of_constant * slope() ** 2)

    def terms() -> list[Term]:
        white_noise = np.eye(int(leads[-1]) + 1, 1) * np.full(len(rows), np.sqrt(of_indices))
        return [
            *scaled_terms(own.terms() or (), np.sqrt(widening)),
            Innovations(EVERY_ORIGIN, white_noise, leads),
            Loadings(EVERY_ORIGIN, np.sqrt(of_constant) * slope()[..., None]),
        ]

    return Normal(own.mean, variance, terms)


def residual_rows(member: Member) -> float:
    n_params = member.n_params + sum(season.n_params for season in member.seasons)
    return max(member.n_rows - n_params, member.n_rows / 4, 1)


def _first_remembered(model: ARIMAModel, values: Array, origin: int) -> int:
    """The earliest row that bears on forecasts from ``origin``, with or without holes."""
    if origin <= _REMEMBERED_ROWS:
        return 0
    if model.is_autoregression:
        return first_relevant_row(model, values, origin)
    seasonal_pole = np.abs(model.seasonal_ma_coef).sum() ** (1 / model.period)
    pole = max(largest_pole(-model.ma_coef), seasonal_pole, 0.5)
    memory = max(int(np.log(_FORGOTTEN) / np.log(pole)) + model.n_lags, _REMEMBERED_ROWS)
    observed = np.flatnonzero(~np.isnan(values[:origin]))
    return int(observed[-memory]) if len(observed) > memory else 0
