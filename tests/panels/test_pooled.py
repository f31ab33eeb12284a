"""One model for all series, against least squares on a table that is built by hand."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import GammaRegressor, LinearRegression
from sklearn.tree import DecisionTreeRegressor

from skar import (
    ARMARegressor,
    ARRegressor,
    AutoForecaster,
    InputWarning,
    LagRegressor,
    PanelRegressor,
)
from tests.frames import each_series, from_columns, long_frame, split
from tests.series import noise


def scale_of(y):
    return y.diff(12).abs().mean()


def by_hand(frame, lags, *, diff=0, constant=True, regressors=()):
    """Least squares on the scaled series. They return to their means, so each has its own."""
    tables = []
    for _, rows in each_series(frame):
        y = (rows["y"] - constant * rows["y"].mean()) / scale_of(rows["y"])
        y = y.diff(diff) if diff else y
        tables.append(
            pd.concat([y, *(y.shift(lag) for lag in lags), rows[list(regressors)]], axis=1)
        )
    table = np.vstack([each.dropna().to_numpy() for each in tables])
    return LinearRegression(fit_intercept=constant).fit(table[:, 1:], table[:, 0])


@pytest.mark.parametrize(
    ("options", "lags", "diff"),
    [
        ({"order": 4}, [1, 2, 3, 4], 0),
        ({"order": 13, "fit_intercept": False}, range(1, 14), 0),
        ({"order": 2, "diff": 1}, [1, 2], 1),
        ({"order": 2, "seasonal_diff": 1}, [1, 2], 12),
        ({"lags": [1, 12]}, [1, 12], 0),
    ],
)
def test_the_pooled_ar_is_least_squares_on_scaled_series(options, lags, diff):
    frame = long_frame(8, holes=0.02)
    panel = PanelRegressor(ARRegressor(method="ols", **options), pooled=True).fit(frame)
    expected = by_hand(frame, lags, diff=diff, constant=options.get("fit_intercept", True))
    forecast = panel.forecast(5)
    for i, (key, rows) in enumerate(each_series(frame)):
        own = panel.get_estimator(key)
        assert_allclose(own.coef_[np.array(lags) - 1], expected.coef_, atol=1e-9)
        mean = rows["y"].mean() if options.get("fit_intercept", True) and not diff else 0
        intercept = expected.intercept_ * scale_of(rows["y"]) + mean * (1 - expected.coef_.sum())
        assert_allclose(own.intercept_, intercept, atol=1e-7)
        assert_allclose(forecast.upper[:, i], own.forecast(5).upper)


@pytest.mark.parametrize("method", ["burg", "yule-walker", "ols"])
def test_a_criterion_and_a_vote_choose_for_all(method):
    frame = long_frame(30, 80, freq="YS", shuffle=False)
    noise = pd.Series(np.random.default_rng(0).standard_normal(len(frame)))
    frame["y"] = noise.groupby(frame["unique_id"]).transform(
        lambda e: lfilter([1], [1, -1.5, 0.5], e)
    )
    panel = PanelRegressor(ARRegressor("bic", method=method, diff="auto"), pooled=True).fit(frame)
    own = panel.get_estimator("s007")
    assert (own.order_, own.diff_) == (1, 1)
    assert own.coef_[0] == pytest.approx(0.5, abs=0.06)


def test_the_pooled_ar_takes_regressors():
    train, future = split(long_frame(20, promo=True), 2)
    panel = PanelRegressor(ARRegressor(13, method="ols"), pooled=True).fit(train)
    effects = [panel.get_estimator(f"s{i:03}").exog_coef_[0] / (1 + i % 7) for i in range(20)]
    assert np.mean(effects) == pytest.approx(4, rel=0.05)
    rows = dict(each_series(future))["s003"]
    alone = panel.get_estimator("s003").forecast(2, X=rows[["promo"]])
    assert_allclose(panel.forecast(2, X=future).upper[:, 3], alone.upper)


class Counting(LinearRegression):
    calls = 0

    def predict(self, X):
        Counting.calls += 1
        return super().predict(X)


def test_pooled_lags_equal_a_recursion_by_hand_and_advance_together():
    train, future = split(long_frame(30, promo=True), 4)
    panel = PanelRegressor(LagRegressor(Counting(), 3), pooled=True).fit(train)
    expected, Counting.calls = by_hand(train, [1, 2, 3], regressors=["promo"]), 0
    future = future.sort_values(["unique_id", "ds"])
    predicted = panel.predict(future.drop(columns="y")).reshape(-1, 4)
    assert Counting.calls == 4
    assert_allclose(panel.forecast(4, X=future).mean.T, predicted)
    pasts, aheads = dict(each_series(train)), dict(each_series(future))
    for i, (key, rows) in enumerate(pasts.items()):
        path = list((rows["y"] - rows["y"].mean()) / scale_of(rows["y"]))
        for promo in aheads[key]["promo"]:
            path.append(expected.predict([[*path[:-4:-1], promo]])[0])
        assert_allclose(predicted[i], np.array(path[-4:]) * scale_of(rows["y"]) + rows["y"].mean())
    own, ahead = panel.get_estimator("s029"), aheads["s029"]
    assert_allclose(own.forecast(4, X=ahead[["promo"]]).mean, predicted[-1])
    mean, std = panel.predict(future, return_std=True)
    assert_allclose([mean[-4:], std[-4:]], own.predict(ahead, return_std=True))


@pytest.mark.parametrize("estimator", [ARRegressor(13), LagRegressor(order=13)])
def test_pooled_intervals_cover(estimator):
    train, future = split(long_frame(150, 70), 6)
    table = (
        PanelRegressor(estimator, pooled=True)
        .fit(train)
        .forecast(6, level=0.9)
        .to_frame()
        .merge(future)
    )
    assert 0.85 < table["y"].between(table["lower"], table["upper"]).mean() < 0.94


@pytest.mark.parametrize("estimator", [ARRegressor(3), LagRegressor(order=3), AutoForecaster()])
def test_a_new_series_is_served_from_its_own_past(estimator):
    frame = long_frame(4)
    panel = pickle.loads(pickle.dumps(PanelRegressor(estimator, pooled=True).fit(frame)))
    new = frame[frame["unique_id"] == "s001"].sort_values("ds").assign(unique_id="new")
    forecast = panel.forecast(3, history=new)
    assert forecast.columns == ["new"]
    assert_allclose(
        panel.forecast(3, history=new.assign(y=new["y"] * 100)).upper, forecast.upper * 100
    )
    if not isinstance(estimator, AutoForecaster):
        assert_allclose(forecast.mean[:, 0], panel.forecast(3).mean[:, 1])
    # No row bears on the prediction of an earlier one, not even through the scale.
    changed = new.assign(y=np.where(np.arange(len(new)) < 20, new["y"], 1e4))
    assert_allclose(panel.predict(changed)[:21], panel.predict(new)[:21])
    assert_allclose(
        panel.predict(new[-1:], history=new[:-1]), panel.forecast(1, history=new[:-1]).mean[0]
    )
    with pytest.raises(ValueError, match="pass it as history="):
        panel.predict(new.assign(y=np.nan))
    assert_allclose(panel.update(new).forecast(3).mean[:, -1], forecast.mean[:, 0])
    assert_allclose(panel.get_estimator("new").forecast(3).mean, forecast.mean[:, 0])


def test_pooling_adds_a_member_to_each_average():
    frame = long_frame(40, 30, shuffle=False)
    pooled, own = (
        PanelRegressor(AutoForecaster(), pooled=each).fit(frame) for each in (True, False)
    )
    average = pooled.get_estimator("s005")
    member = average.estimators_[-1]
    weight = average.weights_[-1]
    assert 0.2 < weight <= 1 / 3
    assert_allclose(
        member.coef_, by_hand(frame, range(1, member.order_ + 1), constant=False).coef_, atol=1e-8
    )
    expected = (1 - weight) * own.forecast(4).mean[:, 5] + weight * member.forecast(4).mean
    assert_allclose(pooled.forecast(4).mean[:, 5], expected)


def test_a_bad_series_stays_out_of_the_pool():
    frame = long_frame(shuffle=False)
    spoilt = frame.assign(y=frame["y"].mask(frame.index == frame.index[-3], np.inf))
    with pytest.warns(UserWarning, match="1 of 5 series"):
        mean = PanelRegressor(pooled=True).fit(spoilt).forecast(2).mean
    rest = PanelRegressor(pooled=True).fit(frame[frame["unique_id"] != "s004"])
    assert_allclose(mean[:, :4], rest.forecast(2).mean)
    assert np.isnan(mean[:, 4]).all()


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ARMARegressor(), "pooled=True takes"),
        (ARRegressor(method="mle"), "cannot have method='mle'"),
        (ARRegressor(box_cox=0), "cannot have box_cox"),
        (ARRegressor(method="burg"), "Set method='ols'"),
    ],
)
def test_what_cannot_be_pooled_is_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        PanelRegressor(estimator, pooled=True).fit(long_frame(promo=True))


@pytest.mark.parametrize("estimator", [ARRegressor(2), LagRegressor(order=2), AutoForecaster()])
@pytest.mark.parametrize(("level", "last"), [(500.0, 500.0), (0.0, 0.0), (500.0, 501.0)])
def test_a_flat_series_neither_spoils_the_pool_nor_is_spoilt_by_it(estimator, level, last):
    frame, panel = long_frame(), PanelRegressor(estimator, pooled=True)
    flat = (
        frame[frame["unique_id"] == "s000"]
        .sort_values("ds")
        .assign(unique_id="z", y=[level] * 59 + [last])
    )
    expected = panel.fit(frame).forecast(3)
    is_noted = last != level and not isinstance(estimator, AutoForecaster)
    with pytest.warns(ConvergenceWarning, match="moves far less") if is_noted else nullcontext():
        forecast = panel.fit(pd.concat([frame, flat])).forecast(3)
    assert_allclose(forecast.upper[:, :5], expected.upper, rtol=1e-6)
    assert_allclose(forecast.mean[:, 5], last, atol=1)
    assert_allclose(panel.get_estimator("z").forecast(3).upper, forecast.upper[:, 5])


def test_the_scale_of_a_new_series_grows_with_its_rows():
    frame = long_frame(shuffle=False)
    old, new = frame[frame["unique_id"] != "s000"], frame[frame["unique_id"] == "s000"]
    whole, pieces = (PanelRegressor(pooled=True).fit(old) for _ in range(2))
    assert_allclose(
        pieces.update(new[:2]).update(new[2:]).forecast(2).upper,
        whole.update(new).forecast(2).upper,
    )


@pytest.mark.parametrize("estimator", [ARRegressor(), LagRegressor()])
def test_a_regressor_in_the_units_of_its_series_keeps_its_effect(estimator):
    rng = np.random.default_rng(0)
    frame = long_frame(7, promo=True).rename(columns={"y": "value"})
    frame["y"] = 0.1 * frame["value"] * (1 + 0.01 * rng.standard_normal(len(frame)))
    train, test = split(frame, 5)
    panel = PanelRegressor(estimator, pooled=True).fit(train)
    assert np.abs(panel.predict(test) / test["y"] - 1).mean() < 0.012
    ahead = dict(each_series(test))["s004"].drop(columns="y")
    assert_allclose(
        panel.get_estimator("s004").forecast(5, X=ahead).mean, panel.forecast(5, X=test).mean[:, 4]
    )


def test_pooling_different_steps_is_doubted():
    frame = pd.concat([long_frame(2), long_frame(1, freq="QS").assign(unique_id="q")])
    with pytest.warns(InputWarning, match="different time steps"):
        PanelRegressor(pooled=True).fit(frame)


def shops(seed, lengths=(140,) * 20):
    """Each sells 50 on weekdays and 100 at weekends, and ends on a Sunday."""
    rng = np.random.default_rng(seed)
    frames = []
    for i, n in enumerate(lengths):
        days = pd.date_range(end="2024-05-19", periods=n)
        y = np.where(days.day_of_week > 4, 100, 50) * (1 + 0.05 * rng.normal(size=n))
        frames.append(pd.DataFrame({"unique_id": f"shop {i:02}", "ds": days, "y": y}))
    return pd.concat(frames, ignore_index=True)


WEEK = [50, 50, 50, 50, 50, 100, 100]


def test_a_barely_explosive_pooled_model_serves_a_history_shorter_than_its_lags():
    new = shops(9, [28]).assign(unique_id="new")
    model = ARRegressor(50, method="ols", fit_intercept=False)
    panel = PanelRegressor(model, pooled=True).fit(shops(1))
    assert not panel.get_estimator("shop 00").process_.is_stationary
    forecast = panel.forecast(7, history=new)
    assert_allclose(forecast.mean[:, 0], WEEK, rtol=0.1)
    assert (forecast.se[:, 0] < 10).all()


def test_a_short_series_is_scaled_like_the_others():
    trees = LagRegressor(DecisionTreeRegressor(max_depth=3, random_state=0), 7)
    panel = PanelRegressor(trees, pooled=True).fit(shops(0, [140] * 20 + [8]))
    assert_allclose(panel.forecast(7).mean[:, -1], WEEK, rtol=0.12)
    # Three days do not show the week, but they do show its size.
    panel = PanelRegressor(ARRegressor(7), pooled=True).fit(shops(0, [140] * 20 + [3]))
    assert_allclose(panel.forecast(7).mean[:, -1], 75, atol=32)
    assert_allclose(panel.forecast(7).mean[4:, -1], WEEK[4:], rtol=0.12)


def test_the_pooled_model_loses_its_weight_in_a_series_that_it_does_not_suit():
    frame = shops(0, [140] * 9)
    truth = 100 + 30 * np.sin(np.arange(154) * 2 * np.pi / 11)
    frame.loc[frame["unique_id"] == "shop 08", "y"] = truth[:140] + 0.3 * noise(140, 1)
    panel = PanelRegressor(AutoForecaster(), pooled=True).fit(frame)
    assert panel.get_estimator("shop 00").weights_[-1] > 0.25
    assert "pooled AR" not in panel.get_estimator("shop 08").summary()
    assert_allclose(panel.forecast(14).mean[:, -1], truth[140:], atol=1.5)


def test_a_wild_value_does_not_reach_the_pooled_member():
    frame = shops(2, [140] * 6)
    is_new = frame["ds"] == frame["ds"].max()
    panel = PanelRegressor(AutoForecaster(), pooled=True).fit(frame[~is_new])
    panel.update(frame[is_new].assign(y=2000.0))
    assert_allclose(panel.forecast(7).mean.mean(axis=1), WEEK, rtol=0.04)


def ar1_at_levels(levels, n=120, seed=0):
    rng = np.random.default_rng(seed)
    return levels + lfilter([1], [1, -0.6], rng.standard_normal((n, len(levels))), axis=0)


@pytest.mark.parametrize("levels", [np.full(50, 50.0), np.linspace(-40, 900, 50)])
@pytest.mark.parametrize("model", [ARRegressor(1), LagRegressor()])
def test_series_of_one_process_at_any_levels_give_its_coefficient(model, levels):
    values = ar1_at_levels(levels)
    panel = PanelRegressor(model, pooled=True).fit(from_columns(values[:-6]))
    own = panel.get_estimator(7)
    assert getattr(own, "estimator_", own).coef_[0] == pytest.approx(0.6, abs=0.04)
    forecast = panel.forecast(6)
    assert_allclose(own.forecast(6).mean, forecast.mean[:, 7])
    assert_allclose(own.forecast(6).se, forecast.se[:, 7], rtol=0.05)
    errors = np.abs(values[-6:] - forecast.mean).mean()
    assert errors < 0.9 * np.abs(values[-6:] - values[-7]).mean()
    new = from_columns(ar1_at_levels(np.array([300.0]), seed=1)).assign(unique_id=99)
    assert panel.forecast(30, history=new).mean[-1, 0] == pytest.approx(300, abs=0.7)


@pytest.mark.parametrize("model", [ARRegressor(1), LagRegressor()])
def test_own_means_leave_a_regressor_its_effect_if_its_level_differs_too(model):
    rng = np.random.default_rng(1)
    price = rng.uniform(5, 25, 40) + rng.standard_normal((120, 40))
    frame = from_columns(ar1_at_levels(rng.uniform(100, 200, 40)) - 2 * price)
    frame["price"] = price.T.ravel()
    panel = PanelRegressor(model, pooled=True).fit(frame, frame["y"])
    future = frame.groupby("unique_id").tail(1)
    future = future.assign(ds=future["ds"] + pd.Timedelta(days=1)).drop(columns="y")
    dearer = future.assign(price=future["price"] + 1)
    change = panel.forecast(1, X=dearer).mean - panel.forecast(1, X=future).mean
    # A regression on the last value and today's price only comes near to this process.
    assert change.mean() == pytest.approx(-2, abs=0.05 if isinstance(model, ARRegressor) else 0.25)


def test_series_that_wander_get_no_means_of_their_own():
    walks = 1000 + 20 * np.random.default_rng(0).standard_normal((40, 60)).cumsum(axis=0)
    panel = PanelRegressor(ARRegressor(1, method="ols"), pooled=True).fit(from_columns(walks))
    assert panel.get_estimator(0).coef_[0] > 0.99


def test_own_means_keep_a_positive_series_positive_for_the_estimator():
    rng = np.random.default_rng(0)
    frame = from_columns(rng.gamma(np.linspace(2, 80, 20), size=(100, 20)))
    panel = PanelRegressor(LagRegressor(GammaRegressor(), 2), pooled=True).fit(frame)
    assert panel.forecast(3).lower.min() > 0
