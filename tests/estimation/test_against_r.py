import numpy as np
import pytest
from numpy.testing import assert_allclose

from skar import ARFIMARegressor, ARMARegressor, ARRegressor
from tests.series import R_VALUES, each_closed_form, each_r_series

# R's search has its own error, and its standard errors come from a numerical Hessian.
SEARCH, HESSIAN = 2e-4, 0.01


@each_r_series
@each_closed_form
def test_closed_forms(r, method):
    n, p, expected = len(r["x"]), r["order"], r[method.replace("-", "_")]
    model = ARRegressor(p, method=method).fit(r["x"])
    forecast, factor = model.forecast(5), n / (n - p - 1) if method == "yule-walker" else 1
    assert_allclose(model.coef_, expected["coef"], rtol=1e-8)
    assert_allclose(model.sigma2_ * factor, expected["var_pred"], rtol=1e-8)
    assert_allclose(forecast.mean, expected["forecast"]["mean"], rtol=1e-8)
    assert_allclose(forecast.se * np.sqrt(factor), expected["forecast"]["se"], rtol=1e-8)


@each_r_series
@pytest.mark.parametrize("method", ["yule-walker", "burg"])
def test_aic_orders(r, method):
    model = ARRegressor("aic", method=method, max_order=15).fit(r["x"])
    assert model.order_ == r["aic_order_max_15"][method.replace("-", "_")]


def test_the_textbook_example():
    model = ARRegressor("aic", method="yule-walker", max_order=2).fit(R_VALUES["ar1_500"]["x"])
    forecast = model.forecast(3)
    assert model.order_ == 1
    assert_allclose(forecast.mean, [-0.28474478, -0.22254696, -0.17180572], atol=5e-9)
    assert_allclose(forecast.se * np.sqrt(500 / 498), [0.964170, 1.244316, 1.400032], atol=5e-7)


def assert_matches_arima(model, expected, **future):
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-5)
    assert model.aic_ == pytest.approx(expected["aic"], abs=2e-5)
    assert_allclose(model.coef_, expected["ar"], atol=SEARCH)
    assert_allclose(getattr(model, "ma_coef_", []), expected["ma"], atol=SEARCH)
    assert_allclose(model.exog_coef_, expected["exog"], atol=SEARCH)
    assert model.mean_ == pytest.approx(expected["mean"], abs=SEARCH)
    assert model.sigma2_ == pytest.approx(expected["sigma2"], rel=SEARCH)
    forecast = model.forecast(5, **future)
    assert_allclose(forecast.mean, expected["forecast"]["mean"], atol=SEARCH)
    assert_allclose(forecast.se, expected["forecast"]["se"], rtol=SEARCH)
    # R's step is too coarse for the coefficient of a time column.
    k = len(expected["ar"]) + len(expected["ma"]) + (not expected["exog"])
    assert_allclose([row[2] for row in model.summary().rows[:k]], expected["se"][:k], rtol=HESSIAN)


EXACT = pytest.mark.parametrize(
    "make",
    [lambda p: ARRegressor(p, method="mle"), lambda p: ARMARegressor(p, 0)],
    ids=["ar", "arma"],
)


@each_r_series
@EXACT
def test_exact_likelihood(r, make):
    assert_matches_arima(make(r["order"]).fit(r["x"]), r["mle"])


@each_r_series
@EXACT
def test_exact_likelihood_with_holes(r, make):
    assert_matches_arima(make(r["order"]).fit(r["x_with_holes"]), r["mle_with_holes"])


@each_r_series
@EXACT
def test_exact_likelihood_with_a_time_regressor(r, make):
    time = np.arange(1.0, len(r["x"]) + 6)[:, None]
    model = make(r["order"]).fit(time[:-5], r["x"])
    assert_matches_arima(model, r["mle_with_time_regressor"], X=time[-5:])


@each_r_series
def test_arma_1_1(r):
    assert_matches_arima(ARMARegressor(1, 1).fit(r["x"]), r["arma_1_1"])


@each_r_series
@pytest.mark.filterwarnings("ignore:The estimate d")
def test_d_is_within_a_standard_error_of_fracdiff(r):
    # fracdiff maximises another approximation to the likelihood.
    error = np.sqrt(6 / np.pi**2 / len(r["x"]))
    assert ARFIMARegressor().fit(r["x"]).d_ == pytest.approx(r["fracdiff_d"], abs=error)
