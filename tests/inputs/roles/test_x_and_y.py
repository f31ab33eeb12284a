import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    PolynomialFeatures,
    PowerTransformer,
    QuantileTransformer,
    StandardScaler,
)

from skar import ARFIMARegressor, ARMARegressor, ARRegressor, LagFeatures, LagRegressor
from tests import brute_force
from tests.brute_force import lag_matrix
from tests.inputs.cases import says
from tests.series import AR2, A, B, noise, simulate, walk, with_holes

TRAIN, NEW = AR2[:250], AR2[250:]
MODEL = ARRegressor(2).fit(TRAIN)
ONE_STEP = brute_force.recursion(MODEL.coef_, MODEL.intercept_, TRAIN, NEW)
TEMP = 3 * noise(300, 7)
FRAME = pd.DataFrame({"sales": AR2 + 2 * TEMP, "temp": TEMP})


@pytest.mark.parametrize(
    "arguments",
    [(TRAIN,), (None, TRAIN), (TRAIN, TRAIN), (TRAIN[:, None], TRAIN), (TRAIN, TRAIN[:, None])],
)
def test_the_bare_series(arguments):
    model = ARRegressor(2).fit(*arguments)
    assert model.observed_ == {0: 0}
    assert_allclose(model.predict(NEW), ONE_STEP)
    r2 = 1 - np.mean((NEW - ONE_STEP) ** 2) / NEW.var()
    assert (model.score(NEW), model.score(NEW[:, None], NEW)) == pytest.approx((r2, r2))


@pytest.mark.parametrize(
    "scaler", [StandardScaler(), MinMaxScaler(), FunctionTransformer(np.negative)]
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_the_series_behind_a_scaler(scaler, dtype, tolerance):
    X = AR2[:, None].astype(dtype)
    pipeline = make_pipeline(scaler, ARRegressor(2)).fit(X[:250], TRAIN)
    assert_allclose(pipeline.predict(X[250:]), ONE_STEP, atol=tolerance)
    assert_allclose(pipeline.predict(X[:250]), MODEL.predict(TRAIN), atol=tolerance)
    assert_allclose(pipeline.predict(np.full((3, 1), np.nan)), MODEL.forecast(3).mean)


@pytest.mark.parametrize("library", [pd, pl])
def test_the_series_and_a_regressor(library):
    frame = library.DataFrame(FRAME.to_dict("list"))
    model = ARRegressor(2).fit(frame[:250], frame["sales"][:250])
    effect = model.exog_coef_[0] * TEMP
    errors = FRAME["sales"].to_numpy() - effect
    expected = brute_force.recursion(model.coef_, model.intercept_, errors[:250], errors[250:])
    assert (model.observed_, list(model.feature_names_in_)) == ({0: 0}, ["sales", "temp"])
    assert type(model.predict(frame[250:])) is np.ndarray
    assert_allclose(model.predict(frame[250:]), expected + effect[250:])
    for history in (frame[:270], (frame[:270], frame["sales"][:270])):
        assert_allclose(model.predict(frame[270:], history=history), (expected + effect[250:])[20:])
    for future in (
        frame[250:251],
        frame[["temp"]][250:251],
        TEMP[250:251],
        FRAME.to_numpy()[250:251],
    ):
        assert_allclose(model.forecast(1, X=future).mean, expected[0] + effect[250])


@pytest.mark.parametrize("lags", [[1], [1, 2], [3, 1, 2], [5, 4, 3, 2, 1]])
@pytest.mark.parametrize("scaler", ["passthrough", StandardScaler()])
def test_a_lag_table_in_any_column_order(lags, scaler):
    X, y = lag_matrix(AR2, 5)[:, np.array(lags) - 1], AR2[5:]
    pipeline = make_pipeline(scaler, ARRegressor(2)).fit(X[:245], y[:245])
    assert pipeline[-1].observed_ == dict(enumerate(lags))
    assert_allclose(pipeline.predict(X[245:]), ARRegressor(2).fit(AR2[5:250]).predict(NEW))
    if len(lags) > 1:  # each row holds all that it needs, so the rows may come in any order
        rows = np.random.default_rng(0).permutation(295)
        assert_allclose(pipeline.predict(X[rows]), pipeline.predict(X)[rows])


def test_lags_by_shift_with_breaks_and_a_far_lag():
    series = pd.Series(simulate([0.5], 1000))
    X = pd.concat({f"lag{k}": series.shift(k) for k in (2, 168, 1)}, axis=1)
    assert ARRegressor(2).fit(X, series).observed_ == {0: 2, 2: 1}
    kept = np.r_[:400, 600:1000]
    assert ARRegressor(2).fit(X.iloc[kept], series.iloc[kept]).observed_ == {0: 2, 2: 1}


def test_lags_of_series_whose_lags_look_alike():
    for x in (np.arange(50.0), 10 + 64 * 0.9 ** np.arange(50), np.cumsum(walk(300))):
        model = ARRegressor(method="ols").fit(lag_matrix(x, 2), x[2:])
        assert model.observed_ == {0: 1, 1: 2}


def test_regressors_alone_give_a_forecast():
    time = np.arange(260.0)[:, None]
    model = ARRegressor(2).fit(time[:250], TRAIN + 0.1 * time[:250, 0])
    forecast = model.forecast(10, X=time[250:])
    assert model.observed_ == {}
    assert_allclose(model.predict(time[250:], return_std=True), [forecast.mean, forecast.se])
    assert_allclose(model.predict(time)[2:250], (TRAIN + 0.1 * time[:250, 0] - model.resid_)[2:])
    assert_allclose(model.predict(time)[250:], forecast.mean)


def test_nan_rows_are_missing_values():
    rows = with_holes(NEW, [3, 4, 10, *range(40, 50)])
    mean, std = MODEL.predict(rows, return_std=True)
    assert_allclose(mean, brute_force.recursion(MODEL.coef_, MODEL.intercept_, TRAIN, rows))
    assert_allclose(std[:4], np.sqrt(MODEL.sigma2_))
    assert_allclose(std[40:], MODEL.forecast(10).se)


def test_a_row_with_a_missing_regressor_is_left_out():
    X, y = with_holes(FRAME, (100, 1)), FRAME["sales"].to_numpy()
    model = ARRegressor(2).fit(X, y)
    assert_allclose(model.coef_, ARRegressor(2).fit(FRAME, with_holes(y, 100)).coef_)
    assert np.argwhere(np.isnan(model.predict(X, return_std=True))).tolist() == [[0, 100], [1, 100]]
    assert model.score(X, y) > 0.9


def test_history_comes_first():
    model = ARRegressor(1, method="ols").fit(B)
    assert_allclose(model.predict([20, 0], history=[2, 4]), [7, 15])
    assert_allclose(model.predict(B, history=[0]), [5, 42, 26, 18, 14])
    assert_allclose(model.predict([20, 0], history=[]), [np.mean(B), 15])
    assert_allclose(model.forecast(2, history=[30]).mean, [20, 15])


def test_history_reaches_further_back_than_a_lag_table():
    model = ARRegressor(2).fit(AR2[:249, None], AR2[1:250])
    expected = brute_force.recursion(model.coef_, model.intercept_, AR2[:270], AR2[270:])
    assert_allclose(model.predict(AR2[269:-1, None], history=AR2[:270]), expected)
    assert_allclose(model.predict(AR2[269:-1, None])[1:], expected[1:])
    assert_allclose(model.predict([[0.0]], history=AR2[:270]), expected[0])


def test_rows_that_begin_with_the_training_data_get_fitted_values():
    assert_allclose(MODEL.predict(AR2)[250:], ONE_STEP)
    assert_allclose(MODEL.predict(AR2), MODEL.predict(AR2, history=[]))


@pytest.mark.parametrize("x", [A + 1000, walk(500) + 1000])
@pytest.mark.parametrize("settings", [{}, {"method": "ols"}, {"diff": 1}, {"diff": 2}])
def test_the_first_rows_do_not_wreck_the_score(x, settings):
    model = ARRegressor(10, **settings).fit(x)
    predictions = model.predict(x)
    assert predictions.shape == (500,)
    assert np.isfinite(predictions).all()
    assert model.score(x) > 1 - np.mean((x - predictions)[12:] ** 2) / x.var() - 0.03


@pytest.mark.parametrize(
    "model",
    [ARRegressor(3), ARRegressor(2, method="mle", diff=1), ARMARegressor(), ARFIMARegressor(1)],
    ids=repr,
)
@pytest.mark.parametrize("columns", [["sales"], ["sales", "temp"]])
@pytest.mark.filterwarnings("ignore:The estimate d")
def test_nothing_leaks(model, columns):
    X = FRAME[columns].to_numpy()
    model.fit(X[:250], X[:250, 0])

    @given(st.integers(0, 49), st.floats(-1e3, 1e3) | st.just(np.nan), st.sampled_from([None, []]))
    def check(t, value, history):
        changed = X[250:].copy()
        changed[t, 0] = value
        before, after = (model.predict(each, history=history) for each in (X[250:], changed))
        assert_allclose(after[: t + 1], before[: t + 1], rtol=1e-12, atol=1e-12)

    check()


@pytest.mark.parametrize(
    "transformer",
    [
        PolynomialFeatures(3),
        PowerTransformer(),
        QuantileTransformer(n_quantiles=50),
        FunctionTransformer(np.log),
        FunctionTransformer(np.sin),
    ],
)
@pytest.mark.parametrize("y", [A, np.cumsum(np.abs(noise(500))) / 50], ids=["steady", "rising"])
def test_a_function_of_y_is_refused(transformer, y):
    with pytest.raises(ValueError, match=r"leak.*observed="):
        make_pipeline(transformer, ARRegressor()).fit(y[:, None], y)


def test_a_rounded_copy_of_y_is_refused():
    with pytest.raises(ValueError, match="leak"):
        ARRegressor().fit(A.round(2)[:, None], A)


def test_true_regressors_are_no_leak():
    time, rising, step = np.arange(500.0), np.cumsum(np.abs(noise(500))), np.arange(500) % 7 == 0
    for X, y in (
        (np.column_stack([time, time**2, np.log1p(time)]), rising),
        (noise(500, 1)[:, None], 5 * noise(500, 1) + A),
        (step[:, None], 1000 * step + A),
    ):
        assert ARRegressor().fit(X, y).observed_ == {}


def test_observed_says_it_outright():
    y = FRAME["sales"]
    for observed in ({"sales": 0}, {0: 0}):
        for target in (y, None):
            model = ARRegressor(2, observed=observed).fit(FRAME, target)
            assert_allclose(model.predict(FRAME), ARRegressor(2).fit(FRAME, y).predict(FRAME))
    assert ARRegressor(observed={}).fit(A[:-1, None], A[1:]).exog_coef_.shape == (1,)
    assert ARRegressor(observed={}).fit(A[:, None] ** 2, A).observed_ == {}
    assert ARRegressor(observed={0: 7}).fit(A[:-7, None], A[7:]).observed_ == {0: 7}
    assert ARRegressor(observed={0: 0}).fit(A[:, None] + noise(500, 3) / 9, A).observed_ == {0: 0}


WITH_TEMP = ARRegressor().fit(FRAME, FRAME["sales"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ARRegressor().fit(np.arange(500), A), "1-D but is not the series"),
        (lambda: ARRegressor().fit(FRAME["sales"], FRAME), "swapped"),
        (lambda: ARRegressor().fit(FRAME["sales"], FRAME[["temp"]]), "swapped"),
        (lambda: ARRegressor().fit(FRAME), "which is the series"),
        (lambda: ARRegressor().fit(None), "is None"),
        (lambda: ARRegressor().fit(A, A[1:]), "500 rows and y has 499"),
        (lambda: ARRegressor(observed="all").fit(A), "'auto' or a dict"),
        (lambda: ARRegressor(observed={"x": 0}).fit(FRAME), "names the column 'x'"),
        (lambda: ARRegressor(observed={}).fit(A), "Pass y"),
        (
            lambda: ARRegressor(observed={0: 0}).fit(100 * noise(500, 1)[:, None], A),
            "Correct the lag",
        ),
        (lambda: WITH_TEMP.predict(FRAME[["temp", "sales"]]), "feature names should match"),
        (lambda: WITH_TEMP.predict(A), "expecting 2 features"),
        (lambda: WITH_TEMP.predict(FRAME, history=A), "history needs their values"),
        (lambda: WITH_TEMP.forecast(3), r"regressors \['temp'\]"),
        (lambda: WITH_TEMP.forecast(3, X=FRAME[:2]), "a row per step"),
        (lambda: WITH_TEMP.forecast(3, X=FRAME[["sales"]][:3]), "lacks the regressors"),
        (lambda: WITH_TEMP.update(None, A), "needs X beside y"),
        (lambda: MODEL.forecast(3, X=NEW[:3]), "history="),
        (lambda: MODEL.score([np.nan] * 3), "nothing to score"),
        (lambda: MODEL.score(NEW, sample_weight=[1]), "needs 50 values"),
        (lambda: ARRegressor().fit(A[:-1, None], A[1:]).update([[1.0]]), "y is needed"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_column_vector_y_beside_a_table_warns():
    with pytest.warns(DataConversionWarning):
        ARRegressor().fit(FRAME, FRAME[["sales"]])


@pytest.mark.parametrize("X", [np.zeros((98, 1)), np.eye(7)[np.arange(98) % 7]])
def test_an_x_that_could_equally_be_its_own_future_warns(X):
    model = ARRegressor(1).fit(X, A[:98])
    with pytest.warns(UserWarning, match="would look the same"):
        assert_allclose((A[:98] - model.predict(X))[1:], model.resid_[1:])
    assert_allclose(model.predict(X[:14]), model.forecast(14, X=X[:14]).mean)


def test_each_row_of_a_shuffled_lag_table_stands_alone():
    table, rows = lag_matrix(AR2, 2), np.random.default_rng(0).permutation(298)[:20]
    model = ARRegressor(2).fit(table, AR2[2:])
    mean, std = model.predict(table[rows], return_std=True)
    assert_allclose(mean, model.intercept_ + table[rows] @ model.coef_)
    assert_allclose(std**2, model.sigma2_)


def test_the_lags_of_a_straight_line_are_told_apart():
    line = np.arange(50.0)
    model = ARRegressor(1, method="ols").fit(lag_matrix(line, 3)[:, ::-1], line[3:])
    assert model.observed_ == {0: 3, 1: 2, 2: 1}
    assert_allclose(model.predict([[47, 48, 49]]), [50])


@pytest.mark.parametrize("kind", [ARRegressor, LagRegressor, LagFeatures])
def test_an_order_beside_lags_is_said_to_have_no_effect(kind):
    with says("order=2 has no effect"):
        kind(order=2, lags=[1, 24]).fit(simulate([0.5], 100))


def test_a_frame_of_several_columns_as_y_is_refused_for_that():
    frame = pd.DataFrame({"a": simulate([0.5], 50), "b": noise(50, 1)})
    with pytest.raises(ValueError, match="one series, but has 2 columns"):
        ARRegressor(2).fit(frame, frame)
