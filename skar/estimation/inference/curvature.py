"""The covariance of maximum-likelihood estimates, from the curvature of the likelihood."""

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.estimates import Estimates
from skar.estimation.inference.log_likelihood import likelihood_of
from skar.estimation.likelihood.search import (
    Layout,
    Shape,
    concentrate,
    symmetric_inverse,
)
from skar.estimation.regression import Regression
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import ar_to_pacf, pacf_to_ar


def curvature_variances(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> tuple[Array, Array]:
    """Variances of the AR, MA and d estimates, and the covariance of the linear terms."""
    likelihood = likelihood_of(estimates, regression, series)
    model, step = estimates.model, 1e-4
    layout = Layout(
        len(model.coef), len(model.ma_coef), None if estimates.d_is_estimated else model.d
    )
    k = len(layout.bounds)
    ar, ma = ar_to_pacf(model.coef), ar_to_pacf(-model.ma_coef)
    if ar is None or ma is None or model.sigma2 == 0:
        width = len(likelihood.gram(Shape(np.zeros(layout.p), np.empty(0)))[0]) - 1
        return full_nan(k), full_nan(width, width)
    point = layout.point(ar, np.append(ma, [model.d] * estimates.d_is_estimated))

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
        return full_nan(k), inner
    covariance = np.linalg.inv(hessian)
    around = point[:, None] + np.hstack([moves, -moves])
    shapes = map(layout.shape, around.T)
    natural = np.array([[*pacf_to_ar(each.pacf), *each.ma, each.d] for each in shapes])
    # The linear terms move with the others, which adds to their variance.
    outputs = np.hstack([natural[:, :k], profile(around)[1]])
    slopes = (outputs[:k] - outputs[k:]) / (2 * step)
    spread = slopes.T @ covariance @ slopes
    return np.diagonal(spread)[:k], inner + spread[k:, k:]
