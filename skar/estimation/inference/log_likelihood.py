"""The log-likelihood of a fitted model, and its information criteria."""

from dataclasses import dataclass

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.mle import exact_likelihood
from skar.estimation.arma.fit import arma_likelihood
from skar.estimation.criteria import penalty
from skar.estimation.lag_regression import complete_rows
from skar.estimation.likelihood.fractional import FilteredLikelihood, fractional_likelihood
from skar.estimation.likelihood.gaussian import Likelihood
from skar.estimation.likelihood.parameters import Parameters
from skar.estimation.records import Estimates
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel, mean_of
from skar.process.levinson import ar_to_pacf
from skar.storage.state import stored_as


@stored_as("log_likelihood")
@dataclass(frozen=True)
class LogLikelihood:
    """The log-likelihood, the rows that it covers, and the parameters that it took."""

    value: float
    n_rows: int  # how many rows it covers
    n_params: int  # how many were estimated, the noise variance included

    def criterion(self, name: str) -> float:
        """The information criterion of this name: "aic", "aicc" or "bic"."""
        return float(penalty(name, self.n_params, self.n_rows)) - 2 * self.value


def log_likelihood(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> LogLikelihood:
    """The log-likelihood at the estimates: conditional for OLS and CSS, and else exact."""
    model = estimates.model
    n_params = estimates.n_coef + regression.rank + estimates.fit_intercept + 1
    parameters = parameters_of(model)
    if estimates.method == "ols" or parameters is None or model.sigma2 == 0:
        if estimates.lags is None:
            n = series.n_complete_rows(len(model.coef))
        else:
            n = len(complete_rows(series, estimates.fitted_lags))
        squares = n * model.sigma2
        logdet = 0.0
    else:
        likelihood: Likelihood
        if estimates.is_arfima:
            data = regression.differenced_data(estimates.exog_coef, series.centre)
            likelihood = FilteredLikelihood(data)
        else:
            likelihood = likelihood_of(estimates, regression, series)
        n = likelihood.n
        gram, logdet = _nearest_finite_gram(likelihood, parameters)
        # The first column is the series less its centre. The constant moves that to the mean.
        weights = np.eye(len(gram))[0]
        if estimates.fit_intercept:
            weights[-1] = series.centre - mean_of(model.coef, model.centre, model.constant)
        squares = weights @ gram @ weights
    if model.sigma2 == 0:
        return LogLikelihood(value=np.inf, n_rows=n, n_params=n_params)
    deviance = n * np.log(2 * np.pi * model.sigma2) + logdet + squares / model.sigma2
    return LogLikelihood(value=-float(deviance) / 2, n_rows=n, n_params=n_params)


def likelihood_of(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Likelihood:
    """The likelihood of the training data, with linear terms that start from ``series.centre``."""
    model = estimates.model
    if estimates.is_arfima:
        return fractional_likelihood(
            regression.differenced_data(estimates.exog_coef, series.centre)
        )
    is_plain_ar = model.is_autoregression and not model.has_seasonal_factor
    if is_plain_ar and regression.rank == 0 and estimates.method != "css":
        return exact_likelihood(series, len(model.coef))
    return arma_likelihood(
        method=estimates.method,
        regression=regression,
        exog_coef=estimates.exog_coef,
        centre=series.centre,
        skip=len(model.full_coef),
    )


def parameters_of(model: ARIMAModel) -> Parameters | None:
    """The model as a likelihood takes it, or None if it is not stationary."""
    ar = ar_to_pacf(model.coef)
    seasonal_ar = ar_to_pacf(model.seasonal_coef)
    if ar is None or seasonal_ar is None:
        return None
    return Parameters(
        ar_pacf=ar[:, None],
        ma_pacf=_ma_pacf(model.ma_coef)[:, None],
        seasonal_ar_pacf=seasonal_ar[:, None],
        seasonal_ma_pacf=_ma_pacf(model.seasonal_ma_coef)[:, None],
        d=np.array([model.d]),
        period=model.period,
    )


def _ma_pacf(ma_coef: Array) -> Array:
    # Rounding can push several roots that lie together on the edge just across it.
    lags = np.arange(1, len(ma_coef) + 1)
    shrink = 1e-12
    while (pacf := ar_to_pacf(-ma_coef)) is None:
        ma_coef = ma_coef * (1 - shrink) ** lags
        shrink = min(4 * shrink, 0.5)
    return pacf


def _nearest_finite_gram(likelihood: Likelihood, parameters: Parameters) -> tuple[Array, float]:
    """The Gram matrix and log det V, with the AR roots moved outwards if they must be.

    A fit can end at the very limit of what can be evaluated, and rounding can take it beyond.
    """
    for shrink in (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2):
        pacf = np.tanh((1 - shrink) * np.arctanh(parameters.ar_pacf))
        seasonal = np.tanh((1 - shrink) * np.arctanh(parameters.seasonal_ar_pacf))
        gram, logdet = likelihood.gram(parameters._replace(ar_pacf=pacf, seasonal_ar_pacf=seasonal))
        if np.isfinite(logdet):
            break
    return gram, logdet
