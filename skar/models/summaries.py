"""What `summary()` says of a linear model, and of an automatic average."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from skar.arrays import Array, observed_span
from skar.diagnostics.hypothesis_tests import adf, ljung_box, with_known_lags
from skar.estimation.differencing import choose_diff
from skar.estimation.ensemble.members import Member
from skar.estimation.likelihood.search_notes import trend_remedy
from skar.estimation.seasons import Season
from skar.filtering.distributions import interval_probabilities
from skar.filtering.model import mean_of
from skar.filtering.predict import predict_rows
from skar.inputs.placement import Future
from skar.models.arima import FittedARIMA
from skar.models.base import origin_at_end
from skar.models.ensemble import FittedEnsemble, degrees_of_freedom
from skar.process.arma import ARMAProcess
from skar.process.polynomials import differenced
from skar.results.forecast import normal_bounds
from skar.results.summary import Row, Summary

_SHOWN_ROOTS = 6
# Fewer of a long series' last rows say too little of whether the whole is stationary.
_FEWEST_KEPT_ROWS = 500
_FEWEST_RESIDUAL_PAIRS = 25


def summarise(fitted: FittedARIMA) -> Summary:
    """The summary of a fitted regressor."""
    estimates = fitted.estimates
    likelihood = fitted.log_likelihood()
    aic = likelihood.criterion("aic")
    bic = likelihood.criterion("bic")
    model = estimates.model
    plain = ARMAProcess(model.coef, model.ma_coef)
    seasonal = ARMAProcess(model.seasonal_coef, model.seasonal_ma_coef)
    notes = [
        f"sigma2 {estimates.model.sigma2:.5g}, log-likelihood {likelihood.value:.2f}, "
        f"AIC {aic:.2f}, BIC {bic:.2f}",
        fitted.describe_input(),
        *_transform(estimates.box_cox),
        *_root_notes("AR", plain.roots),
        *_root_notes("MA", plain.ma_roots),
        *_root_notes("seasonal AR", seasonal.roots),
        *_root_notes("seasonal MA", seasonal.ma_roots),
        *_residual_tests(fitted),
        *estimates.notes,
        *_why_errors_are_missing(fitted),
    ]
    if not plain.is_stationary or _is_plainly_non_stationary(fitted):
        remedy = trend_remedy(model.diff) if model.diff else "diff=1 or diff='auto'"
        notes.append(
            "Warning: the series looks non-stationary, and these figures assume otherwise. "
            f"Refit with {remedy}."
        )
    return Summary(_title(fitted), _parameters(fitted), tuple(notes))


def _title(fitted: FittedARIMA) -> str:
    estimates = fitted.estimates
    model = fitted.estimates.model
    p = len(model.coef)
    q = len(model.ma_coef)
    is_seasonal = model.has_seasonal_factor or model.seasonal_diff
    if estimates.method == "whittle":
        title = f"ARFIMA({p}, d, {q})"
    elif is_seasonal:
        seasonal = len(model.seasonal_coef), model.seasonal_diff, len(model.seasonal_ma_coef)
        title = f"ARIMA{(p, model.diff, q)}{seasonal}[{model.period}]"
    elif q:
        title = f"ARMA({p}, {q})"
    else:
        title = f"AR({p})"
    if model.diff and not is_seasonal:
        title += f" with diff={model.diff}"
    # "whittle" names the ARFIMA likelihood, which is nearly always computed in the time domain.
    title += " by mle" if estimates.method == "whittle" else f" by {estimates.method}"
    if estimates.alpha:
        title += f", alpha={estimates.alpha:g}"
    if estimates.box_cox is not None:
        title += f", box_cox={estimates.box_cox:g}"
    return f"{title}, {fitted.known.n_fitted} rows"


def _transform(power: float | None) -> list[str]:
    if power is None:
        return []
    scale = "log(y)" if power == 0 else f"(y**{power:g} - 1) / {power:g}"
    return [
        f"These figures describe {scale}, so compare them only with models of the same. "
        "Predictions are medians, in y's own units."
    ]


def _row(name: str, estimate: Any, se: Any) -> Row:
    lower, upper = normal_bounds(estimate, se, 0.95)
    return name, float(estimate), float(se), float(lower), float(upper)


def _parameters(fitted: FittedARIMA) -> tuple[Row, ...]:
    estimates = fitted.estimates
    model = fitted.estimates.model
    se = fitted.standard_errors()
    rows = [_row(f"ar[{k}]", model.coef[k - 1], se.coef[k - 1]) for k in estimates.fitted_lags]
    if estimates.method == "whittle":
        rows.append(_row("d", model.d, se.d))
    for name, step, coef, errors in (
        ("ma", 1, model.ma_coef, se.ma_coef),
        ("seasonal ar", model.period, model.seasonal_coef, se.seasonal_coef),
        ("seasonal ma", model.period, model.seasonal_ma_coef, se.seasonal_ma_coef),
    ):
        rows += [_row(f"{name}[{step * (i + 1)}]", coef[i], errors[i]) for i in range(len(coef))]
    if estimates.fit_intercept:
        mean = mean_of(model.coef, model.centre, model.constant)
        rows.append(_row("drift" if model.diff_lags else "mean", mean, se.mean))
    for i, column in enumerate(fitted.roles.regressors):
        rows.append(_row(fitted.roles.label(column), estimates.exog_coef[i], se.exog_coef[i]))
    return tuple(rows)


def _why_errors_are_missing(fitted: FittedARIMA) -> list[str]:
    estimates = fitted.estimates
    errors = fitted.standard_errors()
    idle = [fitted.roles.label(fitted.roles.regressors[i]) for i in errors.exog_unestimated]
    reasons = []
    if idle:
        after = " once it is differenced" if estimates.model.diff_lags else ""
        reasons.append(
            f"The effect of {', '.join(idle)} cannot be estimated, and is taken as 0: such a "
            f"regressor does not vary over the rows fitted{after}. Drop it, or fit rows in which "
            "it varies."
        )
    if errors.notes:
        return [*reasons, *errors.notes]
    missing = [row[0] for row in _parameters(fitted) if np.isnan(row[2]) and row[0] not in idle]
    if estimates.method == "whittle" and estimates.fit_intercept and np.isnan(errors.mean):
        name = "drift" if estimates.model.diff else "mean"
        missing.remove(name)
        reasons.append(
            f"The {name} gets no standard error, since under long memory that hangs on d."
        )
    if missing:
        reasons.append(
            f"No standard error is given for {', '.join(missing)}: the data do not determine "
            "the estimate, or it lies on a boundary. Try a lower order, or another diff."
        )
    return reasons


def _root_notes(kind: str, roots: Array) -> list[str]:
    if len(roots) == 0:
        return []
    moduli = []
    for root in roots[roots.imag >= 0]:
        cycle = f" (period {2 * np.pi / np.angle(root):.3g})" if root.imag else ""
        moduli.append(f"{abs(root):.3f}{cycle}")
    if len(moduli) > _SHOWN_ROOTS:
        moduli = [*moduli[:_SHOWN_ROOTS], "..."]
    return [f"Moduli of the {kind} roots, which should exceed 1: {', '.join(moduli)}"]


def _residual_tests(fitted: FittedARIMA) -> list[str]:
    """Ljung-Box tests that reach the model's season, or else the one that the dates suggest."""
    residuals = fitted.residuals
    period = fitted.estimates.model.period
    clock = fitted.known.clock
    n = int(np.count_nonzero(~np.isnan(residuals)))
    lags = max(10, fitted.estimates.n_coef + 5)

    def over_cycles(period: int) -> int:
        return max(lags, min(period * (2 if n >= 4 * period else 1), n - 2))

    if period > 1:
        return [_residual_test(fitted, residuals, over_cycles(period))]
    tests = [_residual_test(fitted, residuals, lags)]
    if clock is not None and clock.is_even:
        period = clock.seasonal_period or 1
    if lags < period <= n / 2:
        tests.append(_residual_test(fitted, residuals, over_cycles(period)))
    return list(dict.fromkeys(tests))


def _residual_test(fitted: FittedARIMA, residuals: Array, lags: int) -> str:
    model = fitted.estimates.model
    n_params = fitted.estimates.n_coef
    has_holes = np.isnan(residuals[observed_span(residuals)]).any()
    if has_holes and not model.revises_holes:
        residuals = with_known_lags(residuals, model.polynomial)
    elif (has_holes or model.has_seasonal_factor) and model.sigma2:
        # The exact filter's errors are uncorrelated, but larger after a hole and in early cycles.
        variances = predict_rows(model, fitted.errors, with_variance=True).variance
        residuals = residuals / np.sqrt(variances)
    if has_holes:
        # A coefficient is fitted to every residual, but constrains only those that have a pair.
        present = ~np.isnan(residuals)
        n_pairs = int(np.sum(present[1:] & present[:-1]))
        if n_pairs < _FEWEST_RESIDUAL_PAIRS:
            return "Ljung-Box: the holes leave too few neighbouring residuals to tell."
        n_params = round(n_params * n_pairs / (present.sum() - 1))
    try:
        test = ljung_box(residuals, lags, n_params=n_params)
    except ValueError:
        return "Ljung-Box: the residuals are too few, or constant."
    finding = "autocorrelation remains" if test.pvalue < 0.05 else "consistent with white noise"
    return (
        f"Ljung-Box at {lags} lags: {test.statistic:.2f} on {test.df} df, p={test.pvalue:.3f}: "
        f"{finding}"
    )


def _is_plainly_non_stationary(fitted: FittedARIMA) -> bool:
    model = fitted.estimates.model
    if fitted.known.n_dropped and len(fitted.known.y) < _FEWEST_KEPT_ROWS:
        return False
    values = differenced(fitted.errors, model.diff, model.seasonal_lag)
    if model.d or not choose_diff(values):
        return False
    try:
        return adf(values).pvalue > 0.05
    except ValueError:
        return True  # it trends without any noise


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
        for column, coef, error in zip(fitted.roles.regressors, effect.coef, errors, strict=True):
            rows.append(row(fitted.roles.label(column), coef, error if error else np.nan))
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
