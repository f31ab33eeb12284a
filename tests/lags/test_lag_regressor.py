import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from statsmodels.tsa.ar_model import AutoReg

from skar import ARRegressor, LagFeatures, LagRegressor, TimeSeriesOrderSelector, backtest
from tests.inputs.cases import says
from tests.series import AR2, noise, simulate, walk, with_holes

TREE = DecisionTreeRegressor(max_depth=5, random_state=0)
Z = noise(300, 3)
FRAME = pd.DataFrame({"y": AR2 + Z, "z": Z}, pd.date_range("2024", periods=300))


def by_hand(model, past, steps, lags, windows=(), diff=0, regressors=None):
    values = list(past)
    for step in range(steps):
        changes = np.diff(np.array(values), diff)
        row = [changes[-k] for k in lags] + [changes[-w:].mean() for w in windows]
        row += [] if regressors is None else [regressors[step]]
        baseline = [0, values[-1], 2 * values[-1] - values[-2]][diff]
        names = getattr(model.estimator_, "feature_names_in_", None)
        rows = [row] if names is None else pd.DataFrame([row], columns=names)
        values.append(baseline + model.estimator_.predict(rows)[0])
    return values[len(past) :]


@pytest.mark.parametrize("diff", [0, 1, 2])
def test_the_forecast_is_a_recursion_by_hand(diff):
    model = LagRegressor(TREE, lags=[1, 7], windows=[3, 10], diff=diff)
    model.fit(FRAME[:290], FRAME["y"][:290])
    forecast = model.forecast(10, X=FRAME[290:])
    expected = by_hand(model, FRAME["y"][:290], 10, [1, 7], [3, 10], diff, Z[290:])
    assert_allclose(forecast.mean, expected)
    assert_allclose(model.predict(FRAME[290:].assign(y=np.nan)), expected)
    assert list(forecast.index) == list(FRAME.index[290:])


def test_with_regressors_it_is_autoreg():
    y = FRAME["y"].to_numpy()
    theirs = AutoReg(y[:290], 3, exog=Z[:290]).fit()
    for X in (FRAME, FRAME[["z"]]):
        model = LagRegressor(order=3).fit(X[:290], y[:290])
        assert_allclose([model.estimator_.intercept_, *model.estimator_.coef_], theirs.params)
        assert_allclose(model.forecast(10, X=X[290:]).mean, theirs.forecast(10, exog=Z[290:]))
        assert_allclose(model.predict(X[:290])[3:], theirs.fittedvalues)


@pytest.mark.parametrize("diff", [0, 1])
def test_with_holes_it_is_least_squares_on_the_complete_rows(diff):
    x = with_holes(simulate([0.6, 0.2], 2000), [50, 51, 700, 1900, 1902, 1950, 1998])
    model = LagRegressor(order=2, diff=diff).fit(x[:1800])
    plain = ARRegressor(2, method="ols", diff=diff).fit(x[:1800])
    assert_allclose(model.estimator_.coef_, plain.coef_)
    (mean, std), expected = (each.predict(x[1800:], return_std=True) for each in (model, plain))
    assert_allclose(mean, expected[0])
    assert_allclose(std, expected[1], rtol=0.06)
    forecast, expected = (each.update(x[1800:]).forecast(5) for each in (model, plain))
    assert_allclose(forecast.mean, expected.mean)
    assert_allclose(forecast.upper - forecast.lower, expected.upper - expected.lower, rtol=0.1)
    for horizon in (1, 4):
        assert_allclose(*(backtest(each, x, cv=2, horizon=horizon) for each in (model, plain)))


def test_holes_and_first_rows_work_for_an_estimator_that_refuses_nan():
    x = with_holes(AR2, [0, 1, 20, 22, 150, 299])
    model = LagRegressor(KNeighborsRegressor(), 3, windows=[5]).fit(x)
    assert model.estimator_.n_samples_fit_ == pd.Series(x).rolling(6).mean().count()
    assert np.isfinite([*model.predict(x), *model.forecast(3).lower]).all()
    assert np.isfinite(model.predict([np.nan, 1.0], history=[], return_std=True)).all()
    assert model.predict(x)[151] == pytest.approx(by_hand(model, x[100:150], 2, [1, 2, 3], [5])[1])


def test_a_missing_regressor_gives_nan():
    frame = FRAME.copy()
    frame.iloc[[100, 295], 1] = np.nan
    model = LagRegressor(order=2).fit(frame[:290], frame["y"][:290])
    assert np.flatnonzero(np.isnan(model.predict(frame))).tolist() == [100, 295]
    with says(r"missing values in \['z'\].*1 of the steps"):
        forecast = model.forecast(10, X=frame[290:])
    assert np.flatnonzero(np.isnan(forecast.upper)).tolist() == [5]


class Counting(LinearRegression):
    calls = 0

    def predict(self, X):
        Counting.calls += 1
        return super().predict(X)


def test_all_paths_and_origins_advance_together():
    model = LagRegressor(Counting(), 3).fit(AR2)
    assert model.forecast(1).se > 0  # which makes the held-out fits
    for call, most in (
        (lambda: model.forecast(12), 12),
        (lambda: model.forecast(12).to_frame(quantiles=[0.1, 0.9]), 24),
        (lambda: backtest(model, AR2, cv=2, horizon=6), 12),
        (lambda: backtest(make_pipeline(LagFeatures(3), Counting()), AR2, cv=2, horizon=6), 12),
        (lambda: model.predict(with_holes(AR2, slice(10, None, 10))), 2),
    ):
        Counting.calls = 0
        call()
        assert Counting.calls == most


def test_a_forests_intervals_come_from_held_out_errors():
    x = simulate([0.5], 300, seed=3)
    model = LagRegressor(RandomForestRegressor(15, random_state=0), 3).fit(x)
    assert np.std((x - model.predict(x))[3:]) < 0.6
    forecast = model.forecast(2)
    assert 0.95 < forecast.se[0] < 1.3
    assert_array_equal(model.forecast(2).upper, forecast.upper)
    assert (model.forecast(2, random_state=1).upper != forecast.upper).any()


def test_in_searches():
    cv, model = TimeSeriesSplit(3), LagRegressor(TREE)
    search = GridSearchCV(model, {"order": [1, 2, 3]}, cv=cv, scoring="neg_mean_squared_error")
    selector = TimeSeriesOrderSelector(model, orders=[1, 2, 3], cv=cv).fit(FRAME, FRAME["y"])
    expected = search.fit(FRAME, FRAME["y"]).cv_results_["mean_test_score"]
    assert_allclose(selector.cv_results_["mean_test_score"], expected)
    assert selector.forecast(2, X=Z[:2]).mean.shape == (2,)
    depths = GridSearchCV(LagRegressor(TREE, 2), {"estimator__max_depth": [1, 4]}, cv=cv)
    assert depths.fit(AR2, AR2).best_estimator_.estimator_.max_depth == 4


def test_differences_let_a_tree_follow_a_trend():
    x = walk(200) + 2 * np.arange(200)
    model = LagRegressor(TREE, 2, diff="auto").fit(x)
    assert model.diff_ == 1
    assert model.forecast(20).mean[-1] > x[-1] + 20


@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (LagRegressor(3), AR2, "order comes second"),
        (LagRegressor(ARRegressor()), AR2, "makes its own lags"),
        (LagRegressor(order=0), AR2, "1 or more"),
        (LagRegressor(lags=[]), AR2, "both empty"),
        (LagRegressor(windows=7), AR2, "list of sizes"),
        (LagRegressor(order=5), AR2[:6], "too short"),
    ],
)
def test_misuse_is_explained(model, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(x)


def test_what_a_short_or_holed_or_explosive_series_cannot_give():
    forecast = LagRegressor().fit(AR2[:5]).forecast(1)
    with pytest.warns(UserWarning, match="no intervals.*held-out rows"):
        assert np.isnan(forecast.upper)
    assert np.isfinite(forecast.mean)
    with pytest.warns(ConvergenceWarning, match="holes leave only"):
        LagRegressor(windows=[20]).fit(with_holes(AR2, slice(40, None, 15)))
    with pytest.raises(ValueError, match="explosive"):
        LagRegressor().fit(100.0 ** np.arange(12)).forecast(200)


def test_lag_features_with_lags_and_windows():
    y, lags = FRAME["y"], LagFeatures(lags=[7, 1], windows=[3]).set_output(transform="pandas")
    expected = pd.DataFrame(
        {
            "y_lag1": y.shift(1),
            "y_lag7": y.shift(7),
            "y_mean3": y.shift(1).rolling(3).mean(),
            "z": Z,
        }
    )
    pd.testing.assert_frame_equal(lags.fit_transform(FRAME[:200], y[:200])[7:], expected[7:200])
    pd.testing.assert_frame_equal(lags.transform(FRAME[200:]), expected[200:])
    with pytest.raises(ValueError, match="from a later row"):
        LagFeatures(lags=[1, 7], observed={0: 3}).fit(AR2[:-3, None], AR2[3:])


def test_lag_features_cannot_forecast_and_say_so():
    lags = LagFeatures(3).fit(AR2)
    lags.transform([np.nan])
    copy.copy(lags).set_params(order=1, lags=[7]).fit(AR2).transform([np.nan] * 7)
    with says("LagRegressor"):
        lags.transform([1.0, np.nan, np.nan])
