"""Choose the members for each series, fit them all together, and weigh them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.box_cox import fit_box_cox
from skar.estimation.ensemble import members as forms
from skar.estimation.ensemble.effect import Effect, fit_effect
from skar.estimation.ensemble.members import (
    Form,
    Member,
    Sample,
    fit_autoregression_average,
    fit_forms,
)
from skar.estimation.likelihood.exact import LONG_SERIES
from skar.estimation.seasons import (
    Season,
    find_period,
    find_seasons,
    latest_rows,
    positive_part,
)
from skar.filtering.model import ARIMAModel
from skar.storage.state import stored_as

# A member's weight falls by a factor of e for each this much of AIC. Akaike's own weights have 2,
# and so all but choose one model. These stay near equal unless the data are decisive.
TEMPERATURE = 50.0
MIN_WEIGHT = 0.01
MAX_ARIMA_PERIOD = 60

_FEWEST_VALUES = 3
_FEWEST_FOR_MA = 6
_FEWEST_FOR_DAMPING = 10
_FEWEST_CYCLES_FOR_ARIMA = 3
_SERIES_AT_ONCE = 512


class EnsembleTask(NamedTuple):
    """One series."""

    y: Array
    regressors: Array
    period: int | None  # None: look for one
    box_cox: float | str | None
    may_have_longer_season: bool = False


@stored_as("ensemble")
@dataclass(frozen=True)
class Ensemble:
    """Members that model y after ``box_cox``, less the regressors' ``effect``."""

    members: tuple[Member, ...]
    weights: Array
    period: int  # that was tested for a season; 1 if none was
    seasons: tuple[Season, ...] = ()
    effect: Effect | None = None
    box_cox: float | None = None  # only a power that the user gave applies to all members
    is_skewed: bool = False  # no value is negative, so intervals lean upwards
    has_floor: bool = False  # and zeros recur, so nothing is predicted below them


class _Plan(NamedTuple):
    """An ensemble before its members have been fitted."""

    ensemble: Ensemble
    adjusted: Array
    tasks: list[tuple[Form, Sample]]
    seasonal_power: float | None = None
    # The mean logarithm of the slope of y in each scale, which makes their likelihoods comparable.
    adjusted_log_slope: float = 0.0
    seasonal_log_slope: float = 0.0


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
    observed = y[is_usable]
    if len(observed) < _FEWEST_VALUES:
        raise ValueError(
            f"The series is too short: it has n_samples={len(observed)} rows without a missing "
            f"value, and an automatic forecast needs {_FEWEST_VALUES}. Supply more data."
        )
    is_skewed = is_automatic and bool(observed.min() >= 0)
    effect = None
    if task.regressors.shape[1]:
        effect = fit_effect(y, task.regressors, task.period)
        y = y - effect.at(task.regressors, 0)
    period = task.period
    if period is None:
        period = len(effect.usual) if effect and len(effect.usual) > 1 else find_period(y)
    seasons = find_seasons(
        y, period, may_multiply=is_skewed, may_have_longer=task.may_have_longer_season
    )
    adjusted = y
    for season in seasons:
        adjusted = season.removed(adjusted, 0)
    ensemble = Ensemble(
        members=(),
        weights=np.empty(0),
        period=period,
        seasons=seasons,
        effect=effect,
        box_cox=power,
        is_skewed=is_skewed,
        has_floor=is_skewed and bool(np.count_nonzero(observed == 0) > 1),
    )
    sample = Sample(adjusted)
    n = sample.n
    has_cycles = _FEWEST_CYCLES_FOR_ARIMA * period <= n and period <= MAX_ARIMA_PERIOD
    if seasons and seasons[0].period == period and has_cycles:
        return _seasonal_plan(ensemble, y, adjusted, sample)
    own = [forms.WALK, forms.DRIFTING_WALK]
    if n >= _FEWEST_FOR_MA:
        own = [forms.SMOOTHING, forms.DRIFT]
    if n >= _FEWEST_FOR_DAMPING:
        own.append(forms.DAMPED)
    return _Plan(ensemble, adjusted, [(form, sample) for form in own])


def _seasonal_plan(ensemble: Ensemble, y: Array, adjusted: Array, sample: Sample) -> _Plan:
    """The seasonal ARIMA models take the first season on themselves."""
    for longer in ensemble.seasons[1:]:
        y = longer.removed(y, 0)
    y = y[latest_rows(y, LONG_SERIES)]
    first = ensemble.seasons[0]
    values = y
    power = None
    if first.is_multiplicative:
        values, power = fit_box_cox(positive_part(y), "auto", ensemble.period)
    seasonal = Sample(y if power is None else values, ensemble.period)
    log_y = np.log(y[y > 0]).mean() if power is not None else 0.0
    return _Plan(
        ensemble=ensemble,
        adjusted=adjusted,
        tasks=[(forms.DRIFT, sample), (forms.AIRLINE, seasonal), (forms.REVERTING, seasonal)],
        seasonal_power=power,
        adjusted_log_slope=float(np.log(first.indices).mean()) if first.is_multiplicative else 0.0,
        seasonal_log_slope=0.0 if power is None else float((1 - power) * log_y),
    )


def _finish(plan: _Plan, fitted: list[Member | None]) -> Ensemble:
    seasons = plan.ensemble.seasons
    sample = plan.tasks[0][1]
    has_seasonal_arima = plan.tasks[-1][0].is_seasonal
    n = sample.n
    members = []
    criteria = []
    is_constant = sample.variance <= sample.noise_floor
    for member in [] if is_constant else [fit_autoregression_average(plan.adjusted), *fitted]:
        if member is None:
            continue
        if member.model.seasonal_diff:
            member = replace(member, seasons=seasons[1:], box_cox=plan.seasonal_power)
            log_slope = plan.seasonal_log_slope
        else:
            member = replace(member, seasons=seasons)
            log_slope = plan.adjusted_log_slope
            if has_seasonal_arima and member.model.diff:
                member = _with_shrunken_drift(member)
        n_params = member.n_params + sum(season.n_params for season in member.seasons)
        members.append(member)
        criteria.append(n * (math.log(member.model.sigma2) + 2 * log_slope) + 2 * n_params)
    if not members:
        members = [_last_value(sample, seasons)]
        criteria = [0.0]
    weights = np.exp((min(criteria) - np.array(criteria)) / TEMPERATURE)
    kept = np.flatnonzero(weights >= MIN_WEIGHT * weights.sum())
    return replace(
        plan.ensemble,
        members=tuple(members[i] for i in kept),
        weights=weights[kept] / weights[kept].sum(),
    )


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
    """The member of a constant series, and of last resort. It still follows an update."""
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
