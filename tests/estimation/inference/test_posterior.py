import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from skar import ARProcess, ARRegressor
from skar.estimation.inference.posterior import effective_sample_size
from tests.series import AR2, B, noise, simulate, with_holes


def test_ar1_against_numerical_integration():
    x, n = simulate([0.5], 40, mean=2), 40
    phi, mean = np.linspace(-0.999, 0.999, 1000), np.linspace(-30, 30, 3001)
    squares, logdet = np.empty((len(phi), len(mean))), np.empty((len(phi), 1))
    for i, value in enumerate(phi):
        covariance = toeplitz(value ** np.arange(n)) / (1 - value**2)
        errors = x[:, None] - mean
        squares[i] = (errors * (np.linalg.inv(covariance) @ errors)).sum(axis=0)
        logdet[i] = np.linalg.slogdet(covariance)[1]
    # Under the prior 1 / sigma2, sigma2 given the rest is squares / chi-square(n).
    weights = np.exp(-logdet / 2) * (squares / squares.min()) ** (-n / 2)
    weights /= weights.sum()
    draws = ARRegressor(1).fit(x).sample_posterior(20_000, random_state=0)
    assert draws.ess > 5000
    for found, grid, marginal in (
        (draws.coef[:, 0], phi, weights.sum(axis=1)),
        (draws.mean, mean, weights.sum(axis=0)),
    ):
        levels = [0.05, 0.25, 0.5, 0.75, 0.95]
        cumulative = np.cumsum(marginal) - marginal / 2
        assert_allclose(np.interp(np.quantile(found, levels), grid, cumulative), levels, atol=0.015)
    assert draws.sigma2.mean() == pytest.approx((weights * squares).sum() / (n - 2), rel=0.01)


def test_with_much_data_it_is_the_normal_approximation():
    X = noise(300, 4)[:, None]
    model = ARRegressor(2, method="mle").fit(X, with_holes(AR2 + 2 * X[:, 0], [50, 51]))
    draws = model.sample_posterior(800, random_state=0)
    table = np.column_stack([draws.coef, draws.mean, draws.exog_coef])
    estimates, errors = np.array([row[1:3] for row in model.summary().rows]).T
    assert (np.abs(table.mean(axis=0) - estimates) < 0.3 * errors).all()
    assert_allclose(table.std(axis=0), errors, rtol=0.15)


def test_draws_are_stationary_and_seeded():
    model = ARRegressor(3).fit(np.cumsum(noise(50)))
    draws = model.sample_posterior(200, random_state=1)
    assert all(ARProcess(coef).is_stationary for coef in draws.coef)
    assert_array_equal(draws.coef, model.sample_posterior(200, random_state=1).coef)
    assert "Uniform" in draws.prior


def test_order_zero_and_a_single_draw():
    draws = ARRegressor(0, fit_intercept=False).fit(AR2).sample_posterior(1, random_state=0)
    assert (draws.coef.shape, draws.mean[0], draws.ess) == ((1, 0), 0, 1)


def test_the_effective_size_of_ar1_chains():
    chains = lfilter([1], [1, -0.6], noise(16 * 5000).reshape(-1, 16), axis=0)
    assert effective_sample_size(chains.ravel()) == pytest.approx(80_000 * 0.4 / 1.6, rel=0.08)


@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (ARRegressor(lags=[2]), AR2, "without lags"),
        (ARRegressor(method="ols"), B, "exactly"),
        (ARRegressor(max_history=5), AR2, "whole training series"),
    ],
)
def test_what_has_no_posterior_is_refused(model, x, message):
    with pytest.raises(ValueError, match=message):
        model.fit(x).sample_posterior(10)
