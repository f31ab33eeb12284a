"""Fit an AR model: choose the differences and the order, and settle the regressors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.burg import burg
from skar.estimation.ar.lost_lags import LOST_LAGS, has_default_range, lost_lag_notes
from skar.estimation.ar.mle import mle
from skar.estimation.ar.ols import ols, subset_ols
from skar.estimation.ar.order_family import OrderFamily, Solution
from skar.estimation.ar.yule_walker import yule_walker
from skar.estimation.box_cox import fit_box_cox
from skar.estimation.criteria import criterion_values
from skar.estimation.estimates import Estimates
from skar.estimation.lag_regression import complete_rows
from skar.estimation.likelihood.gaussian import concentrate
from skar.estimation.notes import largest_pole, trend_remedy
from skar.estimation.order_limits import largest_order_to_fit, too_few_rows_error
from skar.estimation.regression import Regression
from skar.estimation.settings import ARSettings, with_period
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.levinson import ar_to_pacf, innovation_variance_ratios

Method = Callable[[WorkingSeries, int, float], OrderFamily]
METHODS: dict[str, Method] = {
    "yule-walker": yule_walker,
    "burg": burg,
    "ols": ols,
    "mle": mle,
}

MAX_ROUNDS = 500

# A spike at the end of a series takes up at most this many rows.
_SPIKE_ROWS = 3


def fit_autoregression(settings: ARSettings, y: Array, regressors: Array) -> Estimates:
    """Regression with AR errors."""
    period = int(with_period(settings).period)
    y, power = fit_box_cox(y, settings.box_cox, period)
    regression = Regression(
        y,
        regressors,
        settings.diff,
        settings.fit_intercept,
        seasonal_diff=settings.seasonal_diff,
        period=period,
    )
    estimates = _fit_regression(
        settings._replace(fit_intercept=regression.fit_intercept), regression
    )
    if settings.seasonal_diff:
        estimates = replace(estimates, model=replace(estimates.model, period=period))
    return estimates if power is None else replace(estimates, box_cox=power)


def _fit_regression(settings: ARSettings, regression: Regression) -> Estimates:
    series = regression.working_series(regression.ols_exog_coef)
    if regression.rank == 0:
        return replace(fit_working_series(settings, series), exog_coef=regression.ols_exog_coef)
    criterion, of_search = None, []
    if isinstance(settings.order, str):
        # The candidates share one set of errors: those that the largest of them leaves.
        largest = settings._replace(order=largest_order_to_fit(series, settings))
        series = regression.working_series(_iterated_gls(largest, regression).exog_coef)
        chosen = fit_working_series(settings, series, regression.rank)
        settings, criterion = settings._replace(order=len(chosen.model.coef)), chosen.criterion
        of_search = [note for note in chosen.notes if note == LOST_LAGS]
    estimates = _iterated_gls(settings, regression)
    notes = regression.notes or (*estimates.notes, *of_search)
    return replace(estimates, criterion=criterion, notes=notes)


def fit_working_series(
    settings: ARSettings,
    series: WorkingSeries,
    n_regressors: int = 0,
    *,
    method: Method | None = None,
) -> Estimates:
    """The AR model of one series, by the method that the settings name unless one is given."""
    if settings.lags is None:
        solution, orders, criterion = solve_orders(settings, series, n_regressors, method=method)
        order = int(orders[0])
    else:
        solution, criterion = _solve_subset(settings, series), None
        order = len(solution.coef)
    model = model_from_solution(series, solution, 0, order, exact=settings.method == "mle")
    notes = solution.notes
    if settings.method == "ols":
        notes += spike_notes(series, model)
    if criterion is not None and has_default_range(settings):
        notes += lost_lag_notes(series, model.coef, tried=len(criterion) - 1)
    return Estimates(
        model=model,
        exog_coef=np.empty(0),
        method=settings.method,
        fit_intercept=settings.fit_intercept,
        criterion=criterion,
        lags=settings.lags,
        alpha=settings.alpha,
        notes=notes,
    )


def solve_orders(
    settings: ARSettings,
    series: WorkingSeries,
    n_regressors: int = 0,
    *,
    method: Method | None = None,
) -> tuple[Solution, Array, Array | None]:
    """The model of each series of the batch, its order, and the criterion that chose it."""
    max_order = largest_order_to_fit(series, settings)
    family = (method or METHODS[settings.method])(series, max_order, settings.alpha)
    if not isinstance(settings.order, str):
        orders = np.full(np.size(series.mean), max_order)
        return family.solve(orders), orders, None
    log_variance, n_rows = family.compare()
    n_coef = np.arange(max_order + 1) + settings.fit_intercept + n_regressors
    criterion = criterion_values(settings.order, log_variance.T, n_coef, n_rows).T
    orders = np.atleast_1d(criterion.argmin(axis=0))
    return family.solve(orders), orders, criterion


def model_from_solution(
    series: WorkingSeries, solution: Solution, i: int, order: int, exact: bool
) -> ARIMAModel:
    """Model ``i`` of a solution for one series."""
    marginal_mean, marginal_variance = series.marginal_moments()
    model = ARIMAModel(
        coef=solution.coef[:order, i].copy(),
        sigma2=float(solution.sigma2[i]),
        centre=float(series.centre),
        marginal_mean=float(marginal_mean),
        marginal_variance=float(marginal_variance),
        constant=float(solution.constant[i]),
        diff=series.diff,
        period=series.seasonal_lag or 1,
        seasonal_diff=int(series.seasonal_lag > 0),
    )
    if not exact:
        return model
    # The exact filter starts in the stationary distribution, which is centred on the mean.
    shift = model.constant / (1 - model.coef.sum()) if model.constant else 0.0
    model = replace(model, centre=model.centre + shift, constant=0.0, exact=True)
    pacf = ar_to_pacf(model.coef)
    if series.diff_lags or not series.fit_intercept or pacf is None:
        return model
    return replace(
        model,
        marginal_mean=model.centre,
        marginal_variance=model.sigma2 / innovation_variance_ratios(pacf)[-1],
    )


def spike_notes(series: WorkingSeries, model: ARIMAModel) -> tuple[str, ...]:
    """A warning if least squares took a spike in the last rows for explosive growth."""
    # Of a series that is read in chunks, only the last levels are at hand.
    is_in_memory = len(series.levels) >= series.n
    if series.n < 3 * _SPIKE_ROWS or not is_in_memory or np.abs(model.coef).sum() <= 1:
        return ()
    last = series.values[-_SPIKE_ROWS:] - series.centre
    if not np.nansum(last**2) > series.n_observed * series.variance / 3:
        return ()
    growth = largest_pole(model.coef)
    # A random walk is seldom mistaken for growth of more than e**2 over the series.
    if growth < max(np.exp(2 / series.n), 1.05) or model.sigma2 <= 1e4 * series.noise_floor:
        return ()
    # Real growth shows in the earlier rows too: their size rises from each third to the next.
    earlier = series.values[:-_SPIKE_ROWS]
    earlier = earlier[~np.isnan(earlier)]
    if len(earlier) < 2 * _SPIKE_ROWS:
        return ()
    sizes = [np.median(np.abs(third - earlier[0])) for third in np.array_split(earlier, 3)]
    if 0 < sizes[1] < sizes[2] / 1.5 and sizes[0] < sizes[1]:
        return ()
    return (
        f"The fitted model is explosive: its forecasts grow {growth:.3g} times a step. That rests "
        "on the last few values alone, which stand far out from the rest. Use method='burg', "
        "which is always stable, or set an outlier to NaN.",
    )


def _solve_subset(settings: ARSettings, series: WorkingSeries) -> Solution:
    lags = np.array(settings.lags, dtype=int)
    needed = 2 if settings.alpha else max(len(lags) + settings.fit_intercept + 1, 2)
    if len(complete_rows(series, lags)) < needed:
        raise too_few_rows_error(series, settings, int(lags.max(initial=0)))
    return subset_ols(series, lags, settings.alpha)


def _iterated_gls(settings: ARSettings, regression: Regression) -> Estimates:
    """Fit the errors, then the regressors by generalised least squares, until they settle.

    For OLS and maximum likelihood each half improves the same objective, so this finds the joint
    estimate.
    """
    # A search's own precision limits how still the coefficients can become.
    tolerance = 1e-6 if settings.method == "mle" else 1e-10
    exog_coef = regression.ols_exog_coef
    damping, previous = 1.0, np.zeros(regression.rank)
    for _ in range(MAX_ROUNDS):
        series = regression.working_series(exog_coef)
        estimates = replace(fit_working_series(settings, series), exog_coef=exog_coef)
        gram = regression.gram(
            exog_coef, series.centre, estimates.model.coef, conditional=settings.method == "ols"
        )
        squares, linear = concentrate(gram)
        step = linear[: regression.rank]
        size = step**2 @ np.diagonal(gram)[1 : regression.rank + 1]
        if size <= tolerance**2 * squares + series.n * series.noise_floor:
            return estimates
        if step @ previous < -0.5 * (previous @ previous):
            damping /= 2  # Burg and Yule-Walker minimise nothing jointly, so they can overshoot
        exog_coef, previous = exog_coef + damping * (regression.to_coef @ step), step
    note = (
        f"The regressors' coefficients and the AR model did not settle in {MAX_ROUNDS} rounds. "
        f"Try a lower order, fewer regressors, or {trend_remedy(regression.diff)} if the series "
        "trends."
    )
    return replace(estimates, notes=(*estimates.notes, note))
