import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from sklearn.exceptions import ConvergenceWarning

from skar import ARProcess, ARRegressor
from skar.estimation.ar.burg import burg
from skar.estimation.ar.yule_walker import yule_walker
from skar.estimation.inference.closed_forms import (
    burg_covariance,
    covariance_of_sums,
    yule_walker_covariance,
)
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import pacf_to_ar
from tests.series import AR2, each_closed_form, each_method, noise, simulate, with_holes

PACF = np.array([0.7, -0.4, 0.2])


def holed(x, seed):
    """A fifth of the values are missing."""
    return with_holes(x, noise(len(x), seed + 10_000) > 0.84)


def assert_calibrated(models, truth, rtol):
    """The root mean square of the errors, each over its standard error, should be 1."""
    rows = np.array([[row[1:3] for row in model.summary().rows[-len(truth) :]] for model in models])
    scores = (rows[..., 0] - truth) / rows[..., 1]
    assert_allclose(np.sqrt(np.mean(scores**2, axis=0)), 1, rtol=rtol)


@pytest.mark.parametrize("covariance", [burg_covariance, yule_walker_covariance])
def test_without_holes_the_formulas_are_the_textbooks(covariance):
    series = WorkingSeries(noise(10_000))
    gamma = toeplitz(ARProcess(pacf_to_ar(PACF)).acovf(2))
    assert_allclose(10_000 * covariance(series, PACF), np.linalg.inv(gamma), rtol=0.02)


@pytest.mark.parametrize(
    ("method", "covariance"), [(burg, burg_covariance), (yule_walker, yule_walker_covariance)]
)
def test_the_formulas_match_the_spread_over_simulations(method, covariance):
    series = [WorkingSeries(holed(simulate(pacf_to_ar(PACF), 1000, s), 0)) for s in range(400)]
    estimates = [method(each, 3).solve(np.array([3])).coef[:, 0] for each in series]
    expected = np.sqrt(np.diagonal(covariance(series[0], PACF)))
    assert_allclose(np.std(estimates, axis=0), expected, rtol=0.1)


def test_the_covariance_of_sums_is_the_dense_one():
    weights = noise(100).reshape(2, 50)
    gamma = toeplitz(ARProcess(pacf_to_ar(PACF), sigma2=3).acovf(49))
    assert_allclose(covariance_of_sums(weights, PACF, 3), weights @ gamma @ weights.T)


@each_closed_form
def test_holes_leave_the_errors_honest_and_the_bias_small(method):
    series = (holed(simulate([1.4, -0.7], 400, seed, mean=5), seed) for seed in range(80))
    models = [ARRegressor(2, method=method).fit(x) for x in series]
    assert_calibrated(models, [1.4, -0.7, 5], rtol=0.2)
    assert np.mean([model.coef_[0] for model in models]) == pytest.approx(1.4, abs=0.04)


@pytest.mark.parametrize(
    "settings", [{"lags": [1, 4]}, {"order": 4, "method": "burg"}, {"lags": [1, 4], "alpha": 200}]
)
def test_the_drift_and_a_regressor_with_holes(settings):
    def fit(seed):
        z = noise(300, seed + 500)
        y = np.cumsum(simulate([0.4, 0, 0, 0.2], 300, seed, mean=1)) + 2 * z
        return ARRegressor(diff=1, **settings).fit(z[:, None], with_holes(y, slice(9, None, 17)))

    assert_calibrated(map(fit, range(50)), [1, 2], rtol=0.25)


def test_the_mean_of_ols_counts_the_rows_that_were_used():
    series = (holed(simulate([0.4, -0.2, 0.1, 0.2], 1000, seed), seed) for seed in range(80))
    assert_calibrated((ARRegressor(4, method="ols").fit(x) for x in series), [0], rtol=0.2)


@each_method
def test_a_penalty_withholds_the_errors_that_it_would_falsify(method):
    free, slight, strong = (
        ARRegressor(2, method=method, alpha=alpha).fit(AR2) for alpha in (0, 0.1, 200)
    )
    assert_allclose(slight.coef_se_, free.coef_se_, rtol=0.01)
    assert "No standard error" not in slight.summary()
    assert np.isnan(strong.coef_se_).all()
    assert "alpha shrinks" in " ".join(strong.summary().notes)
    assert strong.summary().rows[-1][2] == pytest.approx(free.summary().rows[-1][2], rel=0.03)


def test_a_penalised_burg_fit_gives_its_regressors_no_error_but_still_forecasts():
    model = ARRegressor(2, method="burg", alpha=200).fit(noise(300, 7)[:, None], AR2)
    assert np.isnan([row[2] for row in model.summary().rows]).all()
    assert np.isfinite(model.forecast(1, X=[[1.0]], interval="bootstrap", random_state=0).se).all()


def test_yule_walker_names_burg_where_holes_swamp_it():
    x = holed(simulate([1.8, -0.95], 300), 0)
    with pytest.warns(ConvergenceWarning, match="method='burg'"):
        model = ARRegressor(3, method="yule-walker").fit(x)
    assert np.isnan(model.coef_se_).all()
    assert "Yule-Walker's would mislead" in " ".join(model.summary().notes)


def test_the_summary_says_when_yule_walker_flattens_a_peak():
    sharp, mild = simulate([1.8, -0.95], 300), simulate([0.5, -0.2], 300)
    assert "flattens" in ARRegressor(2, method="yule-walker").fit(sharp).summary()
    assert "flattens" not in ARRegressor(2, method="yule-walker").fit(mild).summary()
