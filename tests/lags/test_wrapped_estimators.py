"""The features of estimators that wrap others, or that pick their own columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

from skar import ARRegressor, LagRegressor, PanelRegressor
from skar.inputs.roles.calendar import FEATURES, calendar_values
from skar.inputs.time.labels import from_pandas_index
from tests.frames import from_columns
from tests.series import noise

HOURS = pd.date_range("2024", periods=600, freq="h")
SKY = np.random.default_rng(0).choice(["cloud", "rain", "sun"], 600)
Y = pd.Series(10 * (SKY == "sun") + noise(600), HOURS, name="y")
X = pd.DataFrame({"y": Y, "sky": SKY})
LINEAR = [("ridge", Ridge()), ("lasso", Lasso(0.01))]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_reaches_a_selector_of_dtypes(dtype):
    step = make_column_transformer(
        (OneHotEncoder(), make_column_selector(dtype_include=dtype)),
        (StandardScaler(), make_column_selector(dtype_include="number")),
    )
    assert LagRegressor(make_pipeline(step, Ridge())).fit(X, Y).score(X, Y) > 0.9


@pytest.mark.parametrize(
    "estimator",
    [
        GridSearchCV(Ridge(), {"alpha": [1, 2]}),
        TransformedTargetRegressor(),
        VotingRegressor(LINEAR),
        StackingRegressor(LINEAR),
        make_pipeline(
            make_column_transformer((StandardScaler(), [0]), remainder="passthrough"), Ridge()
        ),
    ],
)
def test_wrapped_linear_models_get_an_indicator_for_each_hour(estimator):
    model = LagRegressor(estimator, calendar=["hour"]).fit(Y)
    assert len(model.get_feature_names_out()) == 24
    assert np.isfinite(model.forecast(2).mean).all()


@pytest.mark.parametrize("columns", [[1], [-1], slice(1, None), [False, True]])
def test_an_estimator_that_picks_the_hour_by_position_gets_the_hour(columns):
    step = make_column_transformer((SplineTransformer(), columns), remainder="passthrough")
    model = LagRegressor(make_pipeline(step, Ridge()), calendar=["hour"]).fit(Y)
    assert model.get_feature_names_out().tolist() == ["x0_lag1", "hour"]


class PlainNamesOnly(HistGradientBoostingRegressor):
    def fit(self, X, y):
        if any("[" in name for name in getattr(X, "columns", ())):
            raise ValueError("A name has special characters.")
        return super().fit(X, y)


def test_a_name_that_the_estimator_refuses_does_not_cost_it_the_categories():
    frame = X.assign(**{"price [EUR]": noise(600, 1)})
    model = LagRegressor(PlainNamesOnly(max_iter=5)).fit(frame, Y)
    assert model.get_feature_names_out().tolist() == ["y_lag1", "sky", "price [EUR]"]
    assert model.estimator_.is_categorical_.tolist() == [False, True, False]


def test_intervals_can_be_read_after_the_context_of_the_fit():
    picker = make_column_transformer(("passthrough", ["y_lag1"]))
    model = LagRegressor(make_pipeline(StandardScaler(), picker, Ridge()), 2)
    with sklearn.config_context(transform_output="pandas"):
        expected = model.fit(Y.to_frame()).forecast(2).upper
        forecast = model.fit(Y.to_frame()).forecast(2)
    assert_allclose(forecast.upper, expected)


@pytest.mark.parametrize("freq", ["W-WED", "M", "Q-MAR", "D", "h"])
def test_the_calendar_of_periods_is_that_of_pandas(freq):
    index = pd.period_range("2024-07-25", periods=60, freq=freq)
    found = calendar_values(list(FEATURES), from_pandas_index(index, None), 60)
    assert_array_equal(
        found.T, [getattr(index, name.replace("dayof", "day_of_")) for name in FEATURES]
    )


@pytest.mark.parametrize("estimator", [None, HistGradientBoostingRegressor(max_iter=1)])
def test_a_name_for_each_series_adds_the_same_to_each_model(estimator):
    def size(n):
        frame = from_columns(noise(12 * n).reshape(12, n))
        frame["name"] = pd.Categorical("the series " + frame["unique_id"].astype(str))
        panel = PanelRegressor(LagRegressor(estimator), id_column="unique_id").fit(frame)
        return len(pickle.dumps(panel)) / n

    assert size(60) < 1.02 * size(15)


def test_a_flag_for_closed_days_beside_small_hourly_counts_is_no_leak():
    is_closed = np.repeat(np.isin(np.arange(25), [3, 15, 17, 20, 22, 23]), 24)
    y = (1 + np.random.default_rng(0).poisson(1, 600)) * ~is_closed
    ARRegressor().fit(pd.DataFrame({"y": y, "closed": is_closed}, HOURS), y)
