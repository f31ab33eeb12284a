"""Categories, static columns and calendars in a panel, against the same made by hand."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import TimeSeriesSplit
from sklearn.tree import DecisionTreeRegressor

from skar import (
    ARRegressor,
    AutoForecaster,
    LagRegressor,
    PanelRegressor,
    PanelSplit,
    backtest,
    evaluate,
)
from tests.frames import each_series, long_frame, split
from tests.inputs.cases import input_warnings, says
from tests.lags.test_features import Recorder

TREE = DecisionTreeRegressor(max_depth=6, random_state=0)
BOOSTING = HistGradientBoostingRegressor(max_iter=4, learning_rate=0.5, min_samples_leaf=5)
OLS = ARRegressor(1, method="ols")


def with_columns(frame):
    number = frame["unique_id"].str[1:].astype(int)
    sky = np.random.default_rng(0).choice(["fog", "rain", "sun"], len(frame))
    postcode = np.array(["010", "020"])[number % 2]
    return frame.assign(y=frame["y"] + 5 * (sky == "sun"), sky=sky, postcode=postcode, size=number)


FRAME = with_columns(long_frame(4, 60))
TRAIN, TEST = split(FRAME, 3)
KEYS = ["unique_id", "ds"]
FUTURE = TEST[[*KEYS, "sky"]]


def by_hand(frame):
    indicators = pd.get_dummies(FRAME[["sky", "postcode"]], drop_first=True).loc[frame.index]
    return pd.concat([frame[[*KEYS, "y"]], indicators, frame[["size"]]], axis=1)


def means(forecast):
    frame = forecast.to_frame()
    frame = frame.compute() if hasattr(frame, "compute") else frame
    return frame.sort_values(KEYS)["mean"].to_numpy()


@pytest.mark.parametrize("model", [OLS, LagRegressor(), LagRegressor(TREE, calendar=["month"])])
def test_each_series_is_as_it_is_alone(model):
    panel = PanelRegressor(model).fit(TRAIN)
    forecast = panel.forecast(3, X=FUTURE)
    for i, ((key, rows), (_, later)) in enumerate(
        zip(each_series(TRAIN), each_series(TEST), strict=True)
    ):
        with input_warnings():
            alone = clone(model).fit(rows, rows["y"])
        expected = alone.forecast(3, X=later).mean
        assert_allclose(forecast.mean[:, i], expected)
        assert_allclose(panel.get_estimator(key).forecast(3, X=later[["sky"]]).mean, expected)


@pytest.mark.parametrize("model", [OLS, LagRegressor(), LagRegressor(BOOSTING)])
@pytest.mark.parametrize("level", ["fog", "sun", "hail"])
def test_a_level_of_other_series_is_unseen_in_this_one(model, level):
    sky = TRAIN["sky"].mask((TRAIN["unique_id"] == "s000") & (TRAIN["sky"] == level), "snow")
    train = TRAIN.assign(sky=sky)[[*KEYS, "y", "sky"]]
    _, rows = next(each_series(train))
    with says("never saw"):
        forecast = PanelRegressor(model).fit(train).forecast(3, X=FUTURE.assign(sky=level))
    with says("never saw"):
        alone = clone(model).fit(rows, rows["y"]).forecast(3, X=pd.DataFrame({"sky": [level] * 3}))
    assert_allclose(forecast.mean[:, 0], alone.mean)


@pytest.mark.parametrize("model", [OLS, LagRegressor(), AutoForecaster(period=1)])
def test_a_pool_agrees_with_indicators_by_hand(model):
    ours = PanelRegressor(model, pooled=True).fit(TRAIN)
    theirs = PanelRegressor(model, pooled=True).fit(by_hand(TRAIN))
    assert_allclose(ours.predict(TEST), theirs.predict(by_hand(TEST)), rtol=1e-6)
    assert_allclose(
        ours.forecast(3, X=FUTURE).upper, theirs.forecast(3, X=by_hand(TEST)).upper, rtol=1e-6
    )


@pytest.mark.parametrize("pooled", [False, True])
def test_static_columns_and_the_calendar_need_no_future_x_and_fill_absent_rows(pooled):
    frame = FRAME.drop(columns="sky")
    train, test = split(frame, 3)
    is_absent = train.groupby("unique_id")["ds"].rank(ascending=False) == 2
    ours = PanelRegressor(LagRegressor(TREE, 2, calendar=["month"]), pooled=pooled)
    ours.fit(train[~is_absent])
    train = train.assign(month=train["ds"].dt.month, y=train["y"].mask(is_absent))
    test = test.assign(month=test["ds"].dt.month)
    theirs = PanelRegressor(LagRegressor(TREE, 2), pooled=pooled).fit(train)
    expected = theirs.forecast(3, X=test)
    assert_allclose(ours.forecast(3).mean, expected.mean)
    assert_allclose(ours.get_estimator("s001").forecast(3).mean, expected.mean[:, 1])
    last = split(test, 1)[1].sort_values("unique_id")
    assert_allclose(ours.predict(last), expected.mean[-1])


def test_a_static_column_can_be_changed_and_a_new_series_brings_its_own():
    train = TRAIN.drop(columns="sky")
    panel = PanelRegressor(LagRegressor(Recorder()), pooled=True).fit(train)
    regressor = panel._panel.models.model.estimates.estimator
    panel.forecast(3, X=TEST[KEYS].assign(postcode="020"))
    assert regressor.asked_["postcode"].tolist() == ["020"] * 4
    panel.forecast(1, history=train[train["unique_id"] == "s001"].assign(unique_id="new"))
    assert regressor.asked_["postcode"].tolist() == ["020"]
    with says("X lacks the regressors"):
        panel.forecast(3, X=train[[*KEYS, "postcode"]])
    with pytest.raises(ValueError, match=r"regressors \['sky'\]"):
        PanelRegressor(OLS).fit(TRAIN).forecast(3)


def test_a_column_that_is_sometimes_missing_is_not_static():
    frame = TRAIN[[*KEYS, "y"]].assign(event=np.where(TRAIN["sky"] == "sun", "fair", None))
    panel = PanelRegressor(LagRegressor(BOOSTING), pooled=True).fit(frame)
    with pytest.raises(ValueError, match=r"regressors \['event'\]"):
        panel.forecast(1)


def test_a_static_category_of_many_levels_stays_one_column():
    ids = np.repeat([f"item {i:03}" for i in range(600)], 4)
    y = np.random.default_rng(0).normal(size=2400)
    frame = pd.DataFrame({"unique_id": ids, "ds": np.tile(range(4), 600), "y": y, "item": ids})
    pooled = PanelRegressor(LagRegressor(Recorder()), pooled=True).fit(frame)
    given = pooled._panel.models.model.estimates.estimator.fitted_
    assert given.columns.tolist() == ["y_lag1", "item"]
    assert given["item"].tolist() == ids[frame["ds"] > 0].tolist()
    separate = PanelRegressor().fit(frame)
    expected = PanelRegressor().fit(frame.drop(columns="item")).forecast(1).mean
    assert_allclose(separate.forecast(1).mean, expected)
    assert_allclose(separate.get_estimator("item 007").forecast(1).mean, expected[:, 7])
    with pytest.raises(ValueError, match=r"'item'.*600 levels"):
        PanelRegressor(LagRegressor(), pooled=True).fit(frame)


def test_codes_are_never_scaled():
    frame = long_frame(7, 30)
    sizes = pd.Categorical(frame["unique_id"].str[1:].astype(int))
    panel = PanelRegressor(LagRegressor(Recorder()), pooled=True).fit(frame.assign(size=sizes))
    given = panel._panel.models.model.estimates.estimator.fitted_["size"]
    assert given.value_counts().to_dict() == (sizes.value_counts() - 1).to_dict()


def test_missing_values_are_passed_on_or_mentioned():
    train = TRAIN.assign(postcode=TRAIN["postcode"].mask(TRAIN["unique_id"] == "s001"))
    future = FUTURE.assign(sky=FUTURE["sky"].mask(FUTURE["unique_id"] == "s002"))
    boosted = PanelRegressor(LagRegressor(BOOSTING), pooled=True).fit(train)
    assert np.isfinite(boosted.forecast(3, X=future).mean).all()
    with says("X lacks the regressors.*s002"):
        assert np.isnan(boosted.forecast(3, X=future.dropna()).mean[:, 2]).all()
    for model, message in ((OLS, "X lacks the regressors"), (LagRegressor(), "missing values")):
        panel = PanelRegressor(model, pooled=True).fit(TRAIN)
        with says(message):
            assert np.isnan(panel.forecast(3, X=future).mean).sum(axis=0).tolist() == [0, 0, 3, 0]
        with says("missing values in \\['sky'\\]"):
            panel.predict(TEST.assign(sky=future["sky"]))
        with says("never saw"):
            assert np.isfinite(panel.forecast(3, X=FUTURE.assign(sky="hail")).mean).all()


def test_a_fold_knows_only_its_own_levels():
    cut = np.sort(FRAME["ds"].unique())[-5]
    is_test = FRAME["ds"] >= cut
    frame = FRAME.assign(sky=FRAME["sky"].mask(FRAME["ds"] == cut, "a hailstorm"))
    model = PanelRegressor(LagRegressor(calendar=["quarter"]), pooled=True)
    with says("never saw"):
        expected = model.fit(frame[~is_test]).predict(frame[is_test])
    with says("never saw"):
        predicted = backtest(model, frame, cv=TimeSeriesSplit(2, test_size=5))
    assert_allclose(np.asarray(predicted)[is_test], expected)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries(convert):
    model = PanelRegressor(LagRegressor(BOOSTING, calendar=["month"]), pooled=True)
    expected = model.fit(TRAIN).forecast(3, X=FUTURE).mean
    train, future = (each.astype({"sky": "category"}) for each in (TRAIN, FUTURE))
    model.fit(convert(train.reset_index(drop=True)))
    assert_allclose(model.forecast(3, X=convert(future.reset_index(drop=True))).mean, expected)


@pytest.mark.parametrize(
    ("model", "dtype"),
    [
        (OLS, pd.CategoricalDtype(["sun", "fog", "rain"], True)),
        (LagRegressor(TREE, calendar=["month"]), object),
    ],
)
def test_on_dask_the_partitions_agree_on_the_columns(model, dtype):
    # One series lacks a level, and only one has a size that changes.
    train = TRAIN[(TRAIN["unique_id"] != "s000") | (TRAIN["sky"] != "fog")].astype({"sky": dtype})
    train = train.assign(size=train["size"] + (train["unique_id"] == "s003") * train["ds"].dt.year)
    future = TEST.drop(columns=["postcode", "y"])
    panel = PanelRegressor(model).fit(dd.from_pandas(train, npartitions=3))
    expected = PanelRegressor(model).fit(train)
    with input_warnings():
        assert_allclose(means(panel.forecast(3, X=future)), means(expected.forecast(3, X=future)))
        assert_allclose(pickle.loads(pickle.dumps(panel)).predict(TEST), expected.predict(TEST))
    with pytest.raises(ValueError, match=r"regressors \['sky', 'size'\]"):
        panel.forecast(3)


class Clipped(LagRegressor):
    def fit(self, X, y=None):
        assert X["sky"].dtype == "category"
        return super().fit(X, y)

    def predict(self, X, **options):
        return np.minimum(super().predict(X, **options), 50)


def test_a_subclass_gets_the_columns_back():
    ours = PanelRegressor(Clipped(calendar=["quarter"])).fit(TRAIN)
    plain = PanelRegressor(LagRegressor(calendar=["quarter"])).fit(TRAIN)
    assert_allclose(ours.predict(TEST), np.minimum(plain.predict(TEST), 50))
    assert_allclose(ours.forecast(3, X=FUTURE).mean, plain.forecast(3, X=FUTURE).mean)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="made from the dates"):
        PanelRegressor(LagRegressor(calendar=["day"])).fit(TRAIN.assign(ds=TRAIN["ds"].rank()))
    with pytest.raises(ValueError, match="'y' would be the series, but it holds text"):
        PanelRegressor().fit(TRAIN.assign(y="many"))
    with pytest.raises(ValueError, match=r"'note'.*different values"):
        PanelRegressor().fit(TRAIN.assign(note=TRAIN.index.astype(str)))


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("model", [OLS, LagRegressor(TREE, 2, calendar=["month"])])
def test_evaluate_forecasts_as_fit_and_forecast_do(model, pooled):
    frame = FRAME[FRAME["ds"] <= FRAME.groupby("unique_id")["ds"].max().min()]
    frame = frame.drop(frame.index[[20, 21, 70]])  # absent rows, whose calendar is implied
    train, test = split(frame, 3)
    panel = PanelRegressor(model, pooled=pooled)
    with input_warnings():
        found = evaluate(panel, frame, steps=3, cv=PanelSplit(2, test_size=3))
        expected = panel.fit(train).forecast(3, X=test[[*KEYS, "sky"]])
    last_fold = found.to_frame().rename(columns={"time": "ds"}).merge(test[KEYS])
    assert_allclose(last_fold.sort_values(KEYS)["mean"], means(expected))
