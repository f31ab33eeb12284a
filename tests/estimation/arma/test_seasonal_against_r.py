"""Seasonal models against R's arima, BoxCox.lambda and nsdiffs."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skar import ARMARegressor, ARRegressor

R = json.loads((Path(__file__).parents[2] / "reference" / "r_seasonal.json").read_text())


def name(case):
    orders = "".join(map(str, case["orders"]))
    return f"{case['series']}-{orders}-{len(case['holes'])}-{case['has_regressors']}"


@pytest.mark.parametrize("case", R["fits"], ids=name)
def test_estimates_and_forecasts_are_those_of_arima(case):
    y = np.array(R["series"][case["series"]], float)
    y[case["holes"]] = np.nan
    n, steps = len(y), len(case["mean"])
    t = np.arange(1, n + steps + 1)
    X = np.column_stack([t > 50, np.sin(t)])
    past, future = (X[:n], X[n:]) if case["has_regressors"] else (None, None)
    p, d, q, seasonal_p, seasonal_d, seasonal_q = case["orders"]
    model = ARMARegressor(
        p,
        q,
        diff=d,
        fit_intercept=d == 0,
        period=case["period"],
        seasonal_order=seasonal_p,
        seasonal_ma_order=seasonal_q,
        seasonal_diff=seasonal_d,
        box_cox=case["box_cox"],
    ).fit(past, y)

    assert model.log_likelihood_ == pytest.approx(case["loglik"], abs=1e-3)
    assert model.sigma2_ == pytest.approx(case["sigma2"], rel=1e-3)
    estimates, errors = np.array([row[1:3] for row in model.summary().rows]).T
    assert_allclose((estimates - case["coef"]) / case["se"], 0, atol=0.01)
    assert_allclose(errors, case["se"], rtol=0.01)
    forecast = model.forecast(steps, X=future)
    assert_allclose(forecast.mean, case["mean"], rtol=2e-4)
    assert_allclose(forecast.upper, case["upper"], rtol=2e-4)


@pytest.mark.parametrize("series", R["series"])
def test_the_power_and_the_seasonal_difference_are_those_that_r_chooses(series):
    model = ARRegressor(period=R["periods"][series], seasonal_diff="auto", box_cox="auto")
    model.fit(R["series"][series])
    assert model.box_cox_ == pytest.approx(R["guerrero"][series], abs=3e-4)
    assert model.seasonal_diff_ == R["seasonal_diff"][series]
