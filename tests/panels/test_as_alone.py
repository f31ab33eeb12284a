"""Each series of a panel gets what it would get alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.tree import DecisionTreeRegressor

from skar import ARMARegressor, ARRegressor, AutoForecaster, LagRegressor, PanelRegressor
from tests.frames import each_series, long_frame, split

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

ESTIMATORS = {
    "burg": ARRegressor("aic"),
    "ols": ARRegressor(3, method="ols", diff="auto"),
    "yule-walker": ARRegressor("bic", method="yule-walker", diff=1),
    "box-cox": ARRegressor(2, seasonal_diff=1, box_cox=0),
    "sarima": ARMARegressor(1, 0, seasonal_ma_order=1, seasonal_diff=1),
    "auto": AutoForecaster(),
    "lags": LagRegressor(DecisionTreeRegressor(max_depth=3, random_state=0), 2, windows=[3]),
}


@pytest.mark.parametrize("promo", [False, True])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_call_equals_that_of_the_series_alone(name, promo):
    estimator, close = ESTIMATORS[name], {"rtol": 1e-4 if name in ("sarima", "auto") else 1e-8}
    known, future = split(long_frame(3, 72, holes=0.03, promo=promo), 4)
    train, test = split(known, 6)
    panel = pickle.loads(pickle.dumps(PanelRegressor(estimator).fit(train)))
    mean, std = (pd.Series(each, test.index) for each in panel.predict(test, return_std=True))
    assert_allclose(panel.predict(test), mean)
    in_sample = pd.Series(panel.predict(train), train.index)
    options = {"X": future.drop(columns="y")} if promo else {}
    after_history = panel.forecast(4, history=known, level=0.9, **options)
    forecast = panel.update(test).forecast(4, level=0.9, **options)
    assert_allclose(after_history.upper, forecast.upper)
    table = forecast.to_frame().set_index(["unique_id", "ds"])
    for key, rows in each_series(pd.concat([known, future])):
        before, new, ahead = rows[:-10], rows[-10:-4], rows[-4:]
        alone = clone(estimator).fit(before, before["y"])
        own = test[test["unique_id"] == key].sort_values("ds").index
        assert_allclose([mean[own], std[own]], alone.predict(new, return_std=True), **close)
        own = train[train["unique_id"] == key].sort_values("ds").index
        assert_allclose(in_sample[own], alone.predict(before), **close)
        options = {"X": ahead[["promo"]]} if promo else {}
        expected = alone.update(new, new["y"]).forecast(4, level=0.9, **options).to_frame()
        assert_allclose(table.loc[key], expected, **close)
        assert_array_equal(table.loc[key].index, expected.index)
        extracted = panel.get_estimator(key).forecast(4, level=0.9, **options).to_frame()
        assert_allclose(extracted, expected, **close)
        assert_array_equal(extracted.index, expected.index)


def test_the_estimator_of_a_series_has_its_statistics():
    frame = long_frame()
    panel = PanelRegressor(ARRegressor("aic")).fit(frame)
    for key, rows in each_series(frame):
        own, alone = panel.get_estimator(key), ARRegressor("aic").fit(rows)
        for name in ("coef_", "coef_se_", "criterion_", "aic_", "resid_"):
            assert_allclose(getattr(own, name), getattr(alone, name), atol=1e-9)
        assert_allclose(own.predict(rows[20:30]), alone.predict(rows[20:30]))
    before = panel.forecast(2).mean
    panel.get_estimator("s000").update([1e3]).coef_[:] = 0
    assert_array_equal(panel.forecast(2).mean, before)


def test_a_history_that_starts_later_keeps_the_season():
    frame = long_frame(3, 96)
    recent = split(frame, 41)[1]
    panel = PanelRegressor(AutoForecaster()).fit(frame)
    forecast = panel.forecast(6, history=recent)
    for i, (key, rows) in enumerate(each_series(recent)):
        assert_allclose(
            forecast.mean[:, i], panel.get_estimator(key).forecast(6, history=rows).mean
        )


def test_the_bootstrap_is_that_of_each_series():
    frame, options = long_frame(2), {"interval": "bootstrap", "random_state": 1}
    forecast = PanelRegressor().fit(frame).forecast(3, **options)
    for i, (_, rows) in enumerate(each_series(frame)):
        assert_allclose(forecast.upper[:, i], ARRegressor().fit(rows).forecast(3, **options).upper)


def test_rows_without_values_are_forecast():
    train, test = split(long_frame(), 3)
    panel = PanelRegressor(ARRegressor(3)).fit(train[["unique_id", "ds"]], train["y"])
    test = test.sort_values(["unique_id", "ds"])
    assert_allclose(panel.predict(test), panel.forecast(3).to_frame()["mean"])
    last = test.groupby("unique_id").tail(1).assign(y=np.nan)
    assert_allclose(
        PanelRegressor(ARRegressor(3)).fit(train).predict(last), panel.forecast(3).mean[-1]
    )


@pytest.mark.parametrize("estimator", [ARRegressor(2), ARMARegressor(1, 1), AutoForecaster()])
def test_one_bad_series_never_stops_the_others(estimator):
    frame = long_frame(5, 40, shuffle=False)
    frame.loc[frame["unique_id"] == "s001", "y"] = np.nan
    frame.loc[frame.index[frame["unique_id"] == "s002"][3], "y"] = np.inf
    frame = frame.drop(frame.index[frame["unique_id"] == "s003"][1:])
    with pytest.warns(UserWarning, match="of 5 series could not be fitted"):
        panel = PanelRegressor(estimator).fit(frame)
    assert "NaN" in panel.failures_["s001"]
    assert "infinity" in panel.failures_["s002"]
    mean = panel.forecast(2).mean
    assert np.isnan(mean[:, 1:3]).all()
    good = frame[frame["unique_id"].isin(["s000", "s004"])]
    assert_allclose(
        mean[:, [0, 4]], PanelRegressor(estimator).fit(good).forecast(2).mean, rtol=1e-5
    )
    with pytest.raises(ValueError, match="has no model"):
        panel.get_estimator("s001")


def test_an_overflow_spoils_only_its_own_series():
    frame = long_frame(2, 40, shuffle=False)
    rows = frame["unique_id"] == "s001"
    frame.loc[rows, "y"] = 1.5 ** np.arange(rows.sum()) + frame.loc[rows, "y"]
    panel = PanelRegressor(ARRegressor(1, method="ols")).fit(frame)
    with pytest.warns(UserWarning, match="1 series could not be predicted.*'s001'.*explosive"):
        mean = panel.forecast(3000).mean
    assert np.isfinite(mean[:, 0]).all()
    assert np.isnan(mean[:, 1]).all()


def test_a_failed_call_loses_nothing():
    train, test = split(long_frame(), 3)
    train = train.copy()
    panel = PanelRegressor().fit(train)
    before, copy = pickle.dumps(panel), train.copy()
    with pytest.raises(ValueError, match="Pass only the new rows"):
        panel.update(pd.concat([test, train[:1]]))
    with pytest.raises(ValueError, match="None of the 5 series"):
        panel.fit(train.assign(y=np.nan))
    assert pickle.dumps(panel) == before
    pd.testing.assert_frame_equal(train, copy)
    train.loc[:, "y"] = 0.0
    assert pickle.dumps(panel) == before


def test_an_update_may_skip_series_and_steps():
    train, test = split(long_frame(), 4)
    late = test[test["unique_id"] == "s002"].sort_values("ds")[2:]
    panel = PanelRegressor().fit(train)
    before = panel.forecast(2)
    after = panel.update(late).forecast(2)
    alone = ARRegressor().fit(dict(each_series(train))["s002"]).update(late.set_index("ds")[["y"]])
    assert_allclose(after.mean[:, 2], alone.forecast(2).mean)
    assert_array_equal(after.index[:, 2], alone.forecast(2).index)
    assert_array_equal(np.delete(after.index, 2, 1), np.delete(before.index, 2, 1))
    assert_allclose(np.delete(after.mean, 2, 1), np.delete(before.mean, 2, 1))


def test_progress_changes_no_result(capsys):
    frame = long_frame()
    for estimator in (ARRegressor(2), ARRegressor(lags=[1, 12], method="ols")):
        shown = PanelRegressor(estimator, verbose=1).fit(frame)
        assert "Blocks of series" in capsys.readouterr().err
        assert_allclose(
            shown.forecast(2).mean, PanelRegressor(estimator).fit(frame).forecast(2).mean
        )


def test_a_forecast_plots_chosen_series():
    import matplotlib.pyplot as plt

    frame = long_frame()
    forecast = PanelRegressor().fit(frame).forecast(6)
    rows = dict(each_series(frame))["s003"]
    display = forecast.plot(series="s003")
    assert_array_equal(display.history, rows["y"][-30:])
    assert_array_equal(display.history_index, rows.index[-30:])
    assert_array_equal(display.index, forecast.index[:, 3])
    assert [each.ax_.get_ylabel() for each in forecast.plot(series=["s004", "s000"])] == [
        "s004",
        "s000",
    ]
    with pytest.raises(ValueError, match="must be an id"):
        forecast.plot(series=0)
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, f: p.forecast(2), r"has the regressors \['promo'\]"),
        (lambda p, f: p.forecast(2, X=f[["unique_id", "ds"]]), "lacks the regressors"),
        (lambda p, f: p.forecast(2, X=f.assign(unique_id="new")[:1]), "never saw"),
        (lambda p, f: p.forecast(2, X=pd.concat([f, f])), "several rows"),
        (lambda p, f: p.predict(f.assign(unique_id="new")[:1]), "never saw 1 of these ids"),
        (lambda p, f: p.update(f.drop(columns="y")), "y is needed too"),
        (lambda p, f: p.get_estimator("new"), "never saw"),
        (lambda p, f: p.predict(f.drop(columns="ds")), r"lacks \['ds'\]"),
        (lambda p, f: p.predict(f.assign(ds=f["ds"] + pd.Timedelta(days=3))), "between the steps"),
        (lambda p, f: p.predict(f[:1].assign(ds=7)), "same kind"),
    ],
)
def test_bad_calls(call, message):
    train, future = split(long_frame(promo=True), 2)
    with pytest.raises(ValueError, match=message):
        call(PanelRegressor().fit(train), future)


def test_missing_future_regressors_spoil_only_their_steps():
    train, future = split(long_frame(promo=True), 2)
    panel = PanelRegressor().fit(train)
    with pytest.warns(UserWarning, match=r"1 series, such as \['s001'\]"):
        mean = panel.forecast(2, X=future[future["unique_id"] != "s001"]).mean
    assert np.isnan(mean[:, 1]).all()
    assert_array_equal(np.delete(mean, 1, 1), np.delete(panel.forecast(2, X=future).mean, 1, 1))


def test_other_estimators_are_refused_with_the_remedy():
    with pytest.raises(TypeError, match="inside a LagRegressor"):
        PanelRegressor(DecisionTreeRegressor()).fit(long_frame())
    with pytest.raises(ValueError, match="needs an ARRegressor"):
        PanelRegressor(LagRegressor()).fit(long_frame()).forecast(1, interval="bootstrap")
    with pytest.raises(ValueError, match="this model has none"):
        PanelRegressor().fit(long_frame()).forecast(1, X=long_frame())
