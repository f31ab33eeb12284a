"""Categories and text in the X of one series, against indicators that are made by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import TimeSeriesSplit
from statsmodels.api import OLS

from skar import (
    ARMARegressor,
    ARRegressor,
    AutoForecaster,
    LagFeatures,
    LagRegressor,
    TimeSeriesOrderSelector,
    backtest,
)
from tests.inputs.cases import input_warnings, says
from tests.series import simulate

LEVELS = ["fog", "rain", "sun"]
CODES = np.random.default_rng(0).integers(3, size=200)
SKY = np.array(LEVELS)[CODES]
Y = simulate([0.5], 200) + np.array([0, 3.0, -2])[CODES]
FRAME = pd.DataFrame({"y": Y, "sky": SKY})
BY_HAND = np.column_stack([Y, SKY == "rain", SKY == "sun"])
DATED = FRAME.set_axis(pd.date_range("2024", periods=200))


def in_polars(dtype):
    return lambda y, sky: pl.DataFrame({"y": y, "sky": pl.Series(sky, dtype=dtype)})


def in_pandas(dtype):
    return lambda y, sky: pd.DataFrame({"y": y, "sky": pd.Series(sky, dtype=dtype)})


def in_arrow_chunks(y, sky):
    chunks = [pa.array(part, pa.string()).dictionary_encode() for part in (sky[:2], sky[2:])]
    return pa.table({"y": y, "sky": pa.chunked_array(chunks)})


CONTAINERS = [
    *map(in_pandas, [object, "string", "category", pd.ArrowDtype(pa.string())]),
    in_pandas(pd.CategoricalDtype(["hail", *LEVELS])),
    *map(in_polars, [pl.String, pl.Categorical, pl.Enum(LEVELS)]),
    lambda y, sky: pa.table({"y": y, "sky": sky}),
    in_arrow_chunks,
]


@pytest.mark.parametrize("make", CONTAINERS)
def test_every_container_gives_each_level_an_effect(make):
    sky = SKY.tolist()
    sky[50] = None
    by_hand = BY_HAND.copy()
    by_hand[50, 1:] = np.nan
    model = ARRegressor(1).fit(make(Y[:190], sky[:190]), Y[:190])
    expected = ARRegressor(1).fit(by_hand[:190], Y[:190])
    assert_allclose(model.exog_coef_, expected.exog_coef_)
    # The new rows have fewer levels, and so other codes of their own.
    future = make(Y[:3], ["sun", "rain", "sun"])
    assert_allclose(
        model.forecast(3, X=future).mean, expected.forecast(3, X=[[0, 1], [1, 0], [0, 1]]).mean
    )


@pytest.mark.parametrize("model", [ARMARegressor(1, 1), AutoForecaster(), LagRegressor()])
def test_every_call_agrees_with_indicators_by_hand(model):
    ours = clone(model).fit(FRAME[:150], Y[:150])
    theirs = clone(model).fit(BY_HAND[:150], Y[:150])
    assert_allclose(ours.predict(FRAME[150:]), theirs.predict(BY_HAND[150:]))
    assert_allclose(
        ours.forecast(2, X=FRAME["sky"][:2].to_frame().set_axis([150, 151])).upper,
        theirs.forecast(2, X=BY_HAND[:2]).upper,
    )
    assert_allclose(
        ours.predict(FRAME[160:], history=FRAME[100:160]),
        theirs.predict(BY_HAND[160:], history=BY_HAND[100:160]),
    )
    ours.update(FRAME.iloc[150], Y[150])
    theirs.update(BY_HAND[150], Y[150])
    assert_allclose(
        ours.forecast(1, X=FRAME["sky"][151:152]).mean, theirs.forecast(1, X=BY_HAND[151:152]).mean
    )
    assert {"sky=rain", "sky=sun"} <= {row[0] for row in ours.summary().rows}


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_numbers_that_are_categories_get_no_slope(fit_intercept):
    frame = FRAME.assign(sky=pd.Categorical(10 * CODES))
    model = ARRegressor(0, method="ols", fit_intercept=fit_intercept).fit(frame, Y)
    assert_allclose(model.predict(frame), OLS(Y, np.eye(3)[CODES]).fit().fittedvalues)
    assert_allclose(model.predict(frame.assign(sky=10 * CODES)), model.predict(frame))
    assert ("effects count from 0" in model.summary().notes[1]) == fit_intercept


@pytest.mark.parametrize(("model", "used"), [(ARRegressor(1), CODES), (LagRegressor(), CODES[1:])])
def test_an_unseen_level_gets_the_average_effect_and_is_mentioned(model, used):
    model = clone(model).fit(FRAME, Y)
    each = [model.forecast(1, X=pd.DataFrame({"sky": [level]})).mean for level in LEVELS]
    with says("'sky' has levels that fit never saw, such as \\['hail'\\]"):
        unseen = model.forecast(1, X=pd.DataFrame({"sky": ["hail"]})).mean
    assert_allclose(unseen, np.bincount(used) / len(used) @ each)


def test_a_missing_level_is_mentioned():
    model = ARRegressor(1).fit(FRAME[:198], Y[:198])
    rows = FRAME[198:].assign(sky=["sun", None])
    with says("missing values in \\['sky'\\].*1 of the rows"):
        assert np.isnan(model.predict(rows)).tolist() == [False, True]
    with says("missing values in \\['sky'\\].*1 of the steps"):
        assert np.isnan(model.forecast(2, X=rows).upper).tolist() == [False, True]


@pytest.mark.parametrize("model", [ARRegressor(1), LagRegressor()])
def test_a_fold_knows_only_its_own_levels(model):
    frame = DATED.assign(sky=SKY.astype(object))
    frame.iloc[[120, 170], 1] = "a hailstorm"
    cv = TimeSeriesSplit(2, test_size=50)
    with input_warnings():
        expected = [
            clone(model).fit(frame.iloc[train], Y[train]).predict(frame.iloc[test])
            for train, test in cv.split(frame)
        ]
    with says("never saw"):
        assert_allclose(backtest(model, frame, Y, cv=cv)[100:], np.concatenate(expected))


def test_the_selector_scores_as_with_indicators_by_hand():
    ours, theirs = (
        TimeSeriesOrderSelector(orders=[0, 1, 2], cv=2).fit(X, Y) for X in (FRAME, BY_HAND)
    )
    assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])
    assert ours.n_features_in_ == 2


def test_lag_features_gives_indicators():
    table = LagFeatures().set_output(transform="pandas").fit_transform(FRAME, Y)
    assert table.columns.tolist() == ["y_lag1", "sky=rain", "sky=sun"]
    assert_allclose(table.to_numpy()[:, 1:], BY_HAND[:, 1:])


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (FRAME.assign(note=[f"n{i // 1.1}" for i in range(200)]), Y, "'note'.*181 different"),
        (FRAME.assign(sky=[1.5, "n/a"] * 100), Y, "'sky' of X holds text"),
        (FRAME["sky"], None, "holds text"),
        (FRAME.assign(sky=pd.Categorical([None] * 200, LEVELS)), Y, "'sky' of X has no value"),
        (pd.concat([DATED, DATED]), np.tile(Y, 2), "dates that repeat"),
        (pd.DataFrame({"k": pd.Categorical(range(600))}), simulate([0], 600), "'k'.*600 levels"),
    ],
)
def test_what_cannot_be_a_category_is_refused_by_name(X, y, message):
    with pytest.raises(ValueError, match=message):
        ARRegressor().fit(X, y)


def test_a_column_must_keep_its_kind():
    with pytest.raises(ValueError, match=r"'sky' has values such as 0.*levels such as 'fog'"):
        ARRegressor().fit(FRAME, Y).predict(FRAME.assign(sky=CODES))
    with pytest.raises(ValueError, match="'sky' holds text"):
        ARRegressor().fit(FRAME.assign(sky=CODES), Y).predict(FRAME)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"price": np.array(["1.5", "2.25", "3.0"])[CODES]}, "'price' of X holds numbers as text"),
        ({"size": pd.qcut(Y, 3, ["small", "middling", "big"]).astype(str)}, "'size'.*computed"),
        ({"bin": pd.qcut(Y, 5)}, "'bin'.*computed from y"),
        ({"move": np.where(np.diff(Y, prepend=0) > 0, "up", "down")}, "'move'.*computed from y"),
        ({"shop": np.repeat(["a", "b"], 100), "t": np.arange(200) % 100}, "'shop'.*PanelRegr"),
        ({"land": ["a", "b"] * 100, "year": 1900 + np.arange(200) // 2}, "'land'.*PanelRegr"),
    ],
)
def test_a_doubtful_category_is_mentioned(columns, message):
    with says(message):
        ARRegressor().fit(FRAME.assign(**columns), Y)


def test_text_that_looks_like_a_date_is_a_category():
    frame = DATED.assign(sky=np.array(["market1", "market2", "market3"])[CODES])
    expected = ARRegressor().fit(BY_HAND, Y).predict(BY_HAND)
    assert_allclose(ARRegressor().fit(frame, Y).predict(frame[-1:]), expected[-1:])
    assert_allclose(
        ARRegressor().fit(frame.reset_index(), Y).predict(frame.reset_index()), expected
    )
    undated = frame.reset_index(drop=True)
    assert_allclose(ARRegressor().fit(undated, Y).predict(undated), expected)
