"""Seasonal predictions against the conditional normal distribution, worked out densely."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from skar import ARMAProcess
from skar.filtering.model import ARIMAModel
from tests.filtering.ahead import predict_ahead

N = 90


def model_of(coef=(), ma=(), seasonal=(), seasonal_ma=(), **fields):
    return ARIMAModel(
        coef=np.array(coef, float),
        ma_coef=np.array(ma, float),
        seasonal_coef=np.array(seasonal, float),
        seasonal_ma_coef=np.array(seasonal_ma, float),
        sigma2=2.0,
        centre=0.3,
        marginal_mean=0.3,
        marginal_variance=50.0,
        period=4,
        **{"exact": True, **fields},
    )


MODELS = {
    "airline": model_of(ma=[-0.4], seasonal_ma=[-0.9], diff=1, seasonal_diff=1),
    "mixed": model_of([0.5], [0.3], [-0.4], [-0.5], seasonal_diff=1),
    "stationary": model_of([0.5], seasonal=[0.6, 0.2]),
    "three differences": model_of(ma=[-0.7], diff=2, seasonal_diff=1),
    "closed form": model_of([0.5, -0.2], seasonal_diff=1, exact=False),
}
HOLES = {
    "none": [],
    "in the first cycle": [1, 3, 5, 30, 31, 88],
    "never a whole cycle": list(range(2, N, 3)),
    "a season that never shows": list(range(2, N, 4)),
    "long": [2, *range(6, 75)],
}


def dense(model, values, horizon):
    """The mean and variance of each row, or NaN where the rows before it do not determine it."""
    k, differences = model.diff_lags, model.differences
    integrate = lfilter([1.0], differences, np.eye(N), axis=0)
    free, random = integrate[:, :k], integrate[:, k:]
    acov = ARMAProcess(model.full_coef, model.full_ma_coef, sigma2=model.sigma2).acovf(N - k - 1)
    covariance, mean = random @ toeplitz(acov) @ random.T, model.centre * random.sum(axis=1)
    found = np.full((2, N), np.nan)
    for t in range(k + horizon, N):
        seen = np.flatnonzero(~np.isnan(values[: t + 1 - horizon]))
        # The best weights among those under which the free start cancels.
        system = np.block(
            [[covariance[np.ix_(seen, seen)], free[seen]], [free[seen].T, np.zeros((k, k))]]
        )
        weights = np.linalg.lstsq(system, np.append(covariance[seen, t], free[t]), rcond=1e-14)[0][
            : len(seen)
        ]
        if np.allclose(weights @ free[seen], free[t], atol=1e-4):
            error = np.eye(N)[t] - np.bincount(seen, weights, N)
            found[:, t] = mean[t] + weights @ (values - mean)[seen], error @ covariance @ error
    return found


@pytest.mark.parametrize("horizon", [1, 6])
@pytest.mark.parametrize("holes", HOLES)
@pytest.mark.parametrize("name", MODELS)
def test_predictions_are_conditional_means(name, holes, horizon):
    model, values = MODELS[name], 100 + np.random.default_rng(0).normal(size=N).cumsum()
    values[HOLES[holes]] = np.nan
    values[-10:] = np.nan
    mean, variance = dense(model, values, horizon)
    found, is_determined = predict_ahead(model, values, 0, horizon), ~np.isnan(mean)
    assert is_determined.sum() >= 10
    assert_allclose(found.mean[is_determined], mean[is_determined], rtol=1e-5)
    assert_allclose(found.variance[is_determined], variance[is_determined], rtol=1e-5)
    is_guess = ~is_determined & (np.arange(N) >= model.diff_lags + horizon)
    assert np.isfinite(found.mean).all()
    assert (found.variance[is_guess] >= model.marginal_variance).all()
    later = predict_ahead(model, values, 50, horizon)
    assert_allclose(later, np.array(found)[:, 50:], rtol=1e-8)
