"""What the regressor inside a `LagRegressor` is given."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor
from statsmodels.tsa.ar_model import AutoReg

from skar import LagFeatures, LagRegressor, backtest, datasets
from tests.brute_force import lag_matrix
from tests.inputs.cases import says
from tests.series import noise, simulate

SUNSPOTS = datasets.load_sunspots().data
HOURS = pd.date_range("2024-03-20", periods=400, freq="h", tz="Europe/Berlin")
CODES = np.random.default_rng(0).integers(7, size=400)
Y = simulate([0.5], 400) + np.array([0, 5.0, -3, 8, 1, -6, 2])[CODES] + 9 * (HOURS.hour == 8)
FRAME = pd.DataFrame({"y": Y, "kind": pd.Categorical(CODES), "z": noise(400, 1)}, HOURS)
SERIES = FRAME["y"]
BOOSTING = HistGradientBoostingRegressor(max_iter=8, learning_rate=0.5)
TREE = DecisionTreeRegressor(max_depth=6, random_state=0)
CALENDAR = ["minute", "hour", "dayofweek", "day", "dayofyear", "week", "month", "quarter", "year"]


class Recorder(RegressorMixin, BaseEstimator):
    """It takes anything, and keeps what it was last given."""

    def fit(self, X, y):
        self.fitted_ = X
        return self

    def predict(self, X):
        self.asked_ = X
        return np.zeros(len(X))


def one_hot(*columns):
    encoder = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), list(columns)), remainder="passthrough"
    )
    return make_pipeline(encoder, LinearRegression())


def test_a_scaler_in_front_scales_the_lags():
    X = SUNSPOTS[:, None]
    svr = SVR(gamma=0.1, C=100)
    lags = lag_matrix((SUNSPOTS - SUNSPOTS[:250].mean()) / SUNSPOTS[:250].std(), 9)
    model = make_pipeline(StandardScaler(), LagRegressor(svr, 9)).fit(X[:250], SUNSPOTS[:250])
    expected = clone(svr).fit(lags[:241], SUNSPOTS[9:250]).predict(lags[241:])
    assert_allclose(model.predict(X[250:]), expected, atol=0.02)  # the solver's own tolerance
    assert model.score(X[250:], SUNSPOTS[250:]) == pytest.approx(0.72, abs=0.01)
    steps = make_pipeline(StandardScaler(), LagFeatures(9)).fit(X[:250], SUNSPOTS[:250])
    assert_allclose(steps.transform(X[250:]), lags[241:], atol=1e-10)


def test_scaled_lags_with_differences_windows_and_a_table():
    model = LagRegressor(Recorder(), 1, windows=[2], diff=1).fit(3 * Y[:, None] + 7, Y)
    changes = 3 * np.diff(Y)
    means = (changes[1:-1] + changes[:-2]) / 2
    assert_allclose(model.estimator_.fitted_, np.column_stack([changes[1:-1], means]), atol=1e-10)
    table = lag_matrix(Y, 2) * [2, -5] + [1, 4]
    model = LagRegressor(Recorder(), 2).fit(table, Y[2:])
    assert_allclose(model.estimator_.fitted_, table[2:], atol=1e-10)


def test_scaled_lags_are_fed_back_in_their_own_units():
    cv = TimeSeriesSplit(2, test_size=20)
    plain = backtest(LagRegressor(order=2), SUNSPOTS, cv=cv, horizon=3)
    scaled = make_pipeline(StandardScaler(), LagRegressor(order=2))
    assert_allclose(backtest(scaled, SUNSPOTS, cv=cv, horizon=3), plain)
    features = make_pipeline(LagFeatures(2), LinearRegression())
    assert_allclose(
        backtest(make_pipeline(StandardScaler(), features), SUNSPOTS, cv=cv, horizon=3),
        backtest(features, SUNSPOTS, cv=cv, horizon=3),
    )


def test_the_regressor_gets_names_and_dtypes():
    frame = FRAME.assign(count=CODES[::-1], flag=noise(400, 2) > 0, text=["b", "a"] * 200)
    model = LagRegressor(Recorder(), windows=[3], calendar=["hour"]).fit(frame, Y)
    terms = {"y_lag1": SERIES.shift(1), "y_mean3": SERIES.shift(1).rolling(3).mean()}
    expected = pd.DataFrame(terms).join(frame.drop(columns="y")).assign(hour=HOURS.hour)
    expected = expected.astype({"text": "category", "hour": np.int64})[3:].reset_index(drop=True)
    pd.testing.assert_frame_equal(model.estimator_.fitted_, expected)
    assert model.get_feature_names_out().tolist() == expected.columns.tolist()
    model.predict(frame[-1:])
    assert model.estimator_.asked_.dtypes.equals(expected.dtypes)
    assert type(LagRegressor(Recorder()).fit(SERIES).estimator_.fitted_) is np.ndarray


@pytest.mark.parametrize(
    ("make", "regressor", "library"),
    [(pl.DataFrame, Recorder(), pd), (pa.table, Recorder(), pd), (pl.DataFrame, BOOSTING, pl)],
)
def test_other_libraries_hand_over_their_categories(make, regressor, library):
    columns = {"y": Y, "kind": [f"k{code}" for code in CODES]}
    model = LagRegressor(regressor).fit(make(columns), Y)
    assert model.get_feature_names_out().tolist() == ["y_lag1", "kind"]
    assert type(model._fitted.estimates.inputs(np.zeros((1, 2)))) is library.DataFrame
    expected = LagRegressor(regressor).fit(pd.DataFrame(columns), Y).predict(pd.DataFrame(columns))
    assert_allclose(model.predict(make(columns)), expected)


@pytest.mark.parametrize("named", ["from_dtype", ["kind"]])
def test_boosting_gets_its_categories(named):
    boosting = clone(BOOSTING).set_params(categorical_features=named)
    model = LagRegressor(boosting).fit(FRAME[:390], Y[:390])
    table = FRAME.assign(y=SERIES.shift(1)).rename(columns={"y": "y_lag1"})
    expected = clone(boosting).fit(table[1:390], Y[1:390])
    assert model.estimator_.is_categorical_.tolist() == [False, True, False]
    assert_allclose(model.predict(FRAME[390:]), expected.predict(table[390:]))


def test_a_regressor_that_would_take_a_slope_gets_indicators():
    theirs = AutoReg(Y, 1, exog=np.column_stack([np.eye(7)[CODES, 1:], FRAME["z"]])).fit()
    for regressor in (None, make_pipeline(StandardScaler(), LinearRegression()), one_hot("kind")):
        model = LagRegressor(regressor).fit(FRAME, Y)
        assert_allclose(model.predict(FRAME)[1:], theirs.fittedvalues)
    rows = LagRegressor().fit(FRAME, Y).summary().rows
    assert [row[0] for row in rows[:2]] == ["y_lag1", "kind=1"]
    assert_allclose([row[1] for row in rows], np.roll(theirs.params, -1))
    assert_allclose([row[2] for row in rows], np.roll(theirs.bse, -1) * np.sqrt(399 / 390))
    assert_allclose(model.resid_, np.append(np.nan, theirs.resid), atol=1e-10)


def test_a_pipeline_that_takes_levels_for_numbers_is_mentioned():
    scaler = make_column_transformer((StandardScaler(), ["y_lag1", "kind"]))
    with says("may be taking their levels for numbers"):
        LagRegressor(make_pipeline(scaler, Ridge())).fit(FRAME, Y)


def test_a_regressor_that_needs_an_array_still_gets_one():
    first_column = make_pipeline(FunctionTransformer(lambda X: X[:, :1]), LinearRegression())
    frame = FRAME[["y", "z"]]
    assert_allclose(
        LagRegressor(first_column).fit(frame, Y).resid_, LagRegressor().fit(Y).resid_, atol=1e-10
    )
    with pytest.raises(ValueError, match="column"):
        LagRegressor(one_hot("no such")).fit(FRAME, Y)


def test_missing_values_and_unseen_levels_reach_a_regressor_that_takes_them():
    frame = FRAME.copy()
    frame.iloc[5::9, 1] = np.nan
    frame.iloc[3::8, 2] = np.nan
    model = LagRegressor(BOOSTING).fit(frame[:390], Y[:390])
    table = frame.assign(y=SERIES.shift(1)).rename(columns={"y": "y_lag1"})
    expected = clone(BOOSTING).fit(table[1:390], Y[1:390]).predict(table[390:])
    assert_allclose(model.predict(frame[390:]), expected)
    assert_allclose(backtest(model, frame, Y, cv=TimeSeriesSplit(2, test_size=10))[390:], expected)
    assert model.score(frame[390:], Y[390:]) == pytest.approx(
        1 - np.mean((Y[390:] - expected) ** 2) / Y[390:].var()
    )
    missing = model.forecast(2, X=frame[390:392].assign(kind=np.nan))
    assert np.isfinite(missing.upper).all()
    with says("never saw"):
        assert_array_equal(model.forecast(2, X=frame[390:392].assign(kind=9)).mean, missing.mean)


@pytest.mark.parametrize("dtype", ["category", int])
def test_a_gap_is_bridged_with_a_level_that_the_encoder_knows(dtype):
    frame = FRAME.astype({"kind": dtype})
    model = LagRegressor(one_hot("kind")).fit(frame[:380], Y[:380])
    assert np.isfinite(model.predict(frame[390:], return_std=True)).all()
    with says("missing values in \\['kind'\\]"):
        forecast = model.forecast(2, X=frame[380:382].assign(kind=[np.nan, 1]))
    assert np.isnan(forecast.mean).tolist() == [True, False]


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2024-10-26", periods=80, freq="45min", tz="Europe/Berlin"),
        pd.date_range("1968-12-01", periods=80, freq="5D"),
        pd.bdate_range("2020-10-01", periods=80),
        pd.period_range("2001Q1", periods=80, freq="Q"),
    ],
)
def test_the_calendar_has_the_values_of_pandas(dates):
    model = LagRegressor(Recorder(), calendar=CALENDAR).fit(pd.Series(Y[:79], dates[:79]))
    model.forecast(1)
    given = pd.concat([model.estimator_.fitted_, model.estimator_.asked_])
    for name in CALENDAR:
        attribute = name.replace("dayof", "day_of_")
        expected = (
            getattr(dates, attribute) if hasattr(dates, attribute) else dates.isocalendar().week
        )
        assert given[name].tolist() == expected.tolist()[1:], name


def test_the_calendar_needs_no_future_x_and_crosses_gaps():
    by_hand = FRAME[["y"]].assign(hour=HOURS.hour)
    ours = LagRegressor(TREE, 2, calendar=["hour"]).fit(SERIES[:250])
    theirs = LagRegressor(TREE, 2).fit(by_hand[:250], Y[:250])
    expected = theirs.forecast(50, X=by_hand[250:300])  # in which the clocks change
    assert_array_equal(ours.forecast(50).upper, expected.upper)
    assert_array_equal(ours.predict(SERIES[299:300]), expected.mean[-1:])
    assert_array_equal(
        ours.forecast(9, history=SERIES[:100]).mean,
        theirs.forecast(9, X=by_hand[100:109], history=by_hand[:100]).mean,
    )
    assert_array_equal(
        ours.update([Y[250], np.nan]).forecast(30).mean,
        theirs.update(by_hand[250:252].assign(y=[Y[250], np.nan]))
        .forecast(30, X=by_hand[252:282])
        .mean,
    )
    assert_array_equal(
        backtest(ours, SERIES, cv=2, horizon=3), backtest(theirs, by_hand, Y, cv=2, horizon=3)
    )
    in_polars = pl.DataFrame({"when": HOURS[:250].tz_convert(None).to_numpy(), "y": Y[:250]})
    in_polars = in_polars.with_columns(pl.col("when").dt.convert_time_zone("Europe/Berlin"))
    assert_array_equal(clone(ours).fit(in_polars).forecast(50).mean, expected.mean)


def test_a_linear_regressor_gets_an_effect_for_each_hour():
    theirs = AutoReg(Y[:390], 1, exog=np.eye(24)[HOURS.hour[:390], 1:]).fit()
    expected = theirs.forecast(10, exog=np.eye(24)[HOURS.hour[390:], 1:])
    for regressor in (None, one_hot("hour")):
        model = LagRegressor(regressor, calendar=["hour"]).fit(SERIES[:390])
        assert_allclose(model.forecast(10).mean, expected)


def test_uneven_dates_are_asked_for():
    opening_hours = SERIES[(HOURS.hour >= 8) & (HOURS.hour < 14)]
    with says("not evenly spaced"):
        model = LagRegressor(Recorder(), calendar=["hour"]).fit(opening_hours[:-6])
    with pytest.raises(ValueError, match="Pass the dates of the steps"):
        model.forecast(1)
    with says("not evenly spaced"):
        holed = LagRegressor(Recorder(), calendar=["hour"]).fit(SERIES.drop(HOURS[[50, 90]]))
    with says("Pass the dates of the steps"):
        holed.forecast(1)
    model.forecast(1, X=pd.DataFrame(index=opening_hours.index[-6:-5]))
    assert model.estimator_.asked_["hour"].tolist() == [8]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit(Y), "X has none"),
        (lambda model: make_pipeline(StandardScaler(), model).fit(FRAME[["y"]], SERIES), "set_out"),
        (lambda model: model.fit(SERIES).predict(Y[:3]), "X has none"),
        (lambda model: model.fit(SERIES).forecast(2, history=Y[:9]), "history has none"),
        (lambda model: model.fit(FRAME.assign(hour=1), Y), "would make again"),
        (lambda model: model.set_params(calendar="hour").fit(SERIES), "must be a list"),
        (lambda model: model.set_params(calendar=["weekday"]).fit(SERIES), "dayofweek"),
        (lambda model: model.set_params(calendar=["day", "day"]).fit(SERIES), "twice"),
    ],
)
def test_misuse_of_the_calendar_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(LagRegressor(calendar=["hour"]))


def test_the_summary_of_a_regressor_without_coefficients():
    model = LagRegressor(TREE, calendar=["hour"]).fit(FRAME[["y"]])
    assert [row[0] for row in model.summary().rows] == ["y_lag1", "hour"]
    assert_allclose([row[1] for row in model.summary().rows], model.estimator_.feature_importances_)
    assert "permutation_importance" in LagRegressor(SVR()).fit(Y[:40]).summary()
