"""What an automatic forecast found and what it averaged, in plain words."""

import numpy as np
from scipy.special import stdtrit

from skar.arrays import Array
from skar.automatic.fitted import FittedEnsemble, degrees_of_freedom
from skar.automatic.member_forecasts import Past
from skar.automatic.members import Member
from skar.automatic.replay import Verdict
from skar.base.fitted import origin_at_end
from skar.base.summary import Row, Summary
from skar.estimation.seasons import Season
from skar.filtering.distributions import interval_probabilities
from skar.inputs.placement import Future

_MOST_LISTED = 8
_LEAST_SHOWN = 0.005
# A note tells of the first of these leads at which the baselines have this share.
_LEADS_TOLD = np.array([0, 6, 29, 89, 179])
_SHARE_TOLD = 0.2


def summarise_ensemble(fitted: FittedEnsemble) -> Summary:
    """A row for each forecast of the next step that is averaged, and a row per regressor."""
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
    members, verdict = fitted.forecast_each_member(next_step)
    baselines = [] if verdict is None else _weighted_baselines(verdict, 0)
    weights = fitted.weights * (1 - sum(weight for _, weight, _ in baselines))
    rows = [
        row(f"{weight:4.0%} {name}", member.mean.item(), np.sqrt(member.variance().item()))
        for name, weight, member in zip(fitted.names, weights, members, strict=True)
    ]
    for name, weight, forecast in baselines:
        if weight >= _LEAST_SHOWN:
            rows.append(row(f"{weight:4.0%} {name}", forecast, np.nan))
    average = fitted.forecast(next_step)
    se, bounds = average.spread(interval_probabilities([0.95]))
    lower, upper = bounds.ravel().tolist()
    rows.append(("average", average.mean.item(), se.item(), lower, upper))
    table = "The table gives each model's weight and its forecast of the next step"
    if (effect := ensemble.effect) is not None:
        coef_se = np.sqrt(np.maximum(np.diagonal(effect.covariance), 0))
        names = fitted.roles.regressor_names  # the waves of a flag come after these
        for name, coef, own_se in zip(names, effect.coef, coef_se, strict=False):
            rows.append(row(name, coef, own_se if own_se else np.nan))
        table += " if the regressors stay as they are, and then each regressor's coefficient"
    past = fitted.known_past()
    notes = [
        f"{table}.",
        *_past_error_notes(fitted, latest),
        *_seasons(fitted),
        *_trend_notes(fitted),
        *_scales(fitted),
        *_closure_notes(fitted, past),
        *_outlier_notes(fitted, past),
        *_effect_notes(fitted),
    ]
    if n_missing := int(np.isnan(known.y[: known.n_fitted]).sum()):
        notes.append(f"The series lacks {n_missing} of its {known.n_fitted} values.")
    models = "1 model" if n_members == 1 else f"{n_members} models"
    return Summary(
        title=f"Average of {models}, {known.n_fitted} rows",
        rows=tuple(rows),
        notes=(*notes, fitted.describe_input(), *fitted.notes),
    )


def _weighted_baselines(verdict: Verdict, lead: int) -> list[tuple[str, float, float]]:
    """The name, the weight and the forecast of each baseline at one lead, the heaviest first."""
    weights = verdict.weights[:, lead, 0]
    forecasts = verdict.forecasts[:, lead, 0]
    return [(verdict.names[i], weights[i], forecasts[i]) for i in np.argsort(-weights)]


def _past_error_notes(fitted: FittedEnsemble, regressors: Array) -> list[str]:
    leads = _LEADS_TOLD[len(fitted.known.y) // 3 >= _LEADS_TOLD]
    future = Future(np.repeat(regressors, len(leads), axis=0), offsets=leads)
    _, verdict = fitted.forecast_each_member(origin_at_end(fitted, None, future))
    if verdict is None:
        return []
    notes = []
    shares = verdict.weights[:, :, 0].sum(axis=0)
    for i in np.flatnonzero(shares >= _SHARE_TOLD)[:1].tolist():
        name, _, _ = _weighted_baselines(verdict, i)[0]
        when = f"{leads[i] + 1} steps ahead" if i else "of the next step"
        notes.append(
            "Simple baselines have lately done better than the models, as happens at a new level "
            f"or pattern. They carry {shares[i]:.0%} of the forecast {when}, and the heaviest is "
            f"the {name}."
        )
    notes.append(
        f"By the past errors, the next step's interval is {verdict.widths[0, 0]:.2f} times as "
        "wide as the models alone would make it."
    )
    return notes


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
        if fitted.local_clock is not None:
            notes.append("The season follows the local clock.")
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
    is_drift = member.has_constant and member.model.diff == 1
    return is_drift and not member.model.seasonal_diff and member.box_cox is None


def _scales(fitted: FittedEnsemble) -> list[str]:
    ensemble = fitted.estimates
    notes = []
    seasonal = [member for member in ensemble.members if member.model.seasonal_diff]
    powers = [member.box_cox for member in seasonal if member.box_cox is not None]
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
        notes.append("The series has never been negative, so neither are the forecasts.")
    return notes


def _closure_notes(fitted: FittedEnsemble, past: Past) -> list[str]:
    closures = fitted.estimates.closures
    if closures is None or past.opened is None:
        return []
    notes = [
        f"The series is closed for {closed.sum()} of every {len(closed)} rows, which are "
        "forecast as 0."
        for closed in closures.phases
    ]
    for j, value in closures.flags:
        name = fitted.roles.regressor_names[j]
        notes.append(f"It is closed, and forecast as 0, where {name} is {value:g}.")
    if len(past.opened.revisions):
        notes.append(
            f"Where {closures.shortest_run} or more zeros come in a row, the series is taken to be "
            "closed, and the models leave those rows out."
        )
    if n_closed := past.opened.n_closed[-1]:
        notes.append(
            f"It has been closed for the last {n_closed} rows, so the forecast is 0. The interval "
            "allows for a reopening, and the models' own forecasts are for that case."
        )
    return notes


def _outlier_notes(fitted: FittedEnsemble, past: Past) -> list[str]:
    screened = past.screened
    if screened is None:
        return []
    notes = []
    if len(screened.outliers):
        rows = _listed(fitted.known_rows_of(screened.outliers))
        notes.append(f"Outliers are set aside, at {rows}. robust=False takes them as they are.")
    if screened.jumps[-1]:
        notes.append(
            "The last value is an outlier. It may begin a new level, so the interval is wide."
        )
    return notes


def _listed(rows: Array) -> str:
    listed = ", ".join(map(str, rows[:_MOST_LISTED]))
    if len(rows) > _MOST_LISTED:
        listed += f" and {len(rows) - _MOST_LISTED} more"
    return f"row {listed}" if len(rows) == 1 else f"rows {listed}"


def _effect_notes(fitted: FittedEnsemble) -> list[str]:
    effect = fitted.estimates.effect
    if effect is None:
        return []
    regressors = fitted.roles.regressor_names
    notes = []
    if effect.is_proportional:
        notes.append("The regressors multiply the level, so their coefficients are on log y.")
    for j in effect.varying:
        notes.append(
            f"The effect of {regressors[j]} varies over the cycle of "
            f"{effect.cycle} rows. Its coefficient is the mean."
        )
    if not effect.coef[: len(regressors)].all():
        notes.append(
            "A regressor with the coefficient 0 is constant while the series is open, or only "
            "repeats the season or the trend, which the models follow themselves."
        )
    return notes
