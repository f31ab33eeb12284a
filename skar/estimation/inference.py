"""The likelihood of a fitted model, and the standard errors of its estimates."""

from dataclasses import dataclass

import numpy as np

from skar.estimation.arma import arma_likelihood
from skar.estimation.criteria import penalty
from skar.estimation.fit import Fit
from skar.estimation.likelihood import Layout, Likelihood, Shape, concentrate, symmetric_inverse
from skar.estimation.mle import exact_likelihood
from skar.estimation.regression import Regression
from skar.estimation.sample import Sample
from skar.estimation.windows import lag_triangle, rows_with
from skar.process.arfima import ARFIMAProcess
from skar.process.arrays import Array, unknown
from skar.process.dynamics import mean_of
from skar.process.levinson import raise_order, step_down, step_up
from skar.process.polynomials import ar_polynomial

# The exact ARFIMA likelihood costs O(n**2). Beyond this length, or with holes, Whittle's stands in.
EXACT_ARFIMA_ROWS = 20_000


@dataclass(frozen=True)
class Evidence:
    """The log-likelihood, the rows that it covers, and the parameters that it took."""

    log_likelihood: float
    n_rows: int
    n_params: int

    def criterion(self, name: str) -> float:
        """AIC, AICc or BIC."""
        return float(penalty(name, self.n_params, self.n_rows)) - 2 * self.log_likelihood


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors; NaN where the likelihood is flat or the estimate is on a boundary."""

    ar: Array
    ma: Array
    fraction: float
    mean: float
    exog_covariance: Array


def likelihood_of(fit: Fit, regression: Regression, sample: Sample) -> Likelihood:
    """The likelihood of the training data, with linear terms that start from ``sample.centre``."""
    model = fit.dynamics
    if regression.rank == 0 and model.is_autoregression and fit.method not in ("css", "whittle"):
        return exact_likelihood(sample, len(model.ar))
    return arma_likelihood(fit.method, regression, fit.exog_coef, sample.centre, len(model.ar))


def evidence(fit: Fit, regression: Regression, sample: Sample) -> Evidence:
    """Exact at the estimates, but for OLS and CSS, whose likelihood is the conditional one."""
    model = fit.dynamics
    n_params = len(_lags(fit)) + len(model.ma) + fit.fraction_is_estimated
    n_params += regression.rank + fit.fit_intercept + 1
    reflections = step_down(model.ar)
    if fit.method == "ols" or reflections is None or model.sigma2 == 0:
        n = (
            sample.n_windows(len(model.ar))
            if fit.lags is None
            else len(rows_with(sample, _lags(fit)))
        )
        squares, logdet = n * model.sigma2, 0.0
    elif fit.method == "whittle" and sample.is_complete and sample.n <= EXACT_ARFIMA_ROWS:
        acov = ARFIMAProcess(model.ar, model.fraction, model.ma).acovf(sample.n - 1)
        n, (squares, logdet) = sample.n, _innovations(acov, sample.values - model.centre)
    else:
        likelihood = likelihood_of(fit, regression, sample)
        gram, logdet = likelihood.gram(Shape(reflections, model.ma, model.fraction))
        weights = np.eye(len(gram))[0]
        if fit.fit_intercept and fit.method != "whittle":
            weights[-1] = sample.centre - mean_of(model.ar, model.centre, model.constant)
        n, squares = likelihood.n, weights @ gram @ weights
    if model.sigma2 == 0:
        return Evidence(np.inf, n, n_params)
    deviance = n * np.log(2 * np.pi * model.sigma2) + logdet + squares / model.sigma2
    if fit.method == "whittle":
        # Whittle's leaves out a frequency or two.
        deviance, n = deviance * sample.n_observed / n, sample.n_observed
    return Evidence(-float(deviance) / 2, n, n_params)


def uncertainty(fit: Fit, regression: Regression, sample: Sample) -> Uncertainty:
    """From the likelihood's curvature, or from each closed form's own asymptotic theory."""
    model = fit.dynamics
    p, q = len(model.ar), len(model.ma)
    if model.exact:
        shape, linear = _from_curvature(fit, likelihood_of(fit, regression, sample))
    else:
        shape = _ols_variances(fit, sample) if fit.method == "ols" else _ar_variances(fit, sample)
        linear = _linear_covariance(fit, regression, sample)
    to_original = regression.to_original()[:, : len(linear)]
    covariance = to_original @ linear @ to_original.T
    errors = np.sqrt(np.where(shape >= 0, shape, np.nan))
    has_mean = fit.fit_intercept and fit.method != "whittle"
    return Uncertainty(
        ar=errors[:p],
        ma=errors[p : p + q],
        fraction=float(errors[-1]) if fit.fraction_is_estimated else 0.0,
        mean=float(np.sqrt(covariance[-1, -1])) if has_mean else np.nan,
        exog_covariance=covariance[:-1, :-1],
    )


def _lags(fit: Fit) -> Array:
    return np.arange(1, len(fit.dynamics.ar) + 1) if fit.lags is None else np.array(fit.lags, int)


def _innovations(acov: Array, centred: Array) -> tuple[float, float]:
    """x' V^-1 x and log det V for a Toeplitz V, by the Durbin-Levinson recursion."""
    n = len(centred)
    coef, variances, errors = np.zeros(n), np.full(n, acov[0]), centred.copy()
    past_acov, past = acov[::-1].copy(), centred[::-1].copy()
    for k in range(n - 1):
        reflection = (acov[k + 1] - coef[:k] @ past_acov[n - 1 - k : n - 1]) / variances[k]
        raise_order(coef, k, reflection)
        variances[k + 1] = variances[k] * (1 - reflection**2)
        errors[k + 1] -= coef[: k + 1] @ past[n - 1 - k :]
    return float(errors**2 @ (1 / variances)), float(np.log(variances).sum())


def _ols_variances(fit: Fit, sample: Sample) -> Array:
    """sigma2 (X'X + alpha)^-1 X'X (X'X + alpha)^-1, for X the centred lag matrix."""
    lags, start = _lags(fit), int(fit.fit_intercept)
    lagged = lag_triangle(sample, lags)[start:, start:-1]
    _, singular, right = np.linalg.svd(lagged, full_matrices=False)
    variances = np.zeros(len(fit.dynamics.ar))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gains = np.sqrt(fit.dynamics.sigma2) / (singular + fit.alpha / singular)
        variances[lags - 1] = gains**2 @ right**2
    return variances


def _ar_variances(fit: Fit, sample: Sample) -> Array:
    """The diagonal of sigma2 Gamma^-1 / n, which the coefficients alone determine."""
    polynomial = ar_polynomial(fit.dynamics.ar)
    n = sample.n if sample.is_complete else max(sample.n_windows(len(polynomial) - 1), 1)
    return np.asarray(np.cumsum(polynomial[:-1] ** 2 - polynomial[:0:-1] ** 2) / n)


def _linear_covariance(fit: Fit, regression: Regression, sample: Sample) -> Array:
    model = fit.dynamics
    if regression.rank:
        gram = regression.gram(fit.exog_coef, sample.centre, model.ar, fit.method == "ols")
        return model.sigma2 * symmetric_inverse(gram[1:, 1:])
    information = sample.n_observed * (1 - model.ar.sum()) ** 2
    return np.full(
        (int(fit.fit_intercept),) * 2, model.sigma2 / information if information else np.nan
    )


def _from_curvature(fit: Fit, likelihood: Likelihood) -> tuple[Array, Array]:
    """Variances of the AR, MA and d estimates, and the covariance of the linear terms."""
    model, step = fit.dynamics, 1e-4
    layout = Layout(
        len(model.ar), len(model.ma), None if fit.fraction_is_estimated else model.fraction
    )
    k = len(layout.bounds)
    ar, ma = step_down(model.ar), step_down(-model.ma)
    if ar is None or ma is None or model.sigma2 == 0:
        width = len(likelihood.gram(Shape(np.zeros(layout.p), np.empty(0)))[0]) - 1
        return unknown(k), unknown(width, width)
    point = layout.point(ar, np.append(ma, [model.fraction] * fit.fraction_is_estimated))

    def profile(points: Array) -> tuple[Array, Array]:
        grams, logdets = likelihood.grams(layout, points)
        squares, linear = concentrate(grams)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (likelihood.n * np.log(squares / model.sigma2) + logdets) / 2, linear

    inner = model.sigma2 * symmetric_inverse(likelihood.gram(layout.shape(point))[0][1:, 1:])
    if k == 0:
        return np.empty(0), inner
    moves = step * np.eye(k)
    hessian = np.zeros((k, k))
    for i in range(k):
        both, opposed = moves[:, [i]] + moves[:, i:], moves[:, [i]] - moves[:, i:]
        values, _ = profile(point[:, None] + np.hstack([both, -both, opposed, -opposed]))
        hessian[i, i:] = hessian[i:, i] = [1, 1, -1, -1] @ values.reshape(4, -1) / (4 * step**2)
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return unknown(k), inner
    covariance = np.linalg.inv(hessian)
    around = point[:, None] + np.hstack([moves, -moves])
    shapes = map(layout.shape, around.T)
    natural = np.array([[*step_up(each.reflections), *each.ma, each.fraction] for each in shapes])
    # The linear terms move with the others, which adds to their variance.
    outputs = np.hstack([natural[:, :k], profile(around)[1]])
    slopes = (outputs[:k] - outputs[k:]) / (2 * step)
    spread = slopes.T @ covariance @ slopes
    return np.diagonal(spread)[:k], inner + spread[k:, k:]
