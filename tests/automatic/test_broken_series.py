"""`AutoForecaster` on series that have broken with their past, or only seem to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skar import AutoForecaster, PanelRegressor

pytestmark = pytest.mark.parametrize("seed", [0, 1])
rng = np.random.default_rng


def dated(values, freq="D"):
    return pd.Series(values, pd.date_range("2020-01-06", periods=len(values), freq=freq), float)


def flat(n, seed):
    return 100 + 3 * rng(seed).normal(size=n)


def fitted_and_updated(y, n_new):
    return AutoForecaster().fit(y), AutoForecaster().fit(y[:-n_new]).update(y[-n_new:])


def test_bursts_leave_the_level_where_it_was(seed):
    y = 3 + 0.3 * rng(seed).normal(size=1500)
    for first in range(40, 1450, 95):
        y[first : first + 12] *= 20 ** np.r_[1, 1, np.linspace(1, 0.1, 10)]
    forecast = AutoForecaster().fit(y).forecast(20)
    assert_allclose(forecast.mean, 3, atol=1)
    assert forecast.upper.max() < y.max()


def test_three_outliers_in_a_row_are_forgotten(seed):
    y = flat(300, seed)
    y[-30:-27] *= [10, 3, 10]
    for model in fitted_and_updated(dated(y), 40):
        forecast = model.forecast(14)
        assert_allclose(forecast.mean, 100, atol=5)
        assert forecast.upper.max() < 250


def test_a_high_season_that_comes_every_year_comes_again(seed):
    days = pd.date_range("2018", "2023-12-31")
    truth = 100 * np.where(days.month >= 11, 1.8, 1)
    y = pd.Series(truth - 100 + flat(len(days), seed), days)
    mean = AutoForecaster().fit(y[:-91]).forecast(91).mean
    assert_allclose([mean[:25].mean(), mean[-31:].mean()], [100, 180], rtol=0.05)


def test_a_daily_pattern_whose_edges_move_is_kept(seed):
    phases = np.arange(288 * 12) % 288
    opens, closes = np.repeat(rng(seed).integers(-3, 4, (12, 2)) + np.array([96, 216]), 288, 0).T
    y = np.where((opens < phases) & (phases < closes), 80, 20) + flat(len(phases), seed) - 100
    mean = AutoForecaster().fit(dated(y, "5min")).forecast(288).mean
    assert_allclose([mean[:80].mean(), mean[120:190].mean()], [20, 80], atol=4)


def test_a_yearly_closure_ends_and_comes_again(seed):
    days = pd.date_range("2021", "2023-12-31")
    y = pd.Series(rng(seed).poisson(100 * days.month.isin(range(5, 10))), days)
    model = AutoForecaster().fit(y)
    assert model.forecast(365).mean.sum() == pytest.approx(15_300, rel=0.05)
    assert "364 rows earlier" in model.summary()
    assert AutoForecaster().fit(y[:"2023-08-01"]).forecast(183).mean[-31:].max() < 5


@pytest.mark.parametrize("n_weeks", [3, 6])
def test_daily_reports_that_have_turned_weekly(n_weeks, seed):
    weeks = rng(seed).poisson(100, (30 + n_weeks, 7))
    weeks[30:] = weeks[30:].sum(axis=1, keepdims=True) * (np.arange(7) == 6)
    for model in fitted_and_updated(dated(weeks.ravel()), 7 * n_weeks):
        assert_allclose(model.forecast(7).mean, [0, 0, 0, 0, 0, 0, 700], atol=70)


def test_a_gradual_collapse_is_followed(seed):
    level = np.r_[np.full(2000, 600), np.linspace(600, 120, 12), np.full(42, 120)]
    truth = level * np.resize([1, 1, 1, 1, 1, 0.6, 0.4], len(level))
    y = dated(truth * flat(len(level), seed) / 100)
    assert_allclose(AutoForecaster().fit(y[:-28]).forecast(28).mean, truth[-28:], rtol=0.15)


def test_a_day_that_has_reopened(seed):
    y = flat(280, seed)
    y[6:-21:7] = 0
    mean = AutoForecaster().fit(dated(y)).forecast(7).mean
    assert_allclose([mean.mean(), mean[-1]], 100, atol=6)
    # The last Sunday is unknown, and the three before it were open.
    later = dated(np.r_[y, flat(6, 9), np.nan])
    forecast = AutoForecaster().fit(later[:-28]).update(later[-28:]).forecast(7)
    assert_allclose(forecast.mean, 100, atol=8)
    assert forecast.se[-1] > 1


def test_one_hole_does_not_hide_a_small_rise(seed):
    y = flat(200, seed) + 15 * (np.arange(200) >= 192)
    holed = np.where(np.arange(200) == 191, np.nan, y)
    whole, holed = (AutoForecaster().fit(dated(each)).forecast(1).mean for each in (y, holed))
    assert_allclose(holed, whole, atol=2)
    assert_allclose(holed, 115, atol=5)


def test_a_collapse_to_small_counts(seed):
    y = dated(np.r_[flat(200, seed), 0, 2, 3, rng(seed).poisson(2, 27)])
    for model in fitted_and_updated(y, 30):
        assert_allclose(model.forecast(7).mean, 2, atol=2)  # the last value may carry it


def test_a_return_to_the_usual_level_and_a_sudden_growth(seed):
    y = flat(200, seed)
    for model in fitted_and_updated(dated(y + 200 * np.isin(range(200), range(191, 198))), 9):
        assert_allclose(model.forecast(7).mean, 100, atol=10)
    for model in fitted_and_updated(dated(np.r_[y, 160, 256, 410, 655, 1049]), 5):
        assert 900 < model.forecast(1).mean[0] < 2000


def test_a_flag_that_closes_whole_days_beside_a_holiday_and_a_hole(seed):
    hours = np.arange(24 * 99)
    X = pd.DataFrame({"closed": [20, 61], "holiday": [10, 45]}).apply(
        lambda days: np.isin(hours // 24, days).astype(float)
    )
    truth = (520 + 200 * np.sin(hours * np.pi / 12)) * (1 - 0.3 * X.holiday) * (1 - X.closed)
    y = dated((truth * flat(len(hours), seed) / 100).to_numpy(), "h").mask(hours == 700)
    X.index = y.index
    forecast = AutoForecaster().fit(X[:-24], y[:-24]).forecast(24, X=X[-24:])
    assert_allclose(forecast.mean, truth[-24:], rtol=0.04)
    assert (forecast.upper < 1.15 * truth[-24:]).all()


def walks(seed, row, factor):
    values = 1000 + 20 * rng(seed).normal(size=(3, 100)).cumsum(axis=1)
    values[0, row] *= factor
    days = np.tile(pd.date_range("2024", periods=100), 3)
    return pd.DataFrame({"unique_id": np.repeat([0, 1, 2], 100), "ds": days, "y": values.ravel()})


@pytest.mark.parametrize(("box_cox", "factor"), [(0, 3), ("auto", 10)])
@pytest.mark.parametrize("row", [50, 97])
def test_an_outlier_in_a_pool_is_as_good_as_missing(box_cox, factor, row, seed):
    model = PanelRegressor(AutoForecaster(box_cox=box_cox), pooled=True)
    missing = model.fit(walks(seed, row, np.nan)).forecast(3)
    spiked = model.fit(walks(seed, row, factor)).forecast(3)
    assert_allclose(spiked.mean, missing.mean, rtol=0.005)
    assert_allclose(spiked.se, missing.se, rtol=0.05)
    *parts, average = model.get_estimator(0).summary().rows
    shares = [float(name.split("%")[0]) for name, *_ in parts]
    assert np.average([each[1] for each in parts], weights=shares) == pytest.approx(
        average[1], rel=1e-3
    )


def test_a_later_spike_changes_no_earlier_prediction_of_a_pool(seed):
    clean = walks(seed, 0, 1)
    model = PanelRegressor(AutoForecaster(box_cox=0), pooled=True).fit(
        clean.groupby("unique_id").head(80)
    )
    before, after = (model.predict(each, return_std=True) for each in (clean, walks(seed, 90, 3)))
    assert_allclose(np.array(before)[:, :91], np.array(after)[:, :91])


def test_a_staircase_allows_for_another_step(seed):
    forecast = AutoForecaster().fit(seed + np.repeat([1.0, 2, 3, 4], [60, 16, 12, 4])).forecast(30)
    assert forecast.upper[-1] > seed + 5
