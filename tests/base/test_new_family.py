"""A family that is defined outside the package needs a fit and the one operation, and no more."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skar import PanelRegressor, TimeSeriesOrderSelector, backtest
from skar.base.estimator import SeriesRegressor
from skar.base.fitted import FittedModel, forecast_each
from skar.filtering.distributions import Normal
from tests.frames import each_series, long_frame
from tests.series import AR2

PANEL = long_frame(4, 50)


@dataclass(frozen=True)
class FittedMovingAverage(FittedModel):
    def forecast(self, origins):
        if origins.n_series > 1:
            return forecast_each(origins, self.forecast)
        order, variance = self.estimates
        y = origins.series.y
        means = [y[max(row - order, 0) : row].mean() if row else np.nan for row in origins.rows]
        mean = np.tile(means, (len(origins.leads), 1))
        return Normal(mean, lambda: np.full(mean.shape, variance))


class MovingAverage(SeriesRegressor):
    """Every step is forecast by the mean of the last ``order`` values."""

    def __init__(self, order=3, observed="auto"):
        self.order = order
        self.observed = observed

    def _fit_rows(self, settings, roles, known):
        return FittedMovingAverage((self.order, np.var(np.diff(known.y))), roles, known)


class PoolableMovingAverage(MovingAverage):
    def _fit_pooled(self, settings, pool, roles, known):
        y, _ = pool.joined(gap=1, needed_by="a moving average")
        return FittedMovingAverage((self.order, np.nanvar(np.diff(y))), roles, known)


def rolling_mean(y, order, horizon=1):
    return pd.Series(y).rolling(order).mean().shift(horizon).to_numpy()


def test_alone():
    model = pickle.loads(pickle.dumps(MovingAverage(4).fit(AR2[:200])))
    assert_allclose(model.predict(AR2[200:]), rolling_mean(AR2, 4)[200:])
    forecast = model.update(AR2[200:]).forecast(3, level=0.8)
    se = np.diff(AR2[:200]).std()
    assert_allclose(forecast.upper, AR2[-4:].mean() + norm.ppf(0.9) * se)


@pytest.mark.parametrize("horizon", [1, 3])
def test_in_a_backtest(horizon):
    found = backtest(MovingAverage(4), AR2, cv=3, horizon=horizon)
    assert_allclose(found[75:], rolling_mean(AR2, 4, horizon)[75:])


def test_in_the_selector():
    selector = TimeSeriesOrderSelector(MovingAverage(), cv=3).fit(AR2)
    grid = {"order": list(selector.orders_)}
    search = GridSearchCV(
        MovingAverage(), grid, cv=TimeSeriesSplit(3), scoring="neg_mean_squared_error"
    ).fit(AR2, AR2)
    assert selector.orders_[0] == 1
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (selector, search)))
    assert_allclose(selector.forecast(2).mean, AR2[-selector.best_order_ :].mean())


def test_in_a_panel():
    panel = PanelRegressor(MovingAverage(4)).fit(PANEL)
    forecast = panel.forecast(3)
    for i, (key, rows) in enumerate(each_series(PANEL)):
        alone = MovingAverage(4).fit(rows).forecast(3)
        assert_allclose([forecast.mean[:, i], forecast.lower[:, i]], [alone.mean, alone.lower])
        assert_allclose(panel.get_estimator(key).forecast(3).lower, alone.lower)
    found = backtest(PanelRegressor(MovingAverage(4)), PANEL, cv=2, horizon=2)
    by_time = PANEL.sort_values("ds").groupby("unique_id")["y"]
    expected = by_time.transform(rolling_mean, 4, 2)[PANEL.index].to_numpy()
    assert np.isfinite(found).sum() > 100
    assert_allclose(found[np.isfinite(found)], expected[np.isfinite(found)])


def test_one_more_hook_pools_it():
    with pytest.raises(ValueError, match="got MovingAverage"):
        PanelRegressor(MovingAverage(), pooled=True).fit(PANEL)
    forecast = PanelRegressor(PoolableMovingAverage(4), pooled=True).fit(PANEL).forecast(2)
    series = [rows["y"] for _, rows in each_series(PANEL)]
    assert_allclose(forecast.mean[1], [y[-4:].mean() for y in series])
    # Each series has the pool's spread at its own scale, times the relative size of its errors.
    scales = np.array([y.diff(12).abs().mean() for y in series])
    scaled = [y / scale for y, scale in zip(series, scales, strict=True)]
    squares = [(y - y.rolling(4, min_periods=1).mean().shift())[1:] ** 2 for y in scaled]
    usual = np.concatenate(squares).mean()
    factors = [(each.sum() / usual + 2) / (len(each) + 2) for each in squares]
    variance = np.concatenate([np.diff(y) for y in scaled]).var()
    assert_allclose(forecast.se[1], np.sqrt(variance * np.array(factors)) * scales)
