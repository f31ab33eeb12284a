"""What `summary()` says of an AR, ARMA or ARFIMA model."""

import numpy as np

from skar.arima.fitted import FittedARIMA
from skar.arrays import Array, observed_span
from skar.base.summary import Row, Summary, describe_ljung_box, summary_row
from skar.diagnostics.hypothesis_tests import adf, ljung_box, with_known_lags
from skar.estimation.differencing import choose_diff
from skar.estimation.likelihood.search_notes import trend_remedy
from skar.filtering.model import mean_of
from skar.filtering.predict import predict_rows
from skar.process.arma import ARMAProcess
from skar.process.polynomials import differenced

_SHOWN_ROOTS = 6
# Fewer of a long series' last rows say too little of whether the whole is stationary.
_FEWEST_KEPT_ROWS = 500
_FEWEST_RESIDUAL_PAIRS = 25


def summarise(fitted: FittedARIMA) -> Summary:
    """The summary of a fitted AR, ARMA or ARFIMA model."""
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
        *_why_se_is_missing(fitted),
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
    if estimates.is_arfima:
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
    # Older ARFIMA models say "whittle", although nearly all were fitted in the time domain.
    is_misnamed = estimates.is_arfima and not estimates.is_fractional
    title += " by mle" if is_misnamed else f" by {estimates.method}"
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


def _parameters(fitted: FittedARIMA) -> tuple[Row, ...]:
    estimates = fitted.estimates
    model = fitted.estimates.model
    se = fitted.standard_errors()
    rows = [
        summary_row(f"ar[{k}]", model.coef[k - 1], se.coef[k - 1]) for k in estimates.fitted_lags
    ]
    if estimates.is_arfima:
        rows.append(summary_row("d", model.d, se.d))
    for name, step, coef, coef_se in (
        ("ma", 1, model.ma_coef, se.ma_coef),
        ("seasonal ar", model.period, model.seasonal_coef, se.seasonal_coef),
        ("seasonal ma", model.period, model.seasonal_ma_coef, se.seasonal_ma_coef),
    ):
        rows += [
            summary_row(f"{name}[{step * (i + 1)}]", coef[i], coef_se[i]) for i in range(len(coef))
        ]
    if estimates.fit_intercept:
        mean = mean_of(model.coef, model.centre, model.constant)
        rows.append(summary_row("drift" if model.diff_lags else "mean", mean, se.mean))
    for i, name in enumerate(fitted.roles.regressor_names):
        rows.append(summary_row(name, estimates.exog_coef[i], se.exog_coef[i]))
    return tuple(rows)


def _why_se_is_missing(fitted: FittedARIMA) -> list[str]:
    estimates = fitted.estimates
    se = fitted.standard_errors()
    idle = [fitted.roles.regressor_names[i] for i in se.exog_unestimated]
    reasons = []
    if idle:
        after = " once it is differenced" if estimates.model.diff_lags else ""
        reasons.append(
            f"The effect of {', '.join(idle)} cannot be estimated, and is taken as 0: such a "
            f"regressor does not vary over the rows fitted{after}. Drop it, or fit rows in which "
            "it varies."
        )
    if se.notes:
        return [*reasons, *se.notes]
    missing = [row[0] for row in _parameters(fitted) if np.isnan(row[2]) and row[0] not in idle]
    if estimates.is_arfima and estimates.fit_intercept and np.isnan(se.mean):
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
    """Ljung-Box tests whose lags reach the model's season, or else the season of the dates."""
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
        variances = predict_rows(model, fitted.disturbances, with_variance=True).variance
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
    return describe_ljung_box(test, lags)


def _is_plainly_non_stationary(fitted: FittedARIMA) -> bool:
    model = fitted.estimates.model
    if fitted.known.n_dropped and len(fitted.known.y) < _FEWEST_KEPT_ROWS:
        return False
    values = differenced(fitted.disturbances, model.diff, model.seasonal_lag)
    if model.d or not choose_diff(values):
        return False
    try:
        return adf(values).pvalue > 0.05
    except ValueError:
        return True  # it trends without any noise
