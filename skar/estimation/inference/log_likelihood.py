"""The log-likelihood of a fitted model, and its information criteria."""

from dataclasses import dataclass

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.mle import exact_likelihood
from skar.estimation.criteria import penalty
from skar.estimation.lag_regression import complete_rows
from skar.estimation.likelihood.arma import arma_likelihood
from skar.estimation.likelihood.gaussian import Likelihood
from skar.estimation.likelihood.parameters import Parameters
from skar.estimation.notes import largest_pole
from skar.estimation.records import Estimates
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel, mean_of
from skar.process.arfima import ARFIMAProcess
from skar.process.levinson import ar_to_pacf, levinson_step
from skar.storage.state import stored_as

# The exact ARFIMA likelihood costs O(n**2), and its autocovariances a sum over the memory of the AR
# part. Beyond this length or this pole, or with holes, the likelihood of the fit stands in.
EXACT_ARFIMA_ROWS = 20_000
_EXACT_ARFIMA_POLE = 0.9995


@stored_as("log_likelihood")
@dataclass(frozen=True)
class LogLikelihood:
    """The log-likelihood, the rows that it covers, and the parameters that it took."""

    value: float
    n_rows: int
    n_params: int

    def criterion(self, name: str) -> float:
        """AIC, AICc or BIC."""
        return float(penalty(name, self.n_params, self.n_rows)) - 2 * self.value


def likelihood_of(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Likelihood:
    """The likelihood of the training data, with linear terms that start from ``series.centre``."""
    model = estimates.model
    if (
        regression.rank == 0
        and model.is_autoregression
        and not model.has_seasonal_factor
        and estimates.method not in ("css", "whittle")
    ):
        return exact_likelihood(series, len(model.coef))
    return arma_likelihood(
        estimates.method, regression, estimates.exog_coef, series.centre, len(model.full_coef)
    )


def parameters_of(model: ARIMAModel) -> Parameters | None:
    """The model as a likelihood takes it, or None if it is not stationary."""
    ar, seasonal_ar = ar_to_pacf(model.coef), ar_to_pacf(model.seasonal_coef)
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
    shrink = 1e-12
    while (ma := ar_to_pacf(-ma_coef)) is None:
        ma_coef, shrink = (
            ma_coef * (1 - shrink) ** np.arange(1, len(ma_coef) + 1),
            min(4 * shrink, 0.5),
        )
    return ma


def log_likelihood(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> LogLikelihood:
    """Exact at the estimates, but for OLS and CSS, whose likelihood is the conditional one."""
    model = estimates.model
    n_params = estimates.n_coef + regression.rank + estimates.fit_intercept + 1
    parameters = parameters_of(model)
    if estimates.method == "ols" or parameters is None or model.sigma2 == 0:
        n = (
            series.n_complete_rows(len(model.coef))
            if estimates.lags is None
            else len(complete_rows(series, estimates.fitted_lags))
        )
        squares, logdet = n * model.sigma2, 0.0
    elif model.d and _has_exact_arfima_likelihood(model, series):
        acov = ARFIMAProcess(model.coef, model.d, model.ma_coef).acovf(series.n - 1)
        n, (squares, logdet) = series.n, _innovations(acov, series.values - model.centre)
    else:
        likelihood = likelihood_of(estimates, regression, series)
        gram, logdet = _gram_within_reach(likelihood, parameters)
        weights = np.eye(len(gram))[0]
        if estimates.fit_intercept:
            weights[-1] = series.centre - mean_of(model.coef, model.centre, model.constant)
        n, squares = likelihood.n, weights @ gram @ weights
    if model.sigma2 == 0:
        return LogLikelihood(np.inf, n, n_params)
    deviance = n * np.log(2 * np.pi * model.sigma2) + logdet + squares / model.sigma2
    return LogLikelihood(-float(deviance) / 2, n, n_params)


def _gram_within_reach(likelihood: Likelihood, parameters: Parameters) -> tuple[Array, float]:
    """A fit can end at the very limit of what can be evaluated, and rounding take it beyond."""
    for shrink in (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2):
        pacf = np.tanh((1 - shrink) * np.arctanh(parameters.ar_pacf))
        seasonal = np.tanh((1 - shrink) * np.arctanh(parameters.seasonal_ar_pacf))
        gram, logdet = likelihood.gram(parameters._replace(ar_pacf=pacf, seasonal_ar_pacf=seasonal))
        if np.isfinite(logdet):
            break
    return gram, logdet


def _has_exact_arfima_likelihood(model: ARIMAModel, series: WorkingSeries) -> bool:
    is_affordable = series.is_complete and series.n <= EXACT_ARFIMA_ROWS
    return is_affordable and largest_pole(model.coef) < _EXACT_ARFIMA_POLE


def _innovations(acov: Array, centred: Array) -> tuple[float, float]:
    """x' V^-1 x and log det V for a Toeplitz V, by the Durbin-Levinson recursion."""
    n = len(centred)
    coef, variances, errors = np.zeros(n), np.full(n, acov[0]), centred.copy()
    past_acov, past = acov[::-1].copy(), centred[::-1].copy()
    for k in range(n - 1):
        partial = (acov[k + 1] - coef[:k] @ past_acov[n - 1 - k : n - 1]) / variances[k]
        levinson_step(coef, k, partial)
        variances[k + 1] = variances[k] * (1 - partial**2)
        errors[k + 1] -= coef[: k + 1] @ past[n - 1 - k :]
    return float(errors**2 @ (1 / variances)), float(np.log(variances).sum())
