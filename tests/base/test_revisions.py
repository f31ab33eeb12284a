"""update(revise=True) on one series, against a model that was given the right values at once."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import skar
from skar import (
    ARFIMARegressor,
    ARMARegressor,
    ARRegressor,
    AutoForecaster,
    LagRegressor,
    MultiSeriesARRegressor,
    NaiveForecaster,
    VARRegressor,
)
from tests.inputs.cases import says
from tests.series import noise, simulate

DAYS = pd.date_range("2024", periods=130)
Y = pd.Series(50 + simulate([0.7], 130, 1), DAYS, name="y")
TABLE = pd.DataFrame({"y": Y, "x": noise(130, 2)})
OF_ONE_SERIES = [
    ARRegressor(2),
    ARRegressor(2, max_history=20),
    ARMARegressor(1, 1, box_cox=0),
    ARFIMARegressor(1),
    AutoForecaster(),
    LagRegressor(order=3, calendar=["dayofweek"]),
    NaiveForecaster(7),
]
OF_A_TABLE = [VARRegressor(2), MultiSeriesARRegressor(2)]
each_model = pytest.mark.parametrize("model", OF_ONE_SERIES + OF_A_TABLE, ids=repr)


def data_for(model):
    return TABLE if model in OF_A_TABLE else Y


def numbers(model, **options):
    forecast = model.forecast(5, **options)
    return np.array([forecast.mean, forecast.lower, forecast.upper])


@each_model
def test_a_revised_feed_gives_the_forecast_of_the_clean_one(model):
    data = data_for(model)
    clean = clone(model).fit(data[:100]).update(data[100:])
    spoilt = data.copy()
    spoilt.iloc[[118, 124]] *= 10
    spoilt.iloc[121] = np.nan
    revised = clone(model).fit(data[:100]).update(spoilt[100:125])
    revised.update(data.iloc[[118, 121]], revise=True)
    revised.update(data[124:], revise=True).update(data[124:], revise=True)
    revised.update(data[127:] * np.nan, revise=True)
    assert_allclose(numbers(revised), numbers(clean), rtol=1e-12)
    assert_array_equal(revised.forecast(5).index, clean.forecast(5).index)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2000", periods=130, freq="M"),
        pd.RangeIndex(130),
        pd.Index(np.arange(1890, 2020)),
        pd.date_range("2024-03-27", periods=130, freq="h", tz="Europe/Paris"),
        pd.bdate_range("2024", periods=132).delete([30, 127]),
    ],
)
def test_any_labels_place_a_revision(index):
    y = Y.set_axis(index)
    model = ARRegressor(9).fit(y[:100]).update(y.iloc[100:128] + 1).update(y[100:], revise=True)
    assert_allclose(numbers(model), numbers(ARRegressor(9).fit(y[:100]).update(y[100:])))


def test_a_whole_series_with_a_default_index_can_be_sent_again():
    y = Y.reset_index(drop=True)
    model = ARRegressor(2).fit(y[:100]).update(y[100:129] + 1).update(y, revise=True)
    assert_allclose(numbers(model), numbers(ARRegressor(2).fit(y[:100]).update(y[100:])))


def test_a_regressor_is_revised_apart_from_the_series_in_polars():
    frame = pl.from_pandas(TABLE.reset_index())
    future = {"X": np.zeros((5, 1))}
    model = ARRegressor(2).fit(frame[:100], frame["y"][:100])
    clean = copy.deepcopy(model).update(frame[100:])
    model.update(frame[100:].with_columns(x=9.0))
    model.update(frame[100:].with_columns(y=np.nan), revise=True)
    assert_allclose(numbers(model, **future), numbers(clean, **future))


@pytest.mark.parametrize(
    ("training", "rows", "message"),
    [
        (Y.to_numpy(), Y[-1:], "needs labels that place the rows, and fit had none"),
        (Y, [1.0], "these rows have none"),
        (Y.reset_index(drop=True), pd.Series([1.0]), "starts at 0"),
        (Y[5:], Y[4:6], "2024-01-05 cannot be revised, as it comes before"),
        (Y[::2], Y[1:2], "no whole number of steps"),
        (Y.set_axis(pd.bdate_range("2024", periods=131).delete(2)), Y[2:3], "between the known"),
    ],
)
def test_rows_that_cannot_be_placed_are_refused(training, rows, message):
    model = ARRegressor(2).fit(training)
    with pytest.raises(ValueError, match=message):
        model.update(rows, revise=True)


def test_a_row_older_than_max_history_is_refused_by_name():
    with pytest.raises(ValueError, match=r"2024-04-19 cannot be revised.* 20 rows.*max_history"):
        ARRegressor(2, max_history=20).fit(Y).update(Y[109:], revise=True)


def test_known_rows_without_revise_are_told_of_it():
    with pytest.raises(ValueError, match="revise=True"):
        ARRegressor(2).fit(Y).update(Y[-1:])


@pytest.mark.parametrize("model", [ARRegressor(2, box_cox=0), AutoForecaster(box_cox=0)], ids=repr)
def test_a_failed_revision_loses_nothing(model):
    model = clone(model).fit(Y[:100]).update(Y[100:])
    for _ in range(3):
        model.update(Y[-2:] + 1, revise=True).update(Y[-2:], revise=True)
        expected = numbers(model)
        with pytest.raises(ValueError, match="positive"):
            model.update(Y[-3:] * [1.1, 0, 1.1], revise=True)
        assert_array_equal(numbers(model), expected)


def test_no_revision_reaches_an_earlier_copy():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024", periods=500)
    model = NaiveForecaster(20).fit(Y)
    values = Y.to_numpy()
    copies = []
    for _ in range(150):
        start = len(values) - rng.integers(6)
        new = rng.standard_normal(rng.integers(1, 6))
        values = np.concatenate([values[:start], new, values[start + len(new) :]])
        model.update(pd.Series(new, days[start : start + len(new)]), revise=True)
        assert_array_equal(model.forecast(20).mean, values[-20:])
        if rng.random() < 0.2:
            copies.append((copy.copy(model), values))
    for each, own in copies:
        assert_array_equal(each.forecast(20).mean, own[-20:])


def test_a_revision_of_the_last_rows_copies_no_earlier_ones():
    y = pd.Series(noise(200_000, 0), pd.date_range("2024", periods=200_000, freq="min"))
    model = ARRegressor(2).fit(y)
    for k in range(3):
        model.update(y[-2:] + k + 1, revise=True)
    tracemalloc.start()
    model.update(y[-2:], revise=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 20


@pytest.mark.parametrize("max_history", [None, 15, 200])
@pytest.mark.parametrize("order", [3, "aic"])
def test_the_sums_of_partial_fit_follow_a_revision(order, max_history):
    spoilt = Y.where(DAYS[95] != DAYS, 1e6)
    model = ARRegressor(order, method="ols", max_history=max_history)
    model.partial_fit(Y[:90]).partial_fit(spoilt[90:100]).update(Y[95:101], revise=True)
    model = pickle.loads(pickle.dumps(model)).update(Y[101:125]).partial_fit(Y[125:])
    assert_allclose(model.coef_, ARRegressor(order, method="ols").fit(Y).coef_, rtol=1e-9)


def test_the_outliers_follow_a_revision():
    model = AutoForecaster().fit(Y.where(DAYS[-2] != DAYS, 500))
    assert_array_equal(model.outliers_, [128])
    assert model.update(Y[-2:], revise=True).outliers_.size == 0


def test_the_statistics_follow_a_revision_of_training_rows():
    spoilt = Y.where(DAYS[-1] != DAYS, 500)
    tree = DecisionTreeRegressor(min_samples_leaf=30, random_state=0)
    for model in (ARRegressor(2), LagRegressor(tree, 2)):
        asked, unasked = clone(model).fit(spoilt), clone(model).fit(spoilt)
        before = repr(asked.summary())
        after = [repr(each.update(Y[-1:], revise=True).summary()) for each in (asked, unasked)]
        assert before != after[0] == after[1]
    assert unasked.forecast(1).se < 3


def test_a_revision_passes_through_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), ARRegressor(2)).fit(Y[:100].to_frame(), Y[:100])
    skar.update(pipeline, (Y[100:] + 1).to_frame(), Y[100:] + 1)
    skar.update(pipeline, Y[100:].to_frame(), Y[100:], revise=True)
    expected = ARRegressor(2).fit(Y[:100]).update(Y[100:]).forecast(3).mean
    assert_allclose(skar.forecast(pipeline, 3).mean, expected)


def test_an_imputed_value_does_not_replace_a_known_one_in_silence():
    rows = TABLE[-2:].assign(x=np.nan)
    steps = [SimpleImputer(), make_column_transformer(("passthrough", ["y"]))]
    imputing, dropping = (make_pipeline(each, ARRegressor()).fit(TABLE, Y) for each in steps)
    skar.update(dropping, rows, Y[-2:], revise=True)
    with says("its guesses replace"):
        skar.update(imputing, rows, Y[-2:], revise=True)
    table = TABLE.assign(x=np.where(TABLE["x"] > 0, "sun", "rain"))
    encoder = (OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["x"])
    step = make_column_transformer(encoder, remainder="passthrough")
    encoding = make_pipeline(step, ARRegressor()).fit(table, Y)
    with says("its guesses replace"):
        skar.update(encoding, table[-2:].assign(x=None), Y[-2:], revise=True)


@each_model
def test_every_forecast_takes_a_seed_and_can_be_the_mean_alone(model):
    model = clone(model).fit(data_for(model))
    whole = model.forecast(3, random_state=0)
    alone = pickle.loads(pickle.dumps(model.forecast(3, level=None, random_state=0)))
    assert_array_equal(alone.mean, whole.mean)
    assert np.isnan([alone.se, alone.lower, alone.upper]).all()
    assert alone.to_frame().size == alone.mean.size
    assert "interval" not in repr(alone)
    assert_allclose(alone.cumsum().mean, whole.cumsum().mean)
    assert_allclose(alone.quantile(0.975), whole.upper)


def test_a_table_of_lags_is_revised_by_its_y_alone():
    table = pd.DataFrame({"l1": Y.shift(1), "l2": Y.shift(2)})[2:]
    model = ARRegressor(2).fit(table[:100], Y[2:102]).update(table[100:], Y[102:] + 1)
    model.update(table[100:], Y[102:], revise=True)
    assert_allclose(model.forecast(1).mean, model.forecast(1, history=Y).mean)
    with says("a lag revises nothing"):
        model.update(table[-1:] + 5, Y[-1:], revise=True)


def test_two_models_that_share_their_rows_are_revised_apart():
    one, other = NaiveForecaster(1).fit(Y[:100]).update(Y[100:]), NaiveForecaster(1)
    vars(other).update(vars(one))
    for value in range(4):
        one.update(0 * Y[-1:] + value, revise=True)
        other.update(0 * Y[-1:] - value, revise=True)
        assert [one.forecast(1).mean, other.forecast(1).mean] == [value, -value]
