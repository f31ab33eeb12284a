import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skar import NaiveForecaster, datasets

AIR = pd.Series(datasets.load_airline().data, pd.period_range("1949", periods=144, freq="M"))


def test_it_repeats_the_last_cycle_of_the_dates():
    model = NaiveForecaster().fit(AIR)
    forecast = model.forecast(30)
    assert model.period_ == 12
    assert_array_equal(forecast.mean, np.resize(AIR[-12:], 30))
    cycles = np.arange(30) // 12 + 1
    assert_allclose(forecast.se, np.sqrt((AIR.diff(12) ** 2).mean() * cycles))
    assert_array_equal(model.predict(AIR)[12:], AIR[:-12])


@pytest.mark.parametrize("y", [AIR.to_numpy(), AIR[:12]], ids=["no dates", "one cycle"])
def test_without_a_cycle_it_repeats_the_last_value(y):
    forecast = NaiveForecaster().fit(y).forecast(3)
    assert_array_equal(forecast.mean, [np.asarray(y)[-1]] * 3)
    assert_allclose(forecast.se, np.sqrt(np.mean(np.diff(y) ** 2) * np.arange(1, 4)))


def test_a_missing_value_is_taken_from_the_cycle_before():
    forecast = NaiveForecaster(3).fit([1, 5, 9, 2, 6, 8, 3, np.nan, 7]).forecast(3)
    assert_allclose(forecast.mean, [3, 6, 7])
    assert_allclose(forecast.se, [1, np.sqrt(2), 1])


def test_regressors_are_ignored():
    X = pd.DataFrame({"y": AIR, "x": np.cos(np.arange(144))})
    assert_array_equal(NaiveForecaster().fit(X, AIR).forecast(12).mean, AIR[-12:])


def test_a_period_longer_than_the_series_is_refused():
    with pytest.raises(ValueError, match="needs a whole cycle"):
        NaiveForecaster(12).fit(AIR[:11])
