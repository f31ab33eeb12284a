"""A subclass that overrides a public method gets what scikit-learn's own tools would give it."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skar import (
    ARRegressor,
    InputWarning,
    PanelRegressor,
    TimeSeriesOrderSelector,
    backtest,
    datasets,
)
from tests.frames import each_series, long_frame, split

SUN = datasets.load_sunspots().data
PANEL = long_frame(3, 48, promo=True)


class Clipped(ARRegressor):
    def predict(self, X):
        return np.minimum(super().predict(X), 50)


class ClippedWithOptions(ARRegressor):
    def predict(self, X, **options):
        return np.minimum(super().predict(X, **options), 50)


class Recent(ARRegressor):
    """It is fitted to the last 20 rows alone."""

    def fit(self, X, y=None):
        return super().fit(X[-20:], None if y is None else y[-20:])


class Doubled(ARRegressor):
    def forecast(self, steps, **options):
        forecast = super().forecast(steps, **options)
        forecast.mean[:] *= 2
        return forecast


class ClippedPanel(PanelRegressor):
    def predict(self, X):
        return np.minimum(super().predict(X), 50)


MODELS = [Clipped(2), Recent(2), make_pipeline(StandardScaler(), Clipped(2))]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_in_a_backtest(model):
    X = SUN[:, None]
    found = backtest(model, X, SUN, cv=3)
    for train, test in TimeSeriesSplit(3).split(X):
        assert_allclose(found[test], clone(model).fit(X[train], SUN[train]).predict(X[test]))
    assert not np.allclose(found, backtest(ARRegressor(2), SUN, cv=3), equal_nan=True)


@pytest.mark.parametrize("model", [Clipped(2), ClippedWithOptions(2)], ids=repr)
@pytest.mark.parametrize("series", [SUN, pd.Series(SUN), pl.Series(SUN)], ids=type)
def test_several_steps_ahead(model, series):
    cv = TimeSeriesSplit(2, test_size=15, gap=3)
    plain = backtest(ARRegressor(2), SUN, cv=cv, horizon=3)
    assert_allclose(backtest(model, series, cv=cv, horizon=3), np.minimum(plain, 50))


@pytest.mark.parametrize("model", MODELS[:2], ids=repr)
def test_in_the_selector(model):
    selector = TimeSeriesOrderSelector(model, orders=[1, 2, 3], scoring="r2").fit(SUN)
    grid = {"order": [1, 2, 3]}
    search = GridSearchCV(model, grid, cv=TimeSeriesSplit(), scoring="r2").fit(SUN, SUN)
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (selector, search)))


@pytest.mark.parametrize(
    "model", [Clipped(2), ClippedWithOptions(2), Recent(2), Doubled(2)], ids=repr
)
@pytest.mark.parametrize("as_frame", [pd.DataFrame, pl.from_pandas])
def test_in_a_panel(model, as_frame):
    earlier, later = split(PANEL, 6)
    panel = pickle.loads(pickle.dumps(PanelRegressor(model).fit(as_frame(earlier))))
    predicted = later.assign(predicted=panel.predict(as_frame(later)))
    first, last = split(later, 3)
    forecast = panel.update(as_frame(first)).forecast(3, X=as_frame(last), level=0.9)
    pairs = zip(each_series(earlier), each_series(predicted), strict=True)
    for i, ((key, train), (_, test)) in enumerate(pairs):
        alone = clone(model).fit(train, train["y"])
        rows = test[["y", "promo"]]
        assert_allclose(test["predicted"], alone.predict(rows))
        expected = alone.update(rows[:3]).forecast(3, X=rows[3:], level=0.9)
        assert_allclose(
            [forecast.mean[:, i], forecast.upper[:, i]], [expected.mean, expected.upper]
        )
        assert type(panel.get_estimator(key)) is type(model)
        assert_allclose(panel.get_estimator(key).forecast(3, X=rows[3:]).mean, expected.mean)


@pytest.mark.parametrize("model", [Clipped(2), ClippedWithOptions(2)], ids=repr)
@pytest.mark.parametrize("pooled", [False, True])
def test_a_panel_clips_everywhere(model, pooled):
    frame = PANEL.drop(columns="promo")
    plain = PanelRegressor(ARRegressor(2), pooled=pooled)
    own = PanelRegressor(model, pooled=pooled)
    assert_allclose(own.fit(frame).predict(frame), np.minimum(plain.fit(frame).predict(frame), 50))
    for horizon in (1, 3):
        expected = np.minimum(backtest(plain, frame, cv=0.2, horizon=horizon), 50)
        assert_allclose(backtest(own, frame, cv=0.2, horizon=horizon), expected)
        subclass = ClippedPanel(ARRegressor(2), pooled=pooled)
        cv = TimeSeriesSplit(2, test_size=5, gap=2)
        expected = np.minimum(backtest(plain, frame, cv=cv, horizon=horizon), 50)
        assert_allclose(backtest(subclass, frame, cv=cv, horizon=horizon), expected)


def test_on_dask():
    found = PanelRegressor(Clipped(2)).fit(dd.from_pandas(PANEL, npartitions=2)).predict(PANEL)
    assert_allclose(found, np.minimum(PanelRegressor(ARRegressor(2)).fit(PANEL).predict(PANEL), 50))


def test_a_pool_says_that_it_cannot_call_a_subclass_s_fit():
    with pytest.warns(InputWarning, match="fit method of Recent is not called"):
        PanelRegressor(Recent(2), pooled=True).fit(PANEL)
