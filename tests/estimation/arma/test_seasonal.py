import pytest

from skar import ARMARegressor
from skar.datasets import load_airline


def test_the_airline_model():
    model = ARMARegressor(
        0,
        1,
        diff=1,
        fit_intercept=False,
        period=12,
        seasonal_ma_order=1,
        seasonal_diff=1,
        box_cox=0,
    ).fit(load_airline().data)
    assert model.ma_coef_ == pytest.approx([-0.402], abs=5e-4)
    assert model.seasonal_ma_coef_ == pytest.approx([-0.557], abs=5e-4)
    assert model.log_likelihood_ == pytest.approx(244.70, abs=5e-3)
