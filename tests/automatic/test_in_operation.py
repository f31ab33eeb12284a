"""`AutoForecaster` on series as businesses have them: closed, spiked, shifted and on local time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import TimeSeriesSplit

from skar import (
    ARRegressor,
    AutoForecaster,
    PanelRegressor,
    backtest,
    check_stationarity,
)
from skar.datasets import load_airline
from skar.filtering.origins import Origins, Series

AIR = load_airline().data
NOISE = np.random.default_rng(0).normal(size=4000)
PATTERN = 100 + 10 * np.sin(np.arange(200) * np.pi / 6)
MONTHS = PATTERN[:60] + 2 * NOISE[:60]


def dated(values, freq="D", start="2024-01-01", tz=None):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq, tz=tz))


def changed(values, rows, new):
    values = np.array(values, float)
    values[rows] = new
    return values


def shop(n=280):
    """It grows from 50 to 400, and is closed at weekends and on flagged days."""
    days = np.arange(n)
    flag = days % 45 == 2
    sales = np.linspace(50, 400, n) * (1 + 0.05 * NOISE[:n]) * (days % 7 < 5) * ~flag
    return dated(flag.astype(float)).to_frame("holiday"), dated(sales)


def commuters(start, n):
    """Berlin hours with a peak at 08:00."""
    hours = pd.date_range(start, periods=n, freq="h", tz="Europe/Berlin")
    return pd.Series(20 + 50 * np.exp(-((hours.hour.to_numpy() - 8.0) ** 2)) + NOISE[:n], hours)


def test_a_run_of_zeros_is_a_closure_and_the_shop_reopens_at_its_level():
    fitted = AutoForecaster().fit(np.r_[AIR, 0, 0, 0, 0])
    updated = AutoForecaster().fit(AIR).update(np.zeros(36))
    for model in (fitted, updated):
        assert_array_equal(model.forecast(12).mean, 0)
        assert_array_equal(model.forecast(12).lower, 0)
        assert "closed" in model.summary()
        assert len(model.outliers_) == 0
    # The longer it has been closed, the less a reopening is expected.
    assert updated.forecast(1).upper[0] == 0
    assert fitted.forecast(1).upper[0] > 400
    reopened, missing = (
        AutoForecaster().fit(changed(AIR, slice(130, 137), each)) for each in (0, np.nan)
    )
    assert_allclose(reopened.forecast(12).mean, missing.forecast(12).mean)


def test_the_zeros_of_small_counts_are_ordinary_values():
    counts = np.r_[np.random.default_rng(1).poisson(0.7, 200), 0, 0, 0, 0]
    model = AutoForecaster().fit(counts)
    assert_allclose(model.forecast(5).mean, 0.7, atol=0.25)
    assert (model.period_, len(model.outliers_)) == (1, 0)


def test_days_that_are_always_closed_or_flagged_so_are_zero():
    X, y = shop()
    model = AutoForecaster().fit(X[:-14], y[:-14])
    forecast = model.forecast(14, X=X[-14:])
    is_closed = y[-14:].to_numpy() == 0
    assert (model.period_, is_closed.sum()) == (7, 4)
    assert_array_equal(forecast.upper[is_closed], 0)
    assert_allclose(
        forecast.mean[~is_closed], np.linspace(50, 400, 280)[-14:][~is_closed], rtol=0.06
    )
    assert model.forecast(1, X=[[1.0]]).upper[0] == 0
    assert model.forecast(1, X=[[0.0]]).lower[0] > 300
    with pytest.raises(ValueError, match="regressors"):
        model.forecast(1)


def test_a_closed_day_can_open_and_places_a_bare_history():
    week = np.array([1, 1, 1, 1, 1, 1, 0])
    values = (100 + NOISE[:140]) * np.resize(week, 140)
    model = AutoForecaster().fit(values[:70])
    assert_array_equal(model.forecast(7, history=values[75:101]).mean > 0, np.roll(week, -3))
    assert model.update(100 + NOISE[200:207]).forecast(7).mean[-1] == 0
    assert_allclose(model.update(100 + NOISE[207:214]).forecast(7).mean, 100, rtol=0.05)


def test_paths_and_quantiles_of_a_closure_agree_also_when_stored():
    forecast = AutoForecaster().fit(np.r_[AIR, 0, 0, 0, 0]).forecast(6, level=0.9)
    forecast = pickle.loads(pickle.dumps(forecast))
    assert_allclose(forecast.quantile(0.95), forecast.upper)
    paths = forecast.sample(20_000, random_state=0)
    assert_allclose((paths > forecast.upper[:, None]).mean(axis=1), 0.05, atol=0.006)
    assert_allclose(np.sqrt((paths**2).mean(axis=1)), forecast.se, rtol=0.05)
    total = forecast.cumsum().upper[-1]
    assert total == pytest.approx(np.quantile(paths.sum(axis=0), 0.95), rel=0.05)


def test_growth_and_decay_can_be_proportional():
    for rate in (0.8, 1.05):
        path = 1000 * rate ** np.arange(26)
        assert_allclose(AutoForecaster().fit(path[:20]).forecast(6).mean, path[20:], rtol=0.01)


def test_a_series_that_has_never_been_negative_stays_so():
    falling = [100, 91, 83, 70, 62, 55, 41, 33, 24, 15, 9, 4]
    assert AutoForecaster().fit(falling).forecast(6).lower.min() >= 0
    assert AutoForecaster(box_cox=None).fit(falling).forecast(6).mean[-1] < -20


def test_growth_is_damped_far_ahead():
    level = np.r_[np.full(400, 1000.0), np.full(150, 100.0), np.geomspace(100, 1700, 50)]
    y = dated(level * np.resize([1, 1, 1, 1, 1.2, 0.8, 0.7], 600) * (1 + 0.03 * NOISE[:600]))
    forecast = AutoForecaster().fit(y).forecast(365)
    assert y[-7:].mean() < forecast.mean[-7:].mean()
    assert forecast.mean.max() < 3 * y.max()
    assert np.isfinite(forecast.upper).all()


@pytest.mark.parametrize("row", [0, 1, 20, 57, 59])
@pytest.mark.parametrize("outlier", [500.0, 0.0, -99.99])
def test_one_outlier_is_as_good_as_missing(row, outlier):
    model = AutoForecaster().fit(changed(MONTHS, row, outlier))
    assert (model.period_, model.outliers_.tolist()) == (12, [row])
    missing = AutoForecaster(12).fit(changed(MONTHS, row, np.nan))
    assert_allclose(model.forecast(12).mean, missing.forecast(12).mean, rtol=0.005)


def test_an_outlier_widens_the_interval_and_values_that_persist_are_a_new_level():
    model = AutoForecaster().fit(MONTHS).update([5 * PATTERN[60]])
    forecast = model.forecast(12)
    assert_allclose(forecast.mean, PATTERN[61:73], rtol=0.04)
    assert forecast.upper[0] > 5 * PATTERN[61]
    assert model.outliers_.tolist() == [60]
    assert "row 60" in model.summary()
    back = pickle.loads(pickle.dumps(model)).update([PATTERN[61]])
    assert back.forecast(1).upper[0] < 120
    model.update(5 * PATTERN[61:63])
    refitted = AutoForecaster().fit(np.r_[MONTHS, 5 * PATTERN[60:63]])
    for each in (model, refitted):
        assert_allclose(each.forecast(12).mean, 5 * PATTERN[63:75], rtol=0.06)
        assert len(each.outliers_) == 0
        assert "new level" in each.summary()


def test_without_robust_every_value_counts():
    model = AutoForecaster(12, robust=False).fit(changed(MONTHS, -1, 500))
    assert len(model.outliers_) == 0
    assert model.forecast(12).mean.mean() > 110
    with pytest.raises(TypeError, match="robust"):
        AutoForecaster(robust="yes").fit(MONTHS)


@pytest.mark.parametrize(
    "damaged", [np.r_[np.zeros(12), AIR[:132]], AIR[:132] * np.repeat([0.3, 1], 66)]
)
def test_an_opening_or_a_change_of_units_keeps_the_season(damaged):
    model = AutoForecaster().fit(damaged)
    assert model.period_ == 12
    assert np.abs(model.forecast(12).mean / AIR[132:] - 1).mean() < 0.04
    # The later rows alone are at the last level too.
    later = model.forecast(12, history=damaged[-36:] + 0.01)
    assert np.abs(later.mean / AIR[132:] - 1).mean() < 0.05


def test_peaks_that_recur_or_that_a_regressor_explains_are_no_outliers():
    peaked = 100 + NOISE[:156] + 300 * (np.arange(156) % 52 == 50)
    model = AutoForecaster().fit(dated(peaked, "W"))
    assert len(model.outliers_) == 0
    assert model.forecast(52).mean[50] > 350
    offer = np.isin(np.arange(60), [10, 33])[:, None]
    model = AutoForecaster(12).fit(offer, changed(MONTHS + 200 * offer[:, 0], 45, 900))
    assert model.outliers_.tolist() == [45]
    assert model.forecast(1, X=[[1]]).mean[0] == pytest.approx(300, rel=0.1)


def assert_as_alone(model, y, rows, n_steps):
    """Many origins at once get what each gets from the rows before it."""
    leads = np.arange(n_steps)

    def answer(values, rows):
        series = Series.single(values, np.empty((len(values) + n_steps, 0)))
        found = model._fitted.forecast(Origins.within(series, np.array(rows), leads))
        return np.array([found.mean, *found.spread(np.array([0.1, 0.9])).quantiles])

    alone = np.concatenate([answer(y[:row], [row]) for row in rows], axis=-1)
    assert_allclose(answer(y, rows), alone, rtol=1e-6)


def test_no_origin_knows_how_an_outlier_or_a_zero_turns_out():
    y = PATTERN[:90] + 2 * NOISE[:90]
    y[[62, 66]] += [400, 40]
    y[70:] *= 3
    y[76:81] = 0
    y[86:] = -5
    model = AutoForecaster().fit(y[:60])
    assert_as_alone(model, y, range(61, 91), 3)
    pooled = model._fitted.with_member("AR", ARRegressor(3).fit(y[:60])._fitted, 1 / 3)
    assert_as_alone(AutoForecaster()._adopt(pooled), y, range(61, 82), 2)


@pytest.mark.parametrize("start", ["2024-03-12", "2024-10-08", "2024-03-24"])
def test_a_season_follows_the_local_clock(start):
    y = commuters(start, 24 * 22)
    model = AutoForecaster().fit(y[: 24 * 18])
    assert np.abs(model.forecast(96).mean - y[24 * 18 :]).max() < 6
    assert np.abs(model.predict(y) - y)[48:].max() < 6
    assert len(model.update(y[24 * 18 :]).outliers_) == 0


def test_the_local_clock_serves_many_origins_panels_and_outliers():
    y = commuters("2024-10-13", 24 * 16)
    model = AutoForecaster().fit(y[:300])
    assert_as_alone(model, y.to_numpy(), range(334, 343), 4)
    assert model.update(y[300:].mask(np.arange(84) == 70, 900)).outliers_.tolist() == [370]
    predicted = backtest(AutoForecaster(), y, cv=TimeSeriesSplit(2, test_size=36), horizon=12)
    assert np.nanmax(np.abs(predicted - y)) < 6
    frame = pd.concat(
        pd.DataFrame({"unique_id": name, "ds": each.index, "y": each.to_numpy()})
        for name, each in [("a", y[:300]), ("b", y[29:300])]
    )
    mean = PanelRegressor(AutoForecaster()).fit(frame).forecast(84).mean
    assert np.abs(mean - y[300:].to_numpy()[:, None]).max() < 6


def test_a_season_that_has_kept_to_the_sun_goes_on_so():
    y = commuters("2024-01-01", 24 * 20).set_axis(commuters("2024-03-22", 24 * 20).index)
    model = AutoForecaster().fit(y[:-24])
    assert np.abs(model.forecast(24).mean - y[-24:]).max() < 6
    assert model._fitted.local_clock is None


def test_a_holiday_s_effect_differs_by_hour_and_scales_with_the_level():
    hours = np.arange(24 * 41)
    flag = np.isin(hours // 24, [3, 9, 14, 20, 26, 40])
    busy = np.sin(hours * np.pi / 24) ** 2
    truth = np.geomspace(50, 200, len(hours)) * (1 + busy) * np.exp(-0.6 * flag * busy)
    y = truth * (1 + 0.01 * NOISE[hours])
    model = AutoForecaster(24).fit(flag[:-24, None], y[:-24])
    assert_allclose(model.forecast(24, X=flag[-24:, None]).mean, truth[-24:], rtol=0.03)
    assert "varies over the cycle" in model.summary()


def test_a_long_series_remembers_what_the_small_models_cannot():
    # Each value follows the one 70 rows earlier, in no fixed pattern.
    y = NOISE[:1500].copy()
    for t in range(70, 1500):
        y[t] += 0.9 * y[t - 70]
    model = AutoForecaster(1).fit(y)
    assert model.weights_[-1] == 0.5
    assert np.corrcoef(model.forecast(70).mean, y[-70:])[0, 1] > 0.8


def test_the_last_known_rows_as_history_change_nothing():
    y = commuters("2024-01-01", 600)
    model = AutoForecaster().fit(y)
    for history in (y[-168:], y[-168:].to_numpy()):
        assert_allclose(model.forecast(24, history=history).upper, model.forecast(24).upper)


def test_one_early_hole_hardly_moves_the_interval():
    y = 500 + (NOISE[:100] * np.linspace(1, 8, 100)).cumsum()
    whole, holed = (AutoForecaster().fit(each).forecast(6) for each in (y, changed(y, 5, np.nan)))
    assert_allclose(holed.se, whole.se, rtol=0.04)


def test_check_stationarity_names_the_same_season():
    for y, period in [(changed(MONTHS, 30, 900), 12), (shop()[1], 7), (np.tile(AIR[:4], 20), 4)]:
        assert AutoForecaster().fit(y).period_ == period
        assert f"season of {period} rows" in str(check_stationarity(y))


def six_days_a_week(n=280):
    return dated(100 * (1 + 0.05 * NOISE[:n]) * (np.arange(n) % 7 < 6))


@pytest.mark.parametrize("row", [-7, -6, -5, -4])
@pytest.mark.parametrize("factor", [1.4, 1.5, 1.6, 1.8, 3])
def test_the_way_back_from_a_spike_is_never_taken_for_the_spike(row, factor):
    y = six_days_a_week()
    y.iloc[row] *= factor
    model = AutoForecaster().fit(y[:-14]).update(y[-14 : row + 3])
    assert set(model.outliers_) <= {len(y) + row}
    assert model.forecast(7).mean.sum() == pytest.approx(600, rel=0.05)


@pytest.mark.parametrize("row", range(-14, -8))
def test_a_new_level_is_followed_whichever_day_it_begins_on(row):
    y = six_days_a_week()
    y.iloc[row:] *= 0.5
    model = AutoForecaster().fit(y[:-21]).update(y[-21:])
    # The level may rest on the last value alone, which has a standard error of 5%.
    assert model.forecast(7).mean.sum() == pytest.approx(300, rel=0.15)


def test_refunds_leave_a_closed_day_closed():
    counts = np.random.default_rng(0).poisson(6, 280) * (np.arange(280) % 7 < 6)
    forecast = AutoForecaster().fit(dated(changed(counts, [100, 104, 150], -1))).forecast(7)
    assert_allclose(forecast.mean, AutoForecaster().fit(dated(counts)).forecast(7).mean, rtol=0.1)
    assert forecast.lower[6] == forecast.upper[6] == 0


def test_the_quantiles_of_a_closed_series_that_may_be_negative_are_those_of_its_paths():
    y = np.r_[2 + NOISE[:200], 0, 0, 0, 0]
    forecast = AutoForecaster().fit(y).forecast(20)
    probabilities = [0.004, 0.3, 0.8, 0.95]
    paths = forecast.sample(200_000, random_state=0)[-1]
    assert forecast.quantile(probabilities)[-1, 0] < 0
    assert_allclose(
        forecast.quantile(probabilities)[-1], np.quantile(paths, probabilities), atol=0.05
    )


@pytest.mark.parametrize("rate", [0.05, 0.3, 1, 3])
def test_the_total_of_small_counts_is_centred_on_the_sum_of_their_means(rate):
    counts = np.random.default_rng(1).poisson(rate, 365)
    forecast = AutoForecaster(1).fit(counts).forecast(28)
    totals = forecast.cumsum()
    paths = forecast.sample(4000, random_state=0)
    assert paths.sum(axis=0).mean() == pytest.approx(totals.mean[-1], rel=0.03)
    assert totals.lower[-1] < 28 * rate < totals.upper[-1]
    assert_allclose(pickle.loads(pickle.dumps(forecast)).quantile(0.9), forecast.quantile(0.9))
