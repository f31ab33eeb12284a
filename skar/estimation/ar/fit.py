"""Fit an AR model: choose the differences and the order, and settle the regressors.

To add a method, write a function of ``(series, order, alpha)`` that returns an `OrderFamily`. Put
it in its own file here, and add it to `METHODS`. If it yields partial autocorrelations,
`family_from_pacf` does the rest. This is Yule-Walker on a series with tapered ends:

>>> from scipy.signal.windows import tukey
>>> from skar import ARRegressor, datasets
>>> from skar.estimation.ar.fit import METHODS
>>> from skar.estimation.ar.order_family import family_from_pacf
>>> from skar.estimation.lagged_products import lagged_products
>>> from skar.process.levinson import innovation_variance_ratios, levinson
>>> def tapered(series, order, alpha):
...     if alpha or not series.is_complete:
...         raise ValueError("method='tapered' takes no holes or alpha. Use method='burg'.")
...     values = (series.values - series.centre) * tukey(series.n, 0.2)
...     pacf = levinson(lagged_products(values, order))
...     return family_from_pacf(series, pacf, series.variance * innovation_variance_ratios(pacf))
>>> METHODS["tapered"] = tapered
>>> ARRegressor("bic", method="tapered").fit(datasets.load_sunspots().data).order_
9
>>> del METHODS["tapered"]

Criteria, regressors, differencing, the bootstrap and the selector all work with such a method. Many
series are fitted one by one, unless its batched form is in `RAGGED_METHODS`. If it needs more than
p + 2 values, say so in `estimation/criteria.py`. `METHODS` in `tests/series.py` runs the shared
tests on it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.burg import burg, running_burg
from skar.estimation.ar.mle import mle
from skar.estimation.ar.notes import LOST_LAGS, has_default_range, lost_lag_notes, spike_notes
from skar.estimation.ar.ols import ols, running_ols, subset_ols
from skar.estimation.ar.order_family import OrderFamily, Solution
from skar.estimation.ar.yule_walker import yule_walker
from skar.estimation.box_cox import fit_box_cox
from skar.estimation.criteria import (
    criterion_values,
    largest_order_to_fit,
    rows_needed,
    too_few_rows_error,
)
from skar.estimation.lag_regression import complete_rows
from skar.estimation.likelihood.gaussian import concentrate
from skar.estimation.likelihood.search_notes import trend_remedy
from skar.estimation.records import ARSettings, Estimates, with_period
from skar.estimation.regression import Regression
from skar.estimation.streaming import SummarisedWindows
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


def fit_autoregression(settings: ARSettings, y: Array, regressors: Array) -> Estimates:
    """Fit a regression with AR disturbances to y of shape (n,) and (n, k) regressors."""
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
    if regression.fit_intercept != settings.fit_intercept:
        settings = settings._replace(fit_intercept=regression.fit_intercept)
    estimates = _fit_regression(settings, regression)
    if settings.seasonal_diff:
        estimates = replace(estimates, model=replace(estimates.model, period=period))
    if power is not None:
        estimates = replace(estimates, box_cox=power)
    return estimates


def fit_working_series(
    settings: ARSettings,
    series: WorkingSeries,
    n_regressors: int = 0,
    *,
    method: Method | None = None,
) -> Estimates:
    """The AR model of one series, by the method that the settings name unless one is given."""
    criterion = None
    if settings.lags is not None:
        solution = _solve_subset(settings, series)
        order = len(solution.coef)
    else:
        order = largest_order_to_fit(series, settings)
        method = method or METHODS[settings.method]
        family = method(series, order, settings.alpha)
        if isinstance(settings.order, str):
            log_variance, n_rows = family.compare()
            n_coef = np.arange(order + 1) + settings.fit_intercept + n_regressors
            criterion = criterion_values(settings.order, log_variance, n_coef, n_rows)
            order = int(criterion.argmin())
        solution = family.solve(np.array([order]))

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


def fit_summary(settings: ARSettings, series: SummarisedWindows) -> Estimates:
    """Fit from a running summary what a fit to all the rows would give.

    Yule-Walker needs a series without holes.
    """

    def running_method(_: WorkingSeries, order: int, alpha: float) -> OrderFamily:
        if settings.method == "ols":
            return running_ols(series, order)
        if settings.method == "burg":
            return running_burg(series, order)
        return yule_walker(series, order)

    return fit_working_series(settings, series, method=running_method)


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
    mean = model.centre
    if model.constant:
        mean += model.constant / (1 - model.coef.sum())
    model = replace(model, centre=mean, constant=0.0, exact=True)
    pacf = ar_to_pacf(model.coef)
    if series.diff_lags or not series.fit_intercept or pacf is None:
        return model
    return replace(
        model,
        marginal_mean=model.centre,
        marginal_variance=model.sigma2 / innovation_variance_ratios(pacf)[-1],
    )


def _solve_subset(settings: ARSettings, series: WorkingSeries) -> Solution:
    lags = np.array(settings.lags, dtype=int)
    order = int(lags.max(initial=0))
    if len(complete_rows(series, lags)) < rows_needed(settings, order):
        raise too_few_rows_error(series, settings, order)
    return subset_ols(series, lags, settings.alpha)


def _fit_regression(settings: ARSettings, regression: Regression) -> Estimates:
    exog_coef = regression.ols_exog_coef
    series = regression.working_series(exog_coef)
    if len(exog_coef) == 0:
        return fit_working_series(settings, series)
    if regression.rank == 0:
        return replace(fit_working_series(settings, series), exog_coef=exog_coef)

    criterion = None
    search_notes = []
    if isinstance(settings.order, str):
        # The candidates share one set of disturbances: those that the largest of them leaves.
        largest = settings._replace(order=largest_order_to_fit(series, settings))
        series = regression.working_series(_iterated_gls(largest, regression).exog_coef)
        chosen = fit_working_series(settings, series, regression.rank)
        settings = settings._replace(order=len(chosen.model.coef))
        criterion = chosen.criterion
        search_notes = [note for note in chosen.notes if note == LOST_LAGS]
    estimates = _iterated_gls(settings, regression)
    notes = regression.notes or (*estimates.notes, *search_notes)
    return replace(estimates, criterion=criterion, notes=notes)


def _iterated_gls(settings: ARSettings, regression: Regression) -> Estimates:
    """Alternate between the AR model and generalised least squares, until both settle.

    For OLS and maximum likelihood each half improves the same objective, so this finds the joint
    estimate.
    """
    # The coefficients cannot settle more precisely than the likelihood search finds its optimum.
    tolerance = 1e-6 if settings.method == "mle" else 1e-10
    exog_coef = regression.ols_exog_coef
    damping = 1.0
    previous_step = np.zeros(regression.rank)
    for _ in range(MAX_ROUNDS):
        series = regression.working_series(exog_coef)
        estimates = replace(fit_working_series(settings, series), exog_coef=exog_coef)
        gram = regression.gram(
            exog_coef, series.centre, estimates.model.coef, conditional=settings.method == "ols"
        )
        squares, linear = concentrate(gram)
        step = linear[: regression.rank]
        # Roughly, the sum of squares of the change that the step makes to the whitened errors.
        change = step**2 @ np.diagonal(gram)[1 : regression.rank + 1]
        if change <= tolerance**2 * squares + series.n * series.noise_floor:
            return estimates
        # Burg and Yule-Walker share no objective with the regression, so a step can overshoot.
        # Take shorter steps whenever one undoes more than half of the one before.
        if step @ previous_step < -0.5 * (previous_step @ previous_step):
            damping /= 2
        exog_coef = exog_coef + damping * (regression.to_coef @ step)
        previous_step = step
    note = (
        f"The regressors' coefficients and the AR model did not settle in {MAX_ROUNDS} rounds. "
        f"Try a lower order, fewer regressors, or {trend_remedy(regression.diff)} if the series "
        "trends."
    )
    return replace(estimates, notes=(*estimates.notes, note))
