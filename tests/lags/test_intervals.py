"""The intervals of a `LagRegressor` follow the level, the hour, the series and its holes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from skar import LagRegressor, PanelRegressor, evaluate
from tests.frames import from_columns
from tests.series import simulate

HOURS = pd.date_range("2024", periods=24 * 200, freq="h")
PROFILE = 4 + 200 * np.sin(np.pi * HOURS.hour.to_numpy() / 24) ** 4
NOISE = np.random.default_rng(0).standard_normal(len(HOURS))
WALKS = 1000 + 20 * np.random.default_rng(0).standard_normal((100, 3)).cumsum(axis=0)


def coverage_by_hour(model, y):
    cv = [(np.arange(24 * 120), np.arange(24 * 120, len(HOURS)))]
    table = evaluate(model, y, steps=24, level=0.8, cv=cv).to_frame()
    return (
        table["y"].between(table["lower"], table["upper"]).groupby(table["step"].to_numpy()).mean()
    )


@pytest.mark.parametrize("is_dated", [False, True])
def test_errors_that_grow_with_the_level_are_covered_at_each_hour(is_dated):
    y = pd.Series(PROFILE * np.exp(0.2 * NOISE), HOURS if is_dated else None)
    model = LagRegressor(HistGradientBoostingRegressor(max_iter=60), lags=[1, 2, 24, 48, 72])
    assert coverage_by_hour(model, y).between(0.6, 0.97).all()
    assert "They grow with the prediction" in model.fit(y).summary()


def test_a_restless_hour_is_covered_at_the_same_level_as_the_others():
    y = pd.Series(100 + NOISE * np.where(HOURS.hour == 17, 8, 1), HOURS)
    assert coverage_by_hour(LagRegressor(order=2), y).between(0.65, 0.95).all()
    model = LagRegressor(order=2).fit(y)
    assert model.forecast(24).se.argmax() == 17
    assert model.forecast(24, history=y[:-5]).se.argmax() == 22
    # Without dates the hour is unknown, so every step gets the errors of all hours.
    assert_allclose(model.forecast(24, history=y[:-5].to_numpy()).se, y.std(), rtol=0.25)


@pytest.mark.parametrize("pooled", [False, True])
def test_the_hours_of_series_that_begin_and_end_apart(pooled):
    values = 100 + NOISE.reshape(-1, 2) * np.where(HOURS.hour[:2400] == 17, 8, 1)[:, None]
    frame = from_columns(values, "h")
    frame = frame[(frame["unique_id"] == 0) | frame["ds"].between("2020-01-01 07:00", "2020-04-08")]
    panel = PanelRegressor(LagRegressor(), pooled=pooled).fit(frame)
    later = frame.groupby("unique_id").tail(1)
    for fitted in (panel, panel.update(later.assign(ds=later["ds"] + pd.Timedelta(hours=3)))):
        table = fitted.forecast(24).to_frame()
        assert (table.loc[table.groupby("unique_id")["se"].idxmax(), "ds"].dt.hour == 17).all()
        own = fitted.get_estimator(1).forecast(24)
        assert own.index[own.se.argmax()].hour == 17


def test_errors_of_one_size_stay_so():
    model = LagRegressor().fit(50 + simulate([0.9], 1000))
    assert_array_equal(*(model.forecast(3, history=[value]).se for value in (44.0, 56.0)))


def test_a_step_does_not_depend_on_how_many_are_asked_for():
    model = LagRegressor(Ridge(), 24).fit(pd.Series(PROFILE * np.exp(0.2 * NOISE), HOURS))
    assert_allclose(model.forecast(30).upper[:4], model.forecast(4).upper)


def test_in_a_pool_holes_widen_only_their_own_series():
    values = WALKS.copy()
    values[-30:, 2] = np.nan
    panel = PanelRegressor(LagRegressor(order=1, diff=1), pooled=True).fit(from_columns(values))
    forecast = panel.forecast(10)
    assert_allclose(forecast.se[0], [20, 20, 20 * np.sqrt(31)], rtol=0.15)
    # All ten steps share the error of the thirty unknown ones.
    total = 20 * np.sqrt(30 * 10**2 + (np.arange(1, 11) ** 2).sum())
    assert forecast.cumsum().se[-1, 2] == pytest.approx(total, rel=0.15)
    assert_allclose(forecast.upper - forecast.lower, 2 * 1.96 * forecast.se, rtol=0.1)


def test_in_a_pool_later_holes_move_no_earlier_interval():
    holed = WALKS.copy()
    holed[85:97, 2] = np.nan
    panel = PanelRegressor(LagRegressor(order=2, diff=1), pooled=True)
    cv = [(np.arange(70), np.arange(70, 100))]
    tables = [evaluate(panel, from_columns(each), steps=5, cv=cv) for each in (WALKS, holed)]
    whole, with_holes = (each.to_frame().query("time < '2020-03-26'") for each in tables)
    assert len(whole) == 45
    assert_array_equal(whole["upper"], with_holes["upper"])


def test_a_series_that_has_rested_on_zero_has_no_bound_below_it():
    rain = np.maximum(simulate([-0.8], 400), 0)
    forecast = LagRegressor().fit(rain).forecast(2, history=[rain.max()])
    assert forecast.mean[0] < 0
    assert forecast.lower.min() == 0


def test_a_trend_that_crosses_zero_keeps_both_halves_of_its_interval():
    forecast = LagRegressor(order=2, diff=1).fit(200 - np.arange(190) + NOISE[:190]).forecast(30)
    assert forecast.mean[-1] - forecast.lower[-1] == pytest.approx(1.96 * forecast.se[-1], rel=0.2)
