"""Fit ARMA, seasonal ARMA and ARFIMA models: choose their orders, and search from several starts.

A fit is a generator. It yields the problems that it needs solved next, and is sent their optima.
`fit_arma_many` gathers the problems of all fits into one batch for each round.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.arma.order_search import ARMASearch, Rounds, candidate_orders, edge_notes
from skar.estimation.box_cox import fit_box_cox
from skar.estimation.likelihood.exact import ConditionalLikelihood, ExactLikelihood
from skar.estimation.likelihood.fractional import (
    FilteredLikelihood,
    WhittleLikelihood,
    fractional_likelihood,
)
from skar.estimation.likelihood.gaussian import IdentifiedLikelihood, Likelihood, concentrate
from skar.estimation.likelihood.parameters import Orders
from skar.estimation.likelihood.search import Optimum, Problem, maximise
from skar.estimation.likelihood.search_notes import search_notes
from skar.estimation.records import ARMASettings, Estimates, with_period
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.levinson import ar_to_pacf, pacf_to_ar
from skar.process.polynomials import arma_acovf, padded
from skar.process.state_space import arfima_state_space

TOO_FEW_CYCLES = (
    "The series has too few cycles for the seasonal orders, so the coefficients at lags that it "
    "does not reach were left at 0. Supply more data, or lower seasonal_order or seasonal_ma_order."
)


class ARMATask(NamedTuple):
    """One regression with ARMA or ARFIMA disturbances, to be fitted."""

    settings: ARMASettings
    y: Array  # (n,)
    regressors: Array  # (n, k)
    thorough: bool = True  # False leaves out the further starts, for speed


def fit_arma(settings: ARMASettings, y: Array, regressors: Array) -> Estimates:
    """Fit one regression with ARMA or ARFIMA disturbances."""
    (result,) = fit_arma_many([ARMATask(settings, y, regressors)])
    if isinstance(result, ValueError):
        raise result
    return result


def fit_arma_many(tasks: Sequence[ARMATask]) -> list[Estimates | ValueError]:
    """For each task the estimates that it would get alone, or the error that it would raise."""
    results: dict[int, Estimates | ValueError] = {}
    fits = {i: _fit_in_rounds(task) for i, task in enumerate(tasks)}
    answers: dict[int, list[Optimum]] = {}
    while fits:
        asked: dict[int, list[Problem]] = {}
        for i, fit in fits.items():
            try:
                asked[i] = fit.send(answers[i]) if i in answers else next(fit)
            except StopIteration as finished:
                results[i] = finished.value
            except ValueError as error:
                results[i] = error
        batch = [problem for problems in asked.values() for problem in problems]
        optima = iter(maximise(batch))
        answers = {i: [next(optima) for _ in problems] for i, problems in asked.items()}
        fits = {i: fits[i] for i in asked}
    return [results[i] for i in range(len(tasks))]


def arma_likelihood(
    method: str, regression: Regression, exog_coef: Array, centre: float, skip: int
) -> Likelihood:
    """The ARMA likelihood that ``method`` maximises, around ``exog_coef`` and ``centre``."""
    data = regression.differenced_data(exog_coef, centre)
    if method == "css":
        return ConditionalLikelihood(data.columns, skip)
    return ExactLikelihood(data)


def _fit_in_rounds(task: ARMATask) -> Rounds[Estimates]:
    settings = task.settings
    period = int(with_period(task.settings).period)
    y, power = fit_box_cox(task.y, settings.box_cox, period)
    if not settings.seasonal_terms:
        period = 1
    regression = Regression(
        y,
        task.regressors,
        settings.diff,
        settings.fit_intercept,
        seasonal_diff=settings.seasonal_diff,
        period=period,
    )
    ols_exog_coef = regression.ols_exog_coef
    series = regression.working_series(ols_exog_coef)
    candidates = candidate_orders(settings, series, period)
    method = settings.method
    if method == "css" and not series.is_complete:
        method = "mle"  # the conditional recursion cannot cross a hole
    fractional = None
    if settings.is_arfima:
        data = regression.differenced_data(ols_exog_coef, series.centre)
        fractional = fractional_likelihood(data)
        if isinstance(fractional, WhittleLikelihood):
            method = "whittle"

    def search_up_to(orders: Orders) -> ARMASearch:
        skip = orders.p + period * orders.seasonal_p
        if fractional is None:
            likelihood = arma_likelihood(method, regression, ols_exog_coef, series.centre, skip)
        elif settings.d is None and series.variance > series.noise_floor:
            likelihood = IdentifiedLikelihood(fractional)
        else:
            likelihood = fractional
        return ARMASearch(likelihood, series, task.thorough)

    search = search_up_to(candidates.largest)
    names = [order for order in settings.orders.values() if isinstance(order, str)]
    if names:
        n_linear = regression.rank + regression.fit_intercept
        orders = yield from search.choose(candidates, names[0], n_linear)
        # CSS compared the candidates on the rows that they share. The winner can use more.
        final_search = search_up_to(orders) if method == "css" else search
        best = yield from final_search.finish(orders)
        criterion = candidates.table(
            fitted=list(search.found),
            values=search.criteria(names[0], n_linear),
            is_chosen=[isinstance(order, str) for order in settings.orders.values()],
        )
    else:
        best = yield from search.finish(candidates.largest)
        criterion = None

    if fractional is not None:
        exact = FilteredLikelihood(data)
        n_given_up = fractional.n - search.likelihood.n
        best = _with_exact_profile(best, exact, max(exact.n - n_given_up, 1))
    notes = search_notes(best, series)
    if isinstance(settings.ma_order, str):
        notes += edge_notes(best, series)
    # The likelihood's linear terms are corrections to the least-squares ones.
    correction = regression.to_original() @ best.linear
    exog_coef = ols_exog_coef + correction[:-1]
    centre = float(series.centre + correction[-1])
    disturbances = regression.working_series(exog_coef) if regression.rank else series
    estimates = Estimates(
        model=_model_at(best, disturbances, centre),
        exog_coef=exog_coef,
        method=method,
        fit_intercept=regression.fit_intercept,
        criterion=criterion,
        d_is_estimated=settings.d is None,
        notes=regression.notes or notes,
        box_cox=power,
        is_fractional=settings.is_arfima,
    )
    return _with_all_seasonal_lags(estimates, settings)


def _with_exact_profile(best: Optimum, exact: Likelihood, n: int) -> Optimum:
    """The linear terms and the noise variance that the exact likelihood gives at the optimum.

    The mean of a persistent series hangs on its first rows, which the search approximates.
    ``n`` is the number of rows, less those that REML gives up.
    """
    gram, logdet = exact.gram(best.parameters)
    squares, linear = concentrate(gram)
    if not np.isfinite(logdet + squares):
        return best
    return best._replace(linear=linear, sigma2=float(squares) / n)


def _with_all_seasonal_lags(estimates: Estimates, settings: ARMASettings) -> Estimates:
    """Pad with zeros, and note, the seasonal coefficients that the series is too short for."""

    def up_to(order: int | str, coef: Array) -> Array:
        if isinstance(order, str) or order == len(coef):
            return coef
        return padded(coef, order)

    model = estimates.model
    ar = up_to(settings.seasonal_order, model.seasonal_coef)
    ma = up_to(settings.seasonal_ma_order, model.seasonal_ma_coef)
    if ar is model.seasonal_coef and ma is model.seasonal_ma_coef:
        return estimates
    model = replace(model, seasonal_coef=ar, seasonal_ma_coef=ma)
    return replace(estimates, model=model, notes=(*estimates.notes, TOO_FEW_CYCLES))


def _model_at(best: Optimum, disturbances: WorkingSeries, centre: float) -> ARIMAModel:
    if not np.isfinite(best.log_variance):
        raise ValueError(
            "The likelihood of this series cannot be evaluated in floating point. Rescale the "
            "series and its regressors, or fit a stretch with fewer holes."
        )
    marginal_mean, marginal_variance = disturbances.marginal_moments()
    parameters = best.parameters
    pacf = parameters.ar_pacf[:, 0]
    model = ARIMAModel(
        coef=pacf_to_ar(pacf),
        sigma2=best.sigma2,
        centre=centre,
        marginal_mean=float(marginal_mean),
        marginal_variance=float(marginal_variance),
        diff=disturbances.diff,
        ma_coef=-pacf_to_ar(parameters.ma_pacf[:, 0]),
        d=float(parameters.d[0]),
        exact=True,
        period=best.orders.period,
        seasonal_diff=int(disturbances.seasonal_lag > 0),
        seasonal_coef=pacf_to_ar(parameters.seasonal_ar_pacf[:, 0]),
        seasonal_ma_coef=-pacf_to_ar(parameters.seasonal_ma_pacf[:, 0]),
    )
    if disturbances.diff_lags or not disturbances.fit_intercept:
        return model

    # A stationary model has marginal moments of its own, which replace those of the sample.
    full_pacf = ar_to_pacf(model.full_coef) if len(model.seasonal_coef) else pacf
    if full_pacf is None:
        return replace(model, marginal_mean=centre)
    if model.d:
        system, covariance = arfima_state_space(pacf, model.d, model.ma_coef, diff=0, horizon=1)
        variance = best.sigma2 * (1 + system.readout @ covariance @ system.readout)
    else:
        variance = best.sigma2 * arma_acovf(full_pacf, model.full_ma_coef, 0)[0]
    return replace(model, marginal_mean=centre, marginal_variance=variance)
