"""Choose the members for each series, fit them all together, and weigh them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, observed_span
from skar.automatic import members as forms
from skar.automatic.cleaning import clean, latest_unbroken
from skar.automatic.effect import Effect
from skar.automatic.members import (
    Form,
    Member,
    Sample,
    fit_autoregression_average,
    fit_forms,
    fit_long_autoregression,
)
from skar.estimation.box_cox import fit_box_cox
from skar.estimation.closures import Closures
from skar.estimation.likelihood.exact import LONG_SERIES
from skar.estimation.outliers import Screen
from skar.estimation.season_search import FEWEST_USABLE_ROWS
from skar.estimation.seasons import Season, above_zero, has_logarithm, latest_rows, without_seasons
from skar.filtering.model import ARIMAModel
from skar.storage.state import stored_as

# A member's weight falls by a factor of e for each this much of AIC. Akaike's own weights have 2,
# and so all but choose one model. These stay near equal unless the data are decisive.
TEMPERATURE = 40.0
MIN_WEIGHT = 0.01
MAX_ARIMA_PERIOD = 60
# The long autoregression has too many coefficients for AIC to weigh it.
LONG_WEIGHT = 0.5

_FEWEST_FOR_MA = 6
_FEWEST_FOR_DAMPING = 10
_FEWEST_CYCLES_FOR_ARIMA = 3
_SERIES_AT_ONCE = 512
# Unless the level has moved by this factor, models of the logarithm forecast as the others do.
_RANGE_FOR_LOGS = 1.5
# What is never negative tends to change in proportion, so those models start with more weight.
_PRIOR_OF_LOGS = 2.0


class EnsembleTask(NamedTuple):
    """One series to fit an ensemble to, with its settings."""

    y: Array  # (rows,)
    regressors: Array  # (rows, k)
    period: int | None  # None: look for one
    box_cox: float | str | None  # a power, "auto" or None
    may_have_longer_season: bool = False  # whether to test the next longer calendar cycle too
    robust: bool = True  # whether outliers are set aside


@stored_as("ensemble_extent")
class Extent(NamedTuple):
    """How far the training series has moved, and in how many rows."""

    width: float  # the greatest value less the least
    n_rows: int  # the number of observations


@stored_as("ensemble")
@dataclass(frozen=True)
class Ensemble:
    """Members that model y after ``box_cox``, ``closures``, the ``effect`` and the ``screen``."""

    members: tuple[Member, ...]
    weights: Array  # (members,) they sum to 1
    period: int  # the period that was tested for a season; 1 if none was
    seasons: tuple[Season, ...] = ()
    effect: Effect | None = None
    box_cox: float | None = None  # only a power that the user gave applies to all members
    is_skewed: bool = False  # no value is negative, so intervals lean upwards
    has_floor: bool = False  # and nothing is predicted below zero
    closures: Closures | None = None
    screen: Screen | None = None
    extent: Extent | None = None  # forecasts far beyond it are damped
    keeps_mean: bool = False  # zeros are common, so the members forecast a mean and no median
    dispersion: float | None = None  # if those are counts, that of their orders; see `Counts`
    first_step: int = 0  # where the level of the small members' rows began, if it was a new one

    @property
    def width(self) -> float:
        """The range of the shared series in the fit, or 0 if an older model has not kept it."""
        return 0.0 if self.extent is None else self.extent.width


class _MemberGroup(NamedTuple):
    """Members that are fitted to one series."""

    forms: list[Form]
    values: Array  # (rows,) the series that they describe
    sample: Sample  # its latest rows
    seasons: tuple[Season, ...]  # the seasons that have been removed from `values`
    power: float | None  # the Box-Cox power that has been applied to `values`
    # The mean logarithm of the slope of y in `values`, which makes the likelihoods comparable.
    log_slope: float
    prior: float = 1.0  # the weight of each member before the evidence
    diff: int | None = None  # the differences of its AR member, unless a test is to choose them


class _Plan(NamedTuple):
    """An ensemble before its members have been fitted."""

    ensemble: Ensemble
    groups: list[_MemberGroup]  # the first is the seasonally adjusted series
    y: Array  # (rows,) the shared series, across all its jumps

    @property
    def tasks(self) -> list[tuple[Form, Sample]]:
        return [(form, group.sample) for group in self.groups for form in group.forms]


def fit_ensembles(tasks: Sequence[EnsembleTask]) -> list[Ensemble | ValueError]:
    """For each task the ensemble that it would get alone, or the error that it would raise."""
    results: list[Ensemble | ValueError] = []
    for start in range(0, len(tasks), _SERIES_AT_ONCE):
        plans: list[_Plan | ValueError] = []
        for task in tasks[start : start + _SERIES_AT_ONCE]:
            try:
                plans.append(_plan(task))
            except ValueError as error:
                plans.append(error)
        sound = [plan for plan in plans if isinstance(plan, _Plan)]
        fitted = iter(fit_forms([task for plan in sound for task in plan.tasks]))
        for plan in plans:
            if isinstance(plan, _Plan):
                results.append(_finish(plan, [next(fitted) for _ in plan.tasks]))
            else:
                results.append(plan)
    return results


def _plan(task: EnsembleTask) -> _Plan:
    is_automatic = isinstance(task.box_cox, str)
    y, power = fit_box_cox(task.y, None if is_automatic else task.box_cox, 1)
    is_usable = ~np.isnan(y) & ~np.isnan(task.regressors).any(axis=1)
    n_usable = np.count_nonzero(is_usable)
    if n_usable < FEWEST_USABLE_ROWS:
        raise ValueError(
            f"The series is too short: it has n_samples={n_usable} rows without a missing "
            f"value, and an automatic forecast needs {FEWEST_USABLE_ROWS}. Supply more data."
        )
    cleaned = clean(
        y,
        task.regressors,
        task.period,
        may_have_longer=task.may_have_longer_season,
        may_be_positive=is_automatic,
        robust=task.robust,
    )
    y = cleaned.y
    observed = y[~np.isnan(y)]
    keeps_mean = cleaned.is_positive and not has_logarithm(y)
    ensemble = Ensemble(
        members=(),
        weights=np.empty(0),
        period=min(cleaned.periods, default=1),
        seasons=cleaned.seasons,
        effect=cleaned.effect,
        box_cox=power,
        is_skewed=cleaned.is_positive,
        has_floor=cleaned.is_positive,
        closures=cleaned.closures,
        screen=cleaned.screen,
        extent=Extent(float(np.ptp(observed)), len(observed)),
        keeps_mean=keeps_mean,
        dispersion=cleaned.dispersion if keeps_mean else None,
    )
    period = ensemble.period if ensemble.period <= MAX_ARIMA_PERIOD else 1
    unbroken = latest_unbroken(y, cleaned.breaks, period)
    ensemble = replace(ensemble, first_step=_start_of_new_level(y, unbroken))
    # The seasons may rest on all rows, so these rows lose only their share of the freedom.
    share = min(np.count_nonzero(~np.isnan(unbroken)) / min(len(observed), LONG_SERIES), 1)
    seasons = tuple(replace(each, n_params=share * each.n_params) for each in ensemble.seasons)
    groups = _groups(replace(ensemble, seasons=seasons), unbroken, cleaned.is_intermittent)
    return _Plan(ensemble, groups, y)


def _start_of_new_level(y: Array, unbroken: Array) -> int:
    """The first row of ``unbroken``, if its range leaves out what was usual before it; else 0."""
    start = observed_span(unbroken).start
    before = y[:start][~np.isnan(y[:start])]
    if len(before) == 0 or np.nanmin(unbroken) <= np.median(before) <= np.nanmax(unbroken):
        return 0
    return int(start)


def _groups(ensemble: Ensemble, y: Array, is_intermittent: bool) -> list[_MemberGroup]:
    seasons = ensemble.seasons
    period = ensemble.period
    adjusted = without_seasons(y, seasons, 0)
    sample = Sample(adjusted)
    n = sample.n
    has_cycles = _FEWEST_CYCLES_FOR_ARIMA * period <= n and period <= MAX_ARIMA_PERIOD
    log_slope = float(sum(np.log(s.indices).mean() for s in seasons if s.is_multiplicative))
    plain = _MemberGroup([forms.DRIFT], adjusted, sample, seasons, power=None, log_slope=log_slope)
    if seasons and seasons[0].period == period and has_cycles:
        return [plain, _seasonal_group(y, seasons)]

    if n >= _FEWEST_FOR_MA and is_intermittent:  # a few large orders would pass for a trend
        return [plain._replace(forms=[forms.SMOOTHING], diff=0)]
    own = [forms.WALK, forms.DRIFTING_WALK]
    if n >= _FEWEST_FOR_MA:
        own = [forms.SMOOTHING, forms.DRIFT]
    plain = plain._replace(forms=[*own, forms.DAMPED] if n >= _FEWEST_FOR_DAMPING else own)
    moves_far = np.nanmax(sample.y) > _RANGE_FOR_LOGS * np.nanmin(sample.y)
    if not (ensemble.is_skewed and moves_far and has_logarithm(sample.y)):
        return [plain]
    # The damped trend has no twin on the logarithms. It is the slowest to fit, and adds little.
    logs = np.log(above_zero(adjusted))
    of_logs = Sample(logs)
    twins = _MemberGroup(own, logs, of_logs, seasons, 0.0, log_slope + of_logs.mean, _PRIOR_OF_LOGS)
    return [plain, twins]


def _seasonal_group(y: Array, seasons: tuple[Season, ...]) -> _MemberGroup:
    """The seasonal ARIMA models take the first season on themselves."""
    first, *longer = seasons
    y = without_seasons(y, longer, 0)
    y = y[latest_rows(y, LONG_SERIES)]
    log_slope = sum(np.log(each.indices).mean() for each in longer if each.is_multiplicative)
    power = None
    if first.is_multiplicative:
        positive = above_zero(y)
        values, power = fit_box_cox(positive, "auto", first.period)
        if power is not None:
            y = values
            log_slope += (1 - power) * np.nanmean(np.log(positive))
    own = [forms.AIRLINE, forms.REVERTING]
    return _MemberGroup(own, y, Sample(y, first.period), tuple(longer), power, float(log_slope))


def _finish(plan: _Plan, fitted: list[Member | None]) -> Ensemble:
    adjusted = plan.groups[0]
    sample = adjusted.sample
    has_seasonal_arima = plan.groups[-1].forms[0].is_seasonal
    is_constant = sample.variance <= sample.noise_floor
    remaining = iter(fitted)
    members = []
    criteria = []
    for group in [] if is_constant else plan.groups:
        own = [next(remaining) for _ in group.forms]
        is_seasonal = group.forms[0].is_seasonal
        if not is_seasonal:
            own.insert(0, fit_autoregression_average(group.values, group.diff))
        for member in filter(None, own):
            member = replace(member, seasons=group.seasons, box_cox=group.power, keeps_zeros=True)
            if group.power == 0 and not is_seasonal:
                member = replace(member, name=f"{member.name}, of logs")
            if has_seasonal_arima and not is_seasonal and member.model.diff:
                member = _with_shrunken_drift(member)
            n_params = member.n_params + sum(season.n_params for season in member.seasons)
            aic = sample.n * (math.log(member.model.sigma2) + 2 * group.log_slope) + 2 * n_params
            members.append(member)
            criteria.append(aic - TEMPERATURE * math.log(group.prior))
    if not members:
        return replace(
            plan.ensemble, members=(_last_value(sample, adjusted.seasons),), weights=np.ones(1)
        )
    weights = np.exp((min(criteria) - np.array(criteria)) / TEMPERATURE)
    kept = np.flatnonzero(weights >= MIN_WEIGHT * weights.sum())
    members = [members[i] for i in kept]
    weights = weights[kept] / weights[kept].sum()
    seasons = plan.ensemble.seasons
    at_last_level = without_seasons(plan.y, seasons, 0)[plan.ensemble.first_step :]
    if long := fit_long_autoregression(at_last_level):
        members.append(replace(long, seasons=seasons))
        weights = np.append(weights * (1 - LONG_WEIGHT), LONG_WEIGHT)
    return replace(plan.ensemble, members=tuple(members), weights=weights)


def _with_shrunken_drift(member: Member) -> Member:
    """The average of the member with and without its drift, weighted as two members would be."""
    model = member.model
    n = member.n_rows
    t_squared = model.centre**2 / (member.constant_variance * model.sigma2)
    gain = min(n, LONG_SERIES) * math.log1p(t_squared / n) - 2
    share = 1 / (1 + math.exp(-gain / TEMPERATURE))
    return replace(
        member,
        model=replace(model, centre=share * model.centre),
        withheld_drift=(1 - share) * model.centre,
    )


def _last_value(sample: Sample, seasons: tuple[Season, ...]) -> Member:
    """A random walk, for a constant series or where no other member can be fitted."""
    variance = 0.0 if sample.variance <= sample.noise_floor else sample.variance
    model = ARIMAModel(
        coef=np.empty(0),
        sigma2=variance,
        centre=0.0,
        marginal_mean=float(sample.y[-1]),
        marginal_variance=variance,
        diff=1,
    )
    return Member(
        name=forms.WALK.name,
        model=model,
        has_constant=False,
        n_rows=sample.n,
        n_params=0,
        constant_variance=0.0,
        recency=1.0,
        seasons=seasons,
    )
