"""The covariance of maximum-likelihood estimates, from the curvature of the likelihood."""

from itertools import accumulate

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.inference.log_likelihood import likelihood_of, parameters_of
from skar.estimation.likelihood.gaussian import RestrictedLikelihood, concentrate, symmetric_inverse
from skar.estimation.likelihood.parameters import Parameters
from skar.estimation.records import Estimates
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.levinson import pacf_to_ar

_STEP = 1e-4


def factor_ends(model: ARIMAModel) -> list[int]:
    """Where the coefficients of each factor end, in the order of `curvature_variances`."""
    factors = (model.coef, model.ma_coef, model.seasonal_coef, model.seasonal_ma_coef)
    return list(accumulate(map(len, factors)))


def curvature_variances(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> tuple[Array, Array]:
    """The variances of the AR, MA, seasonal AR, seasonal MA and d estimates, in that order.

    The second result is the covariance of the linear terms.
    """
    model = estimates.model
    ends = factor_ends(model)
    k, width = ends[-1] + estimates.d_is_estimated, regression.rank + estimates.fit_intercept
    fitted = parameters_of(model)
    if fitted is None or model.sigma2 == 0:
        return full_nan(k), full_nan(width, width)
    likelihood = likelihood_of(estimates, regression, series)
    if estimates.d_is_estimated:
        likelihood = RestrictedLikelihood(likelihood)
    gram, logdet = likelihood.gram(fitted)
    if not np.isfinite(logdet):
        return full_nan(k), full_nan(width, width)
    inner = model.sigma2 * symmetric_inverse(gram[1:, 1:])
    if k == 0:
        return np.empty(0), inner

    def moved(moves: Array) -> Parameters:
        # The MA coordinates are not those of the search, whose slope vanishes at the edge.
        ar, ma, seasonal_ar, seasonal_ma, d = np.split(moves, ends)
        return Parameters(
            ar_pacf=np.tanh(np.arctanh(fitted.ar_pacf) + ar),
            ma_pacf=fitted.ma_pacf + ma,
            seasonal_ar_pacf=np.tanh(np.arctanh(fitted.seasonal_ar_pacf) + seasonal_ar),
            seasonal_ma_pacf=fitted.seasonal_ma_pacf + seasonal_ma,
            d=model.d + d.sum(axis=0),
            period=model.period,
        )

    def profile(models: Parameters) -> tuple[Array, Array]:
        """-log L up to a constant, and the linear terms."""
        grams, logdets = likelihood.grams(models)
        squares, linear = concentrate(grams)
        return (likelihood.n * np.log(squares / model.sigma2) + logdets) / 2, linear

    steps, hessian = _STEP * np.eye(k), np.zeros((k, k))
    with np.errstate(all="ignore"):
        for i in range(k):
            both, opposed = steps[:, [i]] + steps[:, i:], steps[:, [i]] - steps[:, i:]
            values, _ = profile(moved(np.hstack([both, -both, opposed, -opposed])))
            mixed = [1, 1, -1, -1] @ values.reshape(4, -1) / (4 * _STEP**2)
            hessian[i, i:] = hessian[i:, i] = mixed
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return full_nan(k), inner
    around = moved(np.hstack([steps, -steps]))
    natural = np.vstack(
        [
            pacf_to_ar(around.ar_pacf),
            -pacf_to_ar(around.ma_pacf),
            pacf_to_ar(around.seasonal_ar_pacf),
            -pacf_to_ar(around.seasonal_ma_pacf),
            around.d,
        ]
    )
    # The linear terms move with the others, which adds to their variance.
    outputs = np.hstack([natural[:k].T, profile(around)[1]])
    slopes = (outputs[:k] - outputs[k:]) / (2 * _STEP)
    spread = slopes.T @ np.linalg.solve(hessian, slopes)
    return np.diagonal(spread)[:k], inner + spread[k:, k:]
