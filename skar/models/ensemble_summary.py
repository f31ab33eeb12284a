"""What an automatic forecast found and what it averaged, in plain words."""

import numpy as np
from scipy.special import stdtrit

from skar.estimation.ensemble.members import Member
from skar.estimation.seasons import Season
from skar.filtering.distributions import interval_probabilities
from skar.inputs.placement import Future
from skar.models.base import origin_at_end
from skar.models.ensemble import FittedEnsemble, degrees_of_freedom
from skar.results.summary import Row, Summary


def summarise_ensemble(fitted: FittedEnsemble) -> Summary:
    """A row per member with its forecast of the next step, and a row per regressor."""
    ensemble = fitted.estimates
    known = fitted.known
    n_members = len(fitted.names)
    quantile = float(stdtrit(degrees_of_freedom(ensemble), 0.975))

    def row(name: str, estimate: float, se: float) -> Row:
        estimate = float(estimate)
        se = float(se)
        return name, estimate, se, estimate - quantile * se, estimate + quantile * se

    latest = known.regressors[~np.isnan(known.regressors).any(axis=1)][-1:]
    next_step = origin_at_end(fitted, None, Future(latest, offsets=np.arange(1)))
    members = fitted.forecast_each_member(next_step)
    rows = [
        row(f"{weight:4.0%} {name}", member.mean.item(), np.sqrt(member.variance().item()))
        for name, weight, member in zip(fitted.names, fitted.weights, members, strict=True)
    ]
    average = fitted.forecast(next_step)
    se, bounds = average.spread(interval_probabilities([0.95]))
    lower, upper = bounds.ravel().tolist()
    rows.append(("average", average.mean.item(), se.item(), lower, upper))
    table = "The table gives each model's weight and its forecast of the next step"
    if (effect := ensemble.effect) is not None:
        errors = np.sqrt(np.maximum(np.diagonal(effect.covariance), 0))
        for name, coef, error in zip(
            fitted.roles.regressor_names, effect.coef, errors, strict=True
        ):
            rows.append(row(name, coef, error if error else np.nan))
        table += " if the regressors stay as they are, and then each regressor's coefficient"
    notes = [f"{table}.", *_seasons(fitted), *_trend_notes(fitted), *_scales(fitted)]
    if effect is not None and not effect.coef.all():
        notes.append(
            "A regressor with the coefficient 0 is constant, or only repeats the season or the "
            "trend, which the models follow themselves."
        )
    if n_missing := int(np.isnan(known.y[: known.n_fitted]).sum()):
        notes.append(f"The series lacks {n_missing} of its {known.n_fitted} values.")
    models = "1 model" if n_members == 1 else f"{n_members} models"
    return Summary(
        title=f"Average of {models}, {known.n_fitted} rows",
        rows=tuple(rows),
        notes=(*notes, fitted.describe_input(), *fitted.notes),
    )


def _seasons(fitted: FittedEnsemble) -> list[str]:
    ensemble = fitted.estimates
    notes = [_season(season) for season in ensemble.seasons]
    if ensemble.period > 1 and all(each.period != ensemble.period for each in ensemble.seasons):
        is_short = fitted.known.n_fitted < max(1.5 * ensemble.period + 2, 8)
        reason = "The series is too short to show a" if is_short else "The data show no"
        notes.insert(0, f"{reason} season of {ensemble.period} rows.")
    if ensemble.seasons:
        if any(member.model.seasonal_diff for member in ensemble.members):
            if not all(member.model.seasonal_diff for member in ensemble.members):
                notes.append(
                    "The models with (0,1,1) at the end let the season change. The others are "
                    "fitted to the seasonally adjusted series."
                )
        else:
            notes.append("The models are fitted to the seasonally adjusted series.")
    return notes or ["No season is used."]


def _season(season: Season) -> str:
    low = season.indices.min()
    high = season.indices.max()
    if season.is_multiplicative:
        return f"A season of {season.period} rows multiplies the level by {low:.3g} to {high:.3g}."
    return f"A season of {season.period} rows adds {low:.3g} to {high:.3g} to the level."


def _trend_notes(fitted: FittedEnsemble) -> list[str]:
    drifting = [each for each in fitted.estimates.members if _has_plain_drift(each)]
    if not drifting:
        return []
    member = drifting[-1]
    drift = member.model.centre + member.withheld_drift
    se = np.sqrt(member.constant_variance * member.model.sigma2)
    if abs(drift) < 2 * se:
        return [f"There is no clear trend: the drift is {drift:.3g} a step, with se {se:.2g}."]
    verb = "risen" if drift > 0 else "fallen"
    return [f"The level has {verb} by {abs(drift):.3g} a step on average, with se {se:.2g}."]


def _has_plain_drift(member: Member) -> bool:
    return member.has_constant and member.model.diff == 1 and not member.model.seasonal_diff


def _scales(fitted: FittedEnsemble) -> list[str]:
    ensemble = fitted.estimates
    notes = []
    powers = [member.box_cox for member in ensemble.members if member.box_cox is not None]
    if ensemble.box_cox is not None:
        notes.append(
            f"All models are fitted after a Box-Cox transform with power {ensemble.box_cox:g}. "
            "The season, the trend and any coefficients are on that scale."
        )
    elif powers:
        notes.append(
            f"The seasonal ARIMA models use a Box-Cox transform with power {powers[0]:.2f}, "
            "where 0 is the logarithm and 1 changes nothing."
        )
    if ensemble.has_floor:
        notes.append("The series returns to 0 and never falls below it, so neither do forecasts.")
    return notes
