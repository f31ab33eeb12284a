"""Columns that were once misjudged, each with its right result."""

import copy

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import skar
from skar import ARMARegressor, ARRegressor, LagFeatures, TimeSeriesOrderSelector, backtest
from tests.brute_force import lag_matrix
from tests.inputs.cases import X, s, says, x, z
from tests.series import noise, with_holes

HOLED = s.mask(np.isin(np.arange(600), np.random.default_rng(0).choice(600, 20, replace=False)))


@pytest.mark.parametrize(
    ("features", "y"),
    [
        (X, s.clip(upper=s.quantile(0.97))),
        (X.round(1), s),
        (X + 0.35 * noise(600, 3)[:, None], s),
        (HOLED.fillna(HOLED.mean()).to_frame(), HOLED.interpolate().bfill()),
    ],
    ids=["clipped", "rounded", "noisy", "imputed"],
)
@pytest.mark.parametrize("scaler", ["passthrough", StandardScaler()])
def test_a_column_that_is_nearly_y(features, y, scaler):
    with says(r"nearly the same row's y.*observed=\{0: 0\}"):
        make_pipeline(scaler, ARRegressor()).fit(features, y)
    advised = make_pipeline(scaler, ARRegressor(observed={0: 0})).fit(features[:400], y[:400])
    honest = ARRegressor().fit(y[:400]).score(y[400:])
    assert advised.score(features[400:], y[400:]) == pytest.approx(honest, abs=0.06)


def test_the_series_mixed_into_components():
    pipeline = make_pipeline(StandardScaler(), PCA(), ARRegressor(2))
    with says("together give.*PCA"):
        pipeline.fit(X.assign(a=z, b=noise(600, 9)), s)


@pytest.mark.parametrize(
    "column",
    [
        s.diff(),
        s.diff(7),
        s.diff(52),
        s.pct_change(),
        s.rolling(5).mean(),
        s.rolling(90).mean(),
        s.rolling(5, center=True).mean(),
        s.rolling(3).max(),
        s.ewm(alpha=0.3).mean(),
        s.cumsum(),
        s.shift(-1),
        s > 50,
        s.diff() > 0,
        s.groupby(np.arange(600) // 7).transform("mean"),
    ],
)
def test_a_column_made_from_the_same_row(column):
    with says("'made'.*leaks"):
        ARRegressor().fit(X.assign(z=z, made=column), s)
    ARRegressor(observed={"y": 0}).fit(X.assign(z=z, made=column), s)


def test_a_very_strong_regressor_may_be_a_leak():
    with says("almost exactly.*asserts"):
        ARRegressor().fit(z[:, None], 1000 * z + x)


def test_the_advice_for_a_transformed_target_works():
    def logged(model):
        return TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)

    with pytest.raises(ValueError, match=r"make_pipeline\(FunctionTransformer\(np.log\), model"):
        logged(ARRegressor(3)).fit(X, s)
    model = logged(make_pipeline(FunctionTransformer(np.log), ARRegressor(3))).fit(X[:400], s[:400])
    expected = ARRegressor(3).fit(np.log(x[:400])).predict(np.log(x[400:]))
    assert_allclose(model.predict(X[400:]), np.exp(expected))


def test_an_imputer_on_x_with_an_interpolated_y():
    with says("nearly the same row's y"):
        make_pipeline(SimpleImputer(), ARRegressor()).fit(HOLED.to_frame(), HOLED.interpolate())


@pytest.mark.parametrize("lag", [3, 60])
def test_a_direct_target_names_its_remedies(lag):
    with says(rf"observed=\{{0: {lag}\}}.*horizon={lag}"):
        ARRegressor().fit(X[:-lag], s.shift(-lag).dropna())


@pytest.mark.parametrize("model", [ARRegressor(2), ARMARegressor()], ids=repr)
def test_a_direct_target_is_predicted_that_many_steps_ahead(model):
    features, y = with_holes(x, [450, 451])[:-3, None], x[3:]
    direct = copy.copy(model).set_params(observed={0: 3}).fit(features[:400], y[:400])
    mean, std = direct.predict(features[400:460], return_std=True)
    model.fit(y[:400])
    for row in (0, 1, 2, 20, 50, 51, 52, 53):
        expected = model.forecast(3, history=np.append(x[3:400], features[400 : 401 + row]))
        assert (mean[row], std[row]) == pytest.approx((expected.mean[2], expected.se[2]))
    assert_allclose(backtest(direct, x[:-3, None], y, cv=2), backtest(model, y, cv=2, horizon=3))


def test_lag_features_of_a_direct_target_come_from_earlier_rows():
    lags = LagFeatures(2, observed={0: 3}).fit(x[:-3, None], x[3:])
    assert list(lags.get_feature_names_out()) == ["y_lag3", "y_lag4"]
    assert_array_equal(lags.transform(x[:-3, None])[1:], np.column_stack([x[1:-3], x[:-4]]))


@pytest.mark.parametrize(
    "window",
    [
        lambda past: past.rolling(6).mean(),
        lambda past: past.rolling(60).mean(),
        lambda past: past.rolling(6).max(),
        lambda past: past.ewm(alpha=0.3).mean(),
    ],
)
def test_a_function_of_the_past_is_unknown_further_out(window):
    frame = X.assign(made=window(s.shift(1))).dropna()
    y, model = frame["y"], ARRegressor(max_history=5).fit(frame[:-6], frame["y"][:-6])
    backtest(ARRegressor(), frame, y, cv=2)
    model.forecast(1, X=frame[-6:-5])
    for call in (
        lambda: backtest(ARRegressor(), frame, y, cv=2, horizon=6),
        lambda: backtest(make_pipeline(StandardScaler(), ARRegressor()), frame, y, cv=2, horizon=6),
        lambda: backtest(make_pipeline(LagFeatures(), Ridge()), frame, y, cv=0.001, horizon=6),
        lambda: TimeSeriesOrderSelector(orders=[1, 2], cv=2, horizon=6).fit(frame, y),
        lambda: model.forecast(6, X=frame[-6:]),
        lambda: model.predict(frame[-6:].assign(y=np.nan)),
    ):
        with says(r"more than 1 step.*shift\(6\)"):
            call()
    backtest(ARRegressor(), X.assign(made=window(s.shift(6))), s, cv=2, horizon=6)


@pytest.mark.parametrize(
    "holed", [HOLED, s.mask(z > 1), (3 * HOLED).round()], ids=["20", "many", "integers"]
)
@pytest.mark.parametrize("scaler", ["passthrough", StandardScaler()])
def test_a_lag_table_with_breaks_gives_the_lag_regression(holed, scaler):
    table = pd.concat({k: holed.shift(k) for k in range(4)}, axis=1).dropna()
    for lags, y in ((table[[1, 2, 3]], table[0]), (table.to_numpy()[:, 1:], table[0].to_numpy())):
        model = make_pipeline(scaler, ARRegressor(3, method="ols")).fit(lags, y)
        expected = LinearRegression().fit(lags, y)
        assert model[-1].observed_ == {0: 1, 1: 2, 2: 3}
        assert_allclose(model[-1].coef_, expected.coef_, rtol=1e-8)
        assert_allclose(model.predict(lags), expected.predict(lags))
        assert_allclose(model[-1].resid_, y - expected.predict(lags), atol=1e-8)
        selector = TimeSeriesOrderSelector(
            ARRegressor(method="ols"), orders=[3], scoring="r2", cv=2
        )
        scores = cross_val_score(expected, lags, y, cv=TimeSeriesSplit(2))
        assert selector.fit(lags, y).best_score_ == pytest.approx(scores.mean())


@pytest.mark.parametrize("n_moves", [3, 5, 25, 100])
def test_the_lags_of_a_series_that_seldom_moves(n_moves):
    y = np.repeat(x[: n_moves + 1], 12)
    for depth in (1, 3):
        model = ARRegressor().fit(lag_matrix(y, depth), y[depth:])
        assert model.observed_ == {i: i + 1 for i in range(depth)}


def test_the_series_is_not_taken_for_its_future_regressor():
    frame = X.assign(z=z)
    with pytest.raises(ValueError, match="the regressors are"):
        ARRegressor().fit(frame[:400], s[:400]).forecast(2, X=frame["y"][400:402])


def test_two_columns_of_one_name():
    lags = pd.concat([s.shift(1), s.shift(2)], axis=1)
    model = ARRegressor(2).fit(lags[:400], s[:400])
    assert model.observed_ == {0: 1, 1: 2}
    assert_allclose(model.predict(lags[400:]), ARRegressor(2).fit(x[:400]).predict(x[400:]))
    assert TimeSeriesOrderSelector(orders=[1, 2], cv=2).fit(lags, s).n_features_in_ == 2
    with pytest.raises(ValueError, match="several columns named"):
        ARRegressor(observed={"y": 1}).fit(lags, s)


def test_one_regressor_as_a_series_and_one_observation_as_a_number():
    frame = X.assign(z=z)
    model, plain = (
        ARRegressor().fit(frame.z[:400], s[:400]),
        ARRegressor().fit(z[:400, None], x[:400]),
    )
    assert_allclose(model.predict(frame.z[400:]), plain.predict(z[400:, None]))
    assert_allclose(model.update(0.5, 3.0).resid_, plain.update([[0.5]], [3.0]).resid_)
    assert (
        ARRegressor().fit(s).update(3.0).resid_[-1] == ARRegressor().fit(x).update([3.0]).resid_[-1]
    )
    model = ARRegressor().fit(frame[:400], s[:400])
    expected = copy.copy(model).update(frame[400:401]).resid_
    for row in (frame.iloc[400], frame.to_numpy()[400]):
        assert_array_equal(copy.copy(model).update(row, x[400]).resid_, expected)


def test_hidden_values_are_missing():
    holed = with_holes(x, [5, 300])
    encoded = pa.array(x, mask=np.isnan(holed)).dictionary_encode()
    for data in (
        da.from_array(np.ma.masked_array(x, np.isnan(holed)), 100),
        encoded,
        pa.chunked_array([encoded]),
        pa.table({"y": encoded}),
        pd.Series(pd.arrays.ArrowExtensionArray(encoded)),
        pd.Series(holed, dtype="category"),
    ):
        assert_array_equal(ARRegressor().fit(data).resid_, ARRegressor().fit(holed).resid_)


def fit_in_a_worker(series):
    return type(series), ARRegressor().fit(series)


@pytest.mark.xdist_group("processes")
def test_an_array_that_joblib_maps_gives_the_serial_fit():
    long = noise(200_000)
    with joblib.parallel_config("multiprocessing"):
        ((kind, model),) = joblib.Parallel(2)([joblib.delayed(fit_in_a_worker)(long)])
    assert kind is np.memmap
    assert_array_equal(model.resid_, ARRegressor().fit(long).resid_)


def test_wide_and_nested_polars_types():
    counts = (10 * x).astype(int)
    for data in (pl.Series(counts).cast(pl.Int128), pl.DataFrame({"y": counts}).cast(pl.Int128)):
        assert_array_equal(ARRegressor().fit(data).coef_, ARRegressor().fit(counts).coef_)
    for column in (pl.Series(np.ones((9, 2))), pl.Series([{"a": 1.0}] * 9), pl.Series([[1.0]] * 9)):
        for data in (column, column.to_frame()):
            with pytest.raises(TypeError, match="not single numbers"):
                ARRegressor().fit(data)


def test_the_summary_says_how_x_was_read():
    frame = X.assign(before=s.shift(1), z=z, w=noise(600, 9)).rename_axis("day").reset_index()
    notes = " ".join(ARRegressor().fit(frame, frame["y"]).summary().notes)
    assert "'y' is the series; 'before' is the series at lag 1; 'z', 'w' are regressors" in notes
    assert "'day' tells the time. The time step is 1 day." in notes
    assert "X is the series. The time step is one row" in " ".join(
        ARRegressor().fit(x).summary().notes
    )


def test_a_warning_that_is_an_error_leaves_the_model_as_it_was():
    model = ARRegressor().fit(s[:400])
    with pytest.raises(skar.InputWarning):
        model.fit(X.round(1), s)
    with pytest.raises(skar.InputWarning):
        model.update(s.iloc[[400, 403]])
    assert len(model.resid_) == 400


@pytest.mark.parametrize("seed", range(3))
def test_small_counts_do_not_incriminate_the_calendar(seed):
    rng = np.random.default_rng(seed)
    hours = pd.date_range("2024", periods=1248, freq="h")
    level = np.exp(
        3.5 + 2.5 * np.cos(2 * np.pi * (hours.hour - 16) / 24) + rng.normal(0, 0.4, 1248)
    )
    is_open = (hours.hour >= 8) & (hours.hour < 20) & (hours.day != 14)
    for frame in (
        pd.DataFrame({"y": rng.poisson(level), "weekday": hours.day_of_week}),
        pd.DataFrame({"y": rng.poisson(9 * is_open), "open": is_open}),
    ):
        ARRegressor().fit(frame[:1200], frame["y"][:1200]).forecast(48, X=frame[1200:])


def test_a_flag_of_whether_a_sparse_series_sold_anything_is_a_leak():
    sales = np.random.default_rng(0).poisson(1.5, 300)
    with says("computed from y"):
        ARRegressor().fit(np.column_stack([sales, sales > 0]), sales)
